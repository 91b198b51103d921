"""What to maximise, as an augmented Lagrangian of a cycle's outputs.

With c = (output − level)/scale, it is Σ (multiplier · c − penalty · c²/2). An objective has the multiplier 1
and no penalty. A constraint has a penalty, and its multiplier is learnt. An output with neither is ignored.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ottojax.control.space import AnyArray

Outputs = Float[np.ndarray, "*cycles outputs"]

# A ranking by the objective less a multiple of the violations has the constrained optimum on top, once that
# multiple exceeds the Lagrange multipliers. These are near 1 when every output is in its own scale.
VIOLATION_COST = 10.0
# Of a constraint during the search. It is stiff enough to hold a start near the limit, and soft enough for
# Adam's steps to slide along it.
PENALTY = 10.0


class Goal(NamedTuple):
    """Each field has an entry for each output. `equal` marks constraints that hold c = 0, and not c ≥ 0."""

    multiplier: Outputs
    penalty: Outputs
    level: Outputs
    scale: Outputs
    equal: Bool[np.ndarray, "*cycles outputs"]

    @classmethod
    def ignoring(cls, outputs: int) -> "Goal":
        """The goal that counts none of so many outputs."""
        zeros = np.zeros(outputs)
        return cls(zeros, zeros, zeros, np.ones(outputs), np.zeros(outputs, bool))

    @property
    def constrained(self) -> Bool[np.ndarray, "*cycles outputs"]:
        """Which outputs are constraints."""
        return self.penalty > 0

    @property
    def maximised(self) -> Bool[np.ndarray, "*cycles outputs"]:
        """Which is the objective."""
        return (self.multiplier > 0) & ~self.constrained

    def scaled(self, outputs: AnyArray, xp: ModuleType = np) -> AnyArray:
        """c. It is zero for what is ignored, even if that is NaN."""
        return xp.where(self.maximised | self.constrained, (outputs - self.level) / self.scale, 0)

    def weights(self, outputs: AnyArray, xp: ModuleType = np) -> AnyArray:
        """The slope of the Lagrangian in each c. An inequality with room to spare has none."""
        slope = self.multiplier - self.penalty * self.scaled(outputs, xp)
        return xp.where(self.equal, slope, xp.maximum(slope, 0))

    def lagrangian(self, outputs: Outputs) -> Float[np.ndarray, "*cycles"]:
        """Its value. Beyond the c at which an inequality's weight reaches zero, it stays constant."""
        inequality = self.constrained & ~self.equal
        slack_from = np.where(inequality, self.multiplier / np.where(inequality, self.penalty, 1), np.inf)
        c = np.minimum(self.scaled(outputs), slack_from)
        return (self.multiplier * c - self.penalty * c * c / 2).sum(axis=-1)

    def violations(self, outputs: AnyArray, xp: ModuleType = np) -> AnyArray:
        """By how much each constraint fails, in its scale."""
        c = self.scaled(outputs, xp)
        return xp.where(self.constrained, xp.where(self.equal, abs(c), xp.maximum(-c, 0)), 0)

    def score(self, outputs: AnyArray, xp: ModuleType = np) -> AnyArray:
        """For ranking: the objective less the cost of violations. −∞ for a cycle that has no value."""
        c = self.scaled(outputs, xp)
        terms = xp.where(self.maximised, c, 0) - VIOLATION_COST * self.violations(outputs, xp)
        return xp.where(xp.isfinite(c).all(axis=-1), terms.sum(axis=-1), -np.inf)

    def also_requiring(self, output: int, level: float, scale: float) -> "Goal":
        """With one more output held at a level or above."""
        chosen = np.arange(len(self.level)) == output
        return self._replace(
            penalty=np.where(chosen, PENALTY, self.penalty),
            level=np.where(chosen, level, self.level),
            scale=np.where(chosen, scale, self.scale),
        )

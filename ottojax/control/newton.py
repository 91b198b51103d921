"""One step of Newton's method within bounds.

It needs no compiling of its own. The Hessian is a batch of exact gradients at nearby points, and the line
search is a batch of steps with different damping. Values are in units in which the Lagrangian's slopes and
curvatures are about 1 or more, and the thresholds below are in these.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ottojax.control.ascent import Ascent, Reached, Starts, take
from ottojax.control.goal import Goal, Outputs
from ottojax.control.space import Cycle, Cycles

Vector = Float[np.ndarray, " moving"]
Matrix = Float[np.ndarray, "moving moving"]

# A forward difference of gradients has the error h + ε/h. They have ε near 1e-12, so this h is the best.
NUDGE = 1e-6
# The least curvature that a predicted gain g²/2H assumes. It is a hundred times the Hessian's error, or flat
# directions would predict gains from rounding.
LEAST_CURVATURE = 1e-4
# From far below that error, for long flat valleys, to a short step along the gradient.
DAMPINGS = np.geomspace(1e-8, 1e4, 24)
# At a saddle the gradient vanishes, so these steps go both ways along the most convex direction. With the
# dampings they fill one batch of 32.
ESCAPES = np.outer([1, -1], [1e-3, 1e-2, 0.1, 0.5]).ravel()
# The curvature leaves out a constraint that is slack. If it is close, every step runs into its penalty, and
# all are tried again shorter.
SHORTENINGS = (1.0, 1e-4, 1e-8)
PRESSED = (
    1e-9  # a value on a bound is held there by an outward slope of more than this, which is not rounding
)
# How much one step may add to a violation. A longer one could land where the constraint is flat, and stay.
ADDED_VIOLATION = 0.01


class Step(NamedTuple):
    """The next point, the most that any trial gained, and Newton's predicted gain: infinite beside a NaN."""

    point: Reached
    gain: float
    predicted: float


class Newton:
    """Steps among the cycles of an ascent.

    Args:
        ascent: Evaluates the cycles.
        units: Of each value. One that is fixed has zero.
        tolerance: Of the limit cycles.
    """

    def __init__(self, ascent: Ascent, units: Cycle, tolerance: float) -> None:
        self._ascent, self._units, self._tolerance = ascent, units, tolerance
        self._low, self._high = (
            np.broadcast_to(x, units.shape) for x in (ascent.space.low, ascent.space.high)
        )

    def evaluate(self, cycles: Cycles, goal: Goal) -> Reached:
        """The outputs of cycles, and the gradients in these units."""
        reached = self._ascent.evaluate(Starts.at(cycles, self._ascent.space, goal), self._tolerance)
        return reached._replace(gradient=reached.gradient * self._units)

    def step(self, here: Reached, goal: Goal, negligible: float) -> Step:
        """From one point. Gains of up to `negligible` may be rounding."""
        cycle, gradient = here.rows, here.gradient
        if not np.isfinite(gradient).all() or goal.score(here.outputs) == -np.inf:
            return Step(here, 0, np.inf)
        held = ((cycle == self._low) & (gradient < -PRESSED)) | ((cycle == self._high) & (gradient > PRESSED))
        moving = (self._units > 0) & ~held
        if not moving.any():
            return Step(here, 0, 0)
        units = self._units[moving]
        lowest, highest = ((bound - cycle)[moving] / units for bound in (self._low, self._high))

        def moved(steps: Float[np.ndarray, "trials moving"]) -> Cycles:
            cycles = np.tile(cycle, (len(steps), 1, 1))
            inside = np.where(steps <= lowest, -np.inf, np.where(steps >= highest, np.inf, steps))
            cycles[:, moving] += inside * units  # so that a step to a bound ends exactly on it
            return np.clip(cycles, self._low, self._high)

        # The penalties' curvature has a kink, so it is left out of the differences and added as JᵀPJ.
        weights = goal.weights(here.outputs)
        linear = goal._replace(multiplier=weights, penalty=np.where(goal.constrained, 1e-300, 0))
        nudges = np.where(highest > -lowest, NUDGE, -NUDGE)[:, None]
        near = self.evaluate(moved(np.diag(nudges[:, 0])), linear)
        jacobian = (goal.scaled(near.outputs) - goal.scaled(here.outputs)) / nudges
        hessian = (near.gradient - gradient)[:, moving] / nudges
        active = goal.penalty * (goal.equal | (weights > 0))
        curvature = (jacobian * active) @ jacobian.T - (hessian + hessian.T) / 2
        if not np.isfinite(curvature).all():
            return Step(here, 0, np.inf)

        steps, predicted = _trial_steps(curvature, gradient[moving], lowest, highest)
        for length in SHORTENINGS:
            trials = self.evaluate(moved(length * steps), goal)
            gains = _gains(goal, here.outputs, trials.outputs)
            if gains.max() > 0 or predicted <= negligible:
                break

        # Rounding hides the smallest gains, and the gradient is then the better guide.
        trusted = int(np.searchsorted(DAMPINGS, LEAST_CURVATURE))
        if max(gains.max(), predicted) <= negligible and gains[trusted] >= -negligible:
            return Step(take(trials, trusted), gains.max(), predicted)
        return Step(take(trials, int(gains.argmax())) if gains.max() > 0 else here, gains.max(), predicted)


def _gains(goal: Goal, before: Outputs, after: Outputs) -> Float[np.ndarray, " trials"]:
    """Of the Lagrangian. −∞ for a trial that has no value, or that adds too much to a violation."""
    gains = np.nan_to_num(goal.lagrangian(after) - goal.lagrangian(before), nan=-np.inf)
    allowed = goal.violations(before).max() + ADDED_VIOLATION
    return np.where(goal.violations(after).max(axis=1) > allowed, -np.inf, gains)


def _trial_steps(
    curvature: Matrix, gradient: Vector, lowest: Vector, highest: Vector
) -> tuple[Float[np.ndarray, "trials moving"], float]:
    """Steps to try, and the gain that Newton's predicts. Many directions are flat, so all are damped."""
    values, vectors = np.linalg.eigh(curvature)
    positive = (vectors * abs(values)) @ vectors.T  # so that convex directions lead uphill too
    # Damping below the rounding of the largest curvature would leave the matrix singular.
    dampings = np.maximum(DAMPINGS, 1e-15 * abs(values).max())
    identity = np.eye(len(values))
    steps = [_within_bounds(positive + damping * identity, gradient, lowest, highest) for damping in dampings]
    predicted = ((gradient @ vectors) ** 2 / (abs(values) + LEAST_CURVATURE)).sum() / 2
    return np.vstack([*steps, np.outer(ESCAPES, vectors[:, 0])]), predicted


def _within_bounds(curvature: Matrix, gradient: Vector, lowest: Vector, highest: Vector) -> Vector:
    """Newton's step. What would pass a bound stops there, and the rest is solved again, a few times over."""
    step, free = np.zeros_like(gradient), np.ones(len(gradient), bool)
    for _ in range(4):
        remaining = gradient[free] - curvature[free][:, ~free] @ step[~free]
        step[free] = np.linalg.solve(curvature[free][:, free], remaining)
        outside = free & ((step < lowest) | (step > highest))
        if not outside.any():
            break
        step, free = np.clip(step, lowest, highest), free & ~outside
    return step

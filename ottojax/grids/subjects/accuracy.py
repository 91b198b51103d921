"""How far another version of the solvers may move a machine's numbers, while the machine is the same.

A variable cannot be judged alone. The power of a conductor is a sum of currents that cancel, so it is all
rounding, and `error` is an estimate of rounding. Each is therefore measured against its result's own scale.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# `error` is on the safe side of each version's own error, so their sum would do. But the old one may not have
# been stored, and then the new one stands in for it, which may be several times smaller.
_ERRORS = 10
# Where the currents vanish, their relative error says nothing of the state's. It is then taken as this at
# most, which is the default tolerance in float32.
_LOOSEST = 1e-3
# An evolution states no error. Two of them differ by at most twice the default tolerance, 1e-8 in float64 and
# 1e-3 in float32. That is 1.3 and 5.8 times the square root of the machine epsilon.
_EVOLUTION = 8

Values = Mapping[str, np.ndarray]
PerPoint = Float[np.ndarray, "*grid"]

_COUNTS = ("particles", "particle_variances")


class Solution(NamedTuple):
    """A `Flows` or an `Evolution` within a function's result.

    Attributes:
        parts: For each of its fields, the names of the variables that hold it.
    """

    parts: dict[str, list[str]]

    @property
    def references(self) -> list[str]:
        """The variables that set its scales, whether they are stored or not."""
        fields = ("currents", "error", "current_error", "betas", "variances", "times", "heat", *_COUNTS)
        return [name for field in fields for name in self.parts.get(field, ())]

    def allowances(self, fresh: Values, kept: Values) -> dict[str, PerPoint]:
        """The largest difference that is no change, for each of the variables that a solver computes."""
        grid = fresh["converged"].shape

        def largest(field: str, values: Values = fresh) -> PerPoint:
            arrays = [values[name].reshape(*grid, -1) for name in self.parts.get(field, ()) if name in values]
            sizes = abs(np.concatenate([np.zeros((*grid, 1)), *arrays], axis=-1))
            return np.fmax.reduce(sizes, axis=-1)

        if not self.references:
            return {}
        half_the_digits = np.sqrt(np.finfo(fresh[self.references[0]].dtype).eps)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            if "times" in self.parts:
                relative = np.full(grid, _EVOLUTION * half_the_digits)
                # All heats may be rounding. With ħ = 1, no energy far below 1/t has any effect by the time t.
                energy = largest("heat") + np.nan_to_num(1 / largest("times"), posinf=0)
                by_field = {"states": relative, "heat": relative * energy}
            else:
                error = np.maximum(largest("current_error"), largest("error", kept))
                current = half_the_digits * largest("currents") + _ERRORS * error
                relative = np.fmin(current / largest("currents"), _LOOSEST)
                by_field = {
                    **dict.fromkeys(("currents", "power", "current_error", "local_power"), current),
                    "error": current + _ERRORS * largest("error"),
                    **dict.fromkeys(("variances", "power_variance"), relative * largest("variances")),
                    "entropy_rate": np.nan_to_num(current * largest("betas"), posinf=np.inf),
                    "state": relative,
                }
        by_field |= {field: relative * largest(field) for field in _COUNTS}
        return {name: x for field, x in by_field.items() for name in self.parts.get(field, ())}

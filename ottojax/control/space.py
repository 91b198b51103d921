"""The cycles that a search may try.

A cycle is an array with a row for each step. Its columns are the controls and then the duration, all in the
user's units. Bounds may be far wider than the solution, so a search works in a window: in each column, the
values within `reach` of the `anchor`, which is the allowed value nearest to zero.
"""

from types import ModuleType
from typing import NamedTuple, TypeVar

import numpy as np
from jax import Array
from jaxtyping import Bool, Float
from numpy.random import Generator

Cycle = Float[np.ndarray, "steps columns"]
Cycles = Float[np.ndarray, "cycles steps columns"]
Columns = Float[np.ndarray, "*cycles columns"]
Choices = Float[np.ndarray, "*cycles columns choices"]
# Formulas that run both on the host and in a compiled program take NumPy or `jax.numpy` as `xp`.
AnyArray = TypeVar("AnyArray", np.ndarray, Array)

# Durations are drawn and moved on the scale log(duration + offset). With this part of the longest as the
# offset, long steps change by factors, and short ones linearly, so that they can vanish and return.
OFFSET = 0.03
# That scale is log(1.03/0.03) = 3.5 long, so across it a duration near zero moves by 3.5 × 0.03 of the
# longest, and a long one by about three times itself. Outside a window, every column moves like the latter.
NEAR_ZERO, GROWTH = 0.1, 3.0


class Space(NamedTuple):
    """The limits on a cycle.

    Attributes:
        low: The lowest value of each column.
        high: The highest.
        slew: The fastest change of each control, or infinity.
        steps: How many a cycle has.
        reach: Of the window in each column. Where it is infinite, the window is the whole range.
        choices: For each column, the only values that it may take, and then infinities. All infinite if it
            varies continuously.
        is_cyclic: Whether the first step follows the last. If not, the steps are passed once.
    """

    low: Columns
    high: Columns
    slew: Float[np.ndarray, " controls"]
    steps: int
    reach: Columns
    choices: Choices
    is_cyclic: bool

    @property
    def discrete(self) -> Bool[np.ndarray, " columns"]:
        """Which columns have choices."""
        return is_discrete(self.choices, np)

    @property
    def shortest(self) -> float:
        """Duration of a step."""
        return float(self.low[-1])

    @property
    def longest(self) -> float:
        """Likewise."""
        return float(self.high[-1])

    @property
    def anchor(self) -> Columns:
        """The allowed value that is nearest to zero."""
        return np.clip(0, self.low, self.high)

    @property
    def wide(self) -> Bool[np.ndarray, " columns"]:
        """Which columns leave the order of magnitude open: they span a factor of ten, or include zero."""
        return (self.high - self.low > 9 * abs(self.anchor)) & ~self.discrete

    @property
    def window(self) -> tuple[Columns, Columns]:
        """Its lowest and highest values."""
        return np.maximum(self.low, self.anchor - self.reach), np.minimum(self.high, self.anchor + self.reach)

    @property
    def slew_limited(self) -> tuple[int, ...]:
        """The columns that have a slew limit."""
        return tuple(np.flatnonzero(np.isfinite(self.slew)).tolist())

    @property
    def slew_constraints(self) -> int:
        """How many values `slew_margins` has."""
        return 4 * (self.steps - (not self.is_cyclic)) * len(self.slew_limited)

    def random_steps(self, random: Generator, *shape: int) -> Float[np.ndarray, "*shape columns"]:
        """In the window. Half the controls are at its edge, since the best cycles are mostly bang-bang."""
        low, high = self.window
        uniform = random.random((*shape, low.shape[-1]))
        part = np.clip(2 * uniform - 0.5, 0, 1)
        span = np.maximum(_duration_span(low, high, np), 1e-3)  # not 0/0 for a fixed duration
        part[..., -1:] = np.expm1(span * uniform[..., -1:]) / np.expm1(span)
        steps = np.clip((1 - part) * low + part * high, low, high)
        for column in np.flatnonzero(self.discrete):
            steps[..., column] = random.choice(self.choices_of(column), shape)
        return steps

    def choices_of(self, column: int | np.integer) -> Float[np.ndarray, " choices"]:
        """Those of one column."""
        return self.choices[column][np.isfinite(self.choices[column])]

    def margins(self, cycle: Cycle) -> Float[np.ndarray, " limits"]:
        """See `slew_margins`."""
        return slew_margins(cycle, self.slew, self.slew_limited, self.is_cyclic, np)

    def nearest(self, cycle: Cycle) -> Cycle:
        """A cycle within the bounds, choices and slew limits. One that is so already stays as it is."""
        cycle = to_choices(np.clip(cycle, self.low, self.high), self.choices, np)
        if (self.margins(cycle) >= 0).all():
            return cycle
        shorter = np.minimum(cycle[:, -1], np.roll(cycle[:, -1], -1))
        shorter[-1] = shorter[-1] if self.is_cyclic else np.inf
        for column in self.slew_limited:
            cycle[:, column] = _with_jumps_within(cycle[:, column], shorter * self.slew[column])
        return np.clip(cycle, self.low, self.high)


def is_discrete(choices: AnyArray, xp: ModuleType) -> AnyArray:
    """Which columns have choices."""
    return xp.isfinite(choices).any(axis=-1)


def to_choices(cycle: AnyArray, choices: AnyArray, xp: ModuleType) -> AnyArray:
    """With each value that has choices at the nearest of them."""
    if not choices.size:
        return cycle
    nearest = abs(cycle[..., None] - choices[None]).argmin(axis=-1)
    return xp.where(is_discrete(choices, xp)[None], choices[np.arange(len(choices))[None], nearest], cycle)


def step_units(cycle: AnyArray, low: AnyArray, high: AnyArray, reach: AnyArray, xp: ModuleType) -> AnyArray:
    """For each value, the change that counts as one: the window's width, and more for a value outside it.

    It grows in proportion beyond the window, so that a start can cross decades. It never exceeds the unit
    that the whole range would give.
    """
    is_duration = np.arange(cycle.shape[-1]) == cycle.shape[-1] - 1
    offset_duration = cycle[..., -1:] + OFFSET * high[..., -1:]
    whole = xp.where(is_duration, _duration_span(low, high, xp) * offset_duration, high - low)
    inside = xp.where(is_duration, NEAR_ZERO * reach, reach)
    beyond = xp.maximum(abs(cycle - xp.clip(0, low, high)) - inside, 0)
    return xp.minimum(whole, inside + GROWTH * beyond)


def slew_margins(
    cycle: AnyArray, slew: AnyArray, columns: tuple[int, ...], is_cyclic: bool, xp: ModuleType
) -> AnyArray:
    """How far each slew limit is from being passed: up and down, for the steps on both sides of a jump."""
    limited, following = np.array(columns, int), xp.roll(cycle, -1, axis=0)
    jumps = (following - cycle)[:, limited]
    allowed = [steps[:, -1:] * slew[None, limited] for steps in (cycle, following)]
    margins = xp.stack([most + sign * jumps for most in allowed for sign in (1, -1)])
    return (margins if is_cyclic else margins[:, :-1]).ravel()


def _duration_span(low: AnyArray, high: AnyArray, xp: ModuleType) -> AnyArray:
    """The length of the range of durations on their logarithmic scale."""
    shortest, longest = low[..., -1:], high[..., -1:]
    return xp.log((longest + OFFSET * longest) / (shortest + OFFSET * longest))


def _with_jumps_within(
    values: Float[np.ndarray, " steps"], jumps: Float[np.ndarray, " steps"]
) -> Float[np.ndarray, " steps"]:
    """The mean of the nearest cyclic sequences above and below these values whose jumps are allowed.

    If d_ij is the most that the jumps allow between steps i and j, they are max_j(v_j − d_ij) and
    min_j(v_j + d_ij).
    """
    # The sums below round once for each step, so the jumps stay inside their limits by more than that.
    rounding = 8 * len(values) * np.finfo(float).eps * abs(values).max()
    jumps = np.clip(jumps - rounding, 0, np.ptp(values))
    *along, total = np.append(0, np.cumsum(jumps))
    one_way = abs(np.subtract.outer(along, along))
    apart = np.minimum(one_way, total - one_way)
    values = ((values - apart).max(axis=1) + (values + apart).min(axis=1)) / 2
    for i in np.tile(np.flatnonzero(jumps == 0), 2):  # where no jump is allowed, not even one by rounding
        values[(i + 1) % len(values)] = values[i]
    return values

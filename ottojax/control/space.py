"""The cycles that a search may try.

A cycle is an array with a row for each step: its controls as fractions of their ranges, then its duration.
The optimisers see the duration on a nearly logarithmic scale from 0 to 1, so that they work in a unit box.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ottojax.arguments.checks import (
    NON_NEGATIVE,
    POSITIVE,
    REAL,
    Domain,
    as_real,
    require_names,
    whole_number,
)

LINEAR_BELOW = 0.03  # of the longest duration; shorter steps can then vanish and return


class Space(NamedTuple):
    """The limits on a cycle. The first three have an entry for each control."""

    low: np.ndarray
    high: np.ndarray
    slew: np.ndarray
    shortest: Any
    longest: Any
    steps: int

    def controls(self, cycles: Any, library: Any = np) -> Any:
        """The controls in the user's units. They meet each bound exactly, and never pass it."""
        part = cycles[..., :-1]
        values = (1 - part) * self.low + part * self.high
        return library.where(
            values < self.low, self.low, library.where(values > self.high, self.high, values)
        )

    def from_box(self, points: Any, library: Any = np) -> Any:
        """Points of the unit box as cycles."""
        x, span = points[..., -1:], self._span(library)
        part = library.expm1(span * x) / library.expm1(span)
        durations = self.shortest + part * (self.longest - self.shortest)
        if library is np:
            durations = np.where(x == 1, self.longest, np.minimum(durations, self.longest))
        return library.concatenate([points[..., :-1], durations], axis=-1)

    def to_box(self, cycles: np.ndarray) -> np.ndarray:
        """Cycles as the nearest points of the unit box."""
        span, width = self._span(np), self.longest - self.shortest
        part = np.clip((cycles[..., -1:] - self.shortest) / (width or math.inf), 0, 1)
        x = np.where(part == 1, 1, np.log1p(part * np.expm1(span)) / span)
        return np.clip(np.concatenate([cycles[..., :-1], x], axis=-1), 0, 1)

    @property
    def free(self) -> np.ndarray:
        """Which columns of a cycle can change."""
        return np.append(self.high > self.low, self.longest > self.shortest)

    def leeway(self, cycles: Any, library: Any) -> Any:
        """How far each slew limit is from being passed. A jump must suit the steps on both its sides."""
        limited = np.flatnonzero(np.isfinite(self.slew))
        jumps = (library.roll(cycles, -1, axis=0) - cycles)[:, limited] * (self.high - self.low)[limited]
        durations = cycles[:, -1:], library.roll(cycles[:, -1:], -1, axis=0)
        return library.stack(
            [d * self.slew[limited] + sign * jumps for d in durations for sign in (1, -1)]
        ).ravel()

    def smoothed(self, cycle: np.ndarray) -> np.ndarray:
        """A cycle within the slew limits: the mean of the nearest such below it and above it."""
        cycle, durations = cycle.copy(), cycle[:, -1]
        spans = np.minimum(durations, np.roll(durations, -1))
        *along, total = np.append(0, np.cumsum(spans))
        apart = abs(np.subtract.outer(along, along))
        apart = np.minimum(apart, total - apart)
        for i in np.flatnonzero(np.isfinite(self.slew) & (self.high > self.low)):
            # A little inside the limit, so that rounding cannot pass it.
            reach = apart * self.slew[i] / (self.high[i] - self.low[i]) * (1 - 1e-11)
            cycle[:, i] = (
                (cycle[None, :, i] + reach).min(axis=1) + (cycle[None, :, i] - reach).max(axis=1)
            ) / 2
        return cycle

    def _span(self, library: Any) -> Any:
        offset = LINEAR_BELOW * self.longest
        return library.maximum(library.log((self.longest + offset) / (self.shortest + offset)), 1e-3)


def make_space(bounds: Any, steps: Any, duration: Any, slew: Any) -> Space:
    """Check the user's limits."""
    if not isinstance(bounds, Mapping) or not bounds or not all(isinstance(name, str) for name in bounds):
        raise ValueError(
            f"bounds = {bounds!r} must give each control's range by name, as in {{'u': (0.0, 1.0)}}"
        )
    if "duration" in bounds:
        raise ValueError("bounds holds 'duration', which has an argument of its own")
    low, high = np.array([_range(f"bounds[{name!r}]", pair, REAL) for name, pair in bounds.items()]).T
    if np.ndim(as_real("duration", duration)) == 0:
        duration = [_number("duration", duration, POSITIVE)] * 2
    shortest, longest = _range("duration", duration, NON_NEGATIVE)
    POSITIVE.require("the longest duration", longest)
    slew = {} if slew is None else slew if isinstance(slew, Mapping) else dict.fromkeys(bounds, slew)
    require_names(f"slew takes the controls {', '.join(bounds)}", slew, (), bounds)
    rates = Domain(0.0, math.inf, includes_upper=True)
    limits = np.array([_number(f"slew[{name!r}]", slew.get(name, math.inf), rates) for name in bounds])
    return Space(low, high, limits, shortest, longest, whole_number("steps", steps, 1))


def _number(name: str, value: Any, domain: Domain) -> float:
    array = as_real(name, value)
    if np.ndim(array) or not domain.contains(float(array)):
        raise ValueError(f"{name} = {value!r} is not one number in the range {domain}")
    return float(array)


def _range(name: str, pair: Any, domain: Domain) -> tuple[float, float]:
    ends = as_real(name, pair)
    if np.shape(ends) != (2,):
        raise ValueError(f"{name} = {pair!r} is not a pair, the lowest value and the highest")
    low, high = (_number(name, float(end), domain) for end in ends)
    if low > high:
        raise ValueError(f"{name} = {pair!r} has its lowest value above its highest")
    return low, high


def given_cycle(initial: Any, names: list[str], space: Space) -> np.ndarray:
    """The user's own cycle, which may have any number of steps."""
    if hasattr(initial, "controls"):
        initial = {**initial.controls, "duration": initial.durations}
    if not isinstance(initial, Mapping):
        raise ValueError("initial must be an earlier result, or a dictionary of each control and 'duration'")
    fixed = {"duration": space.longest} if space.shortest == space.longest else {}
    given, keys = {**fixed, **initial}, [*names, "duration"]
    require_names(f"initial takes {', '.join(keys)}", given, keys)
    columns = [np.atleast_1d(np.asarray(as_real(f"initial[{key!r}]", given[key]), float)) for key in keys]
    if len({column.shape for column in columns} - {(1,)}) > 1 or any(
        c.ndim > 1 or not c.size for c in columns
    ):
        shapes = ", ".join(f"{key} {column.shape}" for key, column in zip(keys, columns, strict=True))
        raise ValueError(f"initial needs arrays of one length, but the shapes are: {shapes}")
    cycle = np.column_stack(np.broadcast_arrays(*columns))
    # Durations are cut anew if the number of steps differs.
    ends = (space.shortest, space.longest) if len(cycle) == space.steps else (0, np.finfo(float).max)
    for key, column, *limits in zip(
        keys, cycle.T, [*space.low, ends[0]], [*space.high, ends[1]], strict=True
    ):
        for value in (column.min(), column.max()):
            _number(f"initial[{key!r}]", float(value), Domain(limits[0], limits[1], True, True))
    POSITIVE.require("the period of initial", cycle[:, -1].sum())
    cycle[:, :-1] = (cycle[:, :-1] - space.low) / np.where(space.high > space.low, space.high - space.low, 1)
    return cycle

"""The user's limits and initial cycle, checked."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from ottojax.arguments.checks import (
    NON_NEGATIVE,
    POSITIVE,
    REAL,
    Domain,
    as_real,
    require_names,
    whole_number,
)
from ottojax.control.model import Function
from ottojax.control.results import BestCycle
from ottojax.control.space import Cycle, Space

Bounds = Mapping[str, tuple[float, float]]
Duration = float | tuple[float, float]
Slew = float | Mapping[str, float] | None
Initial = BestCycle | Mapping[str, ArrayLike]

_SLEW_RATES = Domain(0.0, math.inf, includes_upper=True)


def make_space(bounds: Bounds, steps: int, duration: Duration, slew: Slew) -> Space:
    """The cycles that are allowed."""
    if not isinstance(bounds, Mapping) or not bounds or not all(isinstance(name, str) for name in bounds):
        raise ValueError(
            f"bounds = {bounds!r} must give each control's range by name, as in {{'u': (0.0, 1.0)}}"
        )
    if "duration" in bounds:
        raise ValueError("bounds holds 'duration', which has an argument of its own")
    ranges = [_range(f"bounds[{name!r}]", pair, REAL) for name, pair in bounds.items()]

    if np.ndim(as_real("duration", duration)) == 0:
        duration = (_number("duration", duration, POSITIVE),) * 2
    shortest, longest = _range("duration", duration, NON_NEGATIVE)
    POSITIVE.require("the longest duration", longest)

    if not isinstance(slew, Mapping):
        slew = {} if slew is None else dict.fromkeys(bounds, slew)
    require_names(f"slew takes the controls {', '.join(bounds)}", slew, (), bounds)
    rates = [_number(f"slew[{name!r}]", slew.get(name, math.inf), _SLEW_RATES) for name in bounds]

    low, high = np.array([*ranges, (shortest, longest)]).T
    return Space(low, high, np.array(rates), whole_number("steps", steps, 1), np.full(len(low), np.inf))


def given_cycle(initial: Initial, names: list[str], space: Space) -> Cycle:
    """The user's own cycle, which may have any number of steps."""
    if hasattr(initial, "controls") and hasattr(initial, "durations"):  # a result, or `machines.Steps`
        initial = {**initial.controls, "duration": initial.durations}
    if not isinstance(initial, Mapping):
        raise ValueError("initial must be an earlier result, or a dictionary of each control and 'duration'")
    fixed = {"duration": space.longest} if space.shortest == space.longest else {}
    given, keys = {**fixed, **initial}, [*names, "duration"]
    require_names(f"initial takes {', '.join(keys)}", given, keys)

    columns = [np.atleast_1d(np.asarray(as_real(f"initial[{key!r}]", given[key]), float)) for key in keys]
    lengths = {column.shape for column in columns} - {(1,)}
    if len(lengths) > 1 or any(column.ndim > 1 or not column.size for column in columns):
        shapes = ", ".join(f"{key} {column.shape}" for key, column in zip(keys, columns, strict=True))
        raise ValueError(f"initial needs arrays of one length, but the shapes are: {shapes}")
    cycle = np.column_stack(np.broadcast_arrays(*columns))

    ranges = list(zip(space.low.tolist(), space.high.tolist(), strict=True))
    if len(cycle) != space.steps:  # it will be cut anew, so any durations will do
        ranges[-1] = 0.0, float(np.finfo(float).max)
    for key, column, (low, high) in zip(keys, cycle.T, ranges, strict=True):
        for value in (column.min(), column.max()):
            _number(f"initial[{key!r}]", float(value), Domain(low, high, True, True))
    POSITIVE.require("the period of initial", cycle[:, -1].sum())
    return cycle


def named_functions(kind: str, functions: Function | Sequence[Function]) -> dict[str, Function]:
    """One function or several, by the names that messages give them."""
    several = cast(Sequence[Function], functions if isinstance(functions, list | tuple) else [functions])
    return {f"{kind} {i}": function for i, function in enumerate(several)}


def require_functions(functions: Mapping[str, Callable[..., object]]) -> None:
    """Raise ValueError unless each can be called."""
    for name, function in functions.items():
        if not callable(function):
            raise ValueError(f"{name} must be a function, not {type(function).__name__}")


def _number(name: str, value: object, domain: Domain) -> float:
    array = as_real(name, value)
    if np.ndim(array) or not domain.contains(float(array)):
        raise ValueError(f"{name} = {value!r} is not one number in the range {domain}")
    return float(array)


def _range(name: str, pair: object, domain: Domain) -> tuple[float, float]:
    ends = as_real(name, pair)
    if np.shape(ends) != (2,):
        raise ValueError(f"{name} = {pair!r} is not a pair, the lowest value and the highest")
    low, high = (_number(name, float(end), domain) for end in ends)
    if low > high:
        raise ValueError(f"{name} = {pair!r} has its lowest value above its highest")
    return low, high

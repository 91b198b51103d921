"""The user's limits and initial cycle, checked."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import cast

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ottojax import machines
from ottojax.arguments.checks import (
    NON_NEGATIVE,
    POSITIVE,
    REAL,
    Domain,
    as_real,
    require_names,
    whole_number,
)
from ottojax.arguments.operators import OperatorLike, as_array
from ottojax.control.model import Function, State
from ottojax.control.results import BestCycle
from ottojax.control.space import Cycle, Space

Bounds = Mapping[str, tuple[float, float]]
Choices = Mapping[str, Collection[float]]
Duration = float | tuple[float, float]
Slew = float | Mapping[str, float] | None
Initial = BestCycle | Mapping[str, ArrayLike]

_SLEW_RATES = Domain(0.0, math.inf, includes_upper=True)


def make_space(
    bounds: Bounds,
    steps: int,
    duration: Duration,
    slew: Slew,
    choices: Choices | None = None,
    is_cyclic: bool = True,
) -> tuple[list[str], Space]:
    """The names of the controls, and the cycles that are allowed."""
    allowed = _choices({} if choices is None else choices)
    if (
        not isinstance(bounds, Mapping)
        or not (bounds or allowed)
        or not all(isinstance(x, str) for x in bounds)
    ):
        raise ValueError(
            f"bounds = {bounds!r} must give each control's range by name, as in {{'u': (0.0, 1.0)}}"
        )
    for argument, names in (("bounds", bounds), ("choices", allowed)):
        if "duration" in names:
            raise ValueError(f"{argument} holds 'duration', which has an argument of its own")
    ranges = {name: _range(f"bounds[{name!r}]", pair, REAL) for name, pair in bounds.items()}
    for name, values in allowed.items():
        lowest, highest = ranges.get(name, (-math.inf, math.inf))
        if values[0] < lowest or values[-1] > highest:
            raise ValueError(
                f"choices[{name!r}] = {values.tolist()} go beyond bounds[{name!r}] = {bounds[name]!r}"
            )
        ranges[name] = values[0], values[-1]

    if np.ndim(as_real("duration", duration)) == 0:
        duration = (_number("duration", duration, POSITIVE),) * 2
    shortest, longest = _range("duration", duration, NON_NEGATIVE)
    POSITIVE.require("the longest duration", longest)

    continuous = [name for name in bounds if name not in allowed]
    if not isinstance(slew, Mapping):
        slew = {} if slew is None else dict.fromkeys(continuous, slew)
    for name in set(slew) & set(allowed):
        raise ValueError(f"slew[{name!r}] is given, but a control with choices can only jump")
    require_names(f"slew takes the controls {', '.join(continuous)}", slew, (), continuous)
    rates = [_number(f"slew[{name!r}]", slew.get(name, math.inf), _SLEW_RATES) for name in ranges]

    low, high = np.array([*ranges.values(), (shortest, longest)]).T
    table = np.full((len(low), max(map(len, allowed.values()), default=0)), np.inf)
    for name, values in allowed.items():
        table[list(ranges).index(name), : len(values)] = values
    count, whole = whole_number("steps", steps, 1), np.full(len(low), np.inf)
    return list(ranges), Space(low, high, np.array(rates), count, whole, table, is_cyclic)


def _choices(choices: Choices) -> dict[str, Float[np.ndarray, " choices"]]:
    """Each control's values, in rising order."""
    if not isinstance(choices, Mapping) or not all(isinstance(name, str) for name in choices):
        raise ValueError(
            f"choices = {choices!r} must give each control's values by name, as in {{'on': (0, 1)}}"
        )
    found = {}
    for name, given in choices.items():
        listed = list(given) if isinstance(given, set | frozenset | range) else given
        values = np.asarray(as_real(f"choices[{name!r}]", listed), float)
        if values.ndim != 1 or not values.size or not np.isfinite(values).all():
            raise ValueError(f"choices[{name!r}] = {given!r} must be a list of one or more finite numbers")
        found[name] = np.unique(values)
    return found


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
    for i in np.flatnonzero(space.discrete):
        for value in np.setdiff1d(cycle[:, i], space.choices[i])[:1]:
            raise ValueError(f"initial[{keys[i]!r}] holds {value:g}, which is not among its choices")
    POSITIVE.require("the period of initial", cycle[:, -1].sum())
    return cycle


def given_state(state: OperatorLike) -> State:
    """The user's state, as arrays of its own. `machines` checks them."""
    if isinstance(state, list | tuple) and [np.ndim(as_array("state", part)) for part in state] == [1, 2]:
        return machines.GaussianState._make(as_array("state", part) for part in state)
    if (array := as_array("state", state)).dtype.kind not in "biufc":
        raise ValueError(f"state must be a ket, a density matrix or a GaussianState, not {state!r:.40}")
    return array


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

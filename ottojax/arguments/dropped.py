"""The Astropy units that a user's function would hand to JAX, as in jnp.cos(t) * (3 * u.MHz).

An Astropy quantity is a subclass of NumPy's array, so JAX takes its numbers and leaves no sign of the unit in
the result. NumPy itself carries units through. So a function that can reach a unit is tried with NumPy.
"""

import functools
import inspect
import sys
from collections.abc import Callable, Iterable, Iterator
from types import FunctionType

import jax.numpy as jnp
import numpy as np

from ottojax.arguments.captured import Reach, package

# In these NumPy drops a unit too.
_COPIES = {"array", "asarray", "full", "full_like", "float32", "float64"}
# Where NumPy cannot tell, a function with one of these in its code is trusted to convert its quantities.
_CONVERSIONS = {"value", "to_value", "to", "decompose", "float"}


def dropped_unit(function: Callable[..., object]) -> str | None:
    """A unit that JAX would drop from this function, or None."""
    if (astropy := sys.modules.get("astropy.units")) is None:
        return None
    if package(function) == "ottojax":  # such as a `bosonic` rate, which checks what the user's own returns
        return next(filter(None, map(dropped_unit, filter(callable, _wrapped(function)))), None)

    reach = Reach(function)
    if (suspect := _first_unit(reach.values.values())) is None:
        return None
    by_numpy = _tried(_with_numpy(function), np.float64(1))
    if isinstance(by_numpy, astropy.UnitsError):
        return suspect
    if isinstance(by_numpy, astropy.Quantity):
        # If the unit comes out of JAX's call too, it is checked with the result.
        is_kept = isinstance(_tried(function, jnp.ones(())), astropy.Quantity)
        return None if is_kept else _first_unit([by_numpy])
    is_cleared = isinstance(by_numpy, float | np.number | np.ndarray) and not reach.names & _COPIES
    return None if is_cleared or reach.names & _CONVERSIONS else suspect


def _wrapped(function: object) -> Iterator[object]:
    """What a partial function was given, or the operators in a list of jumps."""
    if isinstance(function, functools.partial):
        yield from (*function.args, *function.keywords.values())
    else:
        yield from getattr(function, "items", ())


def _with_numpy(function: Callable[..., object]) -> Callable[..., object]:
    """A copy of a plain function, in whose globals NumPy stands for `jax.numpy`."""
    if not inspect.isfunction(function):
        return function
    names = {name: np if value is jnp else value for name, value in function.__globals__.items()}
    copy = FunctionType(function.__code__, names, None, function.__defaults__, function.__closure__)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


def _tried(function: Callable[..., object], argument: object) -> object:
    """Its result, or the error that it raises."""
    try:
        with np.errstate(all="ignore"):
            return function(argument)
    except Exception as error:  # it may take other arguments, or use what only JAX has
        return error


def _first_unit(values: Iterable[object]) -> str | None:
    """That of a quantity, or a unit itself, unless the numbers are right without it."""
    astropy = sys.modules["astropy.units"]
    for value in values:
        unit = value.unit if isinstance(value, astropy.Quantity) else value
        if isinstance(unit, astropy.UnitBase) and unit not in (astropy.one, astropy.rad):
            return str(unit)
    return None

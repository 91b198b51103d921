"""The Astropy units that a user's function would hand to JAX, as in jnp.cos(t) * (3 * u.MHz).

An Astropy quantity is a subclass of NumPy's array, so JAX takes its numbers and leaves no sign of the unit in
the result. So the function itself is read: what do the names in its code stand for?
"""

import contextlib
import dis
import functools
import inspect
import sys
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType

import jax.numpy as jnp
import numpy as np

# With one of these in its code, a function is trusted to turn its quantities into numbers.
_CONVERSIONS = {"value", "to_value", "float"}
# Their functions are not the user's.
_LIBRARIES = {"ottojax", "jax", "numpy", "scipy", "astropy", "pint", "qutip", *sys.stdlib_module_names}


def dropped_unit(function: Callable[..., object]) -> str | None:
    """A unit that JAX would drop from this function, or None."""
    if "astropy.units" not in sys.modules:
        return None
    if _is_ours(function):  # such as a `bosonic` rate, which checks what the user's own function returns
        return next(filter(None, map(dropped_unit, filter(callable, _wrapped(function)))), None)

    reader = _Reader()
    reader.read(function, set())
    if not reader.units:
        return None
    quantity = sys.modules["astropy.units"].Quantity
    if isinstance(_tried(function, jnp.ones(())), quantity):
        return None  # the unit comes out with the result, and is checked there
    if isinstance(result := _tried(function, np.float64(1)), quantity):
        return _unit(result)  # NumPy carries the units through, and they may cancel
    return None if reader.converts else reader.units[0]


class _Reader:
    """Follows the names in a function's code to their values, and notes the units among those."""

    def __init__(self) -> None:
        self.units: list[str] = []
        self.converts = False
        self._seen: dict[int, object] = {}  # the values are kept alive, or their ids could return

    def read(self, value: object, keys: set[str]) -> None:
        """Of a module, an object or a dictionary, only what goes by one of the keys is read."""
        if id(value) in self._seen or isinstance(value, float | int | str | None):
            return
        self._seen[id(value)] = value
        if unit := _unit(value):
            self.units.append(unit)
        elif inspect.ismethod(value):
            self.read(value.__func__, keys)
            self.read(value.__self__, keys | _names(getattr(value.__func__, "__code__", None))[1])
        elif inspect.isfunction(value) and _package(value) not in _LIBRARIES:
            variables, own_keys = _names(value.__code__)
            self.converts |= bool(_CONVERSIONS & (variables | own_keys))
            parts = [*_closed_over(value), *map(value.__globals__.get, variables)]
            self.read([*parts, value.__defaults__, *(value.__kwdefaults__ or {}).values()], keys | own_keys)
        elif isinstance(value, functools.partial):
            own_keys = _names(getattr(value.func, "__code__", None))[1]
            self.read([value.func, *_wrapped(value)], keys | own_keys)
        elif isinstance(value, list | tuple):
            for item in value:
                self.read(item, keys)
        else:
            call = inspect.getattr_static(type(value), "__call__", None)
            if inspect.isfunction(call):
                keys = keys | _names(call.__code__)[1]
            self.read([call, *self._held(value, keys)], keys)

    def _held(self, value: object, keys: set[str]) -> list[object]:
        if isinstance(value, dict):
            return [value[key] for key in keys if key in value]
        # This runs none of the object's own code. A decorator keeps the user's function as `__wrapped__`.
        return [inspect.getattr_static(value, key, None) for key in (*keys, "__wrapped__")]


def _closed_over(function: FunctionType) -> Iterator[object]:
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # a variable that is not set yet
            yield cell.cell_contents


@functools.lru_cache(256)
def _names(code: CodeType | None) -> tuple[set[str], set[str]]:
    """The globals that code reads, and the attributes and keys. Functions written inside it count too."""
    if code is None:
        return set(), set()
    loads = [(step.opname, step.argval) for step in dis.get_instructions(code)]
    variables = {name for kind, name in loads if kind == "LOAD_GLOBAL"}
    keys = {name for kind, name in loads if kind in ("LOAD_ATTR", "LOAD_METHOD")}
    keys |= {constant for constant in code.co_consts if isinstance(constant, str)}
    for inner in (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType)):
        variables, keys = variables | inner[0], keys | inner[1]
    return variables, keys


def _package(function: object) -> str:
    function = getattr(function, "func", function)
    module = (
        function.__globals__.get("__name__") if inspect.isfunction(function) else type(function).__module__
    )
    return str(module).partition(".")[0]


def _is_ours(function: object) -> bool:
    return _package(function) == "ottojax"


def _wrapped(function: object) -> Iterator[object]:
    """What a partial function was given, or the operators in a list of jumps."""
    if isinstance(function, functools.partial):
        yield from (*function.args, *function.keywords.values())
    else:
        yield from getattr(function, "items", ())


def _tried(function: Callable[..., object], argument: object) -> object:
    try:
        return function(argument)
    except Exception:  # it takes other arguments, or its real call will say what is wrong
        return None


def _unit(value: object) -> str | None:
    """That of a quantity, or a unit itself, unless the numbers are right without it."""
    astropy = sys.modules["astropy.units"]
    unit = value.unit if isinstance(value, astropy.Quantity) else value
    return (
        str(unit) if isinstance(unit, astropy.UnitBase) and unit not in (astropy.one, astropy.rad) else None
    )

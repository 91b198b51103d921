"""What a user's function can reach: the values that the names in its code stand for. None of it is run."""

import contextlib
import dis
import functools
import inspect
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType, MemberDescriptorType
from typing import NamedTuple, TypeGuard

Names = frozenset[str]

# Their functions are not the user's.
_LIBRARIES = {"ottojax", "jax", "numpy", "scipy", "astropy", "pint", "qutip", *sys.stdlib_module_names}


class Reach:
    """The values that a function names, and those that the user's functions among them name in turn.

    Attributes:
        values: Each by its id.
        names: The attributes that the code of those functions reads, and the globals that it calls.
    """

    def __init__(self, function: object) -> None:
        self.values: dict[int, object] = {}
        self.names: set[str] = set()
        self._keys: dict[int, Names] = {}  # by which each value has been read
        self._read(function, frozenset())

    def _read(self, value: object, keys: Names) -> None:
        """Of a module or an object, only what goes by one of the keys is read."""
        if isinstance(value, float | int | str | None):
            return
        if id(value) in self.values and keys <= self._keys[id(value)]:
            return
        self.values[id(value)] = value
        self._keys[id(value)] = keys = keys | self._keys.get(id(value), frozenset())

        if _is_users(value):
            code = _names(value.__code__)
            self.names |= code.called | code.keys
            parts = [*_closed_over(value), *map(value.__globals__.get, code.variables)]
            parts += [*map(sys.modules.get, code.modules), value.__defaults__, value.__kwdefaults__]
            keys |= code.keys
        else:
            parts = _parts(value, keys)
            # A method reads further attributes of its object, as a partial function does of its arguments.
            keys = keys.union(*(_names(part.__code__).keys for part in parts if _is_users(part)))
            parts = _parts(value, keys)
            self._read(value, keys)
        for part in parts:
            self._read(part, keys)


def package(function: object) -> str:
    """The top-level package in which a function, a partial function or a callable's class is written."""
    function = getattr(function, "func", function)
    module = (
        function.__globals__.get("__name__") if inspect.isfunction(function) else type(function).__module__
    )
    return str(module).partition(".")[0]


def _is_users(value: object) -> TypeGuard[FunctionType]:
    return inspect.isfunction(value) and package(value) not in _LIBRARIES


def _parts(value: object, keys: Names) -> list[object]:
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, dict):  # if the code names none of its keys, it computes one
        return [value[key] for key in keys if key in value] or list(value.values())
    # A decorator keeps the user's function as `__wrapped__`.
    return [_attribute(value, key) for key in (*keys, "__call__", "__wrapped__")]


def _attribute(value: object, name: str) -> object:
    """A property is given as its function."""
    found = inspect.getattr_static(value, name, None)
    if isinstance(found, MemberDescriptorType) and not inspect.isclass(value):  # a slot
        return getattr(value, name, None)
    if isinstance(found, functools.cached_property):
        return found.func
    return found.fget if isinstance(found, property) else found


def _closed_over(function: FunctionType) -> Iterator[object]:
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # a variable that is not set yet
            yield cell.cell_contents


class _CodeNames(NamedTuple):
    variables: Names  # globals
    called: Names  # those of them that it calls
    modules: Names  # that it imports
    keys: Names  # attributes and strings


@functools.lru_cache(256)
def _names(code: CodeType) -> _CodeNames:
    """The names that code reads. Functions written inside it count too."""
    steps = list(dis.get_instructions(code))

    def named_by(*operations: str) -> Names:
        return frozenset(step.argval for step in steps if step.opname in operations)

    strings = {constant for constant in code.co_consts if isinstance(constant, str)}
    keys = named_by("LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM") | strings
    # The lowest bit of the argument marks a global that is about to be called.
    called = frozenset(step.argval for step in steps if step.opname == "LOAD_GLOBAL" and (step.arg or 0) & 1)
    own = _CodeNames(named_by("LOAD_GLOBAL"), called, named_by("IMPORT_NAME"), keys)
    inner = [_names(constant) for constant in code.co_consts if isinstance(constant, CodeType)]
    return _CodeNames(*(frozenset().union(*kind) for kind in zip(own, *inner, strict=True)))

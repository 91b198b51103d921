"""The key of a traced program: equal keys mean the same computation.

A program is written out as text, with its variables numbered and its arrays as bytes, and the text is hashed.
What cannot be written out, such as Python code that is called later, is compared by identity or is equal to
nothing. A key that is not sure therefore costs a compilation, and never gives a stale result.
"""

import dataclasses
import enum
import functools
import hashlib
import inspect
import re
from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jax.extend import core

from ottojax.compiler.internals import rules
from ottojax.compiler.internals.jaxprs import AnyJaxpr, Atom, constants, is_jaxpr, opened

# A rule mostly calls its own function, which has the rule again, and so on for ever. So rules are followed to
# this order of derivative, and two that agree so far count as the same. Each order costs a trace.
_DEEPEST_RULE = 6
# With two calls in each rule, as for Bessel functions, each order costs twice the last. So after this many
# traces for one call, only the first three orders are followed.
_MOST_RULES = 16

# The parameters in which JAX's operations keep Python code for derivatives and `vmap`.
_TRANSFORMATIONS = {
    "custom_jvp_call": (rules.RULE,),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
    "custom_vmap_call": ("rule", "in_tree", "out_tree"),
    "linear_call": ("transpose_thunk",),
    "checkpoint": ("policy",),
    "remat2": ("policy",),
}

# Their functions read no global that a user changes, so a name says what one does.
_LIBRARIES = ("ottojax", "jax", "jaxlib", "equinox", "lineax", "optimistix", "diffrax")


@dataclasses.dataclass(frozen=True, eq=False)
class Same:
    """Equal for the very same object only. It keeps the object alive, so that no other can take its id."""

    value: object

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


class Key(NamedTuple):
    """What a program computes.

    Attributes:
        digest: Of the operations and numbers. It is the same in any process and under any names.
        hidden: The Python objects that the program also depends on. With any, the digest alone is not sure.
        local: What only compiled code depends on: callbacks that give no numbers, and the operations
            themselves, since a user may define one again under the same name.
    """

    digest: str
    hidden: tuple[Hashable, ...]
    local: tuple[Hashable, ...]


def key_of(program: object, *, final: bool = False) -> Key:
    """The key of a jaxpr, or of a list of jaxprs and plain values.

    Args:
        program: What to describe.
        final: Whether it will be compiled as it is. Otherwise it may yet be differentiated or mapped, so its
            rules count too. They are traced now, and later changes to what they capture do not reach them.
    """
    writer = _Writer(final)
    digest = _hash(writer.describe(program).encode())
    return Key(digest, tuple(writer.hidden), tuple(writer.local))


class _Writer:
    """Writes one program as text, and collects what the text cannot hold."""

    def __init__(self, final: bool) -> None:
        self.hidden: list[Hashable] = []
        self.local: list[Hashable] = []
        self._primitives: set[core.Primitive] = set()
        self._final = final
        self._in_jit = False
        self._order = 0  # of the derivative whose rule is being written
        self._jaxprs: dict[Same, str] = {}
        self._open: set[Same] = set()  # being written, and perhaps containing themselves
        self._rules = 0  # traced for the outermost call that has one

    def describe(self, value: object) -> str:
        """Text that differs for values that differ in any way, such as 0.0 and −0.0, or 1 and True."""
        if value is None or isinstance(value, int | float | complex | str | bytes | np.dtype | enum.Enum):
            return repr(value)
        if is_jaxpr(value):
            if Same(value) not in self._jaxprs:
                self._jaxprs[Same(value)] = _hash("\n".join(self._lines(value)).encode())
            return self._jaxprs[Same(value)]
        if isinstance(value, tuple | list):
            return f"{type(value).__name__}({','.join(map(self.describe, value))})"
        if isinstance(value, set | frozenset):
            return self.describe(sorted(map(self.describe, value)))
        if isinstance(value, Mapping):
            return self.describe(list(value.items()))
        if isinstance(value, jax.core.Tracer):
            return self._hide(Same(value))
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return self._array(value)
        return self._object(value)

    def _array(self, array: np.ndarray | np.generic | jax.Array) -> str:
        may_change = isinstance(array, np.ndarray) and (array.flags.writeable or array.base is not None)
        if self._in_jit and not self._final and may_change:
            self._hide(Same(array))  # it is not a copy, so an equal one may change apart from it
        is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
        with jax.ensure_compile_time_eval():
            numbers = np.asarray(
                jax.random.key_data(array) if is_key and isinstance(array, jax.Array) else array
            )
        return f"{array.dtype}{array.shape}{_hash(numbers.tobytes())}"

    def _object(self, value: object) -> str:
        if isinstance(value, jax.tree_util.PyTreeDef):
            return self.describe([value.node_data(), value.children()])
        if inspect.isclass(value):
            return f"{value.__module__}.{value.__qualname__}"
        if type(value) is object:  # a marker, with nothing inside
            return "marker" if self._final else self._hide(Same(value))
        if Same(value) not in self._open and (parts := _parts(value)) is not None:
            self._open.add(Same(value))
            text = self.describe(parts)
            self._open.remove(Same(value))
            return text
        # Even the same object may have changed inside. Only within a `jit` does JAX itself ignore that.
        return self._hide(Same(value) if self._in_jit else object())

    def _hide(self, token: Hashable) -> str:
        self.hidden.append(token)
        return "hidden"

    def _lines(self, closed: AnyJaxpr) -> Iterator[str]:
        jaxpr = opened(closed)
        numbers: dict[core.Var, int] = {}

        def define(variable: core.Var) -> str:
            numbers[variable] = len(numbers)
            return _type(variable.aval)

        def use(atom: Atom) -> str:
            if isinstance(atom, core.Literal):
                return f"{self.describe(atom.val)}:{_type(atom.aval)}"
            return str(numbers[atom])

        yield self.describe(list(constants(closed)))
        yield " ".join(map(define, (*jaxpr.constvars, *jaxpr.invars)))
        for step in jaxpr.eqns:
            if step.primitive not in self._primitives:
                self._primitives.add(step.primitive)
                self.local.append(step.primitive)
            yield " ".join([step.primitive.name, *self._parameters(step), *map(use, step.invars)])
            yield " ".join(map(define, step.outvars))
        yield " ".join(map(use, jaxpr.outvars))

    def _parameters(self, step: core.JaxprEqn) -> list[str]:
        if step.primitive is core.primitives.jit_p:
            # The others are its name, and hints on where to keep the arrays.
            outer, self._in_jit = self._in_jit, True
            body = self.describe(step.params["jaxpr"])
            self._in_jit = outer
            return [body, self.describe(step.params.get("compiler_options_kvs"))]
        # In JAX 0.10 a setting chooses between two streams of random numbers.
        texts = [repr(getattr(step.ctx, "threefry_partitionable", None))]
        for name, value in sorted(step.params.items()):
            if name in _TRANSFORMATIONS.get(step.primitive.name, ()):
                text = "" if self._final else self._rule(step, name)
            elif name == "callback":
                text = self._callback(step)
            else:
                text = self.describe(value)
            texts.append(f"{name}={text}")
        return texts

    def _callback(self, step: core.JaxprEqn) -> str:
        """It runs with the program and reads its globals then, so the same function is the same callback."""
        callback = step.params["callback"]
        function = getattr(callback, "callback_func", callback)
        # A bound method is a new object each time that it is named.
        parts = (function.__self__, function.__func__) if inspect.ismethod(function) else (function,)
        identity = tuple(map(Same, parts))
        # Equinox, and so Diffrax and Optimistix, call back only to raise an error.
        if self._final and _library(function) == "equinox":
            return ""
        if not step.outvars:
            self.local.append(identity)
            return ""
        return self._hide(identity) + self.describe(getattr(callback, "in_tree", None))

    def _rule(self, step: core.JaxprEqn, name: str) -> str:
        """JAX makes a new object for a rule in each trace, so the same object means the same cached trace."""
        rule = step.params[name]
        if rule is None or isinstance(rule, jax.tree_util.PyTreeDef):
            return self.describe(rule)
        if name != rules.RULE:
            return self._hide(Same(rule))
        self._rules = self._rules + 1 if self._order else 0
        if self._order >= (_DEEPEST_RULE if self._rules < _MOST_RULES else 3):
            return "and so on"
        if (traced := rules.traced(step, is_ours=not self._in_jit)) is None:
            return self._hide(Same(rule))
        self._order += 1
        text = self.describe(traced)
        self._order -= 1
        return text


def _parts(value: object) -> list[object] | None:
    """All that decides what a library's object or function does. None for anyone else's."""
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if inspect.ismodule(value):
        return [value.__name__] if value.__name__.partition(".")[0] in _LIBRARIES else None
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if inspect.isfunction(value):
        # A wrapper takes the module of what it wraps, so its globals are asked instead.
        library = value.__globals__.get("__name__", "").partition(".")[0]
        # What JAX's own functions close over is private to it.
        if library not in _LIBRARIES or (library in ("jax", "jaxlib") and value.__code__.co_freevars):
            return None
        try:
            captured = [cell.cell_contents for cell in value.__closure__ or ()]
        except ValueError:  # a variable that was never set
            return None
        return [value.__module__, value.__qualname__, value.__code__.co_firstlineno, captured]
    if _library(type(value)) not in _LIBRARIES or hasattr(value, "call_wrapped"):
        return None
    if dataclasses.is_dataclass(value):
        return [type(value), *(getattr(value, field.name, None) for field in dataclasses.fields(value))]
    if callable(value) or type(value).__repr__ is object.__repr__:
        slots = [name for name in getattr(value, "__slots__", ()) if name != "__weakref__"]
        state = getattr(value, "__dict__", {}) | {name: getattr(value, name, None) for name in slots}
        return [type(value), state] if state or not callable(value) else None
    return [re.sub(r" at 0x\w+", "", repr(value))]  # a sharding, a layout or the like


@functools.lru_cache(1024)
def _type(aval: jax.core.AbstractValue) -> str:
    return aval.str_short() + ("~" if getattr(aval, "weak_type", False) else "")


def _library(value: object) -> str:
    return str(getattr(value, "__module__", "")).partition(".")[0]


def _hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()

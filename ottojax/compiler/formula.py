"""A user's function as a pytree: its operations are the structure, and its numbers the leaves.

Two functions that differ only in their numbers then share compiled code, and can be stacked and mapped
over. A cache keyed on the function itself would do neither, and would miss changes to its globals.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.extend import core, linear_util


@dataclass(frozen=True)
class Program:
    """The operations of a function. Two are equal if they compute the same from the same leaves."""

    key: Hashable
    jaxpr: Any = field(compare=False, repr=False)
    results: Any = field(compare=False, repr=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Formula:
    """A traced function. Call it with arguments of the shapes that it was traced with."""

    numbers: list[Any]
    program: Program = field(metadata={"static": True})

    def __call__(self, *arguments: Any) -> Any:
        jaxpr = self.program.jaxpr
        given = zip([*self.numbers, *arguments], jaxpr.invars, strict=True)
        values = jax.core.eval_jaxpr(jaxpr, [], *(jax.numpy.asarray(x, v.aval.dtype) for x, v in given))
        return self.program.results.unflatten(values)

    @property
    def types(self) -> list[Any]:
        """The shape and type of each result."""
        return [result.aval for result in self.program.jaxpr.outvars]


def trace(function: Callable[..., Any], *arguments: Any) -> Formula:
    """Trace a function of arrays like these. Whatever it closes over becomes a leaf, tracers included."""
    # A new function each time, or JAX would remember an earlier trace.
    closed, shapes = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*arguments)
    jaxpr = closed.jaxpr
    numbers, names = list(closed.consts), list(jaxpr.constvars)

    def named(atom: Any) -> Any:
        if not isinstance(atom, core.Literal):
            return atom
        numbers.append(np.asarray(atom.val, atom.aval.dtype))  # type: ignore[attr-defined]
        names.append(core.Var(atom.aval))
        return names[-1]

    steps = [step.replace(invars=[named(atom) for atom in step.invars]) for step in jaxpr.eqns]
    outputs = [named(atom) for atom in jaxpr.outvars]
    unnamed = jaxpr.debug_info._replace(arg_names=None)
    opened = core.Jaxpr([], [*names, *jaxpr.invars], outputs, steps, jaxpr.effects, unnamed)
    results = jax.tree.structure(shapes)
    return Formula(numbers, Program((_key(opened), results), opened, results))


def _key(part: Any) -> Hashable:
    """A value that is equal for equal programs, whatever their variables are called."""
    if isinstance(part, core.Jaxpr | core.ClosedJaxpr):
        return _jaxpr_key(getattr(part, "jaxpr", part)), _key(getattr(part, "consts", ()))
    if isinstance(part, tuple | list):
        return tuple(map(_key, part))
    if isinstance(part, np.ndarray | jax.Array) and not isinstance(part, jax.core.Tracer):
        plain = jax.random.key_data(part) if jax.dtypes.issubdtype(part.dtype, jax.dtypes.prng_key) else part
        return part.shape, part.dtype, np.asarray(plain).tobytes()
    if isinstance(part, linear_util.WrappedFun):  # a custom derivative, wrapped anew in each trace
        return part.debug_info.func_src_info
    return part if isinstance(part, Hashable) and not isinstance(part, jax.core.Tracer) else id(part)


def _jaxpr_key(jaxpr: Any) -> Hashable:
    places: dict[Any, int] = {}

    def place(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return _key(np.asarray(atom.val))
        return places.setdefault(atom, len(places))

    inputs = tuple((place(v), v.aval.shape, v.aval.dtype) for v in (*jaxpr.constvars, *jaxpr.invars))
    steps = tuple(
        (step.primitive, tuple(map(place, (*step.invars, *step.outvars))), _key(sorted(step.params.items())))
        for step in jaxpr.eqns
    )
    return inputs, steps, tuple(map(place, jaxpr.outvars))

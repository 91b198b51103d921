"""A user's function as a pytree: its operations are the structure, and its numbers the leaves.

Two functions that differ only in their numbers then share compiled code, and can be stacked and mapped
over. A cache keyed on the function itself would do neither, and would miss changes to its globals.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.tree_util import PyTreeDef
from jaxtyping import ArrayLike, PyTree

from ottojax.compiler.internals.evaluation import evaluated
from ottojax.compiler.internals.jaxprs import snapshot, type_of, without_numbers
from ottojax.compiler.internals.keys import Key, key_of
from ottojax.compiler.tracing import Example


@dataclass(frozen=True)
class Program:
    """The operations of a function. Two are equal if they compute the same from the same leaves."""

    key: Key = field(repr=False)
    jaxpr: core.Jaxpr = field(compare=False, repr=False)
    results: PyTreeDef


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Formula:
    """A traced function. Call it with arguments of the shapes that it was traced with."""

    numbers: list[ArrayLike]
    program: Program = field(metadata={"static": True})

    def __call__(self, *arguments: ArrayLike) -> PyTree:
        jaxpr = self.program.jaxpr
        given = zip([*self.numbers, *arguments], map(type_of, jaxpr.invars), strict=True)
        values = evaluated(jaxpr, [jnp.asarray(x, kind.dtype) for x, kind in given])
        return self.program.results.unflatten(values)

    def given(self, *arguments: ArrayLike) -> "Formula":
        """With its first arguments fixed, as numbers."""
        return Formula([*self.numbers, *arguments], self.program)

    @property
    def types(self) -> list[jax.core.ShapedArray]:
        """The shape and type of each result."""
        return list(map(type_of, self.program.jaxpr.outvars))


def trace(function: Callable[..., PyTree], *arguments: Example) -> Formula:
    """Trace a function of arrays like these. Whatever it closes over becomes a leaf, tracers included."""
    closed, shapes = snapshot(function, *arguments)
    jaxpr, numbers = without_numbers(closed, literals=True)
    return Formula(numbers, Program(key_of(jaxpr), jaxpr, jax.tree.structure(shapes)))

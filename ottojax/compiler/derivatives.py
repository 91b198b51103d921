"""Derivatives of a solver's result from formulas at the solution, never through its iterations."""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from itertools import compress
from typing import Any, TypeVar

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from ottojax.compiler.promotion import with_standard_promotion

Leaf = TypeVar("Leaf")
Solver = Callable[..., tuple[Array, ...]]
# Called as partials(outputs, *inputs). Row i holds the derivative of each output in input i.
Partials = Callable[..., Sequence[Sequence[Array]]]
Product = Callable[[Array, Array], Array]


def chain(
    rows: Sequence[Sequence[Array]], tangents: Sequence[Any], times: Product = operator.mul
) -> tuple[Array, ...]:
    """The tangent of each output, where row i holds their derivatives in input i."""
    terms = [
        [times(slope, tangent) for slope in row]
        for row, tangent in zip(rows, tangents, strict=True)
        if not isinstance(tangent, SymbolicZero)
    ]
    return tuple(sum(column[1:], column[0]) for column in zip(*terms, strict=True))


def with_partials(solve: Solver, partials: Partials, times: Product = operator.mul) -> Solver:
    """An elementwise solver whose derivatives of every order come from `partials`."""

    @jax.custom_jvp
    def solution(*inputs: Array) -> tuple[Array, ...]:
        return tuple(solve(*inputs))

    def rule(inputs: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        outputs = solution(*inputs)
        return outputs, chain(partials(outputs, *inputs), tangents, times)

    solution.defjvp(rule, symbolic_zeros=True)
    return solution


@jax.custom_jvp
def differentiated_as(value: Array, equal: Array) -> Array:
    """`value`, with the derivatives of an equal expression, which is evaluated only if they are wanted."""
    return value


differentiated_as.defjvp(lambda primals, tangents: (differentiated_as(*primals), tangents[1]))


def with_moved(leaves: Iterable[Leaf], moving: Iterable[bool], moved: Iterable[Leaf]) -> list[Leaf]:
    """The leaves, with these in place of those that are being differentiated."""
    new = iter(moved)
    return [next(new) if moves else leaf for leaf, moves in zip(leaves, moving, strict=True)]


def _jvp_of_moving(
    function: Callable[[PyTree, PyTree[bool]], PyTree], arguments: PyTree, tangents: PyTree
) -> tuple[PyTree, PyTree]:
    """`jax.jvp` in those arguments whose tangents are not known to be zero. The function is told which."""
    structure: PyTreeDef
    leaves, structure = jax.tree.flatten(arguments)
    changes = structure.flatten_up_to(tangents)
    moving = [not isinstance(change, SymbolicZero) for change in changes]

    def of_moving(*moved: Array) -> PyTree:
        return function(structure.unflatten(with_moved(leaves, moving, moved)), structure.unflatten(moving))

    return jax.jvp(of_moving, list(compress(leaves, moving)), list(compress(changes, moving)))


def unless_differentiated(
    quick: Callable[[PyTree], PyTree], plain: Callable[[PyTree], PyTree], arguments: PyTree
) -> PyTree:
    """The first of two equal functions, or the second for derivatives. They close over no tracer."""
    either = jax.custom_jvp(lambda arguments: quick(arguments))
    either.defjvp(
        lambda primals, tangents: _jvp_of_moving(lambda x, _: plain(x), *primals, *tangents),
        symbolic_zeros=True,
    )
    return either(arguments)


def differentiated_through(
    function: Callable[[PyTree, PyTree[bool]], PyTree], value: PyTree, arguments: PyTree
) -> PyTree:
    """`value`, with the derivatives of a function that equals it and is traced only if they are wanted.

    Args:
        function: Takes the arguments, and a pytree like them that says which are being differentiated.
            It must close over no traced value.
        value: Floats, with no derivatives of their own.
        arguments: Any pytree of arrays.
    """

    @jax.custom_jvp
    def result(value: PyTree, arguments: PyTree) -> PyTree:
        return value

    @with_standard_promotion  # JAX calls this later, outside the caller's settings
    def rule(primals: tuple[PyTree, PyTree], tangents: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        return result(*primals), _jvp_of_moving(function, primals[1], tangents[1])[1]

    result.defjvp(rule, symbolic_zeros=True)
    return result(value, arguments)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def unknown_beyond(order: int, x: Array) -> Array:
    """Zero, as are its derivatives up to this order. Higher ones are NaN. Add it to a truncated series."""
    return x.clip(0, 0)  # batched under vmap, as its derivative is


@unknown_beyond.defjvp
def _unknown_beyond_jvp(order: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    slope = unknown_beyond(order - 1, *primals) if order else float("nan")
    return unknown_beyond(order, *primals), slope * tangents[0]

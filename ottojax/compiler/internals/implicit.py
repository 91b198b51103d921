r"""The solution of a linear system, with derivatives of every order from $A\,dx = db - dA\,x$.

`jax.lax.custom_linear_solve` would do, but in JAX 0.10 to 0.12 it transposes $A$ itself, which fails if
applying $A$ takes a loop. Here a system brings its own transpose. A batch is solved one system after another,
so that each takes only its own iterations, and all share one workspace.
"""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import PyTreeDef

from ottojax.compiler.derivatives import with_moved
from ottojax.compiler.internals.primitives import linear_primitive
from ottojax.compiler.promotion import with_standard_promotion

Tangents = Sequence[Array | None]


class System(Protocol):
    """A real matrix A, as a pytree."""

    def times(self, x: Array, transposed: bool) -> Array:
        """Ax or Aᵀx, with derivatives."""

    def solved(self, right: Array, transposed: bool) -> Array:
        """The x that `times` takes to this, or NaN. It is never differentiated."""


@jax.custom_jvp
def as_solution(known: Array, system: System, right: Array) -> Array:
    """A solution of Ax = b that has been found, with its derivatives."""
    return known


@with_standard_promotion
def _as_solution_jvp(
    primals: tuple[Array, System, Array], tangents: tuple[Array, System, Array]
) -> tuple[Array, Array]:
    structure: PyTreeDef
    leaves, structure = jax.tree.flatten(primals[1])
    changes = [tangents[2], *structure.flatten_up_to(tangents[1])]
    known = as_solution(*primals)
    moved = [None if isinstance(change, SymbolicZero) else change for change in changes]
    return known, _change(known, leaves, moved, structure, False)


as_solution.defjvp(_as_solution_jvp, symbolic_zeros=True)


def _change(
    x: Array, leaves: Sequence[Array], tangents: Tangents, structure: PyTreeDef, transposed: bool
) -> Array:
    """dx, from the tangents of b and of the leaves of A."""
    source = jnp.zeros_like(x) if tangents[0] is None else tangents[0]
    moving = [tangent is not None for tangent in tangents[1:]]

    def times(*moved: Array) -> Array:
        return structure.unflatten(with_moved(leaves, moving, moved)).times(x, transposed)

    if any(moving):
        source -= jax.jvp(times, list(compress(leaves, moving)), list(compress(tangents[1:], moving)))[1]
    return _solve(source, *leaves, structure=structure, transposed=transposed)


@with_standard_promotion
def _solved(right: Array, *leaves: Array, structure: PyTreeDef, transposed: bool) -> Array:
    return structure.unflatten(leaves).solved(right, transposed)


@with_standard_promotion
def _jvp(
    operands: Sequence[Array], tangents: Tangents, structure: PyTreeDef, transposed: bool
) -> tuple[Array, Array]:
    x = _solve(*operands, structure=structure, transposed=transposed)
    return x, _change(x, operands[1:], tangents, structure, transposed)


def _transposed(
    cotangent: Array, _: None, *leaves: Array, structure: PyTreeDef, transposed: bool
) -> Tangents:
    return [_solve(cotangent, *leaves, structure=structure, transposed=not transposed), *[None] * len(leaves)]


_solve: Callable[..., Array] = linear_primitive(
    "ottojax_solve",
    _solved,
    jvp=_jvp,
    transpose=_transposed,
    stacked=lambda *operands, **static: jax.lax.map(lambda one: _solve(*one, **static), operands),
    static=["structure", "transposed"],
)

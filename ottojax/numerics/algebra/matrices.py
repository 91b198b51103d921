"""Propagators and small linear systems that keep their digits when the scales differ widely.

A propagator is held as E = exp(A) − 1 throughout. A slow mode is then a small entry of E with full relative
precision, where exp(A) would round it away against 1.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Inexact

from ottojax.compiler import lapack

Matrices = Inexact[Array, "..."]
Product = Callable[[Matrices, Matrices], Matrices]
Triples = Float[Array, "3 *grid"]

MAX_DOUBLINGS = 64  # 2⁶⁴ cycles: beyond 2⁵³ a float64 time cannot tell one cycle from the next


def matmul(x: Matrices, y: Matrices) -> Matrices:
    """x @ y at full precision, which is not the default for float32 on every device."""
    return jnp.matmul(x, y, precision="highest")


def compose(later: Matrices, earlier: Matrices, product: Product = matmul) -> Matrices:
    """(1 + later)(1 + earlier) − 1."""
    return later + earlier + product(later, earlier)


def inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse, which is not for differentiating.

    Up to four rows it is by Gauss-Jordan elimination with partial pivoting. That runs along a batch in
    vectors, and spares a first call the loading of LAPACK.
    """
    size = len(matrix)
    if size > 4:
        return lapack.inverse(matrix)

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, turns = carry  # the turn in which each row was the pivot, or −1
        column = rows[:, k]
        is_pivot = jnp.arange(size) == jnp.where(turns < 0, abs(column), -1).argmax()
        pivot_row = jnp.where(is_pivot[:, None], rows, 0).sum(axis=0, keepdims=True)
        pivot_row /= pivot_row[0, k]
        return jnp.where(is_pivot[:, None], pivot_row, rows - column[:, None] * pivot_row), jnp.where(
            is_pivot, k, turns
        )

    start = jnp.concatenate([matrix, np.eye(size, dtype=matrix.dtype)], axis=1), jnp.full(size, -1)
    rows, turns = jax.lax.fori_loop(0, size, eliminate, start)
    return jnp.where((np.arange(size)[:, None] == turns[None])[..., None], rows[None, :, size:], 0).sum(
        axis=1
    )


def solve_three(matrix: Float[Array, "3 3 *grid"], right: Triples) -> Triples:
    """Solve 3 × 3 systems, with the matrix axes first, by Cramer's rule. It fuses over a grid, unlike LU."""
    scale = jax.lax.stop_gradient(1 / jnp.max(jnp.abs(matrix), axis=1))  # or the determinant could underflow
    rows, right = matrix * scale[:, None], right * scale
    # The cross product of two rows is orthogonal to both, and its product with the third is the determinant.
    adjugate = [jnp.cross(rows[i - 2], rows[i - 1], axis=0) for i in range(3)]
    combined = sum(adjugate[i] * right[i, None] for i in range(3))
    determinant = (rows[0] * adjugate[0]).sum(axis=0)
    return combined / determinant[None]

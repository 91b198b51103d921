r"""GMRES, for a matrix that is only ever applied.

Arnoldi's method gives $A V_k = V_{k+1} H$, with orthonormal $V$ and a Hessenberg matrix $H$ of $k + 1$ rows.
The best $x = V_k y$ leaves a residual along the one vector $u$ with $u^T H = 0$. With $u_0 = 1$, each new
column of $H$ gives one more entry of $u$, and the residual has shrunk by $1/|u|$ (Ayachour, J. Comput. Appl.
Math. 159, 269 (2003)).

The GMRES of JAX and of Lineax work on their whole basis in every iteration, however little of it is filled.
So a long restart, which hard machines need, would slow down the easy ones. Nor do they show a singular
matrix.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ottojax.compiler import lapack
from ottojax.compiler.interrupts import is_interrupted
from ottojax.compiler.reductions import largest
from ottojax.numerics.algebra.matrices import matmul

Vector = Float[Array, "*shape"]
Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Basis = Float[Array, "vectors size"]
Map = Callable[[Vector], Vector]

# One basis gains no more than this many ε, since it loses its orthogonality there. A restart gains the rest.
DEEPEST = 512
ROWS = 8  # of the basis are worked at once


class Effort(NamedTuple):
    """The iterations between two restarts, the most in all, and whether Ctrl-C may end them."""

    restart: int
    limit: int
    interruptible: bool = False


class Iterated(NamedTuple):
    """The best solution that was found.

    Attributes:
        solution: x.
        residual: b − Ax, computed anew.
        gain: The largest |v|/|Av| that was met. It grows to about 1/ε if A is singular.
        iterations: How many were taken.
    """

    solution: Vector
    residual: Vector
    gain: Scalar
    iterations: Int[Array, ""]


class _Arnoldi(NamedTuple):
    """The iteration −1 finds the residual and its norm, so that the program holds one copy of A."""

    taken: Int[Array, ""]
    basis: Basis
    columns: Float[Array, "restart+1 vectors"]  # the residual's norm, and then those of H
    null: Float[Array, " vectors"]  # u


def norm(vector: Vector) -> Scalar:
    """The Euclidean norm, for a vector whose squares fit its type."""
    return jnp.sqrt(jnp.vdot(vector, vector, precision="highest"))


def wide_norm(vector: Vector) -> Scalar:
    """The same for one in any unit."""
    size = largest(abs(vector))
    return size * norm(vector / jnp.where(size > 0, size, 1))


def gmres(times: Map, preconditioned: Map, right: Vector, target: Scalar, effort: Effort) -> Iterated:
    """Solve Ax = b until |b − Ax| meets the target, or rounding stops it, or a restart fails to halve it.

    Args:
        times: A.
        preconditioned: Something like the inverse of A.
        right: b.
        target: For the norm of the residual.
        effort: How long to try.
    """
    dtype, eps = right.dtype, np.finfo(right.dtype).eps
    length = ROWS * (min(effort.restart, right.size) // ROWS + 1) - 1
    unit = wide_norm(right)
    is_needed = unit > target
    right, target = right / jnp.where(unit > 0, unit, 1), target / unit

    def restarted(carry: tuple[Iterated, Basis, Scalar, Flag]) -> tuple[Iterated, Basis, Scalar, Flag]:
        found, basis, before, _ = carry
        enough = target + 4 * eps * norm(found.solution)

        def is_unfinished(state: _Arnoldi) -> Flag:
            size = state.columns[0, 0]
            is_worthwhile = (2 * size < before) & (found.iterations < effort.limit)
            is_open = jnp.maximum(enough / size, DEEPEST * eps) * norm(state.null) < 1
            goes_on = (state.taken < 0) | is_worthwhile & is_open & (state.taken < length)
            return (
                goes_on & ((state.taken < 0) | ~is_interrupted(state.taken))
                if effort.interruptible
                else goes_on
            )

        def extended(state: _Arnoldi) -> _Arnoldi:
            is_residual, newest = state.taken < 0, state.basis[state.taken].reshape(right.shape)
            image = times(jnp.where(is_residual, found.solution, preconditioned(newest)))
            return _orthogonalised(state, jnp.where(is_residual, right - image, image).ravel())

        columns, null = jnp.zeros((length + 1, length + 1), dtype), jnp.zeros(length + 1, dtype)
        state = jax.lax.while_loop(is_unfinished, extended, _Arnoldi(jnp.int32(-1), basis, columns, null))
        (step, gain), size = _least_squares(state), state.columns[0, 0]
        # The loop ends on a pass with no iterations, whose residual is thus that of the solution.
        better = Iterated(
            found.solution + size * preconditioned(step.reshape(right.shape)),
            size * state.basis[0].reshape(right.shape),
            jnp.maximum(found.gain, gain),
            found.iterations + state.taken,
        )
        return better, state.basis, size, state.taken > 0

    nothing = Iterated(jnp.zeros_like(right), right, jnp.zeros((), dtype), jnp.int32(0))

    def iterated() -> Iterated:
        start = (
            nothing,
            jnp.zeros((length + 1, right.size), dtype),
            jnp.full((), jnp.inf, dtype),
            jnp.array(True),
        )
        return jax.lax.while_loop(lambda carry: carry[-1], restarted, start)[0]

    found = jax.lax.cond(is_needed, iterated, lambda: nothing)
    return found._replace(solution=unit * found.solution, residual=unit * found.residual)


def _orthogonalised(state: _Arnoldi, vector: Float[Array, " size"]) -> _Arnoldi:
    """With one more vector, by the method of Gram and Schmidt."""
    k, basis, columns, null = state
    eps = np.finfo(vector.dtype).eps

    def without(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        vector, column = carry
        rows, is_filled = _rows(basis, j), ROWS * j + np.arange(ROWS) <= k
        total = jnp.zeros(ROWS, vector.dtype)
        for _ in range(2):  # once would leave as much rounding as it removes
            overlaps = jnp.where(is_filled, matmul(rows, vector), 0)
            vector, total = vector - matmul(overlaps, rows), total + overlaps
        return vector, jax.lax.dynamic_update_slice_in_dim(column, total, ROWS * j, 0)

    vector, column = jax.lax.fori_loop(0, k // ROWS + 1, without, (vector, jnp.zeros_like(null)))
    rest = jnp.maximum(norm(vector), eps * (norm(column) + eps))  # where the space is exhausted, rounding
    newest = jnp.where(k < 0, 1, -jnp.vdot(null, column, precision="highest") / rest)
    columns = columns.at[k + 1].set(column.at[k + 1].set(rest))
    return _Arnoldi(k + 1, basis.at[k + 1].set(vector / rest), columns, null.at[k + 1].set(newest))


def _rows(basis: Basis, j: Array) -> Basis:
    return jax.lax.dynamic_slice_in_dim(basis, ROWS * j, ROWS)


def _least_squares(state: _Arnoldi) -> tuple[Float[Array, " size"], Scalar]:
    """The best vector for a residual of norm 1, and the gain.

    Hy = e₀ − u/|u|², and below its first row H is triangular. The z with Hz = e_k − u_k e₀ comes from the
    same rows. It is the vector that A would take to zero, if there were one.
    """
    count, basis, columns, null = state
    positions = jnp.arange(len(null) - 1)
    triangle = jnp.where(
        positions[None] < count, columns[1:, 1:].T, jnp.eye(len(positions), dtype=null.dtype)
    )
    sides = jnp.stack(
        [-null[1:] / norm(null) ** 2, jnp.where(positions == count - 1, 1, 0 * null[1:])], axis=1
    )
    y, z = lapack.solve_triangular(triangle, sides, lower=False).T
    best = jax.lax.fori_loop(0, count, lambda j, x: x + y[j] * basis[j], jnp.zeros_like(basis[0]))
    return best, norm(z) / jnp.hypot(1, null[count])

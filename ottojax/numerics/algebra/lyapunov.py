r"""The Lyapunov equation $AX + XA^T + Q = 0$, by matrix products alone (Smith, SIAM J. Appl. Math. 16, 198).

For any $p > 0$, let $S = (p - A)^{-1}$ and $M = S(p + A)$. Then $X = MXM^T + 2pSQS^T$, which is a geometric
series. An eigenvalue of $A$ with a negative real part gives one of $M$ inside the unit circle. Squaring $M$
doubles the terms, so the work goes as the logarithm of the slowest decay time.

A Schur decomposition would do too, but JAX has none on a GPU, and eigenvectors fail at critical damping.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ottojax.compiler.internals.products import product, separate_product
from ottojax.numerics.algebra import matrices

Square = Float[Array, "n n"]
Stack = Float[Array, "count n n"]

REFINEMENTS = 12  # at most. Each gains a factor of ε times the condition number, which is below 0.02


class Powers(NamedTuple):
    """Whether the powers of a matrix vanish or grow without bound, and after how many squarings that shows.

    Neither is true if rounding cannot tell.
    """

    vanish: Bool[Array, ""]
    grow: Bool[Array, ""]
    squarings: Int[Array, ""]


def powers_of(change: Square) -> Powers:
    """Of 1 + change. A norm below 1/2 proves that they vanish."""
    digits, identity = np.finfo(change.dtype).nmant, np.eye(len(change), dtype=change.dtype)
    # The squares of this still fit the float type, and the powers of a free particle stay below it.
    huge = np.finfo(change.dtype).max ** 0.45

    def norm(change: Square) -> Array:
        return abs(change + identity).sum(axis=1).max()

    def is_open(carry: tuple[Array, Square]) -> Array:
        return (norm(carry[1]) >= 0.5) & (norm(carry[1]) < huge) & (carry[0] < digits + 8)

    count, last = jax.lax.while_loop(
        is_open,
        lambda carry: (carry[0] + 1, matrices.compose(carry[1], carry[1], _times)),
        (jnp.int32(0), change),
    )
    # Rounding alone makes a mode grow by e in some 1/(1000 ε) steps, and `huge` takes a few hundred times
    # that.
    return Powers(norm(last) < 0.5, (norm(last) >= huge) & (count < digits - 4), count)


class Lyapunov(NamedTuple):
    """The equation of one A. Only that has derivatives."""

    matrix: Square
    resolvent: Square  # √(2p) S
    step: Square  # M
    powers: Powers

    @classmethod
    def of(cls, matrix: Square) -> "Lyapunov":
        """With p beyond every eigenvalue, so that S exists."""
        fixed, identity = jax.lax.stop_gradient(matrix), np.eye(len(matrix), dtype=matrix.dtype)
        shift = 2 * abs(fixed).sum(axis=1).max()
        shift = jnp.where(shift > 0, shift, 1)
        inverse = matrices.inverse(identity - fixed / shift)
        change = 2 * product(inverse, fixed / shift)
        return cls(matrix, jnp.sqrt(2 / shift) * inverse, identity + change, powers_of(change))

    @property
    def T(self) -> "Lyapunov":
        """That of Aᵀ."""
        return Lyapunov(self.matrix.T, self.resolvent.T, self.step.T, self.powers)

    def solve(self, sources: Stack) -> Stack:
        """X for each Q. Its derivative is one more solve."""

        def times(x: Stack) -> Stack:
            return -product(self.matrix, x) - product(x, self.matrix.T)

        fixed = jax.lax.stop_gradient(self)
        return jax.lax.custom_linear_solve(times, sources, fixed._refined, fixed.T._refined)

    def _series(self, sources: Stack) -> Stack:
        def doubled(_: Array, carry: tuple[Stack, Square]) -> tuple[Stack, Square]:
            total, power = carry
            return total + _sandwich(power, total), _times(power, power)

        # From a norm of 1/2, five more take MXMᵀ below ε. The norm is far above the eigenvalues, though.
        count = jnp.where(self.powers.vanish, self.powers.squarings + 5, 0)
        return jax.lax.fori_loop(0, count, doubled, (_sandwich(self.resolvent, sources), self.step))[0]

    def _refined(self, times: Callable[[Stack], Stack], sources: Stack) -> Stack:
        """The rounding of M is an error of ε p in every decay rate, which refinement removes."""

        def corrected(carry: tuple[Array, Stack, Array, Array]) -> tuple[Array, Stack, Array, Array]:
            done, x, last, _ = carry
            correction = self._series(sources - times(x))
            x += correction
            sizes = abs(x).max(axis=(1, 2))
            size = (abs(correction).max(axis=(1, 2)) / jnp.where(sizes > 0, sizes, 1)).max(initial=0)
            # The next correction would be smaller by the same factor again.
            would_help = (size * size > np.finfo(x.dtype).eps * last) & (size < last / 2)
            return done + 1, x, size, (done == 0) | would_help & (done < REFINEMENTS)

        start = jnp.int32(0), jnp.zeros_like(sources), jnp.ones((), sources.dtype), jnp.array(True)
        return jax.lax.while_loop(lambda carry: carry[3], corrected, start)[1]


def _times(x: Array, y: Array) -> Array:
    return (separate_product if x.shape[-1] > 32 else product)(x, y)


def _sandwich(left: Square, stack: Stack) -> Stack:
    return _times(_times(left, stack), left.T)

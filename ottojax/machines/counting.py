r"""Generators and propagators that also count heat, each packed into one real matrix.

With every jump of an account weighted by $e^{\chi\omega}$, a generator, or a propagator minus 1, is
$X + \chi X' + \chi^2 X''/2$. The mean heat needs only $X$ and the trace of $X'$. Its variance also needs $X'$
and the trace of $X''$. These are stacked by rows, and `product` multiplies the series.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ottojax.compiler.products import product
from ottojax.numerics.algebra import exponential, matrices

TINY = 9  # coordinates, so three levels


class Parts(NamedTuple):
    """The blocks of a packed matrix. The last two are None without noise.

    Attributes:
        matrix: X, which changes the state.
        heat: For each account, the row Tr X′.
        square: For each account, the row Tr X″.
        tilted: For each account, X′.
    """

    matrix: Any
    heat: Any
    square: Any = None
    tilted: Any = None

    def packed(self) -> Array:
        """All the rows in one matrix."""
        if self.tilted is None:
            return jnp.concatenate(self[:2], axis=-2)
        *stack, accounts, size, _ = self.tilted.shape
        return jnp.concatenate([*self[:3], self.tilted.reshape(*stack, accounts * size, size)], axis=-2)


class Counting(NamedTuple):
    """What is counted: how many accounts, and whether with their noise."""

    accounts: int
    noise: bool

    def parts(self, packed: Array) -> Parts:
        """The blocks of a packed matrix, or of a stack of them."""
        size, count = packed.shape[-1], self.accounts
        matrix, heat, square, tilted = jnp.split(
            packed, [size, size + count, size + (1 + self.noise) * count], -2
        )
        if not self.noise:
            return Parts(matrix, heat)
        return Parts(matrix, heat, square, tilted.reshape(*packed.shape[:-2], count, size, size))

    def product(self, later: Array, earlier: Array) -> Array:
        """One after the other. Terms with Tr X drop out, since X conserves probability."""
        plain = product(later, earlier[..., : earlier.shape[-1], :])
        if not self.noise:
            return plain
        x, y, total = self.parts(later), self.parts(earlier), self.parts(plain)
        square = total.square + 2 * product(x.heat[..., None, :], y.tilted)[..., 0, :]
        tilted = total.tilted + product(x.matrix[..., None, :, :], y.tilted)
        return total._replace(square=square, tilted=tilted).packed()

    def commutator(self, x: Array, y: Array) -> Array:
        """[x, y]."""
        return self.product(x, y) - self.product(y, x)

    def compose(self, later: Array, earlier: Array) -> Array:
        """Two propagators minus 1 as one."""
        return matrices.compose(later, earlier, self.product)

    def expm1(self, packed: Array) -> Array:
        """The propagator minus 1, from a generator times a time."""
        if packed.ndim != 3 or packed.shape[-1] > TINY:
            return exponential.expm1(packed, norm(packed)[..., None, None], self.product)
        # With the stack on the last axis, the loops run along it in vectors, which is twice as fast.
        across = jax.vmap(self.product, in_axes=-1, out_axes=-1)
        return jnp.moveaxis(exponential.expm1(jnp.moveaxis(packed, 0, -1), norm(packed), across), -1, 0)


def norm(packed: Array) -> Array:
    """A bound on how fast the state changes."""
    return abs(packed[..., : packed.shape[-1], :]).sum(axis=-2).max(axis=-1)

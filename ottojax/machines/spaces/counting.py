r"""Generators and propagators that also count heat, each packed into one real matrix.

An account is a weighted sum of the baths' heats: one name's, or all of them for the work. Or it is a name's
particles. Weight every jump by $e^{\chi\omega}$, with $\omega$ what it adds to the account. A generator, or a
propagator minus 1, is then $X + \chi X' + \chi^2 X''/2$. The mean needs only $X$ and the trace of $X'$. The
variance also needs $X'$ and the trace of $X''$. These are stacked by rows. The series of a product is

$$(XY)' = X'Y + XY', \qquad (XY)'' = X''Y + 2X'Y' + XY'',$$

and under the trace a term that begins with $X$ drops out,
since $\mathrm{Tr}\,X\rho = 0$ for every $\rho$.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ottojax.compiler.internals.products import product
from ottojax.machines.shapes import Packed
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

    matrix: Float[Array, "*stack coordinates coordinates"]
    heat: Float[Array, "*stack accounts coordinates"]
    square: Float[Array, "*stack accounts coordinates"] | None = None
    tilted: Float[Array, "*stack accounts coordinates coordinates"] | None = None

    def packed(self) -> Packed:
        """All the rows in one matrix."""
        if self.square is None or self.tilted is None:
            return jnp.concatenate([self.matrix, self.heat], axis=-2)
        *stack, accounts, size, _ = self.tilted.shape
        tilted = self.tilted.reshape(*stack, accounts * size, size)
        return jnp.concatenate([self.matrix, self.heat, self.square, tilted], axis=-2)

    def with_jumps(
        self,
        traces: Float[Array, "pairs coordinates"],
        jumps: Float[Array, "pairs coordinates coordinates"] | None,
    ) -> "Parts":
        """With more accounts, in which each jump counts 1. So X′ and X″ are the jumps themselves."""
        counted = Parts(self.matrix, traces) if jumps is None else Parts(self.matrix, traces, traces, jumps)
        rows = jax.tree.map(lambda *both: jnp.concatenate(both), self[1:], counted[1:])
        return Parts(self.matrix, *rows)

    def by_account(self, weights: Float[Array, "pairs accounts"]) -> "Parts":
        """From parts that count each pair of operators apart. A weight w turns χ into wχ."""
        heat = product(weights.T, self.heat)
        if self.square is None or self.tilted is None:
            return Parts(self.matrix, heat)
        tilted = product(weights.T, self.tilted.reshape(len(weights), -1)).reshape(-1, *self.matrix.shape)
        return Parts(self.matrix, heat, product(weights.T**2, self.square), tilted)


class Counting(NamedTuple):
    """What is counted.

    Attributes:
        accounts: How many there are.
        noise: Whether with their variances.
        particles: How many of them, at the end, count particles and not heat.
    """

    accounts: int
    noise: bool
    particles: int = 0

    @property
    def heats(self) -> int:
        """How many accounts count heat."""
        return self.accounts - self.particles

    def by_kind(self, reduce: Callable[[Array], Array], values: Float[Array, "accounts ..."]) -> Array:
        """For each account, a function of all that have its unit. Just one number if all count heat."""
        if not self.particles:
            return reduce(values)
        kinds = jnp.stack([reduce(values[: self.heats]), reduce(values[self.heats :])])
        return kinds[np.repeat([0, 1], [self.heats, self.particles])]

    def largest(self, values: Float[Array, "accounts ..."]) -> Array:
        """For each account, the largest magnitude among those of its kind."""
        return self.by_kind(lambda part: abs(part).max(axis=0, initial=0), values)

    def rows(self, size: int) -> int:
        """Of a packed matrix, for a state of so many coordinates."""
        return size + self.accounts * (2 + size if self.noise else 1)

    def uncounted(self, matrix: Float[Array, "coordinates coordinates"]) -> Parts:
        """A term that exchanges no heat."""
        rows = jnp.zeros((self.accounts, len(matrix)), matrix.dtype)
        if not self.noise:
            return Parts(matrix, rows)
        return Parts(matrix, rows, rows, jnp.zeros((self.accounts, *matrix.shape), matrix.dtype))

    def square(self, packed: Packed) -> Float[Array, "*stack rows rows"]:
        """A matrix without noise, as a map of the state and the heat so far."""
        return jnp.pad(packed, [(0, 0)] * (packed.ndim - 1) + [(0, self.accounts)])

    def parts(self, packed: Packed) -> Parts:
        """The blocks of a packed matrix, or of a stack of them."""
        size, count = packed.shape[-1], self.accounts
        if not self.noise:
            return Parts(*jax.lax.split(packed, [size, count], packed.ndim - 2))
        matrix, heat, square, tilted = jax.lax.split(
            packed, [size, count, count, count * size], packed.ndim - 2
        )
        return Parts(matrix, heat, square, tilted.reshape(*packed.shape[:-2], count, size, size))

    def product(self, later: Packed, earlier: Packed) -> Packed:
        """One after the other, by the series above."""
        times_matrix = product(later, earlier[..., : earlier.shape[-1], :])  # XY, X′Y and X″Y
        if not self.noise:
            return times_matrix
        x, y, total = self.parts(later), self.parts(earlier), self.parts(times_matrix)
        assert y.tilted is not None and total.square is not None and total.tilted is not None  # noqa: PT018
        square = total.square + 2 * product(x.heat[..., None, :], y.tilted)[..., 0, :]
        tilted = total.tilted + product(x.matrix[..., None, :, :], y.tilted)
        return total._replace(square=square, tilted=tilted).packed()

    def commutator(self, x: Packed, y: Packed) -> Packed:
        """[x, y]."""
        return self.product(x, y) - self.product(y, x)

    def compose(self, later: Packed, earlier: Packed) -> Packed:
        """Two propagators minus 1 as one."""
        return matrices.compose(later, earlier, self.product)

    def in_sequence(self, changes: Packed) -> Packed:
        """A stack of propagators minus 1 as one. The first acts first."""
        return jax.lax.scan(lambda total, step: (self.compose(step, total), None), changes[0], changes[1:])[0]

    def expm1(self, packed: Packed) -> Packed:
        """The propagator minus 1, from a generator times a time."""
        if packed.ndim != 3 or packed.shape[-1] > TINY:
            return exponential.expm1(packed, norm(packed)[..., None, None], self.product)
        # With the stack on the last axis, the loops run along it in vectors, which is twice as fast.
        across = jax.vmap(self.product, in_axes=-1, out_axes=-1)
        return jnp.moveaxis(exponential.expm1(jnp.moveaxis(packed, 0, -1), norm(packed), across), -1, 0)


def norm(packed: Packed) -> Float[Array, "*stack"]:
    """A bound on how fast the state changes: the largest column sum of |X|."""
    return abs(packed[..., : packed.shape[-1], :]).sum(axis=-2).max(axis=-1)

"""A density matrix as a stack of blocks, one for each value of a conserved number, or else one in all.

Each block holds Re ρ + Im ρ, as in `spaces.coordinates`. Smaller blocks are padded with zeros.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Inexact, Int

from ottojax.compiler.internals.products import adjoint
from ottojax.compiler.internals.products import separate_product as product
from ottojax.machines.shapes import Energies, Matrix
from ottojax.numerics.algebra.eigen import eigh
from ottojax.numerics.algebra.krylov import wide_norm

Blocks = Float[Array, "*stack blocks size size"]
BlockOperator = Inexact[Array, "*stack blocks size size"]
# For each pair of operators and each block, another block. Any number past the last stands for none.
Partners = Int[Array | np.ndarray, "pairs blocks"]


class Sectors(NamedTuple):
    """The levels in each block, padded with the number of levels. None if there is one block."""

    members: Int[Array | np.ndarray, "blocks size"] | None = None

    def blocks(self, matrix: Array, sources: Partners | None = None) -> BlockOperator:
        """Of a matrix or a stack: those on the diagonal, or those that lead from each one's source."""
        if self.members is None:
            return matrix[..., None, :, :]
        rows = jnp.asarray(self.members)[:, :, None]
        if sources is None:
            return matrix.at[..., rows, rows.mT].get(mode="fill", fill_value=0)
        pairs = np.arange(len(matrix))[:, None, None, None]
        return matrix.at[pairs, rows, self._levels_of(sources, matrix.shape[-1])].get(
            mode="fill", fill_value=0
        )

    def whole(self, blocks: BlockOperator, levels: int, sources: Partners | None = None) -> Matrix:
        """The reverse, with the matrices of all pairs added up."""
        if self.members is None:
            return blocks.reshape(-1, levels, levels).sum(axis=0)
        rows = jnp.asarray(self.members)[:, :, None]
        columns = rows.mT if sources is None else self._levels_of(sources, levels)
        return jnp.zeros((levels, levels), blocks.dtype).at[rows, columns].add(blocks, mode="drop")

    def populations(self, state: Blocks, levels: int) -> Energies:
        """The diagonal, by level."""
        diagonal = jnp.diagonal(state, axis1=-2, axis2=-1)
        if self.members is None:
            return diagonal[0]
        return jnp.zeros(levels, state.dtype).at[self.members].set(diagonal, mode="drop")

    def by_block(self, values: Energies) -> Float[Array, "blocks size"]:
        """One number for each level."""
        return (
            values[None] if self.members is None else values.at[self.members].get(mode="fill", fill_value=0)
        )

    def eigenbasis(self, hamiltonian: Matrix) -> tuple[Energies, Matrix]:
        """Energies and eigenvectors, each in the place of a level of its own sector."""
        if self.members is None:
            return eigh(hamiltonian)
        levels, blocks = len(hamiltonian), self.blocks(hamiltonian)
        # The padding is put above every energy, so that it stays last.
        above = 2 * abs(hamiltonian).sum(axis=1).max()
        padding = jnp.where(self.members < levels, 0, jnp.where(above > 0, above, 1))
        energies, vectors = jnp.vectorize(eigh, signature="(n,n)->(n),(n,n)")(blocks + on_diagonal(padding))
        return self.populations(on_diagonal(energies), levels), self.whole(vectors, levels)

    def _levels_of(self, sources: Partners, levels: int) -> Int[Array, "pairs blocks 1 size"]:
        return jnp.asarray(self.members).at[sources].get(mode="fill", fill_value=levels)[:, :, None, :]


def on_diagonal(values: Float[Array, "*stack size"]) -> Blocks:
    """Diagonal blocks."""
    return jnp.where(is_diagonal(values.shape[-1]), values[..., None], 0)


def is_diagonal(size: int) -> Bool[Array, "size size"]:
    """Computed as the program runs, since a large constant is slow to compile."""
    return jnp.eye(size, dtype=bool)


def density(state: Blocks) -> BlockOperator:
    """ρ, from its coordinates."""
    return (state + state.mT) / 2 + 0.5j * (state - state.mT)


def with_adjoint(matrix: BlockOperator) -> Blocks:
    """The coordinates of a matrix plus its adjoint."""
    return matrix.real + matrix.real.mT + matrix.imag - matrix.imag.mT


def drifted(g: BlockOperator, state: Blocks) -> Blocks:
    """gρ + ρg†. A real operator acts on Re ρ and Im ρ alike, and so on their sum."""
    if jnp.iscomplexobj(g):
        return with_adjoint(product(g, density(state)))
    return product(g, state) + product(state, g.mT)


def sandwiched(x: BlockOperator, y: BlockOperator, state: Blocks, alike: bool = False) -> Blocks:
    """XρY† + YρX†. If X is a real multiple of Y, as for a Lindblad operator, the two terms are alike."""
    if jnp.iscomplexobj(x) or jnp.iscomplexobj(y):
        return with_adjoint(product(product(x, density(state)), adjoint(y)))
    first = product(product(x, state), y.mT)
    return 2 * first if alike else first + product(product(y, state), x.mT)


def turned(vectors: BlockOperator, state: Blocks) -> Blocks:
    """VρV†."""
    return sandwiched(vectors, vectors, state, alike=True) / 2


def scaled(factors: BlockOperator, state: Blocks) -> Blocks:
    """Each entry of ρ times a factor, for a Hermitian matrix of factors."""
    return factors.real * state + factors.imag * state.mT


def spread(state: Blocks) -> Blocks:
    """The same norm in each block, spread evenly over it, as a change of basis spreads its rounding."""
    return jnp.broadcast_to(jax.vmap(wide_norm)(state)[:, None, None] / state.shape[-1], state.shape)


def irregular(shape: tuple[int, ...], dtype: np.dtype) -> Blocks:
    """Numbers from −1 to 1 in no pattern. A hash of their positions compiles sooner than `jax.random`."""
    bits = jnp.arange(1, math.prod(shape) + 1, dtype=jnp.uint32)
    for factor in np.array([0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35], np.uint32):
        bits *= factor
        bits ^= bits >> 15
    return (bits.astype(dtype) / 2.0**31 - 1).reshape(shape)

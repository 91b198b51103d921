"""Every entry of the density matrix, with the generator as one matrix."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ottojax.compiler import stacks
from ottojax.compiler.derivatives import differentiated_as
from ottojax.compiler.internals.products import adjoint, product
from ottojax.compiler.reductions import largest, summed
from ottojax.machines.equations.eigenbasis import Eigenbasis
from ottojax.machines.machine import Stage
from ottojax.machines.shapes import Matrix, Scalar, State
from ottojax.machines.spaces import coordinates
from ottojax.machines.spaces.base import AbstractSpace, Generator, Scales
from ottojax.machines.spaces.dissipation import discontinuity, dissipation, turned
from ottojax.machines.terms import Dissipator, Terms, terms_at

SMALL = 8  # up to so many levels, baths and strokes are worked side by side; a generator then takes 32 kB


@dataclasses.dataclass(frozen=True)
class Dense(AbstractSpace):
    """The n² coordinates of `coordinates`.

    Attributes:
        in_eigenbasis: Whether they refer to the eigenbasis of H if a bath is global, and not to the user's
            basis. Baths that are weak beside H lose no digits there, but it differs from stroke to stroke.
    """

    in_eigenbasis: bool = False

    @property
    def trace(self) -> Bool[np.ndarray, " coordinates"]:
        return coordinates.populations(self.levels)

    def generator_at(self, stage: Stage, time: Scalar) -> Generator:
        return self.generator(terms_at(stage, time))

    def generator(self, terms: Terms) -> Generator:
        """From the terms of the equation."""
        hamiltonian, basis = terms.hamiltonian, self._basis(terms)
        scales = Scales.none(hamiltonian.real.dtype)
        if basis is not None and terms.shared is not None:
            # Equal levels are made exactly equal, or their rounding would compete with weak baths.
            energies = jnp.where(basis.equal_levels, basis.energies, jnp.inf).min(axis=1)
            rotated = basis.within(hamiltonian)
            hamiltonian = differentiated_as(jnp.diag(energies).astype(hamiltonian.dtype), rotated)
            if not basis.is_secular:
                fixed = jax.lax.stop_gradient((rotated - hamiltonian, terms.shared))
                scales = scales.with_mixing(_relative_error(*fixed))
        motion = coordinates.real_matrix(coordinates.drift(-1j * hamiltonian))
        zero = jnp.zeros((), motion.dtype)
        total = Generator(self.counting.uncounted(motion), scales, zero)

        def term(baths: Dissipator) -> Generator:
            parts, turn = dissipation(baths, self.counting.noise), baths.seen.vectors
            if baths.seen is not basis:
                parts = turned(parts, turn if basis is None else product(adjoint(basis.vectors), turn))
            return Generator(parts.by_account(baths.shares), Scales.of(baths), discontinuity(baths))

        if terms.dressed is not None:
            packed, unitary = terms.dressed
            total = _sum(total, Generator(turned(self.counting.parts(packed), unitary), scales, zero))
        if terms.shared is not None:
            total = _sum(total, term(terms.shared))
        for like in terms.local:
            each = stacks.each(term, like, together=self.levels <= SMALL)
            parts = jax.tree.map(summed, each.parts)
            total = _sum(total, Generator(parts, each.scales.largest(), each.discontinuity.sum()))
        return total

    def density_matrix(self, state: State, terms: Terms | None = None) -> Matrix:
        """A state in the user's basis. One in an eigenbasis needs the equation that gave it."""
        matrix, basis = coordinates.matrix(state), None if terms is None else self._basis(terms)
        return matrix if basis is None else product(product(basis.vectors, matrix), adjoint(basis.vectors))

    def coordinates_of(self, state: Matrix, stack: Stage) -> State:
        """Of a density matrix."""
        return coordinates.vector(state)

    def state_of(self, vectors: Float[Array, "*stack coordinates"], stack: Stage) -> Matrix:
        """The density matrices."""
        return coordinates.matrix(vectors)

    def _basis(self, terms: Terms) -> Eigenbasis | None:
        return terms.shared.seen if self.in_eigenbasis and terms.shared is not None else None


def _sum(a: Generator, b: Generator) -> Generator:
    parts = jax.tree.map(jnp.add, a.parts, b.parts)
    return Generator(parts, a.scales.joined(b.scales), a.discontinuity + b.discontinuity)


def _relative_error(remainder: Matrix, baths: Dissipator) -> Scalar:
    """What H loses by being taken as diagonal, beside the rate at which each coherence turns and decays."""
    shifts = jnp.diagonal(remainder).real
    error = abs(remainder) + abs(shifts[:, None] - shifts[None, :])
    rates = abs(baths.seen.frequencies) + largest(abs(baths.decay_rates))
    counts = (rates > 0) & ~np.eye(len(rates), dtype=bool)
    return largest(jnp.where(counts, error / rates, 0))

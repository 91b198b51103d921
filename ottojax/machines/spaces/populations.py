"""The populations of the Hamiltonian's levels alone, which obey a rate equation.

That equation is closed if all baths are global and secular, and no two levels coincide. It has n unknowns in
place of n².
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from ottojax.compiler.internals.products import adjoint, product
from ottojax.compiler.reductions import largest
from ottojax.machines.machine import Stage
from ottojax.machines.shapes import Matrix, Scalar, State
from ottojax.machines.spaces.base import AbstractSpace, Generator, Scales
from ottojax.machines.spaces.counting import Parts
from ottojax.machines.terms import Dissipator, Terms, terms_at
from ottojax.numerics.algebra.eigen import mixing_angles


@dataclasses.dataclass(frozen=True)
class Populations(AbstractSpace):
    """One coordinate for each level, in rising order of energy."""

    @property
    def trace(self) -> Bool[np.ndarray, " coordinates"]:
        return np.ones(self.levels, bool)

    def generator_at(self, stage: Stage, time: Scalar) -> Generator:
        return self.generator(terms_at(stage, time))

    def generator(self, terms: Terms) -> Generator:
        """From the terms of the equation."""
        baths = _global_baths(terms)
        omega, is_diagonal = baths.quanta, np.eye(self.levels, dtype=bool)
        rates = jnp.where(is_diagonal, 0, baths.jump_rates)
        total = rates.sum(axis=0)
        heat = omega * rates
        parts = Parts(jnp.where(is_diagonal, -total.sum(axis=0), total), heat.sum(axis=1))
        if self.counting.noise:
            parts = parts._replace(square=(omega * heat).sum(axis=1), tilted=heat)
        if baths.counts is not None:
            parts = parts.with_jumps(rates.sum(axis=1), rates if self.counting.noise else None)
        # Equal gaps do not matter to a rate equation, so nothing jumps when they part.
        return Generator(parts.by_account(baths.shares), Scales.of(baths), jnp.zeros((), omega.dtype))

    def density_matrix(self, state: State, terms: Terms | None = None) -> Matrix:
        """A state in the user's basis. One in an eigenbasis needs the equation that gave it."""
        vectors = _global_baths(terms).seen.vectors
        return product(vectors * state, adjoint(vectors)).astype(jnp.result_type(state, jnp.complex64))

    def strongest_rate(self, terms: Terms) -> Scalar:
        """The fastest that two levels could be joined, if they had each pair's largest coupling."""
        baths = _global_baths(terms)
        coupling = abs(baths.y)
        gamma = 2 * abs(baths.x) / jnp.where(coupling > 0, coupling, 1)
        fastest = largest(jnp.where(np.eye(self.levels, dtype=bool), 0, gamma), (1, 2))
        return (fastest * largest(coupling, (1, 2)) ** 2).sum()

    def mixing_errors(self, terms: Terms, state: State) -> tuple[Parts, Scalar]:
        """What the mixing of eigenvectors may do to each entry of the generator, and to the density matrix.

        Angles θ leave the error δ = |θ||A| + |A||θ| in a coupling, and γ δ (2|A| + δ) in its rates.
        """
        baths = jax.lax.stop_gradient(_global_baths(terms))
        seen, coupling = baths.seen, abs(baths.y)
        angles = mixing_angles(seen.within(seen.hamiltonian), seen.energies)
        delta = product(angles, coupling) + product(coupling, angles)
        delta += np.finfo(state.dtype).eps * largest(coupling, (1, 2))[:, None, None]
        errors = baths._replace(
            x=abs(baths.x) / jnp.where(coupling > 0, coupling, 1) * delta, y=2 * coupling + delta
        )
        parts = self.generator(terms._replace(shared=errors)).parts
        # Heats of either sign cancel in these rows, but their errors need not.
        sizes = (abs(errors.quanta) * errors.jump_rates).sum(axis=1)
        heat = abs(parts.heat) + product(abs(errors.weights).T, sizes)
        return jax.tree.map(abs, parts)._replace(heat=heat), largest(angles * abs(state[:, None] - state))


def _global_baths(terms: Terms | None) -> Dissipator:
    if terms is None or terms.shared is None or terms.local:
        raise ValueError("the populations have an equation of their own only under global baths")
    return terms.shared

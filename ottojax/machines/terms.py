r"""A stroke's master equation at one instant, as its Hamiltonian and the pairs that its baths give.

$$\dot\rho = -i[H, \rho] + \sum_\mathrm{baths}\mathcal D_\mathrm{bath}\,\rho$$
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float

from ottojax.compiler import stacks
from ottojax.compiler.fusion import kept
from ottojax.compiler.reductions import diagonal
from ottojax.machines.baths.base import AbstractBath, is_coupled, operator_at
from ottojax.machines.equations.base import AbstractEquation, Pair
from ottojax.machines.equations.eigenbasis import Eigenbasis
from ottojax.machines.equations.redfield import Redfield
from ottojax.machines.machine import Contact, Stage
from ottojax.machines.shapes import Matrix, Operators, Packed, Scalar
from ottojax.machines.unitary import unitary_at


class Dissipator(NamedTuple):
    """The baths that see one Hamiltonian.

    Attributes:
        seen: Its eigenbasis.
        x: X of each pair, in that basis.
        y: Y, likewise.
        weights: How much of each pair's heat goes to each account.
        counts: What a jump of each pair adds to each account of particles. None if the machine has none.
        chemical_work: μn for a jump of each pair, likewise.
    """

    seen: Eigenbasis
    x: Operators
    y: Operators
    weights: Float[Array, "pairs accounts"]
    counts: Float[Array, "pairs accounts"] | None
    chemical_work: Float[Array, " pairs"] | None

    @property
    def shares(self) -> Float[Array, "rows accounts"]:
        """Of each pair's heat in each account, and below them those of its jumps."""
        return self.weights if self.counts is None else jnp.concatenate([self.weights, self.counts])

    @property
    def quanta(self) -> Float[Array, "*pairs levels levels"]:
        """The heat ω − μn of each jump."""
        omega = self.seen.frequencies
        return omega if self.chemical_work is None else omega - self.chemical_work[:, None, None]

    def times_heat(self, operators: Operators) -> Operators:
        """Σ (ω − μn) A(ω), for an operator of each pair."""
        energy = self.seen.times_heat(operators)
        return (
            energy if self.chemical_work is None else energy - self.chemical_work[:, None, None] * operators
        )

    @property
    def jump_rates(self) -> Float[Array, "pairs levels levels"]:
        """At which each pair takes the level of the column to that of the row: γ |A|²."""
        return 2 * (self.y.conj() * self.x).real

    @property
    def decay_rates(self) -> Matrix:
        """At which each ρ_ab decays: by jumps out of a and b, and by dephasing.

        The dephasing is γ(0) (A_aa − A_bb)²/2. Taking the difference first keeps it from cancelling.
        """
        is_diagonal = np.eye(self.x.shape[-1], dtype=bool)
        leaving = jnp.where(is_diagonal, 0, self.y.conj() * self.x).sum(axis=(0, 1))
        x, y = diagonal(self.x), diagonal(self.y)
        difference = y[:, :, None] - y[:, None, :]
        dephasing = x[:, :, None] * difference.conj() - x[:, None, :].conj() * difference
        return leaving[:, None] + leaving[None, :].conj() + dephasing.sum(axis=0)


class Terms(NamedTuple):
    """The terms of the master equation.

    Attributes:
        hamiltonian: H, in the user's basis.
        shared: The global baths, which see H, if there are any.
        local: The others. Each item is a stack of like baths, with one more axis in front.
        dressed: The part of the generator that acts between Floquet modes, and the U(t) that turns it.
    """

    hamiltonian: Matrix
    shared: Dissipator | None
    local: list[Dissipator]
    dressed: tuple[Packed, Matrix] | None


def terms_at(stage: Stage, time: Scalar) -> Terms:
    """Of a stroke, at a time since it began."""
    hamiltonian = operator_at(stage.hamiltonian, time)

    def equation_of(contact: Contact) -> AbstractEquation:
        # With γ = 1 Redfield's pair is a Lindblad operator as it is.
        return stage.equation if contact.bath.is_spectral else Redfield()

    def together(seen: Matrix, contacts: list[Contact]) -> Dissipator:
        equation = equation_of(contacts[0])
        return dissipator(equation, equation.basis(seen), contacts, time)

    def alone(contact: Contact) -> Dissipator:
        own = contact.bath.hamiltonian
        return together(hamiltonian if own is None else operator_at(own, time), [contact])

    # Global jumps keep all their terms, so they stand apart from global baths of another equation.
    has_global_bath = any(c.bath.hamiltonian is None and c.bath.is_spectral for c in stage.contacts)
    shared_equation = stage.equation if has_global_bath else Redfield()
    is_shared = [c.bath.hamiltonian is None and equation_of(c) == shared_equation for c in stage.contacts]
    shared = [contact for contact, joins in zip(stage.contacts, is_shared, strict=True) if joins]
    local = [contact for contact, joins in zip(stage.contacts, is_shared, strict=True) if not joins]
    return Terms(
        hamiltonian,
        together(hamiltonian, shared) if shared else None,
        [stacks.each(alone, like, together=True) for like in stacks.stacked(local)],
        None if stage.dressing is None else (stage.dressing.packed, unitary_at(stage, time)),
    )


def dissipator(
    equation: AbstractEquation,
    seen: Eigenbasis,
    contacts: list[Contact],
    time: Scalar,
    harmonics: Sequence[Array | None] | None = None,
) -> Dissipator:
    """The pairs of these baths. `harmonics` takes the place of each one's couplings in the basis."""

    def pairs(item: tuple[Contact, Array | None]) -> tuple[Array | None, ...]:
        (contact, given), bath = item, item[0].bath
        couplings = kept(seen.within(bath.couplings(time))) if given is None else given
        particles = None if (n := bath.particles()) is None else jnp.asarray(n, time.dtype)

        def pair(one: tuple[Matrix, Scalar | None]) -> Pair:
            coupling, gained = one
            gamma = Partial(gamma_of, bath.guarded(seen, is_coupled(coupling)), gained)
            return equation.pair(seen, coupling, gamma)

        x, y = stacks.each(pair, (couplings, particles), together=True)
        assert contact.weights is not None
        weights = jnp.broadcast_to(contact.weights, (len(x), len(contact.weights)))
        if contact.counts is None:
            return x, y, weights, None, None
        gained = jnp.zeros(len(x), weights.dtype) if particles is None else particles
        mu = 0 if (own := bath.chemical_potential()) is None else jnp.asarray(own, weights.dtype)
        return x, y, weights, gained[:, None] * contact.counts, mu * gained

    def end_to_end(*parts: Array) -> Array:
        return jnp.concatenate([part.reshape(math.prod(part.shape[:2]), *part.shape[2:]) for part in parts])

    items = list(zip(contacts, harmonics or [None] * len(contacts), strict=True))
    found = [stacks.each(pairs, like, together=True) for like in stacks.stacked(items)]
    x, *others = jax.tree.map(end_to_end, *found)
    return Dissipator(seen, kept(x), *others)


def gamma_of(bath: AbstractBath, particles: Scalar | None, omega: Array) -> Array:
    """γ(ω), with the frequency last."""
    return bath.gamma(omega, particles)

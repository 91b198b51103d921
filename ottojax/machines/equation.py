r"""A stroke's master equation at one instant, as its Hamiltonian and the pairs that its baths give.

$$\dot\rho = -i[H, \rho] + \sum_\mathrm{baths}\mathcal D_\mathrm{bath}\,\rho$$
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Inexact

from ottojax.compiler import stacks
from ottojax.compiler.reductions import diagonal
from ottojax.machines.assembly import Contact, Stage
from ottojax.machines.baths.base import operator_at
from ottojax.machines.baths.eigenbasis import Eigenbasis, diagonalised
from ottojax.machines.shapes import Matrix, Scalar


class Dissipator(NamedTuple):
    """The baths that see one Hamiltonian.

    Attributes:
        seen: Its eigenbasis.
        x: X of each pair, in that basis.
        y: Y, likewise.
        weights: How much of each pair's heat goes to each account.
    """

    seen: Eigenbasis
    x: Inexact[Array, "pairs levels levels"]
    y: Inexact[Array, "pairs levels levels"]
    weights: Float[Array, "pairs accounts"]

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


class Equation(NamedTuple):
    """The terms of the master equation.

    Attributes:
        hamiltonian: H, in the user's basis.
        shared: The global baths, which see H, if there are any.
        local: The others. Each item is a stack of like baths, with one more axis in front.
    """

    hamiltonian: Matrix
    shared: Dissipator | None
    local: list[Dissipator]


def equation_at(stage: Stage, time: Scalar) -> Equation:
    """The equation of a stroke, at a time since it began."""
    hamiltonian = operator_at(stage.hamiltonian, time)
    shared = [contact for contact in stage.contacts if contact.bath.hamiltonian is None]
    local = [contact for contact in stage.contacts if contact.bath.hamiltonian is not None]

    def alone(contact: Contact) -> Dissipator:
        assert contact.bath.hamiltonian is not None
        return _dissipator(operator_at(contact.bath.hamiltonian, time), [contact], time)

    return Equation(
        hamiltonian,
        _dissipator(hamiltonian, shared, time) if shared else None,
        [stacks.each(alone, like, together=True) for like in stacks.stacked(local)],
    )


def _dissipator(hamiltonian: Matrix, contacts: list[Contact], time: Scalar) -> Dissipator:
    seen = diagonalised(hamiltonian)

    def pairs(contact: Contact) -> list[tuple[Matrix, Matrix, Array | None]]:
        return [(*pair, contact.weights) for pair in contact.bath.pairs(seen, time)]

    found = [part for like in stacks.stacked(contacts) for part in stacks.each(pairs, like, together=True)]
    return Dissipator(seen, *jax.tree.map(lambda *parts: jnp.concatenate(parts), *found))

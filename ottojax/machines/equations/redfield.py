r"""The Redfield equation: $Y = A$ and $X = \sum_\omega \gamma(\omega) A(\omega)/2$, with every term kept."""

import dataclasses

from jax.tree_util import Partial

from ottojax.machines.equations.base import AbstractEquation, Pair
from ottojax.machines.equations.eigenbasis import Eigenbasis
from ottojax.machines.equations.held import held
from ottojax.machines.shapes import Matrix


@dataclasses.dataclass(frozen=True)
class Redfield(AbstractEquation):
    """It gives the Gibbs state at one temperature, but a population can be negative."""

    def basis(self, hamiltonian: Matrix) -> Eigenbasis:
        return held(hamiltonian)

    def pair(self, seen: Eigenbasis, coupling: Matrix, gamma: Partial) -> Pair:
        return Pair(x=seen.weighted(gamma, coupling) / 2, y=coupling)

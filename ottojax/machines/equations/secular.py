r"""The secular Lindblad equation, $\sum_\omega \gamma(\omega)\,\mathcal D[A(\omega)]\rho$.

For each $\omega$, $Y = A(\omega)$ and $X = \gamma(\omega) A(\omega)/2$. The basis keeps the frequencies
apart, so one pair holds them all.
"""

import dataclasses

from jax.tree_util import Partial

from ottojax.machines.equations.base import AbstractEquation, Pair
from ottojax.machines.equations.eigenbasis import Eigenbasis, diagonalised
from ottojax.machines.shapes import Matrix


@dataclasses.dataclass(frozen=True)
class Secular(AbstractEquation):
    """It is positive, and gives the Gibbs state at one temperature."""

    def basis(self, hamiltonian: Matrix) -> Eigenbasis:
        return diagonalised(hamiltonian)

    def pair(self, seen: Eigenbasis, coupling: Matrix, gamma: Partial) -> Pair:
        return Pair(x=seen.weighted(gamma, coupling) / 2, y=coupling)


@dataclasses.dataclass(frozen=True)
class Floquet(Secular):
    """The same between the Floquet modes of a whole period, which `machines.floquet` finds."""

r"""What every master equation provides: the pair of operators by which a bath's coupling acts.

A pair $(X, Y)$ adds

$$X\rho Y^\dagger - Y^\dagger X\rho + \mathrm{h.c.}$$

to $\dot\rho$. So a Lindblad operator $L$ is the pair $X = L/2$, $Y = L$. In a secular basis only those terms
are kept in which $X$ and $Y$ raise the energy by the same amount. No equation here has a Lamb shift.
"""

import abc
import dataclasses
from typing import NamedTuple

from jax.tree_util import Partial

from ottojax.machines.equations.eigenbasis import Eigenbasis
from ottojax.machines.shapes import Matrix


class Pair(NamedTuple):
    """X and Y, in an eigenbasis."""

    x: Matrix
    y: Matrix


@dataclasses.dataclass(frozen=True)
class AbstractEquation(abc.ABC):
    """A kind of master equation."""

    @abc.abstractmethod
    def basis(self, hamiltonian: Matrix) -> Eigenbasis:
        """In which it is written, for a bath that sees this Hamiltonian."""

    @abc.abstractmethod
    def pair(self, seen: Eigenbasis, coupling: Matrix, gamma: Partial) -> Pair:
        """From a coupling A in that basis, and the rate γ(ω)."""

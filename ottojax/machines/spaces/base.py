"""What every way of holding a state provides."""

import abc
import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from ottojax.machines.equation import Dissipator, Equation
from ottojax.machines.shapes import Flag, Matrix, Packed, Scalar, State
from ottojax.machines.spaces.counting import Counting
from ottojax.machines.validity import lines_of


class Scales(NamedTuple):
    """The extremes of an equation, by which its results are judged. They have no derivatives.

    Attributes:
        quantum: The largest energy that a bath exchanges.
        flow: The largest heat that a bath draws from any level in unit time.
        mixing: The largest angle by which rounding has mixed an eigenbasis.
        secular_ratio: The largest ratio of a linewidth to the distance between two unequal gaps.
    """

    quantum: Scalar
    flow: Scalar
    mixing: Scalar
    secular_ratio: Scalar

    @classmethod
    def of(cls, baths: Dissipator) -> "Scales":
        """Of the baths that see one Hamiltonian."""
        baths = jax.lax.stop_gradient(baths)
        quanta = abs(baths.seen.frequencies)
        return cls(
            quantum=jnp.where(baths.x != 0, quanta, 0).max(),
            flow=(quanta * baths.jump_rates).max(),
            mixing=baths.seen.mixing,
            secular_ratio=lines_of(baths).ratios().max(),
        )

    def largest(self) -> "Scales":
        """Of a stack."""
        return Scales(*(x.max() for x in self))

    def where(self, acts: Flag) -> "Scales":
        """These, or zeros for a stroke that takes no time."""
        return Scales(*(jnp.where(acts, x, 0) for x in self))

    def joined(self, other: "Scales") -> "Scales":
        """Of these and those."""
        return Scales(*map(jnp.maximum, self, other))


class Generator(NamedTuple):
    """The master equation at one instant.

    Attributes:
        packed: As `Counting` packs it.
        scales: Of its baths.
        discontinuity: Zero. Its derivative is NaN along a change at which the equation itself jumps.
    """

    packed: Packed
    scales: Scales
    discontinuity: Scalar


@dataclasses.dataclass(frozen=True)
class AbstractSpace(abc.ABC):
    """Real coordinates for the states of a machine. The first is a population.

    Attributes:
        levels: Of the machine.
        counting: What its generators count, and how they multiply.
    """

    levels: int
    counting: Counting

    @property
    @abc.abstractmethod
    def trace(self) -> Bool[np.ndarray, " coordinates"]:
        """Which coordinates are populations."""

    @abc.abstractmethod
    def generator(self, equation: Equation) -> Generator:
        """The equation as a matrix on these coordinates, with the rows that count heat."""

    @abc.abstractmethod
    def density_matrix(self, state: State, equation: Equation | None = None) -> Matrix:
        """A state in the user's basis. A space in an eigenbasis needs the equation that gave it."""

"""What every way of holding a state provides."""

import abc
import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ottojax.machines.equation import Dissipator, Equation
from ottojax.machines.shapes import Flag, Matrix, Packed, Scalar, State
from ottojax.machines.spaces.counting import Counting
from ottojax.machines.validity import lines_of


class Scales(NamedTuple):
    """The extremes of an equation, by which its results are judged. They have no derivatives.

    They are one array, so that the largest of each over baths, times and strokes is one operation.
    """

    values: Float[Array, "*stack 4"]

    @classmethod
    def of(cls, baths: Dissipator) -> "Scales":
        """Of the baths that see one Hamiltonian."""
        baths = jax.lax.stop_gradient(baths)
        quanta = abs(baths.seen.frequencies)
        quantum, flow = jnp.where(baths.x != 0, quanta, 0).max(), (quanta * baths.jump_rates).max()
        return cls(jnp.stack([quantum, flow, baths.seen.mixing, lines_of(baths).ratios().max()]))

    @classmethod
    def none(cls, dtype: np.dtype) -> "Scales":
        """Of an equation with no bath."""
        return cls(jnp.zeros(4, dtype))

    @property
    def quantum(self) -> Scalar:
        """The largest energy that a bath exchanges."""
        return self.values[0]

    @property
    def flow(self) -> Scalar:
        """The largest heat that a bath draws from any level in unit time."""
        return self.values[1]

    @property
    def mixing(self) -> Scalar:
        """The largest angle by which rounding has mixed an eigenbasis."""
        return self.values[2]

    @property
    def secular_ratio(self) -> Scalar:
        """The largest ratio of a linewidth to the distance between two unequal gaps."""
        return self.values[3]

    def largest(self) -> "Scales":
        """Of a stack."""
        return Scales(self.values.max(axis=0))

    def joined(self, other: "Scales") -> "Scales":
        """Of these and those."""
        return Scales(jnp.maximum(self.values, other.values))

    def where(self, acts: Flag) -> "Scales":
        """These, or none for a stroke that takes no time."""
        return Scales(jnp.where(acts, self.values, 0))

    def without_mixing(self) -> "Scales":
        """For a result whose errors are estimated in another way."""
        return Scales(jnp.where(np.arange(4) == 2, 0, self.values))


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

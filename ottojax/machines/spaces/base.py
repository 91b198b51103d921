"""What every way of holding a state provides."""

import abc
import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ottojax.compiler.reductions import largest
from ottojax.machines.machine import Stage
from ottojax.machines.shapes import Flag, Scalar
from ottojax.machines.spaces.counting import Counting, Parts
from ottojax.machines.terms import Dissipator
from ottojax.machines.validity import lines_of


class Scales(NamedTuple):
    """The extremes of an equation, by which its results are judged. They have no derivatives.

    Attributes:
        values: The four properties below, as one array to keep the compiled program short.
        secular_ratio: The largest ratio of a linewidth to the distance between two unequal gaps. It stands
            apart, so that it is not computed unless it is used.
    """

    values: Float[Array, "*stack 4"]
    secular_ratio: Float[Array, "*stack"]

    @classmethod
    def of(cls, baths: Dissipator) -> "Scales":
        """Of the baths that see one Hamiltonian."""
        baths = jax.lax.stop_gradient(baths)
        quanta = abs(baths.quanta)
        quantum, flow = largest(jnp.where(baths.x != 0, quanta, 0)), largest(quanta * abs(baths.jump_rates))
        ratio = largest(lines_of(baths).ratios()) if baths.seen.is_secular else jnp.zeros_like(flow)
        return cls.given(quantum, flow, baths.seen.mixing, ratio)

    @classmethod
    def given(
        cls,
        quantum: Scalar,
        flow: Scalar,
        mixing: Scalar,
        secular_ratio: Scalar,
        cancelled: Scalar | None = None,
    ) -> "Scales":
        """From the properties below."""
        cancelled = jnp.zeros_like(flow) if cancelled is None else cancelled
        return cls(jnp.stack([quantum, flow, mixing, cancelled]), secular_ratio)

    @classmethod
    def none(cls, dtype: np.dtype) -> "Scales":
        """Of an equation with no bath."""
        return cls(jnp.zeros(4, dtype), jnp.zeros((), dtype))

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
    def cancelled(self) -> Scalar:
        """The largest rate of which an oscillator's damping is a difference, as Γ is of Γ(n + 1) and Γn."""
        return self.values[3]

    def largest(self) -> "Scales":
        """Of a stack."""
        return Scales(*(x.max(axis=0) for x in self))

    def joined(self, other: "Scales") -> "Scales":
        """Of these and those."""
        return Scales(*map(jnp.maximum, self, other))

    def where(self, acts: Flag) -> "Scales":
        """These, or none for a stroke that takes no time."""
        return Scales(*(jnp.where(acts, x, 0) for x in self))

    def with_mixing(self, mixing: Scalar | float) -> "Scales":
        """With another angle."""
        return self._replace(values=jnp.where(np.arange(4) == 2, mixing, self.values))


class Generator(NamedTuple):
    """The master equation at one instant.

    Attributes:
        parts: The matrix, and the rows that count heat.
        scales: Of its baths.
        discontinuity: Zero. Its derivative is NaN along a change at which the equation itself jumps.
    """

    parts: Parts
    scales: Scales
    discontinuity: Scalar


class Growth(NamedTuple):
    """What becomes of a disturbance of oscillators. If neither is true, rounding cannot tell."""

    is_unbounded: Flag
    is_forgotten: Flag


@dataclasses.dataclass(frozen=True)
class AbstractSpace(abc.ABC):
    """Real coordinates for the states of a machine. The first is part of the trace.

    Attributes:
        levels: The size of the machine's matrices.
        counting: What its generators count, and how they multiply.
    """

    levels: int
    counting: Counting

    @property
    @abc.abstractmethod
    def trace(self) -> Bool[np.ndarray, " coordinates"]:
        """Which coordinates add up to 1."""

    @abc.abstractmethod
    def generator_at(self, stage: Stage, time: Scalar) -> Generator:
        """A stroke's equation as a matrix on these coordinates, with the rows that count heat."""

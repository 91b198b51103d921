"""How a stroke that depends on time is cut up, and how finely.

A stroke is cut into panels, and each panel into equal time steps that are taken side by side. A place in a
stroke is a fraction of its duration, so that the panels stretch with it. In a stroke that never ends, a place
is the time itself.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ottojax.machines.shapes import Scalar

PANELS = 4096  # the default limit for one stroke


class Budget(NamedTuple):
    """The time steps in a panel, and the most panels in a stroke."""

    steps: int
    panels: int

    @classmethod
    def of(cls, levels: int, max_steps: int | None) -> "Budget":
        """Small matrices need many steps side by side to keep a core busy. Large ones need the memory."""
        steps = 32 if levels == 2 else 8 if levels <= 5 else 2
        return cls(steps, PANELS if max_steps is None else math.ceil(max_steps / steps))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Accuracy:
    """What is asked of the steps of a cycle.

    Attributes:
        tolerance: For the error that a whole stroke adds to a state.
        horizon: How far a stroke that never ends must be followed, or None if there can be none.
        budget: For each stroke.
        versions: Of each propagator: 2 to estimate its error, or else 1.
    """

    tolerance: Scalar
    horizon: Scalar | None
    budget: Budget = dataclasses.field(metadata={"static": True})
    versions: int = dataclasses.field(metadata={"static": True})


class Mesh(NamedTuple):
    """The panels of a stroke.

    Attributes:
        edges: Their places, from zero. Those past the last are infinite.
        panels: Their number.
        radians: A bound on the angle through which the state turns over all of them.
        reach: The place up to which they met their tolerance. Infinite if all did.
        switches: The switch that each edge moves with, or −1. None where the switches are not recorded.
    """

    edges: Float[Array, " edges"]
    panels: Int[Array, ""]
    radians: Scalar
    reach: Scalar
    switches: Int[Array, " edges"] | None = None

    @classmethod
    def empty(cls, capacity: int, dtype: np.dtype) -> "Mesh":
        """With room for so many panels."""
        never = jnp.full((), jnp.inf, dtype)
        return cls(
            jnp.where(jnp.arange(capacity + 1) == 0, 0, never),
            jnp.int32(0),
            jnp.zeros((), dtype),
            never,
        )

    def extended(self, end: Scalar, wanted: Array) -> "Mesh":
        """With one more panel, if it is wanted."""
        edges = self.edges.at[self.panels + 1].set(jnp.where(wanted, end, jnp.inf))
        return self._replace(edges=edges, panels=self.panels + wanted.astype(jnp.int32))


def time_unit(duration: Scalar) -> Scalar:
    """The time that the place 1 stands for."""
    return jnp.where(jnp.isinf(duration), 1, duration)


def hair(place: Scalar) -> Scalar:
    """A distance past which the rounding of place × duration − t₀ cannot carry a time across t₀."""
    return 4 * np.finfo(place.dtype).eps * place


def margin(length: Scalar) -> Scalar:
    """A wider one, for a jump that is computed from larger terms than the time, as in 1000 + t < x.

    It is two thirds of the digits of a length. Moving a node by so much changes no result.
    """
    return np.finfo(length.dtype).eps ** (2 / 3) * length


def next_width(width: Scalar, excess: Scalar) -> Scalar:
    """The width to try after a panel whose error was `excess` times what is allowed.

    The error in unit time goes as the sixth power of the width. The factor 0.85 aims at 0.4 of the tolerance,
    so that few panels fail. The limits allow for panels that are too wide or too exact for that law.
    """
    return width * jnp.clip(0.85 * excess ** (-1 / 6), 1 / 8, 4)

"""What every kind of step provides."""

import abc
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from ottojax.compiler.internals.products import product
from ottojax.machines.shapes import Flag, Packed, Scalar
from ottojax.machines.spaces.base import AbstractSpace, Scales
from ottojax.machines.steps.mesh import Accuracy, Mesh

Changes = Float[Array, "versions rows coordinates"]
PerTime = Float[Array, " times"]
# For each time, the state's coordinates and then each account's heat. See `Propagator.changes` for versions.
Rows = Float[Array, "versions times columns"]


class Propagator(NamedTuple):
    """What a whole step does. Every field has one more axis in front for a stack of steps.

    Attributes:
        changes: The propagator minus 1. There is one version of it, or two: from all the time steps, and from
            half as many. For a smooth generator their difference is 63 times the error of the first.
        magnitude: The integral of the generator's magnitude, entry by entry, which sets the rounding errors.
        scales: The extremes of its equation.
        local_error: The largest in any time step, in the units of `Accuracy.tolerance`.
        resolved: Whether all time steps met that tolerance.
        mesh: The time steps, if it takes any.
    """

    changes: Changes
    magnitude: Packed
    scales: Scales
    local_error: Scalar
    resolved: Flag
    mesh: Mesh | None


class Path(NamedTuple):
    """A machine at a set of times, on its way through the steps that these fall in.

    Attributes:
        rows: The state and the heat.
        rounding: The error of the state that the steps of its last cycle have added, in units of ε.
        gross_heat: The most that the jumps of those steps could have moved, if none cancelled.
        resolved: Whether the time steps so far met their tolerance.
    """

    rows: Rows
    rounding: PerTime
    gross_heat: PerTime
    resolved: Bool[Array, " times"]

    def worn(self, magnitude: Float[Array, "rows coordinates"], weight: PerTime) -> Self:
        """With the errors of a generator of this magnitude, which has acted for so long.

        A decay that is off by ε spoils the heat for good. A phase matters only while there is a coherence.
        """
        size = magnitude.shape[1]
        decays = jnp.diagonal(magnitude).max()
        phases = product(abs(self.rows[0, :, :size]), magnitude[:size].T).max(axis=1)
        return self._replace(
            rounding=self.rounding + jnp.where(weight > 0, weight * jnp.maximum(decays, phases), 0),
            gross_heat=self.gross_heat + jnp.where(weight > 0, weight * magnitude[size:].max(initial=0), 0),
        )


class AbstractStep(abc.ABC):
    """A kind of step: a dataclass that is a pytree."""

    @abc.abstractmethod
    def propagator(self, space: AbstractSpace, accuracy: Accuracy) -> Propagator:
        """The whole step, on time steps of its own choice. It is not for differentiating if it takes any."""

    def side_by_side(self, space: AbstractSpace, accuracy: Accuracy) -> Propagator | None:
        """For a stack of steps: all their propagators at once, if that is quicker than one after another."""
        return None

    def replayed(
        self, space: AbstractSpace, accuracy: Accuracy, mesh: Mesh | None, moving: Self
    ) -> tuple[Changes, Mesh | None]:
        """Its `changes` in one version that can be differentiated, and the mesh for that.

        `moving` is this pytree with True for each number that is being differentiated. A step that takes no
        time steps is differentiated as it is.
        """
        return self.propagator(space, accuracy).changes, None

    @abc.abstractmethod
    def advanced(
        self,
        space: AbstractSpace,
        accuracy: Accuracy,
        mesh: Mesh | None,
        path: Path,
        elapsed: PerTime,
        member: Int[Array, " times"],
    ) -> Path:
        """The path from the start of the step to the times within it. The other times stay as they are.

        Args:
            space: Of the rows.
            accuracy: As the mesh was found with.
            mesh: From `propagator`, or from `replayed` for derivatives.
            path: At the start of each time's step.
            elapsed: Since then.
            member: The position of each time's step, counted from this one.
        """


def applied(changes: Packed, rows: Rows) -> Rows:
    """The rows after a propagator. The heat adds up, and has no effect on the state."""
    return rows + product(rows[..., : changes.shape[-1]], changes.mT)


def at_times(chosen: Bool[Array, " times"], rows: Rows, others: Rows) -> Rows:
    """These rows at the chosen times, and the others elsewhere."""
    return jnp.where(chosen[:, None], rows, others)

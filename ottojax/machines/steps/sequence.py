"""The steps of a machine, in the order of its cycle."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from ottojax.arguments.checks import Domain
from ottojax.compiler.derivatives import differentiated_as
from ottojax.machines.machine import Machine, Order, Stage, in_order
from ottojax.machines.shapes import Packed, Scalar
from ottojax.machines.spaces.base import AbstractSpace, Scales
from ottojax.machines.steps.alike import Alike
from ottojax.machines.steps.base import AbstractStep, Path, PerTime, Propagator
from ottojax.machines.steps.channel import Instant
from ottojax.machines.steps.constant import Constant
from ottojax.machines.steps.driven import Driven
from ottojax.machines.steps.merging import merged
from ottojax.machines.steps.mesh import Accuracy, Mesh

Meshes = list[Mesh | None]  # for each stack of steps

ATTEMPTS = 4  # at ever finer time steps; the second nearly always suffices


def _step(stage: Stage) -> AbstractStep:
    if stage.is_channel:
        return Instant(stage)
    return Constant(stage) if stage.constant else Driven(stage)


class Propagators(NamedTuple):
    """The fields of `Propagator` for a cycle: of each stroke in order, or the largest of all."""

    changes: Float[Array, "versions strokes rows coordinates"]
    magnitudes: Float[Array, "strokes rows coordinates"]
    scales: Scales
    local_error: Scalar
    resolved: Bool[Array, " strokes"]
    meshes: Meshes

    @property
    def magnitude(self) -> Packed:
        """Of the whole cycle."""
        return self.magnitudes.sum(axis=0)


class Cycle(NamedTuple):
    """Stacks of like steps.

    Attributes:
        stacks: One for each group of a `Machine`.
        order: As there.
        durations: Of each stroke, in order.
    """

    stacks: list[Alike]
    order: Order
    durations: Float[Array, " strokes"]

    @classmethod
    def of(cls, machine: Machine, allowed: Domain) -> "Cycle":
        """A duration that is not allowed becomes NaN."""
        machine = merged(machine)
        stages = [
            dataclasses.replace(group, duration=allowed.spoil(jnp.asarray(group.duration, machine.dtype)))
            for group in machine.groups
        ]
        stacks = [Alike(_step(stage)) for stage in stages]
        return cls(stacks, machine.order, in_order([stage.duration for stage in stages], machine.order))

    @property
    def has_channels(self) -> bool:
        """Whether the state jumps at some time."""
        return any(isinstance(stack.members, Instant) for stack in self.stacks)

    def propagators(self, space: AbstractSpace, accuracy: Accuracy) -> Propagators:
        """See `AbstractStep.propagator`."""
        return self._collected([stack.propagator(space, accuracy) for stack in self.stacks])

    def replayed(
        self, space: AbstractSpace, accuracy: Accuracy, found: Propagators, moving: "Cycle"
    ) -> Propagators:
        """The first version of propagators that were found, with derivatives. See `AbstractStep.replayed`."""
        each = zip(self.stacks, found.meshes, moving.stacks, strict=True)
        changes, meshes = zip(
            *(stack.replayed(space, accuracy, mesh, moves) for stack, mesh, moves in each), strict=True
        )
        replayed = in_order(list(changes), self.order).swapaxes(0, 1)
        return found._replace(changes=differentiated_as(found.changes[:1], replayed), meshes=list(meshes))

    def advanced(
        self,
        space: AbstractSpace,
        accuracy: Accuracy,
        meshes: Meshes,
        path: Path,
        elapsed: PerTime,
        stroke: Int[Array, " times"],
    ) -> Path:
        """See `AbstractStep.advanced`. Each time's stroke is given by its position in the cycle."""
        member = jnp.asarray(self.order)[stroke]
        for stack, mesh in zip(self.stacks, meshes, strict=True):
            path = stack.advanced(space, accuracy, mesh, path, elapsed, member)
            member -= len(stack)
        return path

    def _collected(self, stacks: list[Propagator]) -> Propagators:
        scales = jax.tree.map(lambda *parts: jnp.concatenate(parts), *(stack.scales for stack in stacks))
        return Propagators(
            changes=in_order([stack.changes for stack in stacks], self.order).swapaxes(0, 1),
            magnitudes=in_order([stack.magnitude for stack in stacks], self.order),
            scales=scales.largest(),
            local_error=jnp.concatenate([stack.local_error for stack in stacks]).max(),
            resolved=in_order([stack.resolved for stack in stacks], self.order),
            meshes=[stack.mesh for stack in stacks],
        )

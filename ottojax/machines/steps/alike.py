"""Many steps of one structure. They share one piece of compiled code, however many there are."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from ottojax.compiler import stacks
from ottojax.machines.spaces.base import AbstractSpace
from ottojax.machines.spaces.dense import SMALL
from ottojax.machines.steps.base import AbstractStep, Changes, Path, PerTime, Propagator
from ottojax.machines.steps.mesh import Accuracy, Mesh


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Alike(AbstractStep):
    """A stack of steps: one step whose arrays have one more axis in front. So have its propagators."""

    members: AbstractStep

    def __len__(self) -> int:
        return len(jax.tree.leaves(self.members)[0])

    def propagator(self, space: AbstractSpace, accuracy: Accuracy) -> Propagator:
        return stacks.each(lambda step: step.propagator(space, accuracy), self.members, self._together(space))

    def replayed(
        self, space: AbstractSpace, accuracy: Accuracy, mesh: Mesh | None, moving: Self
    ) -> tuple[Changes, Mesh | None]:
        def one(item: tuple[AbstractStep, Mesh | None]) -> tuple[Changes, Mesh | None]:
            return item[0].replayed(space, accuracy, item[1], moving.members)

        return stacks.each(one, (self.members, mesh), self._together(space))

    def advanced(
        self,
        space: AbstractSpace,
        accuracy: Accuracy,
        mesh: Mesh | None,
        path: Path,
        elapsed: PerTime,
        member: Int[Array, " times"],
    ) -> Path:
        def one(path: Path, item: tuple[Array, AbstractStep, Mesh | None]) -> tuple[Path, None]:
            position, step, own_mesh = item
            return step.advanced(space, accuracy, own_mesh, path, elapsed, member - position), None

        return jax.lax.scan(one, path, (jnp.arange(len(self)), self.members, mesh))[0]

    def _together(self, space: AbstractSpace) -> bool:
        """Side by side is quicker for small matrices, but not if all must wait for the longest loop."""
        return space.levels <= SMALL and not self.members.takes_time_steps

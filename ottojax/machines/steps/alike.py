"""Many steps of one structure. They share one piece of compiled code, however many there are."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from ottojax.compiler import stacks
from ottojax.machines.spaces.base import AbstractSpace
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
        if (together := self.members.side_by_side(space, accuracy)) is not None:
            return together
        return stacks.each(lambda step: step.propagator(space, accuracy), self.members, together=False)

    def replayed(
        self, space: AbstractSpace, accuracy: Accuracy, mesh: Mesh | None, moving: Self
    ) -> tuple[Changes, Mesh | None]:
        if mesh is None:
            return self.propagator(space, accuracy).changes, None

        def one(item: tuple[AbstractStep, Mesh]) -> tuple[Changes, Mesh | None]:
            step, own_mesh = item
            return step.replayed(space, accuracy, own_mesh, moving.members)

        return stacks.each(one, (self.members, mesh), together=False)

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

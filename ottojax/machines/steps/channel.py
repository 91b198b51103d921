"""A step that takes no time. Its propagator minus 1 is the generator of its Kraus operators as jumps."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int

from ottojax.machines.machine import Stage
from ottojax.machines.spaces.base import AbstractSpace
from ottojax.machines.steps.base import AbstractStep, Path, PerTime, Propagator
from ottojax.machines.steps.mesh import Accuracy, Mesh


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Instant(AbstractStep):
    """A `Channel`."""

    stage: Stage

    def propagator(self, space: AbstractSpace, accuracy: Accuracy) -> Propagator:
        parts, scales, _ = space.generator_at(self.stage, self.stage.duration)
        change = parts.packed()
        return Propagator(
            changes=jnp.stack([change] * accuracy.versions),
            # The identity has been subtracted, which leaves its rounding behind.
            magnitude=abs(jax.lax.stop_gradient(change)) + np.eye(*change.shape, dtype=change.dtype),
            scales=scales,
            local_error=jnp.zeros((), change.dtype),
            resolved=jnp.array(True),
            mesh=None,
        )

    def advanced(
        self,
        space: AbstractSpace,
        accuracy: Accuracy,
        mesh: Mesh | None,
        path: Path,
        elapsed: PerTime,
        member: Int[Array, " times"],
    ) -> Path:
        """A time that falls on it is just before it."""
        return path

"""A step in which an operator depends on time.

`search` finds its mesh and its propagator in one pass, which is never differentiated. Derivatives come from a
second pass over a mesh that is fixed by then.
"""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ottojax.compiler.loops import counted, largest_in_batch
from ottojax.machines.assembly import Stage
from ottojax.machines.shapes import Packed, Scalar
from ottojax.machines.spaces.base import AbstractSpace, Scales
from ottojax.machines.steps import features, magnus
from ottojax.machines.steps.base import AbstractStep, Path, PerTime, Propagator, applied, at_times
from ottojax.machines.steps.mesh import Accuracy, Mesh, hair, time_unit
from ottojax.machines.steps.refinement import refined
from ottojax.machines.steps.search import search
from ottojax.numerics.special.cusps import times


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Driven(AbstractStep):
    """A stroke with a function of time."""

    takes_time_steps = True

    stage: Stage

    def propagator(self, space: AbstractSpace, accuracy: Accuracy) -> Propagator:
        found = search(self.stage, space, accuracy)
        # Eigenvectors mix wherever levels cross in time. The two versions show what that does to the result.
        found = found._replace(scales=found.scales._replace(mixing=jnp.zeros_like(found.local_error)))
        if accuracy.horizon is None:
            return found
        passed = jnp.isfinite(self.stage.duration)  # a step that never ends is never passed
        return found._replace(
            changes=jnp.where(passed, found.changes, 0),
            magnitude=found.magnitude * jnp.where(passed, 1, 0),
            resolved=found.resolved | ~passed,
        )

    def replayed(
        self, space: AbstractSpace, accuracy: Accuracy, mesh: Mesh | None, moving: Self
    ) -> Propagator:
        size, zero = len(space.trace), jnp.zeros_like(accuracy.tolerance)
        assert mesh is not None
        finer = refined(jax.lax.stop_gradient(self.stage), moving.stage, mesh, accuracy)

        def one_more(i: Array, total: Packed) -> Packed:
            return space.counting.compose(self._panel(space, accuracy, finer, i).changes, total)

        blank = jnp.zeros((1, space.counting.rows(size), size), zero.dtype)
        passed = ~jnp.isinf(self.stage.duration)
        changes = counted(one_more, blank, jnp.where(passed, finer.panels, 0), len(finer.edges) - 1)
        changes += self._undefined_slope(passed & jnp.isfinite(finer.reach))
        return Propagator(changes, blank[0], Scales(zero, zero, zero, zero), zero, jnp.array(True), finer)

    def advanced(
        self,
        space: AbstractSpace,
        accuracy: Accuracy,
        mesh: Mesh | None,
        path: Path,
        elapsed: PerTime,
        member: Int[Array, " times"],
    ) -> Path:
        """Through the whole panels before each time, then through a part of the next."""
        assert mesh is not None
        here, unit = member == 0, time_unit(self.stage.duration)
        places = jnp.where(here, elapsed / jnp.where(unit > 0, unit, 1), 0)
        whole = jnp.clip(jnp.searchsorted(mesh.edges, places, side="right") - 1, 0, mesh.panels - 1)

        def one_more(i: Array, path: Path) -> Path:
            panel = self._panel(space, accuracy, mesh, i)
            path = path._replace(rows=at_times(i < whole, applied(panel.changes, path.rows), path.rows))
            return path.worn(panel.magnitude, (i < whole).astype(places.dtype))

        @jax.checkpoint
        def finished(item: tuple[Path, Array, Scalar, Array]) -> Path:
            one_time, edge, place, needed = item

            def moved() -> Path:
                start = self._edge(mesh, edge)
                panel = magnus.panel(
                    self.stage, start, place, space, accuracy.budget.steps, accuracy.versions
                )
                rows = at_times(needed[None], applied(panel.changes, one_time.rows), one_time.rows)
                return one_time._replace(rows=rows).worn(panel.magnitude, needed[None].astype(place.dtype))

            return jax.lax.cond(largest_in_batch(needed.astype(jnp.int32)) > 0, moved, lambda: one_time)

        path = counted(one_more, path, whole, len(mesh.edges) - 1)
        apart = Path(path.rows.swapaxes(0, 1)[:, :, None], *(field[:, None] for field in path[1:]))
        apart = jax.lax.map(finished, (apart, whole, places, here))
        path = Path(apart.rows[:, :, 0].swapaxes(0, 1), *(field[:, 0] for field in apart[1:]))

        beyond = here & (places - 16 * hair(places) > mesh.reach)
        return path._replace(
            rows=path.rows + self._undefined_slope(beyond)[:, None], resolved=path.resolved & ~beyond
        )

    def _panel(self, space: AbstractSpace, accuracy: Accuracy, mesh: Mesh, i: Array) -> magnus.Panel:
        # Under vmap the loop runs on past a mesh's last panel, and those it then gets are empty.
        start, end = (self._edge(mesh, jnp.minimum(k, mesh.panels)) for k in (i, i + 1))
        inside = jnp.where(i < mesh.panels, 0, 2 * hair(end))
        return magnus.panel(
            self.stage, start - inside, end - inside, space, accuracy.budget.steps, accuracy.versions
        )

    def _edge(self, mesh: Mesh, i: Array) -> Scalar:
        if mesh.switches is None:
            return mesh.edges[i]
        return features.followed(self.stage, mesh.edges[i], mesh.switches[i])

    def _undefined_slope(self, where: Array) -> Float[Array, "..."]:
        """Zeros. Where asked, their derivative is NaN along any change of this stroke, and only then."""
        numbers = [x for x in jax.tree.leaves(self.stage) if jnp.issubdtype(x.dtype, jnp.inexact)]
        flat = jnp.concatenate([(x.real + x.imag).ravel() for x in numbers], dtype=self.stage.duration.dtype)
        # Irregular weights, so that no ordinary change cancels in the sum.
        weights = np.sqrt(2 + np.arange(len(flat), dtype=flat.dtype))
        total = jnp.where(jnp.isfinite(flat), weights * flat, 0).sum()
        change, infinite = (
            total - jax.lax.stop_gradient(total),
            jnp.where(where, jnp.inf, jnp.zeros_like(total)),
        )
        return times(infinite, change) + times(-infinite, change)  # in `times`, zero times infinity is zero

"""A step in which an operator depends on time.

`search` finds its mesh and its propagator in one pass, which is never differentiated. Derivatives come from a
second pass over a mesh that is fixed by then.
"""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from ottojax.compiler.internals.loops import counted
from ottojax.machines.machine import Stage
from ottojax.machines.shapes import Packed, Scalar
from ottojax.machines.spaces.base import AbstractSpace
from ottojax.machines.steps import magnus
from ottojax.machines.steps.base import AbstractStep, Changes, Path, PerTime, Propagator, applied, at_times
from ottojax.machines.steps.mesh import Accuracy, Mesh, hair, time_unit
from ottojax.machines.steps.refinement import edge_of, refined, undefined_slope
from ottojax.machines.steps.search import search
from ottojax.numerics.special.elementary import select


class _Stretch(NamedTuple):
    """The propagator minus 1 from the start of a stroke to some place, and its magnitude."""

    changes: Changes
    magnitude: Packed


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Driven(AbstractStep):
    """A stroke with a function of time."""

    stage: Stage

    def propagator(self, space: AbstractSpace, accuracy: Accuracy) -> Propagator:
        found = search(self.stage, space, accuracy)
        # Eigenvectors mix wherever levels cross in time. The two versions show what that does to the result.
        found = found._replace(scales=found.scales.with_mixing(0))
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
    ) -> tuple[Changes, Mesh | None]:
        assert mesh is not None
        finer = refined(jax.lax.stop_gradient(self.stage), moving.stage, mesh, accuracy)

        def one_more(i: Array, total: Packed) -> Packed:
            # Under vmap the loop runs on past a mesh's last panel, which is then repeated and not used.
            edge = jnp.minimum(i, finer.panels - 1)
            panel = self._panel(
                space, accuracy, edge_of(self.stage, finer, edge), edge_of(self.stage, finer, edge + 1)
            )
            return jnp.where(i < finer.panels, space.counting.compose(panel.changes, total), total)

        passed, nothing = ~jnp.isinf(self.stage.duration), self._nothing(space, accuracy)
        changes = counted(one_more, nothing.changes, jnp.where(passed, finer.panels, 0), len(finer.edges) - 1)
        return changes + undefined_slope(self.stage, passed & jnp.isfinite(finer.reach)), finer

    def advanced(
        self,
        space: AbstractSpace,
        accuracy: Accuracy,
        mesh: Mesh | None,
        path: Path,
        elapsed: PerTime,
        member: Int[Array, " times"],
    ) -> Path:
        """The times are taken in order. Each needs the whole panels since the last, and a part of one."""
        assert mesh is not None
        if not elapsed.size:
            return path
        here, unit, counting = member == 0, time_unit(self.stage.duration), space.counting
        places = jnp.where(here, elapsed / jnp.where(unit > 0, unit, 1), 0)
        order = jnp.argsort(jax.lax.stop_gradient(places))
        whole = jnp.clip(jnp.searchsorted(mesh.edges, places, side="right") - 1, 0, mesh.panels - 1)
        whole = jnp.where(here & ~jnp.isnan(places), whole, 0)

        def next_time(carry: tuple[Array, _Stretch], index: Array) -> tuple[tuple[Array, _Stretch], Path]:
            done, to_edge = carry
            goal = jnp.maximum(whole[index], done)

            def one_more(k: Array, stretches: tuple[_Stretch, _Stretch]) -> tuple[_Stretch, _Stretch]:
                (to_edge, _), edge = stretches, jnp.minimum(done + k, goal)
                end = jnp.where(edge < goal, edge_of(self.stage, mesh, edge + 1), places[index])
                panel = self._panel(space, accuracy, edge_of(self.stage, mesh, edge), end)
                longer = _Stretch(
                    counting.compose(panel.changes, to_edge.changes), panel.magnitude + to_edge.magnitude
                )
                return select(edge < goal, longer, to_edge), longer

            count = jnp.where(here[index], goal - done + 1, 0)
            to_edge, to_time = counted(one_more, (to_edge, to_edge), count, len(mesh.edges))
            one = jax.tree.map(lambda x: x[..., index, None], path._replace(rows=path.rows.mT))
            one = one._replace(rows=applied(to_time.changes, one.rows.mT))
            return (goal, to_edge), one.worn(to_time.magnitude, jnp.ones(1, places.dtype))

        _, moved = jax.lax.scan(next_time, (jnp.int32(0), self._nothing(space, accuracy)), order)
        moved = jax.tree.map(lambda x: x[jnp.argsort(order)], moved)
        beyond = here & (places - 16 * hair(places) > mesh.reach)
        rows = at_times(here, moved.rows[:, :, 0].swapaxes(0, 1), path.rows)
        return Path(
            rows=rows if accuracy.versions == 2 else rows + undefined_slope(self.stage, beyond)[:, None],
            rounding=jnp.where(here, moved.rounding[:, 0], path.rounding),
            gross_heat=jnp.where(here, moved.gross_heat[:, 0], path.gross_heat),
            resolved=path.resolved & ~beyond,
        )

    def _nothing(self, space: AbstractSpace, accuracy: Accuracy) -> _Stretch:
        size = len(space.trace)
        zeros = jnp.zeros((accuracy.versions, space.counting.rows(size), size), accuracy.tolerance.dtype)
        return _Stretch(zeros, zeros[0])

    def _panel(self, space: AbstractSpace, accuracy: Accuracy, start: Scalar, end: Scalar) -> magnus.Panel:
        return magnus.panel(self.stage, start, end, space, accuracy.budget.steps, accuracy.versions)

"""A stroke of a large machine that depends on time, by collocation at Lobatto's nodes.

With nine nodes that is of order 16, so that the generator is built about four times in a radian, where a
Runge–Kutta method would build it fifty times. The equations of the nodes are solved by Picard's iteration.
"""

import dataclasses
import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ottojax.compiler.internals.formula import Formula
from ottojax.compiler.internals.loops import counted
from ottojax.compiler.interrupts import is_interrupted
from ottojax.machines.baths.base import AbstractBath, operator_at
from ottojax.machines.large.action import Action
from ottojax.machines.large.building import Built, in_users_basis, joined
from ottojax.machines.large.passage import AbstractPassage, Counted, Manner, Pace, estimated_norm, is_complete
from ottojax.machines.large.sectors import Blocks
from ottojax.machines.shapes import Flag, PerAccount, Scalar
from ottojax.machines.spaces.base import Scales
from ottojax.machines.spaces.counting import Counting
from ottojax.machines.steps.cuts import first_cut
from ottojax.machines.steps.mesh import Accuracy, Mesh, hair, margin, time_unit
from ottojax.machines.steps.refinement import edge_of, refined, undefined_slope
from ottojax.machines.steps.scan import Scan, Scanner
from ottojax.machines.steps.search import LEAST_SHARE, ends_of
from ottojax.numerics.algebra.krylov import norm, wide_norm
from ottojax.numerics.special.elementary import by_precision, select

NODES = 9
RADIANS = 2.0  # in a step. For a constant generator its error is then 3e-14
SWEEPS = 22, 12  # of Picard's iteration, in float64 and float32: each gains a factor of five or more
WIDEST = 1 / 8  # of a stroke, so that it is sampled as densely as a small machine's
SHARE = (
    1e-4  # of the tolerance for the time steps, since a slow decay and a small current multiply their error
)


def _collocation() -> tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, "nodes nodes"]]:
    """The nodes in [0, 1], and the integrals up to each of the polynomial through values at all."""
    legendre = np.polynomial.legendre
    nodes = np.concatenate([[-1], legendre.Legendre.basis(NODES - 1).deriv().roots().real, [1]])
    polynomials = np.linalg.inv(legendre.legvander(nodes, NODES - 1))
    return (nodes + 1) / 2, legendre.legval(nodes, legendre.legint(polynomials, lbnd=-1)).T / 2


_FRACTIONS, _INTEGRALS = _collocation()


class _Progress(NamedTuple):
    """The pace up to the mesh's last edge, the width to try next, and the steps tried."""

    pace: Pace
    width: Scalar
    tries: Int[Array, ""]
    scan: Scan


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Driven(AbstractPassage):
    """In the user's basis. Places and meshes are as in `steps.mesh`, with one step to a panel."""

    def constant_part(self, counting: Counting) -> Built:
        return self._baths(False, counting, jnp.zeros_like(self.stage.duration))

    def pace(self, probe: Blocks, manner: Manner, accuracy: Accuracy) -> Pace:
        """Each step is taken whole and in halves, and is kept if the two agree."""
        stage, dtype, unit = self.stage, probe.dtype, time_unit(self.stage.duration)
        (endless, last), still = ends_of(stage, accuracy), self.built(manner)
        # A step and its halves have about as many nodes as four of a small machine's steps.
        scanner = Scanner(stage, 4, accuracy.tolerance)

        def attempt(progress: _Progress) -> _Progress:
            pace, width, tries, scan = progress
            assert pace.mesh is not None
            start = pace.mesh.edges[pace.mesh.panels]
            here = self._equation(still, manner, unit * (start + margin(jnp.maximum(start, 1))))
            action = here.action.fixed()
            rate = estimated_norm(action.change, probe)
            span = jnp.where(endless, jnp.maximum(start, 1 / jnp.maximum(rate, 1)), 1)
            width = jnp.fmin(jnp.fmin(width, WIDEST * span), RADIANS / (rate * unit))
            wanted = jnp.where(~endless & (start + 1.05 * width >= 1), 1, start + width)
            scan, cut = first_cut(scanner, scan, start, wanted)
            end = cut.after
            gross = jax.vmap(wide_norm)(action.rows.heat) * unit * span
            error = self._error(probe, start, end, gross, still, manner)
            excess = error / (SHARE * accuracy.tolerance * jnp.maximum((end - start) / span, LEAST_SHARE))

            is_narrowest = width <= 8 * hair(jnp.maximum(start, span * 2.0**-20))
            is_broken = jnp.isnan(rate) | ~is_complete(action) | (jnp.isnan(error) & is_narrowest)
            taken = ((excess <= 1) | is_narrowest) & ~is_broken
            mesh = pace.mesh.extended(end, taken)._replace(
                radians=pace.mesh.radians + rate * unit * (end - start),
            )
            # Eigenvectors mix wherever levels cross in time, which the comparison above sees.
            scales = pace.scales.joined(here.scales.with_mixing(0))
            longer = Pace(
                rate, jnp.maximum(pace.radians, rate), pace.truncation + error, scales, pace.reach, mesh
            )
            pace = select(taken, longer, pace._replace(radians=pace.radians + 0 * rate))  # NaN is kept
            # The error in unit time goes as the sixteenth power of the width.
            proposed = (end - start) * jnp.clip(jnp.nan_to_num(0.9 * excess ** (-1 / 16), nan=0), 1 / 8, 4)
            proposed = jnp.where(taken, proposed, jnp.minimum(proposed, (end - start) / 2))
            width = jnp.where(taken & cut.found, jnp.maximum(width, proposed), proposed)
            return _Progress(pace, width, jnp.where(is_broken, 2 * manner.most_steps, tries + 1), scan)

        def is_unfinished(progress: _Progress) -> Flag:
            mesh = progress.pace.mesh
            assert mesh is not None
            is_open = (mesh.edges[mesh.panels] < last) | (mesh.panels == 0)
            is_open &= (mesh.panels < manner.most_steps) & (progress.tries < 2 * manner.most_steps)
            return is_open & ~is_interrupted(progress.tries) if manner.interruptible else is_open

        zero = jnp.zeros((), dtype)
        nothing = Pace(zero, zero, zero, Scales.none(dtype), zero, Mesh.empty(manner.most_steps, dtype))
        pace = jax.lax.while_loop(
            is_unfinished, attempt, _Progress(nothing, zero + jnp.inf, jnp.int32(0), scanner.blank())
        ).pace
        assert pace.mesh is not None
        covered = pace.mesh.edges[pace.mesh.panels]
        reach = jnp.where(covered >= last, jnp.inf, covered * unit)
        return pace._replace(reach=reach, scales=pace.scales.where(stage.duration > 0))

    def for_derivatives(self, pace: Pace, moving: Self, accuracy: Accuracy) -> Pace:
        assert pace.mesh is not None
        # The steps follow the machine's own oscillations already.
        mesh = pace.mesh._replace(radians=jnp.zeros_like(pace.rate))
        return pace._replace(mesh=refined(self.stage, moving.stage, mesh, accuracy))

    def change(
        self, before: Counted, begin: Scalar, end: Scalar, is_passed: Flag, pace: Pace, manner: Manner
    ) -> Counted:
        mesh, unit = pace.mesh, time_unit(self.stage.duration)
        assert mesh is not None
        still = self.built(manner)
        places = jnp.stack([begin, end]) / jnp.where(unit > 0, unit, 1)
        places = jnp.where(np.array([False, True]) & is_passed, 1, places)
        first, last = jnp.clip(jnp.searchsorted(mesh.edges, places, side="right") - 1, 0, mesh.panels - 1)
        count = jnp.where(end <= pace.reach, last - first + 1, 0).astype(jnp.int32)

        def one_more(i: Array, total: Counted) -> Counted:
            # Under vmap the loop runs on past the last step, which is then repeated and not used.
            k = jnp.clip(last - i if manner.transposed else first + i, first, last)
            left = jnp.where(k == first, places[0], edge_of(self.stage, mesh, k))
            right = jnp.where(k == last, places[1], edge_of(self.stage, mesh, k + 1))
            change = self._step(before.plus(total), left, right, still, manner)
            return total.plus(change, jnp.where(i < count, 1, 0))

        total = counted(one_more, before.zeros(), count, len(mesh.edges) - 1, manner.interruptible)
        unknown = jnp.where(end <= pace.reach, 0, jnp.nan)
        if manner.exact:
            unknown += undefined_slope(self.stage, places[1] > mesh.reach)
        return jax.tree.map(lambda x: x + unknown, total)

    def _error(
        self, probe: Blocks, start: Scalar, end: Scalar, gross: PerAccount, still: Built, manner: Manner
    ) -> Scalar:
        """Of one step, less what rounding explains. That of each heat is held against its gross flow."""
        before, middle = Counted(probe, jnp.zeros_like(gross)), (start + end) / 2

        def taken(last: Counted, item: tuple[Scalar, Scalar, Scalar]) -> tuple[Counted, Counted]:
            left, right, follows = item
            step = self._step(before.plus(last, follows), left, right, still, manner)
            return step, step.plus(last, follows)

        # The whole step, its first half, and the second after that.
        lefts, rights = jnp.stack([start, start, middle]), jnp.stack([end, middle, end])
        steps = jax.lax.scan(taken, before.zeros(), (lefts, rights, jnp.array([0, 0, 1], probe.dtype)))[1]
        off = jax.tree.map(lambda x: x[0] - x[2], steps)
        in_heat = jnp.where(gross > 0, abs(off.heat) / gross, 0).max(initial=0)
        return jnp.maximum(jnp.maximum(norm(off.state), in_heat) - 16 * np.finfo(probe.dtype).eps, 0)

    def _varies(self, bath: AbstractBath) -> bool:
        operators = [getattr(bath, field) for field in bath.operator_fields()]
        seen = [self.stage.hamiltonian] if bath.hamiltonian is None else []
        return any(isinstance(operator, Formula) for operator in operators + seen)

    def _baths(self, varying: bool, counting: Counting, time: Scalar) -> Built:
        chosen = [i for i, contact in enumerate(self.stage.contacts) if self._varies(contact.bath) == varying]
        return in_users_basis(self.stage, chosen, self.survey, counting, time)

    def _equation(self, still: Built, manner: Manner, time: Scalar) -> Built:
        return joined(still, self._varying(manner, time))

    def _varying(self, manner: Manner, time: Scalar) -> Built:
        """The motion under H, and the baths that change."""
        built, hamiltonian = (
            self._baths(True, manner.counting, time),
            operator_at(self.stage.hamiltonian, time),
        )
        hamiltonian -= jnp.diagonal(hamiltonian).mean() * jnp.eye(len(hamiltonian), dtype=time.dtype)
        rows = built.action.rows._replace(drift=built.action.rows.drift - 1j * hamiltonian)
        return built._replace(action=Action(built.action.pairs, rows))

    def _step(self, before: Counted, left: Scalar, right: Scalar, still: Built, manner: Manner) -> Counted:
        """The change between two places. Backwards, the same method gives the transpose within its error."""
        unit, dtype = time_unit(self.stage.duration), left.dtype
        # The outer nodes lie just inside, since H(t) may jump or be singular at an edge.
        inwards = (_FRACTIONS == 0).astype(dtype) - (_FRACTIONS == 1)
        inset = jax.lax.stop_gradient(jnp.minimum(hair(right) + margin(right - left), (right - left) / 2))
        places = left + (right - left) * _FRACTIONS.astype(dtype) + inset * inwards
        nodes = jax.vmap(functools.partial(self._varying, manner))(
            unit * (places[::-1] if manner.transposed else places)
        )
        integrals = unit * (right - left) * _INTEGRALS.astype(dtype)

        def slope(varying: Built, change: Counted) -> Counted:
            return before.plus(change).slope(manner.of(joined(still, varying).action), manner.transposed)

        def sweep(changes: Counted, _: None) -> tuple[Counted, None]:
            slopes = jax.vmap(slope)(nodes, changes)
            return jax.tree.map(lambda x: jnp.tensordot(integrals, x, 1, precision="highest"), slopes), None

        zeros = jax.tree.map(lambda x: jnp.zeros((NODES, *x.shape), dtype), before)
        changes = jax.lax.scan(sweep, zeros, length=by_precision(left, *SWEEPS))[0]
        # Levels may cross at one node, but the equation jumps only if they stay together.
        jump = (still.discontinuity + nodes.discontinuity[NODES // 3]) * (right - left) if manner.exact else 0
        return jax.tree.map(lambda x: x[-1] + jump, changes)

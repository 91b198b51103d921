"""The mesh on which a stroke meets a tolerance, and its propagator there.

Each panel is integrated with all its steps and with half as many, and is taken if the two agree. The mesh of
a stroke that never ends does not depend on how far it is followed, so a later time changes no earlier one.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ottojax.machines.baths.base import operator_at
from ottojax.machines.machine import Stage
from ottojax.machines.shapes import Flag, Scalar
from ottojax.machines.spaces.base import AbstractSpace, Scales
from ottojax.machines.spaces.counting import Counting, norm
from ottojax.machines.steps import magnus
from ottojax.machines.steps.base import Propagator
from ottojax.machines.steps.cuts import first_cut
from ottojax.machines.steps.mesh import Accuracy, Mesh, hair, next_width
from ottojax.machines.steps.scan import Scan, Scanner

FEWEST_STEPS = 64  # in a stroke
# A panel may add its share of the tolerance, by its width. But at a jump the error falls only as the width
# does, so a narrower panel gets this share. A few hundred such panels then stay within the tolerance.
LEAST_SHARE = 2.0**-8


class _Progress(NamedTuple):
    """The propagator from the stroke's start to `start`, the width to try next, and the panels tried."""

    propagator: Propagator
    start: Scalar
    width: Scalar
    tries: Int[Array, ""]
    scan: Scan


def search(stage: Stage, space: AbstractSpace, accuracy: Accuracy) -> Propagator:
    """Integrate a stroke from its start to its end, or to the horizon."""
    budget, dtype = accuracy.budget, stage.duration.dtype
    (endless, last), scanner = ends_of(stage, accuracy), Scanner(stage, budget.steps, accuracy.tolerance)
    widest: Scalar | float = max(budget.steps / FEWEST_STEPS, 1 / budget.panels)

    def span_at(start: Scalar) -> Scalar:
        """The length that widths are measured against: the stroke, or else the time so far."""
        if accuracy.horizon is None:
            return jnp.ones_like(start)
        return jnp.where(endless, jnp.maximum(start, first_period), 1)

    if accuracy.horizon is not None:
        # Where the count of time starts: one radian of H(0), or the unit of time if that is shorter.
        first_period = 1 / jnp.fmax(abs(operator_at(stage.hamiltonian, jnp.zeros((), dtype))).max(), 1)
        # At least 16 steps to each factor e in time. More would cost a large machine hundreds of panels.
        widest = jnp.where(endless, max(widest, 1 / 8), widest)

    def attempt(progress: _Progress) -> _Progress:
        total, start, width, tries, scan = progress
        span = span_at(start)
        # Once half the budget is spent, the rest is spread evenly, so that there is a result in the end.
        hurried = ~endless & (2 * (tries + 1) >= budget.panels)
        least = jnp.where(hurried, (1 - start) / (budget.panels - tries), 0)
        width = jnp.maximum(jnp.minimum(width, widest * span), least)
        wanted = jnp.where(~endless & (start + 1.05 * width >= 1), 1, start + width)  # leave no sliver
        scan, cut = first_cut(scanner, scan, start, wanted)
        skipped = cut.after < jnp.minimum(start + least, wanted)
        end = jnp.where(skipped, wanted, cut.after)
        new = magnus.panel(stage, start, end, space, budget.steps, 2)

        error = _local_error(new, space.counting) / jnp.maximum((end - start) / span, LEAST_SHARE)
        excess = jnp.where(jnp.isnan(error), jnp.inf, error / accuracy.tolerance)
        # The nodes of a narrower panel could not be told apart. Near zero, take a millionth of the span.
        narrowest = width <= 8 * hair(jnp.maximum(start, span * 2.0**-20))
        is_finite = jnp.isfinite(new.magnitude).all()
        good = ((excess <= 1) | narrowest) & is_finite & ~skipped
        # Past the horizon H(t) may be undefined, so there a panel first closes in on a NaN.
        broken = ~is_finite & (~endless | narrowest)
        taken = good | broken | (width <= least)

        proposed = next_width(end - start, excess)
        return _Progress(
            propagator=_joined(total, new, space.counting, error, start, end, good, taken),
            start=jnp.where(broken, jnp.inf, jnp.where(taken, end, start)),
            width=jnp.where(taken & cut.found, jnp.maximum(width, proposed), proposed),
            tries=tries + 1,
            scan=scan,
        )

    def is_unfinished(progress: _Progress) -> Flag:
        has_room = ~endless | (progress.tries < budget.panels)
        return ((progress.start < last) | (progress.tries == 0)) & has_room

    zero, size = jnp.zeros((), dtype), len(space.trace)
    blank = jnp.zeros((2, space.counting.rows(size), size), dtype)
    nothing = Propagator(
        blank,
        blank[0],
        Scales.none(zero.dtype),
        zero,
        jnp.array(True),
        Mesh.empty(budget.panels, dtype),
    )
    total, start, *_ = jax.lax.while_loop(
        is_unfinished, attempt, _Progress(nothing, zero, zero + 1, jnp.int32(0), scanner.blank())
    )
    assert total.mesh is not None
    reach = jnp.minimum(total.mesh.reach, jnp.where(start < last, start, jnp.inf))
    return total._replace(
        resolved=jnp.isinf(reach), mesh=total.mesh._replace(radians=norm(total.magnitude), reach=reach)
    )


def ends_of(stage: Stage, accuracy: Accuracy) -> tuple[Flag, Scalar]:
    """Whether a stroke never ends, and the last place in it that is needed."""
    if accuracy.horizon is None:
        return jnp.array(False), jnp.ones_like(stage.duration)
    endless = jnp.isinf(stage.duration)
    return endless, jnp.where(endless, accuracy.horizon, 1)


def _joined(
    total: Propagator,
    new: magnus.Panel,
    counting: Counting,
    error: Scalar,
    start: Scalar,
    end: Scalar,
    good: Flag,
    taken: Flag,
) -> Propagator:
    """The propagator with one more panel, if that is taken."""
    assert total.mesh is not None
    mesh = total.mesh.extended(end, taken)._replace(
        reach=jnp.minimum(total.mesh.reach, jnp.where(taken & ~good, start, jnp.inf)),
    )
    longer = (
        counting.compose(new.changes, total.changes),
        total.magnitude + new.magnitude,
        total.scales.joined(new.scales),
        jnp.maximum(total.local_error, error),
    )
    changes, magnitude, scales, error = jax.tree.map(partial(jnp.where, taken), longer, tuple(total[:4]))
    return Propagator(changes, magnitude, scales, error, total.resolved, mesh)


def _local_error(panel: magnus.Panel, counting: Counting) -> Scalar:
    """The difference of the two versions, less what rounding explains. Heat is in units of its quantum."""
    fine, coarse = panel.changes
    units = _units(counting, fine.shape[-1], panel.scales.quantum)
    # Each version is off by about 2ε of the magnitude, and the commutators and products add as much.
    rounding = 8 * np.finfo(fine.dtype).eps * (panel.magnitude / units).max()
    return jnp.maximum((abs(fine - coarse) / units).max() - rounding, 0)


def _units(counting: Counting, size: int, quantum: Scalar) -> Float[Array, "rows 1"]:
    """For each packed row, the power of the quantum that it carries: 0 for X, 1 for X′ and 2 for X″."""
    is_heat = 1 * (np.arange(counting.accounts) < counting.heats)
    powers = np.concatenate([np.zeros(size), is_heat, 2 * is_heat, np.repeat(is_heat, size)])
    powers = powers[: counting.rows(size), None]
    unit = jnp.where(quantum > 0, quantum, 1)
    return jnp.where(powers == 0, 1, jnp.where(powers == 1, unit, unit**2))

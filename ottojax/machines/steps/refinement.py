"""The mesh for the derivatives of a stroke, which must resolve more than its value does.

Where a drive is zero, long steps are exact for the value, whatever shape the drive has. A derivative switches
it on. So the panels are divided until they follow the machine's own oscillations and the derivative of each
operator, and until every switch lies on an edge that moves with it.
"""

import warnings
from collections.abc import Callable
from itertools import compress
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jaxtyping import Float, Int

from ottojax.compiler.internals.formula import Formula
from ottojax.compiler.internals.loops import largest_in_batch
from ottojax.compiler.internals.switches import kinds_of_switches
from ottojax.machines.baths.base import operator_at
from ottojax.machines.equations.eigenbasis import commutator
from ottojax.machines.machine import Stage
from ottojax.machines.shapes import Flag, Scalar
from ottojax.machines.steps import features, magnus
from ottojax.machines.steps.mesh import Accuracy, Mesh, hair, next_width, time_unit
from ottojax.machines.steps.search import LEAST_SHARE, ends_of
from ottojax.numerics.algebra.magnus import LOBATTO_WEIGHTS
from ottojax.numerics.special.cusps import undefined_along

Shifts = Callable[[Callable[[Stage], Array]], Float[Array, "numbers ..."]]

# A step of θ radians leaves about 2e-4 θ⁶ in a resonant derivative. At θ = 8 tol^(1/6) that is 50 tol.
RADIANS = 8
# The coarser of two quadratures has 64 times the error of the finer. It is 7e-7 θ⁶ for an oscillation,
# so at 10 tol a drive gets about as many steps to a period as the machine's own oscillations do.
ALLOWANCE = 10


class _Progress(NamedTuple):
    """The mesh so far, the width to try next, the largest derivative of the operators, and the tries."""

    mesh: Mesh
    width: Scalar
    sizes: Float[Array, " numbers"]
    tries: Int[Array, ""]


def refined(stage: Stage, moving: Stage, mesh: Mesh, accuracy: Accuracy) -> Mesh:
    """A mesh with twice the room. Its `reach` is the place up to which derivatives on it can be trusted.

    Args:
        stage: The stroke, with no derivatives.
        moving: The same pytree, with True for each number that is being differentiated.
        mesh: Of the value.
        accuracy: As that was found with.
    """
    steps, capacity, dtype = accuracy.budget.steps, 2 * accuracy.budget.panels, stage.duration.dtype
    (endless, last), shifts = ends_of(stage, accuracy), _shifts(stage, moving)
    grid, has_switches = magnus.layout(steps, 2), features.has_switches(stage)
    covered = mesh.edges[mesh.panels]

    def slopes_at(place: Scalar) -> Float[Array, "numbers entries"]:
        return jnp.nan_to_num(shifts(lambda stage: features.entries_at(stage, place)), posinf=0, neginf=0)

    def signal(place: Scalar) -> Float[Array, " entries"]:
        return jnp.concatenate([features.entries_at(stage, place), slopes_at(place).ravel()])

    def attempt(progress: _Progress) -> _Progress:
        new, width, sizes, tries = progress
        start = new.edges[new.panels]
        ceiling = jnp.where(mesh.edges > start + 2 * hair(start), mesh.edges, covered).min()
        longest = jnp.minimum(width, _longest(stage, shifts, mesh, accuracy, (start + ceiling) / 2))
        pieces = jnp.ceil((ceiling - start) / longest)
        wanted = jnp.where(pieces > 1, start + (ceiling - start) / pieces, ceiling)
        cut = features.first_cut(stage, signal, start, wanted, jnp.where(endless, jnp.inf, 1))
        end = cut.after

        # The ceiling is sampled too: on the way to a pulse, its far tail need not be resolved.
        slopes = jax.vmap(slopes_at)(jnp.append(grid.places(start, end), ceiling - hair(ceiling)))
        sizes = jnp.maximum(sizes, abs(slopes).max(axis=(0, 2)))
        error = _quadrature_error(slopes[:-1] / jnp.where(sizes > 0, sizes, 1)[:, None], grid, steps)
        share = (end - start) / jnp.where(endless, end, 1)
        excess = error * share / jnp.maximum(share, LEAST_SHARE) / (ALLOWANCE * accuracy.tolerance)
        taken = ~(excess > 1) | (end - start <= 8 * hair(jnp.maximum(start, ceiling * 2.0**-20)))

        if has_switches:
            assert new.switches is not None
            index, is_lost = features.cause_of(stage, cut, shifts)
            new = new._replace(
                switches=new.switches.at[new.panels + 1].set(index),
                hidden_jump=jnp.minimum(new.hidden_jump, jnp.where(taken & is_lost, end, jnp.inf)),
            )
        proposed = next_width(end - start, excess)
        width = jnp.where(taken, jnp.maximum(proposed, jnp.where(excess < 1e-3, width, 0)), proposed)
        return _Progress(new.extended(end, taken), width, sizes, tries + 1)

    def is_short(new: Mesh) -> Flag:
        return new.edges[new.panels] < jnp.minimum(covered, last) - 4 * hair(covered)

    def is_unfinished(progress: _Progress) -> Flag:
        has_room = (progress.mesh.panels < capacity) & (progress.tries < 2 * capacity)
        return (is_short(progress.mesh) | (progress.mesh.panels == 0)) & has_room

    empty = Mesh.empty(capacity, dtype)._replace(
        hidden_jump=mesh.hidden_jump, switches=jnp.full(capacity + 1, -1, jnp.int32) if has_switches else None
    )
    sizes = jnp.zeros(_count(stage, moving), dtype)
    new = jax.lax.while_loop(is_unfinished, attempt, _Progress(empty, empty.reach, sizes, jnp.int32(0))).mesh
    if _may_jump(stage):  # a program that can call back to Python cannot be kept on disk
        _warn_of(jnp.where(jnp.isfinite(new.hidden_jump), new.hidden_jump * time_unit(stage.duration), 0))
    reach = jnp.minimum(new.hidden_jump, jnp.where(is_short(new), new.edges[new.panels], jnp.inf))
    # A ramp of no duration is 0/0, and what it would do if it had one is not known.
    is_undefined = jnp.isnan(features.entries_at(stage, covered / 2)).any() & (stage.duration == 0)
    return new._replace(reach=jnp.where(is_undefined, 0, reach))


def edge_of(stage: Stage, mesh: Mesh, i: Array) -> Scalar:
    """The place of an edge, which moves with its switch."""
    if mesh.switches is None:
        return mesh.edges[i]
    return features.followed(stage, mesh.edges[i], mesh.switches[i])


def undefined_slope(stage: Stage, where: Array) -> Float[Array, "..."]:
    """Zeros. Where asked, their derivative is NaN along any change of this stroke, and only then."""
    numbers = [x for x in jax.tree.leaves(stage) if jnp.issubdtype(x.dtype, jnp.inexact)]
    return undefined_along(numbers, where, stage.duration.dtype)


def _in_time(stage: Stage, moving: Stage) -> list[bool]:
    """For each leaf, whether it is being differentiated and can change how the stroke depends on time."""
    relevant = set(map(id, jax.tree.leaves((stage.operators(), features.stepped_rates(stage)))))
    flags = zip(jax.tree.leaves(stage), jax.tree.leaves(moving), strict=True)
    return [leaf is stage.duration or (moves and id(leaf) in relevant) for leaf, moves in flags]


def _count(stage: Stage, moving: Stage) -> int:
    return sum(_in_time(stage, moving))


def _shifts(stage: Stage, moving: Stage) -> Shifts:
    """What gives a function's derivative along each of those leaves. An array moves in an irregular way."""
    structure: PyTreeDef
    leaves, structure = jax.tree.flatten(stage)
    chosen = _in_time(stage, moving)
    # The duration is always among them, so that there is one. It stands still unless it is differentiated.
    speeds = [float(moves) for moves in compress(jax.tree.leaves(moving), chosen)]

    def shifted(amounts: Float[Array, " numbers"]) -> Stage:
        steps = iter(amounts * np.array(speeds, amounts.dtype))
        return structure.unflatten(
            leaf + next(steps).astype(leaf.dtype) * _irregular(leaf) if moves else leaf
            for leaf, moves in zip(leaves, chosen, strict=True)
        )

    def shifts(function: Callable[[Stage], Array]) -> Array:
        zeros = jnp.zeros(len(speeds), stage.duration.dtype)
        return jnp.moveaxis(jax.jacfwd(lambda amounts: function(shifted(amounts)))(zeros), -1, 0)

    return shifts


def _irregular(like: Array) -> np.ndarray:
    """Numbers from 1 to 2 in no pattern, and symmetric, so that a Hermitian matrix stays one."""
    numbers = (1 + np.arange(like.size) ** 2 * 0.6180339887 % 1).reshape(like.shape)
    is_square = like.ndim >= 2 and like.shape[-1] == like.shape[-2]
    return (numbers + numbers.swapaxes(-1, -2) if is_square else numbers).astype(like.dtype)


def _longest(stage: Stage, shifts: Shifts, mesh: Mesh, accuracy: Accuracy, place: Scalar) -> Scalar:
    """The widest panel that follows the machine's oscillations, at their mean rate over the stroke.

    If the budget cannot pay for that, and no derivative of H turns its eigenbasis at this place, there is no
    limit: a gap that changes in time is integrated exactly, however many turns it makes.
    """
    unit = time_unit(stage.duration)
    hamiltonian = operator_at(stage.hamiltonian, unit * place)
    changes = shifts(lambda stage: operator_at(stage.hamiltonian, time_unit(stage.duration) * place))
    noise = np.finfo(place.dtype).eps ** 0.5 * abs(hamiltonian).max() * abs(changes).max(axis=(1, 2))
    turns = (abs(commutator(changes, hamiltonian)).max(axis=(1, 2)) > noise).any()
    turns |= stage.units is not None  # nearly any change squeezes an oscillator

    panels = mesh.radians / (accuracy.budget.steps * RADIANS * accuracy.tolerance ** (1 / 6))
    return jnp.where(turns | (panels <= accuracy.budget.panels), mesh.edges[mesh.panels] / panels, jnp.inf)


def _quadrature_error(
    values: Float[Array, "nodes numbers entries"], grid: magnus.Layout, steps: int
) -> Scalar:
    """The most by which a mean over a double step differs from that over its two halves."""
    means = sum(
        weight * values[index] for weight, index in zip(LOBATTO_WEIGHTS.tolist(), grid.nodes, strict=True)
    )
    assert isinstance(means, Array)
    error = abs((means[:steps:2] + means[1:steps:2]) / 2 - means[steps:]).max()
    return jnp.maximum(error - 64 * np.finfo(error.dtype).eps, 0)


def _may_jump(stage: Stage) -> bool:
    """Whether a function of time or of frequency has an abrupt switch. If not, nothing need warn."""
    parts = jax.tree.leaves(stage, is_leaf=lambda part: isinstance(part, Formula))
    return any(any(kinds_of_switches(part)) for part in parts if isinstance(part, Formula))


def _warn_of(time: Scalar) -> None:
    """Warn when the program runs, unless the time is zero."""

    def warn(time: np.ndarray) -> None:
        warnings.warn(
            f"the machine jumps at t = {float(time):.6g} of a stroke, and ottojax cannot follow how that "
            "time moves with a parameter, so derivatives past it are NaN. Split the stroke there",
            RuntimeWarning,
            stacklevel=1,
        )

    latest = largest_in_batch(time)
    jax.lax.cond(latest > 0, lambda: jax.debug.callback(warn, latest), lambda: None)

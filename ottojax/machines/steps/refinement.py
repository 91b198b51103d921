"""The mesh for the derivatives of a stroke, which must resolve more than its value does.

Where a drive or a rate is zero, long steps are exact for the value, whatever shape it has. A derivative
switches it on. And the derivative of a steep Fermi function is a narrow peak. So the panels are divided until
they follow the machine's own oscillations and the derivative of each signal, and until every jump lies on an
edge that moves with it. Where that cannot be done, derivatives are NaN and a warning says why.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ottojax.compiler.internals.warning import warn_when_run
from ottojax.machines.baths.base import operator_at
from ottojax.machines.equations.eigenbasis import commutator
from ottojax.machines.machine import Stage
from ottojax.machines.shapes import Flag, Scalar
from ottojax.machines.steps import features, magnus
from ottojax.machines.steps.cuts import Cut, first_cut
from ottojax.machines.steps.directions import Amounts, Directions
from ottojax.machines.steps.mesh import Accuracy, Mesh, hair, margin, next_width, time_unit
from ottojax.machines.steps.scan import Scan, Scanner, Slopes
from ottojax.machines.steps.search import LEAST_SHARE, ends_of
from ottojax.machines.steps.signals import operators_at, signals_at, sources_of_signals
from ottojax.numerics.algebra.magnus import LOBATTO_WEIGHTS
from ottojax.numerics.special.cusps import undefined_along
from ottojax.numerics.special.elementary import select

# A step of θ radians leaves about 2e-4 θ⁶ in a resonant derivative. At θ = 8 tol^(1/6) that is 50 tol.
RADIANS = 8
# The coarser of two quadratures has 64 times the error of the finer. It is 7e-7 θ⁶ for an oscillation,
# so at 10 tol a drive gets about as many steps to a period as the machine's own oscillations do.
ALLOWANCE = 10
# A derivative is sampled in advance at these places, counted in panels of the value's mesh.
_AHEAD = np.arange(1, 33) / 8

_JUMP = (
    "the machine jumps at t = {:.6g} of a stroke, and ottojax cannot follow how that time moves with a "
    "parameter, so derivatives past it are NaN. Split the stroke there, or give it that time as a breakpoint"
)
_STEEP = (
    "at t = {:.6g} of a stroke, a derivative has a peak that is too narrow for the digits of the time, so "
    "derivatives past it are NaN. Make that step a true jump, as beta = inf does for a Fermi function"
)
_SHORT = (
    "the time steps resolve a derivative only up to t = {:.6g} of a stroke, so derivatives past it are NaN. "
    "Raise max_steps or tolerance"
)


class _Tally(NamedTuple):
    """The modulus of the signals' derivative along each number, over the panels so far.

    Attributes:
        peak: Its largest value.
        area: Its integral.
        blur: How much of that is uncertain, because the places of the nodes are rounded.
    """

    peak: Amounts
    area: Amounts
    blur: Amounts

    def is_blurred(self, scanned_area: Amounts, tolerance: Scalar) -> Flag:
        """Whether too much is uncertain. Those errors mostly cancel, so `blur` may exceed the tolerance."""
        allowed = 8 * tolerance ** (2 / 3)  # 4e-5 by default, of which under 1e-6 was found to remain
        return (self.blur > allowed * jnp.maximum(self.area, scanned_area)).any()


class _Progress(NamedTuple):
    """The mesh so far, the width to try next, and the tries.

    `faults` holds the first place of a jump that cannot be followed, and of a peak that is too narrow.
    """

    mesh: Mesh
    width: Scalar
    tries: Int[Array, ""]
    scan: Scan
    tally: _Tally
    faults: Float[Array, "2"]


def refined(stage: Stage, moving: Stage, mesh: Mesh, accuracy: Accuracy) -> Mesh:
    """A mesh with twice the room. Its `reach` is the place up to which derivatives on it can be trusted.

    Args:
        stage: The stroke, with no derivatives.
        moving: The same pytree, with True for each number that is being differentiated.
        mesh: Of the value.
        accuracy: As that was found with.
    """
    steps, capacity, dtype = accuracy.budget.steps, 2 * accuracy.budget.panels, stage.duration.dtype
    endless, last = ends_of(stage, accuracy)
    in_time = stage.duration, stage.operators(), sources_of_signals(stage), stage.breakpoints
    directions = Directions(stage, moving, in_time, dtype)
    scanner = Scanner(stage, steps, accuracy.tolerance, directions.slopes)
    grid, covered = magnus.layout(steps, 2), mesh.edges[mesh.panels]

    @jax.jit  # so that it is traced once for all its users
    def with_slopes(place: Scalar) -> Float[Array, "1+numbers signals"]:
        slopes = directions.slopes(lambda stage: signals_at(stage, place))
        return jnp.concatenate([signals_at(stage, place)[None], jnp.nan_to_num(slopes, posinf=0, neginf=0)])

    def attempt(progress: _Progress) -> _Progress:
        new, width, tries, scan, tally, faults = progress
        start = new.edges[new.panels]
        current = jnp.minimum((mesh.edges <= start + 2 * hair(start)).sum(), mesh.panels) - 1
        ceiling = mesh.edges[current + 1]
        longest = jnp.minimum(
            width, _longest(stage, directions.slopes, mesh, accuracy, (start + ceiling) / 2)
        )
        pieces = jnp.ceil((ceiling - start) / longest)
        wanted = jnp.where(pieces > 1, start + (ceiling - start) / pieces, ceiling)
        scan, cut = first_cut(scanner, scan, start, wanted, lambda x: signals_at(stage, x), with_slopes)
        end = cut.after

        # The value's panels gather at a peak. Once its height is known, its far tail need not be resolved.
        places = jnp.concatenate([grid.places(start, end), _ahead(mesh, current)])
        sampled = _relative(jax.vmap(with_slopes)(places)[:, 1:], scan)
        slopes = sampled[: len(grid.fractions)]
        blur = hair(end) * abs(jnp.diff(slopes, axis=0)).sum(axis=0).max(axis=1)
        longer = _Tally(
            jnp.maximum(tally.peak, abs(sampled).max(axis=(0, 2))),
            tally.area + (end - start) * abs(slopes).max(axis=2).mean(axis=0),
            tally.blur + blur,
        )
        span = jnp.where(endless, end, 1)
        scanned = _relative(scan.sizes[1:], scan).max(axis=1)
        typical = _typical(longer, scanned, span)
        error = _quadrature_error(slopes, grid, steps) - blur / (end - start) * steps
        share = (end - start) / span
        allowed = ALLOWANCE * accuracy.tolerance * typical * jnp.maximum(share, LEAST_SHARE) / share
        excess = (jnp.maximum(error, 0) / allowed).max()
        taken = ~(excess > 1) | (end - start <= 8 * hair(jnp.maximum(start, ceiling * 2.0**-20)))

        index, is_lost = _followed(stage, moving, cut, directions)
        if new.switches is not None:
            new = new._replace(switches=new.switches.at[new.panels + 1].set(index))
        is_blurred = longer.is_blurred(scanned * span, accuracy.tolerance)
        faults = jnp.minimum(faults, jnp.where(taken & jnp.stack([is_lost, is_blurred]), end, jnp.inf))
        proposed = next_width(end - start, excess)
        width = jnp.where(taken, jnp.maximum(proposed, jnp.where(excess < 1e-3, width, 0)), proposed)
        tally = select(taken, longer, tally._replace(peak=longer.peak))
        return _Progress(new.extended(end, taken), width, tries + 1, scan, tally, faults)

    def is_short(new: Mesh) -> Flag:
        return new.edges[new.panels] < jnp.minimum(covered, last) - 4 * hair(covered)

    def is_unfinished(progress: _Progress) -> Flag:
        has_room = (progress.mesh.panels < capacity) & (progress.tries < 2 * capacity)
        return (is_short(progress.mesh) | (progress.mesh.panels == 0)) & has_room

    empty, zeros = Mesh.empty(capacity, dtype), jnp.zeros(len(directions), dtype)
    if features.has_switches(stage, every=True):
        empty = empty._replace(switches=jnp.full(capacity + 1, -1, jnp.int32))
    never = jnp.full(2, jnp.inf, dtype)
    begun = _Progress(empty, never[0], jnp.int32(0), scanner.blank(), _Tally(zeros, zeros, zeros), never)
    new, _, _, scan, tally, (lost_jump, first_blur) = jax.lax.while_loop(is_unfinished, attempt, begun)

    # The foot of a peak may be blurred beside the area so far, and yet not beside that of the whole.
    scanned_area = _relative(scan.sizes[1:], scan).max(axis=1) * jnp.where(endless, covered, 1)
    first_blur = jnp.where(tally.is_blurred(scanned_area, accuracy.tolerance), first_blur, jnp.inf)
    faults = jnp.stack([lost_jump, first_blur, jnp.where(is_short(new), new.edges[new.panels], jnp.inf)])
    if any(jax.tree.leaves(moving)):
        warn_when_run((_JUMP, _STEEP, _SHORT), faults * time_unit(stage.duration))
    # A ramp of no duration is 0/0, and what it would do if it had one is not known.
    is_undefined = jnp.isnan(operators_at(stage, covered / 2)).any() & (stage.duration == 0)
    return new._replace(reach=jnp.where(is_undefined, 0, faults.min()))


def edge_of(stage: Stage, mesh: Mesh, i: Array) -> Scalar:
    """The place of an edge, which moves with its switch."""
    if mesh.switches is None:
        return mesh.edges[i]
    return features.followed(stage, mesh.edges[i], mesh.switches[i])


def undefined_slope(stage: Stage, where: Array) -> Float[Array, "..."]:
    """Zeros. Where asked, their derivative is NaN along any change of this stroke, and only then."""
    numbers = [x for x in jax.tree.leaves(stage) if jnp.issubdtype(x.dtype, jnp.inexact)]
    return undefined_along(numbers, where, stage.duration.dtype)


def _ahead(mesh: Mesh, current: Int[Array, ""]) -> Float[Array, " places"]:
    """Places throughout this panel of a mesh and the next few."""
    whole, part = np.divmod(_AHEAD, 1)
    left, right = (mesh.edges[jnp.minimum(current + whole.astype(np.int32) + k, mesh.panels)] for k in (0, 1))
    places = left + (right - left) * part.astype(left.dtype)
    return places - hair(places)


def _relative(slopes: Float[Array, "*numbers signals"], scan: Scan) -> Float[Array, "*numbers signals"]:
    """Each derivative over the size of its own signal, so that rates and energies can be compared."""
    return slopes / jnp.where(scan.sizes[0] > 0, scan.sizes[0], 1)


def _typical(tally: _Tally, scanned: Amounts, span: Scalar) -> Amounts:
    """The size of each derivative, against which its errors are held.

    A narrow peak counts by its area and not by its height. Ahead of one that the scan has not seen there is
    no area yet, so it is taken to be at least as wide as the nodes lie from an edge.
    """
    least_mean = tally.peak * margin(jnp.ones_like(span))
    mean = jnp.maximum(jnp.maximum(tally.area / span, scanned), least_mean)
    typical = jnp.minimum(8 * mean, jnp.maximum(tally.peak, scanned))
    return jnp.where(typical > 0, typical, 1)


def _followed(
    stage: Stage, moving: Stage, cut: Cut, directions: Directions[Stage]
) -> tuple[Int[Array, ""], Flag]:
    """The switch that an edge must move with, or −1. And whether a jump there cannot be followed."""
    is_moved = [any(jax.tree.leaves((source, moving.duration))) for source in sources_of_signals(moving)]
    may_move = (cut.jumping >= 0) & jnp.array(is_moved)[cut.jumping]
    if not features.has_switches(stage, every=True):
        return jnp.int32(-1), may_move
    cause = features.cause_of(stage, cut.found, cut.before, cut.after, directions.slopes)
    is_doubtful = cut.found & ~cause.is_abrupt
    if stage.breakpoints is not None and moving.breakpoints:
        # A breakpoint that moves is the user's word on how its jump does. It is among the first switches.
        is_doubtful &= (cause.switch < 0) | (cause.switch >= len(stage.breakpoints))
    leaves_edge = is_doubtful & _leaves_edge(stage, cut.after, cause.speeds, directions)
    return cause.switch, cause.is_lost | leaves_edge | (may_move & (cause.switch < 0))


def _leaves_edge(stage: Stage, place: Scalar, speeds: Amounts, directions: Directions[Stage]) -> Flag:
    """Whether a signal jumps at an edge, and that jump does not move as the edge does.

    A breakpoint, or a kink in a formula, may be at the place of a jump by chance. So each number is shifted a
    little, and the jump must then still lie between the two sides of the shifted edge.
    """
    little, gap = np.finfo(place.dtype).eps ** 0.5, margin(place)
    # The first two rows shift nothing. The second looks from further away, to tell a jump from a slope.
    amounts = jnp.pad(jnp.diag(little * directions.scales), [(2, 0), (0, 0)])
    gaps = gap * np.where(np.arange(len(amounts)) == 1, 16, 1).astype(place.dtype)

    def sides(amounts: Amounts, gap: Scalar) -> Float[Array, "2 signals"]:
        places = place + (amounts * speeds).sum() + jnp.stack([-gap, gap])
        return jax.vmap(signals_at, (None, 0))(directions.shifted(amounts), places)

    found = jax.vmap(sides)(amounts, gaps)
    jump, wider = abs(found[:2, 1] - found[:2, 0])
    jumps = (2 * jump > wider) & (jump > 64 * little * abs(found[0]).max(axis=0))
    return (jumps & (4 * abs(found[2:] - found[0]) > jump)).any()


def _longest(stage: Stage, slopes: Slopes, mesh: Mesh, accuracy: Accuracy, place: Scalar) -> Scalar:
    """The widest panel that follows the machine's oscillations, at their mean rate over the stroke.

    If the budget cannot pay for that, and no derivative of H turns its eigenbasis at this place, there is no
    limit: a gap that changes in time is integrated exactly, however many turns it makes.
    """
    unit = time_unit(stage.duration)
    hamiltonian = operator_at(stage.hamiltonian, unit * place)
    changes = slopes(lambda stage: operator_at(stage.hamiltonian, time_unit(stage.duration) * place))
    noise = np.finfo(place.dtype).eps ** 0.5 * abs(hamiltonian).max() * abs(changes).max(axis=(1, 2))
    turns = (abs(commutator(changes, hamiltonian)).max(axis=(1, 2)) > noise).any()
    turns |= stage.units is not None  # nearly any change squeezes an oscillator

    panels = mesh.radians / (accuracy.budget.steps * RADIANS * accuracy.tolerance ** (1 / 6))
    return jnp.where(turns | (panels <= accuracy.budget.panels), mesh.edges[mesh.panels] / panels, jnp.inf)


def _quadrature_error(
    values: Float[Array, "nodes numbers signals"], grid: magnus.Layout, steps: int
) -> Amounts:
    """The most by which a mean over a double step differs from that over its two halves."""
    means = sum(
        weight * values[index] for weight, index in zip(LOBATTO_WEIGHTS.tolist(), grid.nodes, strict=True)
    )
    assert isinstance(means, Array)
    error = abs((means[:steps:2] + means[1:steps:2]) / 2 - means[steps:]).max(axis=(0, 2))
    return error - 64 * np.finfo(error.dtype).eps * abs(values).max(axis=(0, 2))

"""Newton's method for a function of which nothing is known, with a check that it ends in a minimum.

A short step does not show a minimum: steps also shrink towards an inflection, and any step is short beside
a narrow peak. So the search goes on until the value cannot fall, and then probes to both sides.

Whoever runs the loop evaluates the function: `begin`, then `next_point` and `advance` while it is
`unfinished`, then `finish`. Steps are in ln x, and ε is the precision. With gradient g and Hessian H,
Newton's step is −H⁻¹g, and the value should fall by half of the decrement gᵀH⁻¹g.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from ottojax.numerics.algebra.linear import dot
from ottojax.numerics.optimisation import newton
from ottojax.numerics.optimisation.newton import (
    Box,
    Expansion,
    Flag,
    Landscape,
    Point,
    Quadratic,
    Scalar,
    largest,
    tolerance,
)
from ottojax.numerics.special.elementary import select

EVALUATIONS_PER_VARIABLE = 50
# The stationary point of (x − c)^p is p − 1 Newton steps away. Three pairs of probes go just past a cubic's,
# since a longer one may leave a curved valley, then REACH steps, and then as far as rounding hides a rise.
SHORT_REACH, REACH = 4, 16
PROBES = 6


class Search(NamedTuple):
    """Where a search stands.

    Attributes:
        best: The point that was accepted last, and Newton's step from it.
        landscape: The slope and curvature there.
        damping: The factor on the next step.
        first: The value at the user's start. NaN if the first evaluation is to give it.
        lowest: The lowest value so far.
        probes: How many points around `best` have been tried since it stopped moving.
        confirmed: Whether each of them lay on the wall of a minimum.
        evaluations: Of the function and its derivatives.
    """

    best: Quadratic
    landscape: Landscape
    damping: Scalar
    first: Scalar
    lowest: Scalar
    probes: Int[Array, ""]
    confirmed: Flag
    evaluations: Int[Array, ""]


class Found(NamedTuple):
    """The end of a search."""

    x: Point
    value: Scalar
    converged: Flag


def begin(start: Point, first: Scalar) -> Search:
    """A search that accepts no point whose value is above `first` by more than the objective's rounding."""
    unknown, zero, none = newton.unknown(start), jnp.zeros_like(first), jnp.zeros((), jnp.int32)
    flat = Landscape(unknown.step, unknown.step, zero, zero)
    return Search(unknown, flat, zero + 1, first, unknown.value, none, jnp.asarray(False), none)


def unfinished(search: Search) -> Flag:
    """Whether there are probes still to make, and evaluations left for them."""
    budget = newton.EVALUATIONS + EVALUATIONS_PER_VARIABLE * sum(x.size for x in search.best.x)
    return (search.probes < PROBES) & (search.evaluations < budget)


def next_point(search: Search, box: Box) -> Point:
    """Where to evaluate next: one step ahead, or at a probe once steps gain nothing."""
    ahead, probing = _ahead(search, box)
    return select(probing, box.nudge(search.best.x, _probe(search)), ahead)


def advance(search: Search, box: Box, x: Point, expansion: Expansion) -> Search:
    """Accept or reject the point that `next_point` gave."""
    is_first = (search.evaluations == 0) & jnp.isnan(search.first)
    search = search._replace(first=jnp.where(is_first, expansion.value, search.first))
    best, landscape, damping, first, lowest, probes, confirmed, evaluations = search
    _, probing = _ahead(search, box)
    trial, there = newton.quadratic(x, expansion, box, newton.LONGEST_STEP)
    accept = _is_better(search, trial, there, probing)

    # The very last float of a well like x⁴ has no curvature. It keeps its neighbour's, for the probes.
    convex = jnp.isfinite(trial.residual)
    last_float = ~convex & (jnp.maximum(best.residual, largest(trial.step)) < 4 * jnp.finfo(first.dtype).eps)
    trial = trial._replace(residual=jnp.where(last_float, best.residual, trial.residual))
    there = select(last_float, landscape, there)

    # The wall of a minimum curves upwards. At the farthest pair of probes it also slopes away from `best`.
    moved = [(new - old) / old for new, old in zip(trial.x, best.x, strict=True)]
    rises = (dot(there.gradient, moved) > 0) | (largest(moved) == 0)
    on_wall = convex & ((probes < PROBES - 2) | rises)
    stays = probing & ~accept
    # The start keeps its value even if there is no step from it, as where its gradient is NaN.
    kept = best._replace(value=jnp.where(evaluations == 0, trial.value, best.value))
    return Search(
        best=select(accept, trial, kept),
        landscape=select(accept, there, landscape),
        damping=jnp.where(stays, damping, newton.next_damping(best, trial, accept, damping)),
        first=first,
        lowest=jnp.where(accept, jnp.minimum(lowest, trial.value), lowest),
        probes=jnp.where(stays, probes + 1, 0),
        confirmed=accept | (confirmed & (on_wall | ~probing)),
        evaluations=evaluations + 1,
    )


def finish(end: Search, box: Box, start: Point) -> Found:
    """The best point, its value, and whether it is a minimum. `start` is where the value was `first`."""
    best, first, settled = end.best, end.first, _settled(end)
    converged = (end.probes == PROBES) & end.confirmed & (settled | (best.residual <= tolerance(first)))
    converged &= newton.inside_limits(best.x) & _precise(end)
    # The last step gives x its remaining digits. Once settled it changes the value by less than ε of it.
    x = select(converged & settled, box.nudge(best.x, best.step), best.x)
    # From a start at the minimum, rounding may put the value above the first.
    worse = best.value > first
    return Found(select(worse & ~converged, start, x), jnp.where(worse, first, best.value), converged)


def _settled(search: Search) -> Flag:
    """Whether Newton's step is short and gains nothing.

    The step gains half the decrement, and REACH such steps REACH² times that. Neither shows below ε|value|.
    Once a step has failed, the objective's noise has been reached. Then a tenth of √tolerance is short
    enough, since the step squares its own error.
    """
    best, decrement, limit = search.best, search.landscape.decrement, tolerance(search.damping)
    rounding = jnp.finfo(decrement.dtype).eps * abs(best.value)
    at_noise = (search.damping < 1) & (best.residual <= limit**0.5 / 10) & (decrement <= rounding)
    return at_noise | ((best.residual <= limit) & (REACH**2 * decrement <= rounding))


def _rounding(value: Scalar, first: Scalar) -> Scalar:
    """The error to expect in a value: 64 roundings of its terms.

    A value near zero may be a difference of large terms. The fall from the start hints at their size.
    """
    return 64 * jnp.finfo(first.dtype).eps * (abs(value) + abs(first - value))


def _ahead(search: Search, box: Box) -> tuple[Point, Flag]:
    """The point one step ahead, and whether to probe instead, since it is the same point or no lower."""
    ahead = box.nudge(search.best.x, _step(search))
    stuck = largest(new - old for new, old in zip(ahead, search.best.x, strict=True)) == 0
    return ahead, (search.evaluations > 0) & (stuck | _settled(search))


def _step(search: Search) -> Point:
    """Newton's step, damped.

    With a negative curvature made positive, the step doubles the distance from a saddle. Within a few floats
    of it, rounding in x undoes that, so a push of 1024 floats downhill is added.
    """
    best, landscape = search.best, search.landscape
    push, length = 1024 * jnp.finfo(best.value.dtype).eps, largest(landscape.direction)
    near_saddle = jnp.isinf(best.residual) & (search.damping >= 1) & (largest(best.step) < push / 2)
    near_saddle &= (landscape.curvature > 0) & (length > 0)
    size = jnp.where(dot(landscape.gradient, landscape.direction) > 0, -push, push) / length
    pairs = zip(newton.damped(best, search.damping), landscape.direction, strict=True)
    return [jnp.where(near_saddle, part + size * away, part) for part, away in pairs]


def _probe(search: Search) -> Point:
    """The step of the next probe, to either side in turn.

    `direction` is scaled so that a times it raises the value by about a²/2. So Newton's step has
    a = √decrement, one float in each variable has a = ε √curvature, and a rise that rounding just hides has
    a = √rounding.
    """
    best, landscape, probes = search.best, search.landscape, search.probes
    eps, length = jnp.finfo(best.value.dtype).eps, largest(landscape.direction)
    one_step, one_float = jnp.sqrt(landscape.decrement), eps * jnp.sqrt(landscape.curvature)
    first_pair = jnp.maximum(SHORT_REACH * one_step, jnp.minimum(one_float, eps**0.5 / length))
    near = jnp.where(probes < 2, first_pair, jnp.maximum(REACH * one_step, one_float))
    hidden = jnp.sqrt(_rounding(best.value, search.first))
    # Where the curvature is a minimum's, one rounding of the 64 is enough, and no more than REACH tolerances.
    in_a_well = jnp.minimum(hidden / 8, REACH * tolerance(best.value) / length)
    far = jnp.where(jnp.isfinite(best.residual), in_a_well, hidden)
    size = jnp.where(probes < PROBES - 2, near, jnp.maximum(near, far))
    size = jnp.minimum(size, 0.1 / length)  # a tenth in ln x is no longer nearby
    size = jnp.where(probes % 2 == 0, size, -size)
    return [jnp.where(part == 0, 0, size * part) for part in landscape.direction]


def _is_better(search: Search, trial: Quadratic, there: Landscape, probing: Flag) -> Flag:
    """Whether a trial takes the place of the best point."""
    best, landscape, first, lowest = search.best, search.landscape, search.first, search.lowest
    eps = jnp.finfo(first.dtype).eps
    finite, no_higher, closing = newton.compare(best, trial)
    # A residual may also shrink by a jump up a wall or into another well. Within one well a short step
    # lowers the decrement and hardly changes the curvature.
    closing &= ~probing & (there.decrement <= landscape.decrement)
    closing &= abs(there.curvature - landscape.curvature) <= landscape.curvature / 4
    # Short steps must make progress, or they would wander in the rounding for ever.
    better = (trial.value < lowest) | closing | (no_higher & (best.residual > tolerance(first)))
    # A probe that is lower by more than a few roundings leads off a saddle or past an inflection.
    better = jnp.where(probing, trial.value < lowest - 16 * eps * abs(lowest), better)
    # From a start at the minimum, an objective's noise may put every other point higher. While the
    # derivatives show that the search closes in, that noise may take up to half of the digits.
    at_minimum = closing & (landscape.decrement <= eps**0.5 * abs(first))
    noise = jnp.where(at_minimum, 4 * eps**0.5, 256 * eps) * abs(first)
    return better & finite & ~(trial.value > first + noise)


def _precise(end: Search) -> Flag:
    """Whether the value has all its digits."""
    value, decrement, curvature = end.best.value, end.landscape.decrement, end.landscape.curvature
    # A well may be too narrow for any float to reach its bottom. Only a value of zero has no digits to lose.
    reached = (decrement <= _rounding(value, end.first)) | (abs(value) <= REACH * decrement)
    # Underflow would fake a vanishing slope. A size has all its digits only above tiny/ε.
    info = jnp.finfo(value.dtype)
    sizes = abs(value), jnp.minimum(abs(end.first), curvature), curvature * info.eps**2
    return reached & ((largest(sizes) > info.tiny / info.eps) | (curvature == 0))

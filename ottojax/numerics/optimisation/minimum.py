"""Newton's method for a function of which nothing is known, with a check that it ends in a minimum.

A short step does not show a minimum: steps also shrink towards an inflection, and any step is short beside
a narrow peak. So the search goes on until the value cannot fall, and then looks to both sides.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ottojax.numerics.algebra.linear import dot
from ottojax.numerics.optimisation import newton
from ottojax.numerics.optimisation.newton import Box, Objective, Point, Quadratic, Shape, largest, tolerance
from ottojax.numerics.special.elementary import select

EVALUATIONS_PER_VARIABLE = 50
# The stationary point of (x − c)^p is p − 1 Newton steps away. Three pairs of looks go just past a cubic's,
# since a longer look may leave a curved valley, then REACH steps, and then as far as rounding hides a rise.
SHORT_REACH, REACH = 4, 16
LOOKS = 6


class _Search(NamedTuple):
    best: Quadratic
    shape: Shape
    damping: Array
    record: Array  # the lowest value so far
    looks: Array  # how often it has looked around `best`
    confirmed: Array  # whether it saw the walls of a minimum each time
    evaluations: Array


def _settled(state: _Search) -> Array:
    """Whether Newton's step is short and gains nothing. Less is asked once noise has made a step fail."""
    best, fall, limit = state.best, state.shape.fall, tolerance(state.damping)
    rounding = jnp.finfo(fall.dtype).eps * abs(best.value)
    at_noise = (state.damping < 1) & (best.residual <= limit**0.5 / 10) & (fall <= rounding)
    return at_noise | (best.residual <= limit) & (REACH**2 * fall <= rounding)


def _rounding(value: Array, first: Array) -> Array:
    """A value near zero may be a difference of large terms. The fall from the start hints at their size."""
    return 64 * jnp.finfo(first.dtype).eps * (abs(value) + abs(first - value))


def _step(state: _Search) -> Point:
    """Steps away from a saddle double each time, but need a push to get clear of the rounding in x."""
    best, shape = state.best, state.shape
    push, length = 1024 * jnp.finfo(best.value.dtype).eps, largest(shape.direction)
    creeping = jnp.isinf(best.residual) & (state.damping >= 1) & (largest(best.step) < push / 2)
    creeping &= (shape.curvature > 0) & (length > 0)
    size = jnp.where(dot(shape.gradient, shape.direction) > 0, -push, push) / length
    pairs = zip(newton.damped(best, state.damping), shape.direction, strict=True)
    return [jnp.where(creeping, part + size * away, part) for part, away in pairs]


def _look(state: _Search, first: Array) -> Point:
    """The step of the next look."""
    best, shape, looks = state.best, state.shape, state.looks
    eps, length = jnp.finfo(first.dtype).eps, largest(shape.direction)
    step, least = jnp.sqrt(shape.fall), eps * jnp.sqrt(shape.curvature)  # the least that moves every variable
    nearest = jnp.maximum(SHORT_REACH * step, jnp.minimum(least, eps**0.5 / length))
    near = jnp.where(looks < 2, nearest, jnp.maximum(REACH * step, least))
    far = jnp.sqrt(_rounding(best.value, first))
    far = jnp.where(jnp.isfinite(best.residual), jnp.minimum(far / 8, REACH * tolerance(first) / length), far)
    size = jnp.minimum(jnp.where(looks < 4, near, jnp.maximum(near, far)), 0.1 / length)
    size = jnp.where(looks % 2 == 0, size, -size)
    return [jnp.where(part == 0, 0, size * part) for part in shape.direction]


def _advance(objective: Objective, box: Box, first: Array, state: _Search) -> _Search:
    best, shape, damping, record, looks, confirmed, evaluations = state
    eps = jnp.finfo(first.dtype).eps
    ahead = box.nudge(best.x, _step(state))
    stuck = largest(a - b for a, b in zip(ahead, best.x, strict=True)) == 0
    looking = (evaluations > 0) & (stuck | _settled(state))
    x = select(looking, box.nudge(best.x, _look(state, first)), ahead)
    trial, there = newton.quadratic(x, newton.expand(objective, x), box, newton.LONGEST_STEP)

    finite, level, closing = newton.compare(best, trial)
    # A residual may also shrink by a jump up a wall or into another well, which these give away.
    closing &= ~looking & (there.fall <= shape.fall)
    closing &= abs(there.curvature - shape.curvature) <= shape.curvature / 4
    # Short steps must make progress, or they would wander in the rounding for ever.
    better = (trial.value < record) | closing | level & (best.residual > tolerance(first))
    # A look that finds lower ground leads off a saddle or past an inflection.
    better = jnp.where(looking, trial.value < record - 16 * eps * abs(record), better)
    # From a start at the minimum, an objective's noise may put every other point higher.
    noise = jnp.where(closing & (shape.fall <= eps**0.5 * abs(first)), 4 * eps**0.5, 256 * eps) * abs(first)
    accept = better & finite & ~(trial.value > first + noise)

    wall = jnp.isfinite(trial.residual)
    # The very last float of a well like x⁴ has no curvature. It keeps its neighbour's, for the looks to test.
    bottom = ~wall & (jnp.maximum(best.residual, largest(trial.step)) < 4 * eps)
    trial = trial._replace(residual=jnp.where(bottom, best.residual, trial.residual))
    there = select(bottom, shape, there)
    moved = [(a - b) / b for a, b in zip(trial.x, best.x, strict=True)]
    wall &= (looks < 4) | (dot(there.gradient, moved) > 0) | (largest(moved) == 0)
    return _Search(
        select(accept, trial, best),
        select(accept, there, shape),
        jnp.where(looking & ~accept, damping, newton.next_damping(best, trial, accept, damping)),
        jnp.where(accept, jnp.minimum(record, trial.value), record),
        jnp.where(looking & ~accept, looks + 1, 0),
        accept | confirmed & (wall | ~looking),
        evaluations + 1,
    )


def _precise(end: _Search, first: Array) -> Array:
    """Whether the value has all its digits."""
    value, fall, info = end.best.value, end.shape.fall, jnp.finfo(first.dtype)
    # A well may be too narrow for any float to reach its bottom. Only a value of zero has no digits to lose.
    reached = (fall <= _rounding(value, first)) | (abs(value) <= REACH * fall)
    # Underflow would fake a vanishing slope.
    small, curvature = info.tiny / info.eps, end.shape.curvature
    sizes = abs(value), jnp.minimum(abs(first), curvature), curvature * info.eps**2
    return reached & ((largest(sizes) > small) | (curvature == 0))


def minimum(objective: Objective, start: Point, box: Box, first: Array) -> tuple[Point, Array]:
    """Go from start towards a local minimum of any function. Returns the point and whether it is one.

    No point is accepted whose value is above `first` by more than the objective's rounding.
    """
    budget = newton.EVALUATIONS + EVALUATIONS_PER_VARIABLE * sum(x.size for x in start)
    unknown, zero, none = newton.unknown(start), jnp.zeros_like(first), jnp.zeros((), jnp.int32)
    flat = Shape(unknown.step, unknown.step, zero, zero)
    end = lax.while_loop(
        lambda state: (state.looks < LOOKS) & (state.evaluations < budget),
        lambda state: _advance(objective, box, first, state),
        _Search(unknown, flat, zero + 1, unknown.value, none, jnp.asarray(False), none),
    )
    best, settled = end.best, _settled(end)
    converged = (end.looks == LOOKS) & end.confirmed & (settled | (best.residual <= tolerance(first)))
    converged &= newton.inside_limits(best.x) & _precise(end, first)
    return select(converged & settled, box.nudge(best.x, best.step), best.x), converged

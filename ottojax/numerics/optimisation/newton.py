"""Damped Newton steps on the logarithms of positive variables, within bounds.

Bounds are met by projection, as in Bertsekas's projected Newton method. A point is a list of blocks, in
either layout of `linear`.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ottojax.compiler.fusion import stored
from ottojax.numerics.algebra.linear import Dense, Unrolled, Vector, dot, matrix_of
from ottojax.numerics.special.elementary import by_precision, select

Point = Vector
Objective = Callable[[Point], Array]

EVALUATIONS = 200
LONGEST_STEP = 2.0  # in the logarithm: a quadratic model says little beyond that


class Box(NamedTuple):
    """The bounds of each variable."""

    lower: Point
    upper: Point

    def move(self, x: Point, step: Point) -> Point:
        """x e^step, stopped exactly on a bound."""
        moved = [value * jnp.exp(length) for value, length in zip(x, step, strict=True)]
        return self.clip(moved)

    def nudge(self, x: Point, step: Point) -> Point:
        """`move`, with a short step rounded only once, so that it can land on any float."""
        pairs = zip(x, step, strict=True)
        return self.clip([jnp.where(abs(d) < 1e-5, v + v * d, v * jnp.exp(d)) for v, d in pairs])

    def clip(self, x: Point) -> Point:
        """The nearest point inside. Selects, so that a point on a bound keeps its whole derivative."""
        return [
            jnp.where(value < low, low, jnp.where(value > high, high, value))
            for value, low, high in zip(x, self.lower, self.upper, strict=True)
        ]


def limits(like: Point) -> Box:
    """Bounds that keep every trial point positive and finite."""
    info = jnp.finfo(like[0].dtype)
    return Box(*([jnp.full_like(x, limit) for x in like] for limit in (info.tiny, info.max / 16)))


def inside_limits(x: Point) -> Array:
    """A point that ran into those limits has no minimum to find."""
    info = jnp.finfo(x[0].dtype)
    return functools.reduce(jnp.logical_and, (jnp.all((v > 4 * info.tiny) & (v < info.max / 64)) for v in x))


def largest(values: Iterable[Array]) -> Array:
    """The largest absolute value."""
    return functools.reduce(jnp.maximum, (abs(value).max() for value in values))


def tolerance(x: Array) -> float:
    """Newton's step is at most this long at a converged point. That step is then taken too."""
    return by_precision(x, 1e-8, 1e-3)


class Expansion(NamedTuple):
    """A function at a point, with its derivatives in the logarithms of the variables."""

    value: Array
    gradient: Point
    hessian: Unrolled | Dense
    extra: Any = ()  # whatever else the caller wants to have at the minimum


def expand(objective: Objective, x: Point) -> Expansion:
    """The expansion by automatic differentiation."""

    def scaled(change: Point) -> Array:  # relative changes keep every derivative at the size of the value
        return objective([value + value * part for value, part in zip(x, change, strict=True)])

    (value, gradient), linear = jax.linearize(jax.value_and_grad(scaled), [jnp.zeros_like(v) for v in x])
    # Stored, or a CPU would compute them again for each of their users.
    value, gradient = jax.tree.map(stored, (value, gradient))
    hessian = matrix_of(lambda t: [stored(column) for column in linear(t)[1]], x)
    return Expansion(value, gradient, hessian.plus_diagonal(gradient))


class Quadratic(NamedTuple):
    """Newton's step from a point."""

    x: Point
    value: Array
    step: Point
    residual: Array  # the length of the step, or infinity where the curvature is not that of a minimum


class Shape(NamedTuple):
    """What else `minimum.minimum` knows about a point."""

    gradient: Point
    direction: Point  # to look along, as in `linear.Unrolled.downhill`
    curvature: Array  # the largest of any free variable
    fall: Array  # twice what the step should gain


def quadratic(x: Point, there: Expansion, box: Box | None, longest: float) -> tuple[Quadratic, Shape]:
    """The step from x, with the variables that a bound stops held there."""
    value, gradient, hessian, _ = there
    pull, held = [-slope for slope in gradient], [jnp.zeros(value.shape, bool) for value in x]
    diagonal = hessian.diagonal()
    if box is not None:
        for i, (v, g, row, low, high) in enumerate(zip(x, gradient, hessian.row_sizes(), *box, strict=True)):
            target = jnp.where(g > 0, low, high)
            gap = (target - v) / jnp.minimum(target, v)
            # A variable is held if its own Newton step would reach the bound that it is pushed against.
            # A slope that rounding in x could reverse holds nothing: there the curvature must decide.
            pushed = (abs(g) > 16 * jnp.finfo(v.dtype).eps * row) | ~jnp.isfinite(row)
            reaches = (gap == 0) | (abs(gap * diagonal[i]) <= abs(g)) & (abs(gap) < 1)
            held[i] = pushed & (g != 0) & ~jnp.isnan(g) & reaches | (low == high)
            # Twice the gap, so that rounding cannot leave a held variable just short of its bound.
            pull[i] = jnp.where(held[i], 2 * gap, -g)
        hessian = hessian.without(held)
    step, direction, definite = hessian.downhill(pull, gradient)
    length = largest(step)
    step = [part / jnp.maximum(1, length / longest) for part in step]

    def free(parts: Point) -> Point:
        return [jnp.where(fixed, 0, part) for fixed, part in zip(held, parts, strict=True)]

    slopes = [jnp.where(part == 0, 0, g) for part, g in zip(step, gradient, strict=True)]
    shape = Shape(free(gradient), free(direction), largest(free(diagonal)), abs(dot(slopes, step)))
    return Quadratic(x, value, step, jnp.where(definite, length, jnp.inf)), shape


def unknown(start: Point) -> Quadratic:
    """The first pass of a loop evaluates the start, so that the objective's Hessian is compiled only once."""
    infinity = jnp.full((), jnp.inf, start[0].dtype)
    return Quadratic(start, infinity, [jnp.zeros_like(x) for x in start], infinity)


def damped(model: Quadratic, damping: Array) -> Point:
    """The step to try. Damping above 1 speeds up the variables that are on a plateau, and only those."""
    return [part * jnp.where(abs(part) > 0.5, damping, jnp.minimum(damping, 1)) for part in model.step]


def next_damping(best: Quadratic, trial: Quadratic, accept: Array, damping: Array) -> Array:
    """Long steps that do not shrink mean a plateau, which may be hundreds of e-folds wide."""
    plateau = (trial.residual > 0.5) & (trial.residual >= 0.9 * best.residual)
    return jnp.where(accept, jnp.where(plateau, jnp.clip(2 * damping, 1, 16), 1), damping / 3)


def compare(best: Quadratic, trial: Quadratic) -> tuple[Array, Array, Array]:
    """Whether a trial is finite, whether it is no higher, and whether it closes in on a minimum.

    Close to the minimum, rounding hides the change in value, and a shrinking residual must decide.
    """
    finite = jnp.isfinite(trial.value) & jnp.isfinite(largest(trial.step))
    level = trial.value <= best.value + 8 * jnp.finfo(best.value.dtype).eps * abs(best.value)
    closing = (best.residual < tolerance(best.value) ** 0.5) & (trial.residual < 0.9 * best.residual)
    return finite, level, closing


def refine(
    expansion: Callable[[Point], Expansion], start: Point, extra: Any = None, longest: float = LONGEST_STEP
) -> tuple[Point, Array, Any]:
    """The minimum of a function that is known to have a broad one, and no other stationary point nearby.

    Args:
        expansion: Gives the function and its derivatives at a point.
        start: The first point.
        extra: Arrays like the expansion's `extra`, if that is wanted. It costs one more evaluation.
        longest: The longest step in the logarithms, outside plateaus.

    Returns:
        The point, whether the residual test was met, and `extra` there.
    """
    one, box = jnp.ones((), start[0].dtype), limits(start)
    limit, eps = tolerance(one), jnp.finfo(one.dtype).eps

    def unfinished(state: Any) -> Array:
        best, _, damping, count, arrived = state
        going = (best.residual > limit) & ((count == 0) | (damping * largest(best.step) > eps))
        return (going if extra is None else going | (best.residual <= limit) & ~arrived) & (
            count < EVALUATIONS
        )

    def advance(state: Any) -> Any:
        best, kept, damping, count, _ = state
        x, arrived = box.move(best.x, damped(best, damping)), best.residual <= limit
        there = expansion(x)
        trial = Quadratic(x, *jax.tree.map(stored, quadratic(x, there, None, longest)[0][1:]))
        finite, level, closing = compare(best, trial)
        accept = stored((finite & (level | closing | arrived)).astype(one.dtype)) > 0
        found = select(accept, (trial, None if extra is None else there.extra), (best, kept))
        return *found, next_damping(best, trial, accept, damping), count + 1, arrived

    best, extra, *_ = lax.while_loop(unfinished, advance, (unknown(start), extra, one, 0, False))
    converged = best.residual <= limit
    x = select(converged, box.move(best.x, best.step), best.x) if extra is None else best.x
    return x, converged & inside_limits(x), extra

"""Damped Newton steps on the logarithms of positive variables, within bounds.

Bounds are met by projection, as in Bertsekas's projected Newton method. A point is a list of blocks, in
either layout of `linear`.
"""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from ottojax.compiler import flow
from ottojax.compiler.fusion import stored
from ottojax.numerics.algebra.linear import Dense, Unrolled, Vector, dot
from ottojax.numerics.special.elementary import by_precision, select

Point = Vector
Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Objective = Callable[[Point], Scalar]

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
        """`move`, with a short step rounded only once, so that it can land on any float.

        Below 1e-5, x(1 + d) misses x e^d by under 1e-5 of the step, which the next step mends.
        """
        pairs = zip(x, step, strict=True)
        return self.clip([jnp.where(abs(d) < 1e-5, v + v * d, v * jnp.exp(d)) for v, d in pairs])

    def clip(self, x: Point) -> Point:
        """The nearest point inside. Selects, so that a point on a bound keeps its whole derivative."""
        return [
            jnp.where(value < low, low, jnp.where(value > high, high, value))
            for value, low, high in zip(x, self.lower, self.upper, strict=True)
        ]


def limits(like: Point) -> Box:
    """Bounds that keep every trial point positive and finite, with room for a step of e² < 16."""
    info = jnp.finfo(like[0].dtype)
    return Box(*([jnp.full_like(x, limit) for x in like] for limit in (info.tiny, info.max / 16)))


def inside_limits(x: Point) -> Flag:
    """A point that ran into those limits has no minimum to find."""
    info = jnp.finfo(x[0].dtype)
    clear = (jnp.all((v > 4 * info.tiny) & (v < info.max / 64)) for v in x)  # by a factor of 4
    return functools.reduce(jnp.logical_and, clear)


def largest(values: Iterable[Array]) -> Scalar:
    """The largest absolute value."""
    return functools.reduce(jnp.maximum, (abs(value).max() for value in values))


def tolerance(x: Array) -> float:
    """Newton's step is at most this long at a converged point. That step is then taken too.

    It squares the error, so the tolerance is near √ε: 1e-8 leaves 1e-16, and in float32 1e-3 leaves 1e-6.
    """
    return by_precision(x, 1e-8, 1e-3)


class Expansion(NamedTuple):
    """A function at a point, with its derivatives in the logarithms of the variables."""

    value: Scalar
    gradient: Point
    hessian: Unrolled | Dense
    extra: PyTree[Array] = ()  # whatever else the caller wants to have at the minimum


class Quadratic(NamedTuple):
    """Newton's step from a point."""

    x: Point
    value: Scalar
    step: Point
    residual: Scalar  # the length of the step, or infinity where the curvature is not that of a minimum


class Landscape(NamedTuple):
    """What else a `minimum.Search` knows about a point."""

    gradient: Point
    direction: Point  # to probe along, as in `linear.Unrolled.downhill`
    curvature: Scalar  # the largest of any free variable
    decrement: Scalar  # gᵀH⁻¹g, which is twice what the step should gain


def _against_bounds(x: Point, there: Expansion, box: Box) -> tuple[list[Array], Point]:
    """Which variables a bound holds, and the right side of Newton's system, which takes those to it."""
    held, right_side = [], []
    rows = zip(x, there.gradient, there.hessian.diagonal(), there.hessian.row_sizes(), *box, strict=True)
    for value, slope, curvature, row_size, low, high in rows:
        target = jnp.where(slope > 0, low, high)
        gap = (target - value) / jnp.minimum(target, value)  # at least the distance in ln x
        # Rounding each x by ε changes a slope by up to ε times its row of the Hessian. A slope within a few
        # of those holds nothing: there the curvature must decide.
        pushed = (abs(slope) > 16 * jnp.finfo(value.dtype).eps * row_size) | ~jnp.isfinite(row_size)
        # The variable's own Newton step, slope/curvature, would reach the bound.
        reaches = (gap == 0) | ((abs(gap * curvature) <= abs(slope)) & (abs(gap) < 1))
        held.append((pushed & (slope != 0) & ~jnp.isnan(slope) & reaches) | (low == high))
        # Twice the gap, so that rounding cannot leave a held variable just short of its bound.
        right_side.append(jnp.where(held[-1], 2 * gap, -slope))
    return held, right_side


def quadratic(x: Point, there: Expansion, box: Box | None, longest: float) -> tuple[Quadratic, Landscape]:
    """The step from x, with the variables that a bound stops held there."""
    value, gradient, hessian, _ = there
    diagonal = hessian.diagonal()
    if box is None:
        right_side, held = [-slope for slope in gradient], [jnp.zeros(part.shape, bool) for part in x]
    else:
        held, right_side = _against_bounds(x, there, box)
        hessian = hessian.without(held)
    step, direction, definite = hessian.downhill(right_side, gradient)
    length = largest(step)
    step = [part / jnp.maximum(1, length / longest) for part in step]

    def free(parts: Point) -> Point:
        return [jnp.where(fixed, 0, part) for fixed, part in zip(held, parts, strict=True)]

    slopes = [jnp.where(part == 0, 0, g) for part, g in zip(step, gradient, strict=True)]
    landscape = Landscape(free(gradient), free(direction), largest(free(diagonal)), abs(dot(slopes, step)))
    return Quadratic(x, value, step, jnp.where(definite, length, jnp.inf)), landscape


def unknown(start: Point) -> Quadratic:
    """The first pass of a loop evaluates the start, so that the objective's Hessian is compiled only once."""
    infinity = jnp.full((), jnp.inf, start[0].dtype)
    return Quadratic(start, infinity, [jnp.zeros_like(x) for x in start], infinity)


def damped(model: Quadratic, damping: Scalar) -> Point:
    """The step to try. Damping above 1 speeds up the variables that are on a plateau, and only those."""
    return [part * jnp.where(abs(part) > 0.5, damping, jnp.minimum(damping, 1)) for part in model.step]


def next_damping(best: Quadratic, trial: Quadratic, accept: Flag, damping: Scalar) -> Scalar:
    """Long steps that do not shrink mean a plateau, which may be hundreds of e-folds wide.

    On a tail like c + 1/x, Newton's step in ln x is 1 wherever it starts. Doubling it up to 16 crosses all
    700 e-folds of float64 within `EVALUATIONS`. A step that fails is tried again at a third of its length.
    """
    plateau = (trial.residual > 0.5) & (trial.residual >= 0.9 * best.residual)
    return jnp.where(accept, jnp.where(plateau, jnp.clip(2 * damping, 1, 16), 1), damping / 3)


def compare(best: Quadratic, trial: Quadratic) -> tuple[Flag, Flag, Flag]:
    """Whether a trial is finite, whether it is no higher, and whether it closes in on a minimum.

    Close to the minimum, rounding hides the change in value, and a shrinking residual must decide. A step d
    changes the value by about d², so it is trusted from √tolerance down, where d² is the tolerance itself.
    """
    finite = jnp.isfinite(trial.value) & jnp.isfinite(largest(trial.step))
    no_higher = trial.value <= best.value + 8 * jnp.finfo(best.value.dtype).eps * abs(best.value)
    closing = (best.residual < tolerance(best.value) ** 0.5) & (trial.residual < 0.9 * best.residual)
    return finite, no_higher, closing


class _Refinement(NamedTuple):
    best: Quadratic
    extra: PyTree[Array]  # at the best point
    damping: Scalar
    evaluations: Int[Array, ""] | int
    arrived: Flag | bool  # whether the step from a converged point has been evaluated too


def refine(
    expansion: Callable[[Point], Expansion],
    start: Point,
    extra: PyTree[Array] = None,
    longest: float = LONGEST_STEP,
) -> tuple[Point, Flag, PyTree[Array]]:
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

    def unfinished(state: _Refinement) -> Flag:
        best, _, damping, count, arrived = state
        # A step below ε in ln x moves no float, so damping it further is of no use.
        going = (best.residual > limit) & ((count == 0) | (damping * largest(best.step) > eps))
        if extra is not None:
            going |= (best.residual <= limit) & jnp.logical_not(arrived)
        return going & (count < EVALUATIONS)

    def advance(state: _Refinement) -> _Refinement:
        best, kept, damping, count, _ = state
        x, arrived = box.move(best.x, damped(best, damping)), best.residual <= limit
        there = expansion(x)
        model, _ = quadratic(x, there, None, longest)
        trial = Quadratic(x, *jax.tree.map(stored, (model.value, model.step, model.residual)))
        finite, no_higher, closing = compare(best, trial)
        accept = stored((finite & (no_higher | closing | arrived)).astype(one.dtype)) > 0
        new, kept = select(accept, (trial, None if extra is None else there.extra), (best, kept))
        return _Refinement(new, kept, next_damping(best, trial, accept, damping), count + 1, arrived)

    end = flow.while_loop(unfinished, advance, _Refinement(unknown(start), extra, one, 0, False))
    best, converged = end.best, end.best.residual <= limit
    x = select(converged, box.move(best.x, best.step), best.x) if extra is None else best.x
    return x, converged & inside_limits(x), end.extra

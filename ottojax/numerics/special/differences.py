"""Divided differences f[x, y] and f[x, y, z] that keep their digits as the points meet.

The quotient (f(y) − f(x))/(y − x) then cancels, and the mean of the slopes at x and y becomes exact. The mean
is taken wherever the two agree within the rounding of the quotient, which needs no knowledge of the scale of
f. The worst errors are where the one takes over from the other: ε^(2/3) for f[x, y], and ε^(1/2) for
f[x, y, z].
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ottojax.numerics.special.elementary import select

Values = Float[Array, "*points"]

ROUNDINGS = 8  # of a value, from the few operations of an ordinary formula


class Sample(NamedTuple):
    """A function and its first two derivatives at some points."""

    x: Values
    value: Values
    slope: Values
    curvature: Values


def sampled(function: Callable[[Values], Values], x: Values) -> Sample:
    """For a function that acts on each point alone."""

    def with_slope(x: Values) -> tuple[Values, Values]:
        return jax.jvp(function, (x,), (jnp.ones_like(x),))

    (value, slope), (_, curvature) = jax.jvp(with_slope, (x,), (jnp.ones_like(x),))
    # An infinite or undefined one belongs to a cusp. It cancels unless two points meet there.
    slope = jnp.where(jnp.isfinite(slope), slope, 0)
    curvature = jnp.where(jnp.isfinite(curvature), curvature, 0)
    return Sample(x, value, slope, jax.lax.stop_gradient(curvature))


def divided_difference(points: Sequence[Sample]) -> Values:
    """At two or three points, each an array of one shape."""
    points = list(points)
    for i in (0, 1, 0) if len(points) == 3 else ():  # in rising order, so that the last divisor is widest
        low, high = points[i : i + 2]
        points[i : i + 2] = select(low.x <= high.x, [low, high], [high, low])
    return _with_error(points)[0]


def _with_error(points: list[Sample]) -> tuple[Values, Values]:
    first, last, order = points[0], points[-1], len(points) - 1
    eps = float(np.finfo(first.x.dtype).eps)
    if order == 0:
        size = abs(first.value) + abs(first.x * first.slope)
        return first.value, ROUNDINGS * eps * jax.lax.stop_gradient(size)

    (lower, lower_error), (upper, upper_error) = _with_error(points[:-1]), _with_error(points[1:])
    span = last.x - first.x
    # Points this close always count as met, in case the formula's own rounding is worse than assumed.
    have_met = abs(span) <= eps ** (2 / 3) * abs(first.x)
    inverse = 1 / jnp.where(have_met, 1, span)
    quotient, error = (upper - lower) * inverse, (lower_error + upper_error) * abs(inverse)
    derivatives = [point.slope if order == 1 else point.curvature for point in points]
    mean = sum(derivatives[1:], derivatives[0]) / math.factorial(order + 1)

    # Far apart they agree by chance if f is flat, but their derivatives in a parameter would not.
    are_near = abs(span) < eps**0.2 * jnp.maximum(abs(first.x).max(), 1)
    takes_mean = have_met | are_near & (abs(mean - quotient) < error)
    # That of the trapezoidal rule, for the next order to build on.
    mean_error = abs(span * (last.curvature - first.curvature)) / 12 + ROUNDINGS * eps * abs(mean)
    error = jax.lax.stop_gradient(jnp.where(takes_mean, mean_error, error))
    return jnp.where(takes_mean, mean, quotient), error

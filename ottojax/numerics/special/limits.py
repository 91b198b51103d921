"""The limit of a function as its argument falls to zero, where it may be 0/0.

The function is followed down a ladder of points, a factor e apart. A formula like x/(eˣ − 1) turns into
rounding noise on the way, at a height that depends on its own scale. The noise shows, because values and
slopes then disagree: with the exponent p = x f′/f, a smooth function has ln f(ex) − ln f(x) ≈ p.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ottojax.compiler.internals.loops import largest_in_batch
from ottojax.numerics.special.elementary import by_precision

Values = Float[Array, " points"]

# Points in a whole ratio would often be rounded alike, which hides the noise. So would round numbers.
_FOUR = np.exp(np.arange(4.0))
_LADDER = np.exp(np.arange(-48.3, 28))  # from 1e-21 to 1e12 of the unit
# Lagrange's weights for the cubic through four points of the ladder, at zero.
_WEIGHTS = np.array([math.prod(y / (y - x) for y in _FOUR if y != x) for x in _FOUR])

# On a power law, ln f is a straight line and values and slopes agree to rounding. Near the limit of a smooth
# f they agree to about p/10. Noise of relative size e makes them differ by e, and adds e to p.
_AGREEMENT = 1e-3
_LEAST_POWER = 0.03  # an exponent well above that noise: f then falls to zero, or rises without bound


class Limit(NamedTuple):
    """A limit at zero.

    Attributes:
        value: Infinite if there is none, or if rounding hides it.
        points: Four arguments from which `extrapolated` gives it, for its derivatives in a parameter.
        is_smooth: Whether that is so. It is not for x^0.1, which is far from its limit at any float.
    """

    value: Float[Array, ""]
    points: Float[Array, "4"]
    is_smooth: Bool[Array, ""]


def extrapolated(values: Float[Array, "... 4"]) -> Float[Array, "..."]:
    """f(0) from f at x, ex, e²x and e³x, with an error of 17 x⁴ f⁗."""
    return (values * np.broadcast_to(_WEIGHTS.astype(values.dtype), values.shape)).sum(axis=-1)


def limit_at_zero(function: Callable[[Values], Values], unit: Float[Array, ""], wanted: Array) -> Limit:
    """The limit from above, of a function that is not negative.

    Args:
        function: Acts on each of an array of points.
        unit: A typical argument.
        wanted: If false, the result may be infinite where the limit would take long to find.
    """
    # Most functions are sound at a tiny argument. A higher power of this one would underflow.
    points = unit * (by_precision(unit, 1e-60, 1e-12) * _FOUR).astype(unit.dtype)
    values, powers = _with_exponents(function, points, unit)
    power, sound = powers.min(), _agree(values, powers).all()
    level = sound & (
        abs(powers[0]) <= _precision(unit) / 100
    )  # p is about the error of taking f for its limit
    falling = sound & (power > _LEAST_POWER)
    quick = Limit(jnp.where(level, values[0], jnp.where(falling, 0, jnp.inf)), points, level | (power > 0.3))

    def searched() -> Limit:
        return jax.tree.map(lambda a, b: jnp.where(level | falling, a, b), quick, _on_ladder(function, unit))

    unknown = (wanted & ~level & ~falling).astype(jnp.int32)
    return jax.lax.cond(largest_in_batch(unknown) > 0, searched, lambda: quick)


def _on_ladder(function: Callable[[Values], Values], unit: Float[Array, ""]) -> Limit:
    points = unit * _LADDER.astype(unit.dtype)
    values, powers = _with_exponents(function, points, unit)
    agree = _agree(values, powers)
    sound = agree[:-2] & agree[1:-1] & agree[2:]  # three in a row, since noise can agree once by chance
    lowest = sound.argmax()
    height, power = values[lowest + 2], powers[lowest + np.arange(4)].min()  # where the noise is least

    # Higher up there is less noise and more truncation. Neighbouring estimates agree best in between.
    # Noise goes as 1/x and truncation as x⁴, so the differences three, two and one rung below an
    # estimate bound its error when divided by e², e and 1, and the one above when divided by e⁴.
    estimates = extrapolated(jnp.stack([values[k : len(values) - 3 + k] for k in range(4)], axis=-1))
    steps = abs(jnp.diff(estimates))
    around = jnp.pad(steps, (3, 1), "edge")
    factors = np.exp([-2.0, -1.0, 0.0, -4.0]).tolist()
    errors = jnp.stack([factor * around[k : k + len(estimates)] for k, factor in enumerate(factors)]).max(
        axis=0
    )
    # The function may level off at another height on another scale.
    is_near = (np.arange(len(errors)) >= lowest) & (abs(estimates - height) <= _LEAST_POWER * height)
    errors = jnp.where(is_near, errors, jnp.inf)
    best = jnp.nan_to_num(errors, nan=jnp.inf).argmin()
    level = (abs(powers[lowest + 2]) <= _LEAST_POWER) & (errors[best] <= _precision(unit) * height)

    # It may be exactly zero below some point. That is noise if it has a slope there, or if the lowest
    # value that is not zero is unsound and yet near the height from which it fell.
    first, is_finite = (values != 0).argmax(), jnp.isfinite(values)
    fell_from_noise = sound.any() & (first < lowest) & (values[first] > _LEAST_POWER * height)
    vanishes = (values[0] == 0) & ~jnp.isinf(powers[0]) & ~fell_from_noise
    # A function of zero strength is 0 × ∞ where its formula fails. That is at x near ε, and a cubic is at
    # its best where ε/x is x⁴.
    is_off = is_finite.any() & (jnp.where(is_finite, values, 0) == 0).all()
    past_noise = points[is_finite.argmax()] * np.finfo(unit.dtype).eps ** -0.8

    falling = vanishes | is_off | sound.any() & (power > _LEAST_POWER)
    value = jnp.where(falling, 0, jnp.where(level, estimates[best], jnp.inf))
    start = jnp.where(
        vanishes, points[0], jnp.where(is_off, past_noise, points[jnp.where(falling, lowest, best)])
    )
    is_smooth = vanishes | is_off | jnp.where(falling, power > 0.9, level)
    return Limit(value, start * _FOUR.astype(unit.dtype), is_smooth)


def _with_exponents(
    function: Callable[[Values], Values], points: Values, unit: Array
) -> tuple[Values, Values]:
    """f, and x f′/f. If the slope overflows even at the unit, the next value stands in for it."""
    every = jnp.append(points, unit)
    values, slopes = jax.jvp(function, (every,), (every,))
    chords = jnp.pad(_rises(values[:-1]), (0, 1), "edge")
    overflows = jnp.isfinite(values[-1]) & ~jnp.isfinite(slopes[-1])
    return values[:-1], jnp.where(overflows, chords, (slopes / values)[:-1])


def _rises(values: Values) -> Float[Array, " steps"]:
    return jnp.log(values[1:] / values[:-1])


def _agree(values: Values, powers: Values) -> Bool[Array, " steps"]:
    return abs(_rises(values) - (powers[1:] + powers[:-1]) / 2) <= _AGREEMENT


def _precision(like: Array) -> float:
    """The relative error that a limit may have: the default tolerance of a machine's results."""
    return by_precision(like, 1e-9, 1e-3)

"""Special functions that keep their digits, and their derivatives, where the textbook forms cancel."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from ottojax.compiler.fusion import div, exp, sqrt

Grid = Float[Array, "*grid"]
Double = TypeVar("Double")
Single = TypeVar("Single")
Tree = TypeVar("Tree")  # a pytree of arrays


class Typed(Protocol):
    """Whatever has a float type."""

    @property
    def dtype(self) -> np.dtype: ...


class Arithmetic(Typed, Protocol):
    """An array, or `Conjugates`."""

    def __add__(self, other: Self | float, /) -> Self: ...
    def __sub__(self, other: Self | float, /) -> Self: ...
    def __rsub__(self, other: float, /) -> Self: ...
    def __mul__(self, other: Self | float, /) -> Self: ...


Number = TypeVar("Number", bound=Arithmetic)

# Below this x, x coth x − 1 comes from its series. Above, it is at least 0.082, so that subtracting the 1
# magnifies the rounding of the closed form by at most 13: one digit.
COTH_SERIES_LIMIT = 0.5


def horner(coefficients: Sequence[float], x: Number) -> Number:
    """c[0] + c[1] x + …, for two or more coefficients. Unrolled, so that it fuses with its surroundings."""
    total = x * coefficients[-1] + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        total = x * total + coefficient
    return total


def by_precision(x: Typed, double: Double, single: Single) -> Double | Single:
    """One of two constants, by the float type of x."""
    return double if x.dtype == jnp.float64 else single


def _coth_coefficients(count: int) -> list[float]:
    # p = x coth x obeys x p' = p − p² + x², which fixes each coefficient from the earlier ones.
    c = [Fraction(1, 3)]
    for n in range(2, count + 1):
        c.append(-sum((c[i] * c[n - 2 - i] for i in range(n - 1)), Fraction(0)) / (2 * n + 1))
    return [float(value) for value in c]


# coth has its nearest poles at ±iπ, so each term is (x/π)² ≤ 1/39 of the last. The first that is left out
# is 3e-18 of the sum after 11 terms, for float64, and 1e-8 after 5, for float32.
_COTH = _coth_coefficients(11)


def _coth_series(square: Number) -> Number:
    return square * horner(by_precision(square, _COTH, _COTH[:5]), square)


class CothTerms(NamedTuple, Generic[Number]):
    """With p = x coth x and θ = x d/dx. These close under θ, since θ bend = −2 bend lift.

    Attributes:
        lift: p − 1.
        rise: θp.
        bend: p − θp, which is (x/sinh x)².
    """

    lift: Number
    rise: Number
    bend: Number


def coth_terms_small(x: Number) -> CothTerms[Number]:
    """`coth_terms` for small x. Uses arithmetic alone, so x may be any kind of number."""
    square = x * x
    lift = _coth_series(square)
    p = lift + 1
    return CothTerms(lift, square - p * lift, p * p - square)


def coth_terms_large(x: Number, decay: Number) -> CothTerms[Number]:
    """`coth_terms` for large x, given decay = exp(−2x). Uses arithmetic alone."""
    ratio = div(x, 1 - decay)
    p = ratio * (decay + 1)
    bend = ratio * decay * ratio * 4  # in this order, a huge x meets its zero before it can overflow
    return CothTerms(p - 1, p - bend, bend)


def select(condition: Bool[Array, "*grid"], if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def coth_terms(x: Grid) -> CothTerms[Grid]:
    """x coth x − 1 and its logarithmic derivative, for x ≥ 0."""
    small = x < COTH_SERIES_LIMIT
    # Each branch gets a harmless argument where it is not taken, or it would poison gradients.
    low, high = jnp.where(small, x, 0), jnp.where(small, 1, x)
    return select(small, coth_terms_small(low), coth_terms_large(high, exp(-2 * high)))


# ln(2)/2 as a part of nine bits, whose product with any exponent k is exact even in float32, and the rest.
_SHORT, _REST = 355 / 1024, -1.0609722002734529e-04


def coth_core(x: Grid) -> Grid:
    """The costly part of `coth_terms`, as one number: x coth x less 1 for a small x, and less x beyond."""
    info, small, period = jnp.finfo(x.dtype), x < COTH_SERIES_LIMIT, math.log(2) / 2
    # One series serves both, since exp(−2x) = 2^(−k) (p − y)/(p + y) with y = x − k ln(2)/2 and p = y coth y.
    bias = info.maxexp - 1
    capped = jnp.where(x < bias * period, x, bias * period)
    k = jnp.floor(capped * (1 / period) + 0.5)
    y = jnp.where(small, x, capped - k * _SHORT - k * _REST)
    lift = _coth_series(y * y)
    # Adding 2^mantissa bits leaves the whole number bias − k in the lowest bits. Shifted up, it is 2^(−k).
    exponent = lax.bitcast_convert_type(2.0**info.nmant + bias - k, f"int{info.bits}")
    decayed = lax.bitcast_convert_type(exponent << info.nmant, x.dtype) * (1 - y + lift)
    return jnp.where(small, lift, 2 * x * decayed / (1 + y + lift - decayed))


def coth_terms_from(x: Grid, core: Grid) -> CothTerms[Grid]:
    """`coth_terms` from `coth_core`, by a few products. Not for differentiating."""
    small = x < COTH_SERIES_LIMIT
    lift, beyond = core + jnp.where(small, 0, x - 1), core + jnp.where(small, 1 - x, 0)
    bend = beyond * (beyond + 2 * x)
    return CothTerms(lift, jnp.where(small, x * x - (1 + lift) * lift, 1 + lift - bend), bend)


@jax.custom_jvp
def bose(x: Grid) -> Grid:
    """1/(exp(x) − 1) for x > 0. JAX's own derivative of `expm1` is inexact or NaN for large arguments."""
    # It is (coth(x/2) − 1)/2, and so (1 − x/2 + lift(x/2))/x where the series holds.
    small = x < 2 * COTH_SERIES_LIMIT
    decay = exp(-x)
    return div(jnp.where(small, 1 - x / 2 + _coth_series(x * x / 4), decay), jnp.where(small, x, 1 - decay))


@bose.defjvp
def _bose_jvp(primals: tuple[Grid], tangents: tuple[Grid]) -> tuple[Grid, Grid]:
    n = bose(*primals)
    return n, -n * (1 + n) * tangents[0]


def coth_mean(a: Grid, b: Grid) -> Grid:
    """F(a, b) = ½[coth(a/2) + coth(b/2)] = (1 − e^(−a−b))/((1 − e^(−a))(1 − e^(−b)))."""
    return 1 + bose(a) + bose(b)


_COSH = [1 / math.factorial(2 * n + 2) for n in range(5)]
_SINH = [1 / math.factorial(2 * n + 1) for n in range(6)]
# The largest d² for these two series. The first terms that they leave out are then 2d¹⁰/12! = 4e-19 and
# d¹²/13! = 2e-22 of their sums.
NEAR = 0.01


def cosh_minus_one(d2: Grid) -> Grid:
    """cosh d − 1 as a function of d² ≤ NEAR."""
    return d2 * horner(_COSH, d2)


def sinhc(d2: Grid) -> Grid:
    """sinh(d)/d as a function of d² ≤ NEAR."""
    return horner(_SINH, d2)


def coth_mean_even(a: Grid, b: Grid, m: Grid, d2: Grid) -> Grid:
    """F(a, b) for a = m + d and b = m − d, differentiated through m and d² wherever d is small.

    F is even in d, so it can be smooth in a parameter in which d itself has an infinite slope.
    """
    # The denominator below is 1 − (cosh d − 1)/(cosh m − 1), which is above 0.99 for d² < NEAR m².
    near = d2 < NEAR * jnp.minimum(1, m * m)
    n, k = bose(jnp.where(near, m, 1)), cosh_minus_one(jnp.where(near, d2, 0))
    # This is F = sinh m/(cosh m − cosh d), written in the Bose function of m.
    even = 1 + 2 * n * (1 + k * (1 + n)) / (1 - 2 * k * n * (1 + n))
    return jnp.where(near, even, coth_mean(jnp.where(near, 1, a), jnp.where(near, 1, b)))


@jax.custom_jvp
def complement(x: Grid) -> Grid:
    """√(1 − x²). At x = 1 its infinite slope is reported as the slope at the neighbouring float.

    An infinite slope would turn zero tangents and cotangents into NaN, and so spoil the derivatives that
    are finite there.
    """
    return sqrt((1 - x) * (1 + x))


@complement.defjvp
def _complement_jvp(primals: tuple[Grid], tangents: tuple[Grid]) -> tuple[Grid, Grid]:
    # The float below 1 is 1 − ε/2, where √(1 − x²) = √ε.
    (x,), value = primals, complement(*primals)
    return value, -x / jnp.where(value == 0, math.sqrt(jnp.finfo(x.dtype).eps), value) * tangents[0]

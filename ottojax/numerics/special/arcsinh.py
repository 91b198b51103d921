"""An inverse hyperbolic sine that vectorises. XLA's float64 one is a scalar library call on the CPU."""

import math

import jax
import jax.numpy as jnp
from jax import lax

from ottojax.compiler.fusion import div, sqrt
from ottojax.numerics.special.elementary import NEAR, Grid, by_precision, horner

# atanh(z)/z − 1 over z². After n terms, what is left out of atanh(z)/z is about z^(2n + 2)/(2n + 3).
_ATANH = [1 / (2 * n + 3) for n in range(16)]
# asinh(z)/z − 1 over z², for z² ≤ NEAR. The ninth term would be 6e-18 of the first.
_ASINH = [(-1) ** n * math.comb(2 * n, n) / (4**n * (2 * n + 1)) for n in range(1, 9)]


def _binade(x: Grid) -> tuple[Grid, Grid]:
    """The k and the 2^k with 2^k ≤ x < 2^(k+1), up to the rounding of x to float32."""
    # The exponent is read in float32, because 32-bit integers convert in every vector instruction set.
    bits = lax.bitcast_convert_type(x.astype(jnp.float32), jnp.int32) & 0x7F800000
    return ((bits >> 23) - 127).astype(x.dtype), lax.bitcast_convert_type(bits, jnp.float32).astype(x.dtype)


def arcsinh_and_gap(x: Grid, c: Grid) -> tuple[Grid, Grid]:
    """asinh x, and x c − asinh x without cancellation, for 0 ≤ x < 1e38 and c = √(1 + x²).

    Writes x + c = 2^k (1 + z)/(1 − z), so that asinh x = k ln 2 + 2 atanh z with z small.
    """
    e = x + c
    k, power = _binade(e * math.sqrt(2))
    small = k == 0
    z = div(jnp.where(small, x, e - power), jnp.where(small, 1 + c, e + power))
    square = z * z
    head = k * math.log(2) + 2 * z
    # (x + c)/2^k is within a factor √2 of 1, so z² ≤ 0.0295. Then 9 terms leave 2e-17, and 4 leave 2e-9.
    tail = 2 * z * square * horner(_ATANH[: by_precision(x, 9, 4)], square)
    return head + tail, jnp.where(small, square * x * (c + 2), x * c - head) - tail


def atanh_gap(growth: Grid) -> Grid:
    """y − tanh y without cancellation, from growth = (e^(2y) − 1)/16 < 1e38."""
    k, power = _binade(1 / 16 + growth)
    k, z = k + 4, div(growth + (1 / 16 - power), growth + (1 / 16 + power))  # y = k ln(2)/2 + atanh z
    # e^(2y)/2^k is between 1 and 2, so z² ≤ 1/9. Then 16 terms leave 2e-18, and 7 leave 1e-9.
    square, terms = z * z, _ATANH[: by_precision(z, 16, 7)]
    even, odd = (horner(terms[i::2], square * square) for i in (0, 1))  # two short chains run side by side
    head = jnp.where(k == 0, 0, k * (math.log(2) / 2) - div(growth, 1 / 8 + growth) + z)
    return head + z * square * (even + square * odd)


@jax.custom_jvp
def arcsinh(x: Grid) -> Grid:
    """asinh x for 0 ≤ x < 1e38."""
    return arcsinh_and_gap(x, sqrt(1 + x * x))[0]


arcsinh.defjvps(lambda tangent, _, x: tangent / sqrt(1 + x * x))


def arcsinhc_minus_one(z2: Grid) -> Grid:
    """asinh(z)/z − 1 as a function of z² ≥ 0, smooth at zero."""
    small = z2 < NEAR
    low, z = jnp.where(small, z2, 0), sqrt(jnp.where(small, 1, z2))
    return jnp.where(small, low * horner(_ASINH, low), arcsinh(z) / z - 1)

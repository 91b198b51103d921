"""Pieces of root finders that run as straight-line array code."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float32

from ottojax.numerics.special.elementary import Grid

# A float32's bits, read as an integer, are close to 2²³(log₂ x + 127 − 0.045). The 0.045 centres the error.
_ONE = 2**23 * (127 - 0.045)


def rough_power(x: Float32[Array, "*grid"], exponent: float) -> Float32[Array, "*grid"]:
    """A positive float32 to a power between −1 and 1, within 6 %, at the cost of one multiplication.

    The mantissa m stands in for log₂(1 + m), which is up to 0.086 more, or ±0.043 about the centre. That
    error enters once in reading the bits and once in writing them, and 2^0.086 = 1.06.
    """
    bits = lax.bitcast_convert_type(x, jnp.int32).astype(jnp.float32)
    return lax.bitcast_convert_type((exponent * bits + (1 - exponent) * _ONE).astype(jnp.int32), jnp.float32)


def revert(n: Grid, a: Grid, b: Grid) -> Grid:
    """The small root e of e + a e² + b e³ = n, with an error of order n⁴.

    This is series reversion, where n is Newton's step: e = n − a n² + (2a² − b) n³, by putting e into itself.
    """
    return n * (1 + n * (-a + n * (2 * a * a - b)))

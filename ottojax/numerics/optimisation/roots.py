"""Pieces of root finders that run as straight-line array code."""

import jax.numpy as jnp
from jax import Array, lax

# A float32's bits, read as an integer, are close to 2²³(log₂ x + 127 − 0.045). The 0.045 centres the error.
_ONE = 2**23 * (127 - 0.045)


def rough_power(x: Array, exponent: float) -> Array:
    """A positive float32 to a power between −1 and 1, within 6 %, at the cost of one multiplication."""
    bits = lax.bitcast_convert_type(x, jnp.int32).astype(jnp.float32)
    return lax.bitcast_convert_type((exponent * bits + (1 - exponent) * _ONE).astype(jnp.int32), jnp.float32)


def revert(n: Array, a: Array, b: Array) -> Array:
    """The small root e of e + a e² + b e³ = n, with an error of order n⁴.

    This is series reversion, where n is Newton's step.
    """
    return n * (1 + n * (-a + n * (2 * a * a - b)))

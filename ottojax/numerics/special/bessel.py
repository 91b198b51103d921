"""Bessel functions. jaxbessel is young, so only this file imports it."""

import functools

import jax
import jax.numpy as jnp
import jaxbessel
from jax import Array


def j1(x: Array) -> Array:
    """J₁(x), differentiable to any order."""
    return jaxbessel.j1(x)


def orders(highest: int, x: Array) -> Array:
    """J₀(x) to J_highest(x) for a scalar x, to an absolute error of 3e-15, and a relative one for |x| < 1."""
    # jaxbessel's error is absolute, so at small x its higher orders are noise. The power series is not.
    small = abs(x) < 1
    half, m = jnp.where(small, x, 0) / 2, jnp.arange(highest + 1, dtype=x.dtype)
    series = jnp.ones_like(m)
    for k in range(9, 0, -1):  # the tenth term is below 1e-19
        series = 1 - series * half**2 / (k * (m + k))
    series *= jnp.cumprod(jnp.where(m == 0, 1, half / jnp.maximum(m, 1)))
    return jnp.where(small, series, _orders(highest, x))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _orders(highest: int, x: Array) -> Array:
    # jaxbessel mixes integers with floats, and sums by a matrix product, which a GPU would round to 10 bits.
    with jax.numpy_dtype_promotion("standard"), jax.default_matmul_precision("highest"):
        return jaxbessel.bessel_jn(highest, x).astype(x.dtype)


@_orders.defjvp
def _orders_jvp(highest: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # jaxbessel has this rule too, but JAX would trace it later, outside the settings above.
    values = _orders(highest + 1, *primals)
    lower = jnp.concatenate([-values[1:2], values[:-2]])
    return values[:-1], (lower - values[1:]) / 2 * tangents[0]

"""Bessel functions. jaxbessel is young, so only this file imports it."""

import functools

import jax
import jax.numpy as jnp
import jaxbessel
from jax import Array
from jaxtyping import Float

Scalar = Float[Array, ""]
Orders = Float[Array, " orders"]


def j1(x: Float[Array, "*grid"]) -> Float[Array, "*grid"]:
    """J₁(x), differentiable to any order."""
    return jaxbessel.j1(x)


def orders(highest: int, x: Scalar) -> Orders:
    """J₀(x) to J_highest(x) for a scalar x, to an absolute error of 3e-15, and a relative one for |x| < 1."""
    # jaxbessel's error is absolute, so at small x its higher orders are noise. The power series is not.
    small = abs(x) < 1
    half, m = jnp.where(small, x, 0) / 2, jnp.arange(highest + 1, dtype=x.dtype)
    series = jnp.ones_like(m)
    # J_m = (x/2)^m/m! Σ (−x²/4)^k m!/(k!(m + k)!). For |x| < 1 the term k = 10 is below 4⁻¹⁰/10!² = 7e-20.
    for k in range(9, 0, -1):
        series = 1 - series * half**2 / (k * (m + k))
    series *= jnp.cumprod(jnp.where(m == 0, 1, half / jnp.maximum(m, 1)))
    return jnp.where(small, series, _orders(highest, x))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _orders(highest: int, x: Scalar) -> Orders:
    # jaxbessel mixes integers with floats, and sums by a matrix product, which a GPU would round to 10 bits.
    with jax.numpy_dtype_promotion("standard"), jax.default_matmul_precision("highest"):
        return jaxbessel.bessel_jn(highest, x).astype(x.dtype)


@_orders.defjvp
def _orders_jvp(highest: int, primals: tuple[Scalar], tangents: tuple[Scalar]) -> tuple[Orders, Orders]:
    # jaxbessel has this rule too, but JAX would trace it later, outside the settings above.
    # 2 J_m′ = J_(m−1) − J_(m+1), with J_(−1) = −J_1.
    values = _orders(highest + 1, *primals)
    lower = jnp.concatenate([-values[1:2], values[:-2]])
    return values[:-1], (lower - values[1:]) / 2 * tangents[0]

"""The matrix exponential minus 1, by a Taylor series and doubling, which defective matrices do not harm.

Its derivative is a polynomial in "multiply by A from the left" and "from the right", and these commute. So
the transpose is the same computation with each of the two transposed, in the same order. Reverse mode then
stores nothing, and both modes loop only as often as the norm needs.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ottojax.compiler.internals.loops import largest_in_batch, skipping
from ottojax.compiler.internals.primitives import Mapped, linear_primitive
from ottojax.numerics.algebra.matrices import MAX_DOUBLINGS, Product, matmul
from ottojax.numerics.special.elementary import by_precision

# The series starts at a norm of 1/8 at most. These degrees then reach rounding even in an entry whose first
# term is the third power.
SERIES_SHIFT = 3
DEGREE_DOUBLE, DEGREE_SINGLE = 12, 7


def expm1(matrix: Array, norm: Array, product: Product = matmul) -> Array:
    """exp(matrix) − 1.

    Args:
        matrix: A matrix or a stack of them, in the layout that `product` expects.
        norm: A bound on each matrix's rates, which broadcasts against `matrix`. NaN comes back past 2e18.
        product: Multiplies two such stacks. It must be associative.
    """
    size = jnp.maximum(jax.lax.stop_gradient(norm) * 2**SERIES_SHIFT, 0.5)
    size = size.reshape((1,) * (matrix.ndim - size.ndim) + size.shape)
    # The power of two above the size, from the exponent bits of a float32. Dividing by it is exact.
    bits = jax.lax.bitcast_convert_type(size.astype(jnp.float32), jnp.int32) & 0x7F800000
    doublings = (bits >> 23) - 126
    within = doublings <= MAX_DOUBLINGS
    power = jax.lax.bitcast_convert_type(bits, jnp.float32).astype(size.dtype)
    scaled = matrix * jnp.where(within, 0.5 / power, jnp.nan)
    return _doubled(product, scaled, jnp.where(within, doublings, 0))


def _series_and_doubling(scaled: Any, doublings: Array, product: Callable[..., Any], bounded: bool) -> Any:
    """For an array, or a tuple of them. Only the bounded loop can be differentiated."""
    like = jax.tree.leaves(scaled)[0]
    degree = by_precision(like.real, DEGREE_DOUBLE, DEGREE_SINGLE)

    def add_term(total: Any, inverse: Array) -> tuple[Any, None]:
        return jax.tree.map(lambda x, higher: (x + higher) * inverse, scaled, product(scaled, total)), None

    def double(k: Array, total: Any) -> Any:
        return jax.tree.map(
            lambda e, square: jnp.where(k < doublings, 2 * e + square, e), total, product(total, total)
        )

    inverses = 1 / jnp.arange(degree - 1, 0, -1, dtype=like.dtype)
    series, _ = jax.lax.scan(add_term, jax.tree.map(lambda x: x / degree, scaled), inverses)
    if bounded:
        return skipping(double, series, doublings, MAX_DOUBLINGS)
    most = largest_in_batch(doublings)
    return jax.lax.fori_loop(jnp.zeros_like(most), most, double, series)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _doubled(product: Product, scaled: Array, doublings: Array) -> Array:
    return _series_and_doubling(scaled, doublings, product, bounded=False)


@_doubled.defjvp
def _doubled_jvp(product: Product, primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    return _doubled(product, *primals), _slope(tangents[0], *primals, product=product, transposed=False)


def _along(
    change: Array, scaled: Array, doublings: Array, product: Product, transposed: bool, bounded: bool = False
) -> Array:
    """The derivative of `_doubled` along a change, or its transpose."""

    def applied(linear: Callable[[Array], Array], change: Array) -> Array:
        return jax.linear_transpose(linear, change)(change)[0] if transposed else linear(change)

    def with_slope(x: tuple[Array, Array], y: tuple[Array, Array]) -> tuple[Array, Array]:
        slope = applied(lambda d: product(x[0], d), y[1]) + applied(lambda d: product(d, y[0]), x[1])
        return product(x[0], y[0]), slope

    return _series_and_doubling((scaled, change), doublings, with_slope, bounded)[1]


def _slope_jvp(
    primals: Sequence[Array], tangents: Sequence[Array | None], product: Product, transposed: bool
) -> tuple[Array, Array]:
    def bounded(change: Array, scaled: Array) -> Array:
        return _along(change, scaled, primals[2], product, transposed, bounded=True)

    moving = [
        jnp.zeros_like(x) if dx is None else dx for x, dx in zip(primals[:2], tangents[:2], strict=True)
    ]
    return jax.jvp(bounded, list(primals[:2]), moving)


def _slope_transposed(
    cotangent: Array, _: None, *primals: Array, product: Product, transposed: bool
) -> list[Array | None]:
    return [_slope(cotangent, *primals, product=product, transposed=not transposed), None, None]


def _slope_stacked(*stacks: Array, product: Product, transposed: bool) -> Array:
    return _slope(*stacks, product=Mapped(product), transposed=transposed)


_slope: Callable[..., Array] = linear_primitive(
    "expm1_slope",
    _along,
    jvp=_slope_jvp,
    transpose=_slope_transposed,
    stacked=_slope_stacked,
    static=("product", "transposed"),
)

"""A high power of a propagator, by repeated squaring. The propagator is held minus 1, as in `matrices`."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Inexact

from ottojax.compiler.internals.loops import counted
from ottojax.numerics.algebra.matrices import MAX_DOUBLINGS, compose, matmul

Square = Inexact[Array, "size size"]
Rows = Inexact[Array, "*rows size"]
Counts = Float[Array, "*rows"]


def repeat(step: Square, count: Counts, vectors: Rows) -> Rows:
    """Apply 1 + step to each row of `vectors`, `count` times for that row, in log(count) products."""

    def next_bit(_: Array, carry: tuple[Square, Counts, Rows]) -> tuple[Square, Counts, Rows]:
        power, left, x = carry
        half = jnp.floor(left / 2)
        x = jnp.where((left > 2 * half)[..., None], x + matmul(x, power.mT), x)
        # Squaring stops with the last bit, or an undamped mode would overflow.
        return jnp.where(jnp.any(half > 0), compose(power, power), power), half, x

    count = jax.lax.stop_gradient(count)
    _, left, result = counted(next_bit, (step, count, vectors), jnp.frexp(count)[1], MAX_DOUBLINGS)
    return jnp.where((left == 0)[..., None], result, jnp.nan)

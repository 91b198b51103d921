"""Division, square root and exponential that XLA fuses into one loop with their neighbours.

On the CPU, XLA (in JAX 0.10) writes a costly operation's result to memory whenever it has several users,
even users in the same loop, so that a solver becomes thirty passes over its grid. Behind an identity that
XLA deems cheap, the operation has one user and the solver is one pass. Values are unchanged.

JAX 0.10 needs this: the four-stroke optimum compiles to 14 loops with it and 33 without. JAX 0.12 has 14
and 15.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Float, Inexact

Arrays = TypeVar("Arrays")  # a pytree of them
Number = TypeVar("Number")


def inline(x: Float[Array, "*grid"]) -> Float[Array, "*grid"]:
    """x, rounded to the precision that it already has. This compiles to nothing."""
    info = jnp.finfo(x.dtype)
    return lax.reduce_precision(x, info.nexp, info.nmant)


def div(a: Number | float, b: Number) -> Number:
    """a/b, for arrays or any other kind of number."""
    quotient = a / b  # type: ignore[operator]
    return inline(quotient) if isinstance(quotient, Array) else quotient  # type: ignore[return-value]


def sqrt(x: Float[Array, "*grid"]) -> Float[Array, "*grid"]:
    """√x."""
    return inline(jnp.sqrt(x))


def exp(x: Float[Array, "*grid"]) -> Float[Array, "*grid"]:
    """e^x."""
    return inline(jnp.exp(x))


def _one(x: Float[Array, "*grid"]) -> Float[Array, "*grid"]:
    """1, which XLA takes for a function of x. Its code generator knows better, so that it costs nothing."""
    positive = x > 0
    return (positive | ~positive).astype(x.dtype)


def stored(x: Float[Array, "*grid"]) -> Float[Array, "*grid"]:
    """An x with several users, as the end of a pass on the CPU: later loops read it from memory.

    Short loops keep more points in flight, and a loop of float32 alone gets twice as many to a vector.
    """
    # JAX 0.10 drops the barrier before it fuses, but stops at a quotient that has several users.
    return lax.platform_dependent(x, cpu=lambda x: lax.optimization_barrier(x / _one(x)), default=lambda x: x)


@jax.custom_jvp
def kept(x: Inexact[Array, "*grid"]) -> Inexact[Array, "*grid"]:
    """The same for real or complex values, and without a pass for their derivatives."""
    return lax.complex(stored(x.real), stored(x.imag)) if jnp.iscomplexobj(x) else stored(x)


kept.defjvp(lambda primals, tangents: (kept(*primals), tangents[0]))


def after(result: Float[Array, "*grid"], x: Arrays) -> Arrays:
    """The arrays x, for the pass that follows a stored result.

    What a CPU computes from them there, it computes afresh. XLA would keep it from an earlier pass, in
    memory whose first use costs more than the arithmetic.
    """
    return lax.platform_dependent(
        result, x, cpu=lambda result, x: jax.tree.map(lambda y: y * _one(result), x), default=lambda _, x: x
    )


def single(x: Float[Array, "*grid"]) -> Float[Array, "*grid"]:
    """x in float32, for the first steps of a solver."""
    return x if x.dtype == jnp.float32 else stored(x.astype(jnp.float32))


def widened(x: Float[Array, "*grid"], dtype: DTypeLike) -> Float[Array, "*grid"]:
    """The result of those steps, in the type of the last one."""
    x = stored(x)
    return inline(x + 0 * x).astype(dtype)  # the second user that `stored` needs

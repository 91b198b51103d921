"""Division, square root and exponential that XLA fuses into one loop with their neighbours.

On the CPU, XLA (in JAX 0.10) writes a costly operation's result to memory whenever it has several users,
even users in the same loop, so that a solver becomes thirty passes over its grid. Behind an identity that
XLA deems cheap, the operation has one user and the solver is one pass. Values are unchanged.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def inline(x: Array) -> Array:
    """x, rounded to the precision that it already has. This compiles to nothing."""
    info = jnp.finfo(x.dtype)
    return lax.reduce_precision(x, info.nexp, info.nmant)


def div(a: Any, b: Any) -> Any:
    """a/b, for arrays or any other kind of number."""
    quotient = a / b
    return inline(quotient) if isinstance(quotient, Array) else quotient


def sqrt(x: Array) -> Array:
    """√x."""
    return inline(jnp.sqrt(x))


def exp(x: Array) -> Array:
    """e^x."""
    return inline(jnp.exp(x))


def _one(x: Array) -> Array:
    """1, which XLA takes for a function of x. Its code generator knows better, so that it costs nothing."""
    positive = x > 0
    return (positive | ~positive).astype(x.dtype)


def stored(x: Array) -> Array:
    """An x with several users, as the end of a pass on the CPU: later loops read it from memory.

    Short loops keep more points in flight, and a loop of float32 alone gets twice as many to a vector.
    """
    # JAX 0.10 drops the barrier before it fuses, but stops at a quotient that has several users.
    return lax.platform_dependent(x, cpu=lambda x: lax.optimization_barrier(x / _one(x)), default=lambda x: x)


def after(result: Array, x: Any) -> Any:
    """The arrays x, for the pass that follows a stored result.

    What a CPU computes from them there, it computes afresh. XLA would keep it from an earlier pass, in
    memory whose first use costs more than the arithmetic.
    """
    return lax.platform_dependent(
        result, x, cpu=lambda result, x: jax.tree.map(lambda y: y * _one(result), x), default=lambda _, x: x
    )


def single(x: Array) -> Array:
    """x in float32, for the first steps of a solver."""
    return x if x.dtype == jnp.float32 else stored(x.astype(jnp.float32))


def widened(x: Array, dtype: Any) -> Array:
    """The result of those steps, in the type of the last one."""
    x = stored(x)
    return inline(x + 0 * x).astype(dtype)  # the second user that `stored` needs


def in_blocks(function: Callable[..., Any], block: int, *arrays: Array) -> Any:
    """An elementwise function of flat arrays. A CPU takes one block at a time, which stays in its cache."""
    size = arrays[0].size
    if size <= 2 * block:
        return function(*arrays)

    def blockwise(*whole: Array) -> Any:
        blocks = [jnp.pad(x, (0, -size % block), "edge").reshape(-1, block) for x in whole]
        return jax.tree.map(lambda x: x.ravel()[:size], lax.map(lambda xs: function(*xs), blocks))

    return lax.platform_dependent(*arrays, cpu=blockwise, default=function)


_probe = jax.jit(lambda: 0)


def _jit_with(compiler: Callable[[], dict[str, Any]], function: Any, **options: Any) -> Callable[..., Any]:
    """Only the outermost `jit` may set the compiler's options, so a nested call gets the plain one."""
    plain = jax.jit(function, **options)
    tuned = functools.cache(lambda: jax.jit(function, compiler_options=compiler(), **options))

    def call(*args: Any) -> Any:
        nested = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((args, _probe())))
        return (plain if nested else tuned())(*args)

    return call


def jit_wide(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit`, with 512-bit vectors where the CPU has them. XLA's default is 256 bits."""
    return _jit_with(lambda: {"xla_cpu_prefer_vector_width": 512}, function, **options)


@functools.cache
def many_loops() -> dict[str, Any]:
    """The CPU's older code generator, which takes a third of the time for each loop. Not every XLA has it."""
    older: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: 0).lower().compile(older)
    except jax.errors.JaxRuntimeError:
        return {}
    return older


def jit_long(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit` for a program of hundreds of small loops."""
    return _jit_with(many_loops, function, **options)


def jit_quick(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit` for a handful of points, where compiling takes all the time."""
    return _jit_with(lambda: {"xla_backend_optimization_level": 0, **many_loops()}, function, **options)

"""`jax.jit` with options for XLA's code generator. They change the speed, and at most the last digits.

XLA drops options without notice and refuses those that it does not know, so each is tried before it is used.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax

from ottojax.compiler.tracing import is_traced

Options = dict[str, Any]  # a switch, a number or a word
Result = TypeVar("Result")

# 512-bit vectors where the CPU has them. XLA's default is 256 bits. JAX 0.10 to 0.12 know it.
WIDE: Options = {"xla_cpu_prefer_vector_width": 512}
# The CPU's older code generator, which takes a third of the time for each loop. It is gone from JAX 0.11.1.
OLDER_GENERATOR: Options = {"xla_cpu_use_fusion_emitters": False}
# LLVM's optimisation takes most of the time to compile. JAX 0.10 to 0.12 know it.
UNOPTIMISED: Options = {"xla_backend_optimization_level": 0}
# Two passes that tidy loops take a third of what is left. An XLA that has no pass of such a name ignores it.
UNTIDY_LOOPS: Options = {"xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops"}


def known(options: Options) -> Options:
    """Those of the options that this XLA accepts."""
    return {name: value for name, value in options.items() if _is_known(name, value)}


@functools.cache
def _is_known(name: str, value: bool | str) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({name: value})  # with no result, there is no code to generate
    except (RuntimeError, TypeError, ValueError):
        return False
    return True


# Gives a tracer within any `jit`, even one whose tracers are not among the arguments at hand.
_probe = jax.jit(lambda: 0)


def is_staged() -> bool:
    """Whether this is being traced by a `jit`, or as the body of a loop."""
    return is_traced(_probe())


def jit_with(
    options: Options,
    function: Callable[..., Result],
    static_argnums: int | Sequence[int] | None = None,
    static_argnames: str | Sequence[str] | None = None,
) -> Callable[..., Result]:
    """`jax.jit` with those of the options that are known. Only the outermost `jit` may set any."""
    jit = functools.partial(jax.jit, function, static_argnums=static_argnums, static_argnames=static_argnames)
    plain = jit()
    tuned = functools.cache(lambda: jit(compiler_options=known(options)))

    def call(*arguments: object) -> Result:
        nested = is_traced(arguments) or is_staged()
        return (plain if nested else tuned())(*arguments)

    return call


def many_loops() -> Options:
    """The options of `jit_long`, for a program that is lowered and compiled by hand."""
    return known(OLDER_GENERATOR)


# For a few long loops over a grid.
jit_wide = functools.partial(jit_with, WIDE)
# For a program of hundreds of small loops.
jit_long = functools.partial(jit_with, OLDER_GENERATOR)
# For a handful of points, where compiling takes all the time.
jit_quick = functools.partial(jit_with, UNOPTIMISED | UNTIDY_LOOPS | OLDER_GENERATOR)

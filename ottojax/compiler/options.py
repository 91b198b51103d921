"""`jax.jit` with options for XLA's code generator. They change the speed, and at most the last digits.

They are for the CPU alone: on a GPU, a loop whose passes were skipped would lose its trip count.
XLA drops options without notice and refuses those that it does not know, so each is tried before it is used.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Generic, TypeVar

import jax

from ottojax.compiler.tracing import is_traced

Setting = bool | int | str
Options = dict[str, Setting]
Result = TypeVar("Result")

# 512-bit vectors where the CPU has them. XLA's default is 256 bits. JAX 0.10 to 0.12 know it.
WIDE: Options = {"xla_cpu_prefer_vector_width": 512}
# The CPU's older code generator, which takes a third of the time for each loop. It is gone from JAX 0.11.1.
OLDER_GENERATOR: Options = {"xla_cpu_use_fusion_emitters": False}
# LLVM's optimisation takes most of the time to compile. JAX 0.10 to 0.12 know it.
UNOPTIMISED: Options = {"xla_backend_optimization_level": 0}
# These passes tidy loops and spread work over threads, and take half of what is left. XLA ignores a name that
# it does not know. Code is generated in two parts, not in 32, each of which has a fixed cost.
FEWER_PASSES: Options = {
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops,"
    "while-loop-constant-sinking,while-loop-trip-count-annotator,cpu-parallel-task-assigner",
    "xla_cpu_parallel_codegen_split_count": 2,
}


def known(options: Options) -> Options:
    """Those of the options that this XLA accepts."""
    items = tuple(options.items())
    return dict(items if _are_known(items) else [item for item in items if _are_known((item,))])


@functools.cache
def _are_known(options: tuple[tuple[str, Setting], ...]) -> bool:
    try:  # with no result, there is no code to generate
        jax.jit(lambda: None).lower().compile(dict(options))  # type: ignore[arg-type]
    except (RuntimeError, TypeError, ValueError):
        return False
    return True


# Gives a tracer within any `jit`, even one whose tracers are not among the arguments at hand.
_probe = jax.jit(lambda x: x)


def is_staged() -> bool:
    """Whether this is being traced by a `jit`, or as the body of a loop."""
    return is_traced(_probe(False))


def runs_on_cpu(arguments: object) -> bool:
    """Whether a call with these arguments would. It goes where an array is committed, or else by default."""
    for leaf in jax.tree.leaves(arguments):
        is_placed = leaf.committed if isinstance(leaf, jax.Array) else getattr(leaf, "sharding", None)
        if is_placed:
            return all(device.platform == "cpu" for device in leaf.sharding.device_set)
    default = jax.default_device.value or jax.default_backend()
    return getattr(default, "platform", default) == "cpu"


class Tuned(Generic[Result]):
    """`jax.jit` with those of the options that are known, on a CPU. Only the outermost `jit` may set any."""

    def __init__(
        self,
        options: Options,
        function: Callable[..., Result],
        static_argnums: int | Sequence[int] | None = None,
        static_argnames: str | Sequence[str] | None = None,
    ) -> None:
        self._options = options
        self._jit = functools.partial(
            jax.jit, function, static_argnums=static_argnums, static_argnames=static_argnames
        )
        self._plain = self._jit()

    @functools.cached_property
    def _with_options(self) -> jax.stages.Wrapped:
        return self._jit(compiler_options=known(self._options))

    def jitted_for(self, *arguments: object) -> jax.stages.Wrapped:
        """What a call with such arguments runs."""
        is_nested = is_traced(arguments) or is_staged()
        return self._with_options if not is_nested and runs_on_cpu(arguments) else self._plain

    def __call__(self, *arguments: object) -> Result:
        return self.jitted_for(*arguments)(*arguments)

    @contextlib.contextmanager
    def compiling(self, *arguments: object) -> Iterator[jax.stages.Lowered]:
        """Compile for a later call with such arguments, in another thread, while this one goes on."""
        lowered = self.jitted_for(*arguments).lower(*arguments)
        with ThreadPoolExecutor(1) as pool:
            pool.submit(lowered.compile)  # if that fails, so will the call
            yield lowered


# For a few long loops over a grid.
jit_wide = functools.partial(Tuned, WIDE)
# For a program of hundreds of small loops.
jit_long = functools.partial(Tuned, OLDER_GENERATOR)
# The same for one that is run by several threads, on batches too small to share among them.
jit_threaded = functools.partial(Tuned, FEWER_PASSES | OLDER_GENERATOR)
# For one that spends its time in matrix products, which XLA leaves to a library.
jit_products = functools.partial(
    Tuned, FEWER_PASSES | OLDER_GENERATOR | {"xla_backend_optimization_level": 1}
)
# For a handful of points, where compiling takes all the time.
QUICK = UNOPTIMISED | FEWER_PASSES | OLDER_GENERATOR
jit_quick = functools.partial(Tuned, QUICK)

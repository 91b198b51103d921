"""Tracing a user's function as it is now.

JAX remembers the trace of each function that it has seen as the body of a loop, a branch or a checkpoint,
and uses it again although a global has changed since. Such traces are dropped here. Those of `jax.jit` stay:
JAX's own functions are jitted, and a user's jitted function keeps the globals of its first call anywhere.

JAX has no public way to do this. The names below are those of JAX 0.10 to 0.12.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import jax
import numpy as np
from jax._src import ad_checkpoint, custom_derivatives, util
from jax._src.interpreters import partial_eval
from jax._src.interpreters.batching import BatchTracer
from jax._src.lax import lax
from jax.extend import core
from jaxtyping import ArrayLike, PyTree

from ottojax.compiler.jaxprs import AnyJaxpr, inner_jaxprs, opened

Example = ArrayLike | jax.ShapeDtypeStruct


def is_traced(value: object) -> bool:
    """Whether any array in a pytree is being traced, so that its value is not known."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def is_batched(value: object) -> bool:
    """Whether any is seen to be under `vmap`. A `jit` inside that hides it."""

    def of_leaf(leaf: object) -> bool:
        is_derived = isinstance(leaf, jax.core.Tracer) and hasattr(leaf, "primal")
        return of_leaf(leaf.primal) if is_derived else isinstance(leaf, BatchTracer)  # type: ignore[attr-defined]

    return any(map(of_leaf, jax.tree.leaves(value)))


@dataclass
class _Count:
    traces: int = -1


@util.cache(trace_context_in_key=False)
def _last_cleaning() -> _Count:
    """How many traces JAX had made by then. It is kept in a cache of JAX's, to be reset with the count."""
    return _Count()


def _forget_bodies(clean_at: int | None = None) -> int:
    """Drop the traces of bodies, and return how many traces JAX has made.

    The search takes a microsecond for each of thousands of traces. It is skipped if the count is as it was
    the last time, or is `clean_at`.
    """
    try:
        cache, last = partial_eval.trace_to_jaxpr, _last_cleaning()
        traces = cache.cache_info().misses
        if traces not in (last.traces, clean_at):
            for function, _, arguments, named in cache.cache_keys():
                purposes = [
                    x.traced_for for x in (*arguments, *named.values()) if isinstance(x, core.DebugInfo)
                ]
                if "jit" not in purposes and (body := function()) is not None:
                    cache.evict_weakref(body)
        last.traces = traces
        # These have a second cache in front of that one.
        ad_checkpoint._trace_to_jaxpr.cache_clear()
        custom_derivatives._closure_convert_for_avals.cache_clear()
        lax._reduction_jaxpr.cache_clear()
        lax._variadic_reduction_jaxpr.cache_clear()
    except (AttributeError, TypeError, ValueError):
        jax.clear_caches()  # a JAX that has moved its caches: slow, but right
        return 0
    return traces


@contextmanager
def afresh(own_traces: int = 0) -> Iterator[None]:
    """What is traced in here uses no earlier trace of a body, and leaves none for the user's next call.

    Args:
        own_traces: How many the caller is sure to make. If there are no others, no body needs looking for.
    """
    before = _forget_bodies()
    try:
        yield
    finally:
        _forget_bodies(clean_at=before + own_traces)


def snapshot(
    function: Callable[..., PyTree], *arguments: Example
) -> tuple[core.ClosedJaxpr, PyTree[jax.ShapeDtypeStruct]]:
    """The jaxpr of a function with copies of the NumPy arrays that it captures, and its result's shapes.

    Call it within `afresh`.
    """
    # A new function each time, or JAX would remember an earlier trace.
    closed, shapes = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*arguments)
    copy_literals(closed)
    return core.ClosedJaxpr(closed.jaxpr, [copied(x) for x in closed.consts]), shapes


def copied(value: ArrayLike) -> ArrayLike:
    """A jaxpr shares the memory of a NumPy array, which its owner may go on to change in place."""
    return np.array(value) if isinstance(value, np.ndarray) else value


def copy_literals(jaxpr: AnyJaxpr) -> None:
    """Likewise for arrays of no dimension, which stand in the operations. A `jit`'s are not ours to touch."""
    body = opened(jaxpr)
    for atom in [*body.outvars, *(atom for step in body.eqns for atom in step.invars)]:
        if isinstance(atom, core.Literal):
            atom.val = copied(atom.val)
    for step in body.eqns:
        if step.primitive is not core.primitives.jit_p:
            for inner in inner_jaxprs(step):
                copy_literals(inner)

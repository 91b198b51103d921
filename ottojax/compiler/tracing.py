"""What can be known of a value while JAX traces, and tracing a user's function as it is now."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jaxtyping import ArrayLike, PyTree

Example = ArrayLike | jax.ShapeDtypeStruct
Result = TypeVar("Result")

# The operations whose bodies JAX traces once for each Python function, and then remembers.
_WITH_BODIES = {"scan", "while", "cond", "checkpoint", "remat2", "reduce"}


def is_traced(value: object) -> bool:
    """Whether any array in a pytree is being traced, so that its value is not known."""
    tracer = jax.core.Tracer  # noqa: TID251, since this is how JAX's own documentation tells one
    return any(isinstance(leaf, tracer) for leaf in jax.tree.leaves(value))


def is_batched(value: object) -> bool:
    """Whether any is seen to be under `vmap`. A `jit` inside that hides it."""
    sizes: list[int] = []
    probe = custom_vmap(lambda leaves: jnp.zeros(()))

    @probe.def_vmap
    def _(size: int, batched: Sequence[object], leaves: list[Array]) -> tuple[Array, bool]:
        sizes.append(size)
        return jnp.zeros(()), False

    if tracers := list(filter(is_traced, jax.tree.leaves(value))):
        probe(lax.stop_gradient(tracers))
    return bool(sizes)


def may_be_stale(traced: PyTree, function: Callable[..., PyTree], *arguments: PyTree) -> bool:
    """Whether JAX may have used an earlier trace of a body in this trace of a function.

    A `jit` that lasts from call to call keeps its first trace anyway, so its bodies do not count.
    """
    if _has_bodies(traced, within_jit=False):
        return True
    if not (jits := [jit for jit in _jits(traced) if _has_bodies(jit, within_jit=True)]):
        return False
    lasting = _jits(jax.make_jaxpr(lambda *x: function(*x))(*arguments))
    return not set(map(id, jits)) <= set(map(id, lasting))


def _jits(traced: PyTree) -> list[PyTree]:
    return [step.params["jaxpr"] for step in traced.eqns if step.primitive.name == "jit"]


def _has_bodies(traced: PyTree, within_jit: bool) -> bool:
    # A function with a rule of its own for derivatives has a `call_jaxpr`.
    inner = [step.params["call_jaxpr"] for step in traced.eqns if "call_jaxpr" in step.params]
    inner += _jits(traced) if within_jit else []
    has_own = any(step.primitive.name in _WITH_BODIES for step in traced.eqns)
    return has_own or any(_has_bodies(body, within_jit) for body in inner)


def afresh(function: Callable[..., Result]) -> Callable[..., Result]:
    """The same function, for which JAX uses no earlier trace of a body.

    JAX would use such a trace although a global has changed since. It keeps traces apart by the names of the
    axes that are mapped over, so a map over nothing, under a new name, passes them by and disturbs none. All
    that the function calls is traced again, so this is only for one that `may_be_stale`.
    """

    def call(*arguments: PyTree) -> Result:
        return jax.vmap(lambda: function(*arguments), out_axes=None, axis_name=object(), axis_size=1)()

    return call

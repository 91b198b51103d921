"""Loops whose length is known only at run time, yet that pass through reverse mode and `vmap` cheaply."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap


@custom_vmap
def largest_in_batch(count: Array) -> Array:
    """The largest entry, over every enclosing `vmap` too. A branch on it stays a branch under `vmap`."""
    return jnp.max(count, initial=0)


largest_in_batch.def_vmap(lambda size, batched, count: (largest_in_batch(count), False))


def counted(step: Callable[[Array, Any], Any], state: Any, count: Array, limit: int) -> Any:
    """Apply `state = step(i, state)` for each i below the largest count in the batch, which is at most limit.

    `step` must itself leave alone the entries that have reached their own count. Reverse mode cannot pass
    through a while loop, so this is a fixed loop that skips. Its two levels keep 2√limit states in memory.
    """
    most, width = largest_in_batch(count), math.isqrt(limit - 1) + 1

    def loop(body: Callable[[Array, Any], Any], indices: Array, state: Any) -> Any:
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def once(state: Any, i: Array) -> tuple[Any, None]:
            return lax.cond(i < most, body, lambda _, state: state, i, state), None

        return lax.scan(once, state, indices)[0]

    steps = jnp.arange(width, dtype=most.dtype)
    return loop(lambda first, state: loop(step, first + steps, state), width * steps, state)

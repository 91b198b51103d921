"""Pytrees of one structure side by side, so that one piece of compiled code serves them all."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def alike(trees: Iterable[Any]) -> list[list[int]]:
    """The positions of the pytrees, grouped by their structure and the shapes of their leaves."""
    groups: dict[Any, list[int]] = {}
    for position, tree in enumerate(trees):
        leaves, structure = jax.tree.flatten(tree)
        groups.setdefault((structure, *map(np.shape, leaves)), []).append(position)
    return list(groups.values())


def stack(trees: list[Any]) -> Any:
    """Like pytrees as one, with a new first axis. What is concrete is stacked at once, on the host."""

    def join(*leaves: Any) -> Any:
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return np.stack(leaves)
        if all(leaf is leaves[0] for leaf in leaves):
            return jnp.broadcast_to(leaves[0], (len(leaves), *leaves[0].shape))
        with jax.numpy_dtype_promotion("standard"):
            return jnp.stack(leaves)

    return jax.tree.map(join, *trees)


def each(function: Callable[[Any], Any], stacked: Any, together: bool) -> Any:
    """Map a function over a stack: all together, which is quicker, or in turn, which takes less memory."""
    if len(jax.tree.leaves(stacked)[0]) == 1:
        return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], stacked)))
    return jax.vmap(function)(stacked) if together else jax.lax.map(function, stacked)

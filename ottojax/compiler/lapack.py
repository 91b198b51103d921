"""Factorisations of many matrices that cannot deadlock.

On a CPU, jaxlib splits a large batch over its threads, and waits for them on one of those threads. As many
such calls at once as there are cores then wait for ever. So a batch goes in pieces too small to be split.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

SPLIT_WORK = 200_000  # operations, from which jaxlib splits a batch
_WORK = 20  # the most that it reckons for one matrix, over the cube of its side


def unsplit(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """A function of a matrix or a stack of them, safe under any `vmap`. It is not for differentiating."""

    def in_pieces(stack: Array) -> Any:
        shape, side = stack.shape[:-2], stack.shape[-1]
        count = math.prod(shape)
        pieces = -(-count // max(1, SPLIT_WORK // (_WORK * side**3)))
        if pieces <= 1:
            return function(stack)
        flat = jnp.pad(stack.reshape(count, side, side), [(0, -count % pieces), (0, 0), (0, 0)], "edge")
        results = jax.lax.map(function, flat.reshape(pieces, -1, side, side))
        return jax.tree.map(
            lambda x: x.reshape(-1, *x.shape[2:])[:count].reshape(shape + x.shape[2:]), results
        )

    @custom_vmap
    def safe(stack: Array) -> Any:
        return jax.lax.platform_dependent(stack, cpu=in_pieces, default=function)

    @safe.def_vmap
    def _(size: int, batched: Any, stack: Array) -> tuple[Any, Any]:
        results = safe(stack)
        return results, jax.tree.map(lambda _: True, results)

    return safe


inverse = unsplit(jnp.linalg.inv)
eigh = unsplit(lambda matrix: tuple(jnp.linalg.eigh(matrix, symmetrize_input=False)))

"""Pytrees of one structure side by side, so that one piece of compiled code serves them all."""

from collections.abc import Callable, Iterable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ottojax.compiler.meshes import with_automatic_axes
from ottojax.compiler.tracing import is_traced

_stacked = with_automatic_axes(jnp.stack)

Tree = TypeVar("Tree")
Result = TypeVar("Result")


def alike(trees: Iterable[object]) -> list[list[int]]:
    """The positions of the pytrees, grouped by their structure and the shapes of their leaves."""
    groups: dict[tuple[object, ...], list[int]] = {}
    for position, tree in enumerate(trees):
        leaves, structure = jax.tree.flatten(tree)
        groups.setdefault((structure, *map(np.shape, leaves)), []).append(position)
    return list(groups.values())


def stack(trees: list[Tree]) -> Tree:
    """Like pytrees as one, with a new first axis. What is concrete is stacked at once, on the host."""

    def join(*leaves: ArrayLike) -> ArrayLike:
        if not is_traced(leaves):
            return np.stack(leaves)
        if all(leaf is leaves[0] for leaf in leaves):
            return jnp.broadcast_to(leaves[0], (len(leaves), *np.shape(leaves[0])))
        with jax.numpy_dtype_promotion("standard"):
            return _stacked(leaves)

    return jax.tree.map(join, *trees)


def each(function: Callable[[Tree], Result], stacked: Tree, together: bool) -> Result:
    """Map a function over a stack: all together, which is quicker, or in turn, which takes less memory."""
    if len(jax.tree.leaves(stacked)[0]) == 1:
        return jax.tree.map(lambda x: x[None], function(first(stacked)))
    return jax.vmap(function)(stacked) if together else jax.lax.map(function, stacked)


def stacked(trees: list[Tree]) -> list[Tree]:
    """One stack for each structure that occurs."""
    return [stack([trees[i] for i in members]) for members in alike(trees)]


def first(stacked: Tree) -> Tree:
    """The first member of a stack."""
    return jax.tree.map(lambda x: x[0], stacked)


def zeros(shapes: Tree) -> Tree:
    """Arrays of zeros, from a pytree of their shapes and types."""
    return jax.tree.map(lambda like: jax.lax.full(like.shape, 0, like.dtype), shapes)

"""The directions in which a stroke or a bath is being differentiated, and derivatives along each."""

from collections.abc import Callable
from itertools import compress
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jaxtyping import Float

from ottojax.machines.steps import signals

Amounts = Float[Array, " numbers"]
Tree = TypeVar("Tree")


class Directions(Generic[Tree]):
    """One for each leaf that is being differentiated. An array moves irregularly, so that every entry shows.

    Args:
        tree: A stroke or a bath, with no derivatives.
        moving: The same pytree, with True for each number that is being differentiated.
        relevant: Its parts whose numbers matter. The others are left alone.
        dtype: The real type to compute in.
    """

    def __init__(self, tree: Tree, moving: Tree, relevant: object, dtype: np.dtype) -> None:
        self._structure: PyTreeDef
        self._leaves, self._structure = jax.tree.flatten(tree)
        self._dtype, matter = dtype, set(map(id, jax.tree.leaves(relevant)))
        flags = zip(self._leaves, jax.tree.leaves(moving), strict=True)
        self._chosen = [moves and id(leaf) in matter for leaf, moves in flags]

    def __len__(self) -> int:
        """If nothing moves there is one direction, which stands still, so that no array is empty."""
        return max(sum(self._chosen), 1)

    @property
    def any_moves(self) -> bool:
        """Whether a relevant number is being differentiated."""
        return any(self._chosen)

    @property
    def scales(self) -> Amounts:
        """The size of each number, or 1 if it has none."""
        each = [abs(x).max(initial=0) for x in compress(self._leaves, self._chosen)]
        sizes = jnp.array(each or [1], self._dtype)
        return jnp.where((sizes > 0) & jnp.isfinite(sizes), sizes, 1)

    def shifted(self, amounts: Amounts) -> Tree:
        """The pytree, moved along each."""
        steps = iter(amounts)
        return self._structure.unflatten(
            leaf + next(steps).astype(leaf.dtype) * _pattern(leaf) if is_chosen else leaf
            for leaf, is_chosen in zip(self._leaves, self._chosen, strict=True)
        )

    def slopes(self, function: Callable[[Tree], Array]) -> Float[Array, "numbers ..."]:
        """The derivative of a function of the pytree along each.

        It is taken a tiny way off, which changes only numbers that are zero. At g = 0 the slope of g² f(t)
        then still has the shape of f, which a second derivative needs resolved.
        """
        tiny = jnp.full(len(self), np.finfo(self._dtype).tiny ** 0.25, self._dtype)
        return jnp.moveaxis(jax.jacfwd(lambda amounts: function(self.shifted(amounts)))(tiny), -1, 0)


def _pattern(like: Array) -> np.ndarray:
    """Irregular numbers, and symmetric, so that a Hermitian matrix stays one."""
    numbers = signals.irregular(like.size).reshape(like.shape)
    is_square = like.ndim >= 2 and like.shape[-1] == like.shape[-2]
    return (numbers + numbers.swapaxes(-1, -2) if is_square else numbers).astype(like.dtype)

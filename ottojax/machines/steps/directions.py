"""The numbers of a stroke in which it is being differentiated, as far as they change it in time."""

from collections.abc import Callable
from itertools import compress

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jaxtyping import Bool, Float

from ottojax.machines.machine import Stage
from ottojax.machines.steps import signals

Amounts = Float[Array, " numbers"]


class Directions:
    """One for each such leaf. An array moves in an irregular way, so that all its entries show.

    The duration is always among them, so that there is one. It stands still unless it is differentiated.

    Args:
        stage: The stroke, with no derivatives.
        moving: The same pytree, with True for each number that is being differentiated.
    """

    def __init__(self, stage: Stage, moving: Stage) -> None:
        self._structure: PyTreeDef
        self._leaves, self._structure = jax.tree.flatten(stage)
        self._moving, self._dtype = moving, stage.duration.dtype
        in_time = (stage.operators(), signals.sources_of_signals(stage), stage.breakpoints)
        relevant = set(map(id, jax.tree.leaves(in_time)))
        flags = list(zip(self._leaves, jax.tree.leaves(moving), strict=True))
        self._chosen = [leaf is stage.duration or (moves and id(leaf) in relevant) for leaf, moves in flags]
        self._speeds = np.array([moves for _, moves in compress(flags, self._chosen)], self._dtype)

    def __len__(self) -> int:
        return len(self._speeds)

    @property
    def scales(self) -> Amounts:
        """The size of each number, or 1 if it has none."""
        sizes = jnp.array([abs(x).max(initial=0) for x in compress(self._leaves, self._chosen)], self._dtype)
        return jnp.where((sizes > 0) & jnp.isfinite(sizes), sizes, 1)

    @property
    def moved_signals(self) -> Bool[np.ndarray, " signals"]:
        """Whether any of them could move a jump of each signal."""
        sources = signals.sources_of_signals(self._moving)
        return np.array([any(jax.tree.leaves((source, self._moving.duration))) for source in sources])

    def shifted(self, amounts: Amounts) -> Stage:
        """The stroke, moved along each."""
        steps = iter(amounts * self._speeds)
        return self._structure.unflatten(
            leaf + next(steps).astype(leaf.dtype) * _pattern(leaf) if is_chosen else leaf
            for leaf, is_chosen in zip(self._leaves, self._chosen, strict=True)
        )

    def slopes(self, function: Callable[[Stage], Array]) -> Float[Array, "numbers ..."]:
        """The derivative of a function of the stroke along each."""
        zeros = jnp.zeros(len(self), self._dtype)
        return jnp.moveaxis(jax.jacfwd(lambda amounts: function(self.shifted(amounts)))(zeros), -1, 0)


def _pattern(like: Array) -> np.ndarray:
    """Irregular numbers, and symmetric, so that a Hermitian matrix stays one."""
    numbers = signals.irregular(like.size).reshape(like.shape)
    is_square = like.ndim >= 2 and like.shape[-1] == like.shape[-2]
    return (numbers + numbers.swapaxes(-1, -2) if is_square else numbers).astype(like.dtype)

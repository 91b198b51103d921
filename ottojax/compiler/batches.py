"""A function of many rows, called on batches of one length, since each new shape costs a compilation."""

import math
from collections.abc import Callable, Iterable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree, Shaped
from numpy.typing import ArrayLike

# Pytrees of arrays that all have one row for each point.
Rows = TypeVar("Rows")
Results = TypeVar("Results")


def over_batches(
    function: Callable[[Rows], Results],
    rows: Rows,
    length: int,
    on_host: Callable[[Callable[[Rows], Results], Iterable[Rows]], Iterable[Results]] | None = None,
) -> Results:
    """Call a function on each batch of rows, and join its results. The last row repeats to fill a batch.

    Args:
        function: Takes a pytree like `rows` with `length` rows, and gives one with as many.
        rows: A pytree of arrays whose first axes are equally long.
        length: Of each batch.
        on_host: `map`, or a thread pool's, for a loop in Python on NumPy arrays. By default the loop is
            traced, so that it is a part of a compiled program.
    """
    count = len(jax.tree.leaves(rows)[0])
    batches = _divide_up(count, length)
    pad = jnp.pad if on_host is None else np.pad

    def split(x: Shaped[Array, "rows ..."]) -> Shaped[Array | np.ndarray, "batches length ..."]:
        widths = [(0, batches * length - count)] + [(0, 0)] * (x.ndim - 1)
        return pad(x, widths, "edge").reshape(batches, length, *x.shape[1:])

    stacked = jax.tree.map(split, rows)
    if on_host is None:
        results = lax.map(function, stacked)
    else:
        each = [jax.tree.map(lambda x, i=i: x[i], stacked) for i in range(batches)]
        results = jax.tree.map(lambda *parts: np.stack(parts), *on_host(function, each))
    return jax.tree.map(lambda x: x.reshape(batches * length, *x.shape[2:])[:count], results)


def even_length(count: int, longest: int) -> int:
    """The length at which the fewest batches, of at most `longest`, need the least filling."""
    return _divide_up(count, _divide_up(count, longest))


def in_batches(function: Callable[..., PyTree], *values: ArrayLike, length: int = 4096) -> PyTree[np.ndarray]:
    """A pointwise function of values that broadcast, called from Python on flat batches. Gives NumPy."""
    arrays = np.broadcast_arrays(*(np.asarray(value, float) for value in values))
    flat = over_batches(lambda batch: function(*batch), [x.ravel() for x in arrays], length, on_host=map)
    return jax.tree.map(lambda x: x.reshape(arrays[0].shape + x.shape[1:]), flat)


def in_blocks(function: Callable[..., Results], block: int, *arrays: Shaped[Array, "points ..."]) -> Results:
    """A function that treats each point apart. A CPU takes one block at a time, which stays in its cache."""
    if len(arrays[0]) <= 2 * block:  # filling the last block could cost more than the cache saves
        return function(*arrays)

    def blockwise(*whole: Array) -> Results:
        return over_batches(lambda batch: function(*batch), whole, block)

    return lax.platform_dependent(*arrays, cpu=blockwise, default=function)


def in_rows(function: Callable[..., Results], *arrays: Shaped[Array, "*grid"]) -> Results:
    """An elementwise function of arrays of one shape. A long odd length is folded into rows.

    Where XLA splits a loop unevenly among cores, it uses no vectors. It splits only the outer one.
    """
    shape = arrays[0].shape
    if len(shape) != 1 or not isinstance(count := shape[0], int) or count % 2 == 0 or count < 2**15:
        return function(*arrays)
    # Near a square, so that the cores' shares are nearly equal and the rows are long.
    rows = next(k for k in range(math.isqrt(count), 0, -1) if count % k == 0)
    results = function(*(x.reshape(rows, -1) for x in arrays))
    return jax.tree.map(lambda x: lax.optimization_barrier(x).reshape(count, *x.shape[2:]), results)


def _divide_up(a: int, b: int) -> int:
    return -(-a // b)

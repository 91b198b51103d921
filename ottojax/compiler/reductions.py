"""Pieces of small matrices, in forms that XLA fuses with their neighbours over a batch.

On the CPU, XLA (in JAX 0.10 to 0.12) hands a maximum to a library and a diagonal to a gather, and first
writes their operands to memory. For a batch of tiny matrices that costs several times the arithmetic.
"""

import functools
import operator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Shaped

DENSE_ENTRIES = 4096  # up to so many, a product with zeros is quicker in a batch than XLA's scatter


def _larger(a: Array, b: Array) -> Array:
    return lax.select(lax.bitwise_or(lax.gt(a, b), lax.ne(a, a)), a, b)  # NaN wins, as in a maximum


def largest(x: Float[Array, "..."], axes: tuple[int, ...] | None = None) -> Float[Array, "..."]:
    """The maximum of values that are not negative, over these axes or all. It has no derivative."""
    axes = tuple(range(x.ndim)) if axes is None else tuple(axis % x.ndim for axis in axes)
    return lax.reduce(lax.stop_gradient(x), np.zeros((), x.dtype), _larger, axes)


def summed(stack: Shaped[Array, "count ..."]) -> Shaped[Array, "..."]:
    """The sum over the first axis."""
    return functools.reduce(operator.add, stack) if 0 < len(stack) <= 4 else stack.sum(axis=0)


def diagonal(matrix: Shaped[Array, "*stack n n"]) -> Shaped[Array, "*stack n"]:
    """Of each matrix."""
    *stack, size, _ = matrix.shape
    return lax.slice_in_dim(matrix.reshape(*stack, size * size), 0, None, size + 1, axis=-1)


def below_diagonal(matrix: Shaped[Array, "*stack n n"]) -> Shaped[Array, "*stack entries"]:
    """The entries below it, row by row."""
    *stack, size, _ = matrix.shape
    flat = matrix.reshape(*stack, size * size)
    if size > 16:  # so many slices would be slow to compile
        return flat[..., np.flatnonzero(np.tri(size, k=-1)).astype(np.int32)]
    rows = [lax.slice_in_dim(flat, row * size, row * size + row, axis=-1) for row in range(1, size)]
    return jnp.concatenate(rows, axis=-1)


def placed(
    values: Array | np.ndarray, sources: np.ndarray, weights: np.ndarray, places: np.ndarray, size: int
) -> Array | np.ndarray:
    """A fixed sparse matrix times a vector: each weight × values[source] is added at its place."""
    precision = np.complex64 if np.iscomplexobj(weights) else np.float32
    weights = weights.astype(dtype := np.result_type(values.dtype, precision))
    if not isinstance(values, Array):
        np.add.at(result := np.zeros(size, dtype), places, weights * values[sources])
        return result
    if len(values) * size > DENSE_ENTRIES:
        return jnp.zeros(size, dtype).at[places].add(weights * values[sources].astype(dtype))
    np.add.at(matrix := np.zeros((len(values), size), dtype), (sources, places), weights)
    return jnp.matmul(values.astype(dtype), matrix, precision="highest")

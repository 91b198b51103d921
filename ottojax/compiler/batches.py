"""One compilation for arrays of any size, since each new shape would cost another."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike


def in_batches(function: Callable[..., Any], *values: ArrayLike, length: int = 4096) -> Any:
    """A pointwise function of values that broadcast, called on flat batches of one length. Gives NumPy."""
    arrays = np.broadcast_arrays(*(np.asarray(value, float) for value in values))
    shape, size = arrays[0].shape, arrays[0].size
    padded = [np.pad(array.ravel(), (0, -size % length), "edge").reshape(-1, length) for array in arrays]
    results = [function(*batch) for batch in zip(*padded, strict=True)]
    return jax.tree.map(
        lambda *parts: np.concatenate(parts)[:size].reshape(shape + parts[0].shape[1:]), *results
    )

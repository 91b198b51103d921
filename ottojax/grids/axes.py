"""The values along one axis of a grid, read in blocks so that a long axis is never copied whole."""

from collections.abc import Iterator
from typing import Any, Protocol, runtime_checkable

import numpy as np

from ottojax.arguments.wrappers import unwrap
from ottojax.engines.description import Variable

BLOCK = 2**20


@runtime_checkable
class LazyValues(Protocol):
    """Values that are made on demand, like the ranges of the command line."""

    @property
    def size(self) -> int: ...

    def between(self, start: int, stop: int) -> np.ndarray: ...


class Axis:
    """The values of one parameter, in the sweep's float type."""

    def __init__(self, parameter: Variable, values: Any, dtype: str) -> None:
        self.parameter = parameter
        self.name = parameter.name
        self._dtype = dtype
        # A pandas Series has a `size` and a `between` too, of another meaning.
        lazy = not hasattr(values, "__array__") and isinstance(values, LazyValues)
        self._values = values if lazy else _as_vector(self.name, values)
        self.size = self._values.size

    def between(self, start: int, stop: int) -> np.ndarray:
        """A copy of the values with indices from `start` up to, but without, `stop`."""
        with np.errstate(over="ignore"):  # `check` reports it
            return self._given(start, stop).astype(self._dtype)

    def blocks(self) -> Iterator[np.ndarray]:
        """All the values, `BLOCK` at a time."""
        return (self.between(start, start + BLOCK) for start in range(0, self.size, BLOCK))

    def whole(self) -> np.ndarray:
        """All the values in one new array."""
        values = np.empty(self.size, self._dtype)
        for number, block in enumerate(self.blocks()):
            values[number * BLOCK :][: block.size] = block
        return values

    def check(self) -> None:
        """Raise ValueError if a value is outside the parameter's domain, or is lost in rounding."""
        for start in range(0, self.size, BLOCK):
            given = self._given(start, start + BLOCK)
            self.parameter.domain.require(self.name, given)
            if given.dtype != self._dtype:
                limits, size = np.finfo(self._dtype), np.abs(given.astype(float))
                lost = (size > limits.max) | ((size > 0) & (size < limits.tiny))
                if lost.any():
                    raise ValueError(f"{self.name} = {given[lost][0]} is beyond the range of {self._dtype}")

    def _given(self, start: int, stop: int) -> np.ndarray:
        if isinstance(self._values, np.ndarray):
            return self._values[start:stop]
        return self._values.between(start, stop)


def _as_vector(name: str, values: Any) -> np.ndarray:
    expected = f"{name} must be a real number or a one-dimensional array of real numbers"
    values = unwrap(name, values)
    try:
        array = np.atleast_1d(np.asarray(values))
    except ValueError:
        raise ValueError(f"{expected}, not a ragged sequence") from None
    if array.dtype.kind not in "fiu":
        raise ValueError(f"{expected}, not {values!r:.60}")
    if array.ndim > 1:
        raise ValueError(f"{expected}, not of shape {array.shape}: a sweep forms the grid from its axes")
    if array.size == 0:
        raise ValueError(f"{name} has no values")
    return array

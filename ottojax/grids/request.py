"""What a sweep is asked to compute, and the names under which it is stored."""

import copy
import functools
import hashlib
import json
import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ottojax.arguments.checks import choose
from ottojax.grids.axes import Axis
from ottojax.grids.kernel import Kernel
from ottojax.grids.subjects import subject_of
from ottojax.grids.tiles import Index, Tiling

if TYPE_CHECKING:
    from ottojax.grids.subjects.function import FunctionSubject


class Request:
    """A subject, its axes and the options that change the numbers. Making one reads no axis values."""

    def __init__(
        self,
        what: Any,
        values: Mapping[str, Any],
        method: str | None,
        dtype: Any,
        derivatives: bool,
        variables: str | Iterable[str] | None = None,
    ) -> None:
        given = {name: value for name, value in values.items() if value is not None}
        self.dtype = choose("dtype", _dtype_name(dtype), ("float64", "float32"))
        self.subject = subject_of(what, given, method, self.dtype, bool(derivatives), variables)
        self.fields = self.subject.fields
        self.axes = [Axis(p, given[p.name], self.dtype) for p in self.subject.parameters]
        self.dims = tuple(axis.name for axis in self.axes)
        self.shape = tuple(axis.size for axis in self.axes)
        self.points = math.prod(self.shape)
        self.tiling = Tiling.of(self.shape, self.subject.tile_points)

    def __str__(self) -> str:
        return f"a grid of {' × '.join(f'{size:,}' for size in self.shape)} points"

    def of(self, subject: "FunctionSubject") -> "Request":
        """The same grid, with other variables of its function."""
        other = copy.copy(self)
        vars(other).pop("attributes", None)
        other.subject, other.fields = subject, subject.fields
        other.tiling = Tiling.of(self.shape, subject.tile_points)
        return other

    @functools.cached_property
    def attributes(self) -> dict[str, Any]:
        """The stored attributes that the request decides. The fingerprint covers the axis values too."""
        digest = hashlib.sha256(json.dumps([*self.subject.identity, self.dims, self.shape]).encode())
        for axis in self.axes:
            for block in axis.blocks():
                digest.update(block.data)
        return {
            "source": "ottojax",
            "format_version": self.subject.format_version,
            **self.subject.attributes,
            "dtype": self.dtype,
            "fingerprint": digest.hexdigest()[:16],
        }

    def bytes_for(self, points: int) -> int:
        """The size as plain arrays of the coordinates, and of the variables at this many points."""
        per_point = sum(field.bytes for field in self.fields.values())
        return per_point * points + np.dtype(self.dtype).itemsize * sum(self.shape)

    def empty(self) -> dict[str, np.ndarray]:
        """An array for each variable, to be filled."""
        return {name: np.empty(self.shape + field.shape, field.dtype) for name, field in self.fields.items()}

    def kernel(self, platform: str, remote: bool) -> Kernel:
        """The function that computes a tile, in this process or in another."""
        tile, subject = self.tiling.tile, self.subject
        return Kernel(
            subject.loader(platform, remote), self.dtype, tile, subject.length(math.prod(tile)), platform
        )

    def tile_axes(self, index: Index) -> list[np.ndarray]:
        """The argument of that function."""
        parts = self.tiling.region(index)
        return [axis.between(part.start, part.stop) for axis, part in zip(self.axes, parts, strict=True)]


def _dtype_name(dtype: Any) -> str:
    try:
        return np.dtype(dtype).name
    except TypeError:
        return str(dtype)

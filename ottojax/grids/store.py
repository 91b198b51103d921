"""The Zarr store of a sweep: its metadata and its coordinates."""

import json
import math
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BytesCodec
from zarr.storage import LocalStore, MemoryStore

from ottojax.grids import chunks
from ottojax.grids.axes import Axis
from ottojax.grids.request import Request
from ottojax.grids.subjects.fields import Field
from ottojax.grids.tiles import Tiling

# xarray reads an axis whole to index it. Beyond this length (80 MB) that is left to the user.
_LONGEST_INDEX = 10**7

# The parts of an array's metadata that say what its chunk files mean.
_LAYOUT = ("shape", "data_type", "chunk_grid", "chunk_key_encoding", "dimension_names")


def size(request: Request) -> int:
    """The bytes of all the chunks."""
    return request.bytes_for(request.tiling.total * math.prod(request.tiling.tile))


def create(root: Path, request: Request, attributes: Mapping[str, Any]) -> None:
    """Write a store with no tiles, in which every number reads as NaN and no point as converged."""
    for name, document in _metadata(request, attributes).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        if (root / name).exists():
            raise ValueError(
                f"this file system ignores case, and takes {Path(name).parent} for another name in the "
                "sweep. Rename one, or write NetCDF"
            )
        (root / name).write_bytes(document)
    for axis in request.axes:
        for name, values in _coordinate_chunks(axis):
            chunks.write(root / name, values)


def read_attributes(root: Path) -> dict[str, Any]:
    """The attributes of a store, or none if it cannot be read as one."""
    try:
        return dict(json.loads((root / "zarr.json").read_bytes())["attributes"])
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        return {}


def read_names(root: Path) -> list[str]:
    """Of a store's variables, among others."""
    return [entry.name for entry in root.iterdir()]


def read_tiling(root: Path, request: Request) -> Tiling:
    """The tiles of a store of this grid, or the request's own if they cannot be read."""
    try:
        grid = json.loads((root / "converged" / "zarr.json").read_bytes())["chunk_grid"]
        return Tiling(request.shape, tuple(grid["configuration"]["chunk_shape"]))
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return request.tiling


def is_intact(root: Path, request: Request) -> bool:
    """Whether the arrays are as `create` made them. A cut or recoded copy has the same attributes."""
    documents = _metadata(request, {})
    try:
        return all(
            _layout((root / name / "zarr.json").read_bytes()) == _layout(documents[f"{name}/zarr.json"])
            for name in (*request.dims, *request.fields)
        ) and all(
            (root / name).read_bytes() == values.tobytes()
            for axis in request.axes
            for name, values in _coordinate_chunks(axis)
        )
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return False


def open_lazily(root: Path, request: Request) -> xr.Dataset:
    """The store as a dataset that reads values when they are used."""
    dataset = xr.open_dataset(
        LocalStore(root, read_only=True),  # type: ignore[arg-type]
        engine="zarr",
        create_default_indexes=max(request.shape) <= _LONGEST_INDEX,
    )
    return dataset[list(request.fields)]


def _layout(document: bytes) -> list[Any]:
    metadata = json.loads(document)
    return [metadata[part] for part in _LAYOUT] + [codec["name"] for codec in metadata["codecs"]]


def _coordinate_chunks(axis: Axis) -> Iterator[tuple[str, np.ndarray]]:
    tiling = Tiling.of((axis.size,))
    for index in np.ndindex(tiling.counts):
        (part,) = tiling.region(index)
        values = axis.between(part.start, part.stop)
        yield f"{axis.name}/{chunks.key(index)}", np.pad(values, (0, tiling.tile[0] - values.size))


def _metadata(request: Request, attributes: Mapping[str, Any]) -> dict[str, bytes]:
    # Made in memory: zarr writes from a thread of its own, which Ctrl-C would leave running.
    documents: dict[str, Any] = {}
    memory = MemoryStore(documents)
    # Format 3, since in format 2 xarray would take the fill value of `converged` for a gap.
    group = zarr.create_group(memory, zarr_format=3, attributes=dict(attributes))

    def add(name: str, field: Field, dims: tuple[str, ...], tiling: Tiling) -> None:
        group.create_array(
            name,
            shape=tiling.shape,
            chunks=tiling.tile,
            dtype=field.dtype,
            fill_value=field.blank("not converged"),
            serializer=BytesCodec(endian="little"),
            compressors=None,  # the digits of smooth floats look random: little is saved, at a high price
            chunk_key_encoding={"name": "default", "separator": "."},
            dimension_names=dims,
            attributes=dict(field.attributes),
        )

    for axis in request.axes:
        add(
            axis.name,
            Field(axis.parameter.meaning, np.dtype(request.dtype)),
            (axis.name,),
            Tiling.of((axis.size,)),
        )
    for name, field in request.fields.items():
        tiling = Tiling(request.shape + field.shape, request.tiling.tile + field.shape)
        add(name, field, request.dims + field.dims, tiling)
    with warnings.catch_warnings():  # xarray warns at every opening without this, and zarr once with it
        warnings.filterwarnings("ignore", message="Consolidated metadata")
        zarr.consolidate_metadata(memory)
    return {name: document.to_bytes() for name, document in documents.items()}

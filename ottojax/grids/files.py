"""NetCDF and CSV: one file, written from a dataset in memory, and read back whole."""

import csv
import io
import itertools
import math
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import xarray as xr

from ottojax.grids.request import Request

_CSV_ROWS = 2**14  # formatted at a time, or fewer if they are long


class Format(NamedTuple):
    """A kind of file.

    Attributes:
        dump: Writes a dataset to an open file, always as the same bytes.
        read_attributes: The attributes of a file, or none if it cannot be read.
        read_names: Of the variables of a sweep, among others.
        read_variables: The variables of a file. Raises ValueError unless it has exactly the request's grid.
        size: About how many bytes the file takes.
        copies: How many copies of the numbers are in memory while it is written.
    """

    dump: Callable[[xr.Dataset, IO[bytes]], None]
    read_attributes: Callable[[Path], dict[str, Any]]
    read_names: Callable[[Path], list[str]]
    read_variables: Callable[[Path, Request], dict[str, np.ndarray]]
    size: Callable[[Request], int]
    copies: int

    def write(self, dataset: xr.Dataset, path: Path) -> None:
        """Write the file through to the disk, since it may be about to replace another."""
        with path.open("wb") as file:
            self.dump(dataset, file)
            file.flush()
            os.fsync(file.fileno())


def binary_size(request: Request) -> int:
    """The bytes of the variables and the coordinates as plain arrays."""
    return request.bytes_for(request.points)


def _dump_netcdf(dataset: xr.Dataset, file: IO[bytes]) -> None:
    # Built in memory, because HDF5 does not recover from a failed write and can take the process with it.
    image = io.BytesIO()
    encoding = {name: {"_FillValue": None} for name in dataset.coords}
    dataset.to_netcdf(image, engine="h5netcdf", encoding=encoding)  # type: ignore[call-overload]
    file.write(image.getbuffer())


def _netcdf_attributes(path: Path) -> dict[str, Any]:
    import h5netcdf

    # Given a path, HDF5 would lock the file, which some file systems cannot do.
    with suppress(OSError, ValueError), path.open("rb") as raw, h5netcdf.File(raw, "r") as file:
        return dict(file.attrs)
    return {}


def _netcdf_names(path: Path) -> list[str]:
    import h5netcdf

    with path.open("rb") as raw, h5netcdf.File(raw, "r") as file:
        return list(file.variables)


def _netcdf_variables(path: Path, request: Request) -> dict[str, np.ndarray]:
    with path.open("rb") as raw, xr.open_dataset(raw, engine="h5netcdf") as stored:
        layout = {name: (variable.dims, variable.dtype) for name, variable in stored.data_vars.items()}
        if layout != {name: (request.dims + f.dims, f.dtype) for name, f in request.fields.items()}:
            raise ValueError("other variables")
        if not all(np.array_equal(stored[axis.name], axis.whole(), equal_nan=True) for axis in request.axes):
            raise ValueError("other axes")
        return {name: stored[name].values for name in request.fields}


def _columns(arrays: dict[Any, np.ndarray], rank: int) -> dict[str, np.ndarray]:
    """A flat view for each variable on a grid of this rank, and for each element of a vector or a matrix."""
    flat = {name: array.reshape(-1, *array.shape[rank:]) for name, array in arrays.items()}
    return {
        name + "".join(f"[{i}]" for i in element): array[:, *element]
        for name, array in flat.items()
        for element in np.ndindex(array.shape[1:])
    }


def _blocks(points: int, columns: int) -> Iterator[np.ndarray]:
    step = max(1, _CSV_ROWS // (1 + columns // 16))
    return (np.arange(start, min(start + step, points)) for start in range(0, points, step))


def _dump_csv(dataset: xr.Dataset, file: IO[bytes]) -> None:
    # The attributes are columns, since every reader takes columns and few take comments unasked.
    grid = dataset["converged"]
    variables = _columns({name: array.values for name, array in dataset.data_vars.items()}, grid.ndim)
    file.write(",".join(map(str, [*grid.dims, *variables, *dataset.attrs])).encode() + b"\n")
    ending = "".join(f",{value}" for value in dataset.attrs.values()) + "\n"
    axes = [dataset[name].values for name in grid.dims]
    for rows in _blocks(grid.size, len(variables)):
        columns = [axis[i] for axis, i in zip(axes, np.unravel_index(rows, grid.shape), strict=True)]
        columns += [values[rows] for values in variables.values()]
        # repr gives the shortest text that reads back as the same float.
        cells = zip(*(map(repr, column.tolist()) for column in columns), strict=True)
        file.write((ending.join(map(",".join, cells)) + ending).encode())


def _csv_attributes(path: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError, csv.Error), path.open(encoding="utf-8", newline="") as file:
        return next(csv.DictReader(file), {})
    return {}


def _csv_names(path: Path) -> list[str]:
    return [str(column).partition("[")[0] for column in _csv_attributes(path)]


def _csv_variables(path: Path, request: Request) -> dict[str, np.ndarray]:
    arrays = request.empty()
    variables = _columns(arrays, len(request.dims))
    axes = {axis.name: axis.whole() for axis in request.axes}
    names = [*axes, *variables]
    parsers: dict[str, Any] = {"b": ("False", "True").index, "f": float}
    with path.open(encoding="utf-8", newline="") as file:
        lines = (line.rstrip("\r\n").split(",") for line in file)
        header = next(lines)
        if header[: len(names)] != names:
            raise ValueError("other columns")
        for rows in _blocks(request.points, len(names)):
            cells = list(zip(*itertools.islice(lines, rows.size), strict=True))
            if len(cells) != len(header):
                raise ValueError("other rows")
            columns = dict(zip(names, cells, strict=False))
            for (name, axis), i in zip(axes.items(), np.unravel_index(rows, request.shape), strict=True):
                if not np.array_equal(np.array(columns[name], axis.dtype), axis[i], equal_nan=True):
                    raise ValueError("other axes")
            for name, values in variables.items():
                values[rows] = list(map(parsers.get(values.dtype.kind, int), columns[name]))
        if next(lines, None) is not None:
            raise ValueError("further rows")
    return arrays


def _csv_size(request: Request) -> int:
    # A number and its comma take about 20 bytes; `converged` and the attributes about 75.
    numbers = len(request.dims) + sum(math.prod(field.shape) for field in request.fields.values()) - 1
    return request.points * (20 * numbers + 75)


FORMATS = {
    ".nc": Format(_dump_netcdf, _netcdf_attributes, _netcdf_names, _netcdf_variables, binary_size, copies=2),
    ".csv": Format(_dump_csv, _csv_attributes, _csv_names, _csv_variables, _csv_size, copies=1),
}

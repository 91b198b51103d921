"""Tiles entering a Zarr store, each in all its variables at one instant.

Every variable keeps a tile in a file of its own, and no system call moves several files. So a tile is

1. written to a directory under `open`;
2. linked from each variable to its future place under `done`. The links dangle, which reads as missing;
3. renamed to that place, which makes every link good at once;
4. moved over its links, file by file, which no reader can tell.

Whoever comes next finishes step 4 and undoes steps 1 and 2. On a file system without symbolic links the
variables appear one by one in step 4, `converged` last.
"""

import errno
import math
import os
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from ottojax.grids.moves import move_over
from ottojax.grids.request import Request
from ottojax.grids.tiles import Index


def key(index: Index) -> str:
    """The name of a chunk's file."""
    return ".".join(["c", *map(str, index)])


def write(path: Path, values: np.ndarray) -> None:
    """Write a chunk as Zarr's `bytes` codec has it: little-endian, in C order."""
    with path.open("wb") as file:
        file.write(np.ascontiguousarray(values, values.dtype.newbyteorder("<")).data)


class Chunks:
    """The chunk files of one store. Small and picklable, since Dask workers write their own tiles."""

    def __init__(self, root: Path, request: Request) -> None:
        self._root = root
        self._tiling = request.tiling
        points = math.prod(request.tiling.tile)
        self._sizes = {name: points * field.bytes for name, field in request.fields.items()}
        # The further dimensions of a vector or a matrix are one chunk long.
        self._endings = {name: ".0" * len(field.shape) for name, field in request.fields.items()}
        # Named after the request, so that a worker left over from another sweep finds nowhere to write.
        attributes = request.attributes
        self._staging = root / f".tiles-{attributes['fingerprint']}{attributes.get('program', '')}"

    def put(self, index: Index, arrays: Mapping[str, np.ndarray]) -> None:
        """Store a tile. Doing so twice, even at once, is harmless."""
        draft = self._staging / "open" / uuid.uuid4().hex
        done = self._staging / "done" / key(index)
        draft.mkdir()
        for name in self._sizes:
            write(draft / name, arrays[name])
        for name in self._sizes:
            try:
                os.symlink(".." / done.relative_to(self._root) / name, self._path(name, done.name))
            except OSError as error:  # fine if the link is there already, or if there are no links
                if error.errno in (errno.ENOSPC, errno.EDQUOT):
                    raise
        try:
            os.replace(draft, done)
        except OSError as error:  # fine if another attempt at this tile got there first
            if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
                raise
        self._settle(done)

    @contextmanager
    def receiving(self) -> Iterator[None]:
        """Accept tiles."""
        try:
            for part in ("open", "done"):
                (self._staging / part).mkdir(parents=True)
            yield
        finally:
            self.tidy()

    def tidy(self) -> None:
        """Finish or undo every tile that is on its way in."""
        if not self._staging.exists():
            return
        # Closed first, so that a writer that still runs cannot rename a half-deleted tile.
        with suppress(FileNotFoundError):
            os.replace(self._staging / "open", self._staging / "closed")
        for done in self._staging.glob("done/*"):
            self._settle(done)
        for name in self._sizes:
            with os.scandir(self._root / name) as entries:
                for entry in entries:
                    if entry.is_symlink() and not os.path.exists(entry):
                        os.unlink(entry)
        shutil.rmtree(self._staging)

    def missing(self) -> np.ndarray:
        """For each tile, whether it has yet to be computed. What remains of a damaged tile is deleted."""
        missing = np.zeros(self._tiling.counts, bool)
        for index in np.ndindex(missing.shape):
            paths = {self._path(name, key(index)): size for name, size in self._sizes.items()}
            if not all(path.exists() and path.stat().st_size == size for path, size in paths.items()):
                missing[index] = True
                for path in reversed(paths):
                    path.unlink(missing_ok=True)
        return missing

    def unconverged(self) -> int:
        """The number of points, in a finished store, at which `converged` is false."""
        count = 0
        for index in np.ndindex(self._tiling.counts):
            flags = np.fromfile(self._root / "converged" / key(index), bool).reshape(self._tiling.tile)
            inside = flags[self._tiling.inside(index)]
            count += inside.size - int(np.count_nonzero(inside))
        return count

    def _path(self, name: str, tile: str) -> Path:
        return self._root / name / (tile + self._endings[name])

    def _settle(self, done: Path) -> None:
        for name in self._sizes:
            with suppress(FileNotFoundError):  # moved by another attempt
                move_over(done / name, self._path(name, done.name))
        with suppress(OSError):
            done.rmdir()

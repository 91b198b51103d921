"""A sweep from its request to its dataset."""

import errno
import functools
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ottojax import room
from ottojax.arguments.checks import choose
from ottojax.grids import agreement, cluster, files, kernel, pool, store
from ottojax.grids.chunks import Chunks
from ottojax.grids.output import Output, difference
from ottojax.grids.request import Request
from ottojax.grids.subjects import EngineSubject
from ottojax.grids.tiles import Index
from ottojax.progress import bar

# Memory for compiling and for the tiles under way, on top of the results.
_WORKING_MEMORY = 400 * 10**6

_CHANGED = "it has been changed since it was written"
_DIFFERS = "its contents differ"


class Outcome(NamedTuple):
    """A finished sweep, with its count of unconverged points and of tiles that an earlier run had stored."""

    dataset: xr.Dataset
    unconverged: int
    reused: int = 0


class Run:
    """A request that is valid and fits where it is to go. Nothing is written until `execute`."""

    def __init__(
        self, request: Request, out: str | os.PathLike[str] | None, overwrite: bool, progress: bool
    ) -> None:
        self._request = request
        self._output = None if out is None else Output(out)
        self._overwrite = overwrite
        self._progress = progress
        self._require_room()  # first, since reading the axes of an absurd grid would take hours
        for axis in request.axes:
            axis.check()

    def execute(self, device: str | None, client: Any) -> Outcome:
        """Compute and write."""
        if device is not None:
            choose("device", device, ("cpu", "gpu"))
        output = self._output
        with ExitStack() as stack:
            if output is not None:
                stack.enter_context(output.claimed())
                self._stored(output)  # refuse before waiting for any worker
            shared = output.scratch if output is not None and output.suffix == ".zarr" else None
            workers = stack.enter_context(
                pool.local(device, self._request.subject.cpu_threads)
                if client is None
                else cluster.workers(client, device, shared)
            )
            self._remote = client is not None
            self._kernel = self._request.kernel(workers.environment["device"], self._remote)
            if client is not None:
                workers.submit(self._kernel.rehearse).result()  # before any output is touched
            if output is None:
                return self._to_memory(workers)
            with _explained(output):
                write = self._to_store if output.suffix == ".zarr" else self._to_file
                return write(output, workers)

    def _require_room(self) -> None:
        request, output = self._request, self._output
        working = request.subject.working_memory
        room.require_memory("one point of the function", working, "Make its arrays smaller, or use float32")
        if output is not None and output.suffix == ".zarr":
            reused = [output.scratch, output.path]
            room.require_disk(str(request), store.size(request), output.path.parent, reused)
            return
        size = files.binary_size(request)
        copies = 1 if output is None else files.FORMATS[output.suffix].copies
        room.require_memory(str(request), copies * size + min(10 * size, _WORKING_MEMORY) + working)
        if output is not None:  # an old file stays until the new one is whole, so its space does not count
            needed = files.FORMATS[output.suffix].size(request)
            room.require_disk(str(request), needed, output.path.parent, [output.scratch])

    def _stored(self, output: Output) -> dict[str, Any] | None:
        """The output's attributes if it is this sweep, whichever versions and device computed it.

        Raises if it is something else that may not be replaced.
        """
        if not output.occupied():
            return None
        if output.suffix == ".zarr":
            attributes = store.read_attributes(output.path)
            self._drop_extras(attributes, lambda: store.read_names(output.path))
            reason = self._difference(attributes)
            if reason is None and "program" in attributes and kernel.is_upgraded(attributes):
                self._request.tiling = store.read_tiling(output.path, self._request)  # sized by the program
            if reason is None and not store.is_intact(output.path, self._request):
                reason = _CHANGED
        else:
            output.require_replaceable()
            kind = files.FORMATS[output.suffix]
            attributes = kind.read_attributes(output.path)
            self._drop_extras(attributes, lambda: kind.read_names(output.path))
            reason = self._difference(attributes)
        if reason is None:
            return attributes
        if not self._overwrite:
            raise output.refusal(reason)
        output.require_replaceable()
        return None

    def _drop_extras(self, stored: dict[str, Any], names: Callable[[], list[str]]) -> None:
        """Ask an older sweep for none of the variables that a result has gained since, such as `status`."""
        subject = self._request.subject
        if self._overwrite or isinstance(subject, EngineSubject):
            return
        if "program" in stored and kernel.is_upgraded(stored):
            older = subject.older_variables(names())
            if older != list(subject.fields):
                self._request = self._request.of(subject.keeping(older))

    def _difference(self, stored: dict[str, Any]) -> str | None:
        wanted = self._request.attributes
        # Other versions trace one function to other programs. `_require_alike` then goes by the numbers.
        if "program" in stored and "program" in wanted and kernel.is_upgraded(stored):
            wanted = wanted | {"program": stored["program"]}
        return difference(stored, wanted)

    def _require_alike(self, output: Output, workers: pool.Pool, dataset: xr.Dataset) -> None:
        """Raise unless a finished sweep of another program has the function's values across the grid."""
        request, subject = self._request, self._request.subject
        if isinstance(subject, EngineSubject) or dataset.attrs["program"] == subject.attributes["program"]:
            return
        names = list(request.fields)
        references = [name for solution in subject.solutions for name in solution.references]
        if not set(references) <= set(names):
            subject = subject.keeping([*names, *references])
        request = request.of(subject)
        sizes = zip(request.dims, request.shape, request.tiling.tile, strict=True)
        sample = dataset.isel({dim: np.linspace(0, n - 1, count).astype(int) for dim, n, count in sizes})
        axes = {dim: sample[dim].values for dim in request.dims}
        compute = request.kernel(workers.environment["device"], self._remote)
        fresh = workers.submit(functools.partial(compute, list(axes.values()))).result()
        if not agreement.same_function(subject, axes, {name: sample[name].values for name in names}, fresh):
            raise output.refusal("other versions computed it, and the function now gives other values")
        warnings.warn(
            f"{output} was computed by other versions of ottojax or JAX, so a change of the function could "
            f"show only in its values. They agree at the {sample['converged'].size:,} points that were tried",
            stacklevel=1,
        )

    def _to_memory(self, workers: pool.Pool) -> Outcome:
        tiling, arrays = self._request.tiling, self._request.empty()

        def place(index: Index, tile: dict[str, np.ndarray]) -> None:
            for name, array in arrays.items():
                array[tiling.region(index)] = tile[name][tiling.inside(index)]

        self._compute(workers, np.ones(tiling.counts, bool), lambda index: self._kernel, place)
        return self._outcome(arrays, workers.environment)

    def _outcome(self, arrays: dict[str, np.ndarray], environment: dict[str, str]) -> Outcome:
        request = self._request
        dataset = xr.Dataset(
            {
                name: (request.dims + f.dims, arrays[name], _typed(f.attributes))
                for name, f in request.fields.items()
            },
            {a.name: (a.name, a.whole(), {"long_name": a.parameter.meaning}) for a in request.axes},
            request.attributes | environment,
        )
        return Outcome(dataset, request.points - int(np.count_nonzero(arrays["converged"])))

    def _to_file(self, output: Output, workers: pool.Pool) -> Outcome:
        stored = self._stored(output)
        if stored is not None and not self._overwrite:
            return self._from_file(output, workers, stored)
        outcome = self._to_memory(workers)
        files.FORMATS[output.suffix].write(outcome.dataset, output.draft)
        if not self._overwrite and output.occupied():
            raise output.refusal("it appeared while this one ran")
        output.publish()
        return outcome

    def _from_file(self, output: Output, workers: pool.Pool, stored: dict[str, Any]) -> Outcome:
        request = self._request
        try:
            arrays = files.FORMATS[output.suffix].read_variables(output.path, request)
        except ValueError:
            raise output.refusal(_DIFFERS) from None

        def compare(index: Index, tile: dict[str, np.ndarray]) -> None:
            for name, array in arrays.items():
                kept, fresh = array[request.tiling.region(index)], tile[name][request.tiling.inside(index)]
                if not agreement.agree(kept, fresh):
                    raise output.refusal(_DIFFERS)

        # Only the versions that wrote the numbers can tell an edit from a correction.
        if difference(stored, workers.environment) is None:
            self._compute(workers, np.ones(request.tiling.counts, bool), lambda index: self._kernel, compare)
        origin = [
            name for name in (*workers.environment, "function", "program", "left_out") if name in stored
        ]
        outcome = self._outcome(arrays, {name: str(stored[name]) for name in origin})
        self._require_alike(output, workers, outcome.dataset)
        return outcome

    def _to_store(self, output: Output, workers: pool.Pool) -> Outcome:
        request = self._request
        chunks = Chunks(output.path, request)
        anew = True
        if (stored := self._stored(output)) is not None:
            chunks.tidy()
            missing = chunks.missing()
            mixed = difference(stored, workers.environment | request.attributes) if missing.any() else None
            if mixed and not self._overwrite:
                raise FileExistsError(
                    f"{output} is unfinished, and {mixed}. One store never mixes these: finish it as it was "
                    "begun, or start again with --overwrite (overwrite=True in Python)"
                )
            anew = self._overwrite and bool(mixed or not missing.any())
        if anew:
            store.create(output.draft, request, request.attributes | workers.environment)
            output.publish()
            missing = np.ones(request.tiling.counts, bool)
        if missing.any():
            put = functools.partial(_store_tile, self._kernel, chunks)
            with chunks.receiving():
                self._compute(workers, missing, lambda index: functools.partial(put, index))
            if lost := np.count_nonzero(chunks.missing()):
                raise OSError(f"{lost} tiles of {output} were lost while it was written. Run the sweep again")
        dataset = store.open_lazily(output.path, request)
        self._require_alike(output, workers, dataset)
        return Outcome(dataset, chunks.unconverged(), int(np.count_nonzero(~missing)))

    def _compute(
        self,
        workers: pool.Pool,
        missing: np.ndarray,
        job: Callable[[Index], Callable[[list[np.ndarray]], Any]],
        receive: Callable[[Index, Any], None] = lambda index, result: None,
    ) -> None:
        request = self._request
        indices = (index for index in np.ndindex(missing.shape) if missing[index])
        calls = ((index, functools.partial(job(index), request.tile_axes(index))) for index in indices)
        done = int(np.count_nonzero(~missing))
        with bar(request.subject.name, done, missing.size, self._progress) as advance:

            def finish(index: Index, result: Any) -> None:
                receive(index, result)
                advance()

            workers.run(calls, finish)


def _typed(attributes: dict[str, str | list[int]]) -> dict[str, str | np.ndarray]:
    """The CF conventions want a variable's codes in its own type, which the JSON of Zarr cannot say."""
    return {name: x if isinstance(x, str) else np.array(x, np.int8) for name, x in attributes.items()}


def _store_tile(compute: kernel.Kernel, chunks: Chunks, index: Index, axes: list[np.ndarray]) -> None:
    chunks.put(index, compute(axes))


@contextmanager
def _explained(output: Output) -> Iterator[None]:
    """Name the output, not a temporary file, when the disk fills, and say what to do."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        kept = "finished tiles are kept" if output.suffix == ".zarr" else "nothing was changed"
        advice = f"{error.strerror}. Make room and run the same sweep again: {kept}"
        raise OSError(error.errno, advice, str(output)) from None

"""`sweep`, as Python calls it."""

import os
import warnings
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike, DTypeLike

from ottojax.grids.request import Request
from ottojax.grids.run import Run


def sweep(
    engine: str | ModuleType | Callable[..., Any],
    s: ArrayLike | None = None,
    kappa: ArrayLike | None = None,
    out: str | os.PathLike[str] | None = None,
    *,
    variables: str | Iterable[str] | None = None,
    derivatives: bool = False,
    method: str | None = None,
    dtype: DTypeLike = "float64",
    device: str | None = None,
    client: Any = None,
    overwrite: bool = False,
    progress: bool = True,
    **axes: ArrayLike,
) -> xr.Dataset:
    """Optimise an engine, or evaluate a function, at every combination of the values of its parameters.

    The result is the same to the last bit however many devices or workers of one kind share the work, and
    however often it is interrupted. If any point does not converge, a warning gives the count.

    Args:
        engine: An engine's name, such as `"four-stroke"`, or its module. Or any JAX function that takes the
            axes by name, as scalars, and returns a number, an array, or a pytree of these.
        s: A number or a one-dimensional array.
        kappa: Likewise, for an engine that depends on it.
        out: A path that ends in `.zarr`, `.nc` or `.csv`. Zarr is written tile by tile in bounded memory,
            and the same call resumes it. The others appear whole or not at all.
        variables: The names of those to keep, besides `converged`. The default is all but matrices.
        derivatives: Also give `d_s`, `d_kappa` and `d_s_s` of an engine's `time`, or `d_NAME_d_AXIS` for each
            variable of a function.
        method: One of the engine's methods. The default is its first.
        dtype: `"float64"` or `"float32"`, whatever JAX's own mode, which stays as it is.
        device: `"cpu"` or `"gpu"`. All local devices of that kind are used. The default is JAX's.
        client: A Dask client, or the address of a scheduler, whose workers then compute.
        overwrite: Replace an existing output. An unfinished Zarr store of this very sweep is still resumed.
        progress: Show a bar if standard error is a terminal.
        **axes: The values of any further parameter.

    Returns:
        A dataset with one dimension for each parameter, and the parts of the result as variables. Nested
        names are joined, as in `currents_hot`.
        With a Zarr output it reads from the store on demand; otherwise it is in memory.

    Raises:
        ValueError: An argument is invalid, or the grid does not fit in memory.
        OSError: The output cannot be written, does not fit or holds something else, or the cluster fails.

    Examples:
        >>> grid = oj.sweep("four-stroke", s=np.geomspace(0.01, 100, 5), kappa=[0.1, 1.0])
        >>> grid["time"].dims, grid["time"].shape
        (('s', 'kappa'), (5, 2))
        >>> bool(grid["converged"].all())
        True
        >>> grid = oj.sweep(lambda x, y: {"sum": x + y, "ratio": x / y}, x=[1, 2, 3], y=[2, 4])
        >>> grid["ratio"].sel(x=3).values
        array([1.5 , 0.75])
    """
    request = Request(engine, {"s": s, "kappa": kappa, **axes}, method, dtype, derivatives, variables)
    outcome = Run(request, out, overwrite, progress).execute(device, client)
    if outcome.unconverged:
        message = f"{outcome.unconverged:,} of {request.points:,} points did not converge; see `converged`"
        statuses = [name for name, field in request.fields.items() if field.is_status]
        if stored := [f"`{name}`" for name in statuses if name in outcome.dataset]:
            message += f", and {' or '.join(stored)} for the cause, which machines.Status(code) puts in words"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return outcome.dataset

"""A case on one device in both precisions, beside the CPU's float64."""

import time
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ottojax.grids import kernel
from ottojax.grids.check.cases import Case

REPEATS = 3  # timed calls, of which the quickest counts


class Row(NamedTuple):
    """One case in one precision.

    Attributes:
        dtype: On the device.
        difference: The largest relative one from the CPU's float64.
        tolerance: For that.
        seconds: Of one call on the device, once it is compiled.
        cpu_seconds: The same for the CPU's float64.
        fault: What is wrong, or nothing.
    """

    dtype: str
    difference: float
    tolerance: float
    seconds: float
    cpu_seconds: float
    fault: str


class _Run(NamedTuple):
    values: Float[np.ndarray, "values points"]
    converged: Bool[np.ndarray, " points"]
    seconds: float


def device_named(name: str | None) -> jax.Device:  # type: ignore[valid-type]
    """JAX's default device, or one such as "gpu" or "cpu:1". Raises ValueError if there is none."""
    if name is None:
        chosen = jax.default_device.value
        return chosen if isinstance(chosen, jax.Device) else kernel.devices(chosen)[0]
    platform, _, number = name.partition(":")
    found = kernel.devices(platform)
    if not (number or "0").isdecimal() or int(number or 0) >= len(found):
        raise ValueError(
            f"device = {name!r} does not exist: JAX has {platform}:0 to {platform}:{len(found) - 1}"
        )
    return found[int(number or 0)]


def compare(case: Case, device: jax.Device) -> list[Row]:  # type: ignore[valid-type]
    """In float64 and in float32. A case that the device cannot run is a fault too, and no error."""
    expected, rows = _run(case, kernel.devices("cpu")[0], "float64"), []
    for dtype, tolerance in zip(("float64", "float32"), case.tolerances, strict=True):
        try:
            found = _run(case, device, dtype)
        except (RuntimeError, ValueError) as error:
            fault = "failed: " + str(error).partition("\n")[0][:120]
            rows.append(Row(dtype, np.nan, tolerance, np.nan, expected.seconds, fault))
            continue
        difference, fault = float(np.max(abs(found.values / expected.values - 1))), ""
        if unconverged := np.count_nonzero(~(found.converged & expected.converged)):
            fault = f"{unconverged:,} points did not converge"
        elif not difference <= tolerance:
            fault = "mismatch"
        rows.append(Row(dtype, difference, tolerance, found.seconds, expected.seconds, fault))
    return rows


def _run(case: Case, device: jax.Device, dtype: str) -> _Run:  # type: ignore[valid-type]
    # Drawn in float32, so that both precisions get the very same numbers.
    drawn = np.random.default_rng(0).random((2, case.points), np.float32)
    with (
        jax.enable_x64(dtype == "float64"),
        jax.default_device(device),
        jax.numpy_dtype_promotion("standard"),
    ):
        arguments = jax.device_put(list(drawn.astype(dtype)), device)
        function = case.function if case.is_eager else jax.jit(case.function)
        times = []
        for _ in range(1 + REPEATS):
            start = time.perf_counter()
            values, converged = jax.block_until_ready(function(*arguments))
            times.append(time.perf_counter() - start)
    if (placement := (values[0].dtype.name, values[0].devices())) != (dtype, {device}):
        raise RuntimeError(f"the result is {placement[0]} on {placement[1]}")
    return _Run(np.array(values, float), np.asarray(converged), min(times[1:]))

"""A sweep to Zarr beside its two unavoidable parts, and the share of its time that no device can shorten."""

import itertools
import operator
import shutil
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import ottojax as oj
from ottojax.compiler.options import jit_wide

_BLOCK = 2**20  # points in one direct call, as in the other tables

_CASES = [("four-stroke", "float64", None), ("on-off", "float64", None), ("four-stroke", "float32", "time")]


def _tasks(name: str, dtype: str, variable: str | None, side: int) -> list[Callable[[Path], Any]]:
    """The direct solve, the plain write, the sweep, and the sweep with no solver. Each is given a folder."""
    engine = oj.engines.get(name)
    axes = {"s": np.geomspace(1e-6, 1e6, side), "kappa": np.geomspace(1e-4, 1, side)}
    names = [variable] if variable else [output.name for output in engine.outputs]
    blocks = max(1, side**2 // _BLOCK)
    points = [jnp.asarray(x.ravel()[::blocks], dtype) for x in np.meshgrid(*axes.values(), indexing="ij")]
    direct = jit_wide(lambda *x: operator.attrgetter(*names, "converged")(engine.optimize(*x)))
    results = jax.device_get(direct(*points))

    def solve(folder: Path) -> None:
        for _ in range(blocks):
            jax.block_until_ready(direct(*points))

    def write(folder: Path) -> None:
        with (folder / "plain").open("wb") as file:
            for _, values in itertools.product(range(blocks), results):
                file.write(values.data)

    def sweep(what: Any) -> Callable[[Path], Any]:
        options: dict[str, Any] = {"variables": names, "dtype": dtype, "progress": False}
        return lambda folder: oj.sweep(what, **axes, out=folder / "grid.zarr", **options)

    return [solve, write, sweep(name), sweep(lambda s, kappa: dict.fromkeys(names, s + kappa))]


def _seconds(task: Callable[[Path], Any]) -> float:
    folder = Path(tempfile.mkdtemp(dir="."))
    try:
        start = time.perf_counter()
        task(folder)
        return time.perf_counter() - start
    finally:
        shutil.rmtree(folder)


def table(side: int, rounds: int) -> str:
    """In Markdown, for a square grid. The tasks take turns, and the first round only compiles."""
    lines = [
        f"| Sweep of {side**2:,} points | direct solve, ns | plain write, ns | sweep, ns "
        "| sweep over their sum | sweep with no solver, ns | host's share |",
        "| --- |" + " --: |" * 6,
    ]
    for name, dtype, variable in _CASES:
        tasks = _tasks(name, dtype, variable, side)
        turns = [[_seconds(task) / side**2 * 1e9 for task in tasks] for _ in range(rounds + 1)][1:]
        solve, write, sweep, host = map(statistics.median, zip(*turns, strict=True))
        title = f"{name}, only `{variable}`, {dtype}" if variable else name
        lines.append(
            f"| {title} | {solve:.1f} | {write:.1f} | {sweep:.1f} | {sweep / (solve + write):.2f} "
            f"| {host:.1f} | {host / sweep:.0%} |"
        )
    return "\n".join(lines) + "\n"

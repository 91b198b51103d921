"""Time and peak memory of `ottojax sweep` to Zarr, as a table. Needs 6 GB of disk, and Linux or macOS."""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

# The engine, the counts of s and of kappa, and options. The first shows the cost of starting and compiling.
GRIDS = [
    ("four-stroke", 512, 512),
    ("four-stroke", 4_000, 2_500),
    ("four-stroke", 10_000, 10_000),
    ("four-stroke", 50_000_000, 2),
    ("always-on", 100_000_000, None),
    ("four-stroke", 40_000, 25_000, "--variables=time", "--dtype=float32"),
]


def measure(
    engine: str, s: int, kappa: int | None, options: list[str], directory: str
) -> tuple[float, int, int]:
    """Seconds, peak resident bytes and stored bytes of one command in a process of its own."""
    with tempfile.TemporaryDirectory(dir=directory) as folder:
        command = [sys.executable, "-m", "ottojax", "sweep", engine, "--out", f"{folder}/grid.zarr"]
        command += [*options, "--s", f"1e-3:1e3:{s}", *(["--kappa", f"1e-3:1:{kappa}"] if kappa else [])]
        quiet = [(os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0)]
        started = time.perf_counter()
        _, status, usage = os.wait4(
            os.posix_spawn(
                sys.executable, command, os.environ | {"OTTOJAX_NO_CACHE": "1"}, file_actions=quiet
            ),
            0,
        )
        seconds = time.perf_counter() - started
        if status:
            sys.exit(f"This failed: {' '.join(command)}")
        stored = sum(path.stat().st_size for path in Path(folder).rglob("*") if path.is_file())
    return seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024), stored


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--directory", default=".", help="where to write the stores, which are then deleted")
    directory = parser.parse_args().directory
    print("| Engine | Grid | Points | Time (s) | Peak memory (GB) | Store (GB) |")
    print("|---|---|--:|--:|--:|--:|")
    for engine, s, kappa, *options in GRIDS:
        seconds, peak, stored = measure(engine, s, kappa, options, directory)
        grid = f"{s:,} × {kappa:,}" if kappa else f"{s:,}"
        grid += f", `{' '.join(options)}`" if options else ""
        points = f"{s * (kappa or 1):.0e}".replace("e+0", "e")
        print(
            f"| {engine} | {grid} | {points} | {seconds:.1f} | {peak / 1e9:.2f} | {stored / 1e9:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()

"""The wait for a first answer, each in a new process with no cache, beside that of an earlier commit."""

import io
import math
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from bench import first_call

ROOT = Path(__file__).parents[2]


def _timed(package: Path, process: int) -> dict[str, tuple[float, float]]:
    """The seconds and the value of each call, with the ottojax that is in this folder."""
    environment = os.environ | {"PYTHONPATH": str(package), "JAX_ENABLE_COMPILATION_CACHE": "0"}
    command = [sys.executable, first_call.__file__, str(process)]
    output = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True).stdout
    rows = [line.split("\t") for line in output.splitlines()]
    return {name: (float(seconds), float(value)) for name, seconds, value in rows}


def table(commit: str, rounds: int) -> str:
    """The two versions take turns, and the table has medians."""
    lines = [f"| First call | seconds | at {commit} | share |", "| --- | --: | --: | --: |"]
    archive = subprocess.run(["git", "archive", commit, "ottojax"], cwd=ROOT, check=True, capture_output=True)
    with tempfile.TemporaryDirectory() as earlier, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(earlier, filter="data")
        for process, calls in enumerate(first_call.PROCESSES):
            runs = [(_timed(ROOT, process), _timed(Path(earlier), process)) for _ in range(rounds)]
            for name in calls:
                if not all(math.isclose(new[name][1], old[name][1], rel_tol=1e-7) for new, old in runs):
                    raise RuntimeError(f"the two versions give different values for: {name}")
                now, then = (statistics.median(run[side][name][0] for run in runs) for side in (0, 1))
                lines.append(f"| {name} | {now:.2f} | {then:.2f} | {now / then:.2f} |")
    return "\n".join(lines) + "\n"

"""Set up a virtual environment in this checkout if need be, then run one task in it. Needs only Python.

Usage: python3 scripts/run.py TASK [ARGUMENTS...]
"""

import hashlib
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PROGRAMS = "Scripts" if os.name == "nt" else "bin"

PYTEST = "pytest -n auto --maxprocesses 4 --dist loadfile"
QUICK = f"{PYTEST} -m 'not slow'"
# The tests of what reads jaxprs or sets XLA's options, and of what rests on that.
FRAGILE = (
    "tests/compiler tests/numerics tests/engines tests/machines tests/control tests/test_sharding.py "
    "tests/test_neighbours.py tests/grids/test_functions.py tests/grids/test_results.py"
)

# The extra that each task needs, and its commands. Further arguments go to the last command.
TASKS = {
    "figures": ("", ["python scripts/figures.py"]),
    "test": ("test", [QUICK]),
    "slow": ("test", [f"{PYTEST} -m slow"]),
    "newest": ("test", ["python -m pip install -q --upgrade jax jaxlib", f"{QUICK} {FRAGILE}"]),
    "lint": ("lint,test", ["ruff check", "ruff format --check", "lint-imports", "mypy"]),
    "docs": ("docs", ["mkdocs build --strict"]),
    "benchmark": ("benchmark", ["python scripts/benchmark.py"]),
    "gpu": ("cuda", ["python -m scripts.compile_for_gpu"]),
}
# These run on the newest JAX, each in an environment of its own. JAX would try to start CUDA in every task.
ON_RECENT_PYTHON = ("gpu", "newest")


def recent_python() -> str:
    """Python 3.13 or later, on which pip takes the newest JAX: this one, on the path, or pyenv's or uv's."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    uv = Path(os.environ.get("UV_PYTHON_INSTALL_DIR", Path.home() / ".local/share/uv/python"))
    installed = [*pyenv.glob("versions/3.13*/bin/python"), *uv.glob("cpython-3.13*/bin/python")]
    for python in [sys.executable, "python3.13", *map(str, installed)]:
        probe = [python, "-c", "import sys; sys.exit(sys.version_info < (3, 13))"]
        if shutil.which(python) and subprocess.run(probe, capture_output=True).returncode == 0:
            return python
    sys.exit("This task needs Python 3.13 or later. Run this script with it.")


def install(task: str, extra: str) -> Path:
    """Install the checkout with an extra, unless that has been done since pyproject.toml last changed.

    Returns the directory of the programs.
    """
    recent = task in ON_RECENT_PYTHON
    folder = ROOT / (f".venv-{task}" if recent else ".venv")
    programs, stamp = folder / PROGRAMS, folder / f"installed-{extra or 'core'}"
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    if stamp.exists() and stamp.read_text() == wanted:
        return programs
    cost = "downloads gigabytes" if extra == "cuda" else "takes a minute or two"
    print(f"Installing ottojax into {folder.name}. This {cost}, once.", flush=True)
    if not any(programs.glob("pip*")):
        subprocess.run([recent_python() if recent else sys.executable, "-m", "venv", folder], check=True)
    target = f".[{extra}]" if extra else "."
    subprocess.run([programs / "python", "-m", "pip", "install", "-q", "-e", target], cwd=ROOT, check=True)
    stamp.write_text(wanted)
    return programs


def main() -> None:
    if sys.version_info < (3, 11):  # noqa: UP036, since this script runs before anything is installed
        sys.exit("ottojax needs Python 3.11 or later. Run this script with a newer Python.")
    if len(sys.argv) < 2 or sys.argv[1] not in TASKS:
        sys.exit(f"{__doc__}Tasks: {', '.join(TASKS)}")
    extra, lines = TASKS[sys.argv[1]]
    commands = [shlex.split(line) for line in lines]
    commands[-1] += sys.argv[2:]
    try:
        programs = install(sys.argv[1], extra)
        for program, *arguments in commands:
            subprocess.run([programs / program, *arguments], cwd=ROOT, check=True)
    except subprocess.CalledProcessError as error:
        sys.exit(error.returncode)
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()

"""Sets up the contenders, times them and measures their errors."""

import argparse
import datetime
import functools
import os
import platform
import sys
from pathlib import Path
from typing import Any

# Threads that spin after their loop would slow down the next contender.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
# The tests hold the mpmath reference.
sys.path.append(str(Path(__file__).parents[2]))

import jax
import jax.numpy as jnp
import numpy as np

import ottojax as oj
from bench import (
    any_machine,
    equations,
    large,
    minimisers,
    protocols,
    pulses,
    report,
    root_peers,
    searches,
    sweeps,
    waits,
)
from bench.contender import Contender, race
from bench.report import Row
from tests import reference

CHECKED = 512  # points compared with mpmath
SAMPLE = 16384  # points for the slow peers, and for the optax method beside them


def _contenders(name: str, s: Any, kappa: Any, sample: Any) -> list[Contender]:
    engine = oj.engines.get(name)
    count, optimize = len(engine.durations), engine.optimize
    grid, single = (jnp.asarray(s), jnp.asarray(kappa)), (jnp.float32(s), jnp.float32(kappa))
    given, few = (*grid, *optimize(*grid)[2:-1]), (grid[0][sample], grid[1][sample])
    gradient = jax.jit(jax.vmap(jax.value_and_grad(lambda *x: optimize(*x).time, (0, 1))))
    formula, in_c = jax.jit(functools.partial(minimisers.formula, jnp)), root_peers.openmp_c(count)
    descent = functools.partial(optimize, method="optax")
    return [
        Contender("one evaluation of the formula", formula, given, solves=False),
        Contender("ottojax root, float32", optimize, single),
        Contender("ottojax root", optimize, grid),
        Contender("ottojax root, odd length", optimize, [x[1:] for x in grid], solves=False),
        Contender("ottojax root, into new memory", optimize, grid, keeps=True),
        Contender("ottojax root inside jit", jax.jit(optimize), grid),
        Contender("ottojax time alone inside jit", jax.jit(lambda *x: optimize(*x).time), grid, solves=False),
        Contender("ottojax time and gradient inside jit", gradient, grid, solves=False),
        *([Contender("root in C, OpenMP, vector maths", in_c, (s, kappa))] if in_c else []),
        Contender("root in untuned JAX", root_peers.plain_jax(count), grid),
        Contender("root in parallel Numba", root_peers.parallel_numba(count), (s, kappa)),
        Contender("ottojax optax", descent, grid, slow=True),
        Contender("ottojax optax, small batch", descent, few),
        Contender("200 Adam steps and Newton", minimisers.adam_and_newton(count), few, slow=True),
        Contender("optimistix BFGS, vmapped", minimisers.optimistix_bfgs(count), few, slow=True),
        Contender(
            "SciPy BFGS in a loop",
            minimisers.scipy_bfgs(count),
            [np.asarray(x[:CHECKED]) for x in few],
            slow=True,
        ),
    ]


def _row(name: str, contender: Contender, size: int, sample: Any) -> Row:
    timing = Row(contender.name, contender.points, contender.nanoseconds, contender.first_call)
    if not contender.solves:
        return timing
    checked = sample[:CHECKED] if contender.points == size else slice(CHECKED)
    expected = reference.table(name, *(np.asarray(x)[checked] for x in contender.arguments))
    found = np.array([np.asarray(output)[checked] for output in contender.call()[: len(expected)]])
    errors = np.nan_to_num(abs(found / expected - 1), nan=np.inf)
    durations = errors[2:].max(axis=0)
    missed = np.mean(durations > 1e-6)
    return timing._replace(time_error=errors[0].max(), duration_error=durations.max(), missed=missed)


def _machine() -> str:
    info = Path("/proc/cpuinfo")
    names = (
        [line for line in info.read_text().splitlines() if line.startswith("model name")]
        if info.exists()
        else []
    )
    processor = names[0].split(":")[1].strip() if names else platform.processor()
    software = f"Python {platform.python_version()}, JAX {jax.__version__} on {jax.default_backend()}"
    return f"Measured on {datetime.date.today()}: {processor}, {os.cpu_count()} cores, {software}.\n"


def _engines(options: argparse.Namespace) -> None:
    axes = np.geomspace(1e-6, 1e6, options.side), np.geomspace(1e-4, 1, options.side)
    s, kappa = (x.ravel() for x in np.meshgrid(*axes, indexing="ij"))
    sample = np.random.default_rng(0).choice(s.size, min(SAMPLE, s.size // 2), replace=False)
    results = {}
    for name in reference.PHYSICAL:
        contenders, title = _contenders(name, s, kappa, sample), oj.engines.get(name).title
        race(contenders, options.rounds)
        rows = results[title] = [_row(name, contender, s.size, sample) for contender in contenders]
        print(report.table(title, "evaluations", rows[0], rows), flush=True)

    contenders = pulses.contenders(s.size // 4, min(200, s.size // 4))
    race(contenders, options.rounds)
    theirs, ours, baths_on = (Row(c.name, c.points, c.nanoseconds, c.first_call) for c in contenders)
    expected, found = (np.asarray(contender.call()[0])[: theirs.points] for contender in contenders[:2])
    ours = ours._replace(time_error=abs(found / expected - 1).max())
    print(report.table("Pulsed with dephasing", "times the first", ours, [ours, baths_on, theirs]))
    report.plot(results, options.out / "benchmark.png")


_PARTS = {
    "engines": _engines,
    "sweeps": lambda options: print(sweeps.table(4 * options.side, options.rounds)),
    "machines": lambda options: print(any_machine.tables(16 * options.side, options.rounds)),
    "equations": lambda options: print(equations.tables(4 * options.side, options.rounds)),
    "large": lambda options: print(large.table(options.rounds, options.out / "benchmark_large.png")),
    "waits": lambda options: print(waits.table(options.against, options.rounds)),
    "searches": lambda options: print(searches.table(options.seconds, options.out / "benchmark_search.png")),
    "protocols": lambda options: print(protocols.table(2 * options.seconds)),
}


def main() -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(description="Time ottojax beside its peers.")
    parser.add_argument("--only", nargs="+", choices=_PARTS, default=_PARTS, help="the parts to run")
    parser.add_argument("--out", type=Path, default=Path("results"), help="where the plots go")
    parser.add_argument("--side", type=int, default=1024, help="points along each axis")
    parser.add_argument("--rounds", type=int, default=5, help="turns that each contender gets")
    parser.add_argument("--seconds", type=float, default=30, help="for each of SciPy's searches")
    parser.add_argument("--against", default="eed4bd7", help="the commit that first calls are held against")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)
    print(_machine())
    for part in options.only:
        _PARTS[part](options)

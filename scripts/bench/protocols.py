"""Searches with choices and from a state, against SciPy on the same compiled machine. Compiling counts."""

import contextlib
from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from scipy import optimize

from bench.searches import Record
from ottojax import control, machines
from ottojax.compiler.options import jit_long
from ottojax.figures.beyond import oscillator

STEPS, SEEDS = 30, 5
GAPS, ERASING_STEP, LEFT, WIDEST = 32, 0.125, 0.05, 12.0


def _power(x: Array) -> Array:
    steps = machines.Steps(oscillator.stroke, oscillator.STEP, omega=x[:STEPS], contact=x[STEPS:])
    return machines.limit_cycle(steps).power


_BOX = [oscillator.BOUNDS["omega"]] * STEPS + [(-1, 1)] * STEPS


def _engine(seed: int, record: Record) -> None:
    problem = oscillator.power, oscillator.stroke, oscillator.BOUNDS, STEPS, oscillator.STEP, seed
    record.note(control.maximize(*problem, choices=oscillator.CHOICES, progress=False).value)


def _engine_by_evolution(seed: int, record: Record) -> None:
    batch = jit_long(jax.vmap(_power, 1))

    def loss(population: np.ndarray) -> np.ndarray:
        record.note(values := np.asarray(batch(population)))
        return -np.nan_to_num(values, nan=-np.inf)

    options = {"vectorized": True, "updating": "deferred", "polish": False, "tol": 0, "maxiter": 10**9}
    optimize.differential_evolution(
        loss, _BOX, seed=seed, integrality=np.arange(2 * STEPS) >= STEPS, **options
    )


def _engine_by_lbfgsb(seed: int, record: Record) -> None:
    """Each start climbs with the contacts free between their choices, and again once they are rounded."""
    both, random = jit_long(jax.value_and_grad(_power)), np.random.default_rng(seed)

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = map(np.asarray, both(x))
        record.note(value if (x[STEPS:] == x[STEPS:].round()).all() else [])
        return (-value, -gradient) if np.isfinite(value) else (1e3, np.zeros_like(x))

    while True:
        x = optimize.minimize(loss, random.uniform(*np.transpose(_BOX)), jac=True, bounds=_BOX).x
        x[STEPS:] = x[STEPS:].round()
        optimize.minimize(loss, x, jac=True, bounds=[*_BOX[:STEPS], *zip(x[STEPS:], x[STEPS:], strict=True)])


def _erasing(duration: Array, gap: Array) -> machines.Stroke:
    return machines.Stroke(
        duration, gap * machines.NUMBER, [machines.Bath("bath", 1.0, machines.SIGMA_X, 1.0)]
    )


def _heat(end: machines.Evolution) -> Array:
    return end.heat["bath"]


def _room(end: machines.Evolution) -> Array:
    return LEFT - end.populations[1]


def _erasure(seed: int, record: Record) -> None:
    problem = _heat, _erasing, {"gap": (0, WIDEST)}, GAPS, ERASING_STEP, seed
    record.note(control.maximize(*problem, state=np.eye(2) / 2, constraints=_room, progress=False).value)


def _erasure_by_slsqp(seed: int, record: Record) -> None:
    def outputs(gaps: Array) -> Array:
        end = machines.one_pass(machines.Steps(_erasing, ERASING_STEP, gap=gaps), np.eye(2) / 2)
        return jax.numpy.stack([-_heat(end), _room(end)])

    values, slopes = jit_long(outputs), jit_long(jax.jacrev(outputs))
    found = optimize.minimize(
        lambda x: float(values(x)[0]),
        np.random.default_rng(seed).uniform(0, WIDEST, GAPS),
        jac=lambda x: np.array(slopes(x)[0]),
        method="SLSQP",
        bounds=[(0, WIDEST)] * GAPS,
        constraints={
            "type": "ineq",
            "fun": lambda x: float(values(x)[1]),
            "jac": lambda x: np.array(slopes(x)[1]),
        },
        options={"ftol": 1e-13, "maxiter": 1000},
    )
    record.note(-found.fun)


def table(seconds: float) -> str:
    """SciPy's searches for the engine run once, for so many seconds. All others run for five seeds."""
    rows: list[tuple[str, str, Callable[[int, Record], None], int]] = [
        ("Oscillator engine, power", "ottojax", _engine, SEEDS),
        ("Oscillator engine, power", "differential evolution", _engine_by_evolution, 1),
        ("Oscillator engine, power", "multi-start L-BFGS-B", _engine_by_lbfgsb, 1),
        ("Erasure, heat", "ottojax", _erasure, SEEDS),
        ("Erasure, heat", "SLSQP from one start", _erasure_by_slsqp, SEEDS),
    ]
    lines = [
        "| Problem | Search | Runs | Worst | Best | Longest run, s |",
        "| --- | --- | --: | --: | --: | --: |",
    ]
    for problem, name, search, runs in rows:
        records = []
        for seed in range(runs):
            jax.clear_caches()
            records.append(Record(seconds if runs == 1 else np.inf))
            with contextlib.suppress(TimeoutError):
                search(seed, records[-1])
        values, digits = [record.values[-1] for record in records], 10 if "Erasure" in problem else 6
        found = " | ".join(f"{abs(value):.{digits}f}" for value in (min(values), max(values)))
        lines.append(f"| {problem} | {name} | {runs} | {found} | {max(r.times[-1] for r in records):.0f} |")
    return "\n".join(lines) + "\n"

"""`control.maximize` against SciPy's global searches: the best value against wall time."""

import contextlib
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
from scipy import optimize

from ottojax import control, machines
from ottojax.compiler.options import jit_long
from ottojax.control.ascent import Ascent, Reached, Starts
from ottojax.control.inputs import make_space
from ottojax.control.space import OFFSET
from ottojax.figures.beyond import refrigerator as fridge
from ottojax.plots import style

# The objective, the steps, their duration, and the learner's result where the steps are its own.
PROBLEMS = {
    "Cooling, 16 free steps": (fridge.cooling, 16, fridge.FREE_STEP, None),
    "Reward, 38 of the learner's steps": (fridge.reward, 38, fridge.STEP, 0.208233),
}


class Record:
    """The best value so far, against the time since a search began. Compiling counts."""

    def __init__(self, seconds: float = np.inf) -> None:
        self._start, self._seconds = time.perf_counter(), seconds
        self.times, self.values = [0.0], [-np.inf]

    def note(self, values: Any) -> None:
        self.times.append(time.perf_counter() - self._start)
        self.values.append(np.fmax.reduce(np.append(values, self.values[-1])))
        if self.times[-1] > self._seconds:
            raise TimeoutError


def _ottojax(objective: Any, steps: int, duration: Any, seed: int) -> Record:
    record, run = Record(), Ascent.run

    def watched(self: Ascent, starts: Starts, iterations: int, tolerance: float) -> Reached:
        reached = run(self, starts, iterations, tolerance)
        sketches = np.isfinite(starts.period).all()  # these are not yet cycles of the problem
        record.note([] if sketches else reached.outputs[:, 0])
        return reached

    with mock.patch.object(Ascent, "run", watched):
        best = control.maximize(
            objective, fridge.stroke, fridge.BOUNDS, steps, duration, seed, progress=False
        )
    record.note(best.value)
    return record


def _in_box(objective: Any, steps: int, duration: Any) -> tuple[Callable[[Any], Any], int]:
    """The objective in a unit box, with durations on the scale that ottojax moves them on. And its size."""
    _, space = make_space(fridge.BOUNDS, steps, duration, None)
    columns = int((space.high > space.low).sum())
    offset = OFFSET * space.longest
    ratio = (space.longest + offset) / (space.shortest + offset)

    def value(x: Any) -> Any:
        control, length = jax.numpy.pad(x.reshape(steps, columns), [(0, 0), (0, 2 - columns)]).T
        u = space.low[0] + control * (space.high[0] - space.low[0])
        durations = (space.shortest + offset) * ratio**length - offset
        return objective(machines.limit_cycle(machines.Steps(fridge.stroke, durations, u=u)))

    return value, steps * columns


def _evolution(value: Callable[[Any], Any], size: int, seed: int, record: Record) -> None:
    batch = jit_long(jax.vmap(value, 1))

    def loss(population: np.ndarray) -> np.ndarray:
        record.note(values := np.asarray(batch(population)))
        return -np.nan_to_num(values, nan=-np.inf)

    options = {"vectorized": True, "updating": "deferred", "polish": False, "tol": 0, "maxiter": 10**9}
    optimize.differential_evolution(loss, [(0, 1)] * size, seed=seed, **options)


def _lbfgsb(value: Callable[[Any], Any], size: int, seed: int, record: Record) -> None:
    both, random = jit_long(jax.value_and_grad(value)), np.random.default_rng(seed)
    scale = abs(float(both(random.random(size))[0]))  # its tolerances are absolute

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        found, gradient = map(np.asarray, both(x))
        record.note(found)
        return -found / scale, -gradient / scale

    while True:
        optimize.minimize(loss, random.random(size), jac=True, method="L-BFGS-B", bounds=[(0, 1)] * size)


def table(seconds: float, path: Path, seed: int = 0) -> str:
    """Run each search once, the peers for so many seconds. Draws the plot, and returns the table."""
    lines = [
        "| Problem | Search | Best value | Found after, s | Stopped after, s |",
        "| --- | --- | --: | --: | --: |",
    ]
    with style.context():
        figure = style.new_figure(style.PAGE, 3.0)
        for axes, (title, (*problem, learner)) in zip(figure.subplots(1, 2), PROBLEMS.items(), strict=True):
            jax.clear_caches()
            records = {"ottojax": _ottojax(*problem, seed)}
            for name, search in (("differential evolution", _evolution), ("multi-start L-BFGS-B", _lbfgsb)):
                jax.clear_caches()
                records[name] = Record(seconds)
                with contextlib.suppress(TimeoutError):
                    search(*_in_box(*problem), seed, records[name])
            for (name, record), colour in zip(
                records.items(), (style.BLUE, style.ORANGE, style.GREEN), strict=True
            ):
                times, values = np.array(record.times), np.array(record.values)
                axes.step(times, values, where="post", color=colour, label=name, marker="o", markevery=[-1])
                found = times[np.argmax(values >= values[-1] - 1e-3 * abs(values[-1]))]
                lines.append(f"| {title} | {name} | {values[-1]:.4g} | {found:.0f} | {times[-1]:.0f} |")
            if learner is not None:
                axes.axhline(learner, color=style.GREY, ls=":", label="the learner, after 500,000 steps")
            top = max(record.values[-1] for record in records.values())
            axes.set(
                title=title,
                xlabel="Wall time with compiling, s",
                xlim=(0, None),
                ylim=(-0.05 * top, 1.1 * top),
            )
            axes.ticklabel_format(axis="y", style="plain", useOffset=False)
        figure.axes[0].set_ylabel("Best value so far")
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
        style.save(figure, path)
    return "\n".join(lines) + "\n"

"""Which engine is the steadiest: Q = entropy rate × variance/mean² of the power, at the fastest schedule."""

import functools
import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from matplotlib.figure import Figure

from ottojax import dynamics, engines, machines
from ottojax.compiler.batches import in_batches
from ottojax.figures import labels
from ottojax.figures.recipe import Columns, Recipe, converged, subsample
from ottojax.figures.solving import optimum
from ottojax.plots import style

OMEGA_HOT, OMEGA_COLD = 5.0, 3.0  # with τ_h = τ_c = 1. Q depends on them only through βω
HOT = 0.1  # β_h ω_h
COLD, SHOWN = np.linspace(0.2, 3.4, 33)[:, None], 8  # β_c ω_c, and the row of the first panel
POINTS, SLOWEST = 81, 100

# For each engine: its range of s, which reaches from its floor to past SLOWEST, and its drive.
_ENGINES = {
    "four-stroke": ((1e-3, 200), lambda s: s),
    "floquet": ((0.5431288338157, 5.1), lambda s: (OMEGA_HOT - OMEGA_COLD) / 2 / s),
    "always-on": ((0.1, 32), lambda s: math.pi / s),
    "on-off": ((1e-3, 200), lambda s: math.pi / s),
}


class Point(NamedTuple):
    """S* and Q of one engine, both from its master equation."""

    time: Array
    ratio: Array
    converged: Array


@functools.partial(jax.jit, static_argnums=0)
@functools.partial(jax.vmap, in_axes=(None, 0, 0))
def _points(name: str, cold: Array, drive: dict[str, Array]) -> Point:
    durations = {key: value for key, value in drive.items() if key != "drive"}
    hardware = dynamics.Hardware(OMEGA_HOT, OMEGA_COLD, 1.0, 1.0, drive["drive"])
    model = dynamics.build_model(name, hardware, HOT / OMEGA_HOT, cold / OMEGA_COLD, **durations)
    flows = machines.limit_cycle(dynamics.to_strokes(model), noise=True)
    return Point(model.ideal_work / flows.power / 2, flows.uncertainty_ratio(), flows.converged)


def fastest(name: str, s: np.ndarray, cold: np.ndarray) -> Point:
    """An engine with the paper's best durations, for each s and β_c ω_c."""
    best = optimum(name, s)
    schedule = {"drive": _ENGINES[name][1](s)} | {
        each.name.replace("s_", "t_"): getattr(best, each.name) for each in engines.get(name).durations
    }

    def solve(cold: np.ndarray, *values: np.ndarray) -> Point:
        return _points(name, cold, dict(zip(schedule, values, strict=True)))

    return converged(f"{name} engine", in_batches(solve, cold, *schedule.values(), length=POINTS))


def _compute() -> dict[str, Columns]:
    data: dict[str, Columns] = {}
    for name, (ends, _) in _ENGINES.items():
        s = np.geomspace(*ends, POINTS)
        time, ratio, _ = fastest(name, s, COLD)
        data[name] = {"beta_omega_cold": COLD, "s": s, "time": time, "uncertainty_ratio": ratio}
    return data


def _tables(data: dict[str, Columns]) -> dict[str, Columns]:
    return {f"_{engines.module_name(name)}": subsample(columns, 4, 2) for name, columns in data.items()}


def _draw(data: dict[str, Columns]) -> Figure:
    figure = style.new_figure(style.PAGE, 3.3)
    curves, regions = figure.subplots(1, 2, sharex=True)
    curves.axhline(2, color=style.GREY, lw=0.6)
    regions.axhline(COLD[SHOWN, 0], color=style.GREY, lw=0.6, ls=":")
    for (name, columns), dashes in zip(data.items(), ("-", ":", "-.", "--"), strict=True):
        time, ratio, colour = columns["time"], columns["uncertainty_ratio"], style.colour(name)
        curves.semilogx(time[SHOWN], ratio[SHOWN], color=colour, ls=dashes, label=engines.get(name).title)
        if ratio.min() < 2:
            grid = np.broadcast_arrays(time, COLD, ratio)
            regions.contourf(*grid, levels=[0, 2], colors=[colour], alpha=0.2)
            regions.contour(*grid, levels=[2], colors=[colour], linestyles=dashes)
    curves.set(
        xlim=(1, SLOWEST),
        xlabel=labels.TIME,
        ylabel=r"$Q = \dot\Sigma\;\mathrm{Var}(P)\,/\,P^2$",
        title=labels.panel(0, rf"$\beta_c\omega_c = {COLD[SHOWN, 0]:g}$"),
    )
    regions.set(xlabel=labels.TIME, ylabel=r"$\beta_c\omega_c$", title=labels.panel(1, "Where $Q < 2$"))
    figure.legend(loc="outside lower center", ncols=len(data))
    figure.suptitle(rf"$\beta_h\omega_h = {HOT:g}$,  $\tau_h = \tau_c$", fontsize="medium")
    return figure


NOISE = Recipe(_compute, _draw, _tables)

"""The always-on engine with each bath behind a lossy resonator, which remembers for 1/linewidth.

Each qubit exchanges quanta at the rate g with a resonator of its own frequency, whose energy decays at Γ.
A broad resonator relaxes the qubit at 1/τ = (4g²/Γ) coth(βω/2), and g is set to keep that τ = 1.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

from ottojax import machines
from ottojax.engines.cycle import ideal_cycle
from ottojax.figures import labels
from ottojax.figures.recipe import Columns, Recipe, converged
from ottojax.figures.solving import optimum
from ottojax.plots import style

# Hot, then cold. Only βω matters in the rotating frame, and a hotter bath would need more levels.
OMEGAS, BETAS = (5.0, 3.0), (0.6, 2.0)
S = np.array([1.0, 3.0, 10.0])[:, None]
WIDTHS = np.geomspace(0.1, 1000, 33)
QUANTA, STRIDE = 3, 4  # of the curves; one quantum more is tried at every fourth width


class Point(NamedTuple):
    """S* of one engine."""

    time: Array
    converged: Array


def _lowering(quanta: int) -> list[np.ndarray]:
    """For the hot and cold qubit, then their resonators, on the states with at most so many quanta in all.

    The Hamiltonian conserves that number, so this needs far fewer levels than a cutoff on each resonator.
    """
    sizes = (2, 2, quanta + 1, quanta + 1)
    kept = np.indices(sizes).sum(axis=0).ravel() <= quanta
    return [
        np.asarray(machines.tensor(*sizes[:k], machines.lowering(size), *sizes[k + 1 :]))[kept][:, kept]
        for k, size in enumerate(sizes)
    ]


@functools.partial(jax.jit, static_argnums=2)
def point(s: Array, width: Array, quanta: int) -> Point:
    """S* for a π-pulse of sτ and a linewidth Γ = width/τ."""
    lower = _lowering(quanta)
    exchange, baths = math.pi / s / 2 * (lower[0].T @ lower[1]), []
    for name, omega, beta, qubit, mode in zip(
        ("hot", "cold"), OMEGAS, BETAS, lower[:2], lower[2:], strict=True
    ):
        coth = 1 / math.tanh(beta * omega / 2)
        exchange += jnp.sqrt(width / coth) / 2 * (qubit.T @ mode)
        baths.append(machines.Bath(name, beta, mode + mode.T, width * coth, omega * mode.T @ mode))
    flows = machines.steady_state(exchange + exchange.T, baths)
    return Point(ideal_cycle(*OMEGAS, *BETAS).work / flows.power / 2, flows.converged)


def _times(widths: np.ndarray, quanta: int) -> np.ndarray:
    # One at a time, since a batch would only multiply the memory.
    points = [point(s, width, quanta) for s in S[:, 0] for width in widths]
    found = converged(f"resonators with {quanta} quanta", Point._make(zip(*points, strict=True)))
    return found.time.reshape(S.size, -1)


class _Memory(NamedTuple):
    time: np.ndarray
    paper: np.ndarray
    truncated: np.ndarray  # with 1 to QUANTA + 1 quanta


def _compute() -> _Memory:
    truncated = np.stack([_times(WIDTHS[::STRIDE], quanta) for quanta in range(1, QUANTA + 2)])
    return _Memory(_times(WIDTHS, QUANTA), optimum("always-on", S).time, truncated)


def _changes(data: _Memory) -> np.ndarray:
    """What one more quantum changes: the most over the drives, for each truncation and width."""
    return abs(data.truncated[:-1] / data.truncated[1:] - 1).max(axis=1)


def _tables(data: _Memory) -> dict[str, Columns]:
    quanta = np.arange(1, QUANTA + 2)[:, None, None]
    return {
        "": {"s": S, "linewidth": WIDTHS, "time": data.time, "time_paper": data.paper},
        "_truncation": {"quanta": quanta, "s": S, "linewidth": WIDTHS[::STRIDE], "time": data.truncated},
    }


def _draw(data: _Memory) -> Figure:
    figure = style.new_figure(style.PAGE, 3.2)
    time, change = figure.subplots(1, 2, sharex=True)
    for s, row, paper, colour in zip(S[:, 0], data.time, data.paper[:, 0], style.SERIES, strict=False):
        time.loglog(WIDTHS, row, color=colour, label=f"{labels.operation('always-on')} = {s:g}")
        time.axhline(paper, color=colour, ls="--", lw=0.8)
    time.plot([], [], color=style.GREY, ls="--", lw=0.8, label="No memory")
    for quanta, (row, marker) in enumerate(zip(_changes(data), "osD", strict=True), 1):
        few, many = (len(_lowering(n)[0]) for n in (quanta, quanta + 1))
        text = f"{quanta} to {quanta + 1} quanta ({few} to {many} levels)"
        change.loglog(WIDTHS[::STRIDE], row, color=style.GREY, marker=marker, mfc="white", label=text)
    time.set(xlim=WIDTHS[[0, -1]], ylim=(1, 150), ylabel=labels.TIME, title=labels.panel(0))
    change.set(ylim=(1e-5, 1), ylabel=r"Relative change in $S^{\!*}$", title=labels.panel(1, "Truncation"))
    for axes, place in ((time, "upper right"), (change, "lower left")):
        axes.set_xlabel(r"Linewidth, $\Gamma\tau$")
        axes.legend(loc=place)
    hot, cold = np.multiply(BETAS, OMEGAS)
    settings = rf"$\beta_h\omega_h = {hot:g}$,  $\beta_c\omega_c = {cold:g}$,  $\tau_h = \tau_c = \tau$"
    figure.suptitle(settings, fontsize="medium")
    return figure


def _remark(data: _Memory) -> str:
    return f"one more quantum changes S by at most {_changes(data)[-1].max():.1e}"


MEMORY = Recipe(_compute, _draw, _tables, remark=_remark)

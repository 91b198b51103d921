"""The four-stroke engine with a transverse field, where a fast ramp excites the qubit.

H = (ω σz + Δ σx)/2, and ω is ramped linearly. Its ends are set so that the two gaps do not depend on Δ. The
ideal cycle then stays the paper's, and friction alone changes T* = W/P.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ottojax import machines
from ottojax.compiler.batches import in_batches
from ottojax.engines import four_stroke
from ottojax.engines.cycle import ideal_cycle
from ottojax.figures import labels
from ottojax.figures.recipe import Columns, Recipe, converged
from ottojax.numerics.optimisation.descent import Minimum, minimize
from ottojax.plots import style

GAPS, BETAS, TAUS = (5.0, 3.0), (0.1, 1.0), (20.0, 60.0)  # hot, then cold
SUDDEN = 1e-12  # a ramp of no length, for an optimiser of positive variables
FIELDS = np.linspace(0.05, 2.5, 50)
SHOWN = np.array([0.5, 1.5, 2.5])  # the fields of the first panel
RAMPS = np.r_[SUDDEN, np.linspace(0.075, 4.5, 60)]  # 21 to a period of the friction
# No coherence outlasts a bath, which is also the mean over bath strokes that are not timed to the qubit's
# phase. Otherwise it pays to make strokes far shorter than 1/gap, where the master equation fails.
DEPHASING = 30.0  # the rate, times the stroke's length


class Cycle(NamedTuple):
    """S*, with the length of one ramp and of each bath's stroke."""

    time: Array
    t_ramp: Array
    t_hot: Array
    t_cold: Array
    converged: Array


def cycle(field: Array, t_ramp: Array, t_hot: Array, t_cold: Array) -> Cycle:
    """S* of one schedule. It is negative if friction takes all the work."""
    ends = [jnp.sqrt(gap**2 - field**2) for gap in GAPS]

    def hamiltonian(omega: Array) -> Array:
        return (omega * machines.SIGMA_Z + field * machines.SIGMA_X) / 2

    strokes = []
    for k, (name, duration) in enumerate((("hot", t_hot), ("cold", t_cold))):
        held, start, slope = hamiltonian(ends[k]), ends[k], (ends[1 - k] - ends[k]) / t_ramp
        baths = [
            machines.Bath(name, BETAS[k], machines.SIGMA_Y, 1 / TAUS[k]),
            machines.Bath(name, BETAS[k], 2 * held / GAPS[k], DEPHASING / duration),
        ]
        ramp = jax.tree_util.Partial(lambda start, slope, t: hamiltonian(start + slope * t), start, slope)
        strokes += [machines.Stroke(duration, held, baths), machines.Stroke(t_ramp, ramp)]
    flows = machines.limit_cycle(strokes)
    time = ideal_cycle(*GAPS, *BETAS).work / flows.power / sum(TAUS)
    return Cycle(time, t_ramp, t_hot, t_cold, flows.converged)


_batch = jax.jit(jax.vmap(cycle))


def _cycles(*values: ArrayLike) -> Any:
    return converged("four-stroke engine with friction", in_batches(_batch, *values, length=16))


@jax.jit
def _polish(field: Array, start: Array, lower: Array, upper: Array) -> Minimum:
    # The power, since T* has poles.
    return minimize(lambda x, field: -1 / cycle(field, *x).time, start, (field,), lower, upper, steps=0)


def _best(field: float, start: np.ndarray, free_ramp: bool) -> np.ndarray:
    """The nearest optimum of the durations, after its S*."""
    shortest, longest = (SUDDEN, np.inf) if free_ramp else (start[0], start[0])
    bounds = np.array([shortest, 1e-3, 1e-3]), np.array([longest, 1e3, 1e3])
    found = converged("the durations with friction", _polish(np.float64(field), start, *bounds))
    return np.r_[_cycles(field, *found.x).time, found.x]


def _scan(field: float) -> tuple[np.ndarray, np.ndarray]:
    """For each of RAMPS, roughly the most power and its durations. Friction oscillates with the ramp."""
    t_hot = np.geomspace(2, 50, 8)
    found = _cycles(field, RAMPS[:, None], t_hot, t_hot * np.sqrt(TAUS[1] / TAUS[0]))
    best = np.arange(RAMPS.size), (1 / found.time).argmax(axis=1)
    return 1 / found.time[best], np.stack([found.t_ramp[best], found.t_hot[best], found.t_cold[best]], axis=1)


class _Friction(NamedTuple):
    """The last axis of the first three holds S* and the three durations."""

    best: np.ndarray
    sudden: np.ndarray
    curves: np.ndarray
    paper: np.ndarray


def _compute() -> _Friction:
    best, sudden = [], []
    for field in FIELDS:
        power, starts = _scan(field)
        sudden.append(_best(field, starts[0], free_ramp=False))
        inner = power[1:-1]
        # A peak that is 5 % short cannot win: the scan is closer than that.
        peaks = (inner >= power[:-2]) & (inner >= power[2:]) & (inner > 0.95 * power.max())
        ramped = [_best(field, start, free_ramp=True) for start in starts[1:-1][peaks]]
        best.append(min([sudden[-1], *ramped], key=lambda row: row[0]))
    curves = [[_best(field, start, free_ramp=False) for start in _scan(field)[1]] for field in SHOWN]
    return _Friction(np.array(best), np.array(sudden), np.array(curves), _paper(RAMPS))


def _paper(t_ramp: np.ndarray) -> np.ndarray:
    return converged("four-stroke engine", four_stroke.optimize_physical(*TAUS, 2 * t_ramp)).time / sum(TAUS)


def _tables(data: _Friction) -> dict[str, Columns]:
    def columns(rows: np.ndarray) -> Columns:
        return dict(
            zip(Cycle._fields, np.moveaxis(np.where(rows < 2 * SUDDEN, 0, rows), -1, 0), strict=False)
        )

    return {
        "": {"field": FIELDS, **columns(data.best), "time_sudden": data.sudden[:, 0]},
        "_against_ramp": {"field": SHOWN[:, None], **columns(data.curves), "time_paper": data.paper},
    }


def _draw(data: _Friction) -> Figure:
    figure = style.new_figure(style.PAGE, 3.6)
    panels = figure.subplot_mosaic("ab;ac")
    curves, time, ramp = (panels[letter] for letter in "abc")
    paper: dict[str, Any] = {"color": style.BLACK, "ls": "--", "lw": 0.9, "label": r"$\Delta = 0$"}
    curves.plot(RAMPS, data.paper, **paper)
    for field, rows, colour in zip(SHOWN, data.curves, style.SERIES[1:], strict=True):
        curves.plot(RAMPS, rows[:, 0], color=colour, label=rf"$\Delta = {field:g}$")
        best = data.best[abs(FIELDS - field).argmin()]
        curves.plot(best[1], best[0], "o", color=colour, mfc="white", clip_on=False, zorder=3)
    curves.set(xlim=(0, RAMPS[-1]), ylim=(1.8, 3), xlabel="Time of each ramp", ylabel=labels.TIME)
    curves.legend(loc="upper right")

    time.plot(FIELDS, data.best[:, 0], color=style.BLUE, label="Best ramp")
    time.plot(FIELDS, data.sudden[:, 0], color=style.GREY, ls=":", label="Sudden")
    time.axhline(data.paper[0], **paper)
    time.set(xlim=(0, FIELDS[-1]), ylim=(1.8, 2.6), ylabel=r"$S^{\!*}$", xticklabels=[])
    time.legend(loc="upper left")
    ramp.plot(*style.break_between(data.best[:, 1] > 2 * SUDDEN, FIELDS, data.best[:, 1]), color=style.BLUE)
    ramp.axhline(4 * np.pi / sum(GAPS), color=style.GREY, lw=0.6)
    ramp.text(0.05, 4 * np.pi / sum(GAPS) + 0.06, r"$2\pi$ / mean gap", color=style.GREY, va="bottom")
    ramp.set(xlim=(0, FIELDS[-1]), ylim=(-0.1, 2), xlabel=r"Transverse field, $\Delta$", ylabel="Best ramp")
    for index, axes in enumerate(panels.values()):
        axes.set_title(labels.panel(index))
    settings = [
        f"Gaps {GAPS[0]:g} and {GAPS[1]:g}",
        rf"$\beta_h = {BETAS[0]:g}$,  $\beta_c = {BETAS[1]:g}$",
        rf"$\tau_h = {TAUS[0]:g}$,  $\tau_c = {TAUS[1]:g}$",
    ]
    figure.suptitle(",  ".join(settings), fontsize="medium")
    return figure


FRICTION = Recipe(_compute, _draw, _tables)

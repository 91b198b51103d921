"""An oscillator's best cycle beside its best Otto cycle with linear ramps, against a limit on the speed of ω.

The search has steps of constant ω. Each jump between them then becomes a ramp at the limit, so every number
is that of a continuous ω(t) which keeps to it.
"""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ottojax import control, machines
from ottojax.compiler.batches import in_batches
from ottojax.figures import labels
from ottojax.figures.beyond import oscillator
from ottojax.figures.beyond.oscillator import BOUNDS, CHOICES, HIGHEST, LOWEST, RATE, WORK
from ottojax.figures.recipe import Columns, Recipe
from ottojax.plots import parts, style

SPEEDS = 2.0 ** np.arange(-2, 5)
SHOWN = (0.25, 2.0, 16.0)
STEPS = 32
DURATIONS = (0.05, 0.5)  # the longest is a third of the shortest period at which friction oscillates
TRIED, REFINED = 4096, 16  # random Otto cycles, and the best of them: their power has many maxima
STAIRS = np.array([1, 32, 1, 32])
SLOWEST = 0.1  # of their ramps
SAMPLES = 4096  # in a period, for the friction


class Cycle(NamedTuple):
    """Pieces in which ω changes linearly from a start."""

    duration: Float[np.ndarray, " pieces"]
    omega: Float[np.ndarray, " pieces"]
    slope: Float[np.ndarray, " pieces"]
    contact: Float[np.ndarray, " pieces"]

    def strokes(self) -> machines.Steps:
        """For `machines`."""

        def piece(duration: Array, omega: Array, slope: Array, contact: Array) -> machines.Stroke:
            ramp = jax.tree_util.Partial(lambda w, v, t: oscillator.hamiltonian(w + v * t), omega, slope)
            return machines.Stroke(duration, ramp, oscillator.baths(contact))

        return machines.Steps(piece, self.duration, omega=self.omega, slope=self.slope, contact=self.contact)


class Solved(NamedTuple):
    """A cycle with its T*, and the work that friction takes over the work that is left."""

    cycle: Cycle
    time: float
    friction: float


def with_ramps(best: control.BestCycle, speed: float) -> Cycle:
    """Each jump as a ramp about its time. The slew limit leaves room for that."""
    omega, contact = best.controls["omega"], best.controls["contact"]
    after = np.roll(omega, -1) - omega
    before = np.roll(after, 1)
    first, last = abs(before) / speed / 2, abs(after) / speed / 2
    pieces = (
        [first, np.maximum(best.durations - first - last, 0), last],
        [omega - before / 2, omega, omega],
        [speed * np.sign(before), 0 * omega, speed * np.sign(after)],
        [contact] * 3,
    )
    return Cycle(*(np.column_stack(three).ravel() for three in pieces))


def otto(x: Array) -> Cycle:
    """From the high and the low ω, the speeds down and up, and the times at the hot and the cold bath."""
    high, low, down, up, t_hot, t_cold = x
    durations = jnp.stack([t_hot, (high - low) / down, t_cold, (high - low) / up])
    omega, slope = jnp.stack([high, high, low, low]), jnp.stack([0 * up, -down, 0 * up, up])
    return Cycle._make([durations, omega, slope, np.array([1.0, 0, -1, 0])])


@jax.jit
@jax.vmap
def _otto_powers(*x: Array) -> Array:
    """With each stroke as stairs, which is enough to find the best one."""
    duration, omega, slope, contact = (jnp.repeat(part, STAIRS) for part in otto(jnp.stack(x)))
    middles = duration * np.concatenate([(np.arange(n) + 0.5) / n for n in STAIRS])
    widths = duration / np.repeat(STAIRS, STAIRS)
    stairs = machines.Steps(oscillator.stroke, widths, omega=omega + slope * middles, contact=contact)
    return machines.limit_cycle(stairs).power


def _best_otto(speed: float, earlier: Float[np.ndarray, " 6"] | None) -> Float[np.ndarray, " 6"]:
    """What `otto` takes, by random cycles ever nearer to the best ones."""
    middle, random = (LOWEST + HIGHEST) / 2, np.random.default_rng(0)
    lower = np.array([middle, LOWEST, SLOWEST, SLOWEST, 0.2, 0.2])
    upper = np.array([HIGHEST, middle - 0.01, speed, speed, 10, 10])

    def values(parts: np.ndarray) -> np.ndarray:
        return lower * (upper / lower) ** parts.clip(0, 1)

    def powers(parts: np.ndarray) -> np.ndarray:
        return np.nan_to_num(in_batches(_otto_powers, *np.moveaxis(values(parts), -1, 0), length=512), nan=-1)

    tried = random.uniform([0, -1, 0, 0, 0.4, 0.4], [2, 1, 2, 2, 0.9, 0.9], (TRIED, 6))  # half on a limit
    if earlier is not None:
        tried[0] = np.log(earlier / lower) / np.log(upper / lower)
    best = tried[np.argsort(-powers(tried))[:REFINED]]
    for radius in np.geomspace(0.1, 3e-4, 24):
        moves = radius * random.normal(size=(REFINED, 32, 6)) * random.integers(2, size=(REFINED, 32, 6))
        near = best.clip(0, 1)[:, None] + moves * (np.arange(32) > 0)[:, None]
        best = near[np.arange(REFINED), powers(near).argmax(axis=1)]
    return values(best[powers(best).argmax()])


def solved(cycle: Cycle) -> Solved:
    """Friction squeezes the state. A bath turns the energy in that, E − ω√det σ, into heat at its rate."""
    ends = np.cumsum(cycle.duration)
    times = (np.arange(SAMPLES) + 0.5) * ends[-1] / SAMPLES
    with warnings.catch_warnings():  # the model's baths follow ω at any speed
        warnings.simplefilter("ignore", machines.FastDriveWarning)
        flows = machines.limit_cycle(cycle.strokes())
        run = machines.evolve(cycle.strokes(), times, flows.state)
    if not (flows.converged and run.converged.all()):
        raise ArithmeticError("a cycle of the oscillator did not converge")
    k = np.searchsorted(ends, times)
    omega = cycle.omega[k] + cycle.slope[k] * (times - (ends - cycle.duration)[k])
    sigma = np.asarray(run.states[1])
    squeezing = (sigma[:, 1, 1] + omega**2 * sigma[:, 0, 0]) / 2 - omega * np.sqrt(np.linalg.det(sigma))
    power = float(flows.power)
    return Solved(cycle, WORK / power, RATE * np.mean(abs(cycle.contact[k]) * squeezing) / power)


def _compute() -> dict[str, list[Solved]]:
    found: dict[str, list[Solved]] = {"best": [], "otto": []}
    best, linear = None, None
    for speed in SPEEDS:  # the last cycles are within the next limit too
        best = control.maximize(
            oscillator.power,
            oscillator.stroke,
            BOUNDS,
            STEPS,
            DURATIONS,
            choices=CHOICES,
            slew=speed,
            initial=best,
        )
        if not best.feasible:
            raise ArithmeticError(f"the oscillator's search at the speed {speed:g} is {best.status}")
        found["best"].append(solved(with_ramps(best, speed)))
        linear = _best_otto(speed, linear)
        found["otto"].append(solved(Cycle(*map(np.asarray, otto(jnp.asarray(linear))))))
    return found


def _tables(found: dict[str, list[Solved]]) -> dict[str, Columns]:
    summary: dict[str, object] = {"speed": SPEEDS}
    pieces = []
    for kind, each in found.items():
        summary |= {f"time_{kind}": [x.time for x in each], f"friction_{kind}": [x.friction for x in each]}
        for speed, one in zip(SPEEDS, each, strict=True):
            pieces += [(kind, speed, *piece) for piece in zip(*one.cycle, strict=True) if piece[0] > 0]
    columns = map(np.array, zip(*pieces, strict=True))
    return {"": summary, "_pieces": dict(zip(("cycle", "speed", *Cycle._fields), columns, strict=True))}


def _draw_cycle(axes: Axes, cycle: Cycle) -> None:
    """It begins with its longest stretch of cold bath."""
    is_cold = np.tile(cycle.contact < 0, 2)
    runs = np.cumsum(~is_cold)
    lengths = np.bincount(runs, is_cold * np.tile(cycle.duration, 2))
    first = np.flatnonzero(is_cold & (runs == lengths.argmax()))[0]
    duration, omega, slope, contact = (np.roll(x, -first) for x in cycle)
    edges = np.append(0, np.cumsum(duration))
    for sign, colour, name in ((1, style.VERMILION, "Hot bath"), (-1, style.BLUE, "Cold bath")):
        shade = np.where(contact == sign, 2.1, 0.9)
        axes.stairs(shade, edges, baseline=0.9, fill=True, color=colour, alpha=0.18, lw=0, label=name)
    axes.plot(edges, np.append(omega, omega[-1] + slope[-1] * duration[-1]), color=style.BLACK, lw=1.1)


def _draw(found: dict[str, list[Solved]]) -> Figure:
    figure = style.new_figure(style.PAGE, 4.2)
    panels = figure.subplot_mosaic("ac;ac;ad;bd;be;be")
    looks = {"otto": ("Otto, linear ramps", style.ORANGE, "s"), "best": ("Best cycle", style.BLACK, "o")}
    for kind, (label, colour, marker) in looks.items():
        look = {"color": colour, "marker": marker, "mfc": "white", "label": label}
        panels["a"].plot(SPEEDS, [x.time for x in found[kind]], **look)  # type: ignore[arg-type]
        panels["b"].plot(SPEEDS, [100 * x.friction for x in found[kind]], **look)  # type: ignore[arg-type]
    for speed, slow, fast in zip(SPEEDS, found["otto"], found["best"], strict=True):
        text = f"{slow.time / fast.time:.2f}×"
        panels["a"].annotate(
            text, (speed, fast.time), (0, -11), textcoords="offset points", ha="center", size="small"
        )
    panels["a"].set(xscale="log", ylabel=r"$T^{*} = W/P$", ylim=(0, 21))
    panels["a"].legend(loc="lower left")
    panels["b"].set(
        xscale="log", xlabel=r"Limit on $|\dot\omega|$", ylabel="Friction, % of the power", ylim=(0, 11)
    )
    longest = max(x.cycle.duration.sum() for x in found["best"])
    for letter, speed in zip("cde", SHOWN, strict=True):
        _draw_cycle(panels[letter], found["best"][SPEEDS.tolist().index(speed)].cycle)
        panels[letter].set(xlim=(0, 1.3 * longest), ylim=(0.9, 2.1), ylabel=r"$\omega$")
        panels[letter].text(
            0.98,
            0.9,
            rf"$|\dot\omega| \leq {speed:g}$",
            ha="right",
            va="top",
            transform=panels[letter].transAxes,
        )
    panels["e"].set_xlabel("Time")
    panels["e"].legend(loc="lower right")
    for index, letter in enumerate("abcde"):
        panels[letter].set_title(labels.panel(index))
    for letter in "ab":
        panels[letter].set_xlim(SPEEDS[0] / 1.5, SPEEDS[-1] * 1.5)
        parts.plain_ticks(panels[letter].xaxis)
    return figure


SPEED_LIMIT = Recipe(_compute, _draw, _tables)

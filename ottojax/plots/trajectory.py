"""Populations, heat and work against time."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from ottojax.plots import style
from ottojax.plots.canvas import Canvas

if TYPE_CHECKING:
    from ottojax.dynamics import Trajectory

NAMED = 7  # the levels that get a colour, out of those that fill the most
LOOKS: dict[str, dict[str, Any]] = {
    "hot": {"color": style.VERMILION, "ls": "-"},
    "cold": {"color": style.BLUE, "ls": (0, (5, 1))},
    "qubit": {"color": style.BLACK, "ls": "-"},
}


def draw(run: "Trajectory", canvas: Canvas) -> None:
    """A trajectory in its own units. Its times may be in any order."""
    if np.ndim(run.times) != 1 or np.ndim(run.work) != 1 or not np.size(run.times):
        raise ValueError(
            f"cannot plot a trajectory of shape {np.shape(run.work)}; give one engine at a list of times"
        )
    order = np.argsort(np.asarray(run.times))
    t, populations, *energies = (
        np.asarray(x)[order] for x in (run.times, run.populations, run.heat_hot, run.work, run.heat_cold)
    )
    names = ("hot", "cold") if populations.shape[1] == 2 else ("qubit",)
    panels = curves(canvas, t, dict(zip(names, populations.T, strict=True)), energies, marker=marker(t))
    label(canvas, panels, "Time", ["Excited population", "Total since time zero"])


def marker(t: np.ndarray) -> str:
    """A few times are samples, and no curve."""
    return "o" if t.size <= 30 else ""


def two_panels(canvas: Canvas) -> Sequence[Axes]:
    """One for populations, above one for energies."""
    panels = canvas.panels(2, 4.6, lambda figure: figure.subplots(2, sharex=True))
    panels[0].ticklabel_format(axis="y", useOffset=False)
    for lower in panels[1:]:
        lower.axhline(0, color=style.GREY, lw=0.5)
    return panels


def levels(axes: Axes, t: np.ndarray, populations: np.ndarray, noun: str = "level", **look: Any) -> None:
    """The population of each level, or of each mode."""
    named = np.sort(np.argsort(-np.nan_to_num(populations).max(axis=0), kind="stable")[:NAMED])
    for level, colour in zip(named, style.PALETTE, strict=False):
        axes.plot(t, populations[:, level], color=colour, label=f"{noun} {level}", **look)
    if (others := np.delete(populations, named, axis=1)).size:
        axes.plot(t, others, color="0.7", lw=0.6, zorder=1, **look)[0].set_label(f"other {noun}s")


def curves(
    canvas: Canvas,
    t: np.ndarray,
    populations: Mapping[str, np.ndarray],
    energies: Sequence[np.ndarray],
    **look: Any,
) -> Sequence[Axes]:
    """The populations above, and below them the hot bath's heat, the work and the cold bath's heat."""
    panels = two_panels(canvas)
    for name, population in populations.items():
        panels[0].plot(
            t, population, label=name if name == "qubit" else f"{name} qubit", **LOOKS[name], **look
        )
    for lower in panels[1:]:
        texts = {"hot": "heat from hot bath", "qubit": "work delivered", "cold": "heat from cold bath"}
        for (name, text), energy in zip(texts.items(), energies, strict=True):
            lower.plot(t, energy, label=text, **LOOKS[name], **look)
    return panels


def label(
    canvas: Canvas, panels: Sequence[Axes], x: str, ys: Sequence[str], verbatim: Iterable[str] = ()
) -> None:
    """Name the axes, and add the legends, in which the `verbatim` labels are no formulas."""
    verbatim = set(verbatim)
    place: dict[str, Any] = {} if canvas.given else {"loc": "center left", "bbox_to_anchor": (1, 0.5)}
    panels[-1].set_xlabel(x)
    for axes, y in zip(panels, ys, strict=False):
        axes.set_ylabel(y)
        handles, texts = axes.get_legend_handles_labels()
        if handles:
            for text in axes.legend(handles, texts, **place).get_texts():
                if text.get_text() in verbatim:
                    text.set(parse_math=False, usetex=False)

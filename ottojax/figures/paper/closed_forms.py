"""Figure 3: the two engines that have no duration to choose."""

import numpy as np
from matplotlib.figure import Figure

from ottojax.compiler.batches import in_batches
from ottojax.engines import floquet
from ottojax.figures import labels, poles
from ottojax.figures.recipe import Columns, Recipe
from ottojax.figures.solving import optimum
from ottojax.plots import style

# The branches beyond the eighth pole lie wholly above the frame.
_POLES, _LONGEST, _TOP = 8, 5.0, 25.0


def _compute() -> dict[str, Columns]:
    places, even = poles.first(_POLES), np.linspace(0, _LONGEST, 101)
    s = poles.samples(places, _LONGEST)
    return {
        "_always_on": {"s": even, "time": optimum("always-on", even).time},
        "_floquet": {"s": s, "time": optimum("floquet", s).time, "large_s": in_batches(floquet.large_s, s)},
        "_poles": {"s": places},
    }


def _draw(data: dict[str, Columns]) -> Figure:
    steady, driven, places = data["_always_on"], data["_floquet"], data["_poles"]["s"]
    figure = style.new_figure(style.PAGE, 3.0)
    panels = figure.subplots(1, 2, sharey=True)
    for axes in panels:
        axes.plot(
            steady["s"],
            steady["time"],
            color=style.colour("always-on"),
            label=r"Always-on, $1 + s_\pi^2/\pi^2$",
        )
        axes.plot(
            *style.break_at(places, driven["s"], driven["time"]),
            color=style.colour("floquet"),
            label=r"Floquet, $J_1^{-2}(1/s_\mathrm{F})$",
        )
        axes.plot(
            driven["s"], driven["large_s"], "--", color=style.BLACK, lw=1, label=r"$1 + 4s_\mathrm{F}^2$"
        )
        axes.set_xlabel(f"{labels.operation('always-on')} or {labels.operation('floquet')}")
    whole, near = panels
    whole.set(
        xlim=(0, _LONGEST), ylim=(0, _TOP), ylabel=labels.TIME, title=labels.panel(0, "Quadratic growth")
    )
    near.set(xlim=(0, 0.8), title=labels.panel(1, "The poles of the Floquet engine"))
    near.vlines(places, 0, _TOP, style.GREY, ":", lw=0.7, zorder=1, label=f"First {len(places)} poles")
    figure.legend(*near.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


FIGURE_3 = Recipe(_compute, _draw, tables=dict)

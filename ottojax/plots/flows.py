"""One machine's heat currents and power, as bars."""

import numpy as np

from ottojax.machines import Flows
from ottojax.plots import style
from ottojax.plots.canvas import Canvas
from ottojax.plots.parts import bath_colours, heat_from


def draw(flows: Flows, canvas: Canvas) -> None:
    """The hottest bath comes first, with any count in its label. The title gives the mode of operation."""
    if np.ndim(flows.power):
        raise ValueError(f"cannot plot flows of shape {np.shape(flows.power)}; give one machine")
    names = sorted(flows.currents, key=lambda name: np.nan_to_num(float(flows.betas[name]), nan=-1))
    values = np.array([*(flows.currents[name] for name in names), flows.power])
    texts = [*(heat_from(name) + _count(flows, name) for name in names), "power delivered"]
    height = 0.9 + sum(0.25 + 0.15 * len(text.splitlines()) for text in texts)
    (axes,) = canvas.panels(1, height, lambda figure: [figure.subplots()], width=5.0)

    places = -np.arange(len(values))
    bars = axes.barh(places, values, 0.6, color=[*bath_colours(names).values(), style.BLACK])
    axes.bar_label(bars, [f"{value:.4g}".replace("-", "−") for value in values], padding=3)
    axes.axvline(0, color=style.GREY, lw=0.5)
    axes.set_yticks(places, texts, parse_math=False, usetex=False)
    axes.tick_params(axis="y", length=0)
    axes.use_sticky_edges = False
    axes.margins(x=0.3, y=0.1)  # room for the numbers
    axes.locator_params(axis="x", nbins=5)
    axes.set(xlabel="Energy in unit time", title=_summary(flows))


def _count(flows: Flows, name: str) -> str:
    if name not in flows.particles:
        return ""
    return f"\n({flows.particles[name]:.4g} counts in unit time)".replace("-", "−")


def _summary(flows: Flows) -> str:
    mode = str(flows.mode)
    return {
        "engine": f"Engine, efficiency {flows.efficiency:.3g}",
        "refrigerator": f"Refrigerator, coefficient of performance {flows.cop:.3g}",
        "unknown": "Not converged",
    }.get(mode, mode.capitalize())

"""Figures 6 to 9: each engine on logarithmic axes, with its power laws."""

from functools import partial
from types import ModuleType
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from ottojax import engines
from ottojax.compiler.batches import in_batches
from ottojax.engines import always_on, floquet, four_stroke, on_off
from ottojax.figures import labels, poles
from ottojax.figures.recipe import Columns, Recipe
from ottojax.figures.solving import Agreement, by_optax, optimum
from ottojax.plots import style

_KAPPA = 1.0


class _Law(NamedTuple):
    """S = offset + power, where `power` is proportional to a power of s."""

    offset: float
    power: np.ndarray
    formula: str


class _Curve(NamedTuple):
    """`above` is S − offset, in which every law is a straight line."""

    engine: str
    columns: Columns
    offset: float
    above: np.ndarray
    laws: dict[str, _Law]
    poles: np.ndarray = np.empty(0)
    agreement: Agreement | None = None


def _optimised(module: ModuleType, small_s: str) -> _Curve:
    engine, s = module.ENGINE, np.geomspace(1e-4, 1e4, 161)
    best, agreement = by_optax(engine.name, s, _KAPPA)
    floor = float(in_batches(module.floor, _KAPPA))
    laws = {
        "small_s": _Law(floor, in_batches(module.small_s, s, _KAPPA) - floor, small_s),
        "large_s": _Law(0, in_batches(module.large_s, s, _KAPPA), rf"\kappa {engine.parameters[0].symbol}/2"),
    }
    columns = {"s": s, "kappa": _KAPPA, **{each.name: getattr(best, each.name) for each in engine.outputs}}
    return _Curve(engine.name, columns, floor, best.excess, laws, agreement=agreement)


def _floquet() -> _Curve:
    places = poles.first(4)
    s = poles.samples(places, 10)
    time = optimum("floquet", s).time
    law = _Law(1, in_batches(floquet.large_s, s) - 1, r"4s_\mathrm{F}^2")
    return _Curve("floquet", {"s": s, "time": time}, 1, time - 1, {"large_s": law}, places)


def _always_on() -> _Curve:
    s = np.geomspace(1e-2, 1e3, 101)
    best = optimum("always-on", s)
    law = _Law(0, in_batches(always_on.large_s, s), r"s_\pi^2/\pi^2")
    columns = {"s": s, "time": best.time, "excess": best.excess}
    return _Curve("always-on", columns, always_on.FLOOR, best.excess, {"large_s": law})


def _tables(curve: _Curve) -> dict[str, Columns]:
    return {"": {**curve.columns, **{name: law.offset + law.power for name, law in curve.laws.items()}}}


def _draw(curve: _Curve) -> Figure:
    figure = style.new_figure(style.PAGE, 2.8)
    s, time = curve.columns["s"], curve.columns["time"]
    title = engines.get(curve.engine).title + (
        rf", $\kappa = {_KAPPA:g}$" if "kappa" in curve.columns else ""
    )
    views = [
        (time, r"$S^{\!*}$", title),
        (curve.above, rf"$S^{{\!*}} - {curve.offset:g}$", "Without the constant"),
    ]
    for panel, (axes, (y, symbol, heading)) in enumerate(zip(figure.subplots(1, 2), views, strict=True)):
        axes.loglog(
            *style.break_at(curve.poles, s, y), color=style.colour(curve.engine), lw=1.8, label=symbol
        )
        for law, line in zip(curve.laws.values(), ("--", "-."), strict=False):
            offset = law.offset if panel == 0 else 0
            formula = f"${offset:g} + {law.formula}$" if offset else f"${law.formula}$"
            axes.loglog(s, offset + law.power, line, color=style.BLACK, lw=0.9, label=formula)
        limits = (y.min() / 4, y[-1])  # below the top of every branch that runs into a pole
        axes.set(
            xlim=(s[0], s[-1]),
            ylim=limits,
            xlabel=labels.operation(curve.engine),
            title=labels.panel(panel, heading),
        )
        axes.set_ylabel(labels.TIME if panel == 0 else symbol)
        if curve.poles.size:
            axes.vlines(curve.poles, *limits, style.GREY, ":", lw=0.7, zorder=1, label="Poles")
        else:
            axes.minorticks_off()  # too many decades for them
        axes.legend(loc="lower right" if curve.poles.size else "upper left", handlelength=2.6)
    return figure


def _remark(curve: _Curve) -> str:
    return str(curve.agreement)


_FOUR_STROKE_LAW = r"[9\kappa(1 + \kappa)^2/32]^{1/3}\,s_\mathrm{LT}^{2/3}"
_ON_OFF_LAW = r"(9/16)^{1/3}\,s_\pi^{2/3}"

FIGURE_6 = Recipe(partial(_optimised, four_stroke, _FOUR_STROKE_LAW), _draw, _tables, remark=_remark)
FIGURE_7 = Recipe(_floquet, _draw, _tables)
FIGURE_8 = Recipe(_always_on, _draw, _tables)
FIGURE_9 = Recipe(partial(_optimised, on_off, _ON_OFF_LAW), _draw, _tables, remark=_remark)

"""Which parameter limits each engine: the one with the largest elasticity |∂ln T*/∂ln x|."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ottojax import engines
from ottojax.compiler.batches import in_batches
from ottojax.engines.elasticity import sensitivity
from ottojax.figures import labels
from ottojax.figures.recipe import Columns, Recipe, subsample
from ottojax.figures.solving import finite
from ottojax.plots import style

# The ratio τ_c/τ_h, unlike κ, says which bath is the slower.
# The grid in s is fine enough for the narrow bands between the Floquet engine's poles.
_S, _RATIO = np.geomspace(0.1, 1e3, 1921), np.geomspace(1e-4, 1e4, 81)
_STRIDES = (10, 120)

# In the order of `Engine.physical_parameters`.
_REGIONS = {
    r"Hot bath, $\tau_h$": style.tint(style.VERMILION, 0.7),
    r"Cold bath, $\tau_c$": style.tint(style.SKY, 0.8),
    "Drive": style.tint(style.YELLOW, 0.35),
}
_HATCH = "//////"


def _compute() -> dict[str, dict[str, np.ndarray]]:
    sigma = np.sqrt(_RATIO)[:, None]  # with √(τ_h τ_c) as the unit of time, the operation is s itself
    found = {}
    for name in engines.NAMES:
        slopes = in_batches(partial(sensitivity, name), 1 / sigma, sigma, _S)
        parameters = engines.get(name).physical_parameters
        found[name] = {
            x.name: finite(f"sensitivity of the {name} engine", slopes[x.name]) for x in parameters
        }
    return found


def _tables(data: dict[str, dict[str, np.ndarray]]) -> dict[str, Columns]:
    columns = {f"{engines.module_name(name)}_{x}": slopes[x] for name, slopes in data.items() for x in slopes}
    return {"": subsample({"s": _S, "tau_cold_over_tau_hot": _RATIO[:, None], **columns}, *_STRIDES)}


def _draw(data: dict[str, dict[str, np.ndarray]]) -> Figure:
    rows = (len(data) + 1) // 2
    figure = style.new_figure(style.PAGE, 0.4 + 2.3 * rows)
    for index, (name, by_parameter) in enumerate(data.items()):
        engine, slopes = engines.get(name), np.stack(list(by_parameter.values()))
        axes = figure.add_subplot(rows, 2, index + 1, xscale="log", yscale="log")
        for which, (parameter, fill) in enumerate(
            zip(engine.physical_parameters, _REGIONS.values(), strict=True)
        ):
            # Drawn from margins that pass through zero, so that a border is smooth and not a staircase.
            rival = np.delete(abs(slopes), which, axis=0).max(axis=0)
            lead = abs(slopes[which]) - rival
            # The baths lie above the drive, which would otherwise swallow their narrowest bands.
            axes.contourf(_S, _RATIO, lead, [0, np.inf], colors=[fill], zorder=-which).set_rasterized(True)
            if (helps := -slopes[which] - rival).max() > 0:
                axes.contourf(_S, _RATIO, np.tanh(helps), [0, 2], colors="none", hatches=[_HATCH])
            if np.mean(lead > 0) > 0.08:  # a sliver has no room for a label
                row, column = (int(np.median(places)) for places in np.nonzero(lead > 0))
                axes.text(_S[column], _RATIO[row], f"${parameter.symbol}$", ha="center", va="center", size=13)
        axes.minorticks_off()
        axes.set(xlim=_S[[0, -1]], ylim=_RATIO[[0, -1]], title=labels.panel(index, engine.title))
        axes.set(xlabel=labels.operation(name), ylabel=r"$\tau_c/\tau_h$")
    keys = [
        Patch(facecolor=fill, edgecolor=style.BLACK, lw=0.5, label=text) for text, fill in _REGIONS.items()
    ]
    keys.append(Patch(fill=False, hatch=_HATCH, lw=0.5, label=r"Raising it shortens $T^{\!*}$"))
    title = r"The parameter $x$ with the largest $|\partial\ln T^{\!*}/\partial\ln x|$"
    figure.legend(handles=keys, loc="outside upper center", ncols=len(keys), title=title)
    return figure


LIMITS = Recipe(_compute, _draw, _tables)

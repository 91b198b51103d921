"""Which equation to choose: the heat current through two resonant qubits, against their coupling."""

import functools

import jax
import numpy as np
from jax.typing import ArrayLike
from matplotlib.figure import Figure

from ottojax import machines
from ottojax.figures.recipe import Columns, Recipe
from ottojax.plots import style

RATE, BETAS = 0.1, {"hot": 0.5, "cold": 1.0}
COUPLINGS = np.geomspace(1e-3, 1, 91)

# For each column: its equation, whether the baths are local, and its label, colour, dashes and width.
_CURVES = {
    "secular": ("secular", False, "Secular", style.VERMILION, "-.", 1.2),
    "local": ("secular", True, "Local baths", style.GREEN, "--", 1.2),
    "redfield": ("redfield", False, "Redfield", style.SKY, "-", 2.5),
    "universal": ("universal", False, "Universal", style.BLACK, ":", 1.2),
}


def _flows(equation: str, is_local: bool, coupling: ArrayLike) -> machines.Flows:
    numbers, (x1, x2) = machines.on_each(machines.NUMBER, 2), machines.on_each(machines.SIGMA_X, 2)
    baths = [
        machines.Bath(name, beta, x, RATE, n if is_local else None)
        for (name, beta), x, n in zip(BETAS.items(), (x1, x2), numbers, strict=True)
    ]
    return machines.steady_state(numbers[0] + numbers[1] + coupling * x1 @ x2, baths, equation=equation)


def _compute() -> Columns:
    columns = {"coupling": COUPLINGS}
    for name, (equation, is_local, *_) in _CURVES.items():
        flows = jax.vmap(functools.partial(_flows, equation, is_local))(COUPLINGS)
        if not flows.converged.all():
            raise ArithmeticError(f"the {name} current did not converge")
        columns[name] = np.asarray(flows.currents["hot"])
    return columns


def _draw(columns: Columns) -> Figure:
    figure = style.new_figure(1.3 * style.COLUMN, 3.0)
    axes = figure.subplots()
    axes.axhline(0, color=style.GREY, lw=0.5)
    for name, (*_, label, colour, dashes, width) in _CURVES.items():
        axes.semilogx(
            columns["coupling"], 1e3 * columns[name], label=label, color=colour, ls=dashes, lw=width
        )
    axes.set(
        xlabel="Coupling $g$", ylabel="Heat current from the hot bath, $10^{-3}$", xlim=COUPLINGS[[0, -1]]
    )
    axes.legend(loc="lower left")
    return figure


EQUATIONS = Recipe(_compute, _draw)

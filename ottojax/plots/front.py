"""A Pareto front."""

import numpy as np

from ottojax.control import Front
from ottojax.plots import style
from ottojax.plots.canvas import Canvas


def draw(front: Front, canvas: Canvas) -> None:
    """The first objective against the second. The line only guides the eye: a front may have gaps."""
    (axes,) = canvas.panels(1, 3.2, lambda figure: [figure.subplots()], width=4.6)
    good = np.asarray(front.converged)
    axes.plot(front.second, front.first, "o-", color=style.BLUE, lw=0.8, markevery=list(np.flatnonzero(good)))
    if not good.all():
        causes = sorted(set(np.ravel(front.status[~good].text)) - {"not converged"})
        label = f"not converged: {', '.join(causes)}" if causes else "not converged"
        axes.plot(front.second[~good], front.first[~good], "o", color=style.BLUE, mfc="white", label=label)
        axes.legend()
    axes.set(xlabel="Second objective", ylabel="First objective")

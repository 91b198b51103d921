"""Any machine's populations and heat against time."""

import numpy as np
from matplotlib.axes import Axes

from ottojax.machines import Evolution, GaussianState
from ottojax.plots import style, trajectory
from ottojax.plots.canvas import Canvas
from ottojax.plots.parts import bath_colours, heat_from


def draw(run: Evolution, canvas: Canvas) -> None:
    """In the machine's own units. The times may be in any order."""
    shape = np.shape(run.states.covariance if isinstance(run.states, GaussianState) else run.states)[:-2]
    if np.ndim(run.times) != 1 or len(shape) != 1 or not np.size(run.times):
        raise ValueError(f"cannot plot an evolution of shape {shape}; give one machine at a list of times")
    order = np.argsort(np.asarray(run.times))
    t, good = (np.asarray(x)[order] for x in (run.times, run.converged))
    marker = trajectory.marker(t)
    panels = trajectory.two_panels(canvas)

    if isinstance(run.states, GaussianState):
        upper = "Mean square"
        means, covariance = (np.asarray(x)[order] for x in run.states)
        _mean_squares(panels[0], t, means, covariance, marker)
    else:
        upper = "Population"
        trajectory.levels(panels[0], t, np.asarray(run.populations)[order], marker=marker)
    for lower in panels[1:]:
        for name, colour in bath_colours(run.heat).items():
            heat = np.asarray(run.heat[name])[order]
            lower.plot(t, heat, color=colour, marker=marker, label=heat_from(name))
    if not good.all():
        bad, edge = t[~good], panels[0].get_xaxis_transform()
        panels[0].plot(bad, np.full(bad.size, 0.03), "kx", transform=edge, label="not converged")
    trajectory.label(canvas, panels, "Time", [upper, "Total since time zero"], map(heat_from, run.heat))


def _mean_squares(
    axes: Axes, t: np.ndarray, means: np.ndarray, covariance: np.ndarray, marker: str | None
) -> None:
    """⟨q²⟩ of each oscillator, and ⟨p²⟩ dashed. Past the first few they are grey."""
    in_q, in_p = np.split(means**2 + np.diagonal(covariance, axis1=1, axis2=2), 2, axis=1)
    for k, (q, p) in enumerate(zip(in_q.T, in_p.T, strict=True)):
        is_named, index = k < trajectory.NAMED // 2, f"_{{{k}}}" if in_q.shape[1] > 1 else ""
        look = {"color": style.PALETTE[k]} if is_named else {"color": "0.7", "lw": 0.6, "zorder": 1}
        for letter, values, dashes in (("q", q, "-"), ("p", p, "--")):
            label = rf"$\langle {letter}{index}^2\rangle$" if is_named else None
            axes.plot(t, values, ls=dashes, marker=marker, label=label, **look)  # type: ignore[arg-type]

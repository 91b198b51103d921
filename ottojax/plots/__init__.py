"""Pictures of results, and the style that all figures share. Matplotlib loads on first use."""

import contextlib
import os
import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from ottojax.plots.paths import check_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Each kind of result: the package and the class. The module of its name here has `draw(result, canvas)`.
_KINDS = {
    "sweep": ("xarray", "Dataset"),
    "comparison": ("ottojax.lab", "Comparison"),
    "variation": ("ottojax.lab", "Variation"),
    "simulation": ("ottojax.lab", "Simulation"),
    "trajectory": ("ottojax.dynamics", "Trajectory"),
    "evolution": ("ottojax.machines", "Evolution"),
    "flows": ("ottojax.machines", "Flows"),
    "cycle": ("ottojax.control", "BestCycle"),
    "front": ("ottojax.control", "Front"),
}


def plot(result: Any, path: str | os.PathLike[str] | None = None, *, ax: Any = None) -> "Figure":
    """Draw a result. It needs no display, and leaves pyplot and matplotlib's settings as they were.

    | Result | From | Panels, in order |
    |---|---|---|
    | A sweep, or a selection from it | `sweep` | One for each variable, `time` first |
    | A comparison | `compare` | T* of each engine or refrigerator |
    | A variation | `lab.vary` | T*, power, winner, and if it cools COP and lowest temperature; or a map |
    | A simulation | `lab.simulate` | Populations, then heat and work |
    | A trajectory | `dynamics.evolve`, `dynamics.cycle_by_cycle` | The same |
    | An evolution | `machines.evolve` | Populations or mean squares of q and p, then each bath's heat |
    | One machine's flows | `machines.steady_state`, `machines.limit_cycle` | The currents and the power |
    | A best cycle | `control.maximize` | Controls, contacts, then populations |
    | A front | `control.front` | The first objective against the second |

    Args:
        result: One of these.
        path: Where to save the figure, ending in `.png`, `.pdf` or `.svg`. A file of that name is replaced.
        ax: Your own matplotlib axes, which keep your style: one for the first panel, or several for as many.

    Returns:
        The figure, which a notebook shows as the value of a cell. With `ax`, it is the figure of those axes.

    Raises:
        TypeError: If `result` has no picture, or `ax` is not axes.
        ValueError: If there is nothing to draw, or `ax` holds more axes than there are panels.

    Examples:
        >>> figure = oj.plot(oj.sweep("always-on", s=np.geomspace(0.1, 100, 50)))
        >>> [axes.get_title("left") for axes in figure.axes]
        ['time', 'excess']
    """
    for kind, (package, name) in _KINDS.items():
        if package in sys.modules and isinstance(result, getattr(sys.modules[package], name)):
            draw = import_module(f"{__name__}.{kind}").draw
            break
    else:
        raise TypeError(f"cannot plot a {type(result).__name__}; give a whole {' or '.join(_KINDS)}")
    if path is not None:
        check_path(path)

    from ottojax.plots import style
    from ottojax.plots.canvas import Canvas

    canvas = Canvas(ax)
    with style.context() if ax is None else contextlib.nullcontext():
        draw(result, canvas)
    if path is not None:
        style.save(canvas.figure, path)
    return canvas.figure

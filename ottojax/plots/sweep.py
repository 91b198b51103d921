"""A first look at a sweep: one panel for each variable, as curves or as a map."""

import itertools
import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import ListedColormap, LogNorm, Normalize, SymLogNorm
from matplotlib.scale import LinearScale, LogScale, ScaleBase, SymmetricalLogScale
from matplotlib.ticker import FixedLocator, NullLocator

from ottojax import engines
from ottojax.engines.description import Engine
from ottojax.plots import style
from ottojax.plots.canvas import Canvas
from ottojax.plots.parts import branches

# The most values of an axis that are read: about as many as a panel has pixels.
_CURVE_POINTS, _MAP_POINTS = 4000, 500
_MOST_CURVES, _MOST_PANELS = 6, 12
_LOG_RATIO = 20  # values that span more than this get a logarithmic scale
_MOST_DECADES = 12  # of a scale that passes through 0


def draw(dataset: xr.Dataset, canvas: Canvas) -> None:
    """Leaves out the points that did not converge, and reads only an even sample of a large grid."""
    if not {"engine", "function"} & dataset.attrs.keys() or "converged" not in dataset:
        raise ValueError(
            "the dataset is not a sweep: it needs `converged`, and the attribute `engine` or `function`"
        )
    engine = engines.get(dataset.attrs["engine"]) if "engine" in dataset.attrs else None
    if engine:
        title, parameters = f"{engine.title} engine", [parameter.name for parameter in engine.parameters]
        labels = _symbols(engine)
        names = [name for name in labels if name in dataset.data_vars]
    else:
        title = dataset.attrs["function"]
        parameters = list(map(str, dict.fromkeys((*dataset["converged"].dims, *dataset["converged"].coords))))
        dataset, total = _elements(dataset)
        names = [str(name) for name in dataset.data_vars if name != "converged"]
        labels = {name: name for name in (*parameters, *names)}
        title += f", {len(names)} of {total} variables" if total > len(names) else ""
    if not names:
        raise ValueError("the sweep has no variable to draw besides `converged`")

    sample, notes = _sample(dataset[[*names, "converged"]], parameters)
    # A status is worth a panel only where it has a fault to show.
    names = [name for name in names if not _words(sample[name]) or sample[name].any()] or names
    fixed = [f"{labels[name]} = {sample[name].item():.6g}" for name in parameters if not sample[name].ndim]
    columns = min(len(names), 2) if len(names) <= 4 else 3
    rows = math.ceil(len(names) / columns)
    places = [(rows, columns, number + 1) for number in range(len(names))]
    panels = canvas.panels(
        len(names),
        2.6 * rows + 0.3,
        lambda figure: [figure.add_subplot(*at) for at in places],
        style.COLUMN * max(columns, 2),
    )
    canvas.title(", ".join([title, *fixed, *notes]), from_user=not engine)
    for number, (axes, name) in enumerate(zip(panels, names, strict=False)):
        axes.set_title(name)
        if _words(sample[name]):
            _draw_status(axes, sample[name], labels)
            continue
        values = sample[name].where(sample["converged"] & np.isfinite(sample[name]))
        # An engine's values follow power laws. Others get a linear scale unless that would hide most of them.
        sizes = np.abs(values.values[values.notnull()])
        even = not engine and sizes.size and np.median(sizes) >= sizes.max() / _LOG_RATIO
        scale = LinearScale(None) if even else _scale(values.values)
        if _is_map(values):
            _draw_map(axes, values, scale, labels)
        else:
            _draw_curves(axes, values, scale, labels, engine, legend=number == 0)


def _is_map(values: xr.DataArray) -> bool:
    return values.ndim == 2 and min(values.shape) > _MOST_CURVES


def _words(values: xr.DataArray) -> list[str]:
    """For each code of a status. No other variable has any."""
    return [words.replace("_", " ") for words in values.attrs.get("flag_meanings", "").split()]


def _draw_status(axes: Axes, codes: xr.DataArray, labels: dict[str, str]) -> None:
    """At every point, with a level or a colour for each of the causes that occur."""
    found, levels = np.unique(codes.values, return_inverse=True)
    words = [_words(codes)[code] for code in found]
    values = codes.copy(data=levels.reshape(codes.shape))
    if _is_map(values):
        shades = [
            "0.9" if code == 0 else style.PALETTE[i % len(style.PALETTE)] for i, code in enumerate(found)
        ]
        mesh = _mesh(axes, values, Normalize(-0.5, len(found) - 0.5), labels)
        mesh.set_cmap(ListedColormap(shades))
        axes.figure.colorbar(mesh, ax=axes).set_ticks(range(len(found)), labels=words)
    else:
        _draw_curves(axes, values, LinearScale(None), labels, None, legend=False)
        axes.set_yticks(range(len(found)), words)
        axes.set(ylabel="", ylim=(-0.5, len(found) - 0.5))


def _symbols(engine: Engine) -> dict[str, str]:
    symbols = {variable.name: variable.symbol for variable in (*engine.parameters, *engine.outputs)}
    for name in (parameter.name for parameter in engine.parameters):
        symbols[f"d_{name}"] = rf"\partial S/\partial {symbols[name]}"
        symbols[f"d_{name}_{name}"] = rf"\partial^2 S/\partial {{{symbols[name]}}}^2"
    return {name: f"${symbol}$" for name, symbol in symbols.items()}


def _elements(dataset: xr.Dataset) -> tuple[xr.Dataset, int]:
    """The first few variables, with each element of a vector or a matrix as one, and how many there are."""
    grid, total = dataset["converged"], 0
    kept: dict[str, xr.Variable] = {}
    for name, array in dataset.drop_vars("converged").items():
        further = {dim: size for dim, size in array.sizes.items() if dim not in grid.dims}
        total += math.prod(further.values())
        for element in itertools.islice(np.ndindex(*further.values()), _MOST_PANELS - len(kept)):
            place = dict(zip(further, element, strict=True))
            kept[f"{name}{''.join(f'[{i}]' for i in element)}"] = array.variable.isel(place)
    return dataset[["converged"]].assign(kept), total


def _sample(dataset: xr.Dataset, parameters: list[str]) -> tuple[xr.Dataset, list[str]]:
    """The points to draw, over one or two sorted axes, and what the title should say of them."""
    if not dataset.sizes:
        dataset = dataset.expand_dims(parameters[0])
    dims = [name for name in parameters if name in dataset.sizes]
    shown = [name for name in dims if dataset.sizes[name] > 1][:2] or dims[:1]
    dataset = dataset.isel({name: dataset.sizes[name] // 2 for name in dims if name not in shown})
    is_map = len(shown) == 2 and min(dataset.sizes.values()) > _MOST_CURVES
    picks = {}
    for name in shown:
        size = dataset.sizes[name]
        pick = (
            np.linspace(0, size - 1, min(size, _MAP_POINTS if is_map else _CURVE_POINTS)).round().astype(int)
        )
        values, first = np.unique(dataset[name].variable[pick].values, return_index=True)
        picks[name] = pick[first[np.isfinite(values)]]
    sample = dataset.isel(picks).compute().transpose(*shown)

    notes = []
    if (drawn := sample["converged"].size) < dataset["converged"].size:
        notes.append(f"{drawn:,} of {dataset['converged'].size:,} points")
    if not sample["converged"].all():
        notes.append("unconverged points left out")
    return sample, notes


def _scale(values: np.ndarray) -> ScaleBase:
    """Linear, logarithmic, or logarithmic on both sides of a linear stretch that holds 0."""
    values = values[np.isfinite(values)]
    sizes = np.abs(values[values != 0]).astype(float)
    if sizes.size == 0 or sizes.max() / _LOG_RATIO <= sizes.min():
        return LinearScale(None)
    if values.min() > 0:
        return LogScale(None)
    # A curve passes as close to 0 as its sampling happens to, so its very least size says nothing.
    least = np.percentile(sizes, 2) if values.min() < 0 < values.max() else sizes.min()
    threshold = 10.0 ** math.floor(math.log10(max(least, sizes.max() / 10**_MOST_DECADES)))
    decades = math.log10(sizes.max() / threshold)
    return SymmetricalLogScale(None, linthresh=threshold, linscale=max(decades / 6, 0.5))


def _axis_scale(values: np.ndarray) -> ScaleBase:
    """As `_scale`, but values that are spread about evenly stay so."""
    above = values - values.min(initial=0)
    return LinearScale(None) if values.size and np.median(above) > above.max() / 4 else _scale(values)


def _thin_ticks(axis: Any, scale: ScaleBase) -> None:
    """Matplotlib crowds the labels of a symmetric logarithmic scale, and may leave 0 out."""
    if not isinstance(scale, SymmetricalLogScale):
        return
    low, high = axis.get_view_interval()
    first, last = round(math.log10(scale.linthresh)), math.floor(math.log10(max(-low, high)))
    step = math.ceil((last - first + 1) / (3 if min(-low, high) > scale.linthresh else 5))
    powers = 10.0 ** np.arange(first, last + 1, step)
    axis.set_major_locator(FixedLocator([*-powers[::-1], 0, *powers]))
    axis.set_minor_locator(NullLocator())


def _draw_curves(
    axes: Axes,
    values: xr.DataArray,
    y_scale: ScaleBase,
    labels: dict[str, str],
    engine: Engine | None,
    legend: bool,
) -> None:
    along = str(max(values.dims, key=values.sizes.__getitem__))
    x = values[along].values
    x_scale = _axis_scale(x)
    axes.set(xscale=x_scale, yscale=y_scale, xlabel=labels[along], ylabel=labels[str(values.name)])
    branch = branches(engine, x) if engine and along == "s" else np.zeros(x.size)
    # The points are the data, and the faint line only guides the eye.
    marker = {"marker": "o", "markersize": 4 if x.size <= 30 else 1.6, "markeredgewidth": 0, "linestyle": ""}
    other = next((str(name) for name in values.dims if name != along), None)
    curves = values.transpose(other, along) if other else [values]
    for number, curve in enumerate(curves):
        label = f"{labels[other]} = {curve[other].item():.4g}" if other else None
        shade = style.PALETTE[number] if other or not engine else style.colour(engine.name)
        axes.plot(*style.break_between(branch, x, curve.values), color=shade, linewidth=0.7, alpha=0.35)
        axes.plot(x, curve.values, color=shade, label=label, **marker)  # type: ignore[arg-type]
    if other and legend:
        axes.legend(frameon=True, markerscale=1 if x.size <= 30 else 2.5)
    _thin_ticks(axes.xaxis, x_scale)
    _thin_ticks(axes.yaxis, y_scale)


def _draw_map(axes: Axes, values: xr.DataArray, z_scale: ScaleBase, labels: dict[str, str]) -> None:
    norm = Normalize()
    if isinstance(z_scale, LogScale):
        norm = LogNorm()
    elif isinstance(z_scale, SymmetricalLogScale):
        norm = SymLogNorm(z_scale.linthresh, z_scale.linscale)
    bar = axes.figure.colorbar(_mesh(axes, values, norm, labels), ax=axes, label=labels[str(values.name)])
    _thin_ticks(bar.ax.yaxis, z_scale)


def _mesh(axes: Axes, values: xr.DataArray, norm: Normalize, labels: dict[str, str]) -> QuadMesh:
    x, y = (values[name].values.astype(float) for name in values.dims)
    x_scale, y_scale = _axis_scale(x), _axis_scale(y)
    x_label, y_label = (labels[str(name)] for name in values.dims)
    axes.set(xscale=x_scale, yscale=y_scale, xlabel=x_label, ylabel=y_label, facecolor="0.85")
    edges = style.cell_edges(x, axes.xaxis), style.cell_edges(y, axes.yaxis)
    mesh = axes.pcolormesh(*edges, values.values.T, norm=norm, rasterized=True)
    _thin_ticks(axes.xaxis, x_scale)
    _thin_ticks(axes.yaxis, y_scale)
    return mesh

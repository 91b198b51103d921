"""Plain numbers out of quantities, masked arrays and labelled arrays, or a refusal where that would mislead.

A library that has not been imported can have made no argument, so none is imported here.
"""

import itertools
import sys
from collections.abc import Collection, Hashable, Mapping
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from ottojax.arguments import units
from ottojax.compiler.tracing import is_traced

_NUMBERS = frozenset({float, int, bool, np.float64, np.float32, np.int64})


class _Labels(Protocol):
    """A pandas index."""

    def tolist(self) -> list[Hashable]: ...
    def equals(self, other: object) -> bool: ...


class _Axis(NamedTuple):
    """A labelled axis of an argument. Its position counts from the last, as in broadcasting."""

    argument: str
    position: int
    size: int
    dimension: Hashable
    labels: _Labels | None
    in_pandas: bool


def is_plain(value: object) -> bool:
    """Whether a value is a number, or an array or list of numbers, with nothing attached."""
    if type(value) in _NUMBERS:
        return True
    if type(value) is np.ndarray:
        return value.dtype.kind != "m"
    if type(value) is list or type(value) is tuple:
        return _NUMBERS.issuperset(map(type, value))
    return isinstance(value, Array)


def has_unit(value: object) -> bool:
    """Whether a value has a unit with a dimension, however deep inside."""
    notes = _Notes()
    notes.strip("", value)
    return bool(notes.units)


def unwrap(name: str, value: object, beside: Mapping[str, object] | None = None) -> object:
    """One argument with nothing attached.

    It can have a unit only if that is coherent with the quantities `beside` it, or is one like percent.
    """
    if is_plain(value):
        return value
    if beside and has_unit(value):
        return unwrap_together({**beside, name: value})[name]
    notes = _Notes()
    value = notes.strip(name, value)
    if notes.units:
        _, unit = next(iter(notes.units.values()))
        raise ValueError(
            f"{name} is in {unit.text}, and nothing here says which unit is wanted. Give a plain number, "
            f"in the unit of the values that it goes with: {units.conversion(name)}"
        )
    notes.require_aligned()
    return value


def unwrap_together(values: Mapping[str, object]) -> dict[str, object]:
    """The arguments of one call with nothing attached, and NaN where they were masked.

    Their units must be coherent, and their labels must pair the elements that broadcasting pairs.
    """
    if all(map(is_plain, values.values())):
        return dict(values)
    notes = _Notes()
    stripped = {name: notes.strip(name, value) for name, value in values.items()}
    notes.require_coherent(values)
    notes.require_aligned()
    return stripped


def unwrap_problem(start: PyTree, lower: PyTree, upper: PyTree, args: PyTree) -> list[PyTree]:
    """The same for the start and the bounds of a minimisation, which are pytrees."""
    notes = _Notes()
    trees = {"start": start, "lower": lower, "upper": upper}
    stripped = [jax.tree.map(lambda leaf, n=name: notes.strip(n, leaf), tree) for name, tree in trees.items()]
    # The objective gets its arguments as they are. But JAX takes a subclass of ndarray for a plain one.
    for leaf in jax.tree.leaves(args):
        if isinstance(leaf, np.ndarray) and type(leaf) is not np.ndarray and leaf.dtype.kind in "fiu":
            meant = np.asarray(notes.strip("args", leaf))
            if not np.array_equal(meant, np.asarray(leaf), equal_nan=True):
                raise ValueError(
                    "args holds masked values or a scaled unit, which JAX would ignore. Give plain numbers, "
                    'as from .compressed(), .filled(value) or .to_value("")'
                )
    notes.require_coherent([*trees, "args"])
    by_path: dict[Hashable, _Notes] = {}  # only corresponding leaves need the same labels
    for name, tree in trees.items():
        for path, leaf in jax.tree.leaves_with_path(tree):
            by_path.setdefault(path, _Notes()).strip(name, leaf)
    for corresponding in by_path.values():
        corresponding.require_aligned()
    return stripped


class _Notes:
    """What was attached to the arguments of one call."""

    def __init__(self) -> None:
        self.units: dict[tuple[str, str], tuple[str, units.Unit]] = {}
        self._plain: dict[str, list[object]] = {}
        self._axes: list[_Axis] = []

    def strip(self, name: str, value: object, measured: bool = False) -> object:
        """Take off one wrapper after another, and note what each said."""
        if not is_plain(value):
            if isinstance(value, list | tuple):
                return [self.strip(name, item, measured) for item in value]
            if (inner := self._without_labels(name, value)) is not value:
                return self.strip(name, inner, measured)
            if (quantity := units.split(value)) is not None:
                magnitude, unit = quantity
                if unit is not None:
                    self.units[name, unit.text] = name, unit
                return self.strip(name, magnitude, measured or unit is not None)
            value = _without_mask(value)
        if not measured:
            self._plain.setdefault(name, []).append(value)
        return value

    def _without_labels(self, name: str, value: object) -> object:
        xarray, pandas, table = map(sys.modules.get, ("xarray", "pandas", "astropy.table"))
        if xarray and isinstance(value, xarray.DataArray | xarray.Variable):
            indexes = getattr(value, "indexes", {})
            for position, (dimension, size) in enumerate(
                zip(value.dims, value.shape, strict=True), -value.ndim
            ):
                self._axes.append(_Axis(name, position, size, dimension, indexes.get(dimension), False))
            return value.data
        if pandas and isinstance(value, pandas.Series | pandas.DataFrame):
            for position, index in enumerate(value.axes, -value.ndim):
                self._axes.append(_Axis(name, position, len(index), index.name, index, True))
            if value.ndim == 1 or not value.size:
                return value.array if value.ndim == 1 else value.to_numpy()
            return np.stack(
                [np.asarray(self.strip(name, column.array)) for _, column in value.items()], axis=-1
            )
        if pandas and isinstance(value, pandas.Index | pandas.api.extensions.ExtensionArray):
            if hasattr(value.dtype, "units"):  # pint-pandas
                return getattr(value, "array", value).quantity
            dtype = getattr(value.dtype, "numpy_dtype", None)
            if dtype is not None and dtype.kind in "fiu" and value.isna().any():
                return value.to_numpy(dtype if dtype.kind == "f" else float, na_value=np.nan)
            return np.asarray(value)
        if table and isinstance(value, table.Column):
            return value.data if value.unit is None else _without_mask(value.data) * value.unit
        return value

    def require_coherent(self, names: Collection[str]) -> None:
        """Raise ValueError unless the units can be dropped."""
        if self.units:
            plain = [name for name, parts in self._plain.items() if any(map(_needs_unit, parts))]
            units.require_coherent(self.units.values(), plain, names)

    def require_aligned(self) -> None:
        """Raise ValueError if pairing elements by position is not pairing them by label."""
        for one, other in itertools.combinations([axis for axis in self._axes if axis.size != 1], 2):
            paired, both = one.position == other.position, f"{one.argument} and {other.argument}"
            named = one.dimension is not None and other.dimension is not None
            # pandas aligns by the labels alone, whatever its indexes are called.
            if (
                named
                and not (one.in_pandas and other.in_pandas)
                and paired != (one.dimension == other.dimension)
            ):
                raise ValueError(
                    f"{both} would be paired by position, which does not match their dimensions "
                    f"{one.dimension!r} and {other.dimension!r}. To go by name, pass them through "
                    "xarray.broadcast first. To go by position, pass their .values"
                )
            if paired and _labels_differ(one, other):
                align = f"{one.argument}.align" if one.in_pandas else "xarray.align"
                raise ValueError(
                    f"{both} would be paired by position, but their labels differ. To go by label, pass them "
                    f"through {align} first. To go by position, pass their .values"
                )


def _labels_differ(one: _Axis, other: _Axis) -> bool:
    if one.labels is None or other.labels is None:
        return False
    # Beside xarray's coordinates, the row numbers that pandas gives by default say nothing.
    rows = one.labels if one.in_pandas else other.labels
    if one.in_pandas != other.in_pandas and (numbers := rows.tolist()) == list(range(len(numbers))):
        return False
    return not one.labels.equals(other.labels)


def _without_mask(value: object) -> object:
    if not hasattr(value, "__array__") or isinstance(value, np.generic):
        return value
    array = np.asanyarray(value)  # a Dask array or a NetCDF variable may turn out to be masked
    mask = getattr(array, "mask", False)
    data = np.asarray(getattr(array, "unmasked", array))
    return np.where(mask, np.nan, data) if data.dtype.kind in "fiuc" and np.any(mask) else data


def _needs_unit(value: object) -> bool:
    if is_traced(value):
        return True
    array = np.asarray(value)
    return array.dtype.kind in "fiu" and bool((np.isfinite(array) & (array != 0)).any())

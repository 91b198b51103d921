"""Format version 1 is permanent. A change that fails here needs a new version, not a new expectation."""

import csv
import json
import math
import os
import re
import struct
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ottojax as oj
from tests.grids.support import GRID, contents

ATTRIBUTES = "source format_version engine method dtype fingerprint version jax_version device".split()  # noqa: SIM905


@pytest.mark.slow
@pytest.mark.parametrize(
    ("engine", "dims", "variables"),
    [
        ("four-stroke", "s kappa", "time excess s_hot s_cold d_s d_kappa d_s_s converged"),
        ("on-off", "s kappa", "time excess s_therm d_s d_kappa d_s_s converged"),
        ("floquet", "s", "time excess d_s d_s_s converged"),
        ("always-on", "s", "time excess d_s d_s_s converged"),
    ],
)
def test_version_1_names(engine, dims, variables):
    grid = oj.sweep(engine, **dict.fromkeys(dims.split(), 1.0), derivatives=True)
    assert list(grid.data_vars) == variables.split()
    assert all(variable.dims == tuple(dims.split()) for variable in grid.data_vars.values())
    assert all(variable.attrs["long_name"] for variable in grid.variables.values())
    assert list(grid.attrs) == ATTRIBUTES


def test_version_1_zarr_without_a_zarr_reader():
    oj.sweep("always-on", s=[0, math.pi], out="a.zarr", device="cpu")
    files = {name: data for name, data in contents("a.zarr").items() if data is not None}
    arrays = ("s", "time", "excess", "converged")
    assert set(files) == {"zarr.json", *(f"{a}/{name}" for a in arrays for name in ("zarr.json", "c.0"))}
    group = json.loads(files["zarr.json"])
    assert group["zarr_format"] == 3
    assert set(group["consolidated_metadata"]["metadata"]) == set(arrays)
    assert re.fullmatch("[0-9a-f]{16}", group["attributes"].pop("fingerprint"))
    assert group["attributes"] == {
        "source": "ottojax",
        "format_version": 1,
        "engine": "always-on",
        "method": "closed-form",
        "dtype": "float64",
        "version": oj.__version__,
        "jax_version": jax.__version__,
        "device": "cpu",
    }
    time, converged = (json.loads(files[f"{name}/zarr.json"]) for name in ("time", "converged"))
    assert (time["data_type"], time["fill_value"], time["dimension_names"]) == ("float64", "NaN", ["s"])
    assert (converged["data_type"], converged["fill_value"]) == ("bool", False)
    assert time["codecs"] == [{"name": "bytes", "configuration": {"endian": "little"}}]
    assert struct.unpack("<2d", files["time/c.0"]) == pytest.approx((1, 2), rel=1e-15)
    assert files["converged/c.0"] == b"\1\1"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("out", "read"), [("a.zarr", xr.open_zarr), ("a.zarr", xr.open_dataset), ("a.nc", xr.open_dataset)]
)
def test_xarray_reads_back_the_dataset_without_a_warning(out, read, small_tiles):
    expected = oj.sweep("four-stroke", **GRID)
    xr.testing.assert_identical(oj.sweep("four-stroke", **GRID, out=Path(out)), expected)
    with read(out) as stored:
        xr.testing.assert_identical(stored, expected)
        assert stored["converged"].dtype == bool
    assert os.listdir() == [out]


def test_csv_keeps_every_digit_for_ordinary_readers(monkeypatch):
    monkeypatch.setattr("ottojax.grids.files._CSV_ROWS", 50)
    grid = oj.sweep("four-stroke", **GRID, out="a.csv")
    expected = grid.to_dataframe(["s", "kappa"]).reset_index()
    with open("a.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0]) == ["s", "kappa", "time", "excess", "s_hot", "s_cold", "converged", *ATTRIBUTES]
    assert all(row[name] == str(value) for row in rows for name, value in grid.attrs.items())
    assert [float(row["excess"]) for row in rows] == expected["excess"].tolist()
    exact_by_default = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
    frame = pd.read_csv("a.csv", **({} if exact_by_default else {"float_precision": "round_trip"}))
    pd.testing.assert_frame_equal(frame[expected.columns], expected, check_exact=True)
    table = np.genfromtxt("a.csv", delimiter=",", names=True, dtype=None)
    for name in expected:
        np.testing.assert_array_equal(table[name], expected[name])


def test_a_long_axis_is_not_read_whole(monkeypatch):
    monkeypatch.setattr("ottojax.grids.store._LONGEST_INDEX", 2)
    grid = oj.sweep("always-on", s=[1, 2, 3], out="a.zarr")
    assert not grid.indexes
    assert grid["s"][1:].values.tolist() == [2, 3]
    assert grid.set_xindex("s")["time"].sel(s=2) == pytest.approx(1 + 4 / math.pi**2)

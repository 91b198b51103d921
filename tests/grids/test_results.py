"""Sweeps of a machine's results: their status, and recognising one that an older version stored."""

import functools
from collections import namedtuple
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ottojax as oj
from ottojax.grids import kernel
from ottojax.machines import Evolution, Flows
from ottojax.status import Status
from tests.grids.support import contents

OUTPUTS = ["a.zarr", "a.nc", "a.csv"]


def fields(x, gain=1.0, noise=1.0):
    """Of a conductor whose current vanishes at x = 1, with a version's own rounding in every part."""
    rounding = 1e-17 * noise * jnp.sin(1e2 * noise * x)
    current = gain * (x - 1) + rounding
    return {
        "state": jnp.eye(2) / 2 + rounding * x,
        "currents": {"hot": current, "cold": -current},
        "power": rounding,
        "entropy_rate": current,
        "converged": x < 3,
        "error": 1e-16 * abs(noise) * (2 + jnp.cos(x)),
        "betas": {"hot": 1.0, "cold": 2.0},
    }


def flows(x, **changes):
    status = Status.first({"not unique": x >= 4, "too stiff": x >= 3})
    return Flows(**fields(x, **changes), status=status, secular_ratio=x / 100, drive_ratio=0 * x)


@pytest.mark.parametrize("out", OUTPUTS)
def test_a_status_is_one_variable_that_names_its_codes(out):
    x = np.ma.array([1, 3, 4, 1, np.nan], mask=[0, 0, 0, 1, 0])
    for _ in ("written", "found again"):
        with pytest.warns(RuntimeWarning, match="4 of 5 .* `status` for the cause"):
            grid = oj.sweep(flows, x=x, out=out, derivatives=True)
    status = grid["status"] if out == "a.csv" else xr.load_dataset(out)["status"]
    assert status.dtype == np.int8
    meanings = dict(zip(status.flag_values, status.flag_meanings.split(), strict=True))
    expected = ["converged", "too_stiff", "not_unique", "bad_input", "bad_input"]
    assert [meanings[code] for code in status.values] == expected
    assert [name for name in grid if "secular" in name or "status" in name] == ["status", "secular_ratio"]
    if out == "a.csv":
        assert pd.read_csv(out)["status"].tolist() == status.values.tolist()


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (lambda x: flows(x).status, "status"),
        (lambda x: {"why": flows(x).status, "y": x}, "why"),
        (lambda x: [flows(x)], "value_0_status"),
        (lambda x: {"a": flows(x), "a_status": x}, "result_a_status"),
    ],
)
def test_a_status_is_named_by_its_path(function, name):
    with pytest.warns(RuntimeWarning, match=f"1 of 2 .* `{name}` for the cause"):
        assert oj.sweep(function, x=[1, 4])[name].values.tolist() == [0, 3]


def test_the_warning_names_no_status_that_is_not_stored():
    with pytest.warns(RuntimeWarning, match="see `converged`$"):
        oj.sweep(flows, x=[1, 4], variables="power")


def test_a_tile_that_is_not_written_has_not_converged(small_tiles):
    oj.sweep(flows, x=np.linspace(0, 2, 32), out="a.zarr")
    Path("a.zarr/status/c.1").unlink()
    words = Status(xr.load_dataset("a.zarr")["status"].values).text
    assert words.tolist() == 16 * ["converged"] + 16 * ["not converged"]


@pytest.mark.filterwarnings("ignore:.*did not converge")
@pytest.mark.parametrize("y", [1, np.arange(8)], ids=["curve", "map"])
def test_a_picture_gives_the_causes_in_words(y):
    grid = oj.sweep(lambda x, y: flows(x), x=np.linspace(1, 4.5, 8), y=y, variables=["power", "status"])
    panels = oj.plot(grid).axes
    assert [panel.get_title("left") for panel in panels[:2]] == ["power", "status"]
    words = [label.get_text() for label in panels[-1].get_yticklabels()]
    assert words == ["converged", "not unique", "too stiff"]
    assert "status" not in [panel.get_title("left") for panel in oj.plot(grid.sel(x=slice(2))).axes]


@pytest.fixture
def older(monkeypatch):
    """Sweeps as a version would whose results have no extras."""

    def sweep(kind, function, **arguments):
        with monkeypatch.context() as patch:
            patch.setattr(kernel, "__version__", "0.2.0")
            plain = namedtuple("Result", kind._fields, defaults=[None, None])
            return oj.sweep(lambda x: plain(**function(x)), **arguments).load()

    return sweep


@pytest.mark.parametrize(
    ("out", "options"),
    [
        ("a.zarr", {}),
        ("a.nc", {"derivatives": True}),
        ("a.csv", {"derivatives": True, "variables": ["state", "power", "error", "currents_hot"]}),
    ],
)
def test_an_older_sweep_is_finished_whatever_its_rounding_unless_it_has_changed(out, options, older):
    arguments = {"x": [0, 1, 2], "out": out, **options}
    stored = older(Flows, functools.partial(fields, noise=-5.0), **arguments)
    before = contents(".")
    with pytest.warns(UserWarning, match="They agree"):
        xr.testing.assert_identical(oj.sweep(flows, **arguments), stored)
    with pytest.raises(FileExistsError, match="other values"):
        oj.sweep(functools.partial(flows, gain=1 + 1e-7), **arguments)
    with pytest.raises(FileExistsError, match="other variables"):
        oj.sweep(flows, **arguments | {"variables": [*stored.data_vars, "status"]})
    assert contents(".") == before
    assert "status" in oj.sweep(flows, **arguments | {"variables": None}, overwrite=True)


def test_power_alone_is_judged_against_the_currents_that_were_not_stored(older):
    arguments = {"x": [0, 1, 2], "out": "a.nc", "variables": "power"}
    older(Flows, functools.partial(fields, noise=-5.0), **arguments)
    with pytest.warns(UserWarning, match="They agree"):
        oj.sweep(flows, **arguments)
    with pytest.raises(FileExistsError, match="other values"):
        oj.sweep(lambda x: flows(x)._replace(power=1e-6 * x), **arguments)


@pytest.mark.filterwarnings("ignore:.*did not converge")
def test_values_count_only_where_a_version_has_converged(older):
    arguments = {"x": [2, 2.5, 3], "out": "a.nc"}
    older(Flows, lambda x: fields(x, gain=jnp.where(x < 3, 1, jnp.nan)), **arguments)
    with pytest.warns(UserWarning, match="They agree"):
        oj.sweep(lambda x: flows(x)._replace(converged=x < 2.5), **arguments)
    with pytest.raises(FileExistsError, match="other values"):
        oj.sweep(lambda x: flows(x, gain=jnp.nan)._replace(converged=x < 0), **arguments)


@pytest.mark.parametrize("shape", [(2,), (2, 2)])
@pytest.mark.parametrize("unit", [1.0, 1e-24])
def test_an_older_evolution_is_judged_in_its_own_units(shape, unit, older):
    def evolution(x, gain=1.0, noise=1.0):
        ones = jnp.ones(shape)
        heat = {"hot": unit * (gain * x + 1e-16 * noise) * ones}
        return {"times": ones / unit, "states": jnp.ones((*shape, 2, 2)), "heat": heat, "converged": ones > 0}

    arguments = {"x": [0, 1], "out": "a.nc"}
    stored = older(Evolution, functools.partial(evolution, noise=-5.0), **arguments)
    with pytest.warns(UserWarning, match="They agree"):
        xr.testing.assert_identical(oj.sweep(lambda x: Evolution(**evolution(x)), **arguments), stored)
    with pytest.raises(FileExistsError, match="other values"):
        oj.sweep(lambda x: Evolution(**evolution(x, gain=1 + 1e-6)), **arguments)

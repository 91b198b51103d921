import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ottojax as oj
from ottojax.engines.description import Variable
from ottojax.grids import tiles
from tests.grids.support import GRID, contents


class ToyResult(NamedTuple):
    time: jax.Array
    excess: jax.Array
    s_wait: jax.Array
    converged: jax.Array


@pytest.fixture
def toy(monkeypatch):
    """A new engine, S = 1 + √s κ² + g, that fails where g > 10. Gives the list of its tracings."""
    traced = []

    def optimize(s, kappa, g):
        traced.append(s.shape)
        excess = jnp.sqrt(s) * kappa**2 + g
        return ToyResult(1 + excess, excess, s * g, g <= 10)

    model = oj.engines.get("on-off")
    engine = dataclasses.replace(
        model,
        name="toy",
        parameters=(*model.parameters, Variable("g", "coupling", "g")),
        durations=(Variable("s_wait", "pause", "w"),),
        methods=(),
        optimize=optimize,
    )
    monkeypatch.setattr(oj.engines, "get", lambda name: engine)
    return traced


@pytest.mark.parametrize("name", oj.engines.NAMES)
def test_every_engine_lands_on_the_right_points(name, small_tiles):
    engine = oj.engines.get(name)
    axes = {parameter.name: GRID[parameter.name] for parameter in engine.parameters}
    grid = oj.sweep(name, **axes)
    expected = engine.solve(*np.meshgrid(*axes.values(), indexing="ij"))
    assert list(grid.data_vars) == list(expected._fields)
    for field, values in expected._asdict().items():
        assert grid[field].dims == tuple(axes)
        np.testing.assert_allclose(grid[field], values, rtol=1e-12)
    for axis, values in axes.items():
        np.testing.assert_array_equal(grid[axis], values)


def test_values_and_derivatives_agree_with_mpmath():
    def optimum(s, kappa):
        sigma = (1 + mp.sqrt(1 - kappa**2)) / kappa

        def time(t):
            return kappa / 4 * (s + t) * (mp.coth(sigma * t / 2) + mp.coth(t / sigma / 2))

        return time(mp.findroot(lambda t: mp.diff(time, t), 2))

    grid = oj.sweep("on-off", s=[1.0, 3.0], kappa=0.5, derivatives=True)
    with mp.workdps(40):
        h, kappa = mp.mpf("1e-10"), mp.mpf("0.5")
        for s in (1, 3):
            below, at, above = (optimum(s + step, kappa) for step in (-h, 0, h))
            expected = {
                "time": at,
                "d_s": (above - below) / (2 * h),
                "d_s_s": (above - 2 * at + below) / h**2,
                "d_kappa": (optimum(s, kappa + h) - optimum(s, kappa - h)) / (2 * h),
            }
            for name, value in expected.items():
                assert grid[name].sel(s=s).item() == pytest.approx(float(value), rel=1e-11)
    plain = oj.sweep("on-off", s=[1.0, 3.0], kappa=0.5)
    assert plain.equals(grid[list(plain.data_vars)])


def test_no_finite_curvature_is_stored_where_the_slope_is_infinite():
    point = oj.sweep("on-off", s=0, kappa=0.5, derivatives=True).squeeze()
    assert (point["time"], point["d_s"], point["d_kappa"]) == (1, np.inf, 0)
    assert not np.isfinite(point["d_s_s"])


@pytest.mark.parametrize("out", [None, "toy.zarr"])
def test_a_new_engine_with_a_third_parameter_needs_no_change(toy, small_tiles, out):
    axes = {"s": np.arange(7.0), "kappa": [0.2, 0.5, 1.0], "g": [1.0, 2.0, 3.0, 4.0, 11.0]}
    with pytest.warns(RuntimeWarning, match="21 of 105 points did not converge"):
        grid = oj.sweep("toy", **axes, out=out, derivatives=True)
    s, kappa, g = np.meshgrid(*axes.values(), indexing="ij")
    np.testing.assert_allclose(grid["time"], 1 + np.sqrt(s) * kappa**2 + g, rtol=1e-14)
    np.testing.assert_array_equal(grid["s_wait"], s * g)
    np.testing.assert_array_equal(grid["d_g"], 1)
    # At s = 0 the slope in s is infinite, and that must not spoil the others.
    np.testing.assert_allclose(grid["d_kappa"], 2 * np.sqrt(s) * kappa, rtol=1e-14)
    with np.errstate(divide="ignore"):
        np.testing.assert_allclose(grid["d_s"], kappa**2 / 2 / np.sqrt(s), rtol=1e-14)
    np.testing.assert_allclose(grid["d_s_s"][1:], -(kappa[1:] ** 2) / 4 / s[1:] ** 1.5, rtol=1e-14)


def test_a_grid_with_ragged_edges_is_traced_once(toy, small_tiles, computed):
    oj.sweep("toy", **GRID, g=1)
    assert len(computed) == 15
    assert len(toy) == 1


def test_all_devices_work_and_their_number_changes_no_bit(small_tiles, monkeypatch):
    used, get, devices = [], jax.device_get, jax.local_devices()
    monkeypatch.setattr(jax, "device_get", lambda tile: (used.extend(tile["time"].devices()), get(tile))[1])
    oj.sweep("four-stroke", **GRID, out="all.zarr")
    assert len(set(used)) == min(len(devices), 15) > 1
    monkeypatch.setattr(jax, "local_devices", lambda backend: devices[:1])
    oj.sweep("four-stroke", **GRID, out="one.zarr")
    assert contents("one.zarr") == contents("all.zarr")


def test_float32_on_request():
    grid = oj.sweep("always-on", s=[0.1, 3], dtype=np.float32, out="single.zarr")
    assert grid["time"].dtype == grid["s"].dtype == grid.attrs["dtype"] == "float32"
    assert grid["time"].sel(s=0.1).item() == pytest.approx(1 + (0.1 / math.pi) ** 2, rel=3e-7)
    assert jax.config.jax_enable_x64


def test_nan_gives_nan_and_is_counted():
    with pytest.warns(RuntimeWarning, match="1 of 2 points"):
        grid = oj.sweep("always-on", s=[np.nan, 0])
    np.testing.assert_array_equal(grid["time"], [np.nan, 1])


@given(st.lists(st.integers(1, 10**9), min_size=1, max_size=3))
def test_tiles_cover_any_grid_with_little_waste(shape):
    tiling = tiles.Tiling.of(tuple(shape))
    assert math.prod(tiling.tile) <= tiles.TILE_POINTS
    assert tiling.total <= 2 ** len(shape) * math.ceil(math.prod(shape) / tiles.TILE_POINTS)
    for size, extent, count in zip(shape, tiling.tile, tiling.counts, strict=True):
        assert 0 <= count * extent - size < min(count, extent)

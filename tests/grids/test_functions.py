"""Sweeps of a user's function: its names, its values, its tiles, and telling it from another."""

import functools
import math
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ottojax as oj
from ottojax import room
from ottojax.compiler import lapack
from ottojax.grids.request import Request
from ottojax.grids.subjects import function as subject
from tests.grids.support import contents, python

OUTPUTS = ["a.zarr", "a.nc", "a.csv"]
AXES = {"x": np.linspace(-2, 2, 7), "y": np.array([1.0, 2, 3, 4, 5])}
X, Y = np.meshgrid(*AXES.values(), indexing="ij")


class Result(NamedTuple):
    power: jax.Array
    currents: dict
    x: jax.Array
    state: jax.Array
    count: jax.Array
    noise: None
    converged: jax.Array


def rich(x, y, scale=2.0):
    state = jax.lax.complex(jnp.array([[x, y], [x * y, 1.0]]), jnp.array([[0.0, x], [-x, 0.0]]))
    currents = {"hot": scale * x, "=cold, β/2": -y}
    return Result(x * y**2, currents, jnp.stack([x, y, x + y]), state, y.astype(jnp.int32), None, y > 0)


def test_names_are_joined_and_matrices_wait_to_be_asked_for():
    grid = oj.sweep(rich, y=AXES["y"], x=AXES["x"])
    expected = {
        "power": X * Y**2,
        "currents__cold__β_2": -Y,
        "currents_hot": 2 * X,
        "result_x": np.stack([X, Y, X + Y], -1),
        "count": Y,
        "converged": Y > 0,
    }
    assert list(grid.data_vars) == list(expected)
    for name, values in expected.items():
        np.testing.assert_allclose(grid[name], values, rtol=1e-15)
    assert grid["result_x"].dims == ("x", "y", "result_x_dim_0")
    assert grid["count"].dtype == np.int32
    assert grid["currents__cold__β_2"].long_name == "result.currents['=cold, β/2']"
    assert (grid.function, grid.format_version, grid.left_out) == ("rich", 2, "state_real state_imag")

    grid = oj.sweep(rich, **AXES, variables=["state", "currents_hot"])
    assert list(grid.data_vars) == ["currents_hot", "state_real", "state_imag", "converged"]
    assert grid["state_imag"].dims == ("x", "y", "state_dim_0", "state_dim_1")
    np.testing.assert_array_equal((grid["state_real"] + 1j * grid["state_imag"])[..., 1, 0], X * Y - 1j * X)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (jnp.sqrt, {"value": 2}),
        (lambda **named: (named["x"], [1, 2.5]), {"value_0": 4, "value_1_0": 1, "value_1_1": 2.5}),
        (lambda x: x * jnp.eye(2), {"value": [[4, 0], [0, 4]]}),
        (functools.partial(lambda a, x, b=1: {"a": {"b": a + b * x}}, 3), {"a_b": 7}),
    ],
)
def test_any_callable_and_any_result(function, expected):
    point = oj.sweep(function, x=4).squeeze("x")
    assert {name: array.values.tolist() for name, array in point.items()} == expected | {"converged": True}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("out", OUTPUTS)
def test_every_format_holds_every_kind_of_variable(out, small_tiles):
    options = {"variables": ["currents", "x", "state", "count"], **AXES}
    expected = oj.sweep(rich, **options)
    for _ in ("written", "found again"):
        xr.testing.assert_identical(oj.sweep(rich, out=out, **options), expected)
    if out == "a.csv":
        table = pd.read_csv(out)
        np.testing.assert_allclose(table["state_real[1][0]"], (X * Y).ravel(), rtol=1e-15)
        np.testing.assert_array_equal(table["currents__cold__β_2"], -Y.ravel())
    else:
        xr.testing.assert_identical(xr.load_dataset(out), expected)


def test_converged_gathers_every_flag_or_else_looks_for_nan():
    with pytest.warns(RuntimeWarning, match="2 of 3"):
        grid = oj.sweep(lambda x: {"a": {"converged": x > 1}, "converged": x < 3}, x=[1, 2, 3])
    assert grid["converged"].values.tolist() == [False, True, False]
    assert grid["a_converged"].values.tolist() == [False, True, True]
    with pytest.warns(RuntimeWarning, match="1 of 3"):
        assert oj.sweep(jnp.log, x=[-1, 0, 1])["converged"].values.tolist() == [False, True, True]
    with pytest.warns(RuntimeWarning, match="1 of 2"):
        grid = oj.sweep(lambda x: jnp.where(x > 0, 1.0, 2.0), x=np.ma.array([1, 1], mask=[0, 1]))
    np.testing.assert_array_equal(grid["value"], [1, np.nan])


def test_results_of_dynamics_and_minimize_work_as_they_are():
    grid = oj.sweep(oj.dynamics.always_on, tau_hot=2, tau_cold=6, rabi=[0.1, 1])
    np.testing.assert_allclose(grid["time"].squeeze(), 8 * (1 + 1 / (12 * np.array([0.1, 1]) ** 2)), 1e-14)
    grid = oj.sweep(lambda a: oj.minimize(lambda x: x + a / x, 1.0), a=[4, 9])
    np.testing.assert_allclose([grid["x"], grid["value"]], [[2, 3], [4, 6]], rtol=1e-12)


def test_an_engine_by_its_module_and_only_some_of_its_variables(cli):
    whole = oj.sweep("always-on", s=[1, 2], derivatives=True)
    assert oj.sweep(oj.always_on, s=[1, 2], derivatives=True, variables=list(whole)).identical(whole)
    assert (
        cli("sweep", "always-on", "--s=1,2", "--derivatives", "--variables=d_s,time", "--out=a.zarr")[0] == 0
    )
    part = xr.load_dataset("a.zarr")
    xr.testing.assert_equal(part, whole[["time", "d_s", "converged"]])
    assert (whole.format_version, part.format_version) == (1, 2)
    with pytest.raises(FileExistsError, match="other variables"):
        oj.sweep("always-on", s=[1, 2], derivatives=True, out="a.zarr")


@jax.custom_vjp
def cube(x):
    return x**3


cube.defvjp(lambda x: (x**3, x), lambda x, slope: (3 * x**2 * slope,))


@pytest.mark.parametrize("power", [lambda x: x**3, cube], ids=["forward", "reverse"])
def test_derivatives_of_every_variable_in_every_axis(power):
    grid = oj.sweep(
        lambda x, y: {"f": power(x) * jnp.stack([y, y**2]), "big": x > 0}, **AXES, derivatives=True
    )
    assert list(grid.data_vars) == ["big", "f", "d_f_d_x", "d_f_d_y", "converged"]
    np.testing.assert_allclose(grid["d_f_d_x"][..., 1], 3 * X**2 * Y**2, rtol=1e-14)
    np.testing.assert_allclose(grid["d_f_d_y"][..., 1], 2 * X**3 * Y, rtol=1e-14)


def test_an_infinite_slope_spoils_no_other():
    grid = oj.sweep(lambda x, y: jnp.sqrt(x) + y, x=0, y=1, derivatives=True, dtype="float32")
    assert (grid["d_value_d_x"].item(), grid["d_value_d_y"].item()) == (np.inf, 1)
    assert grid["value"].dtype == np.float32


def test_captured_single_precision_gets_a_warning():
    tenth = jnp.array([0.1, 0.2], jnp.float32)
    with pytest.warns(UserWarning, match="captures float32"):
        oj.sweep(lambda x: x * tenth.astype(x.dtype), x=1)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (rich, {}, "takes x, y, scale: y is missing"),
        (rich, {"y": 1, "z": 1}, "z does not apply"),
        (rich, {"y": 1, "variables": ["heat"]}, "names 'heat'. There are: power"),
        (rich, {"y": 1, "variables": []}, "is empty"),
        (rich, {"y": 1, "method": "root"}, "functools.partial"),
        (lambda x, device: x, {}, "device is also an option"),
        (lambda x=1: x, {"x": None}, "at least one"),
        (lambda **named: 1, {"a/b": 1}, "cannot name an axis"),
        (lambda x: math.sin(x), {}, "works under jax.jit"),
        (lambda x: {"name": "otto"}, {}, r"result\['name'\] is 'otto'"),
        (lambda x: None, {}, "nothing to store"),
        (lambda x: {"a_b": x, "a": {"b": x}}, {}, "both be stored as a_b"),
        (lambda x: {"v": x * jnp.ones(2), "v_dim_0": x}, {}, "both be stored as v_dim_0"),
        (lambda x: jnp.cos(x * jnp.ones((10**7, 10**7))).sum(), {}, "one point of the function needs"),
    ],
)
def test_a_bad_function_is_named_and_overwrites_nothing(function, options, message):
    Path("a.nc").write_text("old")
    with pytest.raises(ValueError, match=message):
        oj.sweep(function, **{"x": 1} | options, out="a.nc", overwrite=True)
    assert contents(".") == {"a.nc": b"old"}


def test_a_matrix_counts_towards_what_must_fit(monkeypatch):
    monkeypatch.setattr(room, "free_memory", lambda: 10**9)
    with pytest.raises(ValueError, match=r"needs about 8\.4 GB of memory"):
        oj.sweep(lambda x: x * jnp.eye(100), x=np.arange(10**5))


def test_a_heavy_function_gets_tiles_that_fit():
    def heavy(x, y):
        return jnp.linalg.solve(jnp.eye(256) + x * jnp.ones((256, 256)), y * jnp.ones(256)).sum()

    request = Request(heavy, {"x": np.ones(1000), "y": np.ones(1000)}, None, "float64", False)
    kernel = request.kernel("cpu", remote=False)
    assert 100 < math.prod(kernel.tile) <= kernel.length < 10**5
    batches, points = request.subject._on_gpu, jax.ShapeDtypeStruct((kernel.length,), float)
    compiled = jax.jit(functools.partial(batches.run, batches.steps[0])).lower(points, points).compile()
    assert 2**25 < compiled.memory_analysis().temp_size_in_bytes < 2**28


@pytest.mark.parametrize(
    ("shape", "batch", "alone"), [((4, 4), 195, False), ((40, 40), 1, False), ((2, 40, 40), 1, True)]
)
def test_a_cpu_never_runs_two_split_calls_to_lapack_at_once(shape, batch, alone, small_tiles):
    def spectra(x):
        return [jnp.linalg.eigvalsh(k * x * jnp.ones(shape)).max() for k in (1, 2, 3)]

    batches = Request(spectra, {"x": 1}, None, "float64", False).subject._on_cpu
    if lapack.SPLITS_BATCHES:
        assert (batches.size, batches.alone) == (batch, alone)
    else:
        assert batches == Request(spectra, {"x": 1}, None, "float64", False).subject._on_gpu
    if not alone:
        np.testing.assert_allclose(
            oj.sweep(spectra, x=np.arange(64))["value_2"], 3 * shape[-1] * np.arange(64)
        )


def test_a_machine_sweeps_as_it_is():
    def wire(beta, rate):
        x = oj.machines.SIGMA_X
        baths = [oj.machines.Bath("hot", beta, x, rate), oj.machines.Bath("cold", 2.0, x, 1.0)]
        return oj.machines.steady_state(oj.machines.NUMBER, baths)

    grid = oj.sweep(wire, beta=[0.1, 1.0], rate=[0.5, 1.0, 3.0], derivatives=True)
    bias = 1 / (1 + np.exp(grid["beta"])) - 1 / (1 + np.exp(2))
    np.testing.assert_allclose(grid["currents_hot"], bias * grid["rate"] / (1 + grid["rate"]), rtol=1e-12)
    np.testing.assert_allclose(grid["d_currents_hot_d_rate"], bias / (1 + grid["rate"]) ** 2, rtol=1e-12)
    assert grid["converged"].all()
    assert grid.left_out == "state_real state_imag"


def test_batches_within_a_tile_land_on_the_right_points(monkeypatch):
    expected = oj.sweep(rich, **AXES, derivatives=True)
    monkeypatch.setattr(subject, "_BATCH_MEMORY", 1000)
    xr.testing.assert_allclose(oj.sweep(rich, **AXES, derivatives=True), expected, rtol=1e-15)


def variant(number=2.0, table=None, turns=3, operation=jnp.sin, key=0, name="a", slope=1.0):
    table = np.ones(5000) if table is None else table

    @jax.custom_jvp
    def same(x):
        return x

    same.defjvps(lambda tangent, *_: slope * tangent)

    def function(x):
        inner = jax.jit(lambda x: jax.lax.fori_loop(0, turns, lambda i, x: operation(x) * number, x))
        return {name: inner(same(x)) + (x * table).sum() + jax.random.uniform(jax.random.key(key))}

    return function


def program(function):
    return Request(function, {"x": 1}, None, "float64", True).attributes["program"]


@pytest.mark.slow
def test_every_change_of_code_or_captured_value_is_another_program():
    changes = [
        {"number": math.nextafter(2, 3)},
        {"table": np.where(np.arange(5000) == 2500, 2.0, 1.0)},
        {"turns": 4},
        {"operation": jnp.cos},
        {"key": 1},
        {"name": "b"},
        {"slope": 2.0},
    ]
    first = program(variant())
    assert len({first, *(program(variant(**change)) for change in changes)}) == len(changes) + 1
    jax.clear_caches()
    assert program(variant()) == first


def stroke_engine(x):
    hardware = oj.dynamics.Hardware(5.0, 3.0, 20.0, 20.0, 0.1)
    model = oj.dynamics.build_model("four-stroke", hardware, 0.1, 1.0, t_hot=x, t_cold=1.0)
    return oj.dynamics.limit_cycle(model).power


def driven_qubit(x):
    bath = oj.machines.Bath("hot", 1.0, oj.machines.SIGMA_X, jax.nn.relu)
    return oj.machines.limit_cycle([oj.machines.Stroke(1.0, lambda t: (x + t) * oj.machines.NUMBER, [bath])])


@pytest.mark.slow
@pytest.mark.parametrize("function", [stroke_engine, driven_qubit])
def test_our_own_solvers_hide_nothing_that_would_keep_a_sweep_from_resuming(function):
    assert not Request(function, {"x": 1}, None, "float64", True).subject._on_cpu.key.hidden


@pytest.mark.parametrize("out", OUTPUTS)
def test_an_output_of_another_function_is_refused(out, computed):
    table = np.array([1.0, 2.0])

    def function(s):
        return (s * table).sum()

    assert oj.sweep(function, s=1, out=out)["value"] == 3
    before = contents(".")
    table[0] = 5
    with pytest.raises(FileExistsError, match="code or captured values differ"):
        oj.sweep(function, s=1, out=out)
    with pytest.raises(FileExistsError, match="it is a sweep of a function"):
        oj.sweep("always-on", s=1, out=out)
    assert (contents("."), len(computed)) == (before, 1)
    assert oj.sweep(function, s=1, out=out, overwrite=True)["value"] == 7


def test_a_callback_is_never_taken_for_an_earlier_one():
    def through(callback):
        return lambda x: jax.pure_callback(callback, x, x, vmap_method="expand_dims")

    assert oj.sweep(through(np.negative), x=2, out="a.zarr", dtype="float32")["value"] == -2
    with pytest.raises(FileExistsError, match="calls back to Python"):
        oj.sweep(through(np.square), x=2, out="a.zarr", dtype="float32")
    assert oj.sweep(through(np.square), x=2, dtype="float32")["value"] == 4


SCRIPT = """
import jax.numpy as jnp, numpy as np, ottojax as oj
WEIGHTS = np.array([[2.0, 0.3], [0.1, 1.0]])
def function(x, y):
    return {"v": jnp.linalg.solve(x * WEIGHTS, jnp.ones(2)), "t": oj.always_on.optimize(y)}
oj.sweep(function, x=np.arange(1, 8), y=np.arange(5), out="a.zarr")
"""


def test_the_same_function_resumes_in_a_new_process(small_tiles, computed):
    assert python(SCRIPT).returncode == 0
    whole = contents("a.zarr")
    Path("a.zarr/v/c.1.0.0").unlink()
    with pytest.raises(FileExistsError, match="captured values differ"):
        exec(SCRIPT.replace("0.3", "0.4"), {})
    exec(SCRIPT.replace("function", "renamed"), {})
    assert len(computed) == 1
    assert contents("a.zarr") == whole


@pytest.mark.parametrize("out", OUTPUTS)
def test_after_an_upgrade_a_finished_sweep_is_judged_by_its_values(out, monkeypatch):
    first = oj.sweep(lambda x: 2 * x, x=np.arange(40), out=out).load()
    before = contents(".")
    monkeypatch.setattr("jax.__version__", "99")
    monkeypatch.setattr(subject, "_TILE_BYTES", 200)
    with pytest.warns(UserWarning, match="They agree"):
        xr.testing.assert_identical(oj.sweep(lambda x: x + x, x=np.arange(40), out=out), first)
    with pytest.raises(FileExistsError, match="other values"):
        oj.sweep(lambda x: jnp.minimum(2 * x, 77), x=np.arange(40), out=out)
    assert contents(".") == before
    if out == "a.zarr":
        Path("a.zarr/value/c.0").unlink()
        with pytest.raises(FileExistsError, match="unfinished"):
            oj.sweep(lambda x: x + x, x=np.arange(40), out=out)

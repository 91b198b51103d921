"""Units, masks and labels are honoured, or refused with the way to convert."""

import jax
import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr
from astropy import units as astropy
from astropy.table import MaskedColumn
from astropy.utils.masked import Masked

import ottojax as oj
from ottojax.arguments.checks import as_real
from ottojax.arguments.wrappers import unwrap_problem

pytestmark = pytest.mark.filterwarnings("error")

REGISTRY = pint.UnitRegistry()
physical, d = oj.always_on.optimize_physical, oj.dynamics


@pytest.fixture(params=[REGISTRY.Quantity, astropy.Quantity], ids=["pint", "astropy"])
def q(request):
    return request.param


def same(found, expected):
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(np.asarray(one), np.asarray(other), rtol=1e-14)


def model(*values):
    return d.build_model("always-on", d.Hardware(*values[:5]), *values[5:])


def sensitivity(*values):
    return oj.sensitivity("always-on", *values)


def quantities(q, text):
    return [q(float(number), unit) if unit else float(number) for number, unit in pairs(text)]


def pairs(text):
    return [item.partition(" ")[::2] for item in text.split(", ")]


@pytest.mark.parametrize(
    ("function", "text"),
    [
        (physical, "20 us, 60 us, 3 us"),
        (physical, "20 us, 60 microsecond, 0"),
        (sensitivity, "20 ms, 60 ms, 3 ms"),
        (oj.floquet.optimize_physical, "20 us, 60 us, 3"),
        (d.always_on, "20 us, 60 us, 0.3 rad/us"),
        (d.always_on, "20 us, 60 us, 0.3 1/us, 0.1 1/us"),
        (d.always_on, "20 us, 60 us, 0.3 rad/us, 0.1 MHz"),
        (oj.ideal_cycle, "5 meV, 3 meV, 0.1 1/meV, 1 1/meV"),
        (oj.ideal_cycle, "5 GHz, 3 GHz, 0.1 1/GHz, 1 1/GHz"),
        (oj.ideal_cycle, "5 rad/ns, 3 rad/ns, 0.1 ns, 1 ns"),
        (oj.max_work, "1 1/K, 2 1/K"),
        (oj.power, "3 eV, 2 us"),
        (oj.power, "3 GHz, 2 us"),
        (model, "5 rad/us, 3 rad/us, 20 us, 60 us, 0.1 rad/us, 0.1 us, 1 us"),
    ],
)
def test_coherent_units_give_the_result_of_their_magnitudes(function, text, q):
    same(function(*quantities(q, text)), function(*(float(number) for number, _ in pairs(text))))


@pytest.mark.parametrize(
    ("function", "text", "message"),
    [
        (oj.four_stroke.optimize_physical, "20 us, 60 us, 200 ns", r"t_ramp in n.*t_ramp\.m_as.*to_value"),
        (sensitivity, "20 us, 60 ms, 3 us", "one unit"),
        (oj.asymmetry, "20 us, 1 ms", "one unit"),
        (oj.asymmetry, "20 m, 1 m", "it is a time"),
        (oj.always_on.time, "2 us", "it is a pure number"),
        (d.always_on, "20 us, 60 us, 0.3 MHz", "counts cycles.*2 \\* np.pi"),
        (d.always_on, "20, 60, 0.3 MHz", "counts cycles"),
        (d.always_on, "20 us, 60 us, 0.3 cycle/us", "one unit"),
        (d.always_on, "20 us, 60 us, 0.3 rad/s", "one unit"),
        (d.always_on, "20 us, 60 us, 0.3 eV", "one unit"),
        (d.always_on, "20 us, 60 us, 0.3 us", "it is an angular frequency"),
        (d.always_on, "20 us, 60 us, 0.3 rad/us, 1 kHz", "one unit"),
        (oj.ideal_cycle, "5 GHz, 3 rad/ns, 0.1 1/GHz, 1 1/GHz", "counts cycles"),
        (oj.ideal_cycle, "5 meV, 3 meV, 0.1 1/K, 1 1/K", "one unit"),
        (oj.max_work, "1 1/K, 2 1/mK", "one unit"),
        (oj.max_work, "1 K, 2 K", "it is an inverse temperature"),
        (model, "5 rad/ns, 3 rad/ns, 20 us, 60 us, 0.1 rad/us, 0.1 ns, 1 ns", "one unit"),
    ],
)
def test_other_units_are_refused(function, text, message, q):
    with pytest.raises(ValueError, match=message):
        function(*quantities(q, text))


def test_a_plain_number_among_quantities_gets_a_warning(q):
    with pytest.warns(UserWarning, match="plain numbers in t_pulse"):
        same(physical(q(20, "us"), q(60, "us"), 3), physical(20, 60, 3))


def test_scaled_pure_numbers_are_multiplied_out(q):
    same(oj.on_off.large_s(q(2, "us") / q(1, "ns"), q(50, "percent")), 500)
    same(oj.on_off.large_s([q(2, ""), 4], q(0.5, "")), np.array([0.5, 1]))
    assert oj.sweep("always-on", s=q([50, 200], "percent"))["s"].values.tolist() == [0.5, 2]


def test_units_are_seen_inside_other_containers(q):
    same(oj.asymmetry([[q(1, "us")], [q(4, "us")]], q(4, "us")), np.array([[0.8], [1]]))
    for mixed in (
        [q(1, "us"), q(4, "ns")],
        xr.DataArray(REGISTRY.Quantity([1.0], "ns")),
        np.timedelta64(1, "ns"),
    ):
        with pytest.raises(ValueError, match="one unit"):
            oj.asymmetry(mixed, q(4, "us"))


def test_a_traced_magnitude_keeps_its_derivative():
    slope = jax.grad(lambda t: physical(*(REGISTRY.Quantity(x, "us") for x in (1.0, 1.0, t))).time)(1.0)
    same(slope, 4 / np.pi**2)


def test_a_unit_with_nothing_to_go_by_is_refused(q):
    plain = model(5.0, 3.0, 20.0, 60.0, 0.1, 0.1, 1.0)
    for call in (lambda x: d.evolve(plain, x), lambda x: oj.sweep("always-on", s=x)):
        with pytest.raises(ValueError, match=r"is in .*m_as"):
            call(q([1.0, 2.0], "ms"))


def test_a_model_remembers_its_units(q):
    text = "5 rad/us, 3 rad/us, 20 us, 60 us, 0.1 rad/us, 0.1 us, 1 us"
    measured, plain = model(*quantities(q, text)), model(5.0, 3.0, 20.0, 60.0, 0.1, 0.1, 1.0)
    same(d.evolve(measured, q(2.0, "us")), d.evolve(plain, 2.0))
    with pytest.raises(ValueError, match="one unit"):
        d.evolve(measured, q(2.0, "ns"))
    assert np.isnan(d.evolve(plain, 2.0, np.ma.array([1, 0, 0, 0], mask=[0, 1, 0, 0])).work)


def test_spectra_and_sidebands_take_quantities_and_numpy_integers(q):
    same(d.lorentzian(q(5.0, "rad/us"), q(0.5, "rad/us"))(q(5.25, "rad/us")), 0.5)
    with pytest.raises(ValueError, match="one unit"):
        d.lorentzian(q(5.0, "rad/us"), q(0.5, "rad/ms"))
    text, spectra = "5 rad/us, 3 rad/us, 20 us, 60 us, 1 rad/us, 0.1 us, 1 us", (lambda omega: 1.0,) * 2
    found, expected = (
        d.build_model("floquet", d.Hardware(*values[:5]), *values[5:], spectra=spectra, sidebands=count)
        for values, count in [(quantities(q, text), np.int64(3)), ((5, 3, 20, 60, 1, 0.1, 1), 3)]
    )
    same(found, expected)


MASKED = {
    "numpy": np.ma.array([0.0, -9, 0], mask=[0, 1, 0]),
    "integers": np.ma.array([0, 5, 0], mask=[0, 1, 0]),
    "list": [0.0, np.ma.masked, 0.0],
    "pint": REGISTRY.Quantity(np.ma.array([0.0, 5, 0], mask=[0, 1, 0]), "percent"),
    "astropy": Masked([0.0, 5, 0] * astropy.percent, mask=[0, 1, 0]),
    "column": MaskedColumn([0.0, 5, 0], mask=[0, 1, 0], unit="percent"),
    "Float64": pd.Series([0, None, 0], dtype="Float64"),
    "Int64": pd.array([0, None, 0], dtype="Int64"),
}


@pytest.mark.parametrize("kind", MASKED)
def test_a_masked_element_is_nan_whatever_was_called_before(kind):
    oj.always_on.optimize(np.zeros(3))
    with pytest.warns(RuntimeWarning, match="1 of 3 points"):
        grid = oj.sweep("always-on", s=MASKED[kind])
    for result in (oj.always_on.optimize(MASKED[kind])._asdict(), grid):
        np.testing.assert_array_equal(result["time"], [1, np.nan, 1])
        np.testing.assert_array_equal(result["converged"], [True, False, True])


@pytest.mark.parametrize(
    "values",
    [
        np.ma.array([2.0, 30.0]),
        pd.Series([2.0, 30.0]),
        pd.Series([2, 30], index=["a", "b"], dtype="Int64"),
        pd.Index([2.0, 30.0], dtype="Float64"),
        xr.DataArray([2.0, 30.0], dims="x", attrs={"units": "1"}),
        [np.int64(2), np.uint8(30)],
    ],
    ids=lambda values: type(values).__name__,
)
def test_a_whole_array_of_any_library_is_its_numbers(values):
    expected = 1 + (np.array([2, 30]) / np.pi) ** 2
    same(oj.always_on.time(values), expected)
    same(oj.sweep("always-on", s=values)["time"].values, expected)


def test_wrappers_keep_their_precision():
    table = pd.DataFrame({"a": [1, None], "b": [2, 3]}, dtype="Float32")
    np.testing.assert_array_equal(as_real("table", table), [[1, 2], [np.nan, 3]])
    for values in (table["a"], np.ma.array([1, 2], np.float32, mask=[0, 1])):
        assert oj.always_on.time(values).dtype == np.float32


X = xr.DataArray([1.0, 4.0], {"x": [10, 20]})
Y = xr.DataArray([9.0, 16.0], {"y": [10, 20]})
ROWS = pd.Series([1.0, 4.0], index=["a", "b"])


@pytest.mark.parametrize(
    "arguments",
    [
        (X, 2 * X),
        (X * Y, Y),
        xr.broadcast(X, Y),
        (X.expand_dims("z", -1), Y),
        (X.drop_vars("x"), X),
        (X[0], Y),
        (X, Y.values),
        (X, pd.Series([2.0, 3.0])),
        (ROWS, 2 * ROWS),
        (pd.DataFrame({"a": [1.0, 2.0], "b": [3.0, 5.0]}), ROWS),
    ],
)
def test_labels_that_agree_with_the_positions_change_nothing(arguments):
    work, time = map(np.asarray, arguments)
    same(oj.power(*arguments), work / time)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((X, Y), "xarray.broadcast"),
        ((X * Y, Y * X), "xarray.broadcast"),
        ((X * Y, X), "xarray.broadcast"),
        (([X, Y], 1.0), "xarray.broadcast"),
        ((X, X[::-1]), "xarray.align"),
        ((X, X[::-1].to_series()), "labels differ"),
        ((ROWS, ROWS[::-1]), r"work\.align"),
        ((pd.DataFrame({"c": ROWS, "d": ROWS}), ROWS), "labels differ"),
    ],
)
def test_labels_that_contradict_the_positions_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        oj.power(*arguments)


def test_the_parts_of_a_minimisation_go_together(q):
    start = {"t": q(1.0, "us"), "x": X, "y": Y}
    with pytest.warns(UserWarning, match="plain numbers in start"):
        same(unwrap_problem(start, None, {"t": q(2.0, "us")}, ()), ({"t": 1, "x": X, "y": Y}, 2))
    for (start, lower, upper, args), message in [
        ((q(1.0, "us"), None, q(200.0, "ns"), ()), "one unit"),
        ((q(1.0, "us"), None, None, (200 * astropy.ns,)), "one unit"),
        ((X, X[::-1], None, ()), "labels differ"),
        ((1.0, None, None, (MASKED["numpy"],)), "masked values"),
        ((1.0, None, None, (5 * astropy.percent,)), "scaled unit"),
    ]:
        with pytest.raises(ValueError, match=message):
            oj.minimize(lambda x, *args: x.sum(), start, args, lower, upper)

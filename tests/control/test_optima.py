"""Searches from the user's call to their result, against closed forms."""

import pickle

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import ottojax as oj
from ottojax import control, machines
from ottojax.machines import NUMBER, SIGMA_X, Bath, Stroke
from tests.control.qubit import BOUNDS, FEW, POWER, WORK, linear, most, otto_power, power_at, qubit, search


def test_the_front_of_one_qubit_is_the_exact_one(tmp_path):
    front = control.front(linear(power=1), linear(efficiency=1), qubit, BOUNDS, 2, 0.5, levels=6, **FEW)
    assert (front.status == "converged").all()
    assert len(front.cycles) == 6
    assert front.converged.all()
    assert (np.diff(front.first) < 0).all()
    assert (np.diff(front.second) > 0).all()
    assert front.second[-1] > 0.499  # Carnot's is 0.5
    for power, efficiency in zip(front.first, front.second, strict=True):
        assert power == pytest.approx(power_at(efficiency), rel=1e-8)

    (axes,) = oj.plot(front, tmp_path / "front.png").axes
    np.testing.assert_array_equal(axes.lines[0].get_xydata().T, [front.second, front.first])
    best = pickle.loads(pickle.dumps(front.cycles[0]))
    controls, contacts, populations = oj.plot(best, tmp_path / "cycle.png").axes
    assert set(controls.lines[0].get_ydata()) == set(best.controls["gap"])
    np.testing.assert_allclose(contacts.lines[0].get_ydata(), controls.lines[1].get_ydata(), atol=1e-14)
    excited = populations.lines[0].get_ydata()
    assert np.ptp(excited) * np.ptp(best.controls["gap"]) == pytest.approx(best.value, rel=1e-9)


@pytest.mark.slow
def test_a_front_that_curves_inwards_with_noise_and_a_controlled_temperature():
    # The first two have no better mixture than their ends, so a weighted sum would find only those.
    def stroke(duration, beta):
        return Stroke(duration, NUMBER, [Bath("one", beta, SIGMA_X, 1.0), Bath("other", 0.0, SIGMA_X, 1.0)])

    def second(flows):
        return 1e12 * (flows.currents["one"] + 0.25) ** 2 + 0 * flows.variances["one"]

    levels = 1e12 * np.array([0.01, 0.02, 0.04, 1.0])  # the last is out of reach
    front = control.front(
        lambda f: f.currents["one"] ** 2, second, stroke, {"beta": (0, 9)}, 1, 1.0, levels=levels, **FEW
    )
    assert front.converged.all()
    np.testing.assert_allclose(front.second, levels[:3], rtol=1e-8)
    np.testing.assert_allclose(front.first, (0.25 - np.sqrt([0.01, 0.02, 0.04])) ** 2, rtol=1e-8)


@pytest.mark.slow
def test_a_slew_limit_holds_in_any_scale_and_mode_though_starts_turn_nan():
    def stroke(duration, gap, hot):
        inside = (gap >= 0.75) & (gap < 2.2) & (hot >= 0) & (hot <= 1)
        return qubit(duration, jnp.where(inside, gap, jnp.nan), hot)

    with jax.enable_x64(False):
        best = control.maximize(
            lambda f: 1e-20 * f.power, stroke, BOUNDS, 2, 0.5, 1, slew={"gap": 0.6}, **FEW
        )
    assert best.converged
    assert np.ptp(best.controls["gap"]) <= 0.6 * 0.5
    assert best.value == pytest.approx(1e-20 * most(lambda x: otto_power(x + 0.3, x), 1.5), rel=1e-8, abs=0)
    assert best.value == 1e-20 * machines.limit_cycle(best.strokes, varying_temperatures=True).power
    assert best.values[0] == pytest.approx(best.value, rel=1e-12, abs=0)
    with pytest.raises(ValueError, match="could not be pickled"):
        _ = pickle.loads(pickle.dumps(best)).strokes


@pytest.mark.slow
@pytest.mark.parametrize("gap", [(0, 1e4), (-1e4, 1e4), (1e-3, 1e6), (-1e12, 0)])
def test_bounds_may_be_far_wider_than_the_solution(gap):
    best = search(gap)
    assert best.status == "converged"
    assert best.value == pytest.approx(POWER, rel=1e-10)


@pytest.mark.parametrize(("unit", "gap"), [(1e-24, (0, 1)), (1e5, (-1e12, 1e12))])
def test_that_holds_in_any_unit_of_energy(unit, gap):
    def stroke(duration, gap, hot):
        return qubit(duration, gap, hot, 1 / unit)

    best = control.maximize(linear(power=1), stroke, BOUNDS | {"gap": gap}, 2, 0.5, **FEW)
    assert best.converged
    assert best.value / unit == pytest.approx(POWER, rel=1e-10)


def test_a_free_duration_ends_on_its_bound_in_a_wide_range():
    best = search((0, 1e4), duration=(1e-3, 1e6), **FEW)
    assert best.converged
    np.testing.assert_array_equal(best.durations, [1e-3, 1e-3])
    assert best.value == pytest.approx(WORK * np.tanh(5e-4) / 2e-3, rel=1e-10)


def test_free_durations_share_the_period_between_unequal_baths():
    def stroke(duration, gap, hot):
        return qubit(duration, gap, hot, cold_rate=0.1)

    def power(cold_time):  # the hot step is as short as allowed
        hot, cold = -mpmath.expm1(-0.5), -mpmath.expm1(-0.1 * cold_time)
        return WORK * hot * cold / (hot + cold - hot * cold) / (0.5 + cold_time)

    best = control.maximize(linear(power=1), stroke, BOUNDS, 2, (0.5, 1e4), **FEW)
    assert best.converged
    assert best.value == pytest.approx(most(power, 1.5), rel=1e-10)
    assert best.durations[best.controls["hot"] == 1] == 0.5


@pytest.mark.parametrize(
    ("gap", "initial"),
    [
        ((0.75, 2.5), {"gap": [2.4, 1.0], "hot": [0.9, 0.2]}),
        ((0, 1e9), {"gap": [3.0, 1.0], "hot": [1, 0]}),
        ((0, 1e4), {"gap": [45.0, 40.0], "hot": [1, 0]}),  # where the power is 1e-19
        ((0.75, 2.5), {"gap": [2.1, 2.0, 1.4, 1.5], "hot": [1, 1, 0, 0], "duration": 0.25}),
    ],
)
def test_the_users_own_cycle_is_refined_to_the_maximum(gap, initial):
    best = search(gap, initial=initial, starts=0)
    assert best.converged
    assert best.value == pytest.approx(POWER, rel=1e-10)
    again = search(gap, initial=best, starts=0)
    np.testing.assert_allclose(again.controls["gap"], best.controls["gap"], rtol=1e-6)


@pytest.mark.parametrize(
    ("gap", "options"),
    [((1e3, 1e4), FEW), ((0, 1e4), {"initial": {"gap": [5e3, 7e3], "hot": [1, 0]}, "starts": 0})],
)
def test_a_frozen_machine_is_a_plateau(gap, options, tmp_path):
    best = search(gap, **options)
    assert (best.value, best.converged, best.feasible, str(best.status)) == (0, False, True, "plateau")
    figure = oj.plot(best, tmp_path / "cycle.png")
    assert "not converged: plateau" in figure.get_suptitle() + figure.axes[0].get_title()


def test_a_tiny_maximum_on_a_bound_is_no_plateau():
    best = search((100, 200), **FEW)
    assert best.converged
    assert best.value == pytest.approx(float(otto_power(101, 100)), rel=1e-9, abs=0)


@pytest.mark.parametrize("gap", [(0.75, 2.5), (0, 1e6)])
@pytest.mark.parametrize(("kind", "efficiency"), [("constraints", 0.4), ("equalities", 0.2)])
def test_an_efficiency_is_kept_or_fixed(gap, kind, efficiency):
    best = search(gap, **{kind: linear(efficiency=1, constant=-efficiency)}, **FEW)
    assert best.converged
    assert best.flows.efficiency == pytest.approx(efficiency, abs=1e-9)
    assert best.value == pytest.approx(power_at(efficiency), rel=1e-8)


@pytest.mark.slow
def test_a_function_and_its_negative_are_an_equality_and_a_band_is_not():
    above = linear(efficiency=1, constant=-0.2)
    best = search(constraints=[above, linear(efficiency=-3, constant=0.6)], **FEW)
    assert best.converged
    assert best.value == pytest.approx(power_at(0.2), rel=1e-8)
    best = search(constraints=[above, linear(efficiency=-1, constant=0.25)], **FEW)
    assert best.converged
    assert best.value == pytest.approx(power_at(0.25), rel=1e-8)


@pytest.mark.slow
def test_a_front_keeps_an_equality():
    objectives, fixed = (linear(power=1), linear(power=-1)), linear(efficiency=1, constant=-0.2)
    front = control.front(*objectives, qubit, BOUNDS, 2, 0.5, levels=[-1.0, -0.007], equalities=fixed, **FEW)
    assert front.converged.all()
    np.testing.assert_allclose(front.first, [power_at(0.2), 0.007], rtol=1e-8)
    np.testing.assert_allclose([cycle.flows.efficiency for cycle in front.cycles], 0.2, atol=1e-9)


@pytest.mark.parametrize("kind", ["constraints", "equalities"])
def test_more_than_carnots_efficiency_is_infeasible(kind):
    best = search(**{kind: linear(efficiency=1, constant=-0.6)}, **FEW)
    assert (best.converged, best.feasible, str(best.status)) == (False, False, "infeasible")


def test_a_search_with_other_numbers_compiles_nothing_and_reuses_no_value(caplog):
    search(**FEW)
    with jax.log_compiles():
        best = control.maximize(linear(power=3), qubit, BOUNDS | {"gap": (1, 3)}, 2, 2.0, seed=5, **FEW)
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]
    assert best.value == pytest.approx(3 * WORK * np.tanh(1) / 4, rel=1e-10)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bounds": {"gap": (2, 1), "hot": (0, 1)}}, "lowest value above its highest"),
        ({"bounds": {"gap": (0, np.inf), "hot": (0, 1)}}, r"bounds\['gap'\] = inf"),
        ({"bounds": {"gap": 1.0}}, "is not a pair"),
        ({"bounds": [(0, 1)]}, "by name"),
        ({"bounds": {"u": (0, 1)}}, "must take a duration and, by name, u"),
        ({"steps": 0}, "steps = 0 is not a whole number"),
        ({"duration": -1.0}, "duration = -1.0"),
        ({"duration": (0, 0)}, "the longest duration"),
        ({"slew": {"gaps": 1.0}}, "gaps does not apply"),
        ({"slew": 0.0}, r"slew\['gap'\] = 0.0"),
        ({"starts": 0}, "starts = 0"),
        ({"initial": {"gap": [1, 3], "hot": 0.5}}, r"initial\['gap'\] = 3.0"),
        ({"initial": {"gap": [1, 2]}}, "hot is missing"),
        ({"objective": lambda f: f.currents["hot"]}, "there is no bath 'hot'"),
        ({"objective": lambda f: f.state}, "the objective must give one real number"),
        ({"constraints": lambda f: f.efficiency > 0.3}, "Write a >= b as a - b"),
        ({"equalities": [lambda f: f.efficiency == 0.3]}, "equality 0 must give one real number"),
        ({"equalities": 0.3}, "equality 0 must be a function"),
        ({"stroke": lambda duration, gap, hot: gap}, "not a Stroke"),
    ],
)
def test_bad_input_is_named(change, message):
    given = {"objective": lambda f: f.power, "stroke": qubit, "bounds": BOUNDS, "steps": 2, "duration": 0.5}
    with pytest.raises(ValueError, match=message):
        control.maximize(**(given | change))


@pytest.mark.slow
def test_a_search_takes_leads_channels_and_another_equation(tmp_path):
    """A level is emptied at the start of each step, and fills from a lead. So the count has a closed form."""
    empty = machines.Channel([np.diag([1, 0]), machines.lowering()])

    def stroke(duration, energy):
        lead = machines.Lead("lead", 2.0, 0.0, machines.lowering(), lambda w: jnp.exp(-((w + 1) ** 2)))
        return [empty, Stroke(duration, energy * NUMBER, [lead])]

    def count(energy):
        return -mpmath.expm1(-mpmath.exp(-((energy + 1) ** 2))) / (1 + mpmath.exp(2 * energy))

    best = control.maximize(
        lambda flows: flows.particles["lead"], stroke, {"energy": (-3, 3)}, 1, 1.0, equation="redfield", **FEW
    )
    energy = mpmath.findroot(lambda x: mpmath.diff(count, x), -1.2)
    assert (best.converged, best.equation) == (True, "redfield")
    assert best.value == pytest.approx(float(count(energy)), rel=1e-9)
    filled = 1 - oj.plot(best, tmp_path / "cycle.png").axes[2].lines[0].get_ydata()  # it is the lower level
    assert (filled[0], filled[-1]) == pytest.approx((0, best.value), abs=1e-8)

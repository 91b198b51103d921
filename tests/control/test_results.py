"""A result holds its values, whatever happens later to what the user's functions read."""

import copy
import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ottojax import control, machines
from ottojax.control.frozen import FrozenStroke
from ottojax.machines import NUMBER, SIGMA_X, Bath, Stroke
from tests.control.qubit import BOUNDS, FEW, POWER, WORK

RATE, LEVELS, OHMIC = [1.0], np.array(NUMBER), [False]


def stroke(duration, gap, hot, cold):
    def rate(omega):
        return RATE[0] * cold * (omega if OHMIC[0] else 1)

    return Stroke(
        duration, gap * LEVELS, [Bath("hot", 1.0, SIGMA_X, RATE[0] * hot), Bath("cold", 2.0, SIGMA_X, rate)]
    )


def search(fastest):
    bounds = {"gap": BOUNDS["gap"], "hot": (0, fastest), "cold": (0, fastest)}
    return control.maximize(lambda flows: flows.power, stroke, bounds, 2, 0.5, **FEW)


def power(best):
    return machines.limit_cycle(best.strokes, varying_temperatures=True).power


def as_released(best):
    """What a pickle of the first release unpacks to. It holds the function itself, and no status."""
    names = ["value", "controls", "durations", "flows", "converged", "feasible", "values"]
    opened = object.__new__(control.BestCycle)
    opened.__setstate__({name: getattr(best, name) for name in names} | {"_stroke": stroke})
    return opened


@pytest.fixture(scope="module")
def best():
    return search(1)


@pytest.fixture
def changed(best):
    RATE[0], LEVELS[1, 1] = 2.0, 3.0
    yield
    RATE[0], LEVELS[1, 1], OHMIC[0] = 1.0, 1.0, False


@pytest.mark.slow
@pytest.mark.parametrize("route", [lambda best: best, copy.deepcopy, lambda b: pickle.loads(pickle.dumps(b))])
def test_later_changes_do_not_reach_a_result(best, changed, route):
    result = route(dataclasses.replace(best))
    assert power(result) == pytest.approx(POWER, rel=1e-10)
    for name, contact in result.profile.contacts.items():
        np.testing.assert_allclose(contact, best.controls[name][result.profile.steps], atol=1e-14)
    step = result.strokes.stroke(0.3, 2.0, cold=0.25, hot=0.5)
    np.testing.assert_array_equal(step.hamiltonian, 2 * NUMBER)
    np.testing.assert_array_equal(step.baths[1].rate(np.array([1.0, 2.0])), [0.25, 0.25])


def test_a_new_search_sees_the_changes(best, changed):
    LEVELS[1, 1] = 1.0
    assert search(1).value == pytest.approx(WORK * np.tanh(0.5), rel=1e-10)


def test_rates_may_range_up_to_where_the_cycle_is_too_stiff():
    best = search(1e9)
    assert best.converged
    assert best.value == pytest.approx(WORK, rel=1e-8)


@pytest.mark.slow
def test_a_result_is_solved_in_32_bit_mode(best, changed):
    with jax.enable_x64(False):
        step = best.strokes[0]
        flows = machines.limit_cycle(best.strokes)
        assert step.baths[1].rate(1.0).dtype == flows.power.dtype == np.float32
    assert step.hamiltonian[1, 1] == best.controls["gap"][0]
    assert float(flows.power) == pytest.approx(POWER, rel=1e-4)


def test_a_pickle_refuses_a_function_that_does_something_else(best, changed):
    saved = pickle.dumps(best)
    RATE[0], LEVELS[1, 1], OHMIC[0] = 1.0, 1.0, True
    opened = pickle.loads(saved)
    np.testing.assert_array_equal(opened.profile.populations, best.profile.populations)
    with pytest.raises(ValueError, match="has changed since the search"):
        _ = opened.strokes


def test_a_released_pickle_is_solved_only_if_it_gives_the_same(best, changed):
    with pytest.raises(ValueError, match="has changed since the search"):
        _ = as_released(best).strokes
    RATE[0], LEVELS[1, 1] = 1.0, 1.0
    assert power(as_released(best)) == pytest.approx(POWER, rel=1e-10)
    assert as_released(best).status == "converged"


def test_a_hamiltonian_that_depends_on_time_is_frozen_too():
    speed = np.array(2.0)
    frozen = FrozenStroke(
        lambda duration, u: Stroke(duration, lambda t: u * jnp.cos(speed * t) * NUMBER), ["u"]
    )
    speed += 1
    assert frozen.is_driven
    np.testing.assert_allclose(frozen(1.0, u=3.0).hamiltonian(0.5), 3 * np.cos(1) * NUMBER, rtol=1e-15)


def test_the_status_follows_converged_in_results_that_are_built_by_hand(best):
    def built(converged, feasible):
        fields = best.value, best.controls, best.durations, best.flows, converged, feasible, best.values
        return control.BestCycle(*fields, stroke)

    cycles = built(True, True), built(False, False), dataclasses.replace(best, converged=False)
    front = control.Front(np.zeros(3), np.zeros(3), cycles, np.array([True, False, False]))
    assert list(front.status.text) == ["converged", "infeasible", "not converged"]
    assert len(front) == 4

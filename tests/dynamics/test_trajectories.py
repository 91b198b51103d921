import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ottojax as oj
from ottojax import dynamics
from tests.dynamics import cases
from tests.dynamics.cases import TIMES, log_uniform, random_state

GRID = np.r_[0, np.geomspace(1e-6, 200, TIMES - 1)]


def assert_laws(run, rounding=1e-13):
    """The two laws, to rounding against the largest term."""
    terms = np.array([run.energy - run.energy[0], -run.heat_hot, -run.heat_cold, run.work])
    assert (abs(terms.sum(axis=0)) <= rounding * (5 + abs(terms).max(axis=0))).all()
    assert (run.entropy_production >= 0).all()
    assert (np.diff(run.entropy_production) >= -1e-12 * (1 + run.entropy_production[1:])).all()
    assert np.linalg.eigvalsh(run.states).min() > -rounding


@pytest.mark.parametrize("name", cases.SETTINGS)
def test_the_laws_hold_from_any_state(name):
    rng = np.random.default_rng(3)
    for trial in range(12):
        betas = log_uniform(rng, -2, 1, 2)  # engines, refrigerators and heaters
        model = cases.model(name, trial % 3 * 0.05, log_uniform(rng, -1, 2, 2), betas)
        initial = random_state(rng, 2**model.qubits, rank=1 + trial % 2)
        run = dynamics.evolve(model, GRID, initial)
        assert_allclose(run.states[0], initial, atol=1e-15)
        assert_laws(run)


@pytest.mark.parametrize("name", cases.SETTINGS)
@pytest.mark.parametrize("taus", [(1e6, 3e6), (1e-6, 1e3), (1e3, 1e-6)])
def test_stiff_models_keep_the_laws_and_reach_their_limit_cycle(name, taus):
    model = cases.model(name, 0.0, taus)
    end, limit = 10 * dynamics.settling_time(model), dynamics.limit_cycle(model)
    initial = random_state(np.random.default_rng(4), 2**model.qubits, rank=1)
    run = dynamics.evolve(model, np.r_[0, np.geomspace(1e-7, end, TIMES - 2), 2 * end], initial)
    # Each of up to 1e8 cycles trades work of order 1 back and forth, and rounds it, until the state relaxes.
    assert_laws(run, 1e-13 if model.continuous else 1e-13 + 1e-16 * max(taus))
    assert_allclose((run.heat_hot[-1] - run.heat_hot[-2]) / end, limit.current_hot, rtol=1e-8)


@pytest.mark.parametrize("name", cases.SETTINGS)
def test_the_limit_cycle_repeats_with_its_stated_currents(name):
    model = cases.model(name)
    limit, span = dynamics.limit_cycle(model), 3.0 if model.continuous else model.period
    run = dynamics.evolve(model, np.arange(TIMES) * float(span), limit.state)
    assert_allclose(run.states[-1], limit.state, atol=1e-12)
    totals = np.array([run.work, run.heat_hot, run.heat_cold, run.entropy_production])[:, -1] / run.times[-1]
    assert_allclose(
        totals, [limit.power, limit.current_hot, limit.current_cold, limit.entropy_rate], rtol=1e-11
    )


def test_a_pulse_on_a_pure_state_is_reversible():
    model = cases.model("on-off", dephasing=0.0)
    run = dynamics.evolve(model, np.linspace(0, model.durations[0], TIMES), [0, 0, 1, 0])
    assert_allclose(run.populations[:, 1], np.sin(0.9 * run.times / 2) ** 2, atol=1e-14)
    assert_allclose(run.work[-1], 5.0 - 3.1, rtol=1e-14)
    assert 0 <= run.entropy_production.min() <= run.entropy_production.max() < 1e-13


def test_four_stroke_cycles_follow_the_recurrence():
    p_hot, p_cold = 1 / (1 + np.exp(np.multiply(cases.BETAS, [5.0, 3.1])))
    x, y = np.exp(-1.0 / 2.0), np.exp(-1.7 / 5.0)
    a, b, m = (1 - y) * p_cold + y * (1 - x) * p_hot, x * y, np.arange(9)
    starts = a * (1 - b**m) / (1 - b) + b**m * 0.9
    heated = x * starts[:-1] + (1 - x) * p_hot
    run = dynamics.cycle_by_cycle(cases.model("four-stroke"), 8, np.diag([0.1, 0.9]))
    assert_allclose(run.populations[:, 0], starts, rtol=1e-13)
    assert_allclose(np.diff(run.heat_hot), 5.0 * (heated - starts[:-1]), rtol=1e-12)
    assert_allclose(np.diff(run.work), 1.9 * (heated - starts[1:]), rtol=1e-12)


def test_on_off_cycles_start_with_the_ideal_work_and_end_in_the_limit_cycle():
    model = cases.model("on-off", dephasing=0.0)
    run, ideal = dynamics.cycle_by_cycle(model, 80), oj.ideal_cycle(5.0, 3.1, *cases.BETAS)
    assert_allclose(run.work[1], ideal.work, rtol=1e-13)
    assert_allclose(run.heat_hot[1], ideal.heat_hot * (1 - np.exp(-1.5 / 2.0)), rtol=1e-13)
    assert_allclose(run.heat_cold[1], ideal.heat_cold * (1 - np.exp(-1.5 / 5.0)), rtol=1e-13)
    assert_allclose(np.diff(run.work)[-1], dynamics.limit_cycle(model).power * model.period, rtol=1e-12)
    assert_laws(run)


def test_the_time_derivative_of_work_is_the_power():
    model = cases.model("floquet")
    slope = jax.grad(lambda t: dynamics.evolve(model, t).work)(500.0)
    assert_allclose(slope, dynamics.limit_cycle(model).power, rtol=1e-12)


def test_times_that_were_added_up_fall_after_their_sudden_ramps():
    """The energy over the population is the gap, which each ramp changes at once."""
    model = dynamics.build_model(
        "four-stroke", dynamics.Hardware(5.0, 3.1, 2.0, 5.0, 0.0), *cases.BETAS, 0.07, t_hot=0.1, t_cold=0.1
    )
    run = dynamics.evolve(model, np.cumsum(np.full(2 * TIMES, 0.1))[TIMES:])
    assert_allclose(run.energy / run.populations[:, 0], np.tile([3.1, 5.0], TIMES // 2))


def test_too_many_times_are_refused_with_their_size():
    with pytest.raises(ValueError, match=r"10,000,000,000,001 times needs about .* PB"):
        dynamics.cycle_by_cycle(cases.model("on-off"), 10**13)


def test_float32_follows_float64():
    hardware, single = dynamics.Hardware(5.0, 3.1, 2e4, 5.0, 0.9), np.float32
    runs = [
        dynamics.evolve(
            dynamics.build_model("on-off", hardware, 0.1, beta, 0.07, t_therm=1.5), GRID, np.eye(4) / 4
        )
        for beta in (single(1), 1.0)
    ]
    assert {field.dtype.name for field in runs[0]} == {"float32", "complex64"}
    for rough, fine in zip(*runs, strict=True):
        assert_allclose(rough, fine, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("initial", "message"),
    [
        ([1, 0], "a ket of length 4 or a 4 x 4 density matrix"),
        ("ground", "a ket of length 4"),
        ([1, 1, 0, 0], "not normalised"),
        (np.diag([1.5, -0.5, 0, 0]), "negative eigenvalue"),
        (np.triu(np.ones((4, 4))) / 4, "not Hermitian"),
    ],
)
def test_a_bad_initial_state_is_refused(initial, message):
    with pytest.raises(ValueError, match=message):
        dynamics.evolve(cases.model("on-off"), GRID, initial)


def test_a_bad_traced_initial_state_gives_nan():
    from ottojax.dynamics.states import require_state

    checked = jax.vmap(lambda ket: require_state(cases.model("floquet"), ket))(
        jnp.array([[0.6, 0.8], [1.0, 1.0]])
    )
    assert_allclose(checked[0], [[0.36, 0.48], [0.48, 0.64]])
    assert np.isnan(checked[1]).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dynamics.evolve(cases.model("on-off"), [1.0, -1.0]), "times = -1.0"),
        (lambda: dynamics.evolve("on-off", 1.0), "make one with build_model"),
        (lambda: dynamics.cycle_by_cycle(cases.model("always-on"), 3), "runs continuously"),
        (lambda: dynamics.cycle_by_cycle(cases.model("on-off"), 2.5), "count = 2.5"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()

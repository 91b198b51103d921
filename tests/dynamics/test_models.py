"""Building a model, and its limit cycle against the closed forms."""

import dataclasses
import math
import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ottojax as oj
from ottojax import dynamics, engines
from ottojax.dynamics import Hardware, build_model, limit_cycle
from tests import reference
from tests.dynamics import cases, exact
from tests.dynamics.cases import log_uniform

HARDWARE = Hardware(5.0, 3.1, 2.0, 5.0, 0.9)


def closed_form(engine, hardware, durations):
    mp = reference.mp
    omega_hot, omega_cold, tau_hot, tau_cold, drive = map(mp.mpf, hardware)
    t = [mp.mpf(value) for value in durations.values()]
    if engine == "four-stroke":
        return reference.physical_time(tau_hot, tau_cold, drive + sum(t), *t)
    if engine == "on-off":
        return reference.physical_time(tau_hot, tau_cold, mp.pi / drive + t[0], t[0], t[0])
    if engine == "floquet":
        return (tau_hot + tau_cold) / mp.besselj(1, 2 * drive / (omega_hot - omega_cold)) ** 2
    return (tau_hot + tau_cold) * (1 + 1 / (tau_hot * tau_cold * drive**2))


@pytest.mark.parametrize("engine", ["four-stroke", "floquet", "always-on", "on-off"])
def test_each_limit_cycle_gives_its_closed_form(engine):
    """Times over twelve decades, and temperatures from β ω = 1e-6 to 100."""
    rng = np.random.default_rng(5)
    for _ in range(60):
        drive = log_uniform(rng, -6, 1.5 if engine == "floquet" else 6)
        hardware = Hardware(5.0, rng.uniform(1, 4.9), *log_uniform(rng, -6, 6, 2), drive)
        durations = {each.name: log_uniform(rng, -6, 6) for each in engines.get(engine).physical_durations}
        beta_hot = log_uniform(rng, -7, 1)
        betas = beta_hot, beta_hot * 5.0 / hardware.omega_cold * (1 + log_uniform(rng, -3, 0))
        limit, time = (
            limit_cycle(build_model(engine, hardware, *betas, **durations)),
            closed_form(engine, hardware, durations),
        )
        assert limit.converged
        assert_allclose(limit.time, float(time), rtol=1e-11)
        assert_allclose(limit.efficiency, 1 - hardware.omega_cold / 5.0, rtol=1e-11)
        assert_allclose(limit.power, oj.ideal_cycle(*hardware[:2], *betas).work / float(time), rtol=1e-11)


@pytest.mark.parametrize("baths_on", [False, True])
def test_the_full_state_and_the_three_variables_agree(baths_on):
    rng = np.random.default_rng(6)
    for _ in range(8):
        *taus, t_therm, dephasing = log_uniform(rng, -4, 4, 4)
        schedule = {"t_pulse": rng.uniform(0.1, 6), "t_therm": t_therm}
        model = build_model(
            "on-off", Hardware(5.0, 3.1, *taus, 1.0), 0.1, 1.0, dephasing, baths_on=baths_on, **schedule
        )
        time = exact.pulsed(*taus, 1.0, *schedule.values(), dephasing, baths_on)
        assert_allclose(limit_cycle(model).time, float(time), rtol=1e-11)


def test_a_refrigerator_has_the_same_time_and_no_efficiency():
    engine, fridge = (
        limit_cycle(cases.model("always-on", betas=betas)) for betas in [(0.1, 1.0), (0.9, 1.0)]
    )
    assert fridge.power < 0 < fridge.current_cold
    assert np.isnan(fridge.efficiency)
    assert_allclose(fridge.time, engine.time, rtol=1e-13)


def test_settling_times():
    # One qubit has one mode. Two equal qubits under a strong drive relax at 1/τ in every mode.
    assert_allclose(dynamics.settling_time(cases.model("always-on", 0.0, (2.0, 2.0))), 2 * math.log(100))
    cycles = math.ceil(math.log(100) / (1.0 / 2.0 + 1.7 / 5.0))
    assert_allclose(dynamics.settling_time(cases.model("four-stroke")), cycles * 3.9)
    assert_allclose(dynamics.settling_time(cases.model("four-stroke", taus=(1e-3, 1e-3))), 3.9)


@pytest.mark.parametrize("baths_on", [None, False, True], ids=["always-on", "on-off", "baths on"])
def test_settling_times_of_stiff_models_match_mpmath(baths_on):
    rng = np.random.default_rng(6)
    for trial in range(24):
        taus, rabi = cases.log_uniform(rng, -2, 10, 2), cases.log_uniform(rng, -3, 3)
        dephasing = trial % 2 * cases.log_uniform(rng, -9, 1)
        taus[1] = [taus[1], taus[0], 3 * taus[0]][trial % 3]
        cycle = {"t_pulse": [1, 2, 0.37, 5.1][trial // 6] * math.pi / rabi, "t_therm": 1 / rabi}
        options = {} if baths_on is None else cycle | {"baths_on": baths_on}
        hardware = Hardware(5.0, 3.0, *taus, rabi)
        model = build_model("on-off" if options else "always-on", hardware, 0.1, 1.0, dephasing, **options)
        count = math.log(100) / exact.slowest_mode(*taus, rabi, dephasing, **options)
        expected = math.ceil(count) * model.period if options else float(count)
        assert_allclose(dynamics.settling_time(model), expected, rtol=1e-11)


def test_models_and_results_pickle():
    model = cases.model("broad floquet")
    originals = model, limit_cycle(model), oj.on_off.optimize(1.0, 0.5)
    *copies, spectrum = pickle.loads(pickle.dumps((*originals, dynamics.lorentzian(5.0, 0.5))))
    for copy, original in zip(copies, originals, strict=True):
        jax.tree.map(np.testing.assert_array_equal, copy, original)
    assert spectrum(5.25) == 0.5


def test_models_map_and_differentiate_and_a_traced_bad_value_gives_nan():
    def time(tau):
        return limit_cycle(build_model("always-on", HARDWARE._replace(tau_hot=tau), 0.1, 1.0)).time

    taus = np.array([2.0, 5.0, -1.0])
    slopes = jax.jit(jax.vmap(jax.grad(time)))(taus)
    assert_allclose(slopes[:2], 1 - 1 / (0.9 * taus[:2]) ** 2, rtol=1e-12)
    assert np.isnan(slopes[2])


def test_an_engine_with_no_master_equation_is_refused(monkeypatch):
    fifth = dataclasses.replace(engines.get("always-on"), name="fifth")
    monkeypatch.setattr(engines, "get", lambda name: fifth)
    with pytest.raises(ValueError, match="the fifth engine has no master equation"):
        build_model("fifth", HARDWARE, 0.1, 1.0)


@pytest.mark.parametrize(
    ("engine", "hardware", "options", "message"),
    [
        ("diesel", HARDWARE, {}, "engine = 'diesel' is not one of"),
        ("on-off", tuple(HARDWARE), {}, "is not a Hardware"),
        ("four-stroke", HARDWARE, {"t_hot": 1, "t_therm": 1}, "t_cold is missing, t_therm does not apply"),
        ("on-off", HARDWARE, {"t_therm": 0.0}, r"t_therm = 0.0 is outside its range \(0, inf\)"),
        ("on-off", HARDWARE, {"t_therm": 1.0, "baths_on": 1}, "baths_on = 1"),
        ("always-on", HARDWARE._replace(drive=np.ones(3)), {}, "use jax.vmap"),
        ("floquet", HARDWARE._replace(omega_cold=5.0), {}, "no modulation frequency"),
        ("floquet", HARDWARE, {"spectra": abs}, "not a pair of functions"),
        ("floquet", HARDWARE, {"spectra": (abs, np.negative)}, "the cold spectrum = -"),
        ("floquet", HARDWARE, {"spectra": (lambda omega: omega[1:], abs)}, "the hot spectrum gave shape"),
        ("floquet", HARDWARE, {"spectra": (abs, abs), "sidebands": 0}, "sidebands = 0"),
        ("floquet", HARDWARE, {"sidebands": 3}, "sidebands needs spectra"),
        ("floquet", HARDWARE._replace(drive=1e6), {"spectra": (abs, abs)}, "more than 2048 sidebands"),
    ],
)
def test_bad_input_is_named(engine, hardware, options, message):
    with pytest.raises(ValueError, match=message):
        build_model(engine, hardware, 0.1, 1.0, **options)


@pytest.mark.slow
def test_everything_lowers_for_cuda():
    def everything(x):
        hardware, spectra = HARDWARE._replace(drive=x[0]), (dynamics.lorentzian(5.0, x[1]),) * 2
        model = build_model("on-off", hardware, 0.1, 1.0, t_therm=x[1])
        return (
            [dynamics.pulsed(x, x, x, x, x, x, baths_on) for baths_on in (False, True)],
            dynamics.best_pulse(x, x, x, x),
            dynamics.evolve(model, x),
            limit_cycle(build_model("floquet", hardware, 0.1, 1.0, spectra=spectra)),
        )

    exported = jax.export.export(jax.jit(everything), platforms=["cuda"])(np.ones(3000, np.float32))
    assert {value.dtype.name for value in exported.out_avals} == {"float32", "complex64", "bool"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("engine", "options"),
    [("always-on", {}), ("floquet", {"spectra": (lambda w: 1.0 * (w > 4), lambda w: 1.0 * (w < 4))})],
)
def test_zero_temperature_is_the_limit_of_a_cold_bath(engine, options):
    with jax.numpy_dtype_promotion("standard"):
        frozen, cold = (build_model(engine, HARDWARE, 0.1, beta, **options) for beta in (np.inf, 1e5))
    assert_allclose(limit_cycle(frozen)[:5], limit_cycle(cold)[:5], rtol=1e-14)
    assert limit_cycle(frozen).entropy_rate == np.inf
    assert dynamics.evolve(frozen, [0.0, 1.0]).entropy_production.tolist() == [0, np.inf]

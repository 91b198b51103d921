import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from ottojax.dynamics import Hardware, build_model, limit_cycle, lorentzian
from ottojax.numerics.special import bessel
from tests.dynamics import exact
from tests.dynamics.cases import BETAS
from tests.dynamics.exact import mp

POLE = 0.95 * float(mp.besseljzero(1, 1))


def steady(amplitude, width, omegas=(5.0, 3.1), **options):
    spectra = [lorentzian(omega, width) for omega in omegas]
    return limit_cycle(
        build_model("floquet", Hardware(*omegas, 2.0, 5.0, amplitude), *BETAS, spectra=spectra, **options)
    )


def test_bessel_orders_match_mpmath():
    orders, ms = jax.jit(bessel.orders, static_argnums=0), [0, 1, 2, 5, 64, 127, 128]
    for x in [0.0, 1e-8, -1e-3, 0.999, 1.0, 3.8, 64.0, 129.9, 130.1, 1000.0]:
        expected = [float(mp.besselj(m, x)) for m in ms]
        tolerance = {"rtol": 1e-14, "atol": 1e-300} if abs(x) < 1 else {"rtol": 0, "atol": 3e-15}
        assert_allclose(np.asarray(orders(128, np.float64(x)))[ms], expected, **tolerance)


@pytest.mark.parametrize("amplitude", [1e-6, 0.5, POLE, 30.0])
def test_currents_match_a_sum_over_jumps(amplitude):
    """An Ohmic and a Lorentzian bath. The largest amplitude reaches far into negative frequencies."""
    hardware = Hardware(5.0, 3.1, 2.0, 5.0, amplitude)
    spectra = (lambda omega: omega / 5, lambda omega: 1 / (1 + (2 * (omega - 3.1) / 0.4) ** 2))
    limit = limit_cycle(build_model("floquet", hardware, *BETAS, spectra=(spectra[0], lorentzian(3.1, 0.4))))
    expected = [float(value) for value in exact.floquet_currents(hardware, BETAS, spectra, count=80)]
    assert_allclose([limit.current_hot, limit.current_cold, limit.state[1, 1].real], expected, rtol=1e-12)


@pytest.mark.parametrize("amplitude", [1e-4, 0.5, 1.75, 30.0])
def test_narrow_spectra_give_the_closed_form(amplitude):
    limit = steady(amplitude, 1e-13)
    assert_allclose(
        limit.time, float(7 / mp.besselj(1, mp.mpf(amplitude) / ((5 - mp.mpf(3.1)) / 2)) ** 2), rtol=1e-12
    )
    assert_allclose(limit.efficiency, 1 - 3.1 / 5.0, rtol=1e-12)


def test_finite_width_costs_efficiency_and_fills_in_a_pole():
    assert 0 < steady(1.75, 0.3).efficiency < steady(1.75, 0.1).efficiency < 1 - 3.1 / 5.0
    assert steady(POLE, 0.3).time < 1e-20 * steady(POLE, 1e-13).time


def test_a_machine_that_consumes_power_never_delivers_the_work():
    stalled = steady(4.0, 3.0, omegas=(5.0, 0.6))
    assert stalled.power < 0 < 1 / (1 + np.exp(BETAS[0] * 5.0)) - 1 / (1 + np.exp(BETAS[1] * 0.6))
    assert np.isposinf(stalled.time)
    assert np.isnan(stalled.efficiency)
    assert not stalled.converged


def test_too_few_sidebands_are_never_silent_under_tracing():
    def power(amplitude, width):
        return steady(amplitude, width).power

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(power, 1), (0, None)))(np.array([1.75, 60.0]), 0.3)

    def reference(width):
        spectra = [lambda omega, c=c: 1 / (1 + (2 * (omega - c) / width) ** 2) for c in (5.0, 3.1)]
        return sum(exact.floquet_currents((5.0, 3.1, 2.0, 5.0, 1.75), BETAS, spectra, count=20)[:2])

    assert_allclose(
        [values[0], slopes[0]], [float(reference(0.3)), float(mp.diff(reference, 0.3))], rtol=1e-11
    )
    assert np.isnan(values[1])


def test_a_lorentzian_needs_a_positive_width():
    with pytest.raises(ValueError, match=r"width = 0\.0"):
        lorentzian(5.0, 0.0)

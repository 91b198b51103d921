"""States and heat against time."""

import math

import jax
import mpmath
import numpy as np
import pytest
import qutip

from ottojax import machines
from tests.machines import reference
from tests.machines.cases import driven, held

START = np.array([[0.3, 0.2 + 0.1j], [0.2 - 0.1j, 0.7]])
TIMES = np.array([7.3, 0.0, 1.1, 3.1, 0.4])
LAST = np.arange(5) == 4


def check(make, times, tolerance, **options):
    """`make` takes the library that a drive is written with. Only the last time may be far away."""
    run = machines.evolve(make(), times, START, **options)
    for i in np.flatnonzero(times < 10):
        state, heat = reference.trajectory(make(library=np), times[i], START)
        assert run.converged[i]
        np.testing.assert_allclose(run.states[i], state, rtol=0, atol=tolerance)
        assert {name: run.heat[name][i] for name in heat} == pytest.approx(heat, abs=tolerance)
    return run


def three(*durations, **shape):
    return lambda library=None: [
        held(d, gap=gap, **shape) for d, gap in zip(durations, (2, 7, 3), strict=True)
    ]


@pytest.mark.parametrize(
    "durations", [(1.1, 0.5, 1.5), (1.1, 0, 2), (0, 0, 1), (1, 1, math.inf), (math.inf, 1, math.inf)]
)
def test_constant_strokes(durations):
    check(three(*durations), TIMES, 1e-11)


def test_a_far_time_does_not_disturb_the_near_ones():
    assert not check(three(1.1, 0.3, math.inf), np.where(LAST, 1e13, TIMES), 1e-11).converged[-1]


def test_against_qutip_from_a_ket():
    strokes, times = three(math.inf, 1, 1)(), np.sort(TIMES)
    hamiltonian, jumps = reference.to_qutip(strokes[0])
    ket = (qutip.basis(2, 0) + 2j * qutip.basis(2, 1)).unit()
    states = qutip.mesolve(hamiltonian, ket, times, jumps, options={"atol": 1e-13, "rtol": 1e-12}).states
    np.testing.assert_allclose(
        machines.evolve(strokes, times, ket).states, [s.full() for s in states], atol=1e-10
    )


def test_a_million_cycles_reach_the_limit_cycle():
    strokes = three(1, 0.5, 2.5)()
    run, expected = machines.evolve(strokes, 4 * (1e6 + np.arange(5)), START), reference.exact(strokes, False)
    assert run.converged.all()
    np.testing.assert_allclose(run.states[0], expected.state, rtol=0, atol=1e-12)
    assert {name: (heat[4] - heat[0]) / 16 for name, heat in run.heat.items()} == pytest.approx(
        expected.currents, rel=1e-8
    )


def test_a_phase_that_rounding_has_lost_is_reported():
    run = machines.evolve(three(1, 1, math.inf, rates=(0, 0))(), np.array([0, 1, 1e4, 1e10, 1e13]), START)
    assert run.converged.tolist() == [True, True, True, False, False]


def test_nan_stays_at_its_own_time():
    run = check(three(1.1, 0.5, 1.5), np.where(LAST, np.nan, TIMES), 1e-11)
    assert np.isnan(run.states[-1]).all()
    assert not run.converged[-1]


@pytest.mark.parametrize(
    ("duration", "shape"),
    [(1.0, {"wave": 1.0}), (3.0, {"ramp": 1.0, "rates": (0, 0)}), (math.inf, {"wave": 1.0, "omega": 2.0})],
    ids=["cycles", "no bath", "for ever"],
)
def test_a_drive(duration, shape):
    check(lambda **library: [driven(duration, **shape, **library)], TIMES / 3, 1e-9, max_steps=1024)


def test_an_unresolved_drive_is_reported():
    assert not machines.evolve(
        [driven(3.0, wave=1.0, omega=1e7)], TIMES + 1, START, max_steps=1024
    ).converged.any()


def test_a_phase_that_was_lost_in_an_earlier_stroke_is_reported():
    strokes = [held(duration, gap=gap, rates=(0, 0)) for duration, gap in [(1, 1e10), (1e8, 0), (1, 1)]]
    assert set(machines.evolve(strokes, 1 + TIMES, START).status.text) == {"too stiff"}


def test_no_times():
    assert jax.eval_shape(lambda: machines.evolve([driven(1.0)], [], START)).states.shape == (0, 2, 2)


@pytest.mark.slow
def test_the_hessian_of_the_heat():
    """From the ground state, a qubit takes up ω f (1 − e^(−Γt))."""

    def heat(gap):
        stroke = machines.Stroke(
            1.0, gap * machines.NUMBER, [machines.Bath("hot", 0.5, machines.SIGMA_X, 0.3)]
        )
        return machines.evolve([stroke], 2.5, [1, 0]).heat["hot"]

    expected = mpmath.diff(lambda gap: gap / (1 + mpmath.exp(gap / 2)) * -mpmath.expm1(-0.75), 2, 2)
    assert float(jax.hessian(heat)(2.0)) == pytest.approx(float(expected), rel=1e-10)

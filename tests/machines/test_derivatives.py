"""Derivatives along a line on which every number changes, against differences of the reference."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ottojax as oj
from ottojax import machines
from ottojax.machines import NUMBER, SIGMA_X, SIGMA_Y, Bath, Stroke
from tests.machines import reference
from tests.machines.cases import N1, N2, X1, hermitian, two_baths

pytestmark = pytest.mark.usefixtures("as_a_user")

RNG = np.random.default_rng(0)
COUPLINGS = hermitian(RNG, 4), hermitian(RNG, 4)
MIRROR = machines.tensor(SIGMA_Y, SIGMA_X + machines.SIGMA_Z) / math.sqrt(2)


def summary(state, currents, variances=()):
    """One number that depends on all of a result."""
    weights = [1, -0.3, 0.5, 0.2, -0.7]
    values = [
        currents["hot"],
        currents.get("cold", 0),
        *(variances[name] for name in ("hot", "cold", None) if variances),
    ]
    return (
        state[0, 1].real
        + 2 * state[0, 1].imag
        + 10 * sum(w * x for w, x in zip(weights, values, strict=False))
    )


def solved(strokes, noise):
    flows = machines.limit_cycle(strokes, noise)
    return summary(flows.state, flows.currents, noise and {**flows.variances, None: flows.power_variance})


def pair(s, hamiltonian, library=jnp):
    """The Hamiltonian grows and turns, which keeps its equal levels and gaps equal."""
    turn = library.cos(s) * np.eye(4) + 1j * library.sin(s) * MIRROR
    couplings = (COUPLINGS[0] + s * X1, COUPLINGS[1])
    return [
        two_baths((1 + s) * turn @ hamiltonian @ turn.conj().T, couplings, (0.5 + s, 1 - s), (0.2 + s, 0.3))
    ]


def expected(strokes, noise):
    def value(s):
        state, currents, variances = reference.exact(strokes(s), noise)
        return summary(state, currents, noise and variances)

    return reference.derivatives(value)


@pytest.mark.slow
def test_slope_and_curvature_with_equal_levels_and_gaps():
    slope = jax.grad(lambda s, h: solved(pair(s, h), False))
    both = jax.jit(lambda h: jax.jvp(lambda s: slope(s, h), (0.0,), (1.0,)))
    for h in (N1 + N2, np.diag([0.0, 1, 2, 3])):
        assert both(h) == pytest.approx(expected(lambda s, h=h: pair(s, h, np), False), rel=1e-8)


@pytest.mark.slow
def test_the_noise_of_a_cycle_with_local_baths_and_spectra():
    def strokes(s, library=jnp):
        def stroke(name, duration, gap, beta):
            def rate(omega):
                return (0.3 - s) * omega / library.tanh(omega * (1 + s))

            bath = Bath(name, beta, SIGMA_X + (1 + s) * NUMBER, rate, gap * NUMBER + s * SIGMA_X)
            return Stroke(duration, gap * NUMBER + (0.7 + s) * SIGMA_X, bath)

        return [stroke("hot", 1 + s, 5 + s, 0.1 + s), stroke("cold", 2 - s, 3 - s, math.inf)]

    found = jax.jit(jax.grad(lambda s: solved(strokes(s), True)))(0.0)
    assert found == pytest.approx(expected(lambda s: strokes(s, np), True)[0], rel=1e-8)


@pytest.mark.slow
def test_a_drive_in_time():
    def strokes(s, library=jnp):
        def hamiltonian(t):
            return (1 + s) * library.sin((2 - s) * t) * NUMBER + SIGMA_X

        return [Stroke(0.7 + s, hamiltonian, Bath("hot", 0.3 + s, SIGMA_X, 0.2 + s, 2 * NUMBER))]

    def found(s):
        run = machines.evolve(strokes(s), 1.0 - s, jnp.array([jnp.cos(1 + s), jnp.sin(1 + s)]))
        return summary(run.states, run.heat)

    def wanted(s):
        ket = np.array([np.cos(1 + s), np.sin(1 + s)])
        return summary(*reference.trajectory(strokes(s, np), 1.0 - s, np.outer(ket, ket)))

    assert jax.jit(jax.grad(found))(0.0) == pytest.approx(reference.derivatives(wanted)[0], rel=1e-8)


@pytest.mark.slow
def test_linear_response_over_many_oscillations():
    """At zero amplitude any step is exact for the state, though not for its slope."""
    drive, rate, times = 1.1, 0.004, np.array([300.0, 900.0])

    def coherence(amplitude):
        def hamiltonian(t):
            return NUMBER + amplitude * jnp.cos(drive * t) * SIGMA_X

        stroke = Stroke(200 * math.pi / drive, hamiltonian, Bath("cold", math.inf, SIGMA_X, rate, NUMBER))
        return machines.evolve([stroke], times, [1, 0]).states[:, 1, 0]

    pole = 1j + rate / 2
    wanted = sum(
        -0.5j * (np.exp(turn * times) - np.exp(-pole * times)) / (pole + turn)
        for turn in (1j * drive, -1j * drive)
    )
    assert np.asarray(jax.jit(jax.jacfwd(coherence))(0.0)) == pytest.approx(wanted, rel=1e-6)


@pytest.mark.slow
def test_minimize_finds_the_best_gaps_of_an_otto_engine():
    """Two equal strokes give tanh(Γt/2) of the ideal cycle's work."""

    def loss(gaps):
        baths = Bath("hot", 1.0, SIGMA_X, 1.0), Bath("cold", 2.0, SIGMA_X, 1.0)
        return -machines.limit_cycle([Stroke(0.5, gaps[i] * NUMBER, baths[i]) for i in range(2)]).power

    best = oj.minimize(loss, jnp.array([2.0, 1.5]), lower=0.0)
    assert best.converged
    assert -best.value == pytest.approx(math.tanh(1 / 4) * float(oj.max_work(1.0, 2.0).work), rel=1e-10)

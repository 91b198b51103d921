"""Jumps and narrow pulses within a stroke: they are found, and derivatives see them move."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

from ottojax import machines
from ottojax.machines import NUMBER, SIGMA_X, Bath, Stroke
from tests.machines import reference

pytestmark = pytest.mark.usefixtures("as_a_user")

HOT, COLD = Bath("hot", 1.0, SIGMA_X, 1.0), Bath("cold", 2.0, SIGMA_X, 1.0)


def power(*strokes):
    return machines.limit_cycle([*strokes, Stroke(1.0, 0.7 * NUMBER, [COLD])], max_steps=4096).power


def pulsed(duration, start, width, height, field):
    """A square pulse that repeats every 5 units of time."""

    def hamiltonian(t):
        phase = jnp.mod(t, 5.0)
        return (
            1 + jnp.where((phase >= start) & (phase < start + width), height, 0)
        ) * NUMBER + field * SIGMA_X

    return power(Stroke(duration, hamiltonian, [HOT]))


def in_pieces(duration, start, width, height, field):
    """The same from constant strokes, by the reference."""
    edges = np.minimum([0, start, start + width, 5 + start, 5 + start + width, duration], duration)
    strokes = [
        Stroke(length, (1 + height * (i % 2)) * NUMBER + field * SIGMA_X, [HOT])
        for i, length in enumerate(np.diff(edges))
    ]
    return reference.cycle_power([*strokes, Stroke(1.0, 0.7 * NUMBER, [COLD])])


GRADIENT = jax.jit(jax.value_and_grad(lambda x: pulsed(*x)))


def test_a_jump_at_a_fixed_time():
    assert GRADIENT(np.array([3.0, -1.0, 2.0, 1.0, 0.0]))[1][0] == pytest.approx(3.08794e-3, abs=1e-8)


@pytest.mark.parametrize("kind", ["any", "narrow", "of no height"])
def test_random_pulses_against_central_differences(kind):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        x = rng.uniform([3, 0.2, 0.3, -0.8, 0], [9, 1.5, 1.4, 2, 1])
        x[2:4] = {"any": x[2:4], "narrow": (1e-4, 500), "of no height": (x[2], 0)}[kind]
        value, gradient = GRADIENT(x)
        steps = 1e-4 * np.diag(np.where(x == 0, 1, np.minimum(abs(x), 1)))
        expected = [(in_pieces(*(x + h)) - in_pieces(*(x - h))) / (2 * h.sum()) for h in steps]
        assert value == pytest.approx(in_pieces(*x), rel=1e-8)
        assert np.asarray(gradient) == pytest.approx(expected, rel=1e-5, abs=1e-8)


@pytest.mark.slow
def test_a_gap_that_sweeps_over_a_step_in_its_rate():
    def windowed(edge):
        bath = Bath("hot", 1.0, SIGMA_X, lambda omega: jnp.where(omega < edge, 1.0, 0.1))
        return Stroke(1.0, lambda t: (1 + t) * NUMBER, [bath])

    def excited(edge):
        """From the ground state, by dp/dt = rate (f − p)."""
        switch = edge - 1
        first = quad(lambda t: math.exp(t - switch) / (1 + math.exp(1 + t)), 0, switch)[0]
        second = quad(lambda t: 0.1 * math.exp(0.1 * (t - 1)) / (1 + math.exp(1 + t)), switch, 1)[0]
        return first * math.exp(0.1 * (switch - 1)) + second

    def slope(edge):
        return machines.evolve(windowed(edge), 1.0, [1, 0], tolerance=1e-3, max_steps=1024).populations[1]

    assert jax.jacfwd(slope)(1.37) == pytest.approx((excited(1.37001) - excited(1.36999)) / 2e-5, rel=1e-7)


@pytest.mark.slow
def test_a_jump_that_cannot_be_followed_is_nan_and_named():
    def nearest(times):
        gaps = np.array([2.0, 1.0])
        return power(Stroke(1.0, lambda t: jnp.asarray(gaps)[abs(times - t).argmin()] * NUMBER, [HOT]))

    with pytest.warns(RuntimeWarning, match="jumps at t = 0.625 "):
        assert np.isnan(jax.jacfwd(nearest)(np.array([0.5, 0.75]))).all()


@pytest.mark.slow
def test_unlike_ramps_keep_their_order():
    def ramps(library):
        up, down = (lambda t: t * SIGMA_X + NUMBER), (lambda t: library.sin(t) * NUMBER + SIGMA_X)
        return [Stroke(1.0, ramp, [HOT]) for ramp in (up, down, up)]

    state, heat = reference.trajectory(ramps(np), 2.5, np.diag([1.0, 0]))
    run = machines.evolve(ramps(jnp), 2.5, [1, 0])
    np.testing.assert_allclose(run.states, state, rtol=0, atol=1e-9)
    assert run.heat == pytest.approx(heat, abs=1e-9)


def gaussian(t, center, width, library=jnp):
    x = (t - center) / width
    return library.exp(-x * x / 2) / (width * math.sqrt(2 * math.pi))


def flipped(times, duration=math.inf, center=20.0, width=1.0, wave=0.0):
    def hamiltonian(t):
        return (math.pi / 2 * gaussian(t, center, width) + wave * jnp.cos(t)) * SIGMA_X + 0 * NUMBER

    return machines.evolve(Stroke(duration, hamiltonian), np.array(times), [1, 0], max_steps=8192)


@pytest.mark.parametrize(
    "shape", [{}, {"duration": 1e5}, {"width": 1e-4}, {"center": 2e-8, "width": 1e-9}], ids=str
)
def test_a_pulse_is_not_lost_in_a_long_stroke(shape):
    run = flipped([30.0, 1e4], **shape)
    assert run.converged.all()
    np.testing.assert_allclose(run.populations[:, 1], 1, atol=1e-8)


def test_one_more_time_changes_no_other():
    near, with_far = flipped([19.0, 30.0], wave=0.3), flipped([19.0, 1e9], wave=0.3)
    angle = quad(lambda t: math.pi / 2 * gaussian(t, 20, 1, np) + 0.3 * math.cos(t), 0, 19, epsabs=1e-12)[0]
    assert near.populations[0, 1] == pytest.approx(math.sin(angle) ** 2, abs=1e-8)
    np.testing.assert_array_equal(with_far.states[0], near.states[0])
    assert with_far.status.text.tolist() == ["converged", "not resolved"]


@pytest.mark.slow
def test_linear_response_to_a_drive_that_the_value_does_not_see():
    """A fast wave and a narrow pulse of zero amplitude, on a qubit with no bath."""

    def coherence(amplitudes):
        def hamiltonian(t):
            return (
                NUMBER + (amplitudes[0] * jnp.cos(40 * t) + amplitudes[1] * gaussian(t, 3.3, 1e-3)) * SIGMA_X
            )

        return machines.evolve(Stroke(math.inf, hamiltonian), 10.0, [1, 0], max_steps=4096).states[1, 0]

    wave = sum(-0.5j * (np.exp(10 * turn) - np.exp(-10j)) / (1j + turn) for turn in (40j, -40j))
    pulse = -1j * np.exp(-1j * (10 - 3.3) - 1e-6 / 2)
    assert np.asarray(jax.jacfwd(coherence)(np.zeros(2))) == pytest.approx([wave, pulse], rel=1e-6)

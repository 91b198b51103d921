"""Each way of solving, compiled with XLA's own optimisations, as it is within a user's `jit`.

The other files of this folder skip those to save time. They could hide a sum that XLA reorders, or a NaN that
it folds away.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

from ottojax import machines
from ottojax.machines import NUMBER, SIGMA_X, Bath, Jumps, Stroke
from tests.machines import reference, tilted
from tests.machines.cases import N1, N2, X1, X2, driven, otto, two_baths

pytestmark = pytest.mark.usefixtures("as_a_user")


def each_point(function, points):
    """The results of one compiled batch, each beside its point."""
    batch = jax.jit(jax.vmap(function))(np.array(points))
    return [(point, jax.tree.map(lambda x, i=i: x[i], batch)) for i, point in enumerate(points)]


@pytest.mark.parametrize(
    ("equation", "method"), [("secular", "dense"), ("redfield", "dense"), ("universal", "iterative")]
)
def test_steady_states_with_noise(equation, method):
    def pair(gap):
        return two_baths(N1 + gap * N2 + 0.3 * X1 @ X2)

    def solved(gap):
        stroke = pair(gap)
        return machines.steady_state(stroke.hamiltonian, stroke.baths, True, equation=equation, method=method)

    for gap, flows in each_point(solved, [0.6, 1.0]):
        assert flows.converged
        assert tilted.error(flows, tilted.steady_state(pair(gap), equation)) < 1e-9


def test_a_cycle_keeps_its_digits_when_it_is_short_and_says_when_it_is_not_sound():
    def cycle(duration):
        return otto(durations=(duration, 2 * duration), field=0.7)

    *sound, (_, bad) = each_point(lambda t: machines.limit_cycle(cycle(t), True), [1e-9, 10.0, -1.0])
    for duration, flows in sound:
        assert flows.converged
        assert reference.error(flows, reference.exact(cycle(duration))) < 1e-11
    assert bad.status == "bad input"
    assert np.isnan(bad.power)


@pytest.mark.slow
def test_the_gradient_in_the_time_of_a_jump():
    def in_two_strokes(at):
        before, after = (driven(t, gap, library=np) for t, gap in ((at, 2.0), (3 - at, 2.5)))
        return reference.cycle_power(
            [Stroke(s.duration, s.hamiltonian(0.0), s.baths) for s in (before, after)]
        )

    def power(at):
        return machines.limit_cycle(driven(3.0, jump=0.5, at=at)).power

    value, slope = jax.jit(jax.value_and_grad(power))(1.2)
    assert value == pytest.approx(in_two_strokes(1.2), rel=1e-8)
    assert slope == pytest.approx(reference.derivatives(lambda step: in_two_strokes(1.2 + step))[0], rel=1e-6)


@pytest.mark.slow
def test_floquet_modes():
    def stroke(amplitude, library=jnp):
        baths = [Bath("hot", 0.5, SIGMA_X, 0.02), Bath("cold", 3.0, SIGMA_X, 0.01)]
        return Stroke(2 * math.pi / 1.3, lambda t: NUMBER + amplitude * library.cos(1.3 * t) * SIGMA_X, baths)

    flows = jax.jit(lambda amplitude: machines.limit_cycle(stroke(amplitude), True, equation="floquet"))(0.4)
    assert flows.converged
    assert tilted.error(flows, tilted.floquet(stroke(0.4, np))) < 1e-8


def test_a_damped_oscillator_against_time():
    (q,), (p,) = machines.quadratures(1)
    start = machines.GaussianState(np.array([1.0, 0.0]), np.eye(2) / 2)

    def run(time):
        loss = Jumps("loss", math.sqrt(0.1) * (q + 1j * p))
        return machines.evolve(Stroke(math.inf, (q @ q + p @ p) / 2, [loss]), time, start)

    for time, found in each_point(run, [0.5, 30.0]):
        assert found.converged
        np.testing.assert_allclose(found.states.means, expm(time * np.array([[-0.1, 1], [-1, -0.1]]))[:, 0])
        assert found.heat["loss"] == pytest.approx(math.expm1(-0.2 * time) / 2, rel=1e-10)

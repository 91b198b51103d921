"""Derivatives where levels or gaps coincide, and where a rate is not used: right, or else NaN."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ottojax import machines
from ottojax.machines import NUMBER, SIGMA_X, SIGMA_Z, Bath, Stroke, link, tensor
from tests.machines.cases import N1, N2, X1, X2, hermitian, unitary

pytestmark = pytest.mark.usefixtures("as_a_user")


def test_a_gap_that_opens_from_zero():
    def power(gap):
        hot, cold = Bath("hot", 1.0, SIGMA_X, 1.0), Bath("cold", 2.0, SIGMA_X, 1.0)
        return machines.limit_cycle([Stroke(1.0, 2 * NUMBER, [hot]), Stroke(1.0, gap * NUMBER, [cold])]).power

    # The power is tanh(1/2) (2 − g) [f(2) − f(2g)]/2, with Fermi's function f.
    expected = math.tanh(0.5) * (1 - (1 / (1 + math.e**2) - 0.5)) / 2
    assert expected == pytest.approx(0.319045, abs=1e-6)
    assert jax.grad(power)(0.0) == pytest.approx(expected, rel=1e-12)


def test_two_qubits_that_leave_resonance():
    tilted = 0.6 * SIGMA_Z + 0.8 * SIGMA_X
    baths = [
        Bath("hot", 1.0, X1, 0.1),
        Bath("cold", 2.0, tensor(SIGMA_Z, 2), 0.1),
        Bath("twin", 1.0, X2, 0.1),
    ]

    def current(x):
        return machines.steady_state(x * tensor(tilted, 2) + tensor(2, tilted), baths).currents["hot"]

    for mode in (jax.grad, jax.jacfwd):
        assert mode(current)(1.0) == pytest.approx(-1.75655e-3, abs=1e-8)


@pytest.mark.parametrize("edge", [1.0, 0.5], ids=["NaN there", "an infinite slope there"])
def test_a_rate_at_a_gap_that_is_not_used(edge):
    def current(edge):
        hot = Bath("hot", 1.0, link(3, 0, 1) + link(3, 0, 2), lambda omega: jnp.sqrt(omega - edge))
        return machines.steady_state(np.diag([0, 2, 2.5]), [hot, Bath("cold", 2.0, link(3, 0, 1), 1.0)])

    def by_hand(edge):
        rate, hot, cold = jnp.sqrt(2 - edge), 1 / (1 + math.e**2), 1 / (1 + math.e**4)
        excited = (rate * hot + cold) / (
            rate + 1
        )  # among the lower two; the third is in balance with level 0
        return 2 * rate * (hot - excited) / (1 + (1 - excited) * math.exp(-2.5))

    assert jax.grad(by_hand)(1.0) == pytest.approx(-0.0235977, abs=1e-7)
    assert jax.grad(lambda e: current(e).currents["hot"])(edge) == pytest.approx(
        float(jax.grad(by_hand)(edge)), rel=1e-12
    )


def cycle(x, levels, shifts, mirror, couplings):
    """Two strokes whose levels shift and whose basis turns with x. One number from all of the result."""
    turn = jnp.cos(x) * np.eye(4) + 1j * jnp.sin(x) * mirror
    strokes = [
        Stroke(
            1.0 + x, turn @ (levels[i] + x * shifts[i]) @ turn.conj().T, Bath(name, beta, couplings[i], 0.5)
        )
        for i, (name, beta) in enumerate([("hot", 0.5), ("cold", 2.0)])
    ]
    flows = machines.limit_cycle(strokes)
    return flows.currents["hot"] + 0.3 * flows.currents["cold"] + 0.1 * flows.state[0, 1].real


def random_case(kind, rng):
    """In a random basis, so that `eigh` cannot happen on the right one among equal levels."""
    a, b, c, d = rng.uniform(0.5, 2, 4)
    couplings, mirror = [hermitian(rng, 4), hermitian(rng, 4)], unitary(rng, 4)
    mirror = mirror @ np.diag([1, 1, -1, -1]) @ mirror.conj().T
    if kind == "distinct":
        levels, shifts = ([hermitian(rng, 4), hermitian(rng, 4)] for _ in range(2))
    elif kind == "kept":
        levels, shifts = [a * (N1 + N2), b * N1], [c * (N1 + N2), d * N1]
    elif kind == "split, and the equation jumps":
        levels, shifts = [a * (N1 + N2), b * (N1 + N2)], [c * N1, d * N2]
    elif kind == "split between baths":  # no bath drives both gaps that part
        couplings, mirror = [tensor(hermitian(rng, 2), 2), tensor(2, hermitian(rng, 2))], np.eye(4)
        levels, shifts = [a * (N1 + N2), b * (X1 + X2)], [c * N1, d * X2]
    else:  # a zero gap, with no coherence for the jump of the equation to act on
        couplings, mirror = [X1 + c * X2, X1 + d * X2], np.eye(4)
        levels, shifts = [a * N1 + 3 * N2, b * N2], [c * N2, d * N1]
    basis = unitary(rng, 4)
    turned = [basis @ np.array(part) @ basis.conj().T for part in (levels, shifts, mirror, couplings)]
    return turned


VALUE, REVERSE, FORWARD = map(jax.jit, (cycle, jax.grad(cycle), jax.jacfwd(cycle)))


@pytest.mark.parametrize("kind", ["distinct", "kept", "split between baths", "zero gap"])
def test_random_machines_against_central_differences(kind):
    for seed in range(10):
        case, step = random_case(kind, np.random.default_rng(seed)), 1e-3
        values = [VALUE(k * step, *case) for k in (-2, -1, 1, 2)]
        expected = np.dot([1, -8, 8, -1], values) / (12 * step)
        assert REVERSE(0.0, *case) == pytest.approx(expected, rel=1e-6, abs=1e-9)
        forward = FORWARD(0.0, *case)
        assert forward == pytest.approx(expected, rel=1e-6, abs=1e-9) or (
            kind == "zero gap" and np.isnan(forward)
        )


def test_forward_mode_is_nan_where_the_equation_jumps():
    for seed in range(10):
        case = random_case("split, and the equation jumps", np.random.default_rng(seed))
        assert abs(VALUE(1e-6, *case) - VALUE(0.0, *case)) > 1e-5
        assert np.isnan(FORWARD(0.0, *case))


@pytest.mark.slow
def test_dephasing_that_is_switched_on_from_zero():
    def coherence(strength):
        bath = Bath("b", 3.0, SIGMA_Z, lambda w: strength * w * (1 + 2 / (jnp.exp(3 * w) - 1)))
        return abs(machines.evolve(Stroke(math.inf, NUMBER, bath), 1.0, np.full((2, 2), 0.5)).states[0, 1])

    assert jax.jvp(coherence, (0.0,), (1.0,)) == pytest.approx((0.5, -1 / 3), rel=1e-9)

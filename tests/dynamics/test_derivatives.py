"""Second derivatives where eigenvalues vanish or coincide, and where a result is clipped at zero."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from ottojax import dynamics
from ottojax.dynamics import states
from tests.dynamics import exact
from tests.dynamics.exact import mp

HARDWARE = dynamics.Hardware(5.0, 3.0, 20.0, 60.0, 0.1)


def with_second(function, inner=jax.jacrev, outer=jax.jacfwd):
    """Gives the Hessian and the gradient."""
    return jax.jit(outer(lambda x: (inner(function)(x),) * 2, has_aux=True))


@pytest.mark.slow
def test_entropy_production_from_a_pure_state():
    def produced(beta):
        model = dynamics.build_model("always-on", HARDWARE, beta, 1.0)
        return dynamics.evolve(model, np.array([0.0, 10]), [1, 0, 0, 0]).entropy_production

    second, first = with_second(produced, jax.jacfwd)(0.1)
    _, *expected = mp.diffs(lambda beta: exact.entropy_production(HARDWARE, (beta, 1), 10), 0.1, 2)
    assert_allclose([first, second], [[0, float(value)] for value in expected], rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_entropy_of_turning_states_with_equal_and_empty_levels(outer):
    a = np.random.default_rng(0).normal(size=(2, 4, 4))
    turn = a[0] - a[0].T + 1j * (a[1] + a[1].T)

    def entropy(x):
        levels = jnp.diag(jnp.array([x[0], 1 - x[0], 0, 0])).astype(complex)
        step, identity = turn * x[1].astype(complex), np.eye(4, dtype=complex)
        unitary = jnp.linalg.solve(identity - step, identity + step)
        return states.entropy(unitary @ levels @ unitary.conj().T)

    derivatives = with_second(entropy, outer=outer)
    for p, angle in [(0.5, 0), (0.5, 0.3), (0.5 + 1e-12, 0.3), (0.1, 0.3)]:
        hessian, gradient = derivatives(np.array([p, angle]))
        assert_allclose(gradient, [np.log(1 / p - 1), 0], atol=1e-12)
        assert_allclose(hessian, [[-1 / (p * (1 - p)), 0], [0, 0]], atol=1e-11)


def test_currents_and_entropy_rate_at_equal_populations():
    def flows(beta):
        model = dynamics.build_model("floquet", HARDWARE._replace(omega_cold=2.5), beta, 1.0)
        limit = dynamics.limit_cycle(model)
        return jnp.stack([limit.power, limit.entropy_rate, limit.time, limit.efficiency])

    second, first = with_second(flows)(0.5)
    # The flow is J₁² δp/(τ_h + τ_c), and each excitation that it moves produces β_c ω_c − β_h ω_h.
    slope = float(-5 * mp.besselj(1, 0.08) ** 2 / 80 / (2 * mp.cosh(1.25)) ** 2)
    assert_allclose(first[:2], [2.5 * slope, 0], rtol=1e-12, atol=1e-20)
    assert_allclose(second[1], -10 * slope, rtol=1e-12)


@pytest.mark.slow
def test_the_settling_time():
    def settling(x):
        model = dynamics.build_model("always-on", dynamics.Hardware(5.0, 3.0, *x[:3]), 0.1, 1.0, x[3])
        return dynamics.settling_time(model)

    def expected(x, orders):
        return float(
            mp.diff(lambda *x: mp.log(100) / exact.slowest_mode(*x), x, orders.tolist(), direction=1)
        )

    derivatives, axes = with_second(settling), np.eye(4, dtype=int)
    for x in [[20, 60, 0.1, 0.02], [20, 60, 0.01, 0], [20, 20, 0.1, 0]]:
        hessian, gradient = derivatives(np.array(x))
        assert_allclose(gradient, [expected(x, a) for a in axes], rtol=1e-12, atol=1e-11)
        assert_allclose(hessian, [[expected(x, a + b) for a in axes] for b in axes], rtol=1e-10, atol=1e-9)

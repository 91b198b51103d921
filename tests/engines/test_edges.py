"""At s = 0 the slopes in s are infinite. Every other derivative must come out, in every mode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ottojax as oj
from tests import reference
from tests.reference import mp

both = pytest.mark.parametrize("name", ["four-stroke", "on-off"])
FLOORS = {"four-stroke": lambda hot, cold: (mp.sqrt(hot) + mp.sqrt(cold)) ** 2, "on-off": lambda *x: sum(x)}


def stacked(function):
    return lambda x: jnp.stack(function(*x)[:-1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "inner", "outer"),
    [
        ("four-stroke", jax.jacfwd, jax.jacrev),
        ("four-stroke", jax.jacrev, jax.jacfwd),
        ("on-off", jax.jacfwd, jax.jacfwd),
        ("on-off", jax.jacrev, jax.jacrev),
    ],
)
def test_physical_derivatives_with_no_time_for_the_drive(name, inner, outer):
    slopes = inner(stacked(oj.engines.get(name).optimize_physical))
    both_orders = jax.jit(outer(lambda x: (slopes(x),) * 2, has_aux=True))
    for taus in [(1.0, 1.0), (1.0, 30.0)]:
        hessian, jacobian = both_orders(np.array([*taus, 0]))
        first, second = reference.derivatives(lambda *x: [FLOORS[name](*x)], taus)
        assert_allclose(jacobian[0, :2], first[0], rtol=1e-14)
        assert_allclose(hessian[0, :2, :2], second[0], rtol=1e-14, atol=1e-20)
        assert not np.any(jacobian[1:, :2])
        assert not np.any(hessian[1:, :2, :2])
        assert np.isposinf(jacobian[:, 2]).all()
        beside = np.inf * np.sign(both_orders(np.array([*taus, 1e-15]))[0][:, 2])
        np.testing.assert_array_equal(hessian[:, 2], beside)
        np.testing.assert_array_equal(hessian[:, :, 2], beside)


@pytest.mark.slow
@both
def test_second_derivatives_at_zero_are_the_limits_of_those_beside_it(name):
    hessian = jax.jit(jax.hessian(stacked(oj.engines.get(name).optimize)))
    at, beside = hessian(np.array([0, 0.5])), hessian(np.array([1e-12, 0.5]))
    assert_allclose(at, np.where(abs(beside) > 1e3, np.copysign(np.inf, beside), beside), atol=2e-3)


@pytest.mark.slow
@both
def test_a_point_at_zero_spoils_no_other(name):
    gradient = jax.grad(lambda s: oj.engines.get(name).optimize(s, 0.5).time[1])(np.array([0.0, 1]))
    expected, _ = reference.derivatives(lambda s: reference.optimum(name, s, mp.mpf(0.5)), [1.0])
    assert_allclose(gradient, [0, expected[0, 0]], rtol=1e-12)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_the_limits_have_their_derivatives_at_zero(mode):
    limits = oj.four_stroke.small_s, oj.on_off.small_s, oj.on_off.small_kappa
    slopes = mode(lambda x: jnp.stack([limit(*x) for limit in limits]))
    hessian, jacobian = jax.jit(mode(lambda x: (slopes(x),) * 2, has_aux=True))(np.array([0, 0.5]))
    assert jacobian.tolist() == [[np.inf, 1], [np.inf, 0], [np.inf, 0]]
    assert hessian[:, 1, 1].tolist() == [0, 0, 0]


@both
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_time_that_underflows_is_not_taken_for_zero(name, dtype):
    engine, tiny = oj.engines.get(name), np.finfo(dtype).tiny
    assert not engine.optimize(dtype(tiny / 10), 0.5).converged
    assert engine.optimize(dtype(-0.0), 0.5).converged
    for tau, time in [(1e-9, tiny / 10), (1e9, tiny * 10)]:
        assert not engine.optimize_physical(tau, tau, dtype(time)).converged


@both
def test_a_python_float_beyond_float32_is_flagged(name):
    engine, half = oj.engines.get(name), np.float32(0.5)
    assert engine.optimize(0.0, half).converged
    for value in (1e-50, 1e-42, 1e50):
        assert not engine.optimize(value, half).converged
        assert not engine.optimize_physical(half, half, value).converged
        assert not engine.optimize_physical(value, half, half).converged
    assert not engine.optimize(half, 1e-50).converged
    assert engine.optimize(half, 0.5).time.dtype == np.float32
    traced = jax.jit(lambda s: engine.optimize(s, half).converged)
    assert [traced(s) for s in (0.0, 1e-50, 1.0, 1e50)] == [True, False, True, False]

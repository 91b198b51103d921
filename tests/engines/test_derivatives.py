import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ottojax as oj
from tests import reference
from tests.reference import mp

INNER = (1e-6, 1e6), (1e-4, 1.0)
both = pytest.mark.parametrize("name", ["four-stroke", "on-off"])


def outputs(function, **options):
    return lambda x: jnp.stack(function(*x, **options)[:-1])


def points():
    s, kappa = reference.sample(*INNER, 40)
    beside_one = [
        (s, kappa) for s in (1e-6, 0.1, 30, 1e6) for kappa in (1, 1 - 2**-53, 1 - 1e-9, 0.9999, 0.996, 0.99)
    ]
    return np.array([*zip(s, kappa, strict=True), *beside_one])


@functools.cache
def expected(name):
    found = [reference.derivatives(functools.partial(reference.optimum, name), x) for x in points()]
    return tuple(map(np.array, zip(*found, strict=True)))


@both
@pytest.mark.parametrize("method", ["root", "optax"])
def test_first_derivatives(name, method):
    f, (jacobian, _) = outputs(oj.engines.get(name).optimize, method=method), expected(name)
    # The whole Jacobian at once: an infinite slope in one output must not spoil the others.
    found = jax.jit(jax.vmap(jax.jacrev(f)))(points())
    assert_allclose(found[:, :2, 0], jacobian[:, :2, 0], rtol=1e-9)
    assert_allclose(found[:, :2, 1], jacobian[:, :2, 1], rtol=1e-9, atol=1e-13)
    assert_allclose(found[:, 2:, 0], jacobian[:, 2:, 0], rtol=1e-8)
    finite = (points()[:, 1] < 1) | (name == "on-off")
    assert_allclose(found[finite, 2:, 1], jacobian[finite, 2:, 1], rtol=1e-8)
    assert np.isfinite(found).all()


@pytest.mark.slow
@both
def test_second_derivatives(name):
    f, (_, hessian) = outputs(oj.engines.get(name).optimize), expected(name)
    found = jax.jit(jax.vmap(jax.hessian(f)))(points())
    assert_allclose(found[..., 0, 0], hessian[..., 0, 0], rtol=1e-7)
    assert_allclose(found[:, :2], hessian[:, :2], rtol=1e-7, atol=1e-12)


@both
def test_float32_gradients_are_finite_and_close(name):
    f = outputs(oj.engines.get(name).optimize)
    found = jax.jit(jax.vmap(jax.jacfwd(f)))(points().astype(np.float32))
    assert found.dtype == np.float32
    assert np.isfinite(found).all()
    assert_allclose(found[:, 0], expected(name)[0][:, 0], rtol=1e-4, atol=1e-6)


@both
def test_derivatives_at_the_floor(name):
    by_s, by_kappa = jax.grad(lambda *x: oj.engines.get(name).optimize(*x).time, (0, 1))(0.0, 0.5)
    assert (by_s, by_kappa) == (np.inf, float(name == "four-stroke"))


@pytest.mark.slow
@both
def test_physical_derivatives_through_equal_relaxation_times(name):
    x = np.array(
        [
            [1, 1, 0.3],
            [1, 1 + 1e-9, 40],
            [1 + 1e-9, 1, 1e-5],
            [0.01, 3, 0.5],
            [2e3, 0.2, 7],
            [2e-5, 6e-5, 1e-5],
        ]
    )
    f = outputs(oj.engines.get(name).optimize_physical)
    found = jax.jit(jax.vmap(lambda x: (jax.jacrev(f)(x), jax.hessian(f)(x))))(x)
    for point, jacobian, hessian in zip(x, *found, strict=True):
        first, second = reference.derivatives(reference.PHYSICAL[name], point)
        assert_allclose(jacobian, first, rtol=1e-9, atol=1e-30)
        assert_allclose(hessian, second, rtol=1e-7, atol=1e-13 * abs(second).max())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "exact", "x"),
    [
        (
            oj.four_stroke.time,
            reference.four_stroke_time,
            [[1, 0.3, 2, 3], [1e9, 0.5, 10, 150], [1, 0.01, 4, 1e-3], [1, 0.999, 1, 1.09]],
        ),
        (
            oj.on_off.time,
            reference.on_off_time,
            [[1, 1, 2], [1e-3, 1, 0.1], [1e9, 1, 35], [1, 0.01, 4], [2, 0.999, 1]],
        ),
        (oj.floquet.time, lambda s: 1 / mp.besselj(1, 1 / s) ** 2, [[0.011], [0.4], [3], [1e6]]),
        (oj.always_on.time, lambda s: 1 + (s / mp.pi) ** 2, [[1e-3], [5]]),
        (oj.crossover, reference.crossover, [[1], [1e-3]]),
    ],
    ids=["four-stroke", "on-off", "floquet", "always-on", "crossover"],
)
def test_derivatives_of_the_expressions(function, exact, x):
    def f(x):
        return function(*x)

    x = np.array(x, float)
    found = jax.jit(jax.vmap(lambda x: (jax.grad(f)(x), jax.hessian(f)(x))))(x)
    for point, gradient, hessian in zip(x, *found, strict=True):
        first, second = reference.derivatives(lambda *x: [exact(*x)], point)
        assert_allclose(gradient, first[0], rtol=1e-9, atol=1e-14)
        assert_allclose(hessian, second[0], rtol=1e-7, atol=1e-13)


def test_four_stroke_expression_with_equal_strokes_at_kappa_one():
    first, _ = reference.derivatives(lambda *x: [reference.four_stroke_time(*x)], [1.0, 1.0, 2.0, 2.0])
    assert_allclose(jax.grad(oj.four_stroke.time, (0, 1, 2, 3))(1.0, 1.0, 2.0, 2.0), first[0], rtol=1e-12)


@pytest.mark.parametrize("name", oj.engines.NAMES)
def test_elasticities_of_times_sum_to_one(name):
    engine = oj.engines.get(name)
    values = 10 ** np.random.default_rng(0).uniform(-2, 3, (3, 50))
    values[1, 0] = values[0, 0]
    if engine.operation.domain.includes_lower:
        values[2, 1] = 0
    found = oj.sensitivity(name, *values)
    assert_allclose(sum(found[p.name] for p in engine.physical_parameters if p.is_time), 1, rtol=1e-12)


def test_elasticities_by_name_and_from_dimensionless_values():
    x = [0.5, 2.0, 3.0]  # κ = 0.8, and √(τ_h τ_c) = 1
    first, _ = reference.derivatives(lambda *x: [mp.log(reference.on_off_physical(*x)[0])], x)
    for found in (
        oj.sensitivity("on-off", t_pulse=3, tau_cold=2, tau_hot=0.5),
        oj.sensitivity("on-off", s=3, kappa=0.8),
    ):
        assert list(found) == ["tau_hot", "tau_cold", "t_pulse"]
        assert_allclose(list(found.values()), first[0] * x, rtol=1e-10)
    with pytest.raises(ValueError, match="needs tau_hot, tau_cold, t_pulse"):
        oj.sensitivity("on-off", tau_hot=1, tau_cold=2, t_ramp=3)

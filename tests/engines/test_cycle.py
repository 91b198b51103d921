import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ottojax as oj
from tests.reference import mp


def gap(omega_hot, omega_cold, beta_hot, beta_cold):
    return 1 / (1 + mp.exp(mp.mpf(beta_hot) * omega_hot)) - 1 / (1 + mp.exp(mp.mpf(beta_cold) * omega_cold))


@pytest.mark.parametrize(
    ("point", "is_engine"),
    [
        ((2.0, 1.5, 1.0, 2.0), True),
        ((2.0, 1.5, 1e-12, 2e-12), True),
        ((2.0, 1.5, 300.0, 1e4), True),
        ((2.0, 1.5, 0.0, 1.0), True),
        ((2.0, 0.5, 1.0, 2.0), False),
        ((1.0, 1.5, 1.0, 2.0), False),
        ((2.0, 1.0, 1.0, 2.0), False),
    ],
)
def test_ideal_cycle(point, is_engine):
    (hot, cold, *_), delta = point, float(gap(*point))
    cycle = oj.ideal_cycle(*point)
    assert_allclose(
        cycle[:-1], [delta, (hot - cold) * delta, hot * delta, -cold * delta, 1 - cold / hot], rtol=1e-13
    )
    assert cycle.is_engine == is_engine


def test_max_work_meets_the_published_two_level_engine():
    best = oj.max_work(1.0, 2.0)
    power = oj.power(best.work, oj.four_stroke.optimize_physical(1.0, 1.0, 0.0).time)
    assert_allclose(
        [best.omega_hot, best.omega_cold, power], [2.032739806392, 1.430376455748, 0.009288433845439], 1e-12
    )


def test_max_work_from_nearly_equal_to_very_unequal_temperatures():
    beta_cold = 3 * np.array([1 + 1e-12, 1 + 1e-6, 1.01, 2, 50, 1e6, 1e12])
    best = oj.max_work(3.0, beta_cold)
    assert best.converged.all()
    for beta, *found in zip(beta_cold, *map(np.asarray, best[:-1]), strict=True):

        def work(hot, cold, beta=beta):
            return (hot - cold) * gap(hot, cold, 3, beta)

        slopes = [lambda h, c, order=order: mp.diff(work, (h, c), order) for order in ((1, 0), (0, 1))]
        omegas = mp.findroot(slopes, found[1:], tol=1e-60)
        assert_allclose(found, np.array([work(*omegas), *omegas], float), rtol=1e-12)


@pytest.mark.slow
def test_max_work_is_differentiable():
    best = oj.max_work(1.0, 2.0)
    at_fixed_frequencies = jax.grad(
        lambda beta: oj.ideal_cycle(best.omega_hot, best.omega_cold, 1.0, beta).work
    )
    assert_allclose(
        jax.grad(lambda beta: oj.max_work(1.0, beta).work)(2.0), at_fixed_frequencies(2.0), rtol=1e-10
    )


def test_max_work_needs_a_colder_cold_bath():
    with pytest.raises(ValueError, match=r"beta_cold = 1.0 is outside its range \(beta_hot = 2.0, inf\)"):
        oj.max_work(2.0, 1.0)
    traced = jax.jit(oj.max_work)(2.0, 1.0)
    assert np.isnan(traced[:-1]).all()
    assert not traced.converged


def test_a_bath_at_zero_temperature():
    x = mp.findroot(lambda x: mp.diff(lambda x: x / (1 + mp.exp(x)), x), 1.3)
    best = oj.max_work(2.0, np.inf)
    assert_allclose(best[:3], [float(x / (1 + mp.exp(x)) / 2), float(x / 2), 0], rtol=1e-15)
    assert best.converged
    p = 1 / (1 + np.exp(2))
    work, slopes = jax.value_and_grad(lambda x: oj.ideal_cycle(*x).work)(np.array([2.0, 1.5, 1.0, np.inf]))
    assert_allclose([work, *slopes], [p / 2, p - p * (1 - p) / 2, -p, -p * (1 - p), 0], rtol=1e-14)
    assert oj.ideal_cycle(2.0, 1.5, np.inf, np.inf).work == 0

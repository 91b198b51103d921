import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from ottojax.numerics.optimisation.roots import rough_power
from ottojax.numerics.special.arcsinh import arcsinh_and_gap, atanh_gap
from ottojax.numerics.special.elementary import bose, coth_core, coth_terms, coth_terms_from
from tests.reference import mp

precisions = pytest.mark.parametrize("dtype", [np.float64, np.float32])


def check(found, exact, x, roundings):
    expected = np.array([exact(mp.mpf(float(value))) for value in x], float).T
    info = np.finfo(x.dtype)
    assert_allclose(found, expected, rtol=roundings * info.eps, atol=info.tiny * 1e6)


@precisions
def test_arcsinh_and_gap(dtype):
    x = np.r_[np.geomspace(1e-9, 1e15, 100), np.linspace(0.3, 1.5, 100)].astype(dtype)
    found = jax.jit(lambda x: arcsinh_and_gap(x, jnp.sqrt(1 + x * x)))(x)
    check(found, lambda x: (mp.asinh(x), x * mp.sqrt(1 + x * x) - mp.asinh(x)), x, 50)


@precisions
def test_atanh_gap(dtype):
    growth = np.r_[np.geomspace(1e-9, 1e37, 100), np.linspace(0.5, 4.5, 101)].astype(dtype)
    check(jax.jit(atanh_gap)(growth / 16), lambda x: mp.log1p(x) / 2 - x / (2 + x), growth, 50)


@precisions
@pytest.mark.parametrize("terms", [coth_terms, lambda x: coth_terms_from(x, coth_core(x))])
def test_coth_terms(terms, dtype):
    def exact(x):
        p, q = x * mp.coth(x), (x / mp.sinh(x)) ** 2
        return p - 1, p - q, q

    x = np.r_[np.geomspace(1e-9, 1e30, 100), np.linspace(0.4, 0.6, 50)].astype(dtype)
    check(jax.jit(terms)(x), exact, x, 50)


@precisions
def test_bose_and_its_derivative_up_to_large_arguments(dtype):
    x = np.array([1e-9, 0.3, 0.999, 1.001, 30, 40, 800], dtype)
    found = jax.jit(jax.vmap(jax.value_and_grad(bose)))(x)
    check(found, lambda x: (1 / mp.expm1(x), -1 / (2 * mp.sinh(x / 2)) ** 2), x, 10)


@pytest.mark.parametrize("exponent", [2 / 3, -1 / 3])
def test_rough_power(exponent):
    x = np.geomspace(1e-30, 1e30, 5000, dtype=np.float32)
    assert_allclose(rough_power(x, exponent), x.astype(float) ** exponent, rtol=0.06)

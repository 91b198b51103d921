import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from ottojax.numerics.algebra.exponential import expm1

RNG = np.random.default_rng(0)
# Norms that need none, a few and many doublings, side by side in one batch.
MATRICES = (RNG.normal(size=(3, 4, 4)) - 3 * np.eye(4)) * np.array([1e-3, 1, 8])[:, None, None]
CHANGE, WEIGHTS = RNG.normal(size=(2, 4, 4))


def exponential(matrix):
    return expm1(matrix, abs(matrix).sum(axis=0).max())


def weighted(matrix):
    return (WEIGHTS * exponential(matrix)).sum()


def test_values_and_both_modes_match_scipy():
    values, slopes = jax.jit(jax.vmap(lambda a: jax.jvp(exponential, (a,), (CHANGE,))))(MATRICES)
    gradients = jax.jit(jax.vmap(jax.grad(weighted)))(MATRICES)
    for matrix, value, slope, gradient in zip(MATRICES, values, slopes, gradients, strict=True):
        whole, frechet = scipy.linalg.expm_frechet(matrix, CHANGE)
        np.testing.assert_allclose(value, whole - np.eye(4), rtol=0, atol=1e-13)
        np.testing.assert_allclose(slope, frechet, rtol=0, atol=1e-13)
        np.testing.assert_allclose(
            gradient, scipy.linalg.expm_frechet(matrix.T, WEIGHTS)[1], rtol=0, atol=1e-13
        )


def test_second_derivatives_in_every_mode():
    # The corner of this block matrix's exponential is half the second derivative.
    blocks = np.kron(np.eye(3), MATRICES[1]) + np.kron(np.eye(3, k=1), CHANGE)
    expected = 2 * (WEIGHTS * scipy.linalg.expm(blocks)[:4, 8:]).sum()

    def along(x):
        return weighted(MATRICES[1] + x * CHANGE)

    for outer, inner in [(jax.jacfwd, jax.jacrev), (jax.jacrev, jax.jacrev), (jax.jacrev, jax.jacfwd)]:
        np.testing.assert_allclose(jax.jit(outer(inner(along)))(jnp.zeros(())), expected, rtol=1e-12)

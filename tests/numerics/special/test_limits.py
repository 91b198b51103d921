"""Limits at zero, of formulas that turn into rounding noise on the way."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ottojax.numerics.special.limits import limit_at_zero

# Functions of x = βω, and their limits.
CASES = [
    (lambda x: x * (1 + 2 / (jnp.exp(x) - 1)), 2),
    (lambda x: x * (jnp.exp(x) + 1) / (jnp.exp(x) - 1), 2),
    (lambda x: x / jnp.tanh(x), 1),
    (lambda x: x / (1 - jnp.exp(-x)), 1),
    (lambda x: 0.1 + (1 - jnp.exp(-x)) / x, 1.1),
    (lambda x: ((1 - jnp.exp(-x)) / x) ** 2, 1),
    (lambda x: jnp.log(1 + x) / x, 1),
    (lambda x: 1 / (1 + x**2), 1),
    (lambda x: x**2 / (jnp.exp(x) - 1), 0),
    (lambda x: x**1.5 * (1 + 2 / (jnp.exp(x) - 1)), 0),
    (lambda x: x**0.1, 0),
    (lambda x: jnp.exp(-1 / x), 0),
    (lambda x: jnp.where(x > 1, jnp.ones_like(x), 0), 0),
    (lambda x: 0 * x, 0),
    (lambda x: 0 * x / (jnp.exp(x) - 1), 0),
    (lambda x: 1 / (jnp.exp(x) - 1), math.inf),
    (lambda x: jnp.sqrt(x) * (1 + 2 / (jnp.exp(x) - 1)), math.inf),
    (lambda x: 1 / jnp.tanh(x), math.inf),
    (lambda x: abs(jnp.log(x)), math.inf),
]


@jax.jit
def limit(choice, beta):
    functions = [function for function, _ in CASES]
    return limit_at_zero(
        lambda w: jax.lax.switch(choice, functions, beta * w), jnp.ones_like(beta), True
    ).value


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 1e-3)])
@pytest.mark.parametrize("choice", range(len(CASES)))
def test_a_limit_at_any_temperature(choice, dtype, tolerance):
    betas = np.append([1, 2, 80, 6000], 10 ** np.random.default_rng(0).uniform(-4, 7, 100)).astype(dtype)
    found = [float(limit(choice, beta)) for beta in betas]
    assert found == pytest.approx([CASES[choice][1]] * len(betas), rel=tolerance, abs=0)


def test_a_limit_that_float32_cannot_reach_is_not_taken_for_zero():
    def function(x):
        return (1 - jnp.cos(x)) / x**2

    found = jax.vmap(
        lambda beta: limit_at_zero(lambda w: function(beta * w), jnp.ones_like(beta), True).value
    )(np.geomspace(1e-2, 1e4, 100, dtype=np.float32))
    assert (np.isinf(found) | np.isclose(found, 0.5, rtol=1e-2)).all()

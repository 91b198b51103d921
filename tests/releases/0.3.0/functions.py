"""Sweeps of machines, as a user of 0.3.0 wrote them."""

import jax.numpy as jnp

from ottojax import machines
from ottojax.machines import NUMBER, SIGMA_X, Bath, Lead, Stroke


def dot(mu):
    """It counts particles, and stores a status and the ratios."""
    leads = [Lead("hot", 0.5, 0.0, machines.lowering(), 0.1), Lead("cold", 2.0, mu, machines.lowering(), 0.1)]
    return machines.steady_state(NUMBER, leads, noise=True)


def oscillator(beta):
    """Its state is a covariance matrix."""
    (q,), (p,) = machines.quadratures(1)
    return machines.steady_state((p @ p + q @ q) / 2, [Bath("hot", beta, q, 0.1), Bath("cold", 2.0, q, 0.2)])


def modulated(depth):
    """Its numbers depend on the time steps and on the harmonics."""
    baths = [Bath("hot", 0.2, SIGMA_X, 0.01), Bath("cold", 3.0, SIGMA_X, 0.02)]
    stroke = Stroke(2 * jnp.pi, lambda t: (1.3 + depth * jnp.cos(t)) * NUMBER, baths)
    return machines.limit_cycle(stroke, equation="floquet")


SWEEPS = {
    "dot.zarr": (dot, {"mu": [0.2, 0.5]}),
    "oscillator.nc": (oscillator, {"beta": [0.5, 1.0]}),
    "modulated.csv": (modulated, {"depth": [0.1, 0.4]}),
}

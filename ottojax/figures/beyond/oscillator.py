"""Erdman and Noé's oscillator engine, H = p²/2 + ω²q²/2, which touches one bath at a time or neither."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike

from ottojax import machines

BETA_HOT, BETA_COLD, RATE = 1 / 4.98309, 2.0, 0.6  # each bath relaxes the energy at this rate
LOWEST, HIGHEST = 1.0, 1.99324  # of ω
STEP = 0.2  # the learner's
BOUNDS, CHOICES = {"omega": (LOWEST, HIGHEST)}, {"contact": (-1, 0, 1)}  # cold, neither and hot
# Of the Otto cycle between the two limits, if it is slow.
WORK = (HIGHEST - LOWEST) * (1 / np.expm1(BETA_HOT * HIGHEST) - 1 / np.expm1(BETA_COLD * LOWEST))

(Q,), (P,) = machines.quadratures(1)


def hamiltonian(omega: ArrayLike) -> machines.Form:
    """With unit mass."""
    return P @ P / 2 + Q @ Q * omega**2 / 2


def baths(contact: Array) -> list[machines.Bath]:
    """Between the choices, one bath is partly in contact."""
    return [
        machines.Bath(name, beta, Q, machines.bosonic(machines.ohmic(2 * RATE * jnp.maximum(share, 0)), beta))
        for name, beta, share in (("hot", BETA_HOT, contact), ("cold", BETA_COLD, -contact))
    ]


def stroke(duration: Array, omega: Array, contact: Array) -> machines.Stroke:
    """One step."""
    return machines.Stroke(duration, hamiltonian(omega), baths(contact))


def power(flows: machines.Flows) -> Array:
    """The objective."""
    return flows.power

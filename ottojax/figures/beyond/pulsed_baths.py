"""The two-qubit engine with its drive and both contacts free, and the family of cycles that a search finds.

In that family the drive stays on. The cold bath is pulsed, and the faster, hot one is pulsed in the middle
of each of its pulses. Times are in units of √(τ_h τ_c).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ottojax import control, machines
from ottojax.compiler.batches import in_batches
from ottojax.figures.recipe import converged
from ottojax.numerics.algebra import exponential, matrices
from ottojax.numerics.optimisation.descent import minimize

ABSENT = 1e-9  # a step that is this short, in radians of the drive, is left out
BATCH = 64


class Schedule(NamedTuple):
    """A cycle of four steps: both baths, the cold one alone, neither, and the cold one alone again.

    Attributes:
        time: S*.
        s_both: Infinite for the always-on engine.
        s_cold: Of each of the two steps.
        s_neither: Zero if the cold bath stays on.
        urge: The fall of T* for each unit of time that a first, short step with neither bath would last.
        converged: Whether this is a local minimum.
    """

    time: np.ndarray
    s_both: np.ndarray
    s_cold: np.ndarray
    s_neither: np.ndarray
    urge: np.ndarray
    converged: np.ndarray


def asymmetry(kappa: ArrayLike) -> np.ndarray:
    """σ = √(τ_c/τ_h)."""
    return (1 + np.sqrt(1 - np.square(kappa))) / kappa


def _product(x: Array, y: Array) -> Array:
    # The last row is a running sum and the last column a source, so neither is summed over.
    return sum(x[..., :, k, None] * y[..., None, k, :] for k in range(3))  # type: ignore[return-value]


def _time(angles: Array, hot: Array, cold: Array) -> Array:
    """ΩT* from the closed equations of `dynamics.two_qubits`, for rates in units of Ω."""

    def generator(hot: Array | float, cold: Array | float) -> Array:
        return jnp.array(
            [[-hot, 0, 0.5, 0], [0, -cold, 0.5, 0], [-1, -1, -(hot + cold) / 2, 1], [0, cold, 0, 0]]
        )

    generators = jnp.stack([generator(hot, cold), generator(0.0, cold), generator(0.0, 0.0)])
    norms, spans = 2 + jnp.array([hot + cold, cold, 0])[:, None, None], angles[:, None, None]
    both, alone, neither = exponential.expm1(generators * spans, norms * spans, _product)
    cycle = both
    for step in (alone, neither, alone):
        cycle = matrices.compose(step, cycle, _product)
    state = matrices.solve_three(cycle[:3, :3], -cycle[:3, 3])
    return (angles.sum() + angles[1]) / ((cycle[3, :3] * state).sum() + cycle[3, 3])


@jax.jit
@jax.vmap
def _best(hot: Array, cold: Array) -> tuple[Array, ...]:
    start = jnp.array([(2 + jnp.log(hot)) / hot, 0.3 + 0.7 / (1 + cold), cold / (1 + cold / 2)])
    # With equal baths the second angle is zero with zero slope, so its bound is moved out of the way.
    shift = jnp.array([0, 0.1 / (1 + cold), 0])
    best = minimize(lambda x: _time(x - shift, hot, cold), start + shift, lower=ABSENT, steps=0)
    angles = jnp.where(best.x - shift > 2 * ABSENT, best.x - shift, 0)
    closed = angles + angles[2] * jnp.array([0, 0.5, -1])
    slope = jax.jvp(lambda x: _time(x, hot, cold), (closed,), (jnp.array([0, -0.5, 1]),))[1]
    return _time(angles, hot, cold), angles, -slope, best.converged


def fastest(s: ArrayLike, kappa: ArrayLike) -> Schedule:
    """The best of the family. That is the always-on engine as long as Ωτ_h ≥ 1."""
    s, kappa = np.broadcast_arrays(np.asarray(s, float), np.asarray(kappa, float))
    sigma, radian = asymmetry(kappa), s / math.pi
    pulsed = sigma * radian > 1
    time, urge, good = np.array(1 + radian**2), np.full(s.shape, np.nan), np.ones(s.shape, bool)
    durations = np.tile([math.inf, 0, 0], (*s.shape, 1))
    if pulsed.any():
        rates = (radian * sigma)[pulsed], (radian / sigma)[pulsed]
        value, angles, urge[pulsed], good[pulsed] = in_batches(_best, *rates, length=BATCH)
        time[pulsed], durations[pulsed] = value * (radian * kappa / 2)[pulsed], angles * radian[pulsed, None]
    good &= ~((durations[..., 1] == 0) & (kappa < 1) & pulsed)  # it must not end on the far side of zero
    both, cold, neither = np.moveaxis(durations, -1, 0)
    return converged("pulsed baths", Schedule(time, both, cold, neither, urge, good))


def search(s: float, kappa: float, steps: int) -> tuple[float, control.BestCycle]:
    """S* and the cycle that `control.maximize` finds on the master equation, knowing of no family."""
    sigma, one, number = float(asymmetry(kappa)), np.eye(2), machines.NUMBER
    exchange = np.zeros((4, 4))
    exchange[1, 2] = exchange[2, 1] = math.pi / s / 2

    def stroke(duration: Array, drive: Array, hot: Array, cold: Array) -> machines.Stroke:
        baths = [
            machines.Bath("hot", 0.1, np.kron(machines.SIGMA_X, one), hot * sigma, 5 * np.kron(number, one)),
            machines.Bath(
                "cold", 1.0, np.kron(one, machines.SIGMA_X), cold / sigma, 3 * np.kron(one, number)
            ),
        ]
        return machines.Stroke(duration, drive * exchange, baths)

    bounds = dict.fromkeys(("drive", "hot", "cold"), (0.0, 1.0))
    best = control.maximize(lambda flows: flows.power, stroke, bounds, steps, (s / 300, 2 * s))
    work = (5 - 3) * (1 / (1 + math.exp(0.1 * 5)) - 1 / (1 + math.exp(1.0 * 3)))
    return work / best.value * kappa / 2, best

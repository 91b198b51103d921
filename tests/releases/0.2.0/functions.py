"""Sweeps of machines, as a user of 0.2.0 wrote them. `gain` stands for a later change of the function."""

import jax.numpy as jnp
import numpy as np

from ottojax.machines import NUMBER, SIGMA_X, SIGMA_Z, Bath, Stroke, evolve, limit_cycle, steady_state


def conductor(beta, rate, gain=1.0):
    """Its power is rounding. So are its currents at beta = 2, and at rate = 0 it has no one steady state."""
    baths = [Bath("hot", beta, SIGMA_X, gain * rate), Bath("cold", 2.0, SIGMA_X, 0.7 * rate)]
    return steady_state(1.3 * NUMBER + 0.2 * SIGMA_X, baths, noise=True)


def engine(gap, gain=1.0):
    """Driven, so that its numbers depend on the time steps."""
    hot = Stroke(1.0, lambda t: (gap + 0.1 * t) * NUMBER + 0.2 * SIGMA_X, [Bath("hot", 0.3, SIGMA_X, gain)])
    cold = Stroke(1.5, NUMBER, [Bath("cold", 2.0, SIGMA_X, 1.0)])
    return {"cycle": limit_cycle([hot, cold]), "gap_squared": gap**2}


def cooling(rate, gain=1.0):
    """The heat of the bath that only dephases is rounding."""
    tilted = 0.6 * SIGMA_Z + 0.8 * SIGMA_X
    baths = [Bath("cold", 1.0, SIGMA_X, gain * rate), Bath("noise", 1.0, tilted, 0.1)]
    return evolve([Stroke(1.0, tilted, baths)], np.array([0.5, 4.0]), jnp.eye(2) / 2)


GRID = {"beta": [0.5, 2.0], "rate": [0.0, 0.3, 1.0]}
SWEEPS = {
    "conductor.zarr": (conductor, {**GRID, "variables": ["power", "error"], "derivatives": True}),
    "conductor.nc": (conductor, {**GRID, "derivatives": True}),
    "conductor.csv": (conductor, {**GRID, "variables": ["state", "currents"], "dtype": "float32"}),
    "engine.csv": (engine, {"gap": [1.0, 2.0], "variables": ["cycle"]}),
    "cooling.zarr": (cooling, {"rate": [0.2, 1.0]}),
}

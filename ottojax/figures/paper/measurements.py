"""Numbers measured on the engines, for the table of claims.

The solvers build S as a floor plus a positive excess, which would confirm the bounds by construction. So
S is taken here from the paper's own expressions, written out afresh, at the durations that a solver found.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from ottojax import engines
from ottojax.figures.recipe import converged
from ottojax.figures.solving import optimum
from ottojax.numerics.optimisation.descent import minimize

# The length of the cycle less s, then the time with the hot bath and with the cold one.
_CYCLES: dict[str, Callable[..., tuple[Any, Any, Any]]] = {
    "four-stroke": lambda hot, cold: (hot + cold, hot, cold),
    "on-off": lambda wait: (wait, wait, wait),
}


def expression(name: str, s: Any, sigma: Any, durations: Any, xp: Any = np) -> Any:
    """S of the four-stroke or the on-off engine at given durations, for σ on either side of 1."""
    total, hot, cold = _CYCLES[name](*durations)
    a, b = sigma * hot, cold / sigma
    return (s + total) / (sigma + 1 / sigma) * -xp.expm1(-a - b) / (xp.expm1(-a) * xp.expm1(-b))


def best_time(name: str, s: ArrayLike, kappa: ArrayLike = 1.0) -> np.ndarray:
    """The optimised S of any engine."""
    best, kappa = optimum(name, s, kappa), np.asarray(kappa)
    if name not in _CYCLES:
        return best.time
    durations = [getattr(best, duration.name) for duration in engines.get(name).durations]
    return expression(name, np.asarray(s), (1 + np.sqrt(1 - kappa**2)) / kappa, durations)


def exponent(function: Callable[[np.ndarray], np.ndarray], start: float) -> float:
    """The least-squares slope of ln|function| against ln s, over the decade above `start`."""
    s = np.geomspace(start, 10 * start, 11)
    return float(np.polyfit(np.log(s), np.log(abs(function(s))), 1)[0])


def by_physical_optimum(name: str, s: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """S from `optimize_physical`, in the unit √(τ_h τ_c)."""
    best = engines.get(name).optimize_physical(1 / sigma, sigma, s)
    return converged(f"{name} engine in physical variables", best).time / (sigma + 1 / sigma)


def by_minimize(name: str, s: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """S from `minimize` on `expression`, which knows nothing of κ or of the symmetry."""
    start = [1.0] * len(engines.get(name).durations)

    def point(s: jax.Array, sigma: jax.Array) -> Any:
        return minimize(partial(expression, name, s, sigma, xp=jnp), start, steps=0)

    return converged(f"{name} engine by minimize", jax.jit(jax.vmap(point))(s, sigma)).value


def mirror_gap(
    solve: Callable[[np.ndarray, np.ndarray], np.ndarray], s: ArrayLike, sigma: ArrayLike
) -> float:
    """The largest relative change of S under σ → 1/σ, over every pair of s and σ."""
    s, sigma = (x.ravel() for x in np.meshgrid(s, sigma))
    direct, mirrored = solve(np.tile(s, 2), np.r_[sigma, 1 / sigma]).reshape(2, -1)
    return float(np.max(abs(mirrored / direct - 1)))

r"""The ideal Otto cycle, which all engines share. Units have $\hbar = k_B = 1$.

With $p_k = 1/(1 + e^{\beta_k\omega_k})$ and $\delta p = p_h - p_c$,

$$W = (\omega_h - \omega_c)\,\delta p, \quad Q_h = \omega_h\,\delta p, \quad Q_c = -\omega_c\,\delta p,
\quad \eta = 1 - \omega_c/\omega_h, \quad P = W/T^*.$$
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike

from ottojax.arguments.checks import POSITIVE, REAL, UP_TO_INFINITY, Domain, checked, require_above
from ottojax.numerics.special.elementary import select

# At zero temperature W = ω_h p_h, which is largest at β_h ω_h = 1 + W₀(1/e), with Lambert's W₀.
_BEST_AT_ZERO = 1.2784645427610738


class Cycle(NamedTuple):
    """One fully thermalised cycle.

    Attributes:
        delta_p: The difference of the two thermal populations.
        work: W, positive when the machine delivers it.
        heat_hot: Q_h, taken from the hot bath.
        heat_cold: Q_c, taken from the cold bath.
        efficiency: η.
        is_engine: Whether ω_h > ω_c and β_h ω_h < β_c ω_c.
    """

    delta_p: Array
    work: Array
    heat_hot: Array
    heat_cold: Array
    efficiency: Array
    is_engine: Array


class MaxWork(NamedTuple):
    """The result of `max_work`.

    Attributes:
        work: The largest W.
        omega_hot: The hot frequency that gives it.
        omega_cold: The cold frequency that gives it.
        converged: Whether the residual test was met.
    """

    work: Array
    omega_hot: Array
    omega_cold: Array
    converged: Array


def over_temperature(energy: Array, beta: Array) -> Array:
    """βE. At zero temperature it is infinite for E > 0 and otherwise zero, and has no slope."""
    frozen = jnp.isinf(beta)
    return jnp.where(frozen & (energy > 0), math.inf, jnp.where(frozen, 0, beta) * energy)


def _population(x: Array) -> Array:
    decay = jnp.exp(-x)
    return decay / (1 + decay)


def _population_gap(x: Array, y: Array, gap: Array) -> Array:
    """p(x) − p(y), given gap = y − x. At a small gap the difference cancels, and the product does not."""
    near = abs(gap) < 1
    product = -_population(x) * (1 - _population(y)) * jnp.expm1(-jnp.where(near, gap, 0))
    return select(near, product, _population(x) - _population(y))


@checked(omega_hot=POSITIVE, omega_cold=POSITIVE, beta_hot=UP_TO_INFINITY, beta_cold=UP_TO_INFINITY)
def ideal_cycle(omega_hot: Array, omega_cold: Array, beta_hot: Array, beta_cold: Array) -> Cycle:
    """Work, heats and efficiency from the two frequencies and the two inverse temperatures.

    An infinite β is zero temperature.

    Examples:
        >>> cycle = oj.ideal_cycle(2.0, 1.5, 1.0, 2.0)
        >>> print(f"{cycle.work:.5f} {cycle.efficiency} {cycle.is_engine}")
        0.03589 0.25 True
    """
    hot, cold = over_temperature(omega_hot, beta_hot), over_temperature(omega_cold, beta_cold)
    delta_p, split = _population_gap(hot, cold, cold - hot), omega_hot - omega_cold
    is_engine = (split > 0) & (hot < cold)
    return Cycle(
        delta_p, split * delta_p, omega_hot * delta_p, -omega_cold * delta_p, split / omega_hot, is_engine
    )


@checked(work=REAL, time=POSITIVE)
def power(work: Array, time: Array) -> Array:
    """P = W/T*. Here `time` is T* itself, which is S (τ_h + τ_c).

    Examples:
        >>> print(oj.power(3.0, 2.0))
        1.5
    """
    return work / time


def max_work(beta_hot: ArrayLike, beta_cold: ArrayLike) -> MaxWork:
    """The two frequencies that maximise W at given inverse temperatures, with β_c > β_h > 0.

    An infinite β_c gives the limit of zero temperature, in which ω_c is zero.

    Examples:
        >>> best = oj.max_work(1.0, 2.0)
        >>> print(f"{best.omega_hot:.6f} {best.omega_cold:.6f} {best.work / 4:.6f}")
        2.032740 1.430376 0.009288
    """
    result = _max_work(beta_hot, beta_cold)
    require_above("beta_cold", beta_cold, "beta_hot", beta_hot)
    return result


@checked(beta_hot=POSITIVE, beta_cold=Domain(0.0, includes_upper=True))
def _max_work(beta_hot: Array, beta_cold: Array) -> MaxWork:
    from ottojax.numerics.optimisation.descent import minimize  # optax takes a moment to import

    # With β_h ω_h = x and β_c ω_c = x + carnot y, the problem stays well scaled as the temperatures meet.
    def loss(v: Array, ratio: Array, carnot: Array) -> Array:
        x, y = v
        return (ratio * y - x) * _population_gap(x, x + carnot * y, carnot * y) / carnot

    def point(ratio: Array, carnot: Array) -> tuple[Array, ...]:
        # x runs from 1.28 to 2.40 as the ratio goes from 0 to 1, and y ends at 1.20.
        best = minimize(loss, [1.28 + 1.12 * jnp.sqrt(ratio), 1.2 - jnp.log(ratio)], (ratio, carnot), steps=0)
        return *best.x, best.value, best.converged

    frozen = jnp.isinf(beta_cold)
    beta_cold = jnp.where(frozen, 2 * beta_hot, beta_cold)
    ratio, carnot = beta_hot / beta_cold, POSITIVE.spoil((beta_cold - beta_hot) / beta_cold)
    x, y, value, converged = (v.reshape(ratio.shape) for v in jax.vmap(point)(ratio.ravel(), carnot.ravel()))
    omega_hot, omega_cold = (x + 0 * carnot) / beta_hot, (x + carnot * y) / beta_cold
    found = -value * carnot**2 / beta_hot, omega_hot, omega_cold
    limit = (_BEST_AT_ZERO - 1) / beta_hot, _BEST_AT_ZERO / beta_hot, 0 * beta_hot
    work, omega_hot, omega_cold = (jnp.where(frozen, *both) for both in zip(limit, found, strict=True))
    return MaxWork(work, omega_hot, omega_cold, converged)

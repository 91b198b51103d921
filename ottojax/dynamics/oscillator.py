r"""The propagator of a pulse with the baths off: a damped Rabi oscillation.

The population difference $d$ and the exchange coherence $Y$ evolve by the exponential

$$\exp\begin{pmatrix} 0 & -\theta \\ \theta & -2\gamma \end{pmatrix}
  = \begin{pmatrix} 1 - D & -\theta S \\ \theta S & C \end{pmatrix},$$

with the pulse angle $\theta = \Omega t$ and the damping $\gamma = \gamma_\varphi t$. With
$r^2 = \gamma^2 - \theta^2$, $S = e^{-\gamma}\sinh(r)/r$, $D = 1 - e^{-\gamma}\cosh r - \gamma S$ and
$C = 1 - D - 2\gamma S$. As the pulse goes on, $dD = \theta S\,d\theta$ and $d(\theta S) = C\,d\theta$.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ottojax.numerics.special.elementary import horner, select

# Within |r²| ≤ 1 of critical damping, where r itself is not smooth, sinh(r)/r is a series in r².
_SINHC = tuple(1 / math.factorial(2 * n + 1) for n in range(9))
# There D cancels below this damping, and comes from dD/dt = Ω θ S instead, by Gauss's rule.
SHORT = 1.0
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    # Differentiating the coefficients, not each product, keeps Hessians quick to compile.
    return horner(coefficients, x)


@_polynomial.defjvp
def _polynomial_jvp(
    coefficients: tuple[float, ...], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    slopes = (*(n * c for n, c in enumerate(coefficients) if n), 0.0)
    return _polynomial(coefficients, *primals), _polynomial(slopes, *primals) * tangents[0]


@jax.custom_jvp
def decayed(x: Array) -> Array:
    """1 − exp(−x). JAX's own derivative of `expm1` is inexact for large x."""
    return -jnp.expm1(-x)


@decayed.defjvp
def _decayed_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return decayed(*primals), jnp.exp(-primals[0]) * tangents[0]


def _underdamped(damping: Array, square: Array) -> tuple[Array, ...]:
    turn, envelope = jnp.sqrt(-square), jnp.exp(-damping)
    sine, cosine = jnp.sin(turn / 2), jnp.cos(turn / 2)
    swing = 2 * envelope * sine * cosine / turn
    turned, friction = 2 * envelope * sine**2, damping * swing
    return decayed(damping) + turned - friction, swing, envelope - turned - friction


def _overdamped(angle: Array, damping: Array, square: Array) -> tuple[Array, ...]:
    r = jnp.sqrt(square)
    slow = angle * (angle / (damping + r))  # γ − r
    envelope, fast = jnp.exp(-slow) / (2 * r), jnp.exp(-2 * r)
    swing = envelope * (1 - fast)
    return decayed(slow) - slow * swing, swing, envelope * ((damping + r) * fast - slow)


def _critical(angle: Array, damping: Array, square: Array) -> tuple[Array, ...]:
    envelope, sinhc = jnp.exp(-damping), _polynomial(_SINHC, square)
    cosh, friction = jnp.sqrt(1 + square * sinhc**2), damping * sinhc
    x, weights = (jnp.array(v / 2, angle.dtype, ndmin=angle.ndim + 1) for v in (1 + _NODES, _WEIGHTS))
    samples = jnp.exp(-damping[..., None] * x) * _polynomial(_SINHC, square[..., None] * x**2)
    integral = (samples * (weights * x)).sum(axis=-1)
    drop = jnp.where(damping < SHORT, angle**2 * integral, 1 - envelope * (cosh + friction))
    return drop, envelope * sinhc, envelope * (cosh - friction)


def propagator(angle: Array, damping: Array) -> tuple[Array, ...]:
    """D, S and C. D keeps its relative precision when it is small, and C under strong damping."""
    square = (damping - angle) * (damping + angle)
    under, over = square < -1, square > 1
    # Each branch gets harmless arguments where it is not taken, or it would poison gradients.
    outer = select(
        under,
        _underdamped(damping, jnp.where(under, square, -1)),
        _overdamped(jnp.where(over, angle, 1), damping, jnp.where(over, square, 1)),
    )
    return select(under | over, outer, _critical(angle, damping, jnp.where(under | over, 0, square)))

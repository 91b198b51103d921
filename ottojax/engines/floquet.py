r"""The Floquet engine: one qubit whose frequency is modulated, with a bath on each first sideband.

$$S = 1/J_1(1/s)^2$$

Here $s = \omega_F/\Omega$, with $\omega_F = (\omega_h - \omega_c)/2$ and $\Omega$ the amplitude of the
modulation. S has a pole at each zero of $J_1$. They crowd towards $s = 0$, where S has no limit, so $s > 0$.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ottojax.arguments.checks import POSITIVE, checked
from ottojax.engines.description import (
    WEAK_DAMPING,
    ClosedForm,
    Condition,
    Drive,
    Engine,
    Hardware,
    PhysicalClosedForm,
    Variable,
)
from ottojax.numerics.special.bessel import j1
from ottojax.numerics.special.elementary import by_precision, horner

__all__ = ["BEST_S", "FLOOR", "large_s", "optimize", "optimize_physical", "time"]

# The first maximum of J₁, from mpmath's besseljzero(1, 1, derivative=1).
_PEAK_X, _PEAK = 1.8411837813406593, 0.5818652242815964

BEST_S = 1 / _PEAK_X
"""The s at which S is smallest, 0.5431."""

FLOOR = 1 / _PEAK**2
"""The smallest S, 2.9536."""


@checked(s=POSITIVE)
def time(s: Array) -> Array:
    """S = 1/J₁(1/s)².

    Examples:
        >>> print(f"{oj.floquet.time(1.0):.4f}")
        5.1641
    """
    return (1 / j1(1 / s)) ** 2


@checked(s=POSITIVE)
def large_s(s: Array) -> Array:
    """The limit s → ∞ of S: 1 + 4s²."""
    return 1 + 4 * s**2


@checked(s=POSITIVE)
def optimize(s: Array) -> ClosedForm:
    """S and its excess in the form that the other engines give. There is no duration to choose.

    `converged` is false so close to a pole that rounding in 1/s can move S by 1e-9 (1e-3 in float32).
    """
    x, value = 1 / s, time(s)
    bessel, slope = jax.jvp(j1, (x,), (jnp.ones_like(x),))
    rounding = 2 * jnp.finfo(x.dtype).eps * x * (abs(slope) + jnp.finfo(x.dtype).eps * x * abs(bessel))
    converged = (rounding < by_precision(x, 1e-9, 1e-3) * abs(bessel)) & jnp.isfinite(value)
    # Beside the floor, S − FLOOR would cancel.
    near = abs(x - _PEAK_X) < 0.1
    drop = -horner(_PEAK_SERIES, jnp.where(near, x - _PEAK_X, 0))
    excess = jnp.where(near, drop * (2 * _PEAK - drop) * FLOOR / (_PEAK - drop) ** 2, value - FLOOR)
    return ClosedForm(value, excess, converged)


@checked(tau_hot=POSITIVE, tau_cold=POSITIVE, s=POSITIVE)
def optimize_physical(tau_hot: Array, tau_cold: Array, s: Array) -> PhysicalClosedForm:
    """T* = (τ_h + τ_c) S. The drive enters only through s = ω_F/Ω, which is not a time."""
    result = optimize(s)
    value = (tau_hot + tau_cold) * result.time
    return PhysicalClosedForm(value, result.converged & jnp.isfinite(value))


def _modulation_frequency(device: Hardware) -> Array:
    return (device.omega_hot - device.omega_cold) / 2


@checked(s=POSITIVE)
def _poles_above(s: Array) -> Array:
    # The nth zero of J₁ lies between nπ and (n + 1)π, and past it J₁ has the sign of (−1)ⁿ.
    n = jnp.floor(1 / (jnp.pi * s))
    return jnp.where((j1(1 / s) > 0) == (n % 2 == 0), n, n - 1)


_S = Variable("s", "modulation frequency over amplitude", r"s_\mathrm{F}")

ENGINE = Engine(
    name="floquet",
    title="Floquet",
    formula=r"J_1^{-2}(1/s_\mathrm{F})",
    definitions=r"s_\mathrm{F} = \omega_\mathrm{F}/\Omega",
    parameters=(_S,),
    optimize=optimize,
    operation=_S,
    optimize_physical=optimize_physical,
    drive=Drive("modulation", "frequency", lambda device: _modulation_frequency(device) / device.drive),
    conditions=(
        Condition(
            "the modulation is far faster than relaxation",
            lambda device: 1 / (_modulation_frequency(device) * np.minimum(device.tau_hot, device.tau_cold)),
        ),
        Condition(
            "the modulation amplitude is far below the modulation frequency",
            lambda device: device.drive / _modulation_frequency(device),
        ),
        WEAK_DAMPING,
    ),
    branch=_poles_above,
)


def _series_at_peak(count: int) -> list[float]:
    """Taylor coefficients of J₁ − J₁(peak), from Bessel's equation x² y'' + x y' + (x² − 1) y = 0."""
    x, c = _PEAK_X, [0.0, 0.0, _PEAK, 0.0]  # two zeros stand for the orders −2 and −1
    for n in range(count - 2):
        known = x * (n + 1) * (2 * n + 1) * c[-1] + (n * n + x * x - 1) * c[-2] + 2 * x * c[-3] + c[-4]
        c.append(-known / (x * x * (n + 1) * (n + 2)))
    return [0.0, *c[3:]]


_PEAK_SERIES = _series_at_peak(12)  # reaches float64 rounding within 0.1 of the peak

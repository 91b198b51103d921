r"""Between physical and dimensionless variables.

$$\kappa = \frac{2\sqrt{\tau_h\tau_c}}{\tau_h + \tau_c}, \qquad
\sigma = \sqrt{\tau_c/\tau_h} = \frac{1 + \sqrt{1 - \kappa^2}}{\kappa} \ge 1$$

Durations are in units of $\sqrt{\tau_h\tau_c}$, and $S = T^*/(\tau_h + \tau_c)$.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ottojax.arguments.checks import POSITIVE, checked
from ottojax.compiler.fusion import div
from ottojax.numerics.special.elementary import complement


def sigma_of(kappa: Array) -> Array:
    """σ ≥ 1. In dimensionless form the hot bath is the faster one."""
    return div(1 + complement(kappa), kappa)


class Scales(NamedTuple):
    """The unit of durations, κ, and σ ≥ 1 whichever bath is the faster."""

    unit: Array
    kappa: Array
    sigma: Array


def scales_of(tau_hot: Array, tau_cold: Array) -> Scales:
    """σ comes from the times themselves: through κ it would lose half its digits near κ = 1."""
    hot, cold = jnp.sqrt(tau_hot), jnp.sqrt(tau_cold)
    kappa = 2 * hot * cold / (tau_hot + tau_cold)
    return Scales(hot * cold, jnp.where(kappa > 1, 1, kappa), jnp.maximum(hot / cold, cold / hot))


@checked(tau_hot=POSITIVE, tau_cold=POSITIVE)
def asymmetry(tau_hot: Array, tau_cold: Array) -> Array:
    """κ = 2√(τ_h τ_c)/(τ_h + τ_c), which is 1 for equal relaxation times and small for unequal ones.

    Examples:
        >>> print(f"{oj.asymmetry(1.0, 4.0):.4f}")
        0.8000
    """
    kappa = scales_of(tau_hot, tau_cold).kappa
    # Near 1, this form cannot round above it, and its derivatives need no clipping.
    gap = (tau_hot - tau_cold) / (tau_hot + tau_cold)
    return jnp.where(kappa > 0.9, complement(gap), kappa)

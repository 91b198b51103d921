"""Rates as functions of frequency. Any function written with `jax.numpy` serves as well."""

import math
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jaxtyping import ArrayLike, Float

from ottojax.arguments.checks import NON_NEGATIVE, POSITIVE, REAL
from ottojax.arguments.wrappers import unwrap
from ottojax.machines.description import ABOVE_ZERO, scalar

Scalar = Float[Array, ""]
Spectrum = Callable[[Scalar], ArrayLike]


def bosonic(density: ArrayLike | Spectrum, beta: ArrayLike, mu: ArrayLike | None = None) -> Spectrum:
    r"""The rate of a bath of bosons, $J(\omega)\coth(\beta(\omega - \mu)/2)$. It relaxes at $J(n + 1)$.

    Args:
        density: J, a number or a function of frequency.
        beta: The bath's inverse temperature.
        mu: For a `Lead`, its chemical potential, which must lie below the energies that it exchanges.

    Examples:
        >>> rate = machines.bosonic(machines.ohmic(0.01), beta=2.0)
        >>> print(f"{rate(1.0):.6f}")
        0.013130
    """
    if not callable(density):
        density = Partial(_flat, scalar("density", density, NON_NEGATIVE))
    elif jax.tree_util.all_leaves([density]):
        density = Partial(density)
    beta = scalar("beta", beta, ABOVE_ZERO)
    if mu is None:
        return Partial(_bosonic, density, beta)
    return Partial(_bosonic, density, beta, mu=scalar("mu", mu, REAL))


def ohmic(strength: ArrayLike, cutoff: ArrayLike = math.inf) -> Spectrum:
    r"""The spectral density $J(\omega) = \mathrm{strength}\;\omega\,e^{-\omega/\mathrm{cutoff}}$.

    Examples:
        >>> print(machines.ohmic(0.01)(2.0))
        0.02
    """
    return Partial(_ohmic, scalar("strength", strength, NON_NEGATIVE), scalar("cutoff", cutoff, ABOVE_ZERO))


def resonator(center: ArrayLike, quality: ArrayLike) -> Spectrum:
    r"""The filter of a resonant circuit, $1/[1 + Q^2(\omega/\omega_0 - \omega_0/\omega)^2]$.

    Examples:
        >>> print(machines.resonator(2.0, quality=4.0)(2.0))
        1.0
    """
    return Partial(_resonator, scalar("center", center, POSITIVE), scalar("quality", quality, POSITIVE))


def _flat(height: Scalar, omega: Scalar) -> Scalar:
    return height


def _bosonic(density: Spectrum, beta: Scalar, omega: Scalar, mu: Scalar | None = None) -> Scalar:
    heat = omega if mu is None else omega - mu
    frozen = jnp.isinf(beta)  # coth is then 1, and ∞ is kept out of the derivatives
    tanh = jnp.where(frozen, 1, jnp.tanh(jnp.where(frozen, 1, beta) * heat / 2))
    return cast(Scalar, unwrap("density", density(omega))) / tanh


def _ohmic(strength: Scalar, cutoff: Scalar, omega: Scalar) -> Scalar:
    return strength * omega * jnp.exp(-omega / cutoff)


def _resonator(center: Scalar, quality: Scalar, omega: Scalar) -> Scalar:
    x = omega / center  # multiplied through by x², the filter is finite at ω = 0
    return x**2 / (x**2 + (quality * (x - 1) * (x + 1)) ** 2)

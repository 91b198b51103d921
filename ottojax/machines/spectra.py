"""Rates as functions of frequency. Any function written with `jax.numpy` serves as well."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from ottojax.arguments.checks import NON_NEGATIVE, POSITIVE
from ottojax.arguments.wrappers import unwrap
from ottojax.machines.description import ABOVE_ZERO, scalar

Spectrum = Callable[[Array], Any]


def bosonic(density: Any, beta: Any) -> Spectrum:
    r"""The rate of a bath of bosons, $J(\omega)\coth(\beta\omega/2)$. It relaxes at $J(n + 1)$.

    Args:
        density: J, a number or a function of frequency.
        beta: The bath's inverse temperature.

    Examples:
        >>> rate = machines.bosonic(machines.ohmic(0.01), beta=2.0)
        >>> print(f"{rate(1.0):.6f}")
        0.013130
    """
    if not callable(density):
        density = Partial(_flat, scalar("density", density, NON_NEGATIVE))
    elif jax.tree_util.all_leaves([density]):
        density = Partial(density)
    return Partial(_bosonic, density, scalar("beta", beta, ABOVE_ZERO))


def ohmic(strength: Any, cutoff: Any = math.inf) -> Spectrum:
    r"""The spectral density $J(\omega) = \mathrm{strength}\;\omega\,e^{-\omega/\mathrm{cutoff}}$.

    Examples:
        >>> print(machines.ohmic(0.01)(2.0))
        0.02
    """
    return Partial(_ohmic, scalar("strength", strength, NON_NEGATIVE), scalar("cutoff", cutoff, ABOVE_ZERO))


def resonator(center: Any, quality: Any) -> Spectrum:
    r"""The filter of a resonant circuit, $1/[1 + Q^2(\omega/\omega_0 - \omega_0/\omega)^2]$.

    Examples:
        >>> print(machines.resonator(2.0, quality=4.0)(2.0))
        1.0
    """
    return Partial(_resonator, scalar("center", center, POSITIVE), scalar("quality", quality, POSITIVE))


def _flat(height: Array, omega: Array) -> Array:
    return height


def _bosonic(density: Spectrum, beta: Array, omega: Array) -> Array:
    frozen = jnp.isinf(beta)
    tanh = jnp.where(frozen, 1, jnp.tanh(jnp.where(frozen, 1, beta) * omega / 2))
    return unwrap("density", density(omega)) / tanh


def _ohmic(strength: Array, cutoff: Array, omega: Array) -> Array:
    return strength * omega * jnp.exp(-omega / cutoff)


def _resonator(center: Array, quality: Array, omega: Array) -> Array:
    x = omega / center
    return x**2 / (x**2 + (quality * (x - 1) * (x + 1)) ** 2)

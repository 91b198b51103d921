r"""The baths of the Floquet engine, summed over sidebands.

A modulation $\omega_0 + \Omega\sin\omega_F t$ lets bath $k$ exchange quanta
$\omega_m = \omega_0 + m\omega_F$:

$$\dot n = \sum_{k,m}\Gamma_{km}(p_{km} - n), \quad J_k = \sum_m \omega_m\Gamma_{km}(p_{km} - n), \quad
  \Gamma_{km} = \frac{J_m(\Omega/\omega_F)^2\,G_k(|\omega_m|)}{\tau_k}, \quad
  p_{km} = \frac{1}{1 + e^{\beta_k\omega_m}}.$$

$G_k$ is the bath's spectrum. Where $\omega_m < 0$ the bath gains a quantum as the qubit is excited, and
$p_{km} > 1/2$.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike

from ottojax.arguments.checks import NON_NEGATIVE, POSITIVE, as_real, checked, is_traced, prepare
from ottojax.compiler.internals.devices import on_any_mesh
from ottojax.dynamics.model import Model
from ottojax.engines.cycle import over_temperature
from ottojax.numerics.special import bessel

Spectrum = Callable[[Array], ArrayLike]

TRACED_COUNT = 64  # when the amplitude is not known at compile time; enough for Ω/ω_F up to 22
MAX_COUNT = 2048  # the tables of Bessel functions grow as its square


def lorentzian(center: ArrayLike, width: ArrayLike) -> Spectrum:
    r"""A bath spectrum with one peak of height 1.

    $$G(\omega) = 1/\left[1 + 4(\omega - \omega_\mathrm{center})^2/\Delta^2\right]$$

    Args:
        center: The angular frequency of the peak.
        width: Its full width Δ at half maximum.

    Examples:
        >>> print(oj.dynamics.lorentzian(5.0, 0.5)(5.25))
        0.5
    """
    prepare({"center": center, "width": width}, {"center": POSITIVE, "width": POSITIVE})
    return functools.partial(_lorentzian, center=center, width=width)


@checked(omega=NON_NEGATIVE, center=POSITIVE, width=POSITIVE)
def _lorentzian(omega: Array, center: Array, width: Array) -> Array:
    return 1 / (1 + (2 * (omega - center) / width) ** 2)


def _needed(index: Any) -> Any:
    """The order past which every J_m(index) is below 1e-16, from the Airy form of its tail."""
    return abs(index) + 12 * abs(index) ** (1 / 3) + 8


def _count(index: float) -> int:
    if math.isnan(index):
        return TRACED_COUNT
    needed = _needed(index)
    if needed > MAX_COUNT:
        raise ValueError(
            f"the modulation amplitude is {abs(index):g} times (omega_hot - omega_cold)/2, "
            f"which needs more than {MAX_COUNT} sidebands"
        )
    return 32 * math.ceil(needed / 32)  # in steps, so that similar amplitudes share compiled code


def broaden(narrow: Model, taus: Array, spectra: Any, count: int | None, index: float) -> Model:
    """The Floquet model with real spectra, from the one with a single sideband for each bath.

    `index` is Ω/ω_F if that is known at compile time, and NaN if not.
    """
    return _summed(narrow, taus, *_sampled(narrow, spectra, count, index))


def shares(model: Model, spectra: Any, count: int | None) -> tuple[Array, Array]:
    """For each bath of a broadened model, the quantum of each sideband and its share of the bath's rate."""
    amplitude, frequency = model.modulation
    narrow = model._replace(quanta=model.frequencies[0, 0, 0] + jnp.stack([frequency, -frequency]))
    ratio = amplitude / frequency
    index = math.nan if is_traced(ratio) else float(ratio)
    quanta, heights, complete = _sampled(narrow, spectra, count, index)
    rates = _rates(narrow, heights, quanta.shape[1] // 2, complete)
    total = rates.sum(axis=1, keepdims=True)
    return quanta, rates / jnp.where(total == 0, 1, total)


def _sampled(narrow: Model, spectra: Any, count: int | None, index: float) -> tuple[Array, list[Array], bool]:
    """The sidebands' quanta, each spectrum there, and whether every sideband that matters is meant."""
    if not (isinstance(spectra, tuple | list) and len(spectra) == 2 and all(map(callable, spectra))):
        raise ValueError(f"spectra = {spectra!r} is not a pair of functions of frequency, hot and then cold")
    if count is not None and not (np.issubdtype(type(count), np.integer) and 1 <= count <= MAX_COUNT):
        raise ValueError(f"sidebands = {count!r} is not a whole number in the range [1, {MAX_COUNT}]")
    # A count that the caller chose is a truncation that the caller meant.
    complete, count = count is None, int(count or _count(index))
    quanta = _quanta(narrow, count)
    heights = []
    for name, spectrum, omega in zip(("hot", "cold"), spectra, abs(quanta), strict=True):
        height = as_real(f"the {name} spectrum", spectrum(omega))
        NON_NEGATIVE.require(f"the {name} spectrum", height)
        if height.shape not in ((), omega.shape):
            raise ValueError(
                f"the {name} spectrum gave shape {height.shape} for frequencies of shape {omega.shape}"
            )
        heights.append(jnp.asarray(height, omega.dtype))
    return quanta, heights, complete


@functools.partial(jax.jit, static_argnums=1)
@functools.partial(on_any_mesh, static_argnums=(1,))
def _quanta(narrow: Model, count: int) -> Array:
    # Counted from each bath's own sideband, which must hit the peak of a narrow spectrum exactly.
    m = jnp.arange(-count, count + 1, dtype=narrow.quanta.dtype)
    return narrow.quanta[:, None] + jnp.stack([m - 1, m + 1]) * narrow.modulation[1]


@functools.partial(jax.jit, static_argnums=(2, 3))
@functools.partial(on_any_mesh, static_argnums=(2, 3))
def _rates(narrow: Model, heights: list[Array], count: int, complete: bool) -> Array:
    """Γ τ for each bath and sideband."""
    index = narrow.modulation[0] / narrow.modulation[1]
    weights = bessel.orders(count, index)[abs(jnp.arange(-count, count + 1))] ** 2
    if complete:
        weights *= jnp.where(_needed(jax.lax.stop_gradient(index)) <= count, 1, jnp.nan)
    return jnp.stack([weights * NON_NEGATIVE.spoil(height) for height in heights])


@functools.partial(jax.jit, static_argnums=4)
@functools.partial(on_any_mesh, static_argnums=(4,))
def _summed(narrow: Model, taus: Array, quanta: Array, heights: list[Array], complete: bool) -> Model:
    count = quanta.shape[1] // 2
    rates = _rates(narrow, heights, count, complete) / POSITIVE.spoil(taus)[:, None]
    total = rates.sum(axis=1)

    def mean(values: Array) -> Array:
        return (rates * values).sum(axis=1) / jnp.where(total == 0, 1, total)

    # Departures from the narrow model, so that narrow spectra lose no digits.
    signs = jnp.where(quanta < 0, -1, jnp.ones_like(quanta))
    populations = jax.nn.sigmoid(-signs * over_temperature(signs * quanta, narrow.betas[:, None]))
    departures = populations - jnp.stack([populations[0, count + 1], populations[1, count - 1]])[:, None]
    detunings = quanta - narrow.quanta[:, None]
    shift, detuning = mean(departures), mean(detunings)
    return narrow._replace(
        rates=total[None],
        populations=jnp.where(total == 0, narrow.populations, mean(populations)),
        bias=narrow.bias + (shift[0] - shift[1]),
        quanta=narrow.quanta + detuning,
        leak=(rates * (detunings - detuning[:, None]) * (departures - shift[:, None])).sum(axis=1),
    )

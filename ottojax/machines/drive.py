r"""Whether a global bath can follow $H(t)$ at each instant.

There are two conditions, and the ratio is the larger of two estimates. Neither is a bound.

The eigenbasis must turn slowly beside the gaps. The angle between two levels turns at
$2|\dot H_{ac}|/\omega_{ac}$, which gives the ratio $2|\dot H_{ac}|/\omega_{ac}^2$.

And a bath must not resolve the sidebands. Over a time $s$ a moving gap gains the phases $\dot\omega s^2/8$
and $\ddot\omega s^3/24$, so each line spreads over the $\Delta = 1/s$ at which one of them is 1. That is
harmless if $\gamma$ is a straight line over so much. The ratio is
$|\gamma(\omega + \Delta) - 2\gamma(\omega) + \gamma(\omega - \Delta)|$ over the sum of those three, both
added up over a bath's lines by their strengths. It counts by $\Delta/(\Delta + \Gamma)$, since sidebands
within the linewidth $\Gamma$ are lost to every equation of weak coupling.

Above and below each fraction stands a mean over the stroke, so that one instant does not decide.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ottojax.compiler import stacks
from ottojax.compiler.internals.formula import Formula
from ottojax.compiler.internals.products import rotated
from ottojax.compiler.reductions import largest
from ottojax.machines.baths.base import AbstractBath, matrices_at
from ottojax.machines.equations.secular import Floquet
from ottojax.machines.machine import Machine, Stage
from ottojax.machines.oscillators.modes import normal_modes
from ottojax.machines.oscillators.terms import vectors_of
from ottojax.machines.shapes import Frequencies, Matrix, Scalar
from ottojax.numerics.algebra.eigen import eigh

# Fractions of a stroke. They step by the golden ratio, so that no period of a drive falls in with them.
_SAMPLES = (0.5 + np.arange(13) * 0.6180339887) % 1


def drive_ratio(machine: Machine, horizon: Scalar) -> Scalar:
    """The largest of any global bath in any stroke. One that never ends is followed to the horizon."""
    ratio = jnp.zeros((), machine.dtype)
    if isinstance(machine.equation, Floquet):
        return ratio
    groups, horizon = jax.lax.stop_gradient((machine.groups, horizon))
    for group in groups:
        if isinstance(group.hamiltonian, Formula) and _followers(group):
            each = stacks.each(lambda stage: _of_stroke(stage, horizon), group, together=False)
            ratio = jnp.maximum(ratio, each.max())
    return ratio


def _followers(stage: Stage) -> list[AbstractBath]:
    baths = [contact.bath for contact in stage.contacts]
    return [bath for bath in baths if bath.hamiltonian is None and bath.is_spectral]


def _of_stroke(stage: Stage, horizon: Scalar) -> Scalar:
    def with_slope(time: Scalar) -> tuple[Matrix, Matrix]:
        return jax.jvp(lambda t: matrices_at(stage.hamiltonian, t), (time,), (jnp.ones_like(time),))

    def at(time: Scalar) -> Float[Array, "fractions 2"]:
        (hamiltonian, slope), (_, curvature) = jax.jvp(with_slope, (time,), (jnp.ones_like(time),))
        seen = (_levels if stage.units is None else _modes)(hamiltonian, slope, curvature, time)
        spread = jnp.maximum(jnp.sqrt(seen.speed / 8), jnp.cbrt(seen.acceleration / 24))
        omega = seen.gaps[None] + spread * np.array([-1, 0, 1], spread.dtype)[:, None, None]

        def of_bath(bath: AbstractBath) -> Float[Array, "3"]:
            strengths = seen.strengths(bath)
            particles = None if (n := bath.particles()) is None else jnp.asarray(n, time.dtype)
            gamma = jax.vmap(lambda n: bath.gamma(omega, n), out_axes=1, axis_size=len(strengths))(particles)
            below, here, above = jnp.where(jnp.isfinite(gamma) & (gamma > 0), gamma, 0) * strengths
            return jnp.stack([abs(above - 2 * here + below).sum(), (above + here + below).sum(), here.sum()])

        turning = jnp.stack([2 * seen.turning, seen.squared_gaps])
        each = [stacks.each(of_bath, like, together=True) for like in stacks.stacked(_followers(stage))]
        bending, rates, jumps = jnp.concatenate(each).T
        linewidth = 2 * jumps.sum() / len(seen.gaps)
        resolved = jnp.where(spread > 0, spread / (spread + linewidth), 0)
        return jnp.concatenate([turning[None], jnp.stack([bending * resolved, rates], axis=1)])

    duration = jnp.asarray(stage.duration, horizon.dtype)
    times = jnp.where(jnp.isinf(duration), horizon, duration) * _SAMPLES.astype(horizon.dtype)
    above, below = jax.vmap(at)(times).sum(axis=0).T
    return largest(jnp.where((above > 0) & (duration > 0), above / below, 0))


class _Spectrum(NamedTuple):
    """H at one instant.

    Attributes:
        gaps: ω of each jump.
        strengths: Gives |A|² of each, for each of a bath's couplings.
        speed: About the most that any ω changes in unit time.
        acceleration: The same for its second derivative.
        turning: The sum of the |Ḣ_ac|.
        squared_gaps: That of the ω_ac².
    """

    gaps: Frequencies
    strengths: Callable[[AbstractBath], Array]
    speed: Scalar
    acceleration: Scalar
    turning: Scalar
    squared_gaps: Scalar


def _levels(hamiltonian: Matrix, slope: Matrix, curvature: Matrix, time: Scalar) -> _Spectrum:
    energies, vectors = eigh(hamiltonian)
    gaps, is_diagonal = energies[:, None] - energies[None, :], np.eye(len(energies), dtype=bool)

    def between_levels(operator: Array) -> Array:
        return jnp.where(is_diagonal, 0, abs(rotated(vectors, operator)))

    def strengths(bath: AbstractBath) -> Array:
        return between_levels(bath.couplings(time)) ** 2

    turning = between_levels(slope).sum()
    return _Spectrum(gaps, strengths, _gap_of(slope), _gap_of(curvature), turning, (gaps**2).sum())


def _modes(hamiltonian: Matrix, slope: Matrix, curvature: Matrix, time: Scalar) -> _Spectrum:
    """For oscillators, the lines ±ω_k stand for the levels, and K for H."""
    seen = normal_modes(2 * hamiltonian.real, is_secular=True)
    omega = seen.frequencies[:-1]
    first, second = (abs(seen.between_lines(2 * change.real)) for change in (slope, curvature))

    def strengths(bath: AbstractBath) -> Array:
        return abs(jax.vmap(seen.amplitudes)(vectors_of(bath, time)))[..., None] ** 2

    turning = jnp.where(np.eye(len(omega), dtype=bool), 0, first).sum()
    squares = ((omega[:, None] - omega[None]) ** 2).sum()
    return _Spectrum(omega[:, None], strengths, largest(first), largest(second), turning, squares)


def _gap_of(change: Matrix) -> Scalar:
    """About the most by which a change of H can move a gap."""
    traceless = change - jnp.trace(change) / len(change) * np.eye(len(change), dtype=change.real.dtype)
    return 2 * largest(abs(traceless))

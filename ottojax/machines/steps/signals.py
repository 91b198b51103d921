r"""What changes within a stroke, as a few real functions that the time steps must resolve.

Each operator that depends on time gives one: a sum of its entries, with random weights so that none
cancel. So does each bath whose Hamiltonian changes, by the operator $\sum_\omega \gamma(\omega) A(\omega)$.
That one is smooth where levels cross, unless the rate itself is not.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Inexact

from ottojax.compiler.derivatives import differentiated_as
from ottojax.compiler.internals.formula import Formula
from ottojax.compiler.internals.products import adjoint, rotated
from ottojax.compiler.reductions import below_diagonal, diagonal
from ottojax.machines.baths.base import AbstractBath, is_coupled, matrices_at, operator_at
from ottojax.machines.equations.eigenbasis import diagonalised
from ottojax.machines.equations.secular import Secular
from ottojax.machines.machine import Contact, Stage
from ottojax.machines.oscillators.modes import normal_modes
from ottojax.machines.oscillators.terms import quadratic_at
from ottojax.machines.shapes import Operator, Scalar
from ottojax.machines.steps.mesh import time_unit
from ottojax.machines.terms import dissipator

Signals = Float[Array, " signals"]


class Followers(NamedTuple):
    """A Hamiltonian that depends on time, and the baths whose rates follow its Bohr frequencies."""

    hamiltonian: Formula
    contacts: list[Contact]


def followers_of(stage: Stage) -> list[Followers]:
    """The global baths, and then each local one, if what they see changes."""
    spectral = [contact for contact in stage.contacts if contact.bath.is_spectral]
    shared = [contact for contact in spectral if contact.bath.hamiltonian is None]
    groups = [(stage.hamiltonian, shared), *((contact.bath.hamiltonian, [contact]) for contact in spectral)]
    return [Followers(seen, contacts) for seen, contacts in groups if contacts and isinstance(seen, Formula)]


def varying_operators(stage: Stage) -> list[Formula]:
    """Those that depend on time."""
    return [operator for operator in stage.operators() if isinstance(operator, Formula)]


def operators_at(stage: Stage, place: Scalar) -> Signals:
    """The signal of each operator that depends on time. If none does, it is that of H."""
    time = time_unit(stage.duration) * place
    return jnp.stack([_summed(matrices_at(operator, time)) for operator in _followed_operators(stage)])


def signals_at(stage: Stage, place: Scalar) -> Signals:
    """Those of the operators, and then those of the baths."""
    time = time_unit(stage.duration) * place
    rates = [signal for group in followers_of(stage) for signal in _rates_at(stage, group, time)]
    return jnp.concatenate([operators_at(stage, place), jnp.array(rates, place.dtype)])


def sources_of_signals(stage: Stage) -> list[object]:
    """For each of those, the parts of the stroke whose numbers it depends on."""
    baths = [(seen, contact.bath) for seen, contacts in followers_of(stage) for contact in contacts]
    return [*_followed_operators(stage), *baths]


def bohr_frequencies(
    stage: Stage, group: Followers, time: Scalar
) -> tuple[Float[Array, " lines"], Bool[Array, " lines"]]:
    """The gap between each two levels, or the frequency of each normal mode. And which the baths drive."""
    if stage.units is not None:
        modes = normal_modes(quadratic_at(group.hamiltonian, time), is_secular=True).modes
        return modes, jnp.ones_like(modes, bool)
    seen = diagonalised(operator_at(group.hamiltonian, time))
    couplings = [seen.within(contact.bath.couplings(time)) for contact in group.contacts]
    driven = jnp.concatenate([is_coupled(jax.lax.stop_gradient(x)) for x in couplings]).any(axis=0)
    return below_diagonal(seen.frequencies), below_diagonal(driven | driven.T)


def rate_fields(bath: AbstractBath) -> list[object]:
    """What its rates are made from: all its fields but the operators."""
    return [getattr(bath, field) for field in bath.field_names() if field not in bath.operator_fields()]


def both_ways(bath: AbstractBath, omega: Float[Array, "..."]) -> Float[Array, "jumps ..."]:
    """γ(ω) and γ(−ω), for each number of particles that a jump brings in. Zero where it is not finite."""
    counts = bath.particles()
    particles = [None] if counts is None else list(jnp.asarray(counts, omega.dtype))
    rates = jnp.stack([bath.gamma(sign * omega, n) for n in particles for sign in (1, -1)])
    return jnp.where(jnp.isfinite(rates), rates, 0)


def rate_signal(bath: AbstractBath, omega: Float[Array, "..."]) -> Float[Array, "..."]:
    """A bath's signal as a function of the frequency alone."""
    rates = both_ways(bath, omega)
    terms = [weight * rate for weight, rate in zip(irregular(len(rates)).tolist(), rates, strict=True)]
    return sum(terms[1:], terms[0])


def spectral_signal(bath: AbstractBath, omega: Float[Array, "..."]) -> Float[Array, "..."]:
    """A function with the same narrow features. A thermal factor has none, and takes most of the time."""
    parts = bath.even_and_odd(omega) if bath.is_thermal else None
    return rate_signal(bath, omega) if parts is None else jnp.where(jnp.isfinite(parts[0]), parts[0], 0)


def irregular(count: int) -> Float[np.ndarray, " count"]:
    """Numbers from 1 to 2, the same in every call. Those of a formula would cancel for some Pauli strings."""
    return np.random.default_rng(0).uniform(1, 2, count)


def _followed_operators(stage: Stage) -> list[Operator]:
    return [*varying_operators(stage)] or [stage.hamiltonian]


def _summed(matrices: Inexact[Array, "..."]) -> Scalar:
    entries = (jnp.stack([matrices.real, matrices.imag]) if jnp.iscomplexobj(matrices) else matrices).ravel()
    terms = entries * irregular(len(entries)).astype(entries.dtype)
    # Written out, a short sum runs along a batch of times in vectors.
    return sum(terms[1:], terms[0]) if len(terms) <= 16 else terms.sum()


def _rates_at(stage: Stage, group: Followers, time: Scalar) -> list[Scalar]:
    if stage.units is not None:
        modes, _ = bohr_frequencies(stage, group, time)
        return [rate_signal(contact.bath, modes).mean() for contact in group.contacts]

    # The eigenvectors are held fixed in derivatives. How they turn shows in the signal of H already, and near
    # a crossing it would be all rounding.
    hamiltonian = operator_at(group.hamiltonian, time)
    seen = diagonalised(jax.lax.stop_gradient(hamiltonian))
    energies = diagonal(seen.within(hamiltonian)).real
    frequencies = differentiated_as(seen.frequencies, energies[:, None] - energies[None, :])
    seen = seen._replace(hamiltonian=hamiltonian, frequencies=frequencies)

    def signal(contact: Contact) -> Scalar:
        baths = dissipator(Secular(), seen, [contact], time)
        strength = jax.lax.stop_gradient(abs(baths.y).max())  # without it, this is a rate as γ is
        return _summed(rotated(adjoint(seen.vectors), baths.x)) / jnp.where(strength > 0, strength, 1)

    return list(map(signal, group.contacts))

"""What a machine looks like at one instant: its populations, and how strongly each bath acts."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from ottojax.arguments.checks import NON_NEGATIVE
from ottojax.compiler import stacks
from ottojax.compiler.internals.devices import on_any_mesh
from ottojax.compiler.internals.products import apply, product
from ottojax.compiler.internals.quick import jit_small
from ottojax.compiler.meshes import commitment, committed
from ottojax.compiler.promotion import with_standard_promotion
from ottojax.machines.assembly import assemble
from ottojax.machines.description import Stroke
from ottojax.machines.fields import scalar
from ottojax.machines.machine import Machine
from ottojax.machines.oscillators import terms as oscillators
from ottojax.machines.oscillators.modes import normal_modes
from ottojax.machines.oscillators.state import GaussianState
from ottojax.machines.oscillators.units import with_units
from ottojax.machines.shapes import Matrix, Number, PerAccount, Scalar
from ottojax.machines.states import require_initial
from ottojax.machines.terms import Dissipator, terms_at

Seen = tuple[Float[Array, " levels"], list[Scalar]]  # the populations, and each account's contact


class Observables(NamedTuple):
    r"""A machine at one instant.

    Attributes:
        populations: Of each level.
        contacts: For each bath's name, the rate of its jumps between different levels, up and down together,
            over half the number of levels: $\frac 2 d \sum_{a \ne c} \gamma(\omega_{ac}) |A_{ac}|^2$. For a
            qubit that is 1/T₁.
        eigenbasis: Whether the levels are the Hamiltonian's at this instant, in rising order, as they are if
            a bath is global. Otherwise they are those of the basis that it is written in.

    For oscillators, the populations are the mean numbers of quanta in the normal modes of H, or NaN where it
    has none. A contact is the rate at which that bath alone relaxes the energy, as a mean over the modes.
    """

    populations: Float[Array, " levels"]
    contacts: dict[str, Float[Array, ""]]
    eigenbasis: bool


@with_standard_promotion
def observe(stroke: Stroke, state: ArrayLike, time: ArrayLike = 0.0) -> Observables:
    """The populations of a state, and each bath's contact rate, at one instant of a stroke.

    Args:
        stroke: One `Stroke`.
        state: A ket or density matrix, as an array or a QuTiP object.
        time: Since the stroke began. It matters only if the stroke depends on time.

    Examples:
        >>> bath = machines.Bath("cold", 1.0, machines.SIGMA_Z, 0.25)
        >>> seen = machines.observe(machines.Stroke(1.0, machines.SIGMA_X, [bath]), [1, 0])
        >>> print(seen.populations.round(4), f"{seen.contacts['cold']:.4f}")
        [0.5 0.5] 0.2500
    """
    if not isinstance(stroke, Stroke) or np.ndim(stroke.duration):
        raise ValueError("stroke must be one Stroke; take it from a cycle by its index, or use jax.vmap")
    machine = assemble(stroke)
    given = require_initial(state, machine), scalar("time", time, NON_NEGATIVE)
    given = committed(given, machine.device or commitment(state))
    populations, contacts = _observed(_of_oscillators if machine.modes else _of_levels, machine, *given)
    is_global = machine.modes or any(contact.bath.hamiltonian is None for contact in machine.contacts)
    return Observables(populations, dict(zip(machine.names, contacts, strict=True)), bool(is_global))


@jit_small
@functools.partial(on_any_mesh, static_argnums=(0,))
@with_standard_promotion
def _observed(
    of_kind: Callable[..., Seen], machine: Machine, state: Matrix | GaussianState, time: Number
) -> Seen:
    return of_kind(machine, state, NON_NEGATIVE.spoil(jnp.asarray(time, machine.dtype)))


def _of_levels(machine: Machine, density: Matrix, time: Scalar) -> Seen:
    terms = terms_at(stacks.first(machine.counted().groups[0]), time)

    def contacts_of(baths: Dissipator) -> PerAccount:
        between_levels = jnp.where(np.eye(machine.levels, dtype=bool), 0, baths.jump_rates).sum(axis=(1, 2))
        return (
            (baths.weights[:, : machine.accounts] * between_levels[:, None]).sum(axis=0) * 2 / machine.levels
        )

    contacts = jnp.zeros(machine.accounts, machine.dtype)
    for like in terms.local:
        contacts += jax.vmap(contacts_of)(like).sum(axis=0)
    if terms.shared is not None:
        contacts += contacts_of(terms.shared)
        density = terms.shared.seen.within(jnp.asarray(density))
    return jnp.diagonal(density).real, list(contacts)


def _of_oscillators(machine: Machine, state: GaussianState, time: Scalar) -> Seen:
    stage = stacks.first(with_units(machine).counted().groups[0])
    raising = normal_modes(oscillators.quadratic_at(stage.hamiltonian, time), is_secular=True).raising
    # ⟨b†b⟩ is |⟨b⟩|² and the symmetrised variance of b, less 1/2.
    linear = raising[:, 1:]
    quanta = abs(raising[:, 0] + apply(linear, jnp.asarray(state.means))) ** 2 - 0.5
    quanta += (product(linear, jnp.asarray(state.covariance)) * linear.conj()).real.sum(axis=1)

    contacts = jnp.zeros(machine.accounts, machine.dtype)
    for contact in stage.contacts:  # the trace of the drift is the sum of the modes' rates
        alone = dataclasses.replace(stage, contacts=(contact,))
        drift = oscillators.terms_at(
            alone, time, machine.accounts + len(machine.counting), False
        ).motion.drift
        contacts = contacts.at[contact.account].add(-jnp.trace(drift) / machine.modes)
    return jnp.where((raising != 0).any(axis=1), quanta, jnp.nan), list(contacts)

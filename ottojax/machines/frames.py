r"""Whether anything drives a machine with local baths, and the power that these make if nothing does.

A local bath counts heat by its own Hamiltonian $h$, so the heats need not add up to zero even if $H$ is
constant. In a rotating frame their sum is the power of the drive. With no drive it is the energy that the
jumps take out of the coupling between the parts, which local baths neglect.

To tell the two apart, let a bath's coupling $A$ have the Bohr frequency $\omega$ under $h$, and $(1 + s)
\omega$ under $H$. The shift $s$ is 0 in the laboratory, and $-1$ in a frame that rotates at $\omega$. It is
the projection of $[h, [H - h, A]]$ on $[h, [h, A]]$, where the outer commutator removes what an exchange
between the parts adds. With $E$ for the energy that leaves each bath, the drive gets $-\sum s E$.
"""

import dataclasses
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Inexact

from ottojax.arguments.checks import is_traced
from ottojax.arguments.forms import symplectic
from ottojax.machines.baths.base import AbstractBath
from ottojax.machines.machine import Machine
from ottojax.machines.shapes import PerAccount, Scalar

Stack = Inexact[Array, "strokes couplings rows columns"]

# An interaction such as n₁n₂ shifts a Bohr frequency too, but also splits it, which a frame does not. A shift
# is put down to that if it is within so many standard deviations, and lowers the frequency by little.
DEVIATIONS, LOWEST_SHIFT = 3, -0.25


def local_power(machine: Machine, mean: PerAccount, error: PerAccount) -> Scalar:
    """The power that is not electrical, if nothing drives the machine. Otherwise zero.

    `mean` and `error` are those of the currents, in the order of `Machine.counted`.
    """
    if not _may_be_undriven(machine):
        return jnp.zeros((), machine.dtype)
    machine, mean, error = jax.lax.stop_gradient((machine, mean, error))
    with jax.default_matmul_precision("highest"):
        shifts = _shifts(machine, jnp) if machine.shifts is None else machine.shifts

    energies, bound = mean[: machine.accounts], error[: machine.accounts].sum()
    power = energies.sum()
    if machine.counting:
        potentials, has_one_each = machine.chemical_potentials()
        names, particles = np.array(machine.counting), slice(-len(machine.counting), None)
        chemical_work = jnp.where(has_one_each, potentials[names] * mean[particles], jnp.nan)
        energies = energies.at[names].add(chemical_work)
        bound += (abs(potentials[names]) * error[particles]).sum()
        power += jnp.where(abs(chemical_work.sum()) > bound, chemical_work.sum(), 0)
    bound += 16 * np.finfo(machine.dtype).eps * abs(energies).sum()  # for the rounding of the shifts
    is_undriven = abs((shifts * energies).sum()) <= bound
    return jnp.where(is_undriven & (abs(power) > bound), power, 0)


def with_known_shifts(machine: Machine) -> Machine:
    """With its shifts, if its operators are concrete. NumPy spares the wait for a longer program."""
    if not _may_be_undriven(machine):
        return machine
    if is_traced(([group.operators() for group in machine.groups], [c.account for c in machine.contacts])):
        return machine
    with np.errstate(all="ignore"):
        return dataclasses.replace(machine, shifts=_shifts(machine, np))


def _may_be_undriven(machine: Machine) -> bool:
    """Whether it has a local bath, no gate and no function of time."""
    has_gate = any(contact.account is None for group in machine.groups for contact in group.contacts)
    has_local_bath = any(contact.bath.hamiltonian is not None for contact in machine.contacts)
    return has_local_bath and not has_gate and machine.constant


def _shifts(machine: Machine, library: ModuleType) -> PerAccount:
    """For each name, the largest s of its baths. All are NaN if H differs between strokes."""
    strokes = [library.asarray(group.hamiltonian) for group in machine.groups if not group.is_channel]
    hamiltonians = library.concatenate(strokes)
    local = [contact for contact in machine.contacts if contact.bath.hamiltonian is not None]
    each = library.concatenate([_shift(hamiltonians[:1], c.bath, machine.modes, library) for c in local])
    names = library.concatenate([library.asarray(contact.account) for contact in local])
    by_name = library.where(names[None, :] == np.arange(machine.accounts)[:, None], each[None, :], 0)
    highest, lowest = by_name.max(axis=1), by_name.min(axis=1)
    shifts = library.where(highest > -lowest, highest, lowest)
    return library.where((hamiltonians == hamiltonians[:1]).all(), shifts, np.nan).astype(machine.dtype)


def _shift(
    hamiltonian: Inexact[Array, "1 levels levels"], bath: AbstractBath, modes: int, library: ModuleType
) -> Float[Array, " strokes"]:
    """The s of one local bath, in each stroke of a stack."""

    def total(x: Stack) -> Stack:
        return x.sum(axis=(1, 2, 3), keepdims=True)

    def size(x: Stack) -> Stack:
        largest = abs(x).max(axis=(1, 2, 3), keepdims=True)
        return library.where(largest > 0, largest, 1)

    def commuted(operator: Stack, couplings: Stack) -> Stack:
        if modes:  # the commutator of a quadratic and a linear form, up to a factor
            return couplings @ symplectic(modes).astype(operator.real.dtype)[None, None] @ operator.real
        return operator @ couplings - couplings @ operator

    own = 1.0 * library.asarray(bath.hamiltonian)[:, None]
    fields = [library.asarray(getattr(bath, field)) for field in bath.operator_checks]
    couplings = library.concatenate([x.reshape(len(x), -1, *x.shape[-2:]) for x in fields], axis=1)
    if modes:  # a linear form lies in the first row of its matrix
        couplings = couplings[:, :, :1]
    # In these units no power of an energy overflows.
    own, rest = own / size(own), (hamiltonian[:, None] - own) / size(own)
    couplings = couplings / size(couplings)
    bare, added = commuted(own, commuted(own, couplings)), commuted(own, commuted(rest, couplings))

    weight = size(total(abs(bare) ** 2))
    shift = total((bare.conj() * added).real) / weight
    deviation = library.sqrt(total(abs(added - shift * bare) ** 2) / weight)
    is_interaction = (abs(shift) <= DEVIATIONS * deviation) & (shift >= LOWEST_SHIFT)
    return library.where(is_interaction, 0, shift).ravel()

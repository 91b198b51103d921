"""What the Floquet–Markov equation needs: a period, and global baths that are always on."""

import jax
import jax.numpy as jnp
import numpy as np

from ottojax.arguments.checks import is_traced
from ottojax.compiler import stacks
from ottojax.compiler.internals.formula import Formula
from ottojax.compiler.internals.quick import known_value
from ottojax.machines.equations.secular import Floquet
from ottojax.machines.machine import SAME_VALUE, Contact, Machine, Stage
from ottojax.machines.shapes import Flag


def needs_modes(machine: Machine) -> bool:
    """Otherwise nothing is driven, or there are only jumps, and the secular equation is the same."""
    has_bath = any(contact.bath.is_spectral for contact in machine.contacts)
    return isinstance(machine.equation, Floquet) and has_bath and not machine.is_static


def spectral_contacts(stage: Stage) -> list[Contact]:
    """Those that act between the modes. Jumps stay as they are."""
    return [contact for contact in stage.contacts if contact.bath.is_spectral]


def require_floquet(machine: Machine) -> None:
    """Raise ValueError if the equation has no meaning for this machine."""
    needs = 'equation="floquet" needs'
    if any(group.is_channel for group in machine.groups):
        raise ValueError(f"{needs} a Hamiltonian at all times, so it cannot take a Channel")
    durations = [group.duration for group in machine.groups]
    if not is_traced(durations) and any(np.isinf(duration).any() for duration in durations):
        raise ValueError(f"{needs} a period, but a duration is infinite. Give one period of the drive")

    for contact in (contact for group in machine.groups for contact in spectral_contacts(group)):
        account = known_value(contact.account)
        bath = "a bath" if account is None else f"bath {machine.names[account[0]]!r}"
        if contact.bath.hamiltonian is not None:
            raise ValueError(f"{needs} global baths, but {bath} has a hamiltonian of its own")
        if any(isinstance(getattr(contact.bath, field), Formula) for field in contact.bath.operator_fields()):
            raise ValueError(f"{needs} baths that are always on, but the coupling of {bath} depends on time")

    each = [spectral_contacts(group) for group in machine.groups]
    alike = len({jax.tree.structure(contacts) for contacts in each}) == 1
    if not alike or (not is_traced(each) and not are_always_on(machine)):
        raise ValueError(
            f"{needs} baths that are always on, but they differ between strokes. Give every stroke the same "
            "baths, or use another equation"
        )


def are_always_on(machine: Machine) -> Flag | np.bool_:
    """Whether the baths' numbers are the same in every stroke."""
    each = [jax.tree.leaves(spectral_contacts(group)) for group in machine.groups]
    library = jnp if is_traced(each) else np
    near, same = SAME_VALUE * np.finfo(machine.dtype).eps, np.True_
    for numbers in each:
        for number, first in zip(numbers, stacks.first(each[0]), strict=True):
            same = same & library.isclose(number, first[None], rtol=near, atol=0, equal_nan=True).all()
    return same

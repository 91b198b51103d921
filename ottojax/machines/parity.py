r"""Fermions have no superposition of an even and an odd number, and a `Lead` would get one wrong.

A lead's jump is $c \rho c^\dagger$. On the coherences between the two parities it should have the other sign,
since the lead's own fermions anticommute with the machine's. Without that sign, the mean of a mode that the
lead does not touch decays. The rest of the state, and every current, is the same with either.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Inexact

from ottojax.arguments.checks import is_traced
from ottojax.arguments.operators import Matrix
from ottojax.compiler.internals.quick import jit_small
from ottojax.compiler.promotion import with_standard_promotion
from ottojax.machines.baths.base import is_coupled, matrices_at
from ottojax.machines.baths.lead import Lead
from ottojax.machines.machine import Machine, Stage
from ottojax.machines.operators import fermions
from ottojax.machines.shapes import Flag, Scalar

Stack = Inexact[Array, "*stack levels levels"]

_FRACTIONS = (np.arange(7) + 0.5) / 7  # of a stroke, at which a function of time is looked at


def with_definite_parity(state: Matrix, machine: Machine) -> Matrix:
    """The state, unless it mixes the parities of fermions with a lead. Then ValueError, or NaN if traced."""
    is_several_modes = machine.levels >= 4 and machine.levels.bit_count() == 1
    if not (is_several_modes and any(isinstance(contact.bath, Lead) for contact in machine.contacts)):
        return state
    # A state often comes from another solver, so half of its digits may be wrong.
    is_mixed = (abs(state) > np.finfo(machine.dtype).eps ** 0.5)[_is_odd(machine.levels)].any()
    if not is_traced(is_mixed) and not is_mixed:
        return state
    is_refused = is_mixed & _is_fermionic(None, jax.lax.stop_gradient(machine))
    if is_traced(is_refused):
        return state * jnp.where(is_refused, jnp.nan, 1).astype(state.dtype)
    if is_refused:
        raise ValueError(
            "initial is a superposition of an even and an odd number of fermions, which a Lead cannot "
            "evolve. Drop the coherences between the two, which changes no population or current. If the "
            "other modes are qubits, put one of them first in the tensor product"
        )
    return state


def _is_odd(levels: int) -> Bool[np.ndarray, "levels levels"]:
    """The entries that change the parity. The bits of a level are the occupations of the modes."""
    parities = np.array([level.bit_count() % 2 for level in range(levels)])
    return parities[:, None] != parities[None, :]


@jit_small
@with_standard_promotion
def _is_fermionic(_: None, machine: Machine) -> Flag:
    """Whether each lead takes particles from the modes of `fermions`, and no operator mixes the parities."""
    odd, modes = _is_odd(machine.levels), np.stack(fermions(machine.levels.bit_length() - 1))

    def has_one_parity(operators: Stack) -> Flag:
        entries = is_coupled(operators).reshape(-1, *odd.shape)
        return ~((entries & odd[None]).any(axis=(1, 2)) & (entries & ~odd[None]).any(axis=(1, 2))).any()

    def is_sum_of_modes(c: Stack) -> Flag:
        # Each mode has one entry in its first row, which takes its lone particle away.
        weights = c[0, modes[:, 0].argmax(axis=1)]
        rest = c - (weights[:, None, None] * modes.astype(machine.dtype)).sum(axis=0)
        return abs(rest).max() <= np.finfo(machine.dtype).eps ** 0.5 * abs(c).max()

    def at(stage: Stage, time: Scalar) -> Flag:
        found = [has_one_parity(matrices_at(operator, time)) for operator in stage.operators()]
        # An odd H, or an odd coupling to a heat bath, flips a qubit. Only jumps and leads may be odd.
        baths = [contact.bath for contact in stage.contacts]
        leads = [bath for bath in baths if isinstance(bath, Lead)]
        even = [matrices_at(stage.hamiltonian, time)[None]]
        even += [bath.couplings(time) for bath in baths if bath.is_spectral and not isinstance(bath, Lead)]
        found += [~(is_coupled(operators) & odd[None]).any() for operators in even]
        found += [is_sum_of_modes(matrices_at(lead.coupling, time)) for lead in leads]
        return jnp.stack(found).all()

    def of_stage(stage: Stage) -> Flag:
        span = jnp.where(jnp.isinf(stage.duration), 1, stage.duration)
        times = span * (_FRACTIONS[:1] if stage.constant else _FRACTIONS)
        return jax.vmap(at, (None, 0))(stage, times.astype(machine.dtype)).all()

    return jnp.stack([jax.vmap(of_stage)(group).all() for group in machine.groups]).all()

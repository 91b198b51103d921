"""The options that the solvers share."""

import jax
import jax.numpy as jnp
import numpy as np

from ottojax.arguments.checks import Domain, is_traced, whole_number
from ottojax.machines.fields import scalar
from ottojax.machines.floquet.requirements import needs_modes
from ottojax.machines.machine import Machine
from ottojax.machines.shapes import Number

_TOLERANCES = Domain(0.0, 1.0)


def check_tolerance(machine: Machine, tolerance: Number | None) -> Number:
    """The tolerance in the machine's precision, or its default."""
    if tolerance is None:
        is_driven = not machine.constant or needs_modes(machine)
        tolerance = 1e-3 if machine.dtype == np.float32 else 1e-8 if is_driven else 1e-9
    tolerance = scalar("tolerance", tolerance, _TOLERANCES)
    if is_traced(tolerance):
        return _TOLERANCES.spoil(jax.lax.stop_gradient(jnp.asarray(tolerance, machine.dtype)))
    return np.asarray(tolerance, machine.dtype)


def check_max_steps(max_steps: int | None) -> int | None:
    """A positive whole number, or None."""
    return None if max_steps is None else whole_number("max_steps", max_steps, 1)

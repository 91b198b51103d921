"""The options that the solvers share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ottojax.arguments.checks import Domain, is_traced, whole_number
from ottojax.machines.assembly import Machine
from ottojax.machines.description import scalar

_TOLERANCES = Domain(0.0, 1.0)


def check_tolerance(machine: Machine, tolerance: Any) -> Any:
    """The tolerance in the machine's precision, or its default."""
    if tolerance is None:
        constant = all(group.constant for group in machine.groups)
        tolerance = 1e-3 if machine.dtype == np.float32 else 1e-9 if constant else 1e-8
    tolerance = scalar("tolerance", tolerance, _TOLERANCES)
    if is_traced(tolerance):
        return _TOLERANCES.spoil(jax.lax.stop_gradient(jnp.asarray(tolerance, machine.dtype)))
    return np.asarray(tolerance, machine.dtype)


def check_max_steps(max_steps: Any) -> int | None:
    """A positive whole number, or None."""
    return None if max_steps is None else whole_number("max_steps", max_steps, 1)

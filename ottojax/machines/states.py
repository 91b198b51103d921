"""Checking an initial state."""

import math
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Inexact

from ottojax.arguments.checks import is_traced
from ottojax.arguments.forms import MIXED
from ottojax.arguments.operators import Matrix, OperatorLike, TensorStructure, as_array, dims_of
from ottojax.machines.machine import Machine
from ottojax.machines.oscillators.state import GaussianState, require_gaussian
from ottojax.machines.spaces.coordinates import complex_dtype


def _as_matrix(state: Inexact[Array | np.ndarray, " levels *columns"]) -> Matrix:
    """A density matrix as it is, and |ψ⟩⟨ψ| for a ket."""
    if state.shape[1:] == state.shape[:1]:
        return state
    return state.reshape(-1, 1) * state.reshape(1, -1).conj()


def _faults(rho: Matrix, library: ModuleType) -> dict[str, Float[Array, ""]]:
    """How far it is from each property of a density matrix."""
    return {
        "is not Hermitian": library.abs(rho - rho.conj().T).max(),
        "is not normalised": library.abs(rho.trace() - 1),
        "has a negative eigenvalue": -library.linalg.eigvalsh(rho)[0],
    }


def require_initial(initial: OperatorLike, machine: Machine) -> Matrix | GaussianState:
    """A state of this machine."""
    if machine.modes:
        return require_gaussian(initial, machine.modes, machine.dtype)
    if isinstance(initial, GaussianState):
        raise ValueError(f"initial is a state of oscillators, but the hamiltonian is a matrix: {MIXED}")
    return require_state(initial, machine.levels, machine.dtype, machine.structure)


def require_state(
    initial: OperatorLike, size: int, dtype: np.dtype, structure: TensorStructure | None = None
) -> Matrix:
    """A ket or density matrix, as an array or a QuTiP object, as a density matrix."""
    (structure or TensorStructure()).require("initial", dims_of("initial", initial))
    state = as_array("initial", initial)
    traced = is_traced(state)
    if state.dtype.kind not in "iufc" or state.shape not in ((size,), (size, 1), (size, size)):
        raise ValueError(
            f"initial must be a ket of length {size} or a {size} x {size} density matrix, "
            f"not {state.dtype} of shape {state.shape}"
        )
    # A state often comes from another solver, so half of the digits of the coarser precision may be wrong.
    types = [dtype, *([state.dtype] if state.dtype.kind in "fc" else [])]
    tolerance = max(math.sqrt(np.finfo(kind).eps) for kind in types)
    rho = _as_matrix(state.astype(complex_dtype(dtype)))
    if traced:
        worst = jnp.stack(list(_faults(jax.lax.stop_gradient(rho), jnp).values())).max()
        return rho * jnp.where(worst <= tolerance, 1, jnp.full_like(rho, jnp.nan))
    if not np.isfinite(rho).all():
        return np.full_like(rho, np.nan)
    for fault, amount in _faults(rho, np).items():
        if amount > tolerance:
            raise ValueError(f"initial {fault}: it is off by {amount:.3g}")
    return rho

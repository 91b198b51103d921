"""Checking an initial state."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ottojax.arguments.checks import is_traced
from ottojax.arguments.operators import TensorStructure, as_array, dims_of
from ottojax.machines.coordinates import complex_dtype


def _as_matrix(state: Any) -> Any:
    return state if state.shape[1:] == state.shape[:1] else state.reshape(-1, 1) * state.reshape(1, -1).conj()


def _faults(rho: Any, library: Any) -> dict[str, Any]:
    return {
        "is not Hermitian": abs(rho - rho.conj().T).max(),
        "is not normalised": abs(rho.trace() - 1),
        "has a negative eigenvalue": -library.linalg.eigvalsh(rho)[0],
    }


def require_state(initial: Any, size: int, dtype: np.dtype, structure: TensorStructure | None = None) -> Any:
    """A ket or density matrix, as an array or a QuTiP object, as a density matrix."""
    (structure or TensorStructure()).require("initial", dims_of("initial", initial))
    state = as_array("initial", initial)
    traced = is_traced(state)
    if state.dtype.kind not in "iufc" or state.shape not in ((size,), (size, 1), (size, size)):
        raise ValueError(
            f"initial must be a ket of length {size} or a {size} x {size} density matrix, "
            f"not {state.dtype} of shape {state.shape}"
        )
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

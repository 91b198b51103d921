r"""The Kraus operators of a channel, as jumps.

With $\sum_k K_k^\dagger K_k = 1$, the channel minus the identity is $\sum_k \mathcal D[K_k]$. That holds with
the heat counted too, so a channel needs no rule of its own.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Num

from ottojax.arguments.checks import is_traced
from ottojax.arguments.operators import several
from ottojax.compiler.internals.products import product
from ottojax.machines.baths.jumps import Jumps
from ottojax.machines.shapes import Flag, Operators, Scalar

Stack = Num[Array | np.ndarray, "operators levels levels"]


@dataclasses.dataclass(frozen=True, eq=False)
class Kraus(Jumps):
    """Jumps that are NaN unless they preserve the trace."""

    def couplings(self, time: Scalar) -> Operators:
        kraus = jnp.asarray(self.operators)
        return super().couplings(time) * jnp.where(_defect(kraus) <= _allowed(kraus), 1, jnp.nan)

    def is_unital(self) -> Flag:
        """Whether Σ K K† = 1. Otherwise it can lower the machine's entropy, and so must export some."""
        kraus = jnp.asarray(self.operators)
        return _defect(kraus.mT.conj()) <= _allowed(kraus)


def trace_preserving(name: str, value: object) -> Stack:
    """Kraus operators as a stack. Raises ValueError unless Σ K†K = 1."""
    kraus = several(name, value)
    if not is_traced(kraus) and (defect := _defect(kraus)) > _allowed(kraus):
        raise ValueError(f"{name} do not preserve the trace: Σ K†K differs from the identity by {defect:.3g}")
    return kraus


def _defect(kraus: Stack) -> Scalar:
    rows = kraus.reshape(-1, kraus.shape[-1])
    total = product(rows.conj().T, rows) if isinstance(rows, Array) else rows.conj().T @ rows
    return abs(total - np.eye(len(total), dtype=total.dtype)).max()


def _allowed(kraus: Stack) -> float:
    """QuTiP's `to_kraus` drops eigenvalues of the Choi matrix below 1e-9. Each level may add so much."""
    return 1e-5 if kraus.dtype in (np.float32, np.complex64) else 1e-9 * kraus.shape[-1]

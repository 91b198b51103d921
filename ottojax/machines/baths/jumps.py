r"""Lindblad operators as they are: $\sum_k \mathcal D[L_k]\rho$. So $\gamma = 1$ at every frequency."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from ottojax.arguments.checks import REAL, UP_TO_INFINITY
from ottojax.arguments.operators import members, several
from ottojax.machines.baths.base import AbstractBath, matrices_at
from ottojax.machines.fields import Check, StatedDims, as_one_function, real
from ottojax.machines.shapes import Frequencies, Number, Operator, Operators, Scalar


@dataclasses.dataclass(frozen=True, eq=False)
class Jumps(AbstractBath):
    r"""Lindblad operators, like QuTiP's `c_ops`. They add $\sum_k \mathcal D[L_k]\rho$ under any `equation`.

    Attributes:
        name: Of their account, whose heat is the change that they make in `hamiltonian`.
        operators: One matrix or a list, each with the square root of its rate in it. Any may be a function of
            the time in a stroke.
        beta: The inverse temperature that they stand for. Without one, the entropy rate is NaN.
        hamiltonian: By default the machine's own. In a rotating frame, give the laboratory's.
        counts: What a jump of each operator adds to `flows.particles[name]`. By default none is counted.

    Examples:
        >>> photons = machines.Jumps("photons", [machines.lowering()], counts=[1])
        >>> flows = machines.steady_state(0.5 * machines.SIGMA_X, [photons], noise=True)
        >>> print(f"{flows.particles['photons']:.4f} {flows.particle_variances['photons']:.4f}")
        0.3333 0.1111
    """

    operator_checks: ClassVar[Mapping[str, Check]] = {"operators": several}
    is_spectral: ClassVar[bool] = False

    name: str
    operators: Operator
    _: dataclasses.KW_ONLY
    beta: Number | None = None
    hamiltonian: Operator | None = None
    counts: ArrayLike | Sequence[float] | None = None

    def __post_init__(self, _dims: StatedDims) -> None:
        vars(self).update(operators=as_one_function(self.called("operators"), self.operators))
        super().__post_init__(_dims)
        if self.counts is None:
            return
        counts = real(self.called("counts"), self.counts)
        REAL.require(self.called("counts"), counts)
        vars(self).update(counts=1.0 * counts)
        if not callable(self.operators):
            self._require_one_count_each(len(members(self.operators)))

    def require_shape(self, field: str, shape: tuple[int, ...]) -> None:
        if field == "operators":
            is_stack = len(shape) == 3
            super().require_shape(field, shape[is_stack:])
            if self.counts is not None:
                self._require_one_count_each(shape[0] if is_stack else 1)
        elif field != "counts":
            super().require_shape(field, shape)

    def couplings(self, time: Scalar) -> Operators:
        matrices = matrices_at(self.operators, time)
        numbers = [
            domain.spoil(jnp.asarray(x, time.dtype))
            for x, domain in ((self.beta, UP_TO_INFINITY), (self.counts, REAL))
            if x is not None
        ]
        is_bad = jnp.array([jnp.isnan(x).any() for x in numbers], bool).any()
        return matrices.reshape(-1, *matrices.shape[-2:]) * jnp.where(is_bad, jnp.nan, 1)

    def particles(self) -> Float[ArrayLike, " couplings"] | None:
        return None if self.counts is None else np.reshape(self.counts, -1)

    def gamma(self, omega: Frequencies, particles: Scalar | None) -> Frequencies:
        return jnp.ones_like(omega)

    def _require_one_count_each(self, operators: int) -> None:
        shape = np.shape(self.counts)  # type: ignore[arg-type]
        if shape != (operators,) and (shape, operators) != ((), 1):
            raise ValueError(
                f"{self.called('counts')} have shape {shape}, but there must be one for each of its "
                f"{operators} operators"
            )

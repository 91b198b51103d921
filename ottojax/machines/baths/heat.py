r"""A bath that exchanges heat alone. It has one Hermitian coupling, and

$$\gamma(\omega) = \mathrm{rate}(|\omega|)/(1 + e^{\beta\omega}).$$
"""

import dataclasses
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np

from ottojax.arguments.checks import NON_NEGATIVE, UP_TO_INFINITY
from ottojax.compiler.internals.formula import Formula
from ottojax.machines.baths import rates
from ottojax.machines.baths.base import AbstractBath, is_coupled, occupation, operator_at
from ottojax.machines.equations.eigenbasis import Eigenbasis
from ottojax.machines.fields import StatedDims, scalar
from ottojax.machines.shapes import Entries, Frequencies, Number, Operator, Operators, Rate, Scalar


@dataclasses.dataclass(frozen=True, eq=False)
class Bath(AbstractBath):
    r"""A heat bath. In the secular equation it adds $\sum_\omega \gamma(\omega)\,\mathcal D[A(\omega)]\rho$.

    $A(\omega)$ is the part of the coupling that raises the energy that the bath sees by $\omega$, and

    $$\gamma(\omega) = \mathrm{rate}(|\omega|)\,/\,(1 + e^{\beta\omega}).$$

    Attributes:
        name: Baths that share a name share one account of heat, and one temperature.
        beta: The inverse temperature, from 0 to `math.inf`.
        coupling: A Hermitian matrix, as an array or a QuTiP object, or a function of the time in a stroke.
        rate: The upward and downward rate together: 1/T₁ for a qubit coupled by σx, and γ_φ for σz. A
            number, or a function of one frequency ω > 0 written with `jax.numpy`.
        hamiltonian: What a local bath sees, given like the coupling. By default the bath is global: it sees
            the machine's own Hamiltonian at each instant.

    Examples:
        >>> hot = machines.Bath("hot", 0.1, machines.SIGMA_X, 1 / 20)
        >>> cold = machines.Bath("cold", 1.0, machines.SIGMA_X, lambda omega: 0.01 * omega)
    """

    is_thermal: ClassVar[bool] = True

    name: str
    beta: Number
    coupling: Operator
    rate: Rate
    hamiltonian: Operator | None = None

    def __post_init__(self, _dims: StatedDims) -> None:
        super().__post_init__(_dims)
        if not callable(self.rate):
            vars(self).update(rate=scalar(self.called("rate"), self.rate, NON_NEGATIVE))

    def couplings(self, time: Scalar) -> Operators:
        return operator_at(self.coupling, time)[None]

    def gamma(self, omega: Frequencies, particles: Scalar | None) -> Frequencies:
        return rates.evaluated(self.rate, omega, even=True) * occupation(self.beta, omega)

    def even_and_odd(self, omega: Frequencies) -> tuple[Frequencies, Frequencies]:
        even, beta = rates.evaluated(self.rate, omega, even=True) / 2, jnp.asarray(self.beta, omega.dtype)
        frozen = beta == jnp.inf
        tanh = jnp.tanh(jnp.where(frozen, 0, UP_TO_INFINITY.spoil(beta)) * omega / 2)
        return jnp.broadcast_to(even, omega.shape), -even * jnp.where(frozen, jnp.sign(omega), tanh)

    @property
    def is_featureless(self) -> bool:
        return not callable(self.rate)

    def guarded(self, seen: Eigenbasis, coupled: Entries) -> Self:
        return self.unchecked(rate=rates.guarded_even(self.rate, seen, coupled))

    def explain(self, seen: Eigenbasis, time: Scalar) -> None:
        if not isinstance(self.rate, Formula):
            return
        coupled = is_coupled(seen.within(operator_at(self.coupling, time)))
        coupled = jnp.broadcast_to(coupled, seen.frequencies.shape)
        limit = rates.zero_frequency_limit(self.rate, seen, coupled)
        found = np.asarray(rates.with_limit(self.rate, limit, seen.frequencies))
        for frequency, rate in zip(np.abs(seen.frequencies)[coupled], found[coupled], strict=True):
            if frequency == 0 and np.isposinf(rate) and not np.isnan(self.rate(1.0)):
                raise ValueError(
                    f"{self.called('rate')} has no finite limit at zero frequency, "
                    "where its coupling dephases"
                )
            NON_NEGATIVE.require(f"{self.called('rate')} at frequency {frequency:g}", rate)

r"""The heat bath of the secular Lindblad equation.

$$\sum_\omega \gamma(\omega)\,\mathcal D[A(\omega)]\rho, \qquad
  \gamma(\omega) = \mathrm{rate}(|\omega|)/(1 + e^{\beta\omega})$$

This is one pair: $Y = A$, and $X = \sum_\omega \gamma(\omega) A(\omega)/2$.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from ottojax.arguments.checks import NON_NEGATIVE, UP_TO_INFINITY
from ottojax.compiler.formula import Formula
from ottojax.machines.baths.base import AbstractBath, Pair, is_coupled, operator_at
from ottojax.machines.baths.eigenbasis import Eigenbasis
from ottojax.machines.baths.rates import rates_at, sound_rates, zero_frequency_limit
from ottojax.machines.fields import StatedDims, scalar
from ottojax.machines.shapes import Frequencies, Number, Operator, Rate, Scalar


@dataclasses.dataclass(frozen=True, eq=False)
class Bath(AbstractBath):
    r"""A heat bath, which adds $\sum_\omega \gamma(\omega)\,\mathcal D[A(\omega)]\rho$ to $\dot\rho$.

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

    operators = ("coupling",)

    name: str
    beta: Number
    coupling: Operator
    rate: Rate
    hamiltonian: Operator | None = None

    def __post_init__(self, _dims: StatedDims) -> None:
        super().__post_init__(_dims)
        if not callable(self.rate):
            vars(self).update(rate=scalar(self.called("rate"), self.rate, NON_NEGATIVE))

    def pairs(self, seen: Eigenbasis, time: Scalar) -> list[Pair]:
        """Its one pair of operators, for the solvers."""
        coupling = seen.within(operator_at(self.coupling, time))
        if isinstance(self.rate, Formula):
            coupled = is_coupled(coupling)
            limit = zero_frequency_limit(self.rate, seen.frequencies, coupled)
            rate = Partial(sound_rates, self.rate, limit, coupled)
        else:
            rate = Partial(_flat_rate, self.rate)
        gamma = Partial(_jump_rates, self.beta, rate)
        return [Pair(x=seen.weighted(gamma, coupling) / 2, y=coupling)]

    def explain(self, seen: Eigenbasis, time: Scalar) -> None:
        """Raise ValueError if the rate is negative or infinite at a frequency that the coupling drives."""
        if not isinstance(self.rate, Formula):
            return
        coupled = is_coupled(seen.within(operator_at(self.coupling, time)))
        limit = zero_frequency_limit(self.rate, seen.frequencies, coupled)
        rates = np.asarray(rates_at(self.rate, limit, seen.frequencies))
        for frequency, rate in zip(np.abs(seen.frequencies)[coupled], rates[coupled], strict=True):
            if frequency == 0 and np.isposinf(rate) and not np.isnan(self.rate(1.0)):
                raise ValueError(
                    f"{self.called('rate')} has no finite limit at zero frequency, "
                    "where its coupling dephases"
                )
            NON_NEGATIVE.require(f"{self.called('rate')} at frequency {frequency:g}", rate)


def _jump_rates(beta: Number, rate: Callable[[Frequencies], Frequencies], omega: Frequencies) -> Frequencies:
    """γ(ω) for each pair of levels."""
    beta = UP_TO_INFINITY.spoil(jnp.asarray(beta, omega.dtype))
    frozen = jnp.isinf(beta)  # kept out of the product, where its derivative would be 0 × ∞
    thermal = jax.nn.sigmoid(-jnp.where(frozen, 0, beta) * omega)
    return rate(omega) * jnp.where(frozen & (omega != 0), omega < 0, thermal)


def _flat_rate(rate: Number, omega: Frequencies) -> Scalar:
    return NON_NEGATIVE.spoil(jnp.asarray(rate, omega.dtype))

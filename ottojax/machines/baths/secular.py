"""The heat bath of the secular Lindblad equation."""

import dataclasses

from ottojax.arguments.checks import NON_NEGATIVE
from ottojax.machines.baths.base import AbstractBath
from ottojax.machines.fields import StatedDims, scalar
from ottojax.machines.shapes import Number, Operator, Rate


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

r"""A reservoir of particles. It has two couplings, $c^\dagger$ with $n = 1$ and $c$ with $n = -1$.

A jump that raises the machine's energy by $\omega$ moves a particle of the energy $n\omega$, so

$$\gamma(\omega) = \mathrm{rate}(n\omega)/(1 + e^{\beta(\omega - n\mu)}).$$

For one particle, entering and leaving then add up to the rate, and are in detailed balance.
"""

import dataclasses
from collections.abc import Mapping
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from ottojax.arguments import operators
from ottojax.arguments.checks import NON_NEGATIVE, REAL, is_traced
from ottojax.compiler.internals.formula import Formula
from ottojax.compiler.internals.products import adjoint
from ottojax.machines.baths import rates
from ottojax.machines.baths.base import AbstractBath, is_coupled, matrices_at, occupation
from ottojax.machines.equations.eigenbasis import Eigenbasis
from ottojax.machines.fields import Check, StatedDims, scalar
from ottojax.machines.shapes import Entries, Flag, Frequencies, Number, Operator, Operators, Rate, Scalar


def _removes_a_particle(c: operators.Matrix) -> Flag:
    """As far as can be told without the number of particles: c and c² change that, so they have no trace."""
    size = (c * c.conj()).real.sum()
    return abs(c.trace()) ** 2 + abs((c * c.T).sum()) <= 1e-4 * size


def _annihilator(name: str, value: object) -> operators.Matrix:
    c = operators.square(name, value)
    if not (is_traced(c) or np.isnan(c).any() or _removes_a_particle(c)):
        raise ValueError(f"{name} must remove one particle: give c alone, and not c + c† or c†c")
    return c


@dataclasses.dataclass(frozen=True, eq=False)
class Lead(AbstractBath):
    r"""A reservoir of electrons or bosons. A particle of the energy $\omega$, of either sign, enters at

    $$\mathrm{rate}(\omega)\,/\,(1 + e^{\beta(\omega - \mu)})$$

    and leaves at the rest of the rate. It brings the heat $\omega - \mu$.

    Attributes:
        name: Leads that share a name share one account, one temperature and one chemical potential.
        beta: The inverse temperature, from 0 to `math.inf`.
        mu: The chemical potential.
        coupling: The operator c that removes one particle from the machine, or a function of time.
        rate: A number, or a function of ω. It is the tunnel rate Γ for electrons, and `bosonic(J, beta, mu)`
            for bosons.
        hamiltonian: What a local lead sees, as for `Bath`.

    Examples:
        >>> (c,) = machines.fermions(1)
        >>> leads = [machines.Lead("hot", 0.5, 0.0, c, 0.1), machines.Lead("cold", 2.0, 0.5, c, 0.1)]
        >>> flows = machines.steady_state(1.0 * c.T @ c, leads)
        >>> print(f"{flows.particles['hot']:.6f} {flows.efficiency:.2f} {flows.mode}")
        0.005430 0.50 engine
    """

    operator_checks: ClassVar[Mapping[str, Check]] = {"coupling": _annihilator}
    is_thermal: ClassVar[bool] = True

    name: str
    beta: Number
    mu: Number
    coupling: Operator
    rate: Rate
    hamiltonian: Operator | None = None

    def __post_init__(self, _dims: StatedDims) -> None:
        super().__post_init__(_dims)
        vars(self).update(mu=scalar(self.called("mu"), self.mu, REAL))
        if not callable(self.rate):
            vars(self).update(rate=scalar(self.called("rate"), self.rate, NON_NEGATIVE))

    def couplings(self, time: Scalar) -> Operators:
        c = matrices_at(self.coupling, time)
        return jnp.stack([adjoint(c), c]) * jnp.where(_removes_a_particle(c), 1, jnp.nan)

    def particles(self) -> Float[ArrayLike, " couplings"]:
        return np.array([1.0, -1.0])

    def chemical_potential(self) -> Number:
        return self.mu

    def gamma(self, omega: Frequencies, particles: Scalar | None) -> Frequencies:
        assert particles is not None
        mu = REAL.spoil(jnp.asarray(self.mu, omega.dtype))
        rate = rates.evaluated(self.rate, particles * omega, even=False)
        return rate * occupation(self.beta, omega - particles * mu)

    def guarded(self, seen: Eigenbasis, coupled: Entries) -> Self:
        return self.unchecked(rate=rates.guarded_signed(self.rate, coupled))

    def explain(self, seen: Eigenbasis, time: Scalar) -> None:
        if not isinstance(self.rate, Formula):
            return
        enters = np.asarray(is_coupled(seen.within(self.couplings(time)[0])))
        for energy in np.asarray(seen.frequencies)[..., enters].ravel():
            NON_NEGATIVE.require(f"{self.called('rate')} at energy {energy:g}", self.rate(energy))

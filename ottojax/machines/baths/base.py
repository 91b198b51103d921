r"""What every kind of bath provides: its couplings, and the rate of a jump at each frequency.

Let $A(\omega)$ be the part of a coupling that raises the energy which the bath sees by $\omega$. It acts at
the rate $\gamma(\omega)$, and brings in $n$ particles. Each such jump draws the heat $\omega - \mu n$ from
the bath. `equations` turns $A$ and $\gamma$ into terms of the master equation.
"""

import abc
import contextlib
from collections.abc import Iterator, Mapping
from typing import ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Float, Inexact

from ottojax.arguments import operators
from ottojax.arguments.checks import UP_TO_INFINITY
from ottojax.compiler.internals.formula import Formula
from ottojax.compiler.internals.products import adjoint
from ottojax.compiler.reductions import largest
from ottojax.machines.equations.eigenbasis import Eigenbasis
from ottojax.machines.fields import Check, Described, StatedDims, scalar
from ottojax.machines.shapes import Entries, Flag, Frequencies, Matrix, Number, Operator, Operators, Scalar

AnyArray = TypeVar("AnyArray", np.ndarray, Array)

# In units of the temperature, and as a matrix like the Bohr frequencies.
_TRIED_HEATS = np.geomspace(2.0**-20, 2.0**20, 256).reshape(16, 16)


class AbstractBath(Described, abc.ABC):
    """A kind of bath: a frozen dataclass that has the last three fields, as `Bath` does, and any of its own.

    Attributes:
        operator_checks: For each of its own fields that holds matrices, or a function of time that gives
            them, what checks these. The other fields hold real numbers, or a function of one.
        is_spectral: Whether γ depends on ω. If not, its couplings are Lindblad operators in every equation.
        is_thermal: Whether γ is written to obey detailed balance at `beta`, which it then needs. A class with
            its own `gamma` does not inherit this.
        name: Of its account.
        beta: Its inverse temperature, or None if it has none.
        hamiltonian: What it sees, or None for the machine's own.
    """

    operator_checks: ClassVar[Mapping[str, Check]] = {"coupling": operators.hermitian}
    is_spectral: ClassVar[bool] = True
    is_thermal: ClassVar[bool] = False

    name: str
    beta: Number | None
    hamiltonian: Operator | None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "gamma" in vars(cls) and "is_thermal" not in vars(cls):
            cls.is_thermal = False

    @abc.abstractmethod
    def couplings(self, time: Scalar) -> Operators:
        """Each A, at a time in its stroke. This and `gamma` are traced, so a bad value must give NaN."""

    @abc.abstractmethod
    def gamma(self, omega: Frequencies, particles: Scalar | None) -> Frequencies:
        """γ(ω), for the coupling that brings in so many particles."""

    def even_and_odd(self, omega: Frequencies) -> tuple[Frequencies, Frequencies] | None:
        """The two parts of γ(ω), if the couplings are Hermitian and the odd one is known to all its digits.

        That one is what damps an oscillator, and at a high temperature it is a tiny part of γ.
        """
        return None

    def particles(self) -> Float[ArrayLike, " couplings"] | None:
        """The n of each coupling, or None if it counts none."""
        return None

    @property
    def is_featureless(self) -> bool:
        """Whether γ is known to have no narrow peak or dip, so that it need not be scanned for one."""
        return False

    def chemical_potential(self) -> Number | None:
        """μ, if it has one."""
        return None

    def obeys_detailed_balance(self, dtype: np.dtype) -> Flag:
        """Whether γ(ω)/γ(−ω) is the Boltzmann factor of `beta`. Only then is −βQ the bath's entropy."""
        beta, mu, particles = jnp.asarray(self.beta, dtype), self.chemical_potential(), self.particles()
        heat = _TRIED_HEATS.astype(dtype) / jnp.where((beta > 0) & (beta < jnp.inf), beta, 1)

        def holds(gained: Scalar | None) -> Flag:
            omega = heat if gained is None or mu is None else heat + gained * mu
            up, down = self.gamma(omega, gained), self.gamma(-omega, None if gained is None else -gained)
            misfit = abs(up - (up + down) * occupation(beta, heat))
            # A rate need not be defined at every frequency, so NaN passes. So does one that underflows.
            return ~(misfit > np.finfo(dtype).eps ** 0.5 * abs(up + down) + np.finfo(dtype).tiny ** 0.5).any()

        return holds(None) if particles is None else jax.vmap(holds)(jnp.asarray(particles, dtype)).all()

    def guarded(self, seen: Eigenbasis, coupled: Entries) -> Self:
        """A copy whose `gamma` is safe at all these frequencies. A user's function may be so only at some."""
        return self

    def explain(self, seen: Eigenbasis, time: Scalar) -> None:
        """Raise ValueError if it can name a concrete value that makes its terms NaN."""

    def require_shape(self, field: str, shape: tuple[int, ...]) -> None:
        """Raise ValueError unless a field, or what its function gives, may have this shape."""
        if field in self.operator_fields():
            operators.require_square(self.called(field), shape)
        elif shape:
            raise ValueError(f"{self.called(field)} must be one real number, not of shape {shape}")

    def __post_init__(self, _dims: StatedDims) -> None:
        if not isinstance(self.name, str):
            raise ValueError(f"a bath's name must be text, not {self.name!r}")
        if self.beta is not None or self.is_thermal:
            vars(self).update(beta=scalar(self.called("beta"), self.beta, UP_TO_INFINITY))
        checks = self.operator_fields().items()
        self._read_operators(_dims, {field: (self.called(field), check) for field, check in checks})

    def operator_fields(self) -> dict[str, Check]:
        """The fields that hold matrices or a function of time, and what checks each."""
        seen = {} if self.hamiltonian is None else {"hamiltonian": operators.hermitian}
        return {**self.operator_checks, **seen}

    def called(self, field: str) -> str:
        """A field's name in a message."""
        return f"{field if field in ('beta', 'mu') else 'the ' + field} of bath {self.name!r}"

    @contextlib.contextmanager
    def advising_on_frames(self) -> Iterator[None]:
        """Add to a ValueError about what a global bath sees, which in a rotating frame is not the true H."""
        try:
            yield
        except ValueError as error:
            if self.hamiltonian is not None:
                raise
            advice = "In a rotating frame, give the bath the laboratory's H as hamiltonian=H"
            raise ValueError(f"{error}. {advice}") from None


def occupation(beta: Number, energy: Frequencies) -> Frequencies:
    """1/(1 + e^(βE))."""
    beta = UP_TO_INFINITY.spoil(jnp.asarray(beta, energy.dtype))
    frozen = jnp.isinf(beta)  # kept out of the product, where its derivative would be 0 × ∞
    thermal = jax.nn.sigmoid(-jnp.where(frozen, 0, beta) * energy)
    return jnp.where(frozen & (energy != 0), energy < 0, thermal)


def matrices_at(operator: Operator, time: Scalar) -> Inexact[Array, "*stack levels levels"]:
    """Matrices, or a function of time that gives them, in the precision of the time."""
    return _in_precision(_given_at(operator, time), time)


def operator_at(operator: Operator, time: Scalar) -> Matrix:
    """The same for one matrix. NaN unless it is Hermitian."""
    given = _given_at(operator, time)
    matrix = _in_precision(given, time)
    return (matrix + adjoint(matrix)) * jnp.where(operators.is_hermitian(given), 0.5, jnp.nan)


def _given_at(operator: Operator, time: Scalar) -> Array:
    return operator(time) if isinstance(operator, Formula) else jnp.asarray(operator)


def _in_precision(given: Array, time: Scalar) -> Array:
    return given.astype(jnp.result_type(time.dtype, jnp.complex64) if jnp.iscomplexobj(given) else time.dtype)


def is_coupled(
    operator: Inexact[AnyArray, "*pairs levels levels"], dtype: np.dtype | None = None
) -> Bool[AnyArray, "*pairs levels levels"]:
    """The entries that are more than the rounding of a change of basis.

    That is about ε ‖H‖/gap of the largest entry. These limits allow for a gap of a few 1e-4 ‖H‖ in float64,
    and 1e-2 ‖H‖ in float32. NumPy's arrays need no compiled program, and may name the machine's float type.
    """
    size = abs(operator.real) + abs(operator.imag) if jnp.iscomplexobj(operator) else abs(operator)
    most = largest(size, (-2, -1)) if isinstance(size, Array) else size.max(axis=(-2, -1))
    return size > (1e-12 if (dtype or size.dtype) == np.float64 else 1e-5) * most[..., None, None]

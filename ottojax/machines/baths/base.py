r"""What every kind of bath provides: the pairs of operators by which it acts.

In the eigenbasis of what the bath sees, let $X(\omega)$ and $Y(\omega)$ be the parts of a pair that raise the
energy by $\omega$. For each $\omega$, the pair adds

$$X(\omega)\,\rho\,Y(\omega)^\dagger - Y(\omega)^\dagger X(\omega)\,\rho + \mathrm{h.c.}$$

to $\dot\rho$, and each such jump draws the heat $\omega$ from the bath. A Lindblad operator $L$ at the rate
$\gamma$ is the pair $X = \gamma L/2$, $Y = L$.
"""

import abc
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Inexact

from ottojax.arguments.checks import UP_TO_INFINITY
from ottojax.arguments.operators import is_hermitian
from ottojax.compiler.formula import Formula
from ottojax.compiler.products import adjoint
from ottojax.compiler.reductions import largest
from ottojax.machines.baths.eigenbasis import Eigenbasis
from ottojax.machines.fields import Described, StatedDims, scalar
from ottojax.machines.shapes import Matrix, Number, Operator, Scalar
from ottojax.numerics.special.elementary import by_precision


class Pair(NamedTuple):
    """X and Y in an eigenbasis, or a stack of each."""

    x: Inexact[Array, "*pairs levels levels"]
    y: Inexact[Array, "*pairs levels levels"]


class AbstractBath(Described, abc.ABC):
    """A kind of bath: a frozen dataclass that has the fields below, as `Bath` does, and any of its own.

    Attributes:
        operators: Which of its own fields hold a Hermitian matrix, or a function of time that gives one. The
            others hold a real number, or a function of one.
        name: Of its account.
        beta: Its inverse temperature.
        hamiltonian: What it sees, or None for the machine's own.
    """

    operators: ClassVar[tuple[str, ...]] = ()

    name: str
    beta: Number
    hamiltonian: Operator | None

    @abc.abstractmethod
    def pairs(self, seen: Eigenbasis, time: Scalar) -> list[Pair]:
        """How it acts at a time in its stroke. This is traced, so a bad value must give NaN."""

    def explain(self, seen: Eigenbasis, time: Scalar) -> None:
        """Raise ValueError if it can name a concrete value that makes `pairs` NaN."""

    def __post_init__(self, _dims: StatedDims) -> None:
        if not isinstance(self.name, str):
            raise ValueError(f"a bath's name must be text, not {self.name!r}")
        vars(self).update(beta=scalar(self.called("beta"), self.beta, UP_TO_INFINITY))
        self._read_operators(_dims, **{field: self.called(field) for field in self.operator_fields()})

    def operator_fields(self) -> tuple[str, ...]:
        """The fields that hold a matrix or a function of time."""
        return self.operators if self.hamiltonian is None else (*self.operators, "hamiltonian")

    def called(self, field: str) -> str:
        """A field's name in a message."""
        return f"{field if field == 'beta' else 'the ' + field} of bath {self.name!r}"


def operator_at(operator: Operator, time: Scalar) -> Matrix:
    """A matrix or a function of time, in the precision of the time. NaN unless it is Hermitian."""
    given = operator(time) if isinstance(operator, Formula) else jnp.asarray(operator)
    matrix = given.astype(
        jnp.result_type(time.dtype, jnp.complex64) if jnp.iscomplexobj(given) else time.dtype
    )
    return (matrix + adjoint(matrix)) * jnp.where(is_hermitian(given), 0.5, jnp.nan)


def is_coupled(operator: Inexact[Array, "*pairs levels levels"]) -> Bool[Array, "*pairs levels levels"]:
    """The entries that are more than the rounding of a change of basis.

    That is about ε ‖H‖/gap of the largest entry. These limits allow for a gap of a few 1e-4 ‖H‖ in float64,
    and 1e-2 ‖H‖ in float32.
    """
    size = abs(operator.real) + abs(operator.imag) if jnp.iscomplexobj(operator) else abs(operator)
    return size > by_precision(size, 1e-12, 1e-5) * largest(size, (-2, -1))[..., None, None]

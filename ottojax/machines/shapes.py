"""The types that the parts of `machines` hand to one another."""

from collections.abc import Callable

from jax import Array
from jaxtyping import ArrayLike, Bool, Float, Inexact, Num

from ottojax.arguments.operators import OperatorLike

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Matrix = Inexact[Array, "levels levels"]
Operators = Inexact[Array, "pairs levels levels"]
Energies = Float[Array, " levels"]
Frequencies = Float[Array, "*harmonics levels levels"]  # one real number for each pair of levels
Entries = Bool[Array, "*harmonics levels levels"]
State = Float[Array, " coordinates"]  # as its space holds it
Packed = Float[Array, "*stack rows coordinates"]  # a generator or a propagator, with what it counts
PerAccount = Float[Array, " accounts"]

# What a user gives. Once a machine is assembled, each function has become a `Formula`.
Number = Num[ArrayLike, ""]
Rate = Number | Callable[[Array], Number]
Operator = OperatorLike | Callable[[Array], OperatorLike]

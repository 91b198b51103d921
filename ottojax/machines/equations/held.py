r"""An eigenbasis that is held fixed in derivatives, for the equations that are smooth where levels cross.

Eigenvectors turn ever faster as two levels near each other, although $F = \sum_\omega f(\omega) A(\omega)$
hardly changes. So they are not differentiated. In the fixed basis $H = E + \delta$, and $F$ is the function
$f$ of the map $[E + \delta, \cdot]$, applied to $A$. Its Taylor series has divided differences of $f$ as
coefficients (Daleckii and Krein). With $f[ab, cd]$ for $f[\omega_{ab}, \omega_{cd}]$ and sums over $c$ and
$d$,

$$F_{ab} = f[ab] A_{ab} + f[ab, cb]\,\delta_{ac} A_{cb} - f[ab, ac]\,A_{ac}\delta_{cb}$$

$$+ f[ab, cb, db]\,\delta_{ac}\delta_{cd}A_{db} + f[ab, ac, ad]\,A_{ad}\delta_{dc}\delta_{cb}
  - (f[ab, cb, cd] + f[ab, ad, cd])\,\delta_{ac}A_{cd}\delta_{db} + \dots$$
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from ottojax.compiler.derivatives import differentiated_as, differentiated_through, unknown_beyond
from ottojax.machines.equations.eigenbasis import Eigenbasis, commutator, diagonalised
from ottojax.machines.shapes import Matrix
from ottojax.numerics.special.differences import divided_difference, sampled

TABULATED = 16  # the most levels for the whole series, whose tables have n⁴ entries


class HeldBasis(Eigenbasis):
    """Only its `hamiltonian` has derivatives. No term of an equation is dropped in it."""

    @property
    def is_secular(self) -> bool:
        return False

    def weighted(self, function: Partial, operator: Matrix) -> Matrix:
        arguments = function, operator.astype(jnp.result_type(operator, self.vectors)), self
        fixed_function, fixed_operator, _ = jax.lax.stop_gradient(arguments)
        return differentiated_through(_series, fixed_function(self.frequencies) * fixed_operator, arguments)

    def times_heat(self, operator: Matrix) -> Matrix:
        plain = (self.frequencies * operator).astype(jnp.result_type(operator, self.vectors))
        return differentiated_as(plain, plain + commutator(self.change(), operator))

    def change(self) -> Matrix:
        """δ. It is zero, and has the derivatives of H."""
        return self.within(self.hamiltonian - jax.lax.stop_gradient(self.hamiltonian))


def held(hamiltonian: Matrix) -> HeldBasis:
    """The eigenbasis of a Hermitian matrix. How far its vectors are mixed does not matter to F."""
    basis = diagonalised(jax.lax.stop_gradient(hamiltonian))
    return HeldBasis(*basis)._replace(hamiltonian=hamiltonian, mixing=jnp.zeros_like(basis.mixing))


def _series(arguments: tuple[Partial, Matrix, HeldBasis], moving: tuple[object, object, HeldBasis]) -> Matrix:
    """The series above. A third derivative would need one more term, and is NaN."""
    function, operator, seen = arguments
    if not moving[2].hamiltonian:
        return function(seen.frequencies) * operator
    if len(operator) > TABULATED:
        return _first_order(function, operator, seen)
    f, delta = sampled(function, seen.frequencies), seen.change()

    def at(matrix: Array, indices: str, axes: str = "abcd") -> Array:
        """A matrix with these two indices, on the axes of all."""
        shape = [len(matrix) if axis in indices else 1 for axis in axes]
        return (matrix if indices[0] < indices[1] else matrix.T).reshape(shape)

    def differences(axes: str, *paths: str) -> Array:
        """Of several paths such as "ab cb" at once, which keeps the compiled program short."""

        def side_by_side(entries: tuple[str, ...], matrix: Array) -> Array:
            full = (len(matrix),) * len(axes)
            return jnp.stack([jnp.broadcast_to(at(matrix, entry, axes), full) for entry in entries])

        nodes = zip(*(path.split() for path in paths), strict=True)
        return divided_difference([jax.tree.map(Partial(side_by_side, node), f) for node in nodes])

    left, right = differences("abc", "ab cb", "ab ac")
    first = left * at(delta, "ac", "abc") * at(operator, "cb", "abc")
    first -= right * at(operator, "ac", "abc") * at(delta, "cb", "abc")

    tables = jax.lax.stop_gradient(differences("abcd", "ab cb db", "ab ac ad", "ab cb cd", "ab ad cd"))
    fixed = jax.lax.stop_gradient(operator)
    second = tables[0] * at(delta, "ac") * at(delta, "cd") * at(fixed, "db")
    second += tables[1] * at(fixed, "ad") * at(delta, "dc") * at(delta, "cb")
    second -= (tables[2] + tables[3]) * at(delta, "ac") * at(fixed, "cd") * at(delta, "db")

    total = f.value * operator + first.sum(axis=2) + second.sum(axis=(2, 3))
    return total + unknown_beyond(2, (total.real + delta.real).sum())


def _first_order(function: Partial, operator: Matrix, seen: HeldBasis) -> Matrix:
    """The first line of the series by matrix products. A second derivative is NaN.

    Between levels that are apart, f[ab, cb] = (f[ab] − f[cb])/(E_a − E_c), which splits into two products.
    That loses ε/gap. Between near ones it is the mean of the two slopes, which is off by gap² f‴/12. A gap of
    64√ε times the widest leaves 2e-10 by the first, and as much by the second if f bends over a fiftieth of
    that.
    """
    omega, delta = seen.frequencies, seen.change()
    values, slopes = jax.jvp(function, (omega,), (jnp.ones_like(omega),))
    is_near = abs(omega) <= min(64 * np.finfo(omega.dtype).eps ** 0.5, 1e-3) * abs(omega).max()
    angles, near = jnp.where(is_near, 0, delta / jnp.where(is_near, 1, omega)), jnp.where(is_near, delta, 0)
    total = values * (operator + commutator(angles, operator)) - commutator(angles, values * operator)
    total += (slopes * commutator(near, operator) + commutator(near, slopes * operator)) / 2
    return total + unknown_beyond(1, delta.real.sum() + delta.imag.sum())

r"""The eigenbasis of the Hamiltonian that a bath sees.

There the entry $A_{ac}$ of an operator raises the energy by $\omega_{ac} = E_a - E_c$, so
$\sum_\omega f(\omega) A(\omega)$ is the product of $A$ and $f(\omega_{ac})$, entry by entry.

Among equal levels any basis will do, and `eigh` does not turn it. If a change $dH$ joins such levels, by
$\delta$ in this basis, then $\omega$ stands for the commutator $[E + \delta, \cdot]$. To first order the sum
gains $f'(\omega)\,[\delta, A]$.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import Partial

from ottojax.compiler.derivatives import differentiated_as
from ottojax.compiler.internals.alarms import alarm
from ottojax.compiler.internals.loops import largest_in_batch
from ottojax.compiler.internals.products import product, rotated
from ottojax.compiler.promotion import with_standard_promotion
from ottojax.machines.shapes import Energies, Entries, Flag, Frequencies, Matrix, Scalar
from ottojax.numerics.algebra.eigen import eigh, mixing, resolution


class Eigenbasis(NamedTuple):
    """A Hamiltonian, diagonalised.

    Attributes:
        hamiltonian: In the user's basis.
        energies: In rising order.
        vectors: The eigenvectors, as columns.
        frequencies: ω_ac, which is exactly zero between equal levels.
        mixing: The largest angle by which rounding has mixed the eigenvectors.
    """

    hamiltonian: Matrix
    energies: Energies
    vectors: Matrix
    frequencies: Frequencies
    mixing: Scalar

    @property
    def is_secular(self) -> bool:
        """Whether terms that join unequal frequencies are dropped."""
        return True

    @property
    def equal_levels(self) -> Entries:
        """For each two levels, whether they coincide."""
        return self.frequencies == 0

    @property
    def has_equal_levels(self) -> Flag:
        """Whether any two coincide."""
        return (jnp.diff(self.energies) <= resolution(self.energies)).any()

    def within(self, operator: Matrix) -> Matrix:
        """An operator of the user's basis, in this one."""
        return rotated(self.vectors, operator)

    def weighted(self, function: Partial, operator: Matrix) -> Matrix:
        """Σ f(ω) A(ω). The function holds any traced parameters as its leaves."""
        plain = function(self.frequencies) * operator
        return _with_joined_levels(
            plain.astype(jnp.result_type(plain, self.vectors)), function, operator, self
        )

    def times_heat(self, operator: Matrix) -> Matrix:
        """Σ ω A(ω)."""
        return self.weighted(Partial(jnp.asarray), operator)

    def splitting(self, change: Matrix) -> Matrix:
        """The part of a change of the Hamiltonian that shifts or joins equal levels, in this basis."""
        return jnp.where(self.equal_levels, self.within(change), 0)

    def same_frequency(self) -> jax.Array:
        """For the levels a, b, c and d, whether ω_ac = ω_bd."""
        omega = self.frequencies
        return abs(omega[:, None, :, None] - omega[None, :, None, :]) <= resolution(self.energies)


def diagonalised(hamiltonian: Matrix) -> Eigenbasis:
    """The eigenbasis of a Hermitian matrix."""
    energies, vectors = eigh(hamiltonian)
    gaps = energies[:, None] - energies[None, :]
    frequencies = differentiated_as(jnp.where(abs(gaps) <= resolution(energies), 0, gaps), gaps)
    fixed_vectors, fixed_hamiltonian, fixed_energies = jax.lax.stop_gradient((vectors, hamiltonian, energies))
    angle = mixing(rotated(fixed_vectors, fixed_hamiltonian), fixed_energies)
    return Eigenbasis(hamiltonian, energies, vectors, frequencies, angle)


def exceeds_rounding(part: jax.Array, whole: jax.Array) -> Flag:
    """Whether a part of a change is real. Half the digits leave room for the mixing of eigenvectors."""
    return abs(part).max() > np.finfo(whole.dtype).eps ** 0.5 * abs(whole).max()


def commutator(a: Matrix, b: Matrix) -> Matrix:
    """[a, b]."""
    return product(a, b) - product(b, a)


def _joining(seen: Eigenbasis, change: Matrix) -> Matrix:
    """δ. Its diagonal is left out, since the energies have it."""
    return jnp.where(np.eye(len(change), dtype=bool), 0, seen.splitting(change))


@jax.custom_jvp
def _with_joined_levels(plain: Matrix, function: Partial, operator: Matrix, seen: Eigenbasis) -> Matrix:
    return plain


@with_standard_promotion
def _with_joined_levels_jvp(
    primals: tuple[Matrix, Partial, Matrix, Eigenbasis], tangents: tuple[Matrix, Partial, Matrix, Eigenbasis]
) -> tuple[Matrix, Matrix]:
    (plain, function, operator, seen), change = primals, tangents[3].hamiltonian
    total = jnp.zeros_like(plain) if isinstance(tangents[0], SymbolicZero) else tangents[0]

    def joined() -> Matrix:
        _, slope = jax.jvp(function, (seen.frequencies,), (jnp.ones_like(seen.frequencies),))
        return total + (slope + _first_order_only(seen)) * commutator(_joining(seen, change), operator)

    if not isinstance(change, SymbolicZero):
        total = jax.lax.cond(
            largest_in_batch(seen.has_equal_levels.astype(jnp.int32)) > 0, joined, lambda: total
        )
    return _with_joined_levels(*primals), total


_with_joined_levels.defjvp(_with_joined_levels_jvp, symbolic_zeros=True)


@jax.custom_jvp
def _first_order_only(seen: Eigenbasis) -> Scalar:
    """Zero. In forward mode it makes a second derivative NaN if δ is not, since that needs terms in δ²."""
    return seen.energies[0].clip(0, 0)  # batched under vmap, as its derivative is


@_first_order_only.defjvp
def _first_order_only_jvp(primals: tuple[Eigenbasis], tangents: tuple[Eigenbasis]) -> tuple[Scalar, Scalar]:
    (seen,), (change,) = primals, tangents
    return _first_order_only(seen), alarm(_joins_levels, seen.mixing, change.hamiltonian, *seen)


def _joins_levels(change: Matrix, *seen: jax.Array) -> Flag:
    return exceeds_rounding(_joining(Eigenbasis(*seen), change), change)

r"""The Floquet modes at the start of the period: $U(T)\,|u_a\rangle = e^{-i\varepsilon_a T}|u_a\rangle$.

Only a Hermitian matrix can be diagonalised on every device. So $U$ is first turned by a phase to $W$, which
has no eigenvalue near $-1$, and $K = i(W - 1)(W + 1)^{-1}$ then has the eigenvalues $\tan(\varepsilon T/2)$.
That phase shifts all quasi-energies alike.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ottojax.compiler.derivatives import differentiated_as
from ottojax.compiler.internals.alarms import alarm
from ottojax.compiler.internals.products import adjoint, product, rotated
from ottojax.compiler.reductions import largest
from ottojax.machines.shapes import Energies, Entries, Flag, Frequencies, Matrix, Scalar
from ottojax.machines.spaces.balance import Square
from ottojax.numerics.algebra import matrices
from ottojax.numerics.algebra.eigen import eigh
from ottojax.numerics.special.elementary import by_precision

# Gaps are folded into one interval of the width Ω, which begins at this multiple of Ω. It is irregular, so
# that no two equal gaps fall on different sides of it by rounding.
_ZONE = -0.4863


def phase_resolution(like: Array) -> float:
    """Phases εT that differ by no more count as equal. It must exceed the error of the time steps."""
    return by_precision(like, 2.0**-24, 2.0**-13)


class Modes(NamedTuple):
    """The modes of one period.

    Attributes:
        vectors: As columns.
        energies: The quasi-energies, in rising order. Equal ones are exactly equal.
        joining: δ, the part of the Floquet Hamiltonian that joins equal ones. It is zero, with derivatives.
        period: T.
        merged: The most by which a quasi-energy was moved to make it equal to another.
    """

    vectors: Matrix
    energies: Energies
    joining: Matrix
    period: Scalar
    merged: Scalar

    @property
    def frequency(self) -> Scalar:
        """Ω."""
        return 2 * math.pi / self.period

    @property
    def hamiltonian(self) -> Matrix:
        """The Floquet Hamiltonian, in the basis of the modes."""
        return jnp.diag(self.energies) + self.joining

    @property
    def gaps(self) -> Frequencies:
        """ε_a − ε_c, less a multiple of Ω. Jumps of equal frequency then have equal gaps and harmonics."""
        gaps = self.energies[:, None] - self.energies[None, :]
        return gaps - self.frequency * jnp.floor(gaps / self.frequency - _ZONE)

    @property
    def resolution(self) -> Scalar:
        """Frequencies that differ by no more count as equal."""
        return phase_resolution(self.period) / jax.lax.stop_gradient(self.period)


def modes_of(unitary: Matrix, period: Scalar, hamiltonian: Matrix) -> Modes:
    """From U(T). Among equal quasi-energies the modes diagonalise H(0), as most changes would have it."""
    shifted = unitary * _turn(jax.lax.stop_gradient(unitary)) + np.eye(len(unitary), dtype=unitary.dtype)
    inverse = matrices.inverse(jax.lax.stop_gradient(shifted))
    tangents, vectors = eigh(_cayley(inverse))
    phases = 2 * jnp.arctan(tangents)
    cluster = jnp.cumsum(jnp.diff(phases, prepend=phases[:1]) > phase_resolution(period))
    equal: Entries = cluster[:, None] == cluster[None, :]
    lowest = jnp.where(equal, phases, jnp.inf).min(axis=1)
    phases, merged = lowest, largest((phases - lowest) / period)

    within = jnp.where(equal, rotated(vectors, jax.lax.stop_gradient(hamiltonian)), 0)
    within = jnp.nan_to_num(within / (4 * len(within) * largest(abs(within))))  # it cannot mix two clusters
    vectors = product(vectors, eigh(within + jnp.diag(cluster.astype(period.dtype)))[1])

    # Each step of Newton's method for the inverse doubles the order to which its derivatives are right.
    for _ in range(2):
        inverse = 2 * inverse - product(inverse, product(shifted, inverse))
    exact = jnp.diag(jnp.tan(phases / 2)).astype(vectors.dtype)
    cayley = differentiated_as(exact, rotated(vectors, _cayley(inverse)))
    tangents, turn = eigh(cayley)
    joining = jnp.where(equal & ~np.eye(len(equal), dtype=bool), rotated(turn, cayley), 0)
    slopes = 2 / (1 + tangents**2)  # of the phase in its tangent
    energies = 2 * jnp.arctan(tangents) / period
    return Modes(product(vectors, turn), energies, joining * slopes / period, period, merged)


def _turn(unitary: Matrix) -> Array:
    """The phase that puts −1 into the widest gap between the eigenvalues of U and their conjugates."""
    angles = jnp.arccos(jnp.clip(eigh((unitary + adjoint(unitary)) / 2)[0], -1, 1))  # falling from π to 0
    around = jnp.concatenate([2 * math.pi - angles[:1], angles, -angles[-1:]])
    widest = (around[:-1] - around[1:]).argmax()
    return -jnp.exp(0.5j * (around[widest] + around[widest + 1]))


def _cayley(inverse: Matrix) -> Matrix:
    """K, from (W + 1)⁻¹. That is 1/2 + iK/2."""
    return -1j * (inverse - adjoint(inverse))


def discontinuity(modes: Modes, matrix: Square, has_coherences: Flag | bool) -> Scalar:
    """Zero. Its derivative is NaN along a change at which the secular equation jumps.

    That is one which joins equal quasi-energies. If the state has coherences, it is also one which parts two
    equal gaps whose jumps the generator joins.
    """
    gaps = modes.gaps
    equal = abs(gaps[:, None, :, None] - gaps[None, :, None, :]) <= modes.resolution
    size = abs(jax.lax.stop_gradient(matrix))
    acts = (size > np.finfo(size.dtype).eps ** 0.5 * largest(size)).reshape(equal.shape)
    joined = equal & (acts | acts.mT) & has_coherences
    return _discontinuity(gaps, modes.joining, joined.astype(gaps.dtype))


@jax.custom_jvp
def _discontinuity(gaps: Frequencies, joining: Matrix, joined: Array) -> Scalar:
    return (gaps[0, 0] + joining[0, 0].real + joined.sum()).clip(0, 0)  # batched wherever its derivative is


@_discontinuity.defjvp
def _discontinuity_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Scalar, Scalar]:
    zero = _discontinuity(*primals)
    return zero, alarm(_jumps, zero, tangents[0], tangents[1], primals[2])


def _jumps(gaps: Frequencies, joining: Matrix, joined: Array) -> Flag:
    apart = joined * (gaps[:, None, :, None] - gaps[None, :, None, :])
    # The changes are those of an integration, so they are known to a few digits less than a float has.
    whole = jnp.maximum(abs(gaps).max(), abs(joining).max())
    return jnp.maximum(abs(apart).max(), abs(joining).max()) > by_precision(gaps, 1e-5, 1e-2) * whole

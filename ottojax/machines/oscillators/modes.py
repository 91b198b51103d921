r"""The normal modes of the Hamiltonian that a bath sees, and the parts $A(\omega)$ of a linear coupling.

Let $H = z^T h z/2$. The commutator of $H$ with $a \cdot z$ is again linear, with the vector $Ka$, where
$K = ih\Omega$. So $A(\omega)$ is the part of $a$ in an eigenspace of $K$. Its eigenvalues are $\pm\omega_k$,
with the vectors $u_k$ and $u_k^*$ of the operators $b_k^\dagger$ and $b_k$, and zero for what commutes with
$H$. A *line* is one of these $2N + 1$ parts.

With $h = LL^T$, the $\omega_k$ are the positive eigenvalues of the Hermitian matrix $iL^T\Omega L$, and
$u = Lv/\sqrt\omega$ for its eigenvector $v$. Then $u^\dagger i\Omega u = 1$, so that $u^\dagger i\Omega$ is
the left eigenvector. This needs $h \ge 0$, and no inverse of it, so $H$ may leave modes free.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Bool, Complex, Float

from ottojax.compiler.derivatives import differentiated_through, unknown_beyond
from ottojax.compiler.internals.alarms import alarm
from ottojax.compiler.internals.products import adjoint, apply, product, rotated
from ottojax.compiler.promotion import with_standard_promotion
from ottojax.compiler.reductions import diagonal, largest
from ottojax.machines.baths.base import is_coupled
from ottojax.machines.shapes import Flag, Scalar
from ottojax.numerics.algebra import eigen
from ottojax.numerics.special.differences import divided_difference, sampled

Quadratic = Float[Array, "size size"]
Square = Complex[Array, "size size"]
Vector = Complex[Array, " size"]
Lines = Complex[Array, "lines size"]  # for each line, the vector of A(ω)

TABULATED = (
    16  # the most modes for second derivatives outside the secular equation, whose table has 64N³ entries
)


def times_omega(x: Array) -> Array:
    """xΩ, for rows on z. That takes (1, q, p) to (0, −p, q)."""
    modes = x.shape[-1] // 2
    constant, q, p = jax.lax.split(x, [1, modes, modes], x.ndim - 1)
    return jnp.concatenate([jnp.zeros_like(constant), -p, q], axis=-1)


class NormalModes(NamedTuple):
    """What `Eigenbasis` is for matrices, as far as baths and equations use it.

    Attributes:
        hamiltonian: h.
        frequencies: Of the lines: ω_k in rising order, then −ω_k, then 0. A free mode has 0.
        raising: u_k, as rows. They are zero for a free mode, and NaN if H has no lowest energy.
        mixing: The largest angle by which rounding has mixed them.
    """

    hamiltonian: Quadratic
    frequencies: Float[Array, " lines"]
    raising: Complex[Array, "modes size"]
    mixing: Scalar

    @property
    def is_secular(self) -> bool:
        """Whether terms that join unequal frequencies are dropped."""
        return True

    @property
    def modes(self) -> Float[Array, " modes"]:
        """ω_k."""
        return self.frequencies[: len(self.raising)]

    @property
    def commutator(self) -> Square:
        """K."""
        return 1j * times_omega(self.hamiltonian)

    @property
    def same_frequency(self) -> Bool[Array, "lines lines"]:
        """For each two lines."""
        omega = self.frequencies
        return abs(omega[:, None] - omega[None, :]) <= eigen.resolution(omega)

    def amplitudes(self, coupling: Vector) -> Complex[Array, " ladders"]:
        """Of each b† and then of each b in it."""
        return (_eigenvectors(self.raising)[1] * coupling[None]).sum(axis=1)

    def between_lines(self, change: Quadratic) -> Complex[Array, "ladders ladders"]:
        """The change of K between those, for a change of h."""
        right, left = _eigenvectors(self.raising)
        return product(left, product(1j * times_omega(change), right.T))

    def within(self, coupling: Vector) -> Lines:
        """Its parts. They are NaN if it pushes a free particle, whose motion has no frequency."""
        moving = _eigenvectors(self.raising)[0] * self.amplitudes(coupling)[:, None]
        # Without a free mode, all that can be left is a constant and rounding.
        may_be_left = (self.frequencies[0] == 0) | (np.arange(len(coupling)) == 0)
        rest = jnp.where(may_be_left, coupling - moving.sum(axis=0), 0)
        drift, size = self._sizes(apply(self.commutator, rest)), self._sizes(coupling)
        commutes = ~(drift > np.finfo(size.dtype).eps ** 0.5 * size * self._fastest())
        return jnp.concatenate([moving, rest[None]]) * jnp.where(commutes, 1, jnp.nan)

    def coupled(self, parts: Lines) -> Bool[Array, " lines"]:
        """Which lines a coupling drives. A constant makes no secular jump."""
        driven = is_coupled(jax.lax.stop_gradient(parts) * _units(self.hamiltonian)[None])
        return driven[:, int(self.is_secular) :].any(axis=1)

    def weighted(self, function: Partial, parts: Lines) -> Lines:
        """f(ω) A(ω) for each line. The function holds any traced parameters as its leaves."""
        plain = function(self.frequencies)[:, None] * parts
        if len(self.raising) == 1:
            return plain
        return differentiated_through(
            _with_joined_modes, jax.lax.stop_gradient(plain), (function, parts, self)
        )

    def outer(self, x: Complex[Array, "pairs lines size"], y: Complex[Array, "pairs lines size"]) -> Square:
        """Σ x y†, over the pairs and over those two lines that the equation joins."""
        if len(self.raising) > 1:
            y = product(self.same_frequency.astype(y.dtype), y)
        return product(x.reshape(-1, x.shape[-1]).T, y.reshape(-1, y.shape[-1]).conj())

    def discontinuity(self, parts: Complex[Array, "pairs lines size"]) -> Scalar:
        """Zero. Its derivative is NaN along a change that parts two lines which one coupling drives.

        Within a line, K commutes with Σ A(ω)A(ω)†. That stays so unless its frequency splits.
        """
        joined = jax.vmap(lambda one: self.outer(one[None], one[None]))(parts)
        moved = product(self.commutator, joined)
        return self._stays_zero(moved - adjoint(moved), joined, _units(self.hamiltonian))

    def _stays_zero(self, residual: Array, operand: Array, row_units: Array | float = 1.0) -> Scalar:
        """For a residual of K times an operand."""
        units = _units(self.hamiltonian)
        scale = jnp.expand_dims(row_units, -1) * units[None]
        in_units = (scale.reshape((1,) * (x.ndim - 2) + scale.shape) * x for x in (residual, operand))
        return _stays_zero(*in_units, units[:, None] * self.commutator / units[None])

    def _sizes(self, vector: Vector) -> Scalar:
        return largest(
            abs(vector.real) * _units(self.hamiltonian) + abs(vector.imag) * _units(self.hamiltonian)
        )

    def _fastest(self) -> Scalar:
        units = _units(self.hamiltonian)
        return largest(units[:, None] * abs(times_omega(self.hamiltonian)) / units[None])


class HeldModes(NormalModes):
    """For the equations that keep every term, and so are smooth where frequencies cross."""

    @property
    def is_secular(self) -> bool:
        return False

    def weighted(self, function: Partial, parts: Lines) -> Lines:
        """The sum over the lines, as one."""
        plain = (function(self.frequencies)[:, None] * parts).sum(axis=0, keepdims=True)
        if len(self.raising) == 1:
            return plain
        arguments = (
            function,
            parts.sum(axis=0),
            jax.lax.stop_gradient(self)._replace(hamiltonian=self.hamiltonian),
        )
        return differentiated_through(_series, jax.lax.stop_gradient(plain), arguments)

    def outer(self, x: Complex[Array, "pairs lines size"], y: Complex[Array, "pairs lines size"]) -> Square:
        return product(x.sum(axis=1).T, y.sum(axis=1).conj())

    def discontinuity(self, parts: Complex[Array, "pairs lines size"]) -> Scalar:
        """Its derivative is NaN along a change that binds a free mode which a coupling reaches."""
        rest = parts[:, -1]
        return self._stays_zero(product(rest, self.commutator.T), parts.sum(axis=1))


def normal_modes(hamiltonian: Quadratic, is_secular: bool) -> NormalModes:
    """Of h."""
    # A force moves the centre of the motion, which adds a constant to each b†: the first row of Ku = ωu.
    omega, raising, mixing = (_one_mode if len(hamiltonian) == 3 else _several_modes)(hamiltonian[1:, 1:])
    raising = jnp.pad(raising, [(0, 0), (1, 0)])
    shift = 1j * (times_omega(hamiltonian[:1]) * raising).sum(axis=1) / jnp.where(omega > 0, omega, 1)
    raising = jnp.concatenate([shift[:, None], raising[:, 1:]], axis=1)
    frequencies = jnp.concatenate([omega, -omega, jnp.zeros(1, omega.dtype)])
    if is_secular:
        return NormalModes(hamiltonian, frequencies, raising, mixing)
    return HeldModes(hamiltonian, frequencies, raising, jnp.zeros_like(mixing))


def _eigenvectors(raising: Complex[Array, "modes size"]) -> tuple[Lines, Lines]:
    """The right and the left ones of K as rows, for the lines other than zero."""
    left = 1j * times_omega(raising.conj())
    return jnp.concatenate([raising, raising.conj()]), jnp.concatenate([left, left.conj()])


def _units(hamiltonian: Quadratic) -> Float[Array, " size"]:
    """Of each entry of z, in which h has ones on its diagonal. Sizes in q and in p can then be compared."""
    stiffness = jax.lax.stop_gradient(abs(diagonal(hamiltonian)))
    is_set = (stiffness > 0) & (np.arange(len(stiffness)) > 0)
    return jax.lax.rsqrt(jnp.where(is_set, stiffness, 1))


def _one_mode(h: Float[Array, "2 2"]) -> tuple[Float[Array, "1"], Complex[Array, "1 2"], Scalar]:
    """In closed form: ω² = det h, and u is (h_qq, h_qp − iω)/√(2ω h_qq)."""
    square = h[0, 0] * h[1, 1] - h[0, 1] ** 2
    rounding = eigen.relative_resolution(h.dtype) * jax.lax.stop_gradient(h[0, 1] ** 2)
    is_bound, is_stable = square > rounding, (square >= -rounding) & (h[0, 0] >= 0) & (h[1, 1] >= 0)
    omega = jnp.sqrt(jnp.where(is_bound, square, 1))
    norm = jax.lax.rsqrt(jnp.where(is_bound & is_stable, 2 * omega * h[0, 0], 1))
    norm = jnp.where(is_stable, jnp.where(is_bound, norm, 0), jnp.nan)
    raising = jax.lax.complex(h[0] * norm, jnp.stack([jnp.zeros_like(omega), -omega * norm]))
    mixing = jax.lax.stop_gradient(np.finfo(h.dtype).eps * jnp.where(is_bound, h[0, 1] ** 2 / omega**2, 0))
    return jnp.where(is_bound, omega, 0)[None], raising[None], mixing


@jax.custom_jvp
def _several_modes(
    h: Float[Array, "quadratures quadratures"],
) -> tuple[Float[Array, " modes"], Complex[Array, "modes quadratures"], Scalar]:
    modes, units = len(h) // 2, _units(jnp.pad(h, (1, 0)))[1:]
    values, vectors = eigen.eigh(units[:, None] * h * units[None])
    is_stable, is_bound = values[0] >= -eigen.resolution(values), values > eigen.resolution(values)
    root = vectors * jnp.sqrt(jnp.where(is_bound, values, 0))[None] / units[:, None]
    half = product(root[:modes].T, root[modes:])
    hermitian = 1j * (half - half.T)
    omega, vectors = eigen.eigh(hermitian)
    mixing = eigen.mixing(rotated(vectors, hermitian), omega)
    # A soft mode is a small difference of the entries of h, and has lost that many digits.
    mixing = jnp.maximum(mixing, np.finfo(h.dtype).eps / jnp.where(is_bound, values, jnp.inf).min())

    omega = jnp.where(omega > eigen.resolution(omega), omega, 0)[modes:]
    norms = jnp.where(omega > 0, jax.lax.rsqrt(omega), 0) * jnp.where(is_stable, 1, jnp.nan)
    return omega, product(root, vectors[:, modes:]).T * norms[:, None], mixing


@_several_modes.defjvp
@with_standard_promotion
def _several_modes_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    """Perturbation theory, with no rotation among equal modes. It is exact while they stay equal."""
    omega, raising, mixing = _several_modes(*primals)
    commutator, change = (1j * times_omega(jnp.pad(x, (1, 0))) for x in (*primals, *tangents))
    right, left = _eigenvectors(jnp.pad(raising, [(0, 0), (1, 0)]))
    moved = product(right[: len(omega)], change.T)  # dK u, as rows
    overlaps = product(moved, left.T)
    gaps = omega[:, None] - jnp.concatenate([omega, -omega])[None]
    apart = abs(gaps) > eigen.resolution(omega)
    turned = product(jnp.where(apart, overlaps / jnp.where(apart, gaps, 1), 0), right)
    # Among the free modes K² = 0, so there 1/(ω − K) = 1/ω + K/ω².
    inverse = (1 / jnp.where(omega > 0, omega, 1))[:, None]
    free = jnp.where(omega[0] == 0, moved - product(overlaps, right), 0) * inverse
    turned += free + product(free, commutator.T) * inverse
    return (omega, raising, mixing), (jnp.diagonal(overlaps).real, turned[:, 1:], jnp.zeros_like(mixing))


def _with_joined_modes(arguments: tuple[Partial, Lines, NormalModes], moving: tuple) -> Lines:
    """For derivatives. A change that joins equal modes leaves (K − ω) A(ω), which f′(ω) multiplies."""
    function, parts, seen = arguments
    if not moving[2].hamiltonian:
        return function(seen.frequencies)[:, None] * parts
    values, slopes = jax.jvp(function, (seen.frequencies,), (jnp.ones_like(seen.frequencies),))
    residual = product(parts, seen.commutator.T) - seen.frequencies[:, None] * parts
    residual = jnp.where(seen.frequencies[:, None] == 0, 0, residual)
    return values[:, None] * parts + _to_first_order(slopes, residual, parts, seen)


@jax.custom_jvp
def _to_first_order(
    slopes: Float[Array, " lines"], residual: Lines, parts: Lines, seen: NormalModes
) -> Lines:
    """Zero. In forward mode a second derivative is NaN if the residual moves, since that needs its square."""
    return 0 * residual


@_to_first_order.defjvp
@with_standard_promotion
def _to_first_order_jvp(primals: tuple, tangents: tuple) -> tuple[Lines, Lines]:
    slopes, residual, parts, seen = primals
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0) + seen._stays_zero(residual, parts)
    return _to_first_order(*primals), slopes[:, None] * tangents[1]


def _series(arguments: tuple[Partial, Vector, HeldModes], moving: tuple) -> Lines:
    """f(K + δ) a in divided differences of f, as in `equations.held`. With P for the fixed projectors, it is

    Σ f[j] P_j a + Σ f[j, k] P_j δ P_k a + Σ f[j, k, l] P_j δ P_k δ P_l a + …
    """
    function, coupling, seen = arguments
    # Each P of a mode is a column times a row. That of the zero line is its own square, and has many of each.
    right, left = _eigenvectors(seen.raising)
    rest = np.eye(len(coupling), dtype=seen.frequencies.dtype) - product(right.T, left)
    columns, rows = jnp.concatenate([right.T, rest], axis=1), jnp.concatenate([left, rest])
    lines = np.minimum(np.arange(len(rows)), len(right))
    amplitudes = apply(rows, coupling)
    if not moving[2].hamiltonian:
        return apply(columns, function(seen.frequencies)[lines] * amplitudes)[None]

    f = jax.tree.map(lambda x: x[lines], sampled(function, seen.frequencies))

    def table(order: int) -> Array:
        places = np.indices((len(lines),) * (order + 1))
        return divided_difference([jax.tree.map(lambda x, at=at: x[at], f) for at in places])

    change = seen.commutator - jax.lax.stop_gradient(seen.commutator)
    delta = product(rows, product(change, columns))
    total = f.value * amplitudes + apply(table(1) * delta, amplitudes)
    order = 2 if len(seen.raising) <= TABULATED else 1
    if order == 2:
        last = delta * jax.lax.stop_gradient(amplitudes)[None]
        total += (jax.lax.stop_gradient(table(2)) * delta[:, :, None] * last[None]).sum(axis=(1, 2))
    unknown = change.imag.sum() + (total.real.sum() if order == 2 else 0)
    return apply(columns, total)[None] + unknown_beyond(order, unknown)


@jax.custom_jvp
def _stays_zero(residual: Array, operand: Array, commutator: Square) -> Scalar:
    """Zero. Its derivative is NaN along a change that moves the residual by more than rounding."""
    return residual.real.ravel()[0].clip(0, 0)  # batched under vmap, as its derivative is


@_stays_zero.defjvp
def _stays_zero_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Scalar, Scalar]:
    zero = _stays_zero(*primals)
    return zero, alarm(_has_moved, zero, *tangents, *primals[1:])


def _has_moved(
    residual: Array, d_operand: Array, d_commutator: Array, operand: Array, commutator: Array
) -> Flag:
    """Half the digits leave room for the mixing of eigenvectors."""
    size = abs(d_commutator).max() * abs(operand).max() + abs(commutator).max() * abs(d_operand).max()
    return abs(residual).max() > np.finfo(size.dtype).eps ** 0.5 * size

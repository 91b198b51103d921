r"""The master equation of oscillators at one instant, as a drift and a diffusion.

A bath's pairs $(X, Y) = (x \cdot z, y \cdot z)$ enter only through the matrix $C = \sum x y^\dagger$. Write
an observable as a symmetrically ordered function $O(z)$. A factor $z_i$ on its left or right then acts as
$z_i \pm i(\Omega\partial)_i/2$, and every term of the equation becomes

$$\dot O = (z^T V z)\,O + (Az) \cdot \partial O + \tfrac12\,\partial^T D\,\partial O.$$

The jumps $X\rho Y^\dagger + \mathrm{h.c.}$ and the losses $Y^\dagger X\rho + \mathrm{h.c.}$ have the same
$V(C) = \mathrm{Re}(C + C^T)$, with $\sum \Omega_{ij}\,\mathrm{Im}\,C_{ij}$ added to its constant. They differ
in

$$A^T = -\mathrm{Im}(C \mp C^T)\,\Omega \ \text{(with the sign} + \text{for losses)}, \qquad
  D = \pm\Omega^T\,\mathrm{Re}(C + C^T)\,\Omega/2.$$

So the equation has $V = 0$, $A^T = -h\Omega - 2\,\mathrm{Im}\,C\,\Omega$ and
$D = \Omega^T \mathrm{Re}(C + C^T)\,\Omega$. To count heat, $X$ gains $\chi X'/2$ as in `spaces.dissipation`,
where $X'$ has the vector $(K - \mu n)x$. With $C_x$, $C_y$ and $C_{xy}$ for $C$ with a prime on those, the
terms of first order there are

$$V' = V(C_y), \qquad A'^T = -\mathrm{Im}(C_x - C_y^T)\,\Omega, \qquad D' = D(C_x)/2,$$

and the trace of the second derivative is $V'' = V(C_{xy})$.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Bool, Complex, Float

from ottojax.compiler import stacks
from ottojax.compiler.internals.products import adjoint, product
from ottojax.compiler.reductions import diagonal, largest
from ottojax.machines.baths.base import AbstractBath, operator_at
from ottojax.machines.equations.base import AbstractEquation
from ottojax.machines.equations.secular import Secular
from ottojax.machines.equations.universal import Universal
from ottojax.machines.machine import Contact, Stage
from ottojax.machines.oscillators.modes import NormalModes, Quadratic, Square, normal_modes, times_omega
from ottojax.machines.shapes import Operator, Scalar
from ottojax.machines.terms import gamma_of
from ottojax.machines.validity import Lines, Overlap
from ottojax.numerics.algebra.eigen import resolution

PerAccount = Float[Array, "accounts size size"]
PerLine = Complex[Array, "pairs lines size"]

SIDE_BY_SIDE = 8  # the most modes for which like baths are worked at once, and not in turn


class Motion(NamedTuple):
    """The matrices above. The last three are None without noise."""

    drift: Quadratic
    diffusion: Quadratic
    heat: PerAccount
    square: PerAccount | None = None
    tilted_drift: PerAccount | None = None
    tilted_diffusion: PerAccount | None = None

    def in_units(self, units: Float[Array, " size"]) -> "Motion":
        """For z over these."""
        rates, areas = units[None, :] / units[:, None], units[:, None] * units[None, :]
        factors = rates, 1 / areas, areas[None], areas[None], rates[None], 1 / areas[None]
        return Motion._make(None if x is None else x * k for x, k in zip(self, factors, strict=True))


class Terms(NamedTuple):
    """The motion in the stroke's units, and the rest as in `spaces.base.Generator` and `Scales`."""

    motion: Motion
    quantum: Scalar
    mixing: Scalar
    secular_ratio: Scalar
    cancelled: Scalar
    discontinuity: Scalar


class Pairs(NamedTuple):
    """x and y of one bath's couplings, by line, and which lines each drives.

    The real part of C comes from the even part of γ, and the imaginary part from the odd one. If the bath
    knows these apart, x has the even one times `shrink`, so that the other does not drown in it. Otherwise
    that is None.
    """

    x: PerLine
    y: PerLine
    coupled: Bool[Array, "pairs lines"]
    shrink: Scalar | None

    def outer(self, seen: NormalModes, weights: Float[Array, " pairs"]) -> Square:
        """C, with a weight for each pair."""
        c = seen.outer(weights[:, None, None] * self.x, self.y)
        return c if self.shrink is None else jax.lax.complex(c.real / self.shrink, c.imag)


def quadratic_at(operator: Operator, time: Scalar) -> Quadratic:
    """The h of H = zᵀhz/2. NaN unless H is Hermitian."""
    return 2 * operator_at(operator, time).real


def seen_by(bath: AbstractBath, stage: Stage, time: Scalar) -> Quadratic:
    """The h that a bath sees."""
    return quadratic_at(stage.hamiltonian if bath.hamiltonian is None else bath.hamiltonian, time)


def vectors_of(bath: AbstractBath, time: Scalar) -> Complex[Array, "pairs size"]:
    """Of its couplings. A linear form lies in the first row and column of its matrix."""
    matrices = bath.couplings(time)
    is_constant = np.arange(matrices.shape[-1]) == 0
    vectors = matrices[:, 0, :] + jnp.where(is_constant[None], 0, matrices[:, :, 0])
    return vectors.astype(jnp.result_type(vectors, jnp.complex64))


def pairs_of(bath: AbstractBath, seen: NormalModes, equation: AbstractEquation, time: Scalar) -> Pairs:
    """Of a bath whose γ depends on ω."""

    shrink = None
    has_both_parts = bath.beta is not None and bath.even_and_odd(seen.frequencies) is not None
    if has_both_parts and not isinstance(equation, Universal):
        ratio = jnp.tanh(jnp.asarray(bath.beta, time.dtype) * seen.modes[-1] / 2)  # of odd to even
        shrink = jax.lax.stop_gradient(jnp.fmax(ratio, np.finfo(time.dtype).eps))

    def pair(one: tuple[Array, Scalar | None]) -> tuple[Array, ...]:
        vector, gained = one
        parts = seen.within(vector)
        coupled = seen.coupled(parts)
        guarded = bath.guarded(seen, coupled)  # type: ignore[arg-type]
        gamma = Partial(gamma_of, guarded, gained) if shrink is None else Partial(_shrunk, guarded, shrink)
        return *equation.pair(seen, parts, gamma), coupled  # type: ignore[arg-type]

    particles = None if (n := bath.particles()) is None else jnp.asarray(n, time.dtype)
    x, y, coupled = stacks.each(pair, (vectors_of(bath, time), particles), together=True)
    return Pairs(x, y, coupled, shrink)


def _shrunk(bath: AbstractBath, shrink: Scalar, omega: Array) -> Array:
    even, odd = bath.even_and_odd(omega)  # type: ignore[misc]
    return shrink * even + odd


def terms_at(stage: Stage, time: Scalar, accounts: int, noise: bool) -> Terms:
    """Of a stroke, at a time since it began."""
    hamiltonian, is_secular = quadratic_at(stage.hamiltonian, time), isinstance(stage.equation, Secular)
    has_global_bath = any(c.bath.hamiltonian is None and c.bath.is_spectral for c in stage.contacts)
    shared = normal_modes(hamiltonian, is_secular) if has_global_bath else None
    units, zero, modes = stage.units, jnp.zeros_like(time), len(hamiltonian) // 2
    assert units is not None

    def of_contact(contact: Contact) -> tuple[Terms, Lines | None]:
        bath, h = contact.bath, seen_by(contact.bath, stage, time)
        quantum = largest(abs(h * units[:, None] * units[None, :])[1:, 1:])
        if not bath.is_spectral:
            y = vectors_of(bath, time)
            motion = _counted(lambda w: product(y.T * w[None], y.conj()) / 2, len(y), contact, h, noise)
            return Terms(motion, quantum, zero, zero, _gross_rate(motion), zero), None

        seen = shared if shared is not None and bath.hamiltonian is None else normal_modes(h, is_secular)
        pairs = pairs_of(bath, seen, stage.equation, time)
        motion = _counted(functools.partial(pairs.outer, seen), len(pairs.x), contact, h, noise)
        discontinuity = seen.discontinuity(jax.vmap(seen.within)(vectors_of(bath, time)))
        cancelled = _both_rates(motion, units) if pairs.shrink is None else zero
        terms = Terms(motion, quantum, seen.mixing, zero, cancelled, discontinuity)
        if not is_secular or modes == 1:
            return terms, None
        lines = lines_of(seen, pairs)
        return (
            (terms, lines)
            if seen is shared
            else (terms._replace(secular_ratio=largest(lines.ratios())), None)
        )

    nothing = jnp.zeros((accounts, *hamiltonian.shape), hamiltonian.dtype)
    motion = Motion(
        -times_omega(hamiltonian).T, jnp.zeros_like(hamiltonian), *[nothing] * (4 if noise else 1)
    )
    total, spectra = Terms(motion, zero, zero, zero, zero, zero), []

    def add(total: Terms, contact: Contact) -> tuple[Terms, Lines | None]:
        terms, lines = of_contact(contact)
        return _sum(total, stacks.stack([terms])), lines

    for like in stacks.stacked(list(stage.contacts)):
        if modes <= SIDE_BY_SIDE:
            each, lines = stacks.each(of_contact, like, together=True)
            total = _sum(total, each)
        else:
            total, lines = jax.lax.scan(add, total, like)
        spectra += [] if lines is None else [lines]
    if spectra:  # the width of a line is that from all the global baths together
        widths = sum(lines.widths.sum(axis=0) for lines in spectra)
        nearest = jnp.concatenate([jax.vmap(Lines.distances)(lines).min(axis=1) for lines in spectra]).min(
            axis=0
        )
        total = total._replace(secular_ratio=jnp.maximum(total.secular_ratio, largest(widths / nearest)))
    return total._replace(motion=total.motion.in_units(units))


def lines_of(seen: NormalModes, pairs: Pairs) -> Lines:
    """The modes that a secular bath drives. A line's width is the rate at which its amplitude decays."""
    seen, pairs = jax.lax.stop_gradient((seen, pairs))
    modes = len(seen.raising)
    # Each line damps at γ [A, A†]/2, which is negative for the one that raises.
    damping = (pairs.x * times_omega(pairs.y.conj())).imag.sum(axis=(0, 2))
    acts = pairs.coupled & (pairs.x != 0).any(axis=2)
    return Lines(
        gaps=seen.modes,
        widths=abs(damping[:modes] + damping[modes:-1]),
        driven=acts[:, :modes] | acts[:, modes:-1],
        resolution=resolution(seen.frequencies),
    )


def overlaps_at(stage: Stage, time: Scalar) -> Overlap:
    """For each secular bath, the two modes with the largest ratio of a linewidth to their distance."""

    def of_contact(contact: Contact) -> Overlap:
        seen = normal_modes(seen_by(contact.bath, stage, time), is_secular=True)
        lines = lines_of(seen, pairs_of(contact.bath, seen, stage.equation, time))
        ratio, _, line, other = lines.worst()
        width = lines.widths[line]
        return Overlap(
            ratio, jnp.asarray(contact.account), lines.gaps[line], lines.gaps[other], 2 * width, width
        )

    like = stacks.stacked([contact for contact in stage.contacts if contact.bath.is_spectral])
    each = (stacks.each(of_contact, stack, together=False) for stack in like)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *each)


def _counted(
    outer: Callable[[Float[Array, " pairs"]], Square], pairs: int, contact: Contact, h: Quadratic, noise: bool
) -> Motion:
    """A bath's part of the motion, from what gives its C with a weight for each pair."""
    commutator, c = 1j * times_omega(h), outer(jnp.ones(pairs, h.dtype))
    c_x, c_y = product(commutator, c), product(c, adjoint(commutator))
    kinds = [(contact.weights, c_x, c_y, product(c_x, adjoint(commutator)))]
    if (n := contact.bath.particles()) is not None:
        once, twice = outer(jnp.asarray(n, h.dtype)), outer(jnp.asarray(n, h.dtype) ** 2)
        if (mu := contact.bath.chemical_potential()) is not None:
            mu = jnp.asarray(mu, h.dtype)
            crossed = product(commutator, once) + product(once, adjoint(commutator))
            c_xy = kinds[0][3] - mu * crossed + mu**2 * twice
            kinds = [(contact.weights, c_x - mu * once, c_y - mu * once, c_xy)]
        kinds.append((contact.counts, once, once, twice))

    def by_account(weights: Array | None, c_x: Square, c_y: Square, c_xy: Square) -> tuple[PerAccount, ...]:
        assert weights is not None
        w = weights[:, None, None]  # a weight w turns χ into wχ
        if not noise:
            return (w * _potential(c_y)[None],)
        tilted = -times_omega((c_x - c_y.T).imag).T, _diffusion(c_x) / 2
        return w * _potential(c_y)[None], w**2 * _potential(c_xy)[None], *(w * x[None] for x in tilted)

    counted = map(sum, zip(*(by_account(*kind) for kind in kinds), strict=True))
    return Motion(-2 * times_omega(c.imag).T, _diffusion(c), *counted)  # type: ignore[arg-type]


def _potential(c: Square) -> Quadratic:
    """V(C)."""
    constant = -diagonal(times_omega(c.imag)).sum()
    is_constant = np.pad([[True]], (0, len(c) - 1))
    return c.real + c.real.T + jnp.where(is_constant, constant, 0)


def _diffusion(c: Square) -> Quadratic:
    """D(C)."""
    return times_omega(times_omega(c.real + c.real.T).T)


def _diffusions(motion: Motion) -> Float[Array, "2 modes"]:
    """|D_qq| and |D_pp| of each mode, with no derivatives."""
    return jax.lax.stop_gradient(abs(diagonal(motion.diffusion)))[1:].reshape(2, -1)


def _gross_rate(motion: Motion) -> Scalar:
    """The rates up and down of given jumps together, which show in the diffusion: 2√(D_qq D_pp)."""
    in_q, in_p = _diffusions(motion)
    return 2 * largest(jnp.sqrt(in_q) * jnp.sqrt(in_p))


def _both_rates(motion: Motion, units: Float[Array, " size"]) -> Scalar:
    """γ(ω) + γ(−ω). The two may have cancelled in the jump already, so either diffusion counts on its own."""
    in_q, in_p = _diffusions(motion)
    ratio = jnp.divide(*units[1:].reshape(2, -1))
    return largest(in_q / ratio + in_p * ratio)


def _sum(total: Terms, each: Terms) -> Terms:
    """With a stack of further baths."""
    return Terms(
        motion=jax.tree.map(lambda a, b: a + b.sum(axis=0), total.motion, each.motion),
        quantum=jnp.maximum(total.quantum, each.quantum.max()),
        mixing=jnp.maximum(total.mixing, each.mixing.max()),
        secular_ratio=jnp.maximum(total.secular_ratio, each.secular_ratio.max()),
        cancelled=jnp.maximum(total.cancelled, each.cancelled.max()),
        discontinuity=total.discontinuity + each.discontinuity.sum(),
    )

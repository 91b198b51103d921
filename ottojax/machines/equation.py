r"""The master equation of any machine.

$$\dot\rho = -i[H, \rho] + \sum_\mathrm{baths}\sum_\omega \gamma(\omega)\,\mathcal D[A(\omega)]\rho, \qquad
  \gamma(\omega) = \mathrm{rate}(|\omega|)/(1 + e^{\beta\omega})$$

In the eigenbasis of what a bath sees, the entry $A_{ac}$ belongs to $\omega_{ac} = E_a - E_c$. So the jumps
take $\rho_{cd}$ to $\rho_{ab}$ with $\gamma(\omega_{ac}) A_{ac} A_{bd}^*$ if $\omega_{ac} = \omega_{bd}$, and
no list of frequencies is needed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ottojax.arguments.checks import NON_NEGATIVE, UP_TO_INFINITY
from ottojax.arguments.operators import is_hermitian
from ottojax.compiler import stacks
from ottojax.compiler.derivatives import differentiated_as
from ottojax.compiler.formula import Formula
from ottojax.compiler.products import adjoint, product
from ottojax.machines import coordinates
from ottojax.machines.assembly import Contact, Stage
from ottojax.machines.counting import Counting, Parts
from ottojax.numerics.algebra.eigen import eigh, mixing, resolution
from ottojax.numerics.special.elementary import by_precision

SMALL = 8  # up to so many levels, baths and strokes are worked side by side


class Transitions(NamedTuple):
    """Baths that see one Hamiltonian, in its eigenbasis. The last three have the baths on their first axis.

    Attributes:
        energies: E.
        vectors: The eigenvectors, as columns.
        blur: By how much rounding has mixed them.
        coupling: A.
        jump_rate: γ for each entry of A.
        account: The bath's weight in each account.
    """

    energies: Array
    vectors: Array
    blur: Array
    coupling: Array
    jump_rate: Array
    account: Array


class Generator(NamedTuple):
    """The master equation at one instant.

    Attributes:
        packed: As `Counting` packs it.
        quantum: The largest energy that a bath can exchange.
        blur: The worst of the eigenbases that it rests on.
    """

    packed: Array
    quantum: Array
    blur: Array


def generator(stage: Stage, time: Array, counting: Counting, basis: Transitions | None = None) -> Generator:
    """A stroke's equation at a time: in the user's basis, or in that of its global baths if given."""
    hamiltonian = operator_at(stage.hamiltonian, time)
    levels = len(hamiltonian)
    if basis is not None:
        # Equal levels are made exactly equal, or their rounding would compete with weak baths.
        energies = jnp.where(_frequencies(basis.energies) == 0, basis.energies, jnp.inf).min(axis=1)
        exact = jnp.diag(energies).astype(hamiltonian.dtype)
        hamiltonian = differentiated_as(exact, within(basis.vectors, hamiltonian))
    size, count, zero = levels**2, counting.accounts, jnp.zeros_like(time)
    rows = count * (2 + size if counting.noise else 1)
    motion = coordinates.real_matrix(coordinates.drift(-1j * hamiltonian))
    terms = [Generator(jnp.pad(motion, [(0, rows), (0, 0)]), zero, zero)]

    def term(seen: Transitions) -> Generator:
        parts = _dissipator(seen, counting.noise)
        if seen is not basis:
            turn = seen.vectors if basis is None else product(adjoint(basis.vectors), seen.vectors)
            parts = _turned(parts, turn)
        return Generator(_by_account(parts, seen.account), jnp.ptp(seen.energies), seen.blur)

    if (shared := basis or global_transitions(stage, time)) is not None:
        terms.append(term(shared))
    for baths in _stacked([bath for bath in stage.baths if bath.hamiltonian is not None]):
        local = stacks.each(
            lambda bath: term(transitions(operator_at(bath.hamiltonian, time), [bath], time)),
            baths,
            levels <= SMALL,
        )
        terms.append(Generator(local.packed.sum(axis=0), local.quantum.max(), local.blur.max()))
    packed, quanta, blurs = zip(*terms, strict=True)
    return Generator(sum(packed[1:], packed[0]), jnp.stack(quanta).max(), jnp.stack(blurs).max())


def rate_equation(seen: Transitions, noise: bool) -> Generator:
    """The equation of the populations alone. It is closed if all baths are global and no levels coincide."""
    omega, staying = _frequencies(seen.energies), np.eye(len(seen.energies), dtype=bool)
    flow = jnp.where(staying, 0, seen.jump_rate * _squared(seen.coupling))
    total = flow.sum(axis=0)
    parts = Parts(total - jnp.diag(total.sum(axis=0)), (omega * flow).sum(axis=1))
    if noise:
        parts = parts._replace(square=(omega**2 * flow).sum(axis=1), tilted=omega * flow)
    return Generator(_by_account(parts, seen.account), jnp.ptp(seen.energies), seen.blur)


def strongest_rate(seen: Transitions) -> Array:
    """The fastest that any two levels could be joined, if they had each bath's largest coupling."""
    bound = (seen.jump_rate * _squared(seen.coupling).max(axis=(1, 2), keepdims=True)).sum(axis=0)
    return jnp.where(np.eye(len(bound), dtype=bool), 0, bound).max()


def _dissipator(seen: Transitions, noise: bool) -> Parts:
    """The baths' part of the equation in their eigenbasis, and what each bath counts."""
    a, gamma, omega = seen.coupling, seen.jump_rate, _frequencies(seen.energies)
    equal = abs(omega[:, None, :, None] - omega[None, :, None, :]) <= resolution(seen.energies)

    def jumps(weight: Array, a: Array) -> Array:  # Σ weight A(ω) ρ A(ω)†
        return jnp.where(equal, coordinates.sandwich(weight * a, a), 0)

    def total(weight: Array) -> Array:  # Σ weight A(ω)† A(ω)
        return jnp.where(omega == 0, product(adjoint(a), weight * a), 0)

    change = jumps(gamma, a) + coordinates.drift(-total(gamma).sum(axis=0) / 2)

    # Each ρ_ab decays at a rate that is written out again here, since strong dephasing cancels in it above.
    staying = np.eye(len(omega), dtype=bool)
    leaving = jnp.where(staying, 0, gamma * _squared(a)).sum(axis=(0, 1))
    shift = jnp.diagonal(a, axis1=1, axis2=2).real
    dephasing = (gamma[:, :1, :1] * (shift[:, :, None] - shift[:, None, :]) ** 2).sum(axis=0)
    decay = (leaving[:, None] + leaving[None, :] + dephasing) / 2
    change = jnp.where(staying[:, None, :, None] & staying[None, :, None, :], -decay[..., None, None], change)

    parts = Parts(coordinates.real_matrix(change), coordinates.vector(total(omega * gamma)))
    if not noise:
        return parts
    tilted = coordinates.real_matrix(jax.vmap(jumps)((omega * gamma)[:, None], a[:, None]))
    return parts._replace(square=coordinates.vector(total(omega**2 * gamma)), tilted=tilted)


def jump_rate(bath: Contact, omega: Array, coupled: Array) -> Array:
    """γ(ω) for each pair of levels. A rate that is negative or infinite gives NaN, where it is needed."""
    beta = UP_TO_INFINITY.spoil(jnp.asarray(bath.beta, omega.dtype))
    frozen = jnp.isinf(beta)
    thermal = jax.nn.sigmoid(-jnp.where(frozen, 0, beta) * omega)
    share = jnp.where(frozen & (omega != 0), omega < 0, thermal)
    if not isinstance(bath.rate, Formula):
        return NON_NEGATIVE.spoil(jnp.asarray(bath.rate, omega.dtype)) * share
    rate = spectrum(bath.rate, omega)
    return jnp.where(NON_NEGATIVE.contains(rate), rate, jnp.where(coupled, jnp.nan, 0)) * share


def spectrum(function: Formula, omega: Array) -> Array:
    """A rate function at each |ω|. At ω = 0 it is the limit from above, and infinite if there is none."""

    def at(frequencies: Array, function: Formula = function) -> Array:
        return jax.vmap(function)(frequencies).astype(omega.dtype)

    # The limit is extrapolated from h and 2h. e^x − 1 is zero at a tiny h, and then gets a wider one.
    widest = jax.lax.stop_gradient(abs(omega).max())
    unit, pair = jnp.where(widest > 0, widest, 1), np.array([1, 2], omega.dtype)
    tiny, small = (unit * h * pair for h in by_precision(omega, (1e-20, 1e-5), (1e-9, 3e-3)))
    near, far = at(jnp.concatenate([tiny, small]), jax.lax.stop_gradient(function)).reshape(2, 2)
    usable = jnp.isfinite(near).all() & ~((near == 0).all() & (abs(far[0] - far[1]) < 0.1 * far[1]))
    probes, (first, second) = jnp.where(usable, tiny, small), jnp.where(usable, near, far)
    exists = abs(first) <= jnp.where(usable, 1.001, 1.1) * abs(second)
    root = usable & (0.6 * second < first) & (first < 0.999 * second)  # ω^0.1 is still far from its limit, 0

    # The first two places on the diagonal take the probes. A pole there would spoil the derivatives.
    probes = jnp.diag(jnp.pad(jnp.where(exists, probes, unit), (0, len(omega) - 2), constant_values=unit))
    values = at(
        jnp.where(np.eye(len(omega), dtype=bool), probes, jnp.where(omega == 0, unit, abs(omega))).ravel()
    )
    nearest, extrapolated = values[0], jnp.where(root, 0, 2 * values[0] - values[len(omega) + 1])
    limit = jnp.where(exists, jnp.where(extrapolated < 0, jnp.minimum(nearest, 0), extrapolated), jnp.inf)
    return jnp.where(omega == 0, limit, values.reshape(omega.shape))


def transitions(hamiltonian: Array, baths: list[Contact], time: Array) -> Transitions:
    """Baths that all see this Hamiltonian."""
    energies, vectors = eigh(hamiltonian)
    omega = _frequencies(energies)

    def one(bath: Contact) -> tuple[Array, Array, Array]:
        coupling = within(vectors, operator_at(bath.coupling, time))
        return coupling, jump_rate(bath, omega, is_coupled(coupling)), bath.account

    groups = [stacks.each(one, group, True) for group in _stacked(baths)]
    blur = mixing(*jax.lax.stop_gradient((within(vectors, hamiltonian), energies)))
    return Transitions(energies, vectors, blur, *map(jnp.concatenate, zip(*groups, strict=True)))


def global_transitions(stage: Stage, time: Array) -> Transitions | None:
    """The baths that see the stroke's own Hamiltonian, if there are any."""
    baths = [bath for bath in stage.baths if bath.hamiltonian is None]
    return transitions(operator_at(stage.hamiltonian, time), baths, time) if baths else None


def is_coupled(coupling: Array) -> Array:
    """The entries that are more than the rounding of a change of basis."""
    strength = _squared(coupling)
    return strength > by_precision(strength, 1e-24, 1e-10) * strength.max()


def operator_at(operator: Any, time: Array) -> Array:
    """A matrix or a function of time, in the precision of the time. NaN unless it is Hermitian."""
    given = operator(time) if isinstance(operator, Formula) else jnp.asarray(operator)
    matrix = given.astype(coordinates.complex_dtype(time.dtype) if jnp.iscomplexobj(given) else time.dtype)
    return (matrix + adjoint(matrix)) * jnp.where(is_hermitian(given), 0.5, jnp.nan)


def _frequencies(energies: Array) -> Array:
    """ω_ac, which is exactly zero between equal levels."""
    omega = energies[:, None] - energies[None, :]
    return jnp.where(abs(omega) <= resolution(energies), 0, omega)


def within(vectors: Array, operator: Array) -> Array:
    """An operator in the basis of these vectors."""
    return product(adjoint(vectors), product(operator, vectors))


def _squared(z: Array) -> Array:
    return z.real**2 + z.imag**2 if jnp.iscomplexobj(z) else z**2


def _stacked(baths: list[Contact]) -> list[Contact]:
    return [stacks.stack([baths[i] for i in members]) for members in stacks.alike(baths)]


def _turned(parts: Parts, vectors: Array) -> Parts:
    """From the basis of these vectors to the one that they are written in."""
    back = coordinates.real_matrix(coordinates.sandwich(vectors[None], vectors[None]))
    parts = jax.tree.map(lambda part: product(part, back.T), parts)
    tilted = None if parts.tilted is None else product(back, parts.tilted)
    return parts._replace(matrix=product(back, parts.matrix), tilted=tilted)


def _by_account(parts: Parts, weights: Array) -> Array:
    """Add up what the baths count, and pack it."""
    parts = parts._replace(heat=product(weights.T, parts.heat))
    if parts.tilted is not None:
        tilted = product(weights.T, parts.tilted.reshape(len(weights), -1)).reshape(-1, *parts.matrix.shape)
        parts = parts._replace(square=product(weights.T**2, parts.square), tilted=tilted)
    return parts.packed()

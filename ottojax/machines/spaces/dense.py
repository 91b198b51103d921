r"""Every entry of the density matrix, with the generator as one matrix.

In the eigenbasis of what a bath sees, its jumps take $\rho_{cd}$ to $\rho_{ab}$ with
$X_{ac} Y_{bd}^* + Y_{ac} X_{bd}^*$ if $\omega_{ac} = \omega_{bd}$. So no list of frequencies is needed.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Inexact

from ottojax.compiler import stacks
from ottojax.compiler.alarms import alarm
from ottojax.compiler.derivatives import differentiated_as
from ottojax.compiler.products import adjoint, product
from ottojax.machines.baths.eigenbasis import Eigenbasis, commutator, exceeds_rounding
from ottojax.machines.equation import Dissipator, Equation
from ottojax.machines.shapes import Flag, Matrix, Scalar, State
from ottojax.machines.spaces import coordinates
from ottojax.machines.spaces.base import AbstractSpace, Generator, Scales
from ottojax.machines.spaces.counting import Parts

Operators = Inexact[Array, "pairs levels levels"]

SMALL = 8  # up to so many levels, baths and strokes are worked side by side; a generator then takes 32 kB


@dataclasses.dataclass(frozen=True)
class Dense(AbstractSpace):
    """The n² coordinates of `coordinates`.

    Attributes:
        in_eigenbasis: Whether they refer to the eigenbasis of H if a bath is global, and not to the user's
            basis. Baths that are weak beside H lose no digits there, but it differs from stroke to stroke.
    """

    in_eigenbasis: bool = False

    @property
    def trace(self) -> Bool[np.ndarray, " coordinates"]:
        return coordinates.populations(self.levels)

    def generator(self, equation: Equation) -> Generator:
        hamiltonian, basis = equation.hamiltonian, self._basis(equation)
        if basis is not None:
            # Equal levels are made exactly equal, or their rounding would compete with weak baths.
            energies = jnp.where(basis.frequencies == 0, basis.energies, jnp.inf).min(axis=1)
            hamiltonian = differentiated_as(
                jnp.diag(energies).astype(hamiltonian.dtype), basis.within(hamiltonian)
            )
        motion = coordinates.real_matrix(coordinates.drift(-1j * hamiltonian))
        zero = jnp.zeros((), motion.dtype)
        total = Generator(self.counting.uncounted(motion), Scales.none(zero.dtype), zero)

        def term(baths: Dissipator) -> Generator:
            parts, turn = _dissipation(baths, self.counting.noise), baths.seen.vectors
            if baths.seen is not basis:
                parts = _turned(parts, turn if basis is None else product(adjoint(basis.vectors), turn))
            return Generator(parts.by_account(baths.weights), Scales.of(baths), _discontinuity(baths))

        if equation.shared is not None:
            total = _sum(total, term(equation.shared))
        for like in equation.local:
            parts, scales, discontinuity = stacks.each(term, like, together=self.levels <= SMALL)
            summed = jax.tree.map(lambda part: part.sum(axis=0), parts)
            total = _sum(total, Generator(summed, scales.largest(), discontinuity.sum()))
        return total

    def density_matrix(self, state: State, equation: Equation | None = None) -> Matrix:
        matrix, basis = coordinates.matrix(state), None if equation is None else self._basis(equation)
        return matrix if basis is None else product(product(basis.vectors, matrix), adjoint(basis.vectors))

    def _basis(self, equation: Equation) -> Eigenbasis | None:
        return equation.shared.seen if self.in_eigenbasis and equation.shared is not None else None


def _sum(a: Generator, b: Generator) -> Generator:
    parts = jax.tree.map(jnp.add, a.parts, b.parts)
    return Generator(parts, a.scales.joined(b.scales), a.discontinuity + b.discontinuity)


def _dissipation(baths: Dissipator, noise: bool) -> Parts:
    """The baths' part of the equation in their eigenbasis, and what each of their pairs counts."""
    seen, x, y = baths.seen, baths.x, baths.y
    same_frequency = seen.same_frequency()

    def jumps(x: Operators, y: Operators) -> coordinates.Map:  # Σ X(ω) ρ Y(ω)† + h.c.
        both_ways = coordinates.sandwich(jnp.concatenate([x, y]), jnp.concatenate([y, x]))
        return jnp.where(same_frequency, both_ways, 0)

    def loss(x: Operators) -> Operators:  # Σ Y(ω)† X(ω), for each pair
        return jnp.where(seen.frequencies == 0, product(adjoint(y), x), 0)

    def traced_jumps(x: Operators) -> Array:  # the row that gives Tr of those jumps, for each pair
        operator = loss(x)
        return coordinates.vector(operator + adjoint(operator))

    change = jumps(x, y) + coordinates.drift(-loss(x).sum(axis=0))
    # Strong dephasing cancels between those two terms on their diagonal, so that is written out apart.
    same = np.eye(len(seen.energies), dtype=bool)
    change = jnp.where(
        same[:, None, :, None] & same[None, :, None, :], -baths.decay_rates[..., None, None], change
    )

    heat = seen.times_heat(x)
    parts = Parts(coordinates.real_matrix(change), traced_jumps(heat))
    if not noise:
        return parts
    tilted = coordinates.real_matrix(jax.vmap(jumps)(heat[:, None], y[:, None]))
    return parts._replace(square=traced_jumps(seen.times_heat(heat)), tilted=tilted)


def _turned(parts: Parts, vectors: Matrix) -> Parts:
    """From the basis of these vectors to the one that they are written in."""
    back = coordinates.real_matrix(coordinates.sandwich(vectors[None], vectors[None]))
    parts = jax.tree.map(lambda part: product(part, back.T), parts)
    tilted = None if parts.tilted is None else product(back, parts.tilted)
    return parts._replace(matrix=product(back, parts.matrix), tilted=tilted)


@jax.custom_jvp
def _discontinuity(baths: Dissipator) -> Scalar:
    # Zero, made from an argument: under vmap, JAX needs a value that is batched wherever its derivative is.
    return baths.x[0, 0, 0].real.clip(0, 0)


@_discontinuity.defjvp
def _discontinuity_jvp(primals: tuple[Dissipator], tangents: tuple[Dissipator]) -> tuple[Scalar, Scalar]:
    (baths,), change = primals, tangents[0].seen.hamiltonian
    return _discontinuity(baths), alarm(
        _splits_a_line, baths.seen.mixing, change, baths.x, baths.y, *baths.seen
    )


def _splits_a_line(change: Matrix, x: Operators, y: Operators, *basis: Array) -> Flag:
    """Whether a change of H parts two equal gaps that one pair drives, so that terms vanish at once.

    It moves the frequencies of the entries of X by [dE, X], with dE its part that commutes with H. The terms
    of X(ω) ρ Y(ω)† all stay if that moves X and Y alike: [dE, X] ρ Y† = X ρ [dE, Y]†.
    """
    seen = Eigenbasis(*basis)
    size = abs(change).max()
    shift = seen.splitting(change / jnp.where(size > 0, size, 1))
    apart = coordinates.sandwich(commutator(shift, x), y) - coordinates.sandwich(x, commutator(shift, y))
    return exceeds_rounding(jnp.where(seen.same_frequency(), apart, 0), coordinates.sandwich(x, y))

r"""What pairs of operators do to a density matrix, and what they count, in the basis that they see.

Their jumps take $\rho_{cd}$ to $\rho_{ab}$ with $X_{ac} Y_{bd}^* + Y_{ac} X_{bd}^*$. The secular equation
keeps that only if $\omega_{ac} = \omega_{bd}$, so no list of frequencies is needed.

To count heat, each operator $O$ in a term becomes $e^{\chi H/2} O e^{-\chi H/2}$, and a jump that brings $n$
particles gains the factor $e^{-\chi\mu n}$. So $X$ becomes $X + \chi X'/2 + \dots$, where $X'$ is
$\sum_\omega (\omega - \mu n) X(\omega)$, and $Y$ likewise. The terms of first order in $\chi$ are

$$\tfrac12 (X'\rho Y^\dagger + X\rho Y'^\dagger) - \tfrac12 (Y^\dagger X' - Y'^\dagger X)\rho
  + \mathrm{h.c.}$$

Their trace is that of $Y'^\dagger X\rho + \mathrm{h.c.}$, and the trace of the second derivative is that of
$Y'^\dagger X'\rho + \mathrm{h.c.}$ In the secular equation a prime may move from $Y$ to $X$, which leaves
$X'\rho Y^\dagger + \mathrm{h.c.}$ To count particles, a jump gains the factor $e^{\xi n}$ alone.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ottojax.compiler.internals.alarms import alarm
from ottojax.compiler.internals.products import adjoint, product
from ottojax.machines.equations.eigenbasis import Eigenbasis, commutator, exceeds_rounding
from ottojax.machines.shapes import Flag, Matrix, Operators, Scalar
from ottojax.machines.spaces import coordinates
from ottojax.machines.spaces.counting import Parts
from ottojax.machines.terms import Dissipator


def dissipation(baths: Dissipator, noise: bool) -> Parts:
    """The baths' part of the generator. What it counts has a row for each of `Dissipator.shares`."""
    seen, x, y = baths.seen, baths.x, baths.y
    same_frequency = seen.same_frequency() if seen.is_secular else None

    def jumps(x: Operators, y: Operators) -> coordinates.Map:  # Σ X ρ Y† + h.c.
        both_ways = coordinates.sandwich(jnp.concatenate([x, y]), jnp.concatenate([y, x]))
        return both_ways if same_frequency is None else jnp.where(same_frequency, both_ways, 0)

    def jumps_of_each(x: Operators, y: Operators) -> coordinates.Map:
        return jax.vmap(jumps)(x[:, None], y[:, None])

    def loss(x: Operators, y: Operators) -> Operators:  # Y† X, for each pair
        whole = product(adjoint(y), x)
        return jnp.where(seen.equal_levels, whole, 0) if seen.is_secular else whole

    def traced(x: Operators, y: Operators) -> Float[Array, "pairs coordinates"]:  # Tr Y†Xρ + c.c.
        operator = loss(x, y)
        return coordinates.vector(operator + adjoint(operator))

    change = jumps(x, y) + coordinates.drift(-loss(x, y).sum(axis=0))
    # Strong dephasing cancels between those two terms on their diagonal, so that is written out apart.
    same = np.eye(len(seen.energies), dtype=bool)
    change = jnp.where(
        same[:, None, :, None] & same[None, :, None, :], -baths.decay_rates[..., None, None], change
    )

    x_heat = baths.times_heat(x)
    if seen.is_secular:
        parts = Parts(coordinates.real_matrix(change), traced(x_heat, y))
        if noise:
            tilted = coordinates.real_matrix(jumps_of_each(x_heat, y))
            parts = parts._replace(square=traced(baths.times_heat(x_heat), y), tilted=tilted)
    else:
        y_heat = baths.times_heat(y)
        parts = Parts(coordinates.real_matrix(change), traced(x, y_heat))
        if noise:
            gained = jumps_of_each(x_heat, y) + jumps_of_each(x, y_heat)
            lost = jax.vmap(coordinates.drift)(loss(x_heat, y) - loss(x, y_heat))
            tilted = coordinates.real_matrix(gained - lost) / 2
            parts = parts._replace(square=traced(x_heat, y_heat), tilted=tilted)

    if baths.counts is None:
        return parts
    return parts.with_jumps(traced(x, y), coordinates.real_matrix(jumps_of_each(x, y)) if noise else None)


def turned(parts: Parts, vectors: Matrix) -> Parts:
    """From the basis of these vectors to the one that they are written in."""
    back = coordinates.real_matrix(coordinates.sandwich(vectors[None], vectors[None]))
    parts = jax.tree.map(lambda part: product(part, back.T), parts)
    tilted = None if parts.tilted is None else product(back, parts.tilted)
    return parts._replace(matrix=product(back, parts.matrix), tilted=tilted)


def discontinuity(baths: Dissipator, splits_a_line: Callable[..., Flag] | None = None) -> Scalar:
    """Zero. Its derivative is NaN along a change at which the equation jumps, as only a secular one does.

    A large machine brings its own form of the test below.
    """
    if not baths.seen.is_secular:
        return jnp.zeros_like(baths.seen.mixing)
    return _discontinuity(splits_a_line or _splits_a_line, baths)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _discontinuity(test: Callable[..., Flag], baths: Dissipator) -> Scalar:
    # Zero, made from an argument: under vmap, JAX needs a value that is batched wherever its derivative is.
    return baths.x[0, 0, 0].real.clip(0, 0)


@_discontinuity.defjvp
def _discontinuity_jvp(
    test: Callable[..., Flag], primals: tuple[Dissipator], tangents: tuple[Dissipator]
) -> tuple[Scalar, Scalar]:
    (baths,), change = primals, tangents[0].seen.hamiltonian
    return _discontinuity(test, baths), alarm(test, baths.seen.mixing, change, baths.x, baths.y, *baths.seen)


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

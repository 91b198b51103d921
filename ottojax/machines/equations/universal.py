r"""The universal Lindblad equation, of Nathan and Rudner, Phys. Rev. B 102, 115109 (2020).

Each coupling has one Lindblad operator, $L = \sum_\omega \sqrt{\gamma(\omega)}\,A(\omega)$. In transport this
is known as PERLind.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial, PyTreeDef

from ottojax.compiler.derivatives import differentiated_through
from ottojax.machines.equations.base import AbstractEquation, Pair
from ottojax.machines.equations.eigenbasis import Eigenbasis
from ottojax.machines.equations.held import held
from ottojax.machines.shapes import Flag, Frequencies, Matrix, Scalar
from ottojax.numerics.special.cusps import undefined_along


@dataclasses.dataclass(frozen=True)
class Universal(AbstractEquation):
    """It is positive, and gives the Gibbs state as the rates vanish."""

    def basis(self, hamiltonian: Matrix) -> Eigenbasis:
        return held(hamiltonian)

    def pair(self, seen: Eigenbasis, coupling: Matrix, gamma: Partial) -> Pair:
        # A bath that is switched off has γ = u s(ω) with u = 0, where √γ has no derivative. But u D[√s A]
        # has, so the strength u is taken out there. Elsewhere it is 1.
        rates = gamma(seen.frequencies)
        is_off = (rates == 0).all()
        shape = Partial(_shape, gamma, is_off)
        total = shape(seen.frequencies).sum()
        strength = jnp.where(is_off, rates.sum() / jnp.where(is_off & (total > 0), total, 1), 1)
        lindblad = seen.weighted(Partial(_root, shape), coupling)
        arguments = gamma, *jax.lax.stop_gradient((seen.frequencies, shape(seen.frequencies))), is_off
        strength += differentiated_through(_on_a_cusp, jax.lax.stop_gradient(total).clip(0, 0), arguments)
        return Pair(x=strength * lindblad / 2, y=lindblad)


def _shape(gamma: Partial, is_off: Flag, omega: Frequencies) -> Frequencies:
    """γ, or if it is off, s: its slope along a change of all its numbers, in no pattern that could cancel."""
    direction = np.sqrt(2 + np.arange(len(jax.tree.leaves(gamma)), dtype=omega.dtype))
    rates, slopes = _with_slope(gamma, omega, jnp.where(is_off, direction, 0))
    return jnp.where(is_off, abs(slopes), rates)


def _on_a_cusp(arguments: tuple[Partial, Frequencies, Frequencies, Flag], moving: tuple) -> Scalar:
    """Zero. Its derivative is NaN in each number that opens a closed line, other than by the strength u."""
    gamma, omega, shape, is_off = arguments
    numbers, fixed = jax.tree.leaves(gamma), jax.lax.stop_gradient(gamma)
    chosen = np.flatnonzero(jax.tree.leaves(moving[0]))
    directions = np.eye(len(numbers), dtype=omega.dtype)[chosen]
    slopes = abs(jax.vmap(lambda direction: _with_slope(fixed, omega, direction)[1])(directions))
    total = jnp.zeros((), omega.dtype)
    for k, slope in zip(chosen, slopes, strict=True):
        product = slope * shape.sum()
        is_unlike = abs(product - shape * slope.sum()) > np.finfo(omega.dtype).eps ** 0.5 * product.max()
        opens = jnp.where(is_off, is_unlike, (shape == 0) & (slope > 0)).any()
        total += undefined_along([numbers[k]], opens, omega.dtype)
    return total


def _with_slope(gamma: Partial, omega: Frequencies, direction: Array) -> tuple[Frequencies, Frequencies]:
    """γ, and its derivative as each of its numbers moves by one entry of the direction."""
    structure: PyTreeDef
    numbers, structure = jax.tree.flatten(gamma)

    def changed(amounts: Array) -> Frequencies:
        moved = [
            x + amounts[k].astype(jnp.result_type(x))
            if jnp.issubdtype(jnp.result_type(x), jnp.floating)
            else x
            for k, x in enumerate(numbers)
        ]
        return structure.unflatten(moved)(omega)

    return jax.jvp(changed, (jnp.zeros_like(direction),), (direction,))


def _root(function: Partial, omega: Frequencies) -> Frequencies:
    """√f. It is taken of f over its own value, so that no derivative overflows where f is tiny."""
    values = function(omega)
    fixed = jax.lax.stop_gradient(values)
    is_zero = fixed < np.finfo(fixed.dtype).tiny
    inverse = 1 / jnp.where(is_zero, 1, fixed)
    return jnp.sqrt(fixed) * jnp.sqrt(jnp.where(is_zero, 1, values * inverse))

r"""The universal Lindblad equation, of Nathan and Rudner, Phys. Rev. B 102, 115109 (2020).

Each coupling has one Lindblad operator, $L = \sum_\omega \sqrt{\gamma(\omega)}\,A(\omega)$. In transport this
is known as PERLind.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial, PyTreeDef

from ottojax.machines.equations.base import AbstractEquation, Pair
from ottojax.machines.equations.eigenbasis import Eigenbasis
from ottojax.machines.equations.held import held
from ottojax.machines.shapes import Flag, Frequencies, Matrix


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
        return Pair(x=strength * lindblad / 2, y=lindblad)


def _shape(gamma: Partial, is_off: Flag, omega: Frequencies) -> Frequencies:
    """γ, or if it is off, s: its slope along a change of all its numbers, in no pattern that could cancel."""
    structure: PyTreeDef
    numbers, structure = jax.tree.flatten(gamma)
    is_real = [jnp.issubdtype(jnp.result_type(x), jnp.floating) for x in numbers]

    def changed(amount: jax.Array) -> Frequencies:
        moved = [
            x + (amount * float(np.sqrt(2 + k))).astype(jnp.result_type(x)) if real else x
            for k, (x, real) in enumerate(zip(numbers, is_real, strict=True))
        ]
        return structure.unflatten(moved)(omega)

    zero = jnp.zeros((), omega.dtype)
    rates, slopes = jax.jvp(changed, (zero,), (is_off.astype(omega.dtype),))
    return jnp.where(is_off, abs(slopes), rates)


def _root(function: Partial, omega: Frequencies) -> Frequencies:
    """√f. It is taken of f over its own value, so that no derivative overflows where f is tiny."""
    values = function(omega)
    fixed = jax.lax.stop_gradient(values)
    is_zero = fixed < np.finfo(fixed.dtype).tiny
    inverse = 1 / jnp.where(is_zero, 1, fixed)
    return jnp.sqrt(fixed) * jnp.sqrt(jnp.where(is_zero, 1, values * inverse))

r"""The steady state of a generator, as a problem for `balance`.

In the eigenbasis of $H$, each equation is divided by its own diagonal, $-i\omega_{ab} - \Gamma_{ab}$. The
populations are preconditioned by the inverse of their rate equation, which is all there is to weak baths.
That takes fewer iterations than the eigenbasis of the motion between jumps does. And it needs no `eig`, keeps
real operators real, and is indifferent to exceptional points.
"""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ottojax.compiler import lapack
from ottojax.compiler.internals.products import apply
from ottojax.compiler.reductions import largest
from ottojax.machines.large.action import Action
from ottojax.machines.large.balance import AbstractProblem
from ottojax.machines.large.building import Built
from ottojax.machines.large.sectors import (
    BlockOperator,
    Blocks,
    Sectors,
    drifted,
    is_diagonal,
    on_diagonal,
    scaled,
    spread,
)
from ottojax.machines.shapes import PerAccount, Scalar
from ottojax.machines.spaces.rounding import ROUNDINGS
from ottojax.numerics.algebra.krylov import Effort

SLOWEST = 1e-4  # the least Γ that an equation is divided by, beside the fastest: rounding grows by as much


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stationary(AbstractProblem):
    """A constant generator.

    Attributes:
        action: X.
        sectors: Of the state.
        factors: S, entry by entry.
        inverse: Of the rate equation, scaled and with the trace as A has them.
        remainder: What is left of H off its diagonal.
        height: As in `Built`.
        fastest: The largest rate.
        discontinuity: As in `spaces.base.Generator`.
    """

    action: Action
    sectors: Sectors
    factors: BlockOperator
    inverse: Float[Array, "levels levels"]
    remainder: BlockOperator
    height: Blocks
    fastest: Scalar
    discontinuity: Scalar

    @classmethod
    def of(cls, built: Built, sectors: Sectors, levels: int, effort: Effort) -> Self:
        """From an equation in its eigenbasis."""
        action = built.action.fixed()
        assert action.frequencies is not None
        assert built.remainder is not None and built.height is not None  # noqa: PT018
        dtype, is_own = action.frequencies.dtype, is_diagonal(levels)
        rates = sum(
            (p.jumps.rates(p.x, p.y, sectors, levels) for p in action.pairs), jnp.zeros(is_own.shape, dtype)
        )
        rates = jnp.where(is_own, 0, jnp.maximum(rates, 0))
        leaving, lost = rates.sum(axis=0), abs(sectors.populations(action.rows.drift.real, levels))
        fastest = jnp.maximum(2 * largest(abs(action.rows.drift)), largest(leaving))
        fastest += 0 * largest(abs(action.frequencies))  # NaN if H is

        # A level that hardly decays, as a cold ground state does not, is scaled by what flows into it.
        floor = jnp.where(fastest > 0, SLOWEST * fastest, 1)
        own = jnp.maximum(jnp.maximum(leaving, rates.max(axis=1)), floor)
        halves = sectors.by_block(jnp.maximum(own / 2, lost))
        widths = jnp.maximum(halves[:, :, None] + halves[:, None, :], floor)
        widths = jnp.where(
            is_diagonal(widths.shape[-1]), jnp.maximum(on_diagonal(sectors.by_block(own)), floor), widths
        )
        factors = action.masked(-1 / (widths + 1j * action.frequencies))

        # The shift keeps this finite where the rate equation alone has several solutions.
        shift = np.finfo(dtype).eps ** 0.4
        matrix = jnp.where(is_own, leaving / own + shift, -rates / own[:, None]) + 1 / levels
        inverse = lapack.inverse(matrix)
        return cls(
            effort,
            built.action,
            sectors,
            factors,
            inverse,
            built.remainder,
            built.height,
            fastest,
            built.discontinuity,
        )

    @property
    def condition(self) -> Scalar:
        """The fastest rate over the slowest that an equation was divided by."""
        return jnp.maximum(self.fastest * largest(abs(self.factors)), 1)

    def fixed(self) -> Self:
        return dataclasses.replace(jax.lax.stop_gradient(self), action=self.action.fixed())

    def change(self, state: Blocks, transposed: bool) -> Blocks:
        change = self.action.change(state, transposed)
        return change + self.discontinuity if self.action.exact else change

    def heat(self, state: Blocks) -> PerAccount:
        return self.action.heat(state)

    def rows(self) -> Blocks:
        return self.kept(self.action.rows.heat)

    def kept(self, state: Blocks) -> Blocks:
        return self.action.masked(state)

    def tilted(self, state: Blocks) -> tuple[Blocks, PerAccount]:
        return self.action.tilted(state)

    def scaled(self, change: Blocks, transposed: bool) -> Blocks:
        return scaled(self.factors.conj() if transposed else self.factors, change)

    def identity(self) -> Blocks:
        return on_diagonal(self.sectors.by_block(jnp.ones(len(self.inverse), self.inverse.dtype)))

    def equation_error(self, state: Blocks) -> Blocks:
        turning = abs(drifted(-1j * self.remainder, state))
        turning += np.finfo(state.dtype).eps * self.height * abs(state)
        error = (self.relative_error() * self.fastest * spread(state) + turning + turning.mT) * abs(
            self.factors
        )
        return error + self.relative_error() * abs(state)

    def relative_error(self) -> float:
        return 2 * ROUNDINGS * float(np.finfo(self.inverse.dtype).eps)

    def preconditioned(self, state: Blocks, transposed: bool) -> Blocks:
        populations = self.sectors.populations(state, len(self.inverse))
        balanced = self.sectors.by_block(apply(self.inverse.T if transposed else self.inverse, populations))
        return jnp.where(is_diagonal(state.shape[-1]), balanced[..., None], state)

r"""The generator as a function of a state, in the notation of `spaces.dissipation` and `spaces.counting`.

$$\dot\rho = -i\omega \circ \rho + g\rho + \rho g^\dagger + \sum (X\rho Y^\dagger + \mathrm{h.c.})$$

In the eigenbasis of $H$, $\omega$ holds its gaps and $g = -\sum Y^\dagger X$. In any other, $g$ holds $-iH$
too.
"""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from ottojax.compiler.internals.products import adjoint
from ottojax.machines.large.jumps import AbstractJumps
from ottojax.machines.large.sectors import BlockOperator, Blocks, drifted
from ottojax.machines.shapes import PerAccount


class Pairs(NamedTuple):
    """Pairs that are applied in one way. The last four fields are None without noise.

    Attributes:
        jumps: That way.
        x: X of each pair.
        y: Y, likewise.
        x_heat: X′, which is Σ (ω − μn) X(ω).
        y_heat: Y′.
        weights: How much of each pair's heat goes to each account.
        counts: What each of its jumps adds to each account.
    """

    jumps: AbstractJumps
    x: BlockOperator
    y: BlockOperator
    x_heat: BlockOperator | None
    y_heat: BlockOperator | None
    weights: Float[Array, "pairs accounts"] | None
    counts: Float[Array, "pairs accounts"] | None


class Rows(NamedTuple):
    """The terms that are operators on one side of ρ, or under a trace. The last two are None without noise.

    Attributes:
        drift: g.
        heat: For each account, the coordinates of the operator whose mean is Tr X′ρ.
        square: The same for Tr X″ρ.
        tilt: For each account, the g of X′.
    """

    drift: BlockOperator
    heat: Blocks
    square: Blocks | None
    tilt: BlockOperator | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Action:
    """A generator, with what it counts.

    Attributes:
        pairs: Its jumps.
        rows: Its other terms.
        frequencies: ω, or None outside the eigenbasis.
        perturbation: What H has beyond those. It is zero, but has the derivatives of H.
        kept: The entries that can be other than zero, or None for all.
        exact: Whether terms that are zero are applied too, for their derivatives.
    """

    pairs: tuple[Pairs, ...]
    rows: Rows
    frequencies: Blocks | None = None
    perturbation: BlockOperator | None = None
    kept: Bool[Array, "blocks size size"] | None = None
    exact: bool = dataclasses.field(default=True, metadata={"static": True})

    def fixed(self) -> Self:
        """The same with no derivatives, which takes half the work."""
        return dataclasses.replace(jax.lax.stop_gradient(self), perturbation=None, exact=False)

    def change(self, state: Blocks, transposed: bool = False) -> Blocks:
        """Xρ. The coordinates are orthonormal, so the transpose is the equation of Heisenberg's picture."""
        state, g = self.masked(state), self.rows.drift
        if self.perturbation is not None:
            g = g - 1j * self.perturbation
        total = drifted(adjoint(g) if transposed else g, state)
        if self.frequencies is not None:
            total += (1 if transposed else -1) * self.frequencies * state.mT
        for pairs in self.pairs:
            total += pairs.jumps.each(pairs.x, pairs.y, state, transposed, self.exact).sum(axis=0)
        return self.masked(total)

    def heat(self, state: Blocks) -> PerAccount:
        """Tr X′ρ."""
        return (self.rows.heat * state).sum(axis=(1, 2, 3))

    def tilted(self, state: Blocks) -> tuple[Blocks, PerAccount]:
        """X′ρ and Tr X″ρ, for each account."""
        assert self.rows.square is not None and self.rows.tilt is not None  # noqa: PT018
        total = drifted(self.rows.tilt, state)
        for jumps, x, y, x_heat, y_heat, weights, counts in self.pairs:
            assert x_heat is not None and y_heat is not None and weights is not None  # noqa: PT018
            gained = jumps.each(x_heat, y, state, False, self.exact) + jumps.each(
                x, y_heat, state, False, self.exact
            )
            total += by_account(weights / 2, gained)
            if counts is not None:
                total += by_account(counts, jumps.each(x, y, state, False, self.exact))
        return self.masked(total), (self.rows.square * state).sum(axis=(1, 2, 3))

    def masked(self, state: Blocks) -> Blocks:
        """Without the entries that are not kept."""
        return state if self.kept is None else jnp.where(self.kept, state, 0)


def by_account(weights: Float[Array, "pairs accounts"], each: BlockOperator) -> BlockOperator:
    """The weighted sums of something that each pair has."""
    return jnp.tensordot(weights.T.astype(each.dtype), each, 1, precision="highest")

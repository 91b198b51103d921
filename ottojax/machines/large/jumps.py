r"""The jumps $X\rho Y^\dagger + \mathrm{h.c.}$ of pairs of operators, in two forms.

`Plain` jumps keep every term. A secular bath takes that form too if its few frequencies are known before
compiling, with one pair for each. Otherwise its jumps go `ByLines`, which are found as the program runs.
"""

import abc
import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ottojax.compiler.derivatives import unknown_beyond
from ottojax.compiler.internals.loops import counted
from ottojax.compiler.internals.products import adjoint, product
from ottojax.machines.baths.base import is_coupled
from ottojax.machines.equations.eigenbasis import Eigenbasis
from ottojax.machines.large.sectors import BlockOperator, Blocks, Partners, Sectors, sandwiched, turned
from ottojax.machines.shapes import Flag, Matrix, Operators
from ottojax.numerics.algebra.eigen import resolution

LONGEST_SHORT = 64  # entries in a line that may go one by one
MOST_LONG = 256  # lines that may go by matrix products


class AbstractJumps(abc.ABC):
    """A way to apply pairs. It is a pytree, and holds all but the operators themselves."""

    @abc.abstractmethod
    def each(
        self, x: BlockOperator, y: BlockOperator, state: Blocks, transposed: bool, exact: bool
    ) -> Blocks:
        """What each pair makes of a state, or the transpose of that map.

        Unless it is to be `exact`, it may leave out terms that are zero but have derivatives.
        """

    @abc.abstractmethod
    def rates(self, x: BlockOperator, y: BlockOperator, sectors: Sectors, levels: int) -> Matrix:
        """About those from the level of the column to that of the row, for a preconditioner."""

    @property
    def is_complete(self) -> Flag | bool:
        """Whether it could hold all the terms."""
        return True


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Plain(AbstractJumps):
    """Operators as blocks of the state's own basis.

    Attributes:
        sources: The block from which each pair reaches each block. None without sectors.
        targets: The reverse.
        is_lindblad: Whether each X is a multiple of its Y.
    """

    sources: Partners | None
    targets: Partners | None
    is_lindblad: bool = dataclasses.field(metadata={"static": True})

    def each(
        self, x: BlockOperator, y: BlockOperator, state: Blocks, transposed: bool, exact: bool
    ) -> Blocks:
        alike = self.is_lindblad and not exact
        if not transposed:
            drawn = state if self.sources is None else state.at[self.sources].get(mode="fill", fill_value=0)
            return sandwiched(x, y, drawn, alike)
        back = sandwiched(adjoint(x), adjoint(y), state, alike)
        if self.targets is None:
            return back
        return back.at[np.arange(len(x))[:, None], self.targets].get(mode="fill", fill_value=0)

    def rates(self, x: BlockOperator, y: BlockOperator, sectors: Sectors, levels: int) -> Matrix:
        return sectors.whole(2 * (y.conj() * x).real, levels, self.sources)


class Spectrum(NamedTuple):
    """The entries of a matrix, grouped into lines of one frequency.

    Attributes:
        order: Their flat positions, by rising frequency.
        lines: The line of each, in that order. Lines are counted from zero.
        labels: The same, as a matrix.
    """

    order: Int[Array, " entries"]
    lines: Int[Array, " entries"]
    labels: Int[Array, "levels levels"]

    @classmethod
    def of(cls, seen: Eigenbasis) -> Self:
        """Of the gaps of a Hamiltonian."""
        omega = jax.lax.stop_gradient(seen.frequencies)
        rising, order = jax.lax.sort_key_val(omega.ravel(), jnp.arange(omega.size, dtype=jnp.int32))
        is_new = jnp.diff(rising, prepend=rising[0]) > resolution(seen.energies)
        lines = jnp.cumsum(is_new, dtype=jnp.int32)
        return cls(order, lines, jnp.zeros_like(lines).at[order].set(lines).reshape(omega.shape))

    def totals(self, values: Array) -> Array:
        """The sum of a matrix over each line."""
        return jax.ops.segment_sum(values.ravel(), self.labels.ravel(), values.size)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ByLines(AbstractJumps):
    """Σ_ω X(ω) ρ Y(ω)†, with the operators in the basis that their bath sees.

    A long line, with many entries, costs a few matrix products. A spectrum may have n² short lines, so these
    go entry by entry: in the order of frequency, each entry meets its neighbours within one line.

    Attributes:
        turn: That basis, in the state's. None if they are the same.
        spectrum: Of its Hamiltonian.
        reach: Lines of up to so many entries are short.
        long: The long lines, with those that the bath drives first.
        driven: How many of those it drives.
        count: How many are applied for a derivative.
        has_all: Whether that is all of them.
    """

    turn: Matrix | None
    spectrum: Spectrum
    reach: Int[Array, ""]
    long: Int[Array, " lines"]
    driven: Int[Array, ""]
    count: Int[Array, ""]
    has_all: Flag

    @classmethod
    def of(cls, seen: Eigenbasis, y: Operators, turn: Matrix | None, every_line: bool) -> Self:
        """With the reach that makes the least work.

        A line that is not driven matters only to a second derivative. Applying `every_line` for that costs a
        steady state little, but would slow down each time step of a first derivative.
        """
        spectrum = Spectrum.of(seen)
        lengths = spectrum.totals(jnp.ones_like(spectrum.labels))
        is_driven = spectrum.totals(is_coupled(y).any(axis=0).astype(jnp.int32)) > 0
        reaches = np.array([0, 1, 2, 4, 8, 16, 32, LONGEST_SHORT], np.int32)
        longer = lengths > reaches[:, None]
        # A reach r takes 2r passes over the entries, and four passes cost about as much as a long line.
        work = reaches / 2 + (longer & is_driven).sum(axis=1)
        reach = jnp.asarray(reaches)[(work + jnp.where(longer.sum(axis=1) > MOST_LONG, y.size, 0)).argmin()]
        is_long = lengths > reach
        first, driven = jnp.nonzero(is_long & is_driven, size=MOST_LONG)[0], (is_long & is_driven).sum()
        others = jnp.roll(jnp.nonzero(is_long & ~is_driven, size=MOST_LONG)[0], driven)
        long = jnp.where(np.arange(MOST_LONG) < driven, first, others).astype(jnp.int32)
        count = jnp.minimum(is_long.sum() if every_line else driven, MOST_LONG).astype(jnp.int32)
        return cls(turn, spectrum, reach, long, driven.astype(jnp.int32), count, count == is_long.sum())

    @property
    def is_complete(self) -> Flag:
        return self.driven <= MOST_LONG

    def each(
        self, x: BlockOperator, y: BlockOperator, state: Blocks, transposed: bool, exact: bool
    ) -> Blocks:
        if self.turn is not None:
            state = turned(adjoint(self.turn), state)
        count = self.count if exact else self.driven

        def add_line(i: Array, total: Blocks) -> Blocks:
            belongs = (self.spectrum.labels == self.long[i]) & (i < count)
            parts = [jnp.where(belongs, operator, 0) for operator in (x, y)]
            left, right = map(adjoint, parts) if transposed else parts
            return total + sandwiched(left, right, state, alike=not exact)

        short = jax.vmap(lambda x, y: self._short_lines(x[0], y[0], state[0], transposed)[None])(x, y)
        total = counted(add_line, short, count, MOST_LONG)
        if exact:
            total += jax.lax.cond(self.has_all, _nothing, _first_order_only, (y.real + y.imag).sum())
        return total if self.turn is None else turned(self.turn, total)

    def rates(self, x: BlockOperator, y: BlockOperator, sectors: Sectors, levels: int) -> Matrix:
        if self.turn is not None:  # as if no term were dropped
            x, y = (product(product(self.turn, operator), adjoint(self.turn)) for operator in (x, y))
        return sectors.whole(2 * (y.conj() * x).real, levels)

    def _short_lines(
        self, x: Matrix, y: Matrix, state: Float[Array, "levels levels"], transposed: bool
    ) -> Matrix:
        """The entries (a, c) and (b, d) of one line take ρ_cd to ρ_ab."""
        (order, lines, _), levels = self.spectrum, len(state)
        (a, c), x, y = jnp.divmod(order, levels), x.ravel()[order], y.ravel()[order]
        if transposed:
            a, c, x, y = c, a, x.conj(), y.conj()
        is_short = self.spectrum.totals(jnp.ones_like(self.spectrum.labels))[lines] <= self.reach

        def add_neighbours(i: Array, total: Matrix) -> Matrix:
            other = jnp.arange(len(order), dtype=jnp.int32) + i - (self.reach - 1)
            meets = is_short & (other >= 0) & (other < len(order)) & (i < 2 * self.reach - 1)
            other = other.clip(0, len(order) - 1)
            factor = jnp.where(meets & (lines[other] == lines), x * y[other].conj() + y * x[other].conj(), 0)
            moved = factor.real * state[c, c[other]]
            if jnp.iscomplexobj(factor):
                moved += factor.imag * state[c[other], c]
            return total.at[a, a[other]].add(moved)

        return counted(add_neighbours, jnp.zeros_like(state), 2 * self.reach - 1, 2 * LONGEST_SHORT)


def _first_order_only(x: Array) -> Array:
    return unknown_beyond(1, x)


def _nothing(x: Array) -> Array:
    return jnp.zeros_like(x)

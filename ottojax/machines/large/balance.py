r"""The equations of `spaces.balance`, by iteration, and their errors.

Let $S$ scale each equation, so that $SX$ is near 1, and let $u$ be the fully mixed state. Then

$$A\rho = SX\rho + u\,\mathrm{Tr}\,\rho$$

can be inverted just if the fixed point is unique, and that solves $A\rho = u$.

A small residual alone shows nothing. If the equations are off by $e$, which is the residual and the rounding
of $X$, then $\rho$ is off by $A^{-1}e$. So $\tau = \|A^{-1}\|$ is estimated too, by solving for a random
right side. A singular $A$ cannot solve that, whatever it does with $u$.

A mean $h \cdot \rho$ is off by $z \cdot e$, with $A^T z = h$. Any $\tilde z$ that leaves the residual $r$
bounds that by $|\tilde z| \cdot |e| + \tau\|r\|\|e\|$. It is improved only until this suffices, and often
zero does.
"""

import abc
import dataclasses
import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap

from ottojax.compiler.internals.implicit import as_solution
from ottojax.compiler.promotion import with_standard_promotion
from ottojax.machines.large.sectors import Blocks, irregular
from ottojax.machines.shapes import Flag, PerAccount, Scalar
from ottojax.machines.spaces.balance import Cumulants
from ottojax.machines.spaces.counting import Counting
from ottojax.numerics.algebra.krylov import Effort, Iterated, gmres, norm, wide_norm

# A random vector of N entries has about 1/√N of its norm along any one direction. That it has less than
# this share of that, so that a null vector is overlooked, has this same chance.
OVERLOOKED = 1e-5
# One step of the power method gives ‖A⁻¹‖ from below. It is furthest off, by about the fourth root of the
# levels, for one slow decay among many fast ones.
MARGIN = 4


@dataclasses.dataclass(frozen=True)
class AbstractProblem(abc.ABC):
    """X, as a pytree: a generator, or a cycle's propagator minus 1. It is a `compiler.implicit.System`."""

    effort: Effort = dataclasses.field(metadata={"static": True})

    @abc.abstractmethod
    def fixed(self) -> Self:
        """The same with no derivatives, which is quicker to apply."""

    @abc.abstractmethod
    def change(self, state: Blocks, transposed: bool) -> Blocks:
        """Xρ."""

    @abc.abstractmethod
    def heat(self, state: Blocks) -> PerAccount:
        """Tr X′ρ."""

    @abc.abstractmethod
    def rows(self) -> Blocks:
        """For each account, the h with Tr X′ρ = h · ρ."""

    @abc.abstractmethod
    def tilted(self, state: Blocks) -> tuple[Blocks, PerAccount]:
        """X′ρ and Tr X″ρ, for each account."""

    @abc.abstractmethod
    def scaled(self, change: Blocks, transposed: bool) -> Blocks:
        """S times a change. Entries that are not kept become zero."""

    @abc.abstractmethod
    def identity(self) -> Blocks:
        """The coordinates of the identity, whose product with a state is its trace."""

    @abc.abstractmethod
    def equation_error(self, state: Blocks) -> Blocks:
        """By how much each entry of SXρ may be off."""

    @abc.abstractmethod
    def relative_error(self) -> Scalar | float:
        """Of X′ and X″, in norm."""

    def kept(self, state: Blocks) -> Blocks:
        """Without the entries that are no unknowns."""
        return state

    def preconditioned(self, state: Blocks, transposed: bool) -> Blocks:
        """Something like A⁻¹."""
        return state

    def times(self, state: Blocks, transposed: bool) -> Blocks:
        """Aρ."""
        identity = self.identity()
        traced = identity * ((identity * state).sum() / identity.sum())
        if transposed:
            return self.change(self.scaled(state, True), True) + traced
        return self.scaled(self.change(state, False), False) + traced

    def iterated(self, right: Blocks, transposed: bool, target: Scalar | None = None) -> Iterated:
        """Solve to this residual, or as far as rounding allows."""
        return gmres(
            lambda state: self.times(state, transposed),
            lambda state: self.preconditioned(state, transposed),
            right,
            4 * np.finfo(right.dtype).eps * wide_norm(right) if target is None else target,
            self.effort,
        )

    def solved(self, right: Blocks, transposed: bool) -> Blocks:
        """For a derivative. It is NaN if the iteration stalls short of three quarters of the digits."""
        fixed, eps = self.fixed(), np.finfo(right.dtype).eps
        right = fixed.kept(right)
        found = fixed.iterated(right, transposed, eps**0.875 * wide_norm(right))
        is_solved = wide_norm(found.residual) <= eps**0.75 * (wide_norm(right) + wide_norm(found.solution))
        return jnp.where(is_solved, found.solution, jnp.nan)


class Solved(NamedTuple):
    """A fixed point, with no derivatives.

    Attributes:
        cumulants: With the state as blocks.
        slopes: ρ′ for each account, or None without noise.
        errors: Of the cumulants. That of the state is one number, for its norm.
        heat: The rows Tr X′.
        lifetime: τ, or more if A looks singular.
        has_stalled: Whether an iteration ended short of its aim.
    """

    cumulants: Cumulants
    slopes: Blocks | None
    errors: Cumulants
    heat: Blocks
    lifetime: Scalar
    has_stalled: Flag


def solved(problem: AbstractProblem, counting: Counting, cyclic: bool, tolerance: Scalar) -> Solved:
    """Find the state, the means and any variances, and bound their errors.

    A batch goes one machine after another, so that each takes only its own iterations and all share one
    basis.
    """
    in_turn = sequential_vmap(lambda problem, tolerance: _solved(problem, counting, cyclic, tolerance))
    return in_turn(problem.fixed(), tolerance)


@with_standard_promotion  # a batch calls this again, outside the caller's settings
def _solved(problem: AbstractProblem, counting: Counting, cyclic: bool, tolerance: Scalar) -> Solved:
    identity, probe, rows = problem.identity(), _probe(problem), problem.rows()
    eps, mixed = np.finfo(identity.dtype).eps, identity / identity.sum()

    # The state, and the random right side. Solves of one kind share a loop, to be compiled once.
    reduction = max(OVERLOOKED / math.sqrt(probe.size), 64 * eps)
    targets = jnp.stack([4 * eps * norm(mixed), jnp.full_like(tolerance, reduction)])
    both = jax.lax.map(lambda x: problem.iterated(x[0], False, x[1]), (jnp.stack([mixed, probe]), targets))
    main, probed = (jax.tree.map(lambda x, i=i: x[i], both) for i in range(2))
    has_stalled = jax.vmap(_is_short)(both, 2 * targets).any()
    state, e = main.solution, _equation_error(problem, main)
    mean = (rows * state).sum(axis=(1, 2, 3))

    def in_turn(tau: Scalar, item: tuple[Flag, Blocks, Scalar]) -> tuple[Scalar, Iterated]:
        """First the step of the power method that gives τ, and with that each z."""
        is_first, row, allowed = item
        # The error of a variance needs z itself, to a hundredth.
        target = jnp.fmin(allowed / norm(e), 0.01 * wide_norm(row) if counting.noise else jnp.inf) / tau
        found = _response(problem, row, jnp.where(is_first, 0.01, target), has_stalled)
        return jnp.where(is_first, jnp.maximum(tau, MARGIN * norm(found.solution)), tau), found

    sides = jnp.concatenate([probed.solution[None] / norm(probed.solution), rows])
    items = np.arange(len(sides)) == 0, sides, jnp.pad(_allowed(mean, counting, tolerance), (1, 0))
    tau, backwards = jax.lax.scan(in_turn, MARGIN * norm(probed.solution), items)
    z = jax.tree.map(lambda x: x[1:], backwards)

    mean_error = jax.vmap(_inherited, (0, None, None))(z, e, tau) + problem.relative_error() * _gross(
        rows, state
    )
    found = Solved(
        cumulants=Cumulants(state, mean, None),
        slopes=None,
        errors=Cumulants(tau * norm(e), mean_error, None),
        heat=rows,
        lifetime=jnp.stack([tau, both.gain.max(), backwards.gain[0]]).max(),
        has_stalled=has_stalled | ~(norm(backwards.residual[0]) <= 0.02),
    )
    return (
        _with_variances(problem, found, z, e, tau, counting, cyclic, tolerance) if counting.noise else found
    )


def _with_variances(
    problem: AbstractProblem,
    found: Solved,
    z: Iterated,
    e: Blocks,
    tau: Scalar,
    counting: Counting,
    cyclic: bool,
    tolerance: Scalar,
) -> Solved:
    """The variance is s · ρ + 2 h · ρ′, with s = Tr X″. That equals s · ρ + 2 Sᵀz · [(h · ρ)ρ − X′ρ]."""
    (state, mean, _), rows, eta = found.cumulants, found.heat, problem.relative_error()
    (moved, square), transposed = jax.vjp(problem.tilted, state)
    sources = jnp.where(found.has_stalled, 0, _sources(problem, state, mean, moved))
    slopes = jax.lax.map(lambda source: problem.iterated(source, False), sources)
    variance = square + 2 * (rows * slopes.solution).sum(axis=(1, 2, 3)) - (mean**2 if cyclic else 0)

    def from_state(item: tuple[Array, Blocks, Blocks, Scalar, Scalar]) -> Scalar:
        """The error that one variance inherits from ρ, as a mean would whose row is its gradient in ρ."""
        is_own, response, row, mean, allowed = item
        w = problem.scaled(response, True)
        (gradient,) = transposed((jnp.where(is_own[:, None, None, None], -2 * w, 0), is_own.astype(w.dtype)))
        gradient += 2 * (mean * w + ((w * state).sum() - (mean if cyclic else 0)) * row)
        return _inherited(_response(problem, gradient, allowed / (tau * norm(e)), found.has_stalled), e, tau)

    accounts = np.eye(len(mean), dtype=bool)
    error = jax.lax.map(
        from_state, (accounts, z.solution, rows, mean, _allowed(variance, counting, tolerance))
    )
    # Then that of the equation for ρ′, and last those of the two products.
    slope_errors = jax.vmap(lambda slope: _equation_error(problem, slope))(slopes) + eta * abs(sources)
    error += 2 * jax.vmap(_inherited, (0, 0, None))(z, slope_errors, tau)
    error += eta * (abs(square) + 2 * _gross(rows, slopes.solution))
    return found._replace(
        cumulants=Cumulants(state, mean, variance),
        slopes=slopes.solution,
        errors=found.errors._replace(variance=error),
        has_stalled=found.has_stalled | jax.vmap(_is_short)(slopes).any(),
    )


def _is_short(found: Iterated, target: Scalar | float = 0.0) -> Flag:
    """Whether more is left than the target, and than the rounding of a long sum explains."""
    rounding = np.finfo(found.solution.dtype).eps ** 0.85 * wide_norm(found.solution)
    return ~(wide_norm(found.residual) <= target + rounding)


def _equation_error(problem: AbstractProblem, found: Iterated) -> Blocks:
    """e."""
    return abs(found.residual) + problem.equation_error(found.solution)


def _allowed(values: PerAccount, counting: Counting, tolerance: Scalar) -> PerAccount:
    """The share of the tolerance that the residual of z may take."""
    return jnp.broadcast_to(tolerance * counting.largest(values) / 4, values.shape)


def _response(problem: AbstractProblem, row: Blocks, target: Scalar, has_stalled: Flag) -> Iterated:
    """z. Past a stall no error can be bounded, so no more work is spent."""
    reachable = jnp.fmax(target, 1e3 * np.finfo(row.dtype).eps * wide_norm(row))
    return problem.iterated(row, True, jnp.where(has_stalled, jnp.inf, reachable))


def _inherited(response: Iterated, e: Blocks, tau: Scalar) -> Scalar:
    """The bound on z · e above."""
    return (abs(response.solution) * e).sum() + tau * wide_norm(response.residual) * wide_norm(e)


def differentiable(problem: AbstractProblem, found: Solved, cyclic: bool) -> Cumulants:
    """The cumulants again, with derivatives that each take one more solve."""
    identity = problem.identity()
    state = as_solution(found.cumulants.state, problem, identity / identity.sum())
    mean = problem.heat(state)
    if found.slopes is None:
        return Cumulants(state, mean, None)
    moved, square = problem.tilted(state)
    sources = _sources(problem, state, mean, moved)

    def own_heat(item: tuple[Array, Blocks, Blocks]) -> Scalar:
        account, slope, source = item
        return problem.heat(as_solution(slope, problem, source))[account]

    through_slopes = jax.lax.map(own_heat, (jnp.arange(len(mean)), found.slopes, sources))
    return Cumulants(state, mean, square + 2 * through_slopes - (mean**2 if cyclic else 0))


def _sources(problem: AbstractProblem, state: Blocks, mean: PerAccount, moved: Blocks) -> Blocks:
    """S(λ′ − X′)ρ, for each account."""
    return jax.vmap(lambda change: problem.scaled(change, False))(mean[:, None, None, None] * state - moved)


def _gross(rows: Blocks, states: Blocks) -> PerAccount:
    """The most that h · ρ could be, by the norms of their blocks."""
    norms = jnp.vectorize(wide_norm, signature="(n,n)->()")
    return (norms(rows) * norms(states)).sum(axis=-1)


def _probe(problem: AbstractProblem) -> Blocks:
    """A random vector of norm 1. Slow decays lie mostly in the populations, so these get half of it."""
    identity = problem.identity()
    entries = problem.kept(irregular(identity.shape, identity.dtype))
    probe = entries / norm(entries) + identity * entries / norm(identity * entries)
    return probe / norm(probe)

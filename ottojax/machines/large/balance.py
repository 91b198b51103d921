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

from ottojax.compiler.implicit import as_solution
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
    identity = problem.identity()
    eps, eta, mixed = np.finfo(identity.dtype).eps, problem.relative_error(), identity / identity.sum()

    def is_short(found: Iterated, target: Scalar | float = 0.0) -> Flag:
        return ~(wide_norm(found.residual) <= target + eps**0.85 * wide_norm(found.solution))

    def error_of_equations(found: Iterated) -> Blocks:
        return abs(found.residual) + problem.equation_error(found.solution)

    probe = _probe(problem)
    reduction = max(OVERLOOKED / math.sqrt(probe.size), 64 * eps)
    targets = jnp.stack([4 * eps * norm(mixed), jnp.full_like(tolerance, reduction)])
    both = jax.lax.map(lambda x: problem.iterated(x[0], False, x[1]), (jnp.stack([mixed, probe]), targets))
    main, probed = (jax.tree.map(lambda x, i=i: x[i], both) for i in range(2))
    has_stalled = jax.vmap(is_short)(both, 2 * targets).any()

    state, e, rows = main.solution, error_of_equations(main), problem.rows()
    mean, sizes = (rows * state).sum(axis=(1, 2, 3)), jax.vmap(wide_norm)(rows)

    def response(row: Blocks, target: Scalar) -> Iterated:
        # Past a stall no error can be bounded, so no more work is spent.
        least = jnp.fmax(target, 1e3 * eps * wide_norm(row))
        return problem.iterated(row, True, jnp.where(has_stalled, jnp.inf, least))

    def in_turn(tau: Scalar, item: tuple[Flag, Blocks, Scalar, Scalar]) -> tuple[Scalar, Iterated]:
        """First the step of the power method that gives τ, and with that each z. They share one loop."""
        is_first, row, allowed, size = item
        # The error of a variance needs z itself, to a hundredth.
        target = jnp.fmin(allowed / norm(e), 0.01 * size if counting.noise else jnp.inf) / tau
        found = response(row, jnp.where(is_first, 0.01, target))
        return jnp.where(is_first, jnp.maximum(tau, MARGIN * norm(found.solution)), tau), found

    allowed = tolerance * counting.largest(mean) / 4 + jnp.zeros_like(mean)
    sides = jnp.concatenate([probed.solution[None] / norm(probed.solution), rows])
    items = np.arange(len(sides)) == 0, sides, jnp.pad(allowed, (1, 0)), jnp.pad(sizes, (1, 0))
    tau, backwards = jax.lax.scan(in_turn, MARGIN * norm(probed.solution), items)
    z = jax.tree.map(lambda x: x[1:], backwards)
    lifetime = jnp.stack([tau, both.gain.max(), backwards.gain[0]]).max()
    has_stalled |= ~(norm(backwards.residual[0]) <= 0.02)

    def error_by(response: Iterated, e: Blocks) -> Scalar:
        return (abs(response.solution) * e).sum() + tau * wide_norm(response.residual) * wide_norm(e)

    mean_error = jax.vmap(error_by, (0, None))(z, e) + eta * _gross(rows, state)
    errors = Cumulants(tau * norm(e), mean_error, None)
    if not counting.noise:
        return Solved(Cumulants(state, mean, None), None, errors, rows, lifetime, has_stalled)

    (moved, square), transposed = jax.vjp(problem.tilted, state)
    sources = _sources(problem, state, mean, moved)
    slopes = jax.lax.map(lambda source: problem.iterated(source, False), jnp.where(has_stalled, 0, sources))
    variance = square + 2 * (rows * slopes.solution).sum(axis=(1, 2, 3)) - (mean**2 if cyclic else 0)

    # The variance is s · ρ + 2 Sᵀz · [(h · ρ)ρ − X′ρ]. It has errors from ρ, by its gradient in ρ, and from
    # the equation for ρ′, by z.
    def gradient(item: tuple[Array, Blocks, Blocks, Scalar]) -> Blocks:
        is_own, response, row, mean = item
        w = problem.scaled(response, True)
        (through_tilted,) = transposed(
            (jnp.where(is_own[:, None, None, None], -2 * w, 0), is_own.astype(w.dtype))
        )
        return through_tilted + 2 * (mean * w + ((w * state).sum() - cyclic * mean) * row)

    gradients = jax.lax.map(gradient, (np.eye(len(mean), dtype=bool), z.solution, rows, mean))
    allowed = tolerance * counting.largest(variance) / 4 + jnp.zeros_like(mean)
    responses = jax.lax.map(lambda x: response(*x), (gradients, allowed / (tau * norm(e))))
    variance_error = jax.vmap(error_by, (0, None))(responses, e)
    slope_errors = jax.vmap(error_of_equations)(slopes) + eta * abs(sources)
    variance_error += 2 * jax.vmap(error_by)(z, slope_errors)
    variance_error += eta * (abs(square) + 2 * _gross(rows, slopes.solution))
    errors, has_stalled = (
        errors._replace(variance=variance_error),
        has_stalled | jax.vmap(is_short)(slopes).any(),
    )
    return Solved(Cumulants(state, mean, variance), slopes.solution, errors, rows, lifetime, has_stalled)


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

"""The steady state of a machine that does not change in time."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from ottojax import room
from ottojax.arguments.checks import is_traced, require_flag
from ottojax.arguments.operators import OperatorLike, hermitian
from ottojax.compiler import stacks
from ottojax.compiler.fusion import kept
from ottojax.compiler.internals.blocks import in_blocks_under_vmap
from ottojax.compiler.internals.loops import largest_in_batch
from ottojax.compiler.internals.quick import known_value
from ottojax.compiler.internals.warning import warn_when_run
from ottojax.compiler.options import is_staged
from ottojax.compiler.promotion import with_standard_promotion
from ottojax.compiler.reductions import largest
from ottojax.compiler.tracing import is_batched
from ottojax.machines.assembly import assemble, require_temperatures
from ottojax.machines.baths.base import AbstractBath
from ottojax.machines.description import Stroke
from ottojax.machines.equations.secular import Secular
from ottojax.machines.flows import Flows
from ottojax.machines.large.choice import STEADY_LIMITS, chosen_method, effort_for, require_direct
from ottojax.machines.large.survey import Survey, of_steady_state
from ottojax.machines.machine import Machine
from ottojax.machines.shapes import Flag, Number, Scalar
from ottojax.machines.solve import diagnosis
from ottojax.machines.solve.iterative import steady_solution
from ottojax.machines.solve.long_run import LongRun, Solution, is_unique, judged
from ottojax.machines.solve.lyapunov import GaussianSteadyState
from ottojax.machines.solve.memory import require_for_steady_state, steady_bytes
from ottojax.machines.solve.options import check_tolerance
from ottojax.machines.spaces.balance import balance
from ottojax.machines.spaces.counting import Counting
from ottojax.machines.spaces.dense import SMALL, Dense
from ottojax.machines.spaces.populations import Populations
from ottojax.machines.spaces.rounding import ROUNDINGS, rounding_errors
from ottojax.machines.terms import Terms, terms_at
from ottojax.numerics.algebra.eigen import relative_resolution
from ottojax.numerics.algebra.krylov import Effort
from ottojax.status import Status

ITERATED_FROM = 16  # levels
# Above so many levels the dense method may take minutes, and too much memory to set aside for a whole batch.
QUICKLY_RETRIED = 32
LONG = 128  # levels, above which a solve takes seconds
# A batch goes in blocks whose generators have so many entries in all. Fresh memory for the whole of it would
# cost more than the arithmetic, and one point with equal levels would make all take their coherences.
BLOCK_ENTRIES, SHORTEST_BLOCK = 2**15, 32


def steady_state(
    hamiltonian: OperatorLike,
    baths: Sequence[AbstractBath],
    noise: bool = False,
    *,
    equation: str = "secular",
    tolerance: Number | None = None,
    method: str | None = None,
    conserved: OperatorLike | None = None,
) -> Flows:
    r"""The state with $\mathcal L\rho = 0$ and its flows. For up to 1,024 levels or 500 oscillators.

    Args:
        hamiltonian: A Hermitian matrix, as an array or a QuTiP object, or a form of `quadratures`. For a
            driven machine, the one in the rotating frame, with baths that are given the laboratory's.
        baths: A list of `Bath`, `Lead` and `Jumps`.
        noise: Whether to find the variances too.
        equation: "secular", or "redfield" or "universal" where gaps are close. With no drive, "floquet" is
            the secular equation.
        tolerance: The error that `converged` allows, relative to the largest current or variance. The default
            is 1e-9, and 1e-3 in float32.
        method: "dense" builds the generator, for up to 64 levels. "iterative" only applies it, and is the
            default from 16 levels on. By default, what that cannot resolve is tried again with the other,
            after a warning if that will be slow.
        conserved: A diagonal matrix, such as the number of particles, that commutes with H for all values of
            its parameters. It lets a traced H be solved in blocks, as a concrete one is without being asked.

    Examples:
        >>> n1, n2 = machines.on_each(machines.NUMBER, 2)
        >>> x1, x2 = machines.on_each(machines.SIGMA_X, 2)
        >>> baths = [machines.Bath("hot", 0.5, x1, 0.1), machines.Bath("cold", 1.0, x2, 0.1)]
        >>> flows = machines.steady_state(n1 + 0.6 * n2 + 0.3 * x1 @ x2, baths, noise=True)
        >>> print(f"{flows.currents['hot']:.6e} {flows.variances['hot']:.6e} {flows.mode}")
        2.025867e-03 8.217387e-03 conductor
    """
    machine = assemble(Stroke(math.inf, hamiltonian, baths), equation)
    if not machine.constant:
        raise ValueError("a steady state needs matrices, not functions of time; use limit_cycle for a drive")
    require_flag("noise", noise)
    require_temperatures(machine)
    return solve_steady(machine, bool(noise), False, tolerance, method, _numbers(conserved, machine))


def solve_steady(
    machine: Machine,
    noise: bool,
    varying_temperatures: bool,
    tolerance: Number | None,
    method: str | None,
    conserved: Float[np.ndarray, " levels"] | None = None,
) -> Flows:
    """Of a machine that has been checked, by the method that suits it."""
    if machine.modes:
        require_direct(machine, method)
        return GaussianSteadyState(noise, varying_temperatures)(machine, tolerance)
    solver = SteadyState(noise, varying_temperatures, populations_suffice(machine))
    is_known = (
        all(known_value(x) is not None for x in jax.tree.leaves((machine, tolerance))) and not is_staged()
    )
    # In a batch, and for a derivative, the matrix of 16 levels is as quick.
    dense_up_to = ITERATED_FROM if is_traced(machine) or not is_known else ITERATED_FROM - 1
    if chosen_method(method, machine, STEADY_LIMITS, dense_up_to) == "dense":
        if not solver.by_populations:
            require_for_steady_state(machine, noise)
        return solver(machine, tolerance)
    if method is None and solver.by_populations:
        return solver(machine, tolerance)

    effort = effort_for(machine, tolerance, is_long=machine.levels > LONG)
    # The matrix bounds the error of each entry, so it can vouch for smaller currents and slower decays.
    may_retry = method is None and machine.levels <= (
        QUICKLY_RETRIED if is_batched(machine) else STEADY_LIMITS["dense"]
    )
    may_retry = may_retry and room.fits(steady_bytes(machine, noise))
    if may_retry and machine.levels <= QUICKLY_RETRIED:  # the matrix then costs less than a long basis
        effort = effort._replace(restart=effort.restart // 4, limit=effort.limit // 4)
    iterating = dataclasses.replace(
        solver,
        by_populations=solver.by_populations if method is None else False,
        effort=effort,
        retries=may_retry and not is_known,
    )
    survey = of_steady_state(machine, conserved)
    if not (may_retry and is_known):
        return iterating(machine, tolerance, survey)
    checked = check_tolerance(machine, tolerance)
    flows = iterating.solved(machine, checked, survey)
    is_final = known_value(flows.status.code) in (int(Status("converged")), int(Status("bad input")))
    if is_final and not _has_lost_populations(machine, known_value(flows.state)):
        diagnosis.explain(machine, flows, checked)
        return flows
    if machine.levels > QUICKLY_RETRIED:
        diagnosis.announce_retry(machine.levels)
    return solver(machine, tolerance)


def _has_lost_populations(machine: Machine, state: Array | np.ndarray | None) -> Flag | bool:
    """Iteration leaves ε in every population. Under local baths, the matrix keeps a small one's digits.

    The result has converged all the same, so that is worth only a short wait.
    """
    if state is None or machine.levels > QUICKLY_RETRIED:
        return False
    if any(contact.bath.hamiltonian is None for contact in machine.contacts):
        return False
    return state.diagonal().real.min() < np.finfo(machine.dtype).eps ** 0.6


def _numbers(conserved: OperatorLike | None, machine: Machine) -> Float[np.ndarray, " levels"] | None:
    """The conserved number of each level."""
    if conserved is None:
        return None
    if machine.modes:
        raise ValueError("conserved is for matrices. Oscillators need none")
    matrix = hermitian("conserved", conserved)
    if (
        is_traced(matrix)
        or matrix.shape != (machine.levels,) * 2
        or (matrix != np.diag(np.diag(matrix))).any()
    ):
        raise ValueError(f"conserved must be a concrete diagonal matrix of {machine.levels} levels")
    numbers = np.diag(matrix).real.round(9)  # a.T @ a is whole only up to rounding
    hamiltonian = known_value(machine.groups[0].hamiltonian)
    if hamiltonian is not None and (abs(hamiltonian[0])[numbers[:, None] != numbers] > 0).any():
        raise ValueError("conserved does not commute with the hamiltonian")
    return numbers


def populations_suffice(machine: Machine) -> bool | None:
    """Whether all baths are global and secular, and no levels coincide. None if only the run will tell."""
    (stage,) = machine.groups
    baths = [contact.bath for contact in stage.contacts]
    if not baths or not isinstance(stage.equation, Secular):
        return False
    if any(bath.hamiltonian is not None or not bath.is_spectral for bath in baths):
        return False
    hamiltonian = known_value(stage.hamiltonian)
    if hamiltonian is None:
        return None
    if not np.isfinite(hamiltonian).all():
        return False
    # With a margin, since the compiled program rounds otherwise. The whole equation is right in any case.
    energies = np.linalg.eigvalsh(hamiltonian[0].astype(complex))
    return bool(np.diff(energies).min() > 2 * relative_resolution(machine.dtype) * abs(energies).max())


@dataclasses.dataclass(frozen=True)
class SteadyState(LongRun):
    """The null vector of one stroke's generator.

    Attributes:
        by_populations: From `populations_suffice`.
        effort: Of the iterations, if the generator is not to be built.
        retries: Whether it is built after all where those do not converge.
    """

    by_populations: bool | None
    effort: Effort | None = None
    retries: bool = False

    def iterations(self) -> Effort | None:
        return self.effort

    def is_small(self, machine: Machine, *given: PyTree) -> bool:
        return machine.levels <= SMALL

    def solve(self, machine: Machine, tolerance: Scalar, *given: PyTree) -> Flows:
        whole = with_standard_promotion(super().solve)
        if self.effort is not None:
            return whole(machine, tolerance, *given)
        block = max(BLOCK_ENTRIES // machine.levels ** (2 if self.by_populations else 4), SHORTEST_BLOCK)
        return in_blocks_under_vmap(lambda point: whole(*point), block, (machine, tolerance))

    def solution(
        self, machine: Machine, counting: Counting, tolerance: Scalar, *given: Survey
    ) -> tuple[Solution, Scalar]:
        stage, one = stacks.first(machine.groups[0]), jnp.ones_like(tolerance)
        terms = functools.cache(lambda: terms_at(stage, jnp.zeros_like(tolerance)))

        def by_populations() -> Solution:
            return _solution(Populations(machine.levels, counting), terms(), tolerance)

        def with_coherences(has_any: Flag | bool = True) -> Solution:
            dense = Dense(machine.levels, counting, in_eigenbasis=True)
            if self.effort is None:
                return _solution(dense, terms(), tolerance, has_any)
            found = steady_solution(stage, given[0], counting, self.effort, tolerance)
            if not self.retries:
                return found
            _, *failures = found.faults  # bad input would be no better
            needed = jnp.stack(failures).any() | _has_lost_populations(
                machine, cast(Array, jax.lax.stop_gradient(found.state))
            )
            # For a gradient, the branch that is not taken would otherwise fill its large residuals with
            # zeros.
            again = jax.checkpoint(
                lambda every: _solution(dense, every, tolerance, has_any), prevent_cse=False
            )
            is_retried = largest_in_batch(needed.astype(jnp.int32)) > 0
            if machine.levels > QUICKLY_RETRIED:
                warn_when_run([diagnosis.DENSE_RETRY], jnp.where(is_retried, machine.levels, 0)[None])
            return jax.lax.cond(is_retried, again, lambda _: found, terms())

        if self.by_populations is not None:
            return (by_populations() if self.by_populations else with_coherences()), one
        shared = terms().shared
        assert shared is not None
        coincide = shared.seen.has_equal_levels
        any_coincide = largest_in_batch(coincide.astype(jnp.int32)) > 0
        return jax.lax.cond(any_coincide, lambda: with_coherences(coincide), by_populations), one


def _solution(
    space: Dense | Populations, terms: Terms, tolerance: Scalar, has_coherences: Flag | bool = True
) -> Solution:
    parts, scales, discontinuity = space.generator(terms)
    parts = parts._replace(matrix=parts.matrix + jnp.where(has_coherences, discontinuity, 0))
    parts = jax.tree.map(kept, parts)
    magnitude = jax.tree.map(abs, jax.lax.stop_gradient(parts))
    solved = balance(parts, space.trace, cyclic=False)
    rounding = rounding_errors(solved, parts, magnitude)
    density = space.density_matrix(solved.cumulants.state, terms)
    if isinstance(space, Populations) and space.levels > ITERATED_FROM:
        # Among so many levels some are always close, but they hold little of the state and of the currents.
        errors, mixing = space.mixing_errors(terms, solved.cumulants.state)
        eps = ROUNDINGS * np.finfo(tolerance.dtype).eps
        wider = rounding_errors(
            solved, parts, jax.tree.map(lambda size, error: size + error / eps, magnitude, errors)
        )
        found = judged(
            density,
            solved.cumulants,
            wider,
            magnitude,
            scales.with_mixing(mixing),
            space.counting,
            space.trace,
            tolerance,
        )
        return found._replace(faults=found.faults._replace(not_unique=~is_unique(rounding, scales.mixing)))
    found = judged(
        density, solved.cumulants, rounding, magnitude, scales, space.counting, space.trace, tolerance
    )
    if not isinstance(space, Populations):
        return found

    # The change of basis leaves an error δ in each entry of a coupling, beside its largest. A rate goes as
    # the square of an entry, so one that is a share s of the strongest is off by 2δ/√s. That holds for the
    # slowest decay too, which the bounds from the entries of the generator cannot see.
    slowest_rate = largest(magnitude.matrix) / rounding.condition
    entry_error = 2 * (np.finfo(tolerance.dtype).eps + scales.mixing)
    is_accurate = (entry_error / tolerance) ** 2 * space.strongest_rate(terms) <= slowest_rate
    return found._replace(faults=found.faults._replace(too_stiff=found.faults.too_stiff | ~is_accurate))

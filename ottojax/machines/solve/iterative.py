"""Steady states and limit cycles of large machines, by iteration."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ottojax.arguments.checks import NON_NEGATIVE
from ottojax.compiler.derivatives import differentiated_through
from ottojax.compiler.internals.products import adjoint, product
from ottojax.machines.large import balance
from ottojax.machines.large.building import in_eigenbasis
from ottojax.machines.large.cycle import Course, Cyclic
from ottojax.machines.large.passage import Manner, is_complete
from ottojax.machines.large.sectors import density
from ottojax.machines.large.stationary import Stationary
from ottojax.machines.large.survey import Survey
from ottojax.machines.machine import Machine, Stage
from ottojax.machines.shapes import Flag, Matrix, Scalar
from ottojax.machines.solve.long_run import LongRun, Solution, judged
from ottojax.machines.spaces.balance import Cumulants
from ottojax.machines.spaces.base import Scales
from ottojax.machines.spaces.counting import Counting, Parts
from ottojax.machines.spaces.rounding import Rounding
from ottojax.machines.steps.mesh import Accuracy, Budget
from ottojax.numerics.algebra.krylov import Effort


def steady_solution(
    stage: Stage, survey: Survey, counting: Counting, effort: Effort, tolerance: Scalar
) -> Solution:
    """Of one constant stroke."""
    levels, sectors = np.shape(stage.hamiltonian)[-1], survey.sectors  # type: ignore[arg-type]
    stage = dataclasses.replace(stage, duration=jnp.zeros_like(tolerance))  # times take their type from it
    built = in_eigenbasis(stage, survey, counting, is_steady=True)
    problem = Stationary.of(built, sectors, levels, effort)
    found = balance.solved(problem, counting, False, tolerance)
    found = found._replace(lifetime=jnp.where(problem.fastest == 0, jnp.inf, found.lifetime))
    cumulants = differentiated_through(
        lambda arguments, _: balance.differentiable(arguments[0], arguments[1], cyclic=False),
        found.cumulants,
        (problem, found),
    )
    assert built.vectors is not None
    within = sectors.whole(density(cumulants.state), levels)
    state = product(product(built.vectors, within), adjoint(built.vectors))
    is_resolved = is_complete(built.action)
    return _judged(state, cumulants, found, problem.condition, built.scales, is_resolved, counting, tolerance)


@dataclasses.dataclass(frozen=True)
class IteratedCycle(LongRun):
    """The fixed point of a cycle, with the most time steps in each stroke."""

    effort: Effort
    most_steps: int

    def iterations(self) -> Effort:
        return self.effort

    def solution(
        self, machine: Machine, counting: Counting, tolerance: Scalar, *given: Survey
    ) -> tuple[Solution, Scalar]:
        manner = Manner(counting, self.most_steps, self.effort.interruptible)
        accuracy = accuracy_of(tolerance, None, self.most_steps)
        course = Course.of(machine, given, NON_NEGATIVE, manner, accuracy)
        problem, pace = Cyclic(self.effort, course, manner, machine.levels), course.pace
        found = balance.solved(problem, counting, True, tolerance)
        cumulants = differentiated_through(_replayed, found.cumulants, (problem, found, accuracy))
        is_resolved = ~(course.durations > pace.reach).any()
        state = course.sectors.whole(density(cumulants.state), machine.levels)
        condition = jax.lax.stop_gradient(problem.condition)
        solution = _judged(
            state, cumulants, found, condition, pace.scales.largest(), is_resolved, counting, tolerance
        )
        return solution, machine.durations.sum()


def accuracy_of(tolerance: Scalar, horizon: Scalar | None, most_steps: int) -> Accuracy:
    """For `steps.refinement`, which counts a large machine's step as a panel of eight of order six."""
    return Accuracy(tolerance, horizon, Budget(8, most_steps), versions=1)


def _replayed(arguments: tuple[Cyclic, balance.Solved, Accuracy], moving: tuple[Cyclic, ...]) -> Cumulants:
    problem, found, accuracy = arguments
    finer = dataclasses.replace(problem, course=problem.course.for_derivatives(moving[0].course, accuracy))
    return balance.differentiable(finer, found, cyclic=True)


def _judged(
    state: Matrix,
    cumulants: Cumulants,
    found: balance.Solved,
    condition: Scalar,
    scales: Scales,
    is_resolved: Flag,
    counting: Counting,
    tolerance: Scalar,
) -> Solution:
    rows: Array = abs(found.heat).reshape(counting.accounts, found.cumulants.state.size)
    magnitude = Parts(
        condition[None, None], rows, rows * jnp.maximum(scales.quantum, 0) if counting.noise else None
    )
    flat = cumulants._replace(state=cumulants.state.ravel())
    rounding = Rounding(found.errors, found.lifetime * condition)
    solution = judged(state, flat, rounding, magnitude, scales, counting, None, tolerance)
    faults = solution.faults
    # An iteration also stalls if there is no one solution. Its gain then grows until rounding ends that.
    is_singular = found.has_stalled & ~(found.lifetime < np.finfo(tolerance.dtype).eps ** -0.5)
    not_unique = faults.not_unique | is_singular
    not_resolved = ~is_resolved | (found.has_stalled & ~not_unique)
    return solution._replace(faults=faults._replace(not_resolved=not_resolved, not_unique=not_unique))

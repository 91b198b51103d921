"""The state and heat of a large machine against time.

The times are taken in order, each from the one before. So one more time changes the others within their
errors.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ottojax.arguments.checks import NON_NEGATIVE, UP_TO_INFINITY
from ottojax.compiler.derivatives import differentiated_through
from ottojax.compiler.internals.loops import counted
from ottojax.machines.large.cycle import Course
from ottojax.machines.large.passage import Counted, Manner
from ottojax.machines.machine import Machine
from ottojax.machines.shapes import Matrix, Scalar
from ottojax.machines.solve.base import AbstractSolver
from ottojax.machines.solve.iterative import accuracy_of
from ottojax.machines.solve.timing import Reached, Timing, evolution_of, timing_of
from ottojax.machines.spaces.counting import Counting
from ottojax.machines.spaces.dense import Dense
from ottojax.machines.spaces.rounding import ROUNDINGS
from ottojax.machines.steps.base import PerTime
from ottojax.machines.steps.mesh import Accuracy
from ottojax.machines.trajectories import Evolution
from ottojax.numerics.algebra.krylov import Effort
from ottojax.numerics.special.elementary import select

MOST_PASSES = 2**14  # strokes that a time may lie ahead, since each is gone through


@dataclasses.dataclass(frozen=True)
class Marching(AbstractSolver[Evolution]):
    """The path from a given state, with the most time steps in each stroke.

    It is given the times, the state and the surveys. Without times, it finds the end of one pass.
    """

    most_steps: int
    varying_temperatures: bool
    effort: Effort

    def iterations(self) -> Effort:
        return self.effort

    def solve(self, machine: Machine, tolerance: Scalar, *given: Array) -> Evolution:
        times, initial, *surveys = given
        is_one_pass = times is None
        times = machine.durations.sum() if is_one_pass else times
        particles, flat = len(machine.counting), NON_NEGATIVE.spoil(times.ravel())
        manner = Manner(
            Counting(machine.accounts + particles, False, particles),
            self.most_steps,
            self.effort.interruptible,
        )
        horizon = jax.lax.stop_gradient(jnp.nanmax(flat, initial=0))
        accuracy = accuracy_of(tolerance, horizon, self.most_steps)
        course = Course.of(machine.counted(), surveys, UP_TO_INFINITY, manner, accuracy)  # type: ignore[arg-type]
        start = initial.real + initial.imag

        def timed(course: Course, times: PerTime) -> Timing:
            if is_one_pass:  # channels alone have no period to count cycles by
                return Timing(jnp.ones_like(times), jnp.zeros(1, jnp.int32), jnp.zeros_like(times))
            return timing_of(course, times)

        def rows_of(course: Course, times: PerTime, start: Matrix, manner: Manner) -> Array:
            return _rows(course, times, timed(course, times), start, manner)

        def replayed(
            arguments: tuple[Course, PerTime, Matrix, Accuracy], moving: tuple[Course, ...]
        ) -> Array:
            return rows_of(arguments[0].for_derivatives(moving[0], arguments[3]), *arguments[1:3], manner)

        fixed = jax.lax.stop_gradient((course, flat, start))
        rows = differentiated_through(
            replayed, rows_of(*fixed, manner._replace(exact=False)), (course, flat, start, accuracy)
        )

        timing, pace = timed(fixed[0], fixed[1]), course.pace

        def so_far(whole: Float[Array, " strokes"], part: PerTime) -> PerTime:
            before = jnp.where(jnp.arange(len(whole)) < timing.stroke[:, None], whole, 0).sum(axis=1)
            return jnp.where(timing.cycles > 0, timing.cycles * whole.sum(), 0) + before + part

        radians = so_far(course.radians + 1, pace.radians[timing.stroke] * timing.elapsed + 1)
        truncation = so_far(pace.truncation, pace.truncation[timing.stroke])
        reached = Reached(
            rows=rows,
            rounding=2 * ROUNDINGS * np.finfo(flat.dtype).eps * radians,
            truncation=truncation,
            resolved=_is_within_reach(fixed[0], timing),
            has_bad_operator=jnp.isnan(pace.radians + course.durations).any(),
            scales=pace.scales.largest(),
        )
        space = Dense(machine.levels, manner.counting)
        return evolution_of(
            machine, space, times, start.ravel(), reached, tolerance, self.varying_temperatures
        )


def _passes(course: Course, timing: Timing) -> PerTime:
    """The strokes that lie before each time."""
    return timing.cycles * len(course.durations) + timing.stroke


def _is_within_reach(course: Course, timing: Timing) -> Array:
    reach, passes = course.pace.reach, _passes(course, timing)
    first_beyond = jnp.where(course.durations > reach, jnp.arange(len(reach)), jnp.inf).min()
    return (passes <= first_beyond) & (passes < MOST_PASSES) & (timing.elapsed <= reach[timing.stroke])


def _rows(
    course: Course, times: PerTime, timing: Timing, start: Matrix, manner: Manner
) -> Float[Array, "times columns"]:
    """For each time, the state's coordinates and then each account's heat."""
    if not times.size:
        return jnp.zeros((0, start.size + manner.counting.accounts), start.dtype)
    strokes = len(course.durations)
    is_wanted = _is_within_reach(course, timing)
    passes = jnp.where(is_wanted, _passes(course, timing), 0).astype(jnp.int32)
    order = jnp.argsort(jax.lax.stop_gradient(times))
    Place = tuple[Int[Array, ""], Scalar]  # the strokes before it, and the time since the last ended

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def next_time(carry: tuple[Counted, Place], index: Array) -> tuple[tuple[Counted, Place], Array]:
        machine, (first, since) = carry
        last, until = select(is_wanted[index], (passes[index], timing.elapsed[index]), (first, since))

        def one_more(i: Array, machine: Counted) -> Counted:
            # Under vmap the loop runs on past the last stroke, which is then repeated and not used.
            k = jnp.minimum(first + i, last)
            begin, end = (
                jnp.where(k == first, since, 0),
                jnp.where(k == last, until, course.durations[k % strokes]),
            )
            change = course.change(k % strokes, machine, begin, end, k < last, manner)
            return machine.plus(change, jnp.where(first + i <= last, 1, 0))

        count = jnp.where(is_wanted[index], last - first + 1, 0)
        machine = counted(one_more, machine, count, MOST_PASSES, manner.interruptible)
        assert machine.heat is not None
        row = jnp.concatenate(
            [course.sectors.whole(machine.state, len(start)).ravel(), machine.heat]
        ) + jnp.where(is_wanted[index], 0, jnp.nan)
        return (machine, (last, until)), row

    beginning = Counted(course.sectors.blocks(start), jnp.zeros(manner.counting.accounts, start.dtype))
    _, rows = jax.lax.scan(next_time, (beginning, (jnp.int32(0), jnp.zeros((), start.dtype))), order)
    return rows[jnp.argsort(order)]

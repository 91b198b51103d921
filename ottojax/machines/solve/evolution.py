"""A machine's state and heat against time.

Each time is reached on its own: by whole cycles, then by whole strokes, then by a part of its own stroke. It
is also judged on its own, so that asking for one more time changes no other. Only the two ratios are those of
all the time that was followed.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Float, PyTree

from ottojax.arguments.checks import NON_NEGATIVE, UP_TO_INFINITY, as_real, is_traced, require_flag
from ottojax.arguments.operators import OperatorLike
from ottojax.compiler import stacks
from ottojax.compiler.derivatives import differentiated_through
from ottojax.compiler.internals.products import product
from ottojax.compiler.meshes import commitment
from ottojax.machines.assembly import (
    Strokes,
    assemble,
    require_period,
    require_temperatures,
)
from ottojax.machines.description import ABOVE_ZERO
from ottojax.machines.floquet.dressing import Dressed, dressed
from ottojax.machines.floquet.period import most_panels
from ottojax.machines.floquet.requirements import needs_modes, require_floquet
from ottojax.machines.large import survey
from ottojax.machines.large.choice import MOST_STEPS, effort_for, stroke_method
from ottojax.machines.machine import Machine
from ottojax.machines.oscillators.state import GaussianState
from ottojax.machines.parity import with_definite_parity
from ottojax.machines.shapes import Flag, Number, Packed, Scalar, State
from ottojax.machines.solve.base import AbstractSolver
from ottojax.machines.solve.marching import Marching
from ottojax.machines.solve.memory import require_for_strokes
from ottojax.machines.solve.options import check_max_steps
from ottojax.machines.solve.timing import Reached, evolution_of, timing_of
from ottojax.machines.spaces.balance import response
from ottojax.machines.spaces.base import Scales
from ottojax.machines.spaces.choice import StrokeSpace, equal_levels, stroke_space
from ottojax.machines.spaces.counting import Counting
from ottojax.machines.spaces.gaussian import Gaussian
from ottojax.machines.spaces.rounding import condition_number
from ottojax.machines.states import require_initial
from ottojax.machines.steps.base import Path, PerTime, applied, at_times
from ottojax.machines.steps.mesh import Accuracy, Budget
from ottojax.machines.steps.sequence import ATTEMPTS, Cycle, Propagators
from ottojax.machines.trajectories import Evolution
from ottojax.numerics.algebra.powers import repeat
from ottojax.numerics.special.elementary import select

TIGHTER = 64  # each attempt's tolerance, beside the last: it halves the time steps
FEW_TIMES = 1024  # for a small machine, these take a tenth of a second in code that is not optimised


def evolve(
    strokes: Strokes,
    times: ArrayLike,
    initial: OperatorLike,
    *,
    equation: str = "secular",
    tolerance: Number | None = None,
    max_steps: int | None = None,
    varying_temperatures: bool = False,
    method: str | None = None,
) -> Evolution:
    """The state and each bath's heat against time, as the cycle repeats. For up to 256 levels.

    The times may be sparse, unordered, or a million cycles away. At the very time of a channel it has acted,
    but a whole number of periods is just so many cycles.

    Args:
        strokes: A list of `Stroke`, `Channel` or `Steps`. One of infinite duration goes on for ever.
        times: Times t ≥ 0, in any shape.
        initial: A ket or density matrix, as an array or a QuTiP object. For oscillators, a `GaussianState`.
        equation: As for `limit_cycle`.
        tolerance: As for `limit_cycle`.
        max_steps: As for `limit_cycle`.
        varying_temperatures: As for `limit_cycle`.
        method: As for `limit_cycle`. The iterative one goes through every stroke, up to 16,384 of them.

    Examples:
        >>> bath = machines.Bath("cold", np.inf, machines.SIGMA_X, 1.0)
        >>> run = machines.evolve([machines.Stroke(np.inf, 2 * machines.NUMBER, [bath])], [1.0], [0, 1])
        >>> print(run.populations.round(4), run.heat["cold"].round(4))
        [[0.6321 0.3679]] [-1.2642]
    """
    machine = assemble(strokes, equation)
    require_period(machine, ABOVE_ZERO)
    checked = as_real("times", times)
    NON_NEGATIVE.require("times", checked)
    return _evolved(
        machine, checked.astype(machine.dtype), initial, tolerance, max_steps, varying_temperatures, method
    )


def one_pass(
    strokes: Strokes,
    initial: OperatorLike,
    *,
    equation: str = "secular",
    tolerance: Number | None = None,
    max_steps: int | None = None,
    varying_temperatures: bool = False,
    method: str | None = None,
) -> Evolution:
    """The state and each bath's heat at the end of the strokes. It is `evolve` at that time, and is quicker.

    Examples:
        >>> bath = machines.Bath("cold", np.inf, machines.SIGMA_X, 1.0)
        >>> end = machines.one_pass([machines.Stroke(1.0, 2 * machines.NUMBER, [bath])], [0, 1])
        >>> print(end.populations.round(4), f"{end.heat['cold']:.4f}")
        [0.6321 0.3679] -1.2642
    """
    machine = assemble(strokes, equation)
    require_period(machine, NON_NEGATIVE)
    return _evolved(machine, None, initial, tolerance, max_steps, varying_temperatures, method)


def _evolved(
    machine: Machine,
    times: Float[Array | np.ndarray, "..."] | None,
    initial: OperatorLike,
    tolerance: Number | None,
    max_steps: int | None,
    varying_temperatures: bool,
    method: str | None,
) -> Evolution:
    """At these times, or at the end of one pass."""
    require_flag("varying_temperatures", varying_temperatures)
    if not varying_temperatures:
        require_temperatures(machine)
    state = require_initial(initial, machine)
    machine = dataclasses.replace(machine, device=machine.device or commitment(initial))
    if isinstance(state, GaussianState):
        is_centred = not is_traced(state.means) and not np.any(state.means)
        machine = dataclasses.replace(machine, is_displaced=machine.is_displaced or not is_centred)
    else:
        state = with_definite_parity(state, machine)
    count = 1 if times is None else times.size
    if stroke_method(method, machine, noise=False) == "iterative":
        effort = effort_for(machine, (times, state, tolerance), is_long=True, times=count)
        marching = Marching(check_max_steps(max_steps) or MOST_STEPS, bool(varying_temperatures), effort)
        return marching(machine, tolerance, times, state, *survey.of_cycle(machine, state))
    if needs_modes(machine):
        require_floquet(machine)
    require_for_strokes(machine, noise=False, times=count)
    budget = Budget.of(equal_levels(machine, noise=False), check_max_steps(max_steps))
    return Evolve(budget, bool(varying_temperatures), most_panels(max_steps))(
        machine, tolerance, times, state
    )


class _Answers(NamedTuple):
    """For each time: the state and heat, their relative errors, and whether it is resolved."""

    rows: Float[Array, "times columns"]
    rounding: PerTime
    truncation: PerTime
    resolved: Bool[Array, " times"]


class _Attempt(NamedTuple):
    """The answers at one local tolerance, and the propagators that they rest on."""

    answers: _Answers
    propagators: Propagators


@dataclasses.dataclass(frozen=True)
class Evolve(AbstractSolver[Evolution]):
    """The path from a given state, with a budget of time steps for each stroke.

    It is given the times and the state. Without times, it finds the end of one pass.
    """

    budget: Budget
    varying_temperatures: bool
    floquet_panels: int

    def is_small(self, machine: Machine, *given: Array | np.ndarray) -> bool:
        return machine.is_small and np.size(given[0]) <= FEW_TIMES

    def solve(self, machine: Machine, tolerance: Scalar, *given: PyTree) -> Evolution:
        times, initial = given
        particles = len(machine.counting)
        space = stroke_space(machine, Counting(machine.accounts + particles, False, particles))
        modes = Dressed(machine.counted(), Scales.none(machine.dtype), jnp.array(True))
        if needs_modes(machine):
            modes = dressed(modes.machine, space.counting, tolerance, self.floquet_panels)
        cycle = Cycle.of(modes.machine, NON_NEGATIVE if times is None else UP_TO_INFINITY)
        start, size = space.coordinates_of(initial, machine.groups[0]), len(space.trace)
        flat = None if times is None else NON_NEGATIVE.spoil(times.ravel())
        horizon = None if flat is None else jax.lax.stop_gradient(jnp.nanmax(flat, initial=0))
        accuracy = Accuracy(tolerance, horizon, self.budget, versions=1)
        if modes.machine.constant:
            found = _attempt(cycle, flat, start, space, accuracy)
            rows = found.answers.rows
        else:
            fixed = jax.lax.stop_gradient((cycle, flat, start))
            found = _refined(*fixed, space, dataclasses.replace(accuracy, versions=2))
            arguments = cycle, flat, start, found.propagators, accuracy
            rows = differentiated_through(lambda *x: _replayed(space, *x), found.answers.rows, arguments)

        _, rounding, truncation, resolved = found.answers
        reached = Reached(
            rows,
            rounding,
            truncation,
            resolved & modes.resolved,
            ~jnp.isfinite(found.propagators.magnitude[:size]).all(),
            found.propagators.scales.joined(modes.scales),
        )
        times = cycle.durations.sum() if times is None else times
        return evolution_of(machine, space, times, start, reached, tolerance, self.varying_temperatures)


def _path(
    cycle: Cycle,
    propagators: Propagators,
    times: PerTime | None,
    start: State,
    space: StrokeSpace,
    accuracy: Accuracy,
) -> tuple[Path, Packed]:
    """The machine at each time, and the propagator minus 1 of a whole cycle."""
    counting, strokes = space.counting, propagators.changes.swapaxes(0, 1)
    whole = counting.in_sequence(strokes)
    rows = jnp.pad(start, (0, counting.accounts))
    if times is None:
        zero, resolved = jnp.zeros(1, rows.dtype), propagators.resolved.all(keepdims=True)
        path = Path(
            applied(whole, jnp.broadcast_to(rows, (accuracy.versions, 1, len(rows)))), zero, zero, resolved
        )
        return path.worn(propagators.magnitude, zero + 1), whole[0]
    timing = timing_of(cycle, times)
    rows = jnp.broadcast_to(rows, (accuracy.versions, len(timing.cycles), len(rows)))
    rows = repeat(counting.square(whole), timing.cycles, rows)

    def passed(path: Path, item: tuple[Array, Packed, Packed]) -> tuple[Path, None]:
        position, changes, magnitude = item
        is_before = position < timing.stroke
        path = path._replace(rows=at_times(is_before, applied(changes, path.rows), path.rows))
        return path.worn(magnitude, is_before.astype(rows.dtype)), None

    zeros = jnp.zeros_like(timing.cycles)
    # A time needs the strokes before its own to be resolved, and after a whole cycle all of them.
    first_unresolved = jnp.where(propagators.resolved, len(strokes), jnp.arange(len(strokes))).min()
    resolved = jnp.where(timing.cycles > 0, len(strokes), timing.stroke) <= first_unresolved
    each = jnp.arange(len(strokes)), strokes, propagators.magnitudes
    path, _ = jax.lax.scan(passed, Path(rows, zeros, zeros, resolved), each)
    return cycle.advanced(space, accuracy, propagators.meshes, path, timing.elapsed, timing.stroke), whole[0]


def _attempt(
    cycle: Cycle, times: PerTime | None, start: State, space: StrokeSpace, accuracy: Accuracy
) -> _Attempt:
    propagators, size = cycle.propagators(space, accuracy), len(space.trace)
    path, whole = _path(cycle, propagators, times, start, space, accuracy)
    rows = path.rows[0]
    path, whole = jax.lax.stop_gradient((path, whole))
    magnitude, (fine, coarse) = propagators.magnitude, (path.rows[0], path.rows[-1])

    rounding = path.rounding
    if times is not None:
        # Over whole cycles, errors of the decays pile up in the heat for ever. Those of the phases pile up
        # only until they are forgotten, which the condition number measures.
        cycles = jax.lax.stop_gradient(timing_of(cycle, times).cycles)
        decays = jnp.diagonal(magnitude).max() * cycles
        phases = product(abs(fine[:, :size]), magnitude[:size].T).max(axis=1) * cycles
        memory = condition_number(response(whole[:size], space.trace), magnitude[:size])
        if isinstance(space, Gaussian):
            memory *= abs(fine[:, :size]).max(axis=1)
        rounding += jnp.where(cycles > 0, jnp.maximum(decays, jnp.fmin(phases, memory)), 0)

    difference = abs(fine - coarse)
    in_state = difference[:, :size].max(axis=1)
    if isinstance(space, Gaussian):  # moments have any size, so their errors are relative
        scale = space.error_scales(fine[:, :size]).min(axis=1)
        elapsed = jax.lax.stop_gradient(cycle.durations.sum() if times is None else times)
        rounding += abs(fine[:, :size]).max(axis=1) * (1 + propagators.scales.cancelled * elapsed)
        rounding, in_state = rounding / scale, in_state / scale

    # The net heat may be zero, so its error is held against a thousandth of the gross heat too.
    gross_heat = path.gross_heat + jnp.nan_to_num(magnitude[size:].max(initial=0))
    heat_scale = space.counting.largest(fine[:, size:].T) + 1e-3 * gross_heat
    in_heat = (difference[:, size:].T / jnp.where(heat_scale > 0, heat_scale, 1)).max(axis=0, initial=0)
    truncation = jnp.maximum(in_state, in_heat)

    answers = _Answers(rows, np.finfo(rows.dtype).eps * rounding, truncation, path.resolved)
    return _Attempt(answers, propagators)


def _refined(
    cycle: Cycle, times: PerTime | None, start: State, space: StrokeSpace, accuracy: Accuracy
) -> _Attempt:
    """Each time keeps the first answer that is accurate, from a fixed series of tolerances."""

    @jax.jit  # so that it is traced once, for its shapes and for the loop
    def attempt(local: Scalar) -> _Attempt:
        return _attempt(cycle, times, start, space, dataclasses.replace(accuracy, tolerance=local))

    def again(carry: tuple[Array, Array, _Attempt]) -> tuple[Array, Array, _Attempt]:
        done, is_open, kept = carry
        new = attempt(accuracy.tolerance / TIGHTER ** done.astype(start.dtype))
        improves = (done == 0) | is_open & new.answers.resolved
        answers = jax.tree.map(lambda a, b: jnp.where(improves, a.T, b.T).T, new.answers, kept.answers)
        # Derivatives need one mesh for all times, and take the finest that spoils none.
        is_sound = (done == 0) | (new.answers.resolved | ~kept.answers.resolved).all()
        propagators = select(is_sound, new.propagators, kept.propagators)
        is_open = improves & answers.resolved & (2 * answers.truncation > accuracy.tolerance)
        return done + 1, is_open, _Attempt(answers, propagators)

    def is_unfinished(carry: tuple[Array, Array, _Attempt]) -> Flag:
        done, is_open, _ = carry
        return (done == 0) | is_open.any() & (done < ATTEMPTS)

    blank = stacks.zeros(attempt.eval_shape(accuracy.tolerance))
    return jax.lax.while_loop(
        is_unfinished, again, (jnp.int32(0), jnp.ones_like(blank.answers.resolved), blank)
    )[2]


def _replayed(
    space: StrokeSpace,
    arguments: tuple[Cycle, PerTime | None, State, Propagators, Accuracy],
    moving: tuple[Cycle, ...],
) -> Float[Array, "times columns"]:
    """The rows again, on fixed meshes and with no estimate of errors, for their derivatives."""
    cycle, times, start, found, accuracy = arguments
    propagators = cycle.replayed(space, accuracy, found, moving[0])
    return _path(cycle, propagators, times, start, space, accuracy)[0].rows[0]

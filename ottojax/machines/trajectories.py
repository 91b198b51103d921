"""A machine's state and heat against time."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike

from ottojax.arguments.checks import NON_NEGATIVE, as_real, require_flag
from ottojax.compiler.derivatives import differentiated_as
from ottojax.compiler.fusion import jit_long
from ottojax.compiler.loops import counted, largest_in_batch
from ottojax.compiler.products import product
from ottojax.compiler.promotion import with_standard_promotion
from ottojax.machines import coordinates, magnus
from ottojax.machines.assembly import (
    Machine,
    Stage,
    assemble,
    require_period,
    require_stroke_size,
    require_temperatures,
)
from ottojax.machines.balance import balance
from ottojax.machines.counting import Counting, norm
from ottojax.machines.description import ABOVE_ZERO
from ottojax.machines.diagnosis import explain_nan
from ottojax.machines.equation import generator
from ottojax.machines.options import check_max_steps, check_tolerance
from ottojax.machines.propagators import Propagators, propagate, whole_cycle
from ottojax.machines.states import require_state
from ottojax.numerics.algebra import exponential, matrices
from ottojax.numerics.special.elementary import by_precision


class Evolution(NamedTuple):
    """A machine at a set of times.

    Attributes:
        times: The times. Their shape leads every other field's.
        states: The density matrices.
        heat: For each bath's name, the heat that has left it since time zero.
        converged: Whether the time steps and the rounding keep each time's values within the tolerance.
    """

    times: Array
    states: Array
    heat: dict[str, Array]
    converged: Array

    @property
    def populations(self) -> Array:
        """The diagonal of each state."""
        return jnp.diagonal(self.states, axis1=-2, axis2=-1).real


def evolve(
    strokes: Any,
    times: ArrayLike,
    initial: Any,
    *,
    tolerance: float | None = None,
    max_steps: int | None = None,
    varying_temperatures: bool = False,
) -> Evolution:
    """The state and each bath's heat against time, as the cycle repeats. For up to 36 levels.

    The times may be sparse, unordered, or a million cycles away.

    Args:
        strokes: A list of `Stroke` or `Steps`. One of infinite duration goes on for ever.
        times: Times t ≥ 0, in any shape.
        initial: A ket or density matrix, as an array or a QuTiP object.
        tolerance: As for `limit_cycle`.
        max_steps: As for `limit_cycle`.
        varying_temperatures: As for `limit_cycle`.

    Examples:
        >>> bath = machines.Bath("cold", np.inf, machines.SIGMA_X, 1.0)
        >>> run = machines.evolve([machines.Stroke(np.inf, 2 * machines.NUMBER, [bath])], [1.0], [0, 1])
        >>> print(run.populations.round(4), run.heat["cold"].round(4))
        [[0.6321 0.3679]] [-1.2642]
    """
    strokes = list(strokes) if hasattr(strokes, "__next__") else strokes
    machine = assemble(strokes)
    require_flag("varying_temperatures", varying_temperatures)
    if not varying_temperatures:
        require_temperatures(machine)
    require_stroke_size(machine)
    require_period(machine, ABOVE_ZERO)
    times = as_real("times", times)
    NON_NEGATIVE.require("times", times)
    state = require_state(initial, machine.levels, machine.dtype, machine.structure)
    budget = magnus.budget(machine.levels, check_max_steps(max_steps))
    result = _evolve(machine, times.astype(machine.dtype), state, check_tolerance(machine, tolerance), budget)
    explain_nan(result.states, strokes)
    return result


@functools.partial(jit_long, static_argnums=4)
@with_standard_promotion
def _evolve(
    machine: Machine, times: Array, initial: Array, tolerance: Array, budget: magnus.Budget
) -> Evolution:
    t, size = NON_NEGATIVE.spoil(times.ravel()), machine.levels**2
    counting, machine = Counting(len(machine.names), False), _until(machine.counted(), t)
    durations = machine.durations
    period, begins = durations.sum(), jnp.pad(jnp.cumsum(durations[:-1]), (1, 0))
    phase = jnp.fmod(t, period)
    cycles = jnp.round(jax.lax.stop_gradient((t - phase) / period))
    index = (
        jnp.searchsorted(begins, phase, side="right", method="compare_all" if len(begins) < 32 else "scan")
        - 1
    )
    # One row for each time: the state, then the heat.
    start = jnp.tile(jnp.pad(coordinates.vector(initial), (0, counting.accounts)), (t.size, 1))

    def before(strokes: Array, index: Array, cycles: Array, start: Array) -> Array:
        rows = matrices.repeat(_square(whole_cycle(strokes, counting)), cycles, start)

        def step(rows: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
            return _where(pair[0] < index, _advanced(rows, pair[1]), rows), None

        return jax.lax.scan(step, rows, (jnp.arange(len(strokes)), strokes))[0]

    def judge(fine: Propagators, coarse: Array) -> tuple[Array, Array]:
        ends = functools.partial(before, index=index + 1, cycles=cycles, start=jax.lax.stop_gradient(start))
        rows, other = jax.vmap(ends)(jnp.stack([fine.strokes, coarse]))
        change = abs(rows - other)
        # Against the heat of a thousandth of a cycle's jumps too, since the net heat may be zero.
        scale = jnp.nanmax(abs(rows[:, size:]), initial=0) + 1e-3 * fine.size[size:].max(initial=0)
        in_heat = change[:, size:].max(axis=1, initial=0) / jnp.where(scale > 0, scale, 1)
        error = jnp.maximum(change[:, :size].max(axis=1), in_heat)
        return 2 * jnp.nanmax(error, initial=0) / tolerance, error

    (strokes, gross, blur), truncation, resolved, meshes = propagate(
        machine, counting, budget, tolerance, judge
    )
    rows, first = before(strokes, index, cycles, start), 0
    position, elapsed = jnp.asarray(machine.order)[index], phase - begins[index]
    for group, mesh in zip(machine.groups, meshes, strict=True):

        def within(rows: Array, item: tuple[Array, Stage, Any]) -> tuple[Array, None]:
            here, stage = position == item[0], item[1]
            spent = jnp.where(here, elapsed, 0)
            if item[2] is None:
                return _constant(stage, spent, rows, counting), None
            finer = magnus.for_derivatives(item[2], jax.lax.stop_gradient(tolerance), budget)
            ends = (_varying(stage, mesh, here, spent, rows, counting, budget) for mesh in (item[2], finer))
            return differentiated_as(*ends), None

        count = len(group.duration)
        rows, first = jax.lax.scan(within, rows, (first + jnp.arange(count), group, mesh))[0], first + count

    total = jnp.where(coordinates.populations(size), rows[:, :size], 0).sum(axis=1)
    rounding = _rounding(*jax.lax.stop_gradient((strokes, gross, rows[:, :size], t / period)), counting)
    converged = resolved & (jnp.maximum(abs(total - 1), rounding) + truncation + blur <= tolerance)
    rows = (rows / total[:, None]).reshape(*times.shape, rows.shape[1])
    heat = {name: rows[..., size + i] for i, name in enumerate(machine.names)}
    return Evolution(times, coordinates.matrix(rows[..., :size]), heat, converged.reshape(times.shape))


def _rounding(strokes: Array, gross: Array, states: Array, cycles: Array, counting: Counting) -> Array:
    """Errors of the decays pile up in the heat for ever, and those of the phases until they are forgotten."""
    size = gross.shape[1]
    phases = product(abs(states), gross[:size].T).max(axis=1) * cycles
    memory = balance(
        whole_cycle(strokes, counting), gross, counting, coordinates.populations(size)
    ).errors.doubt
    return np.finfo(gross.dtype).eps * jnp.maximum(
        jnp.diagonal(gross).max() * cycles, jnp.fmin(phases, memory)
    )


def _until(machine: Machine, times: Array) -> Machine:
    """With an infinite stroke cut off just past the last time."""
    last = jax.lax.stop_gradient(jnp.nanmax(times, initial=0))
    horizon = jnp.where(last > 0, last * (1 + 2.0**-16), 2.0**-100)
    groups = [g._replace(duration=jnp.asarray(g.duration, machine.dtype)) for g in machine.groups]
    groups = [g._replace(duration=jnp.where(jnp.isposinf(g.duration), horizon, g.duration)) for g in groups]
    return dataclasses.replace(machine, groups=tuple(groups))


def _constant(stage: Stage, spent: Array, rows: Array, counting: Counting) -> Array:
    """Whole multiples of a short step, then a series. That costs one exponential for all the times."""
    packed = generator(stage, jnp.zeros((), rows.dtype), counting).packed
    rate = jax.lax.stop_gradient(norm(packed))
    short = jnp.where(rate > 0, 2.0**-exponential.SERIES_SHIFT / rate, stage.duration + 1)
    count = jnp.floor(jax.lax.stop_gradient(spent / short))
    rows = matrices.repeat(_square(counting.expm1(packed * short)), count, rows)
    rest = (spent - count * short)[:, None]

    def add_term(total: Array, k: Array) -> tuple[Array, None]:
        return rows + product(total[:, : packed.shape[1]], packed.T) * (rest / k), None

    degree = by_precision(rows, exponential.DEGREE_DOUBLE, exponential.DEGREE_SINGLE)
    return jax.lax.scan(add_term, rows, jnp.arange(degree, 0, -1, dtype=rows.dtype))[0]


def _varying(
    stage: Stage, mesh: magnus.Mesh, here: Array, spent: Array, rows: Array, counting: Counting, budget: Any
) -> Array:
    """Through the whole panels before each time, then through a part of the next."""
    fraction = jnp.where(here, spent / jnp.where(stage.duration > 0, stage.duration, 1), 0)
    whole = jnp.clip(jnp.searchsorted(mesh.edges, fraction, side="right") - 1, 0, mesh.panels - 1)

    def step(i: Array, rows: Array) -> Array:
        panel = magnus.panel(stage, mesh.edges[i], mesh.edges[i + 1], counting, budget)
        return _where(i < whole, _advanced(rows, panel), rows)

    @jax.checkpoint
    def finish(item: tuple[Array, ...]) -> Array:
        row, start, end, needed = item

        def moved() -> Array:
            return jnp.where(
                needed, _advanced(row[None], magnus.panel(stage, start, end, counting, budget))[0], row
            )

        return jax.lax.cond(largest_in_batch(needed.astype(jnp.int32)) > 0, moved, lambda: row)

    rows = counted(step, rows, whole, budget.panels)
    return jax.lax.map(finish, (rows, mesh.edges[whole], fraction, here))


def _advanced(rows: Array, propagator: Array) -> Array:
    return rows + product(rows[:, : propagator.shape[1]], propagator.T)


def _square(packed: Array) -> Array:
    return jnp.pad(packed, [(0, 0), (0, packed.shape[0] - packed.shape[1])])


def _where(chosen: Array, rows: Array, others: Array) -> Array:
    return jnp.where(chosen[:, None], rows, others)

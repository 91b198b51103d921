r"""The state, heat, work and entropy production against time, from exact propagators.

Heat and work each come from their own current, so the law $\Delta E = Q_h + Q_c - W$ is a check on them.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike

from ottojax import room
from ottojax.arguments.checks import NON_NEGATIVE, as_real
from ottojax.compiler.derivatives import differentiated_as
from ottojax.compiler.internals.devices import on_any_mesh
from ottojax.dynamics import states
from ottojax.dynamics.generator import LEDGER, Generator
from ottojax.dynamics.model import Model, require_model
from ottojax.engines.cycle import over_temperature
from ottojax.numerics.algebra import exponential
from ottojax.numerics.algebra.matrices import matmul
from ottojax.numerics.algebra.powers import repeat
from ottojax.numerics.special.periods import time_slack


class Trajectory(NamedTuple):
    """An engine at a set of times. Heat, work and entropy production are totals since time zero.

    Attributes:
        times: The times. Their shape leads every other field's.
        states: The density matrices, in the frame that rotates with the qubits. The basis is |0⟩, |1⟩ or
            |00⟩, |01⟩, |10⟩, |11⟩, with 1 excited and the hot qubit first.
        populations: Each qubit's excited population, on the last axis.
        energy: The sum of frequency times population over the qubits.
        heat_hot: Q_h, taken from the hot bath.
        heat_cold: Q_c, taken from the cold bath.
        work: W, delivered to the drive.
        entropy_production: The rise in von Neumann entropy, minus β_h Q_h + β_c Q_c.
    """

    times: Array
    states: Array
    populations: Array
    energy: Array
    heat_hot: Array
    heat_cold: Array
    work: Array
    entropy_production: Array


def evolve(model: Model, times: ArrayLike, initial: Any = None) -> Trajectory:
    r"""Solve the master equation, $\rho(t) = \mathcal T e^{\int_0^t \mathcal L}\rho(0)$.

    There is no time step, so the times may be sparse, unordered, or a billion cycles away. The four-stroke
    cycle starts with its hot stroke and the on-off cycle with its pulse.

    Args:
        model: From `build_model`. The result has its precision.
        times: Times t ≥ 0, in any shape.
        initial: A ket or density matrix, as an array or a QuTiP object. By default each qubit is
            thermalised by its own bath, and a single qubit by the cold one.

    Examples:
        >>> hardware = oj.dynamics.Hardware(5.0, 3.0, 20.0, 60.0, 0.1)
        >>> model = oj.dynamics.build_model("always-on", hardware, 0.1, 1.0)
        >>> run = oj.dynamics.evolve(model, np.array([0.0, 100.0]))
        >>> print(f"{run.work[-1]:.4f} {run.heat_hot[-1]:.4f}")
        1.1037 2.3353
    """
    require_model(model)
    array = as_real("times", times, beside=getattr(model, "quantities", None))
    NON_NEGATIVE.require("times", array)
    _require_room(model, array.size, 3 * _size(model) ** 2)  # each time has its own matrix exponential
    return _evolve(model, array.astype(model.bias.dtype), states.require_state(model, initial))


def cycle_by_cycle(model: Model, count: int, initial: Any = None) -> Trajectory:
    r"""The approach to the limit cycle, $\rho_m = \Lambda^m\rho_0$ for $m = 0, \dots,$ `count`.

    `jnp.diff` of the result's heat or work gives the amount in each cycle.

    Args:
        model: A four-stroke or on-off model.
        count: The number of cycles.
        initial: As for `evolve`.

    Examples:
        >>> hardware = oj.dynamics.Hardware(5.0, 3.0, 20.0, 60.0, 0.1)
        >>> model = oj.dynamics.build_model("on-off", hardware, 0.1, 1.0, t_therm=30.0)
        >>> print(np.diff(oj.dynamics.cycle_by_cycle(model, 3).work).round(4))
        [0.6602 0.1125 0.2912]
    """
    require_model(model)
    if model.continuous:
        raise ValueError("this engine runs continuously and has no cycles; use evolve")
    if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < 0:
        raise ValueError(f"count = {count!r} is not a whole number in the range [0, inf)")
    _require_room(model, int(count) + 1, 6 * _size(model))
    return _cycles(model, np.arange(count + 1, dtype=model.bias.dtype), states.require_state(model, initial))


def _size(model: Model) -> int:
    """The most numbers in a state with its heats and work."""
    return 4**model.qubits + LEDGER


def _require_room(model: Model, times: int, numbers: int) -> None:
    """Raise ValueError unless so many numbers for each time fit the free memory."""
    needed = numbers * times * model.bias.dtype.itemsize
    room.require_if_large(f"a trajectory at {times:,} times", needed, "Use fewer, or float32")


@jax.jit
@on_any_mesh
def _evolve(model: Model, times: Array, initial: Array | None) -> Trajectory:
    generator = Generator(model)
    start = generator.vector(states.at_rest(model) if initial is None else initial)
    t, vectors = NON_NEGATIVE.spoil(times), jnp.broadcast_to(start, (*times.shape, *start.shape))
    if model.continuous:
        stroke, part = jnp.zeros(t.shape, int), t
    else:
        # The remainder is exact, so a late time still falls in the right stroke.
        phase = jnp.fmod(t, model.period)
        # The work jumps at a sudden ramp, so rounding must not decide on which side of it a time falls.
        slack = time_slack(t, model.durations)
        ended = model.period - phase < slack
        phase = jnp.where(ended, phase - jax.lax.stop_gradient(phase), phase)
        cycles = jnp.round((t - phase) / model.period)
        begins = jnp.concatenate([jnp.zeros_like(model.durations[:1]), jnp.cumsum(model.durations[:-1])])
        stroke = jnp.searchsorted(begins[1:], phase + slack, side="right", method="compare_all")
        part = (phase - begins[stroke]) / jnp.where(model.durations == 0, 1, model.durations)[stroke]
        part = differentiated_as(jnp.maximum(part, 0), part)
        since = generator.since_start()
        vectors = _apply(since[stroke], repeat(since[-1], cycles, vectors))
    scale = part[..., None, None]
    within = exponential.expm1(
        generator.matrices[stroke] * scale, generator.norms[stroke][..., None, None] * scale
    )
    first, last = model.frequencies[stroke, 0], model.frequencies[stroke, 1]
    return _trajectory(
        model, generator, times, first + (last - first) * part[..., None], start, _apply(within, vectors)
    )


@jax.jit
@on_any_mesh
def _cycles(model: Model, counts: Array, initial: Array | None) -> Trajectory:
    generator = Generator(model)
    start = generator.vector(states.at_rest(model) if initial is None else initial)
    vectors = repeat(generator.since_start()[-1], counts, jnp.tile(start, (counts.size, 1)))
    return _trajectory(model, generator, counts * model.period, model.frequencies[0, 0], start, vectors)


def _apply(steps: Array, vectors: Array) -> Array:
    return vectors + (steps * vectors[..., None, :]).sum(axis=-1)


def _trajectory(
    model: Model, generator: Generator, times: Array, frequencies: Array, start: Array, vectors: Array
) -> Trajectory:
    rho, populations = generator.density(vectors), matmul(vectors[..., :-LEDGER], generator.numbers.T)
    heat_hot, heat_cold = (model.quanta[k] * vectors[..., k - LEDGER] + model.leak[k] * times for k in (0, 1))
    work = vectors[..., -1]
    produced = states.entropy(rho) - states.entropy(generator.density(start))
    produced += over_temperature(-heat_hot, model.betas[0]) + over_temperature(-heat_cold, model.betas[1])
    # A reversible stretch gives zero plus rounding. Only that is clipped, so a real violation would show.
    rounding = (produced < 0) & (produced > -math.sqrt(jnp.finfo(produced.dtype).eps))
    energy = (jnp.broadcast_to(frequencies, populations.shape) * populations).sum(axis=-1)
    produced = differentiated_as(jnp.where(rounding, 0, produced), produced)
    return Trajectory(times, rho, populations, energy, heat_hot, heat_cold, work, produced)

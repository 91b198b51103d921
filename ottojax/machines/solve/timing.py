"""What both ways to evolve share: where each time falls in the cycle, and the result with its status."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ottojax.arguments.checks import NON_NEGATIVE
from ottojax.compiler.derivatives import differentiated_as
from ottojax.machines.drive import drive_ratio
from ottojax.machines.machine import Machine
from ottojax.machines.shapes import Flag, Scalar, State
from ottojax.machines.spaces.base import Scales
from ottojax.machines.spaces.choice import StrokeSpace
from ottojax.machines.steps.base import PerTime
from ottojax.machines.trajectories import Evolution
from ottojax.numerics.special.periods import time_slack
from ottojax.status import Status


class Schedule(Protocol):
    """The steps of a cycle."""

    @property
    def durations(self) -> Float[Array, " strokes"]:
        """Of each, in order."""

    @property
    def has_channels(self) -> bool:
        """Whether the state jumps at some time."""


class Timing(NamedTuple):
    """For each time: the whole cycles before it, its stroke, and the time since that began."""

    cycles: PerTime
    stroke: Int[Array, " times"]
    elapsed: PerTime


class Reached(NamedTuple):
    """A machine at each time.

    Attributes:
        rows: The state's coordinates, and then each account's heat.
        rounding: Their relative error from that.
        truncation: And from the time steps.
        resolved: Whether those sufficed.
        has_bad_operator: Whether some step's generator is NaN.
        scales: Of all the steps.
    """

    rows: Float[Array, "times columns"]
    rounding: PerTime
    truncation: PerTime
    resolved: Bool[Array, " times"]
    has_bad_operator: Flag
    scales: Scales


def timing_of(cycle: Schedule, times: PerTime) -> Timing:
    """Where in the repeated cycle each time falls."""
    durations = cycle.durations
    period, begins = durations.sum(), jnp.pad(jnp.cumsum(durations[:-1]), (1, 0))
    # A cycle that never ends has an infinite period, whose derivative must not meet a count of zero.
    repeats = ~jnp.isinf(period)
    period = jnp.where(repeats, period, 1)
    phase = jnp.where(repeats, jnp.fmod(times, period), times)
    cycles = jnp.round(jax.lax.stop_gradient((times - phase) / period))
    method = "compare_all" if len(begins) < 32 else "scan"
    if not cycle.has_channels:
        stroke = jnp.searchsorted(begins, phase, side="right", method=method) - 1
        return Timing(cycles, stroke, phase - begins[stroke])

    # The state jumps at a channel, so rounding must not decide on which side of it a time falls.
    slack = time_slack(times, durations)
    completes = repeats & (phase + slack >= period)
    cycles, phase = cycles + completes, phase - jnp.where(completes, period, 0)
    stroke = jnp.searchsorted(begins, phase + slack, side="right", method=method) - 1
    stroke = jnp.where(phase <= slack, 0, stroke)
    elapsed = phase - begins[stroke]
    return Timing(cycles, stroke, differentiated_as(jnp.maximum(elapsed, 0), elapsed))


def evolution_of(
    machine: Machine,
    space: StrokeSpace,
    times: Array,
    start: State,
    reached: Reached,
    tolerance: Scalar,
    varying_temperatures: bool,
) -> Evolution:
    """The result, in the shape of the times."""
    rows, rounding, truncation, resolved, has_bad_operator, scales = reached
    flat, size = NON_NEGATIVE.spoil(times.ravel()), len(space.trace)
    horizon = jax.lax.stop_gradient(jnp.nanmax(flat, initial=0))
    trace = jnp.where(space.trace[None], rows[:, :size], 0).sum(axis=1)
    error = jnp.maximum(abs(trace - 1), rounding) + truncation + scales.mixing
    is_valid = (machine.temperatures()[1] | varying_temperatures) & ~jnp.isnan(tolerance)
    has_nan = jnp.isnan(rows).any(axis=1) | ~resolved
    status = Status.first(
        {
            "bad input": ~is_valid | jnp.isnan(flat + start.sum()) | has_nan & has_bad_operator,
            "not resolved": ~resolved | (truncation > tolerance),
            # Only oscillators can grow, and an infinite moment soon meets a zero.
            "overflow": jnp.isinf(scales.flow) | jnp.isinf(rows).any(axis=1) | has_nan & bool(machine.modes),
            "underflow": (scales.quantum > 0) & (scales.flow * tolerance < np.finfo(flat.dtype).tiny),
            "too stiff": ~(error <= tolerance),
        }
    )
    status = Status(status.code.reshape(times.shape))
    rows = (rows * (jnp.where(is_valid, 1, jnp.nan) / trace)[:, None]).reshape(*times.shape, rows.shape[1])
    return Evolution(
        times=times,
        states=space.state_of(rows[..., :size], machine.groups[0]),
        heat={account: rows[..., size + account] for account in range(machine.accounts)},
        converged=status == "converged",
        status=status,
        secular_ratio=jnp.broadcast_to(scales.secular_ratio, times.shape),
        drive_ratio=jnp.broadcast_to(drive_ratio(machine, horizon), times.shape),
        particles={k: rows[..., size + machine.accounts + i] for i, k in enumerate(machine.counting)},
    )

"""Where a model ends up: its limit cycle or steady state, and how long it takes to get there."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ottojax.compiler import lapack
from ottojax.compiler.derivatives import differentiated_as
from ottojax.compiler.internals.devices import on_any_mesh
from ottojax.dynamics.generator import LEDGER, Generator
from ottojax.dynamics.model import Model, require_model
from ottojax.engines.cycle import over_temperature
from ottojax.numerics.algebra import matrices
from ottojax.numerics.algebra.matrices import matmul

SETTLED = 0.01


class LimitCycle(NamedTuple):
    """An engine in its limit cycle or steady state. Currents are means over a cycle.

    Attributes:
        time: T* = W/P, with W the work of the ideal cycle. Infinite if P has the wrong sign to deliver it.
        power: P, delivered to the drive.
        efficiency: P over `current_hot`. NaN unless the machine delivers power.
        current_hot: The heat current from the hot bath.
        current_cold: The heat current from the cold bath.
        entropy_rate: The entropy produced in unit time.
        state: The density matrix at the start of a cycle, as in `Trajectory.states`.
        converged: Whether `time` is finite.
    """

    time: Array
    power: Array
    efficiency: Array
    current_hot: Array
    current_cold: Array
    entropy_rate: Array
    state: Array
    converged: Array


def limit_cycle(model: Model) -> LimitCycle:
    r"""The limit cycle, $\Lambda\rho = \rho$, or the steady state, $\mathcal L\rho = 0$, by a linear solve.

    Args:
        model: From `build_model`.

    Examples:
        >>> hardware = oj.dynamics.Hardware(5.0, 3.0, 20.0, 60.0, 0.1)
        >>> model = oj.dynamics.build_model("always-on", hardware, 0.1, 1.0)
        >>> steady = oj.dynamics.limit_cycle(model)
        >>> print(f"{steady.time:.4f} {steady.efficiency:.4f}")
        86.6667 0.4000
    """
    require_model(model)
    return _limit_cycle(model)


def settling_time(model: Model) -> Array:
    r"""The time in which the slowest transient of heat and work falls to 1 %, rounded up to whole cycles.

    $$t = \ln(100)/\lambda_\mathrm{slowest}$$

    Args:
        model: From `build_model`.

    Examples:
        >>> hardware = oj.dynamics.Hardware(5.0, 3.0, 20.0, 20.0, 0.1)
        >>> model = oj.dynamics.build_model("always-on", hardware, 0.1, 1.0)
        >>> print(f"{oj.dynamics.settling_time(model):.1f}")
        92.1
    """
    require_model(model)
    return _settling_time(model)


def _change(model: Model, generator: Generator) -> Array:
    """The matrix that gives a state's change over one cycle, or in unit time if there are no cycles."""
    return generator.matrices[0] if model.continuous else generator.since_start()[-1]


@jax.jit
@on_any_mesh
def _limit_cycle(model: Model) -> LimitCycle:
    generator = Generator(model)
    change, n = _change(model, generator), generator.closed
    # The closed block is solved alone, so that pivoting cannot mix its small rows with large ones.
    block, source = change[1:n, 1:n], -change[1:n, 0]
    closed = source / block[0] if model.qubits == 1 else matrices.solve_three(block, source)
    closed = jnp.concatenate([jnp.ones_like(closed[:1]), closed])
    rest = lapack.solve(change[n:-LEDGER, n:-LEDGER], -matmul(change[n:-LEDGER, :n], closed))
    state = generator.density(jnp.pad(jnp.concatenate([closed, rest]), (0, LEDGER)))

    # Nothing is stored over a cycle, so one flow gives every current. The slower bath measures it best: its
    # qubit is far from equilibrium, where the other flow and the work are small differences.
    flows = matmul(change[-LEDGER:-1, :n], closed) / (1 if model.continuous else model.period)
    flow = jnp.where(generator.hot_leads, -flows[1], flows[0])
    currents = model.quanta * jnp.stack([flow, -flow]) + model.leak
    power = (model.quanta[0] - model.quanta[1]) * flow + model.leak.sum()
    # Without power the quotients have no derivatives, and must not spoil those of the currents.
    idle = power == 0
    time = model.ideal_work / jnp.where(idle, 1, power)
    time = jnp.where(idle, jax.lax.stop_gradient(model.ideal_work / power), time)
    time = jnp.where(time < 0, jnp.inf, time)
    efficiency = jnp.where(power > 0, power / jnp.where(power > 0, currents[0], 1), jnp.nan)
    entropy_rate = over_temperature(-currents, model.betas).sum()
    entropy_rate = differentiated_as(jnp.maximum(entropy_rate, 0), entropy_rate)
    return LimitCycle(
        time, power, efficiency, currents[0], currents[1], entropy_rate, state, jnp.isfinite(time)
    )


@jax.jit
@on_any_mesh
def _settling_time(model: Model) -> Array:
    generator = Generator(model)
    rate = _slowest_rate(_change(model, generator)[1 : generator.closed, 1 : generator.closed])
    if model.continuous:
        return -math.log(SETTLED) / rate
    shrink = jnp.log1p(-jnp.minimum(jax.lax.stop_gradient(rate), 1))
    return jnp.maximum(1, jnp.ceil(math.log(SETTLED) / shrink)) * model.period


def _slowest_rate(change: Array) -> Array:
    """The least r for which −r is an eigenvalue.

    With d the difference of two qubits' departures from their limit, e their sum and Y the coherence, the
    motion keeps the cone d² ≥ e² + Y². By the Perron–Frobenius theorem no mode then outlasts this real one.
    A general eigenvalue solver would lose it in the rounding of a fast Rabi oscillation.
    """
    if len(change) == 1:
        return -change[0, 0]
    scale = jax.lax.stop_gradient(1 / abs(change).max(axis=1, keepdims=True))

    def residual(rate: Array) -> Array:
        rows = (change + rate * jnp.eye(3, dtype=rate.dtype)) * scale
        return (rows[0] * jnp.cross(rows[1], rows[2])).sum()

    # From zero, each of Newton's steps covers between a third of the remaining way and all of it.
    def solve(residual: Callable[[Array], Array], zero: Array) -> Array:
        def advance(state: tuple[Array, Array]) -> tuple[Array, Array]:
            rate, last = state
            value, slope = jax.jvp(residual, (rate,), (jnp.ones_like(rate),))
            step = -value / slope
            step = jnp.where((abs(step) <= 3 * last) | (rate == 0), step, 0)  # any other is rounding
            return rate + step, step

        eps = jnp.finfo(zero.dtype).eps
        return jax.lax.while_loop(lambda state: state[1] > eps * state[0], advance, (zero, zero + jnp.inf))[0]

    zero = jnp.zeros((), change.dtype)
    return jax.lax.custom_root(residual, zero, solve, lambda linear, y: y / linear(jnp.ones_like(y)))

"""Steady states and limit cycles."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ottojax.arguments.checks import POSITIVE, require_flag
from ottojax.compiler.fusion import jit_long
from ottojax.compiler.loops import largest_in_batch
from ottojax.compiler.products import adjoint, product
from ottojax.compiler.promotion import with_standard_promotion
from ottojax.machines import coordinates, equation, magnus
from ottojax.machines.assembly import (
    Machine,
    assemble,
    require_period,
    require_stroke_size,
    require_temperatures,
)
from ottojax.machines.balance import Balance, balance, gentlest_heat, is_accurate
from ottojax.machines.counting import Counting
from ottojax.machines.description import Stroke
from ottojax.machines.diagnosis import explain_nan
from ottojax.machines.flows import Flows
from ottojax.machines.options import check_max_steps, check_tolerance
from ottojax.machines.propagators import Propagators, propagate, whole_cycle
from ottojax.numerics.algebra.eigen import resolution


def steady_state(
    hamiltonian: Any, baths: Any, noise: bool = False, *, tolerance: float | None = None
) -> Flows:
    r"""The state with $\mathcal L\rho = 0$ and its flows, by a linear solve. For up to 64 levels.

    Args:
        hamiltonian: A Hermitian matrix, as an array or a QuTiP object. For a driven machine, the one in the
            rotating frame, with baths that are given the laboratory's.
        baths: A list of `Bath`.
        noise: Whether to find the variances too.
        tolerance: The error that `converged` allows, relative to the largest current or variance. The default
            is 1e-9, and 1e-3 in float32.

    Examples:
        >>> n1, n2 = machines.on_each(machines.NUMBER, 2)
        >>> x1, x2 = machines.on_each(machines.SIGMA_X, 2)
        >>> baths = [machines.Bath("hot", 0.5, x1, 0.1), machines.Bath("cold", 1.0, x2, 0.1)]
        >>> flows = machines.steady_state(n1 + 0.6 * n2 + 0.3 * x1 @ x2, baths, noise=True)
        >>> print(f"{flows.currents['hot']:.6e} {flows.variances['hot']:.6e} {flows.mode}")
        2.025867e-03 8.217387e-03 conductor
    """
    stroke = Stroke(math.inf, hamiltonian, baths)
    machine = assemble(stroke)
    if not machine.groups[0].constant:
        raise ValueError("a steady state needs matrices, not functions of time; use limit_cycle for a drive")
    return _checked(machine, [stroke], noise, tolerance, None, False)


def limit_cycle(
    strokes: Any,
    noise: bool = False,
    *,
    tolerance: float | None = None,
    max_steps: int | None = None,
    varying_temperatures: bool = False,
) -> Flows:
    r"""The state that a cycle brings back, $\Lambda\rho = \rho$, and its flows. For up to 36 levels.

    Args:
        strokes: A list of `Stroke` or `Steps`. One constant stroke gives its steady state.
        noise: Whether to find the variances too.
        tolerance: The error that `converged` allows, relative to the largest current or variance. The default
            is 1e-9, or 1e-8 if a stroke depends on time, and 1e-3 in float32. A larger one takes fewer steps.
        max_steps: The most time steps in one stroke. The default is 131,072 for two levels, 32,768 up to
            five, and 8,192 beyond.
        varying_temperatures: Allow a bath's temperature to differ between strokes. `betas` has the first.

    Examples:
        >>> n, x = machines.NUMBER, machines.SIGMA_X
        >>> hot = machines.Stroke(10.0, 5 * n, [machines.Bath("hot", 0.1, x, 1 / 20)])
        >>> cold = machines.Stroke(16.0, 3 * n, [machines.Bath("cold", 1.0, x, 1 / 60)])
        >>> flows = machines.limit_cycle([hot, cold])
        >>> print(f"{flows.power:.6f} {flows.efficiency:.3f} {flows.mode}")
        0.004368 0.400 engine
    """
    strokes = list(strokes) if hasattr(strokes, "__next__") else strokes
    return _checked(assemble(strokes), strokes, noise, tolerance, max_steps, varying_temperatures)


def _checked(
    machine: Machine, strokes: Any, noise: bool, tolerance: Any, max_steps: Any, varying: bool
) -> Flows:
    require_flag("noise", noise)
    require_flag("varying_temperatures", varying)
    if not varying:
        require_temperatures(machine)
    if not _is_steady(machine):
        require_stroke_size(machine)
        require_period(machine, POSITIVE)
    budget = magnus.budget(machine.levels, check_max_steps(max_steps))
    flows = solve(
        machine, check_tolerance(machine, tolerance), bool(noise), bool(varying), budget, bool(varying)
    )
    explain_nan(flows.power, strokes)
    return flows


def _is_steady(machine: Machine) -> bool:
    return len(machine.order) == 1 and machine.groups[0].constant


@functools.partial(jit_long, static_argnums=(2, 3, 4, 5))
@with_standard_promotion
def solve(
    machine: Machine,
    tolerance: Array,
    noise: bool,
    varying: bool,
    budget: magnus.Budget,
    cooled: bool = False,
) -> Flows:
    """The flows of an assembled machine. `cooled` allows for a varying temperature that reaches zero."""
    names, (betas, consistent) = machine.names, machine.temperatures()
    count = len(names)
    # More accounts: the entropy, in units of the largest β, the heat at zero temperature, and the power.
    unit = jax.lax.stop_gradient(_finite(betas).max(initial=0))
    unit = jnp.where(unit > 0, unit, 1)
    extra = [lambda beta: _finite(beta) / unit] * varying + [jnp.isinf] * cooled + [jnp.ones_like] * noise
    counting, machine = Counting(count + len(extra), noise), machine.counted(*extra)

    if _is_steady(machine):
        (result, state, converged), period = _steady(machine, counting, tolerance), jnp.ones_like(tolerance)
    else:
        result, state, converged = _cyclic(machine, counting, tolerance, budget)
        period = machine.durations.sum()
    valid = (consistent | varying) & (period > 0) & ~jnp.isnan(tolerance)
    spoil = jnp.where(valid, 1, jnp.nan)
    mean, error = result.mean * (spoil / period), result.errors.mean[:count].sum() / period

    currents = mean[:count]
    entropy = -mean[count] * unit if varying else -(_finite(betas) * currents).sum()
    frozen = mean[count + 1] if cooled else jnp.where(jnp.isinf(betas), currents, 0)
    entropy += jnp.where((frozen < -error).any(), jnp.inf, 0)

    def named(values: Array) -> dict[str, Array]:
        return dict(zip(names, values[:count], strict=True))

    flows = Flows(state * spoil, named(mean), currents.sum(), entropy, converged & valid, error, named(betas))
    if not noise:
        return flows
    variance = result.variance * (spoil / period)
    return flows._replace(variances=named(variance), power_variance=variance[-1])


def _finite(beta: Array) -> Array:
    return jnp.where(jnp.isinf(beta), 0, beta)


def _steady(machine: Machine, counting: Counting, tolerance: Array) -> tuple[Balance, Array, Array]:
    stage, time = jax.tree.map(lambda x: x[0], machine.groups[0]), jnp.zeros((), machine.dtype)
    # In the eigenbasis, baths that are weak beside H lose no digits.
    basis = equation.global_transitions(stage, time)

    def solved(generator: equation.Generator, trace: np.ndarray) -> tuple[Balance, Array]:
        size = abs(generator.packed)
        result = balance(generator.packed, size, counting, trace)
        return result, is_accurate(result, generator.blur, gentlest_heat(size, counting, trace), tolerance)

    def whole() -> tuple[Balance, Array]:
        return solved(
            equation.generator(stage, time, counting, basis), coordinates.populations(machine.levels**2)
        )

    if basis is None or any(bath.hamiltonian is not None for bath in stage.baths):
        result, converged = whole()
    else:

        def populations() -> tuple[Balance, Array]:
            rates = equation.rate_equation(basis, counting.noise)
            result, converged = solved(rates, np.ones(machine.levels, bool))
            # The slowest decay must rest on more of the coupling than the rounding of its change of basis.
            slowest = abs(rates.packed[: machine.levels]).max() / result.errors.doubt
            rounding = 2 * (np.finfo(machine.dtype).eps + basis.blur)
            converged &= (rounding / tolerance) ** 2 * equation.strongest_rate(basis) <= slowest
            return result._replace(state=jnp.diag(result.state).ravel()), converged

        coincide = (jnp.diff(basis.energies) <= resolution(basis.energies)).any()
        result, converged = jax.lax.cond(largest_in_batch(coincide.astype(jnp.int32)) > 0, whole, populations)

    state = coordinates.matrix(result.state)
    if basis is not None:
        state = product(product(basis.vectors, state), adjoint(basis.vectors))
    return result, state, converged


def _cyclic(
    machine: Machine, counting: Counting, tolerance: Array, budget: magnus.Budget
) -> tuple[Balance, Array, Array]:
    trace = coordinates.populations(machine.levels**2)

    def solved(strokes: Array, size: Array) -> Balance:
        return balance(whole_cycle(strokes, counting), size, counting, trace, strokes)

    def judge(fine: Propagators, coarse: Array) -> tuple[Array, Any]:
        both = jax.vmap(solved, (0, None))(jnp.stack([fine.strokes, coarse]), fine.size)
        changes = jax.tree.map(lambda x: abs(x[0] - x[1]), both[:3])
        scales = [1, *(x is not None and abs(x[0]).max(initial=0) for x in both[1:3])]
        excess = [
            change.max(initial=0)
            / (tolerance * scale / 2 + rounding[0].max(initial=0) + np.finfo(change.dtype).tiny)
            for change, scale, rounding in zip(changes, scales, both.errors[:3], strict=True)
            if change is not None
        ]
        return jnp.stack(excess).max(), (changes[0].max(), *changes[1:])

    (strokes, size, blur), truncation, resolved, _ = propagate(machine, counting, budget, tolerance, judge)
    result = solved(strokes, size)
    if truncation:
        state, mean, variance = jax.tree.map(jnp.add, result.errors[:3], truncation)
        result = result._replace(errors=result.errors._replace(state=state, mean=mean, variance=variance))
    converged = resolved & is_accurate(result, blur, gentlest_heat(size, counting, trace), tolerance)
    return result, coordinates.matrix(result.state), converged

"""What steady states and limit cycles share: their accounts, their status, and the flows that follow."""

import abc
import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PyTree

from ottojax.machines.drive import drive_ratio
from ottojax.machines.flows import Flows
from ottojax.machines.frames import local_power, with_known_shifts
from ottojax.machines.large.survey import Survey
from ottojax.machines.machine import Machine
from ottojax.machines.oscillators.state import GaussianState
from ottojax.machines.shapes import Flag, Matrix, Number, PerAccount, Scalar
from ottojax.machines.solve.base import AbstractSolver
from ottojax.machines.spaces.balance import Cumulants, Square
from ottojax.machines.spaces.base import Growth, Scales
from ottojax.machines.spaces.counting import Counting, Parts
from ottojax.machines.spaces.rounding import ROUNDINGS, Rounding
from ottojax.status import Status

# A mode that never decays gets a rate of about ε times the fastest from rounding, so that ε times the
# condition number comes out near 1. The margin of 50 allows for the errors of the n² entries of a row adding
# up at random, as n, at the largest sizes.
SINGULAR = 0.02


class Faults(NamedTuple):
    """What may be wrong with a solution."""

    bad_input: Flag
    not_resolved: Flag
    not_unique: Flag
    too_stiff: Flag


class Solution(NamedTuple):
    """A steady state in unit time, or a limit cycle in one period.

    Attributes:
        state: The density matrix, or the means and covariance of oscillators.
        mean: Of each account.
        variance: Of each account, or None.
        error: A bound on that of each mean.
        variance_error: The same for each variance, or None.
        gross: To detect underflow: the largest account's Σ |h| |ρ|, which is its mean if no jumps cancel.
            With noise, the same for the variance if that is less.
        scales: Of the equation.
        faults: As far as the solver can see them.
        is_unbounded: Whether oscillators move away from this state. None for a machine that cannot.
    """

    state: Matrix | GaussianState
    mean: PerAccount
    variance: PerAccount | None
    error: PerAccount
    variance_error: PerAccount | None
    gross: Scalar
    scales: Scales
    faults: Faults
    is_unbounded: Flag | None = None

    def with_growth(self, growth: Growth) -> "Solution":
        """A fixed point is a steady state only if every disturbance dies out."""
        faults = self.faults._replace(not_unique=self.faults.not_unique | ~growth.is_forgotten)
        return self._replace(faults=faults, is_unbounded=growth.is_unbounded)


@dataclasses.dataclass(frozen=True)
class LongRun(AbstractSolver[Flows]):
    """A solver that gives `Flows`.

    Attributes:
        noise: Whether it finds the variances.
        varying_temperatures: Whether an account may have several.
    """

    noise: bool
    varying_temperatures: bool

    @abc.abstractmethod
    def solution(
        self, machine: Machine, counting: Counting, tolerance: Scalar, *given: Survey
    ) -> tuple[Solution, Scalar]:
        """The solution, and the time that its cumulants are for."""

    def solved(self, machine: Machine, tolerance: Number, *given: PyTree) -> Flows:
        return super().solved(with_known_shifts(machine), tolerance, *given)

    def solve(self, machine: Machine, tolerance: Scalar, *given: PyTree) -> Flows:
        count, (betas, is_consistent) = machine.accounts, machine.temperatures()
        # More accounts follow the named ones. With varying temperatures: the entropy, in units of the largest
        # β so that it is a heat like the others, and the heat at zero temperature. With noise: the work.
        beta_unit = jax.lax.stop_gradient(_finite(machine.betas).max(initial=0))
        beta_unit = jnp.where(beta_unit > 0, beta_unit, 1)
        extra = [lambda beta: _finite(beta) / beta_unit, jnp.isinf] if self.varying_temperatures else []
        extra += [jnp.ones_like] if self.noise else []
        particles = len(machine.counting)
        counting = Counting(count + len(extra) + particles, self.noise, particles)
        found, period = self.solution(machine.counted(*extra), counting, tolerance, *given)

        is_valid = (is_consistent | self.varying_temperatures) & (period > 0) & ~jnp.isnan(tolerance)
        # A fixed point that nothing approaches often has a splendid power, which must reach no optimiser.
        unbounded = {} if found.is_unbounded is None else {"unbounded": found.is_unbounded}
        spoil = jnp.where(is_valid & ~unbounded["unbounded"] if unbounded else is_valid, 1, jnp.nan)
        mean, error = found.mean * (spoil / period), found.error[:count].sum() / period
        variance = None if found.variance is None else found.variance * (spoil / period)
        currents = mean[:count]
        if self.varying_temperatures:
            entropy_rate, at_zero = -mean[count] * beta_unit, mean[count + 1]
        else:
            entropy_rate, at_zero = (
                -(_finite(betas) * currents).sum(),
                jnp.where(jnp.isinf(betas), currents, 0),
            )
        entropy_rate += jnp.where((at_zero < -error).any(), jnp.inf, 0)

        entropy_rate = jnp.where(machine.has_entropy, entropy_rate, jnp.nan)

        def of_particles(values: PerAccount) -> dict[int, Scalar]:
            return dict(zip(machine.counting, values[counting.heats :], strict=True))

        largest_error = jnp.maximum(error, found.error.max(initial=0) / period)
        if found.variance_error is not None:
            largest_error = jnp.maximum(largest_error, found.variance_error.max() / period)

        faults = found.faults
        status = Status.first(
            {
                "bad input": faults.bad_input | ~is_valid,
                "not resolved": faults.not_resolved,
                **unbounded,
                "not unique": faults.not_unique,
                "overflow": _overflows(found, self.noise) | jnp.isinf(mean).any(),
                "underflow": _underflows(found, machine, period, tolerance, self.noise),
                "too stiff": faults.too_stiff | _is_lost_in_vacuum(found, machine, tolerance),
            }
        )
        return Flows(
            state=jax.tree.map(lambda x: x * spoil, found.state),
            currents=dict(enumerate(currents)),
            power=currents.sum(),
            entropy_rate=entropy_rate,
            converged=status == "converged",
            error=largest_error,
            betas=dict(enumerate(betas)),
            variances=None if variance is None else dict(enumerate(variance[:count])),
            power_variance=None if variance is None else variance[counting.heats - 1],
            status=status,
            secular_ratio=found.scales.secular_ratio * spoil,
            drive_ratio=drive_ratio(machine, period) * spoil,
            particles=of_particles(mean),
            particle_variances=None if variance is None else of_particles(variance),
            current_error=error,
            local_power=local_power(machine, mean, found.error / period),
        )


def judged(
    reported: Matrix | GaussianState,
    cumulants: Cumulants,
    rounding: Rounding,
    magnitude: Parts,
    scales: Scales,
    counting: Counting,
    trace: Bool[np.ndarray, " coordinates"] | None,
    tolerance: Scalar,
) -> Solution:
    """A solution with its faults. `rounding.errors` may hold the errors of time steps too.

    `trace` says which coordinates are populations, or is None if the generator is not there as a matrix.
    """
    (state, mean, variance), errors = jax.lax.stop_gradient(cumulants), rounding.errors

    # A current that is zero within its error has no digits of its own, and is held against `_weakest_flow`.
    error, largest = counting.largest(errors.mean), counting.largest(mean)
    if (
        counting.particles
    ):  # at an open circuit none flow, so they are also held against those that carry heat
        carried = jnp.where((largest[0] > error[0]) & (scales.quantum > 0), largest[0] / scales.quantum, 0)
        largest = jnp.maximum(largest, jnp.where(np.arange(counting.accounts) < counting.heats, 0, carried))
    # Errors that are known only in norm make a cold machine's current look like zero, so there the scale is
    # what the baths do carry.
    rows = magnitude.heat if trace is not None else (magnitude.heat * abs(state)).sum(axis=1, keepdims=True)
    weakest = counting.by_kind(lambda rows: _weakest_flow(rows, magnitude.matrix, trace), rows)
    is_accurate = (error <= tolerance * jnp.where(largest <= error, weakest, largest)).all()
    is_accurate &= (errors.state.max() <= tolerance) & (scales.mixing <= tolerance)
    heats = slice(counting.heats)
    gross = (magnitude.heat[heats] * abs(state)).sum(axis=1).max(initial=0)
    if variance is not None and errors.variance is not None and magnitude.square is not None:
        error, largest = counting.largest(errors.variance), counting.largest(variance)
        # Where nothing flows and the variance is zero within its error too, it has no digits to lose.
        is_idle = (largest <= error) & counting.by_kind(jnp.all, abs(mean) <= errors.mean)
        is_accurate &= ((error <= tolerance * largest) | is_idle).all()
        gross = jnp.minimum(gross, (magnitude.square[heats] * abs(state)).sum(axis=1).max())

    faults = Faults(
        ~jnp.isfinite(magnitude.matrix).all(),
        jnp.array(False),
        ~is_unique(rounding, scales.mixing),
        ~is_accurate,
    )
    return Solution(
        reported, cumulants.mean, cumulants.variance, errors.mean, errors.variance, gross, scales, faults
    )


def is_unique(rounding: Rounding, mixing: Scalar | float = 0.0) -> Flag:
    """Eigenvectors that are mixed by an angle θ join a dark state to the others at θ² times the rates."""
    eps = ROUNDINGS * np.finfo(rounding.condition.dtype).eps
    return (eps + mixing**2) * rounding.condition <= SINGULAR


def excess(
    cumulants: Cumulants, truncation: Cumulants, rounding: Cumulants, counting: Counting, tolerance: Scalar
) -> Scalar:
    """The truncation over what is allowed: half the tolerance, and what rounding would hide anyway."""
    tiny = np.finfo(tolerance.dtype).tiny
    ratios = [truncation.state.max() / (tolerance / 2 + rounding.state.max() + tiny)]
    for value, error, hidden in zip(cumulants[1:], truncation[1:], rounding[1:], strict=True):
        if value is not None and error is not None and hidden is not None:
            allowed = tolerance * counting.largest(value) / 2 + counting.largest(hidden) + tiny
            ratios.append((counting.largest(error) / allowed).max())
    return jnp.stack(ratios).max()


def _weakest_flow(
    rows: Float[Array, "accounts coordinates"], matrix: Square, trace: Bool[np.ndarray, " coordinates"] | None
) -> Scalar:
    """What the weakest bath could carry, or the drive if that is weaker still. It takes magnitudes."""
    baths = rows.max(axis=1)
    weakest = jnp.where(baths > 0, baths, jnp.inf).min(initial=jnp.inf)
    # Populations alone have no drive, and XLA would take long to fold that over a grid.
    if trace is None or trace.all():
        return weakest
    # A drive Ω turns populations into coherences of Ω/Γ, with Γ the fastest decay. The machine's heat is
    # measured on that scale, Ω/Γ times what the strongest bath could carry.
    decay = jnp.diagonal(matrix).max()
    drive = jnp.where(trace[None, :] & ~trace[:, None], matrix, 0).max() / jnp.where(decay > 0, decay, 1)
    is_real = drive > 64 * np.finfo(drive.dtype).eps  # a change of basis leaves a few ε, and sums add to it
    return jnp.minimum(weakest, jnp.where(is_real, drive * baths.max(initial=0), jnp.inf))


def _underflows(found: Solution, machine: Machine, period: Scalar, tolerance: Scalar, noise: bool) -> Flag:
    """Whether the flows are lost because they are too small.

    A product below the smallest normal float becomes zero, so a sum of such terms needs to be larger by
    1/tolerance. Flows that small are exactly zero if nothing exchanges heat, or if the state is dark. They
    are not zero if the unit of energy makes them small, or a Boltzmann factor between two temperatures.
    """
    tiny = np.finfo(tolerance.dtype).tiny
    floor, quantum, flow = tiny / tolerance, found.scales.quantum, found.scales.flow
    # Heat is a rate times a quantum in the generator, and is multiplied by a time in a cycle.
    shortest = jnp.minimum(period, 1)
    by_units = (flow * shortest < floor) | (noise & (flow * shortest * quantum < floor))
    # A state may be a product of several Boltzmann factors, so a quarter of the exponent may do.
    betas = machine.betas
    by_cold = _is_biased(machine) & (_finite(betas).max(initial=0) * quantum > -math.log(tiny) / 4)
    # A population that has become zero would have carried up to the largest flow.
    lost = floor * jnp.maximum(1, flow * jnp.maximum(1, quantum if noise else 1))
    return (quantum > 0) & (by_units | (by_cold & (found.gross / jnp.maximum(period, 1) < lost)))


def _is_lost_in_vacuum(found: Solution, machine: Machine, tolerance: Scalar) -> Flag | bool:
    """Whether the currents of cold oscillators look like zero only beside the zero-point terms that cancel.

    The baths really carry those terms times the Boltzmann factor of the hottest.
    """
    if not machine.modes or not machine.accounts:
        return False
    error, beta = found.error.max(), jnp.nan_to_num(machine.betas, posinf=jnp.inf).min()
    carried = found.gross * jnp.exp(-beta * found.scales.quantum)
    return _is_biased(machine) & (abs(found.mean).max() <= error) & (error > tolerance * carried)


def _is_biased(machine: Machine) -> Flag:
    """Whether its baths alone may drive a current."""
    betas = machine.betas
    return (betas != betas[:1]).any() | bool(machine.counting)


def _overflows(found: Solution, noise: bool) -> Flag:
    quantum, flow = found.scales.quantum, found.scales.flow
    too_large = jnp.isinf(flow * quantum if noise else flow)
    return too_large if found.variance is None else too_large | jnp.isinf(found.variance).any()


def _finite(beta: Array) -> Array:
    return jnp.where(jnp.isfinite(beta), beta, 0)

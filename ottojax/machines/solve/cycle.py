"""The limit cycle: the state that a cycle's propagator leaves unchanged.

The error of time steps is found on the result itself, by solving with all the steps and with half as many.
An error that is small in each stroke may be large in a small current, and then the steps are made finer.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int, PyTree

from ottojax.arguments.checks import NON_NEGATIVE, POSITIVE, require_flag
from ottojax.compiler import stacks
from ottojax.compiler.derivatives import differentiated_through
from ottojax.machines.assembly import (
    Strokes,
    assemble,
    require_period,
    require_temperatures,
)
from ottojax.machines.floquet.dressing import dressed
from ottojax.machines.floquet.period import most_panels
from ottojax.machines.floquet.requirements import needs_modes, require_floquet
from ottojax.machines.flows import Flows
from ottojax.machines.large.choice import MOST_STEPS, effort_for, stroke_method
from ottojax.machines.large.survey import Survey, of_cycle
from ottojax.machines.machine import Machine
from ottojax.machines.shapes import Flag, Number, Packed, Scalar
from ottojax.machines.solve.floquet import FloquetCycle
from ottojax.machines.solve.iterative import IteratedCycle
from ottojax.machines.solve.long_run import SINGULAR, LongRun, Solution, excess, judged
from ottojax.machines.solve.memory import require_for_steady_state, require_for_strokes
from ottojax.machines.solve.options import check_max_steps
from ottojax.machines.solve.steady import solve_steady
from ottojax.machines.spaces.balance import Balance, Cumulants, balance
from ottojax.machines.spaces.base import Growth
from ottojax.machines.spaces.choice import StrokeSpace, equal_levels, stroke_space
from ottojax.machines.spaces.counting import Counting
from ottojax.machines.spaces.gaussian import Gaussian
from ottojax.machines.spaces.rounding import Rounding, rounding_errors
from ottojax.machines.steps.mesh import Accuracy, Budget
from ottojax.machines.steps.sequence import ATTEMPTS, Cycle, Propagators


def limit_cycle(
    strokes: Strokes,
    noise: bool = False,
    *,
    equation: str = "secular",
    tolerance: Number | None = None,
    max_steps: int | None = None,
    varying_temperatures: bool = False,
    method: str | None = None,
) -> Flows:
    r"""The state that a cycle brings back, $\Lambda\rho = \rho$, and its flows. For up to 256 levels.

    Args:
        strokes: A list of `Stroke`, `Channel` or `Steps`. One constant stroke gives its steady state.
        noise: Whether to find the variances too.
        equation: "secular", "redfield" or "universal", in which a global bath follows H(t) at each instant.
            Or "floquet", for a drive of any speed with global baths that are the same in every stroke.
        tolerance: The error that `converged` allows, relative to the largest current or variance. The default
            is 1e-9, or 1e-8 if a stroke depends on time, and 1e-3 in float32. A larger one takes fewer steps.
        max_steps: The most time steps in one stroke, rounded up to a panel of up to 32. Derivatives may take
            twice as many. The default is 131,072 for two levels, 32,768 up to
            five, and 8,192 beyond. For "floquet" it bounds the whole period, and with it the harmonics,
            and the default is 10,240.
        varying_temperatures: Allow a bath's temperature and chemical potential to differ between strokes.
            `betas` has the first.
        method: "dense" builds propagators, and is the default up to its limit of 36 levels. "iterative"
            passes one state after another through the cycle, with up to 4,096 longer steps in a stroke by
            default.

    Examples:
        >>> n, x = machines.NUMBER, machines.SIGMA_X
        >>> hot = machines.Stroke(10.0, 5 * n, [machines.Bath("hot", 0.1, x, 1 / 20)])
        >>> cold = machines.Stroke(16.0, 3 * n, [machines.Bath("cold", 1.0, x, 1 / 60)])
        >>> flows = machines.limit_cycle([hot, cold])
        >>> print(f"{flows.power:.6f} {flows.efficiency:.3f} {flows.mode}")
        0.004368 0.400 engine
    """
    machine = assemble(strokes, equation)
    require_flag("noise", noise)
    require_flag("varying_temperatures", varying_temperatures)
    if not varying_temperatures:
        require_temperatures(machine)
    options = bool(noise), bool(varying_temperatures)
    budget = Budget.of(equal_levels(machine, noise), check_max_steps(max_steps))
    if machine.is_static:
        return solve_steady(machine, *options, tolerance, method)
    method = stroke_method(method, machine, noise)
    require_period(machine, POSITIVE)
    if method == "iterative":
        effort, steps = effort_for(machine, tolerance, is_long=True), check_max_steps(max_steps) or MOST_STEPS
        return IteratedCycle(*options, effort, steps)(machine, tolerance, *of_cycle(machine))
    if needs_modes(machine):
        require_floquet(machine)
        if all(contact.bath.is_spectral for contact in machine.contacts):
            require_for_steady_state(machine, bool(noise))
            return FloquetCycle(*options, most_panels(max_steps))(machine, tolerance)
    require_for_strokes(machine, bool(noise))
    if needs_modes(machine):
        return DressedCycle(*options, budget, most_panels(max_steps))(machine, tolerance)
    return LimitCycle(*options, budget)(machine, tolerance)


class _Attempt(NamedTuple):
    """A limit cycle at one local tolerance.

    Attributes:
        propagators: Of the strokes.
        cumulants: From all the time steps.
        rounding: Its bounds on those.
        truncation: Their difference from those of half as many steps.
        growth: Of a disturbance of oscillators. None for levels, whose states are bounded.
    """

    propagators: Propagators
    cumulants: Cumulants
    rounding: Rounding
    truncation: Cumulants
    growth: Growth | None

    def excess(self, counting: Counting, tolerance: Scalar) -> Scalar:
        """Of the truncation over what is allowed."""
        return excess(self.cumulants, self.truncation, self.rounding.errors, counting, tolerance)


@dataclasses.dataclass(frozen=True)
class LimitCycle(LongRun):
    """The fixed point of a cycle of strokes, with a budget of time steps for each."""

    budget: Budget

    def is_small(self, machine: Machine, *given: PyTree) -> bool:
        return machine.is_small

    def solution(
        self, machine: Machine, counting: Counting, tolerance: Scalar, *given: Survey
    ) -> tuple[Solution, Scalar]:
        space, cycle = stroke_space(machine, counting), Cycle.of(machine, NON_NEGATIVE)
        if machine.constant:
            found = _attempt(cycle, space, Accuracy(tolerance, None, self.budget, versions=1))
        else:
            found = _refined(
                jax.lax.stop_gradient(cycle), space, Accuracy(tolerance, None, self.budget, versions=2)
            )
            arguments = cycle, found.propagators, Accuracy(tolerance, None, self.budget, versions=1)
            cumulants = differentiated_through(lambda *x: _replayed(space, *x), found.cumulants, arguments)
            found = found._replace(cumulants=cumulants)

        propagators, cumulants, rounding, truncation, growth = found
        rounding = rounding._replace(errors=jax.tree.map(jnp.add, rounding.errors, truncation))
        magnitude, state = (
            counting.parts(propagators.magnitude),
            space.state_of(cumulants.state, machine.groups[0]),
        )
        populations = None if machine.modes else space.trace
        solution = judged(
            state, cumulants, rounding, magnitude, propagators.scales, counting, populations, tolerance
        )
        # An exponent too large for any float has left NaN, which says nothing of the number of limit cycles.
        is_lost = jnp.isnan(counting.parts(propagators.changes[0]).matrix).any()
        needs_steps: Flag | bool = False if machine.constant else found.excess(counting, tolerance) > 1
        if growth is not None:
            # Where rounding cannot have made it overflow, the motion itself has grown past the largest float.
            has_digits = np.finfo(machine.dtype).eps * propagators.magnitude.max() < SINGULAR
            growth = growth._replace(is_unbounded=growth.is_unbounded | (is_lost & has_digits))
            solution = solution.with_growth(growth)
            needs_steps &= ~growth.is_unbounded  # there is no limit cycle for finer steps to resolve
        faults = solution.faults._replace(
            not_resolved=~propagators.resolved.all() | (solution.faults.too_stiff & needs_steps),
            not_unique=solution.faults.not_unique & ~is_lost,
            too_stiff=solution.faults.too_stiff | is_lost,
        )
        return solution._replace(faults=faults), machine.durations.sum()


@dataclasses.dataclass(frozen=True)
class DressedCycle(LimitCycle):
    """With jumps beside baths that act between Floquet modes. No frame makes both constant."""

    panels: int

    def solution(
        self, machine: Machine, counting: Counting, tolerance: Scalar, *given: Survey
    ) -> tuple[Solution, Scalar]:
        found = dressed(machine, counting, tolerance, self.panels)
        solution, period = super().solution(found.machine, counting, tolerance)
        faults = solution.faults._replace(not_resolved=solution.faults.not_resolved | ~found.resolved)
        return solution._replace(faults=faults, scales=solution.scales.joined(found.scales)), period


def _balance(space: StrokeSpace, strokes: Packed) -> tuple[Balance, Packed]:
    whole = space.counting.in_sequence(strokes)
    return balance(space.counting.parts(whole), space.trace, cyclic=True), whole


def _attempt(cycle: Cycle, space: StrokeSpace, accuracy: Accuracy) -> _Attempt:
    propagators, parts = cycle.propagators(space, accuracy), space.counting.parts
    versions = stacks.each(lambda strokes: _balance(space, strokes), propagators.changes, together=True)
    solved, whole = stacks.first(versions)
    magnitude = propagators.magnitude
    if isinstance(space, Gaussian):
        magnitude = space.with_cancelled(magnitude, propagators.scales, cycle.durations.sum())
    rounding = rounding_errors(solved, parts(whole), parts(magnitude), propagators.changes[0])
    truncation = jax.tree.map(lambda x: abs(x[0] - x[-1]), jax.lax.stop_gradient(versions[0].cumulants))
    if not isinstance(space, Gaussian):
        return _Attempt(propagators, solved.cumulants, rounding, truncation, None)
    # Moments have any size, so their errors are relative.
    scales = space.error_scales(solved.cumulants.state)
    errors, truncation = (x._replace(state=x.state / scales) for x in (rounding.errors, truncation))
    return _Attempt(
        propagators, solved.cumulants, rounding._replace(errors=errors), truncation, space.growth(whole)
    )


def _refined(cycle: Cycle, space: StrokeSpace, accuracy: Accuracy) -> _Attempt:
    """Tighten the strokes' own tolerance until the limit cycle meets the user's."""

    @jax.jit  # so that it is traced once, for its shapes and for the loop
    def attempt(local: Scalar) -> _Attempt:
        return _attempt(cycle, space, dataclasses.replace(accuracy, tolerance=local))

    def again(carry: tuple[Int[Array, ""], Scalar, _Attempt]) -> tuple[Int[Array, ""], Scalar, _Attempt]:
        left, local, _ = carry
        found = attempt(local)
        too_large, local_error = (
            found.excess(space.counting, accuracy.tolerance),
            found.propagators.local_error,
        )
        retry: Flag = found.propagators.resolved.all() & (too_large > 1) & (local_error > 0)
        if found.growth is not None:
            retry &= ~found.growth.is_unbounded
        # The result's error is proportional to the local one. Aim at a quarter of what is allowed, and
        # at most eight digits lower: a larger excess comes from a current near zero, and says little.
        tighter = jnp.minimum(local, local_error) / (4 * jnp.minimum(too_large, 1e8))
        return jnp.where(retry, left - 1, 0), tighter, found

    blank = stacks.zeros(attempt.eval_shape(accuracy.tolerance))
    return jax.lax.while_loop(
        lambda carry: carry[0] > 0, again, (jnp.int32(ATTEMPTS), accuracy.tolerance, blank)
    )[2]


def _replayed(
    space: StrokeSpace, arguments: tuple[Cycle, Propagators, Accuracy], moving: tuple[Cycle, object, object]
) -> Cumulants:
    """The cumulants again, on fixed meshes and with no estimate of errors, for their derivatives."""
    cycle, found, accuracy = arguments
    return _balance(space, cycle.replayed(space, accuracy, found, moving[0]).changes[0])[0].cumulants

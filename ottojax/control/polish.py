"""From a good cycle to a local maximum, and the test of whether it is one.

Constraints enter by the method of multipliers. All is done in the scales of the cycle itself, which are
measured again at the end. If they have changed, the maximum is sought again in the new ones.
"""

from typing import NamedTuple

import numpy as np

from ottojax.control import scales
from ottojax.control.ascent import Ascent, Starts, take
from ottojax.control.goal import Goal, Outputs
from ottojax.control.newton import ADDED_VIOLATION, Newton
from ottojax.control.scales import ABOVE_ROUNDING, GAIN
from ottojax.control.sketches import TOLERANCE
from ottojax.control.space import Cycle, step_units

ITERATIONS = 300  # of Newton's method in all. A smooth maximum takes ten, and a curved valley a hundred
# Inequalities are met with so much to spare in their scale, which is ten times their rounding or more. So
# they still hold in the fresh solve of the result.
MARGIN = 1e-10
EQUALITY_TOLERANCE = 1e-9  # likewise in the scale. The method aims at half the margin, twenty times less
# Each update of the multipliers divides their error by about the penalty over the objective's curvature.
# Beyond the largest, the penalty's rounding would hide that curvature.
FIRST_PENALTY, LARGEST_PENALTY = 1e3, 1e8
# Scales that have changed by less than this still give the Hessian two digits, and GAIN its meaning.
SAME_UNITS, SAME_SCALE = 100.0, 10.0
SAMPLES = 16  # of the cycle's neighbours


class Polished(NamedTuple):
    """A cycle after polishing.

    Attributes:
        cycle: In the user's units.
        outputs: Its outputs.
        verdict: "converged", "plateau" or "not a maximum".
        tolerances: For each output, how far from its level it may be if it is an equality.
    """

    cycle: Cycle
    outputs: Outputs
    verdict: str
    tolerances: Outputs

    def meets(self, goal: Goal, outputs: Outputs) -> bool:
        """Whether all constraints hold for these outputs of the cycle."""
        excess = outputs - goal.level
        return bool(np.where(goal.equal, abs(excess) <= self.tolerances, excess >= 0)[goal.constrained].all())


class _Surroundings(NamedTuple):
    """A cycle with its outputs, the goal and the units in its scales, and how the outputs vary near it."""

    cycle: Cycle
    outputs: Outputs
    goal: Goal
    units: Cycle
    change: Outputs

    def is_like(self, other: "_Surroundings") -> bool:
        free, counted = self.units > 0, self.goal.maximised | self.goal.constrained
        units = abs(np.log(self.units[free] / other.units[free]))
        scale = abs(np.log(self.goal.scale[counted] / other.goal.scale[counted]))
        return bool((units < np.log(SAME_UNITS)).all() and (scale < np.log(SAME_SCALE)).all())


def polish(ascent: Ascent, cycle: Cycle, outputs: Outputs, goal: Goal, tolerance: float) -> Polished:
    """Refine a cycle whose outputs are roughly known. The tolerance is that of the limit cycles."""
    first = _polish(ascent, cycle, outputs, goal, tolerance)
    if first.verdict != "not a maximum":
        return first
    # A rate that has long since thermalised its step may be so large that the limit cycle loses its digits.
    milder = _without_excess(ascent, first.cycle, first.outputs, goal)
    if (milder == first.cycle).all():
        return first
    second = _polish(ascent, milder, first.outputs, goal, tolerance)
    return second if second.verdict == "converged" else first


def _without_excess(ascent: Ascent, cycle: Cycle, outputs: Outputs, goal: Goal) -> Cycle:
    """With each column as many decades nearer to its anchor as leave the outputs the same for the search."""
    space = ascent.space
    start = Starts.at(cycle[None], space, goal)
    near = take(scales.variation(ascent, start, outputs[None], SAMPLES, TOLERANCE), 0)
    allowed = 10 * TOLERANCE * np.maximum(abs(outputs), near.scale)
    counted, factors = goal.maximised | goal.constrained, 10.0 ** -np.arange(16)
    for column in np.flatnonzero(space.wide):
        anchor, trials = space.anchor[column], np.tile(cycle, (len(factors), 1, 1))
        trials[1:, :, column] = anchor + factors[1:, None] * (cycle[:, column] - anchor)
        found = ascent.evaluate(start.moved_to(trials), TOLERANCE).outputs
        same = (abs(found - outputs) <= allowed)[:, counted].all(axis=1)
        if not same.all():  # or the column does not matter at all
            cycle = trials[max(same.argmin() - 1, 0)]
    return cycle


def _polish(ascent: Ascent, cycle: Cycle, outputs: Outputs, goal: Goal, tolerance: float) -> Polished:
    precise = ascent.evaluate(Starts.at(cycle[None], ascent.space, goal), tolerance).outputs[0]
    if goal.score(precise) == -np.inf:
        return Polished(cycle, outputs, "not a maximum", np.zeros_like(goal.scale))

    after, iterations = _surroundings(ascent, cycle, precise, goal, tolerance), ITERATIONS
    while True:
        before = after
        cycle, outputs, confirmed, used = _maximise(ascent, before, iterations, tolerance)
        after, iterations = _surroundings(ascent, cycle, outputs, goal, tolerance), iterations - used
        # A value that rises to zero, as −x² does, shrinks for ever. It is done once it is lost in its old
        # size.
        value = (outputs / before.goal.scale)[goal.maximised].sum()
        if after.is_like(before) or (confirmed and -GAIN < value <= 0):
            break
        if iterations <= 0:
            confirmed = False
            break

    if _is_plateau(ascent, after, before.goal, tolerance):
        verdict = "plateau"
    else:
        verdict = "converged" if confirmed else "not a maximum"
    return Polished(cycle, outputs, verdict, EQUALITY_TOLERANCE * before.goal.scale)


def _surroundings(
    ascent: Ascent, cycle: Cycle, outputs: Outputs, goal: Goal, tolerance: float
) -> _Surroundings:
    space = ascent.space
    start = Starts.at(cycle[None], space, goal)
    near = take(scales.variation(ascent, start, outputs[None], SAMPLES, tolerance), 0)
    goal = scales.local_goal(goal, outputs, near)
    # Against how much the outputs vary, not their size: a small value has its curvature at no smaller
    # distance.
    varying = goal._replace(scale=np.maximum(goal.scale, near.scale))
    lengths = scales.responses(ascent, start, outputs, varying, tolerance).lengths
    whole = step_units(cycle, space.low, space.high, np.full_like(space.low, np.inf), np)
    units = np.where(lengths > 0, np.minimum(lengths, whole), whole) * ~space.discrete
    return _Surroundings(cycle, outputs, goal, units, near.change)


def _maximise(
    ascent: Ascent, start: _Surroundings, iterations: int, tolerance: float
) -> tuple[Cycle, Outputs, bool, int]:
    """The last cycle, its outputs, whether it is confirmed as a maximum, and the iterations that it took."""
    newton, goal = Newton(ascent, start.units, tolerance), start.goal
    margin = np.where(goal.constrained & ~goal.equal, MARGIN * goal.scale, 0)
    goal = goal._replace(level=goal.level + margin, penalty=FIRST_PENALTY * goal.constrained)
    rounding = GAIN / ABOVE_ROUNDING / 100  # a gain below this is no progress
    here = take(newton.evaluate(start.cycle[None], goal), 0)

    last_miss, confirmations, used = np.inf, 0, 0
    while used < iterations and confirmations < 2:
        # A constraint that costs much passes on its rounding in proportion.
        negligible = GAIN * abs(goal.multiplier).max()
        here, gain, predicted = newton.step(here, goal, negligible)
        at_maximum, used = max(gain, predicted) <= negligible, used + 1
        if goal.scaled(here.outputs)[goal.maximised].sum() > SAME_SCALE**3:
            break  # the objective has outgrown its scale

        # How far each constraint is from being either met exactly or slack.
        weights = goal.weights(here.outputs)
        miss = (abs(weights - goal.multiplier) / np.where(goal.constrained, goal.penalty, np.inf)).max()
        if miss <= MARGIN / 2:
            confirmations = confirmations + 1 if at_maximum else 0  # twice, since the point has moved
            if not at_maximum and gain <= rounding:
                break  # the model predicts a gain that no step finds, as at a kink
            continue
        if not np.isfinite(predicted + miss):
            break

        # An update of the multipliers changes the Lagrangian by penalty × miss². Gains far below that can
        # wait.
        solved = at_maximum or gain <= max(rounding, 0.01 * goal.penalty.max() * miss**2)
        if solved or miss > 2 * ADDED_VIOLATION:
            if miss > 0.9 * last_miss and goal.penalty.max() == LARGEST_PENALTY:
                break  # the constraints cannot be met from here
            slow = miss > last_miss / 100  # at two digits an update, five suffice
            penalty = np.minimum(goal.penalty * (10 if slow else 1), LARGEST_PENALTY)
            goal, last_miss, confirmations = goal._replace(multiplier=weights, penalty=penalty), miss, 0
            here = take(newton.evaluate(here.rows[None], goal), 0)
    return here.rows, here.outputs, confirmations == 2, used


def _is_plateau(ascent: Ascent, end: _Surroundings, goal: Goal, tolerance: float) -> bool:
    """Whether the objective is the same for all cycles near this one, so that Newton's test says nothing."""
    if not end.units.any() or (end.change > GAIN * goal.scale)[goal.maximised].any():
        return False
    # Neighbours hardly differ in a value that is almost at its anchor, so each is also moved away from there.
    objective = goal._replace(penalty=0 * goal.penalty)
    start = Starts.at(end.cycle[None], ascent.space, objective)
    down, up = scales.responses(ascent, start, end.outputs, objective, tolerance).gradual
    offset = end.cycle - ascent.space.anchor
    return not ((down & (offset <= 0)) | (up & (offset >= 0))).any()

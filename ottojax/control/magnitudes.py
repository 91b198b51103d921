"""The orders of magnitude of a solution, where the bounds leave them open.

With a gap between 0 and 10⁴ temperatures, nearly every random cycle is frozen out, and has no gradient. So
some sketches start in windows of every size, and the best of them shows which window to search.
"""

import numpy as np
from jaxtyping import Int
from numpy.random import Generator

from ottojax.control import scales
from ottojax.control.ascent import Ascent, Starts, join, take
from ottojax.control.goal import Goal, Outputs
from ottojax.control.sketches import TOLERANCE, Sketcher, Sketches
from ottojax.control.space import Columns, Space

# For each try, how many decades below the bounds the windows go, and its starts as a part of a wave's. A
# further one follows only if no cycle has done anything.
TRIES = ((12, 0.25), (8, 1.0), (16, 1.0), (40, 1.0))
FEWEST = 16  # starts in a try
SCREENED = 4  # random cycles for each start of a wave. An evaluation costs a hundredth of an ascent
WIDER = 2.5  # decades by which some windows of a wave exceed the best one, which may hold only a poor maximum
LEGS, ITERATIONS = 2, 50  # of an ascent. Between legs, each start's window and scales follow it
SAMPLES = 3  # of a start's neighbours, for scales that need only be right to a factor of a few
NEARLY_MET = 0.03  # of a constraint, in its scale: about what Adam's last steps leave
# An objective is taken seriously if it, and its variation, are this many times what rounding does to it.
SIGNIFICANT = 1e5
# A machine that loses does best by stopping. A loss below this part of the objective's spread may be that.
ALMOST_ZERO = 1e-6
ROOM = 2.5  # a window reaches so many times as far as the cycle, which then lies well inside it
# A range is searched whole unless it is this many windows wide, since Adam's steps fall fifty-fold by
# themselves.
NARROWED = 20.0


def best_of_any_size(sketcher: Sketcher, goal: Goal, rivals: Sketches, count: int) -> Sketches | None:
    """The best of the rivals and of new sketches, for waves of `count`. None if all are flat or zero."""
    space = sketcher.space
    for decades, part in TRIES:
        starts = max(int(part * count), FEWEST)
        reach = _random_reach(sketcher.random, space, SCREENED * max(count, 4 * FEWEST), decades)
        drawn = sketcher.ascend(sketcher.draw(len(reach), goal, reach), 1)
        # The best values point to an engine. Where nearly every cycle loses, they point to the idle one.
        best = _best_first(sketcher.goal(goal), drawn.outputs, 0.0)[: FEWEST // 2 + starts // 8]
        others = np.setdiff1d(np.arange(len(reach)), best)[: starts - len(best)]
        sketches = take(drawn, np.append(best, others))
        for _ in range(LEGS):
            sketches = sketcher.ascend(_in_own_scales(sketcher, sketches, goal), ITERATIONS)
        winner = best_of(sketcher, goal, join(rivals, sketches))
        if winner is not None:
            value = winner.outputs[0, sketcher.goal(goal).maximised].item()
            if not -ALMOST_ZERO * goal.scale[goal.maximised].item() < value <= 0:
                break
            rivals = join(rivals, winner)
    return winner


def best_of(sketcher: Sketcher, goal: Goal, sketches: Sketches) -> Sketches | None:
    """The best sketch, with constraints in the scales of each. None if its objective is flat or zero."""
    goal = sketcher.goal(goal)
    if not goal.constrained.any():
        sketches = take(sketches, _best_first(goal, sketches.outputs, 0.0)[:1])
    near = scales.variation(sketcher.ascent, sketches.starts, sketches.outputs, SAMPLES, TOLERANCE)
    # A constraint that fails where it is flat is far from being met.
    own = goal._replace(scale=np.where(goal.constrained, np.maximum(near.scale, 1e-250), goal.scale))
    order = _best_first(own, sketches.outputs, NEARLY_MET)
    best = order[0]
    value, change, rounding = (
        x[best][goal.maximised] for x in (sketches.outputs, near.change, near.rounding)
    )
    allowed = own.violations(sketches.outputs)[best].max() < 1
    if allowed and np.minimum(abs(value), change) > SIGNIFICANT * rounding:
        return take(sketches, order[:1])
    return None


def reach_around(ascent: Ascent, start: Starts, outputs: Outputs, space: Space) -> Columns:
    """The window for cycles like one start's. A column keeps its whole range unless that is far wider."""
    near = take(scales.variation(ascent, start, outputs[None], SAMPLES, TOLERANCE), 0)
    goal = scales.local_goal(take(start.goal, 0), outputs, near)
    lengths = scales.responses(ascent, start, outputs, goal, TOLERANCE).lengths
    # A value near the anchor shows its scale only by its effect. At a maximum, a hundredth of the objective
    # is lost within a tenth of the scale, so the length is ten scales, and a window should be three.
    sizes = np.maximum(ROOM * abs(start.rows[0] - space.anchor), 0.3 * lengths)
    reach = np.full(len(space.low), np.inf)
    for column in np.flatnonzero(space.wide & lengths.any(axis=0)):
        # Of many steps, not the largest, which may be that of a step that hardly matters.
        reach[column] = np.quantile(sizes[lengths[:, column] > 0, column], 0.75, method="higher")
    return np.where(NARROWED * reach < space.high - space.low, reach, np.inf)


def some_wider(random: Generator, reach: Columns) -> Columns:
    """Half of the entries times a random factor."""
    return reach * 10 ** np.maximum(random.uniform(-WIDER, WIDER, reach.shape), 0)


def _random_reach(random: Generator, space: Space, count: int, decades: int) -> Columns:
    """For each column, one of: the whole range, any size below it, or about 1, as units are often chosen."""
    shape, width = (count, len(space.low)), space.high - space.low
    least = np.maximum(width * 10.0**-decades, abs(space.anchor) / 3)  # less would hardly change the value
    part = random.random(shape)
    choices = np.full(shape, np.inf), least**part * width ** (1 - part), 10 ** random.normal(0.5, 1, shape)
    reach = np.choose(random.choice(3, shape, p=[0.3, 0.5, 0.2]), choices)
    return np.where(space.wide & (reach < width), np.maximum(reach, least), np.inf)


def _in_own_scales(sketcher: Sketcher, sketches: Sketches, goal: Goal) -> Sketches:
    """Each with a window that fits its values, and with its outputs in the scales that they have there."""
    starts, space, goal = sketches.starts, sketcher.space, sketcher.goal(goal)
    extent = abs(sketches.cycles - space.anchor).max(axis=1)
    reach = np.where(space.wide & (extent > 0), ROOM * extent, starts.reach)
    near = scales.variation(sketcher.ascent, starts, sketches.outputs, SAMPLES, TOLERANCE)
    own = starts.goal._replace(
        level=np.where(goal.constrained, starts.goal.level, 0),
        scale=np.where(near.scale > 1e-250, near.scale, goal.scale),
    )
    return sketches._replace(starts=starts._replace(goal=own, reach=reach))


def _best_first(goal: Goal, outputs: Outputs, slack: float) -> Int[np.ndarray, " cycles"]:
    """Those within the slack of the constraints by their objective, and then the rest by their violation."""
    with np.errstate(over="ignore"):
        violation = np.nan_to_num(goal.violations(outputs).max(axis=1), nan=np.inf)
    value = np.nan_to_num(outputs[:, goal.maximised][:, 0], nan=-np.inf, posinf=-np.inf)
    return np.lexsort((-value, np.maximum(violation, slack)))

"""The best cycle for one objective, and the front of two."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ottojax.arguments.checks import as_real, require_flag, whole_number
from ottojax.arguments.operators import OperatorLike
from ottojax.control.frozen import StrokeFunction
from ottojax.control.goal import Goal, Outputs
from ottojax.control.inputs import (
    Bounds,
    Choices,
    Duration,
    Initial,
    Slew,
    given_cycle,
    make_space,
    named_functions,
)
from ottojax.control.model import Function
from ottojax.control.problem import Problem
from ottojax.control.results import BestCycle, Front
from ottojax.control.search import WAVE, Search
from ottojax.control.workers import workers
from ottojax.progress import bar

POLISHED = 3  # of the best cycles, since the search leaves their order a little uncertain
NEAR_END = 1e-3  # of the second objective's range; its maximum itself is often a machine that has stopped
SAME_POINT = 1e-6  # of that range: levels that lead to one maximum give points that differ by less


def maximize(
    objective: Function,
    stroke: StrokeFunction,
    bounds: Bounds,
    steps: int,
    duration: Duration,
    seed: int = 0,
    *,
    constraints: Function | Sequence[Function] = (),
    equalities: Function | Sequence[Function] = (),
    slew: Slew = None,
    choices: Choices | None = None,
    state: OperatorLike | None = None,
    initial: Initial | None = None,
    starts: int = 256,
    rounds: int = 16,
    noise: bool | None = None,
    equation: str = "secular",
    progress: bool = True,
) -> BestCycle:
    """Search for the cycle of steps that maximises a function of its limit cycle. It works in float64.

    Args:
        objective: A differentiable function of `machines.Flows`, in any scale.
        stroke: Makes one step, as `stroke(duration, **controls)`. The controls may set the Hamiltonian, and
            any bath's rate, temperature or chemical potential. It gives a `Stroke`, or a list of one `Stroke`
            and the `Channel`s before and after it.
        bounds: For each control's name, its lowest and highest value. They may be far wider than needed.
        steps: How many there are in a cycle.
        duration: Of each step: one number, or the shortest and the longest.
        seed: Fixes the result.
        constraints: Functions of the flows that must not be negative, such as `f.efficiency - 0.3`.
        equalities: Functions of the flows that must be zero. They are met to within 1e-9 of their scale,
            which is about how much they vary among cycles like the result. A function and its negative in
            `constraints` count as an equality.
        slew: The fastest change of every control, or of some by name. The jump between two steps is at most
            this times the shorter one's duration, also from the last step to the first.
        choices: For a control that takes only a few values, these, as in `{"contact": (-1, 0, 1)}`. It needs
            no bounds. The result holds only these values, but `stroke` is also tried between them.
        state: A ket, a density matrix or a `GaussianState`. The steps are then passed once from it, and the
            functions get the `machines.Evolution` at their end. No slew limit joins the last step to the
            first.
        initial: A cycle to start from too: an earlier result, or a dictionary of each control's values and
            `"duration"`. If it has another number of steps, it is cut anew.
        starts: The number of random starts. With 0, `initial` is only refined.
        rounds: The most rounds in which the best cycles are changed and optimised again.
        noise: Whether the flows have variances. By default they do if a function uses them.
        equation: As for `machines.limit_cycle`.
        progress: Show a bar if standard error is a terminal.
    """
    names, space = make_space(bounds, steps, duration, slew, choices, is_cyclic=state is None)
    random = _random(seed)
    own = None if initial is None else given_cycle(initial, names, space)
    starts = whole_number("starts", starts, 1 if own is None else 0)
    rounds = whole_number("rounds", rounds, 0) * (starts > 0)
    _require_flags(noise, progress)
    limits = named_functions("constraint", constraints), named_functions("equality", equalities)

    stages = math.ceil(starts / WAVE) + rounds + 1
    with workers() as pool, bar("Searching", 0, stages, progress, "stages") as advance:
        problem = Problem(
            {"the objective": objective}, *limits, stroke, names, space, noise, equation, state, pool
        )
        search = Search(problem.ascent, problem.sketch_ascent, random, advance)
        goal_in = functools.partial(problem.goal, 0, random)
        if starts:
            search.begin(starts, goal_in)
        if own is not None:
            search.begin_at(own, goal_in)
        search.improve(rounds)
        ((polished, origin),) = problem.finish(search.candidates, search.goals, POLISHED)
        best, _ = problem.report(polished, search.goals[0])

    search.values[origin] = best.value if best.feasible else np.nan
    # Others may have passed it by a little, but only by passing a limit too.
    return dataclasses.replace(best, values=np.minimum(-np.sort(-search.values), best.value))


def front(
    first: Function,
    second: Function,
    stroke: StrokeFunction,
    bounds: Bounds,
    steps: int,
    duration: Duration,
    seed: int = 0,
    *,
    levels: int | ArrayLike = 12,
    constraints: Function | Sequence[Function] = (),
    equalities: Function | Sequence[Function] = (),
    slew: Slew = None,
    choices: Choices | None = None,
    state: OperatorLike | None = None,
    starts: int = 256,
    rounds: int = 16,
    noise: bool | None = None,
    equation: str = "secular",
    progress: bool = True,
) -> Front:
    """The Pareto front of two objectives, both to be maximised.

    Each point is the most of the first with the second at a level or above. Unlike a weighted sum, that also
    reaches the parts of a front that curve inwards. Levels that cannot be reached, or that lead to a point
    which another dominates, are left out.

    Args:
        first: A function of `machines.Flows`.
        second: Another.
        stroke: As for `maximize`, like the arguments that are not listed here.
        levels: The levels, or how many. They then run evenly from where the first objective is best to
            just short of the best of the second.
    """
    names, space = make_space(bounds, steps, duration, slew, choices, is_cyclic=state is None)
    random = _random(seed)
    starts, rounds = whole_number("starts", starts, 1), whole_number("rounds", rounds, 0)
    _require_flags(noise, progress)
    wanted = _given_levels(levels) if np.ndim(levels) else whole_number("levels", levels, 2)
    objectives = {"the first objective": first, "the second objective": second}
    limits = named_functions("constraint", constraints), named_functions("equality", equalities)

    stages = 2 * math.ceil(starts / WAVE) + rounds // 2 + rounds + 1
    with workers() as pool, bar("Searching", 0, stages, progress, "stages") as advance:
        problem = Problem(objectives, *limits, stroke, names, space, noise, equation, state, pool)
        search = Search(problem.ascent, problem.sketch_ascent, random, advance)

        # The two ends, where each objective is best.
        for objective in (0, 1):
            search.begin(starts, functools.partial(problem.goal, objective, random))
        search.improve(rounds // 2)
        low, high = (end.outputs[1] for end, _ in problem.finish(search.candidates, search.goals, 1))
        # The range of the second objective. It is zero if one cycle is best in both.
        spread = search.goals[1].scale[1]
        span = max(abs(high - low), 1e-3 * spread) if np.isfinite(high - low) else spread

        # The points between them.
        if isinstance(wanted, int):
            wanted = np.append(-np.inf, np.linspace(low, high - NEAR_END * (high - low), wanted)[1:])
        search.goals = [_at_least(search.goals[0], level, min(span, spread)) for level in wanted]
        search.improve(rounds)
        polished = problem.finish(search.candidates, search.goals, POLISHED)
        points = [problem.report(end, goal) for (end, _), goal in zip(polished, search.goals, strict=True)]

    kept = _undominated(points, SAME_POINT * span)
    if not kept:
        raise ValueError(
            f"no cycle was found within the constraints and levels; the second objective reached {high:g}"
        )
    cycles, seconds = zip(*kept, strict=True)
    firsts, converged = [cycle.value for cycle in cycles], [cycle.converged for cycle in cycles]
    return Front(np.array(firsts), np.array(seconds), cycles, np.array(converged))


def _undominated(points: list[tuple[BestCycle, Outputs]], same: float) -> list[tuple[BestCycle, float]]:
    """The feasible cycles that no other beats in both objectives, with their second, by falling first."""
    allowed = [
        (best, outputs[1]) for best, outputs in points if best.feasible and np.isfinite(outputs[:2]).all()
    ]
    kept: list[tuple[BestCycle, float]] = []
    for best, second in sorted(allowed, key=lambda point: (-point[0].value, -point[1])):
        if not kept or second > kept[-1][1] + same:
            kept.append((best, second))
    return kept


def _at_least(goal: Goal, level: float, scale: float) -> Goal:
    """With the second objective as a constraint."""
    return goal if level == -np.inf else goal.also_requiring(1, level, scale)


def _given_levels(levels: ArrayLike) -> Float[np.ndarray, " levels"]:
    values = np.unique(as_real("levels", levels))
    if not values.size or not np.isfinite(values).all():
        raise ValueError("levels must be one or more finite numbers")
    return values


def _random(seed: int) -> np.random.Generator:
    return np.random.default_rng(whole_number("seed", seed, 0))


def _require_flags(noise: bool | None, progress: bool) -> None:
    require_flag("progress", progress)
    if noise is not None:
        require_flag("noise", noise)

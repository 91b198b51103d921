"""The best cycle for one objective, and the front of two."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ottojax import machines
from ottojax.arguments.checks import as_real, require_flag, whole_number
from ottojax.control.landscape import Goal
from ottojax.control.problem import PENALTY, Function, Problem, workers
from ottojax.control.results import BestCycle, Front
from ottojax.control.search import WAVE, Search
from ottojax.control.space import given_cycle, make_space
from ottojax.progress import bar

POLISHED = 3  # of the best cycles, since the search leaves their order a little uncertain
NEAR_END = 1e-3  # of the second objective's range; its maximum itself is often a machine that has stopped


def maximize(
    objective: Function,
    stroke: Callable[..., machines.Stroke],
    bounds: Mapping[str, tuple[float, float]],
    steps: int,
    duration: float | tuple[float, float],
    seed: int = 0,
    *,
    constraints: Function | Sequence[Function] = (),
    slew: float | Mapping[str, float] | None = None,
    initial: Any = None,
    starts: int = 256,
    rounds: int = 16,
    noise: bool | None = None,
    progress: bool = True,
) -> BestCycle:
    """Search for the cycle of steps that maximises a function of its limit cycle. It works in float64.

    Args:
        objective: A differentiable function of `machines.Flows`, in any scale.
        stroke: Makes one step, as `stroke(duration, **controls)`. The controls may set the Hamiltonian, and
            any bath's rate or temperature.
        bounds: For each control's name, its lowest and highest value.
        steps: How many there are in a cycle.
        duration: Of each step: one number, or the shortest and the longest.
        seed: Fixes the result.
        constraints: Functions of the flows that must not be negative, such as `f.efficiency - 0.3`.
        slew: The fastest change of every control, or of some by name. The jump between two steps is at most
            this times the shorter one's duration, also from the last step to the first.
        initial: A cycle to start from too: an earlier result, or a dictionary of each control's values and
            `"duration"`. If it has another number of steps, it is cut anew.
        starts: The number of random starts. With 0, `initial` is only refined.
        rounds: The most rounds in which the best cycles are changed and optimised again.
        noise: Whether the flows have variances. By default they do if a function uses them.
        progress: Show a bar if standard error is a terminal.
    """
    space, random = make_space(bounds, steps, duration, slew), _random(seed)
    own = None if initial is None else given_cycle(initial, list(bounds), space)
    starts, rounds = (
        whole_number("starts", starts, 0 if own is not None else 1),
        whole_number("rounds", rounds, 0),
    )
    rounds, limits = rounds if starts else 0, _limits(constraints, noise, progress)
    with (
        workers() as pool,
        bar("Searching", 0, math.ceil(starts / WAVE) + rounds + 1, progress, "stages") as advance,
    ):
        problem = Problem({"the objective": objective}, limits, stroke, list(bounds), space, noise, pool)
        goals, search = problem.goals(random), Search(problem.landscape, problem.sketches, random, advance)
        if own is not None:
            search.begin_at(own, goals)
        search.begin(starts, goals)
        search.improve(rounds, goals)
        ((polished, origin),) = problem.finish(search.found, goals, POLISHED)
        best = problem.report(polished, goals[0])[0]
    search.values[origin] = best.value if best.feasible else np.nan
    # Others may have passed it by a little, but only by passing a limit too.
    return dataclasses.replace(best, values=np.minimum(-np.sort(-search.values), best.value))


def front(
    first: Function,
    second: Function,
    stroke: Callable[..., machines.Stroke],
    bounds: Mapping[str, tuple[float, float]],
    steps: int,
    duration: float | tuple[float, float],
    seed: int = 0,
    *,
    levels: Any = 12,
    constraints: Function | Sequence[Function] = (),
    slew: float | Mapping[str, float] | None = None,
    starts: int = 256,
    rounds: int = 16,
    noise: bool | None = None,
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
    space, random = make_space(bounds, steps, duration, slew), _random(seed)
    starts, rounds = whole_number("starts", starts, 1), whole_number("rounds", rounds, 0)
    limits, chosen = _limits(constraints, noise, progress), np.ndim(levels) > 0
    if chosen and not (np.size(levels := np.unique(as_real("levels", levels))) and np.isfinite(levels).all()):
        raise ValueError("levels must be one or more finite numbers")
    levels = levels if chosen else whole_number("levels", levels, 2)
    stages = 2 * math.ceil(starts / WAVE) + rounds // 2 + rounds + 1
    with workers() as pool, bar("Searching", 0, stages, progress, "stages") as advance:
        objectives = {"the first objective": first, "the second objective": second}
        problem = Problem(objectives, limits, stroke, list(bounds), space, noise, pool)
        ends, search = problem.goals(random), Search(problem.landscape, problem.sketches, random, advance)
        search.begin(starts, ends)
        search.improve(rounds // 2, ends)
        low, high = (end.outputs[1] for end, _ in problem.finish(search.found, ends, 1))
        scale = max(abs(high - low), 1e-3 * ends[0].scale[1]) if np.isfinite(high - low) else ends[0].scale[1]
        if not chosen:
            levels = np.append(-np.inf, np.linspace(low, high - NEAR_END * (high - low), levels)[1:])
        goals = [_at_least(ends[0], level, min(scale, ends[0].scale[1])) for level in levels]
        search.improve(rounds, goals)
        polished = problem.finish(search.found, goals, POLISHED)
        points = [problem.report(p, goal) for (p, _), goal in zip(polished, goals, strict=True)]

    kept: list[tuple[BestCycle, float]] = []
    for best, outputs in sorted((p for p in points if p[0].feasible), key=lambda p: tuple(-p[1][:2])):
        if np.isfinite(outputs[:2]).all() and (not kept or outputs[1] > kept[-1][1] + 1e-6 * scale):
            kept.append((best, outputs[1]))
    if not kept:
        raise ValueError(
            f"no cycle was found within the constraints and levels; the second objective reached {high:g}"
        )
    cycles, seconds = zip(*kept, strict=True)
    return Front(
        np.array([c.value for c in cycles]),
        np.array(seconds),
        cycles,
        np.array([c.converged for c in cycles]),
    )


def _at_least(goal: Goal, level: float, scale: float) -> Goal:
    """With the second objective as a constraint."""
    if level == -np.inf:
        return goal
    second = np.arange(len(goal.floor)) == 1
    return Goal(*(np.where(second, *pair) for pair in zip((0.0, PENALTY, level, scale), goal, strict=True)))


def _random(seed: int) -> np.random.Generator:
    return np.random.default_rng(whole_number("seed", seed, 0))


def _limits(constraints: Any, noise: Any, progress: Any) -> list[Function]:
    require_flag("progress", progress)
    if noise is not None:
        require_flag("noise", noise)
    return list(constraints) if isinstance(constraints, list | tuple) else [constraints]

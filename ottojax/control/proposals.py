"""New cycles from old ones: cut into another number of steps, or with one feature changed."""

import itertools
import math

import numpy as np
from jaxtyping import Float
from numpy.random import Generator

from ottojax.control.space import Cycle, Space, step_units

JITTER = 0.15  # in `step_units`: more than an ascent's first step, so that it may lead to another maximum


def recut(random: Generator, space: Space, cycle: Cycle) -> Cycle:
    """A cycle of any number of steps, in the number that the space has."""
    if space.longest < 2 * space.shortest:  # no step can be split in two, so the edges cannot be followed
        period, phase = cycle[:, -1].sum(), random.random() * space.is_cyclic
        edges = (np.arange(space.steps + 1) + phase) * period / space.steps
        steps = _averaged(cycle, edges)
        # The mean of two choices may be a third, so these are read in the middle of each step.
        middles = np.searchsorted(np.cumsum(cycle[:-1, -1]), (edges[:-1] + edges[1:]) / 2 % (period or 1))
        return np.where(space.discrete, cycle[middles], steps)
    while len(cycle) > space.steps:
        cycle = _merged(space, cycle, int(_differences(space, cycle).argmin()))
    while len(cycle) < space.steps:
        durations = cycle[:, -1]
        if durations.max() > space.longest:
            cycle = _split(cycle, int(durations.argmax()), 1 / math.ceil(durations.max() / space.longest))
        else:  # mostly near an edge, where a further step gains most
            cycle = _split(cycle, _pick(random, np.sqrt(durations)), random.beta(0.5, 0.5))
    return cycle


def changed(random: Generator, space: Space, cycle: Cycle, other: Cycle) -> Cycle:
    """A cycle with one feature changed, so that an ascent from it may reach another maximum."""
    # Each change is made at the first step, so the cycle is turned. A single pass is then turned back.
    turn, others_turn = random.integers(len(cycle)), random.integers(len(cycle))
    cycle, other = np.roll(cycle, turn, axis=0), np.roll(other, others_turn, axis=0)
    width = 1 + int(random.random() ** 2 * len(cycle) / 3)  # of a stretch: mostly short, and at most a third
    match random.integers(7) if len(cycle) > 2 else 0:
        case 0:  # new steps
            cycle[:width] = space.random_steps(random, width)
        case 1:  # one level for a stretch of one control
            column = random.integers(len(space.slew))
            cycle[: width + 1, column] = space.random_steps(random)[column]
        case 2:
            cycle = _with_pulse(random, space, cycle)
        case 3:  # time moves from one stretch to another
            at = random.integers(len(cycle) - width)
            cycle = np.insert(cycle[width:], [at] * width, cycle[width + at], axis=0)
        case 4:  # a part becomes the whole, once or repeated
            part = cycle[: random.integers(max(2, len(cycle) // 4), len(cycle))]
            repeats = int(random.integers(1, round(len(cycle) / len(part)) + 1))
            cycle = recut(random, space, np.tile(part, (repeats, 1)))
        case 5:
            cycle = _crossed(random, space, cycle, other)
        case _:  # everything moves a little
            units = step_units(cycle, space.low, space.high, space.reach, np)
            cycle = cycle + units * random.normal(0, JITTER, cycle.shape)
    return cycle if space.is_cyclic else np.roll(cycle, -turn, axis=0)


def with_other_choices(space: Space, cycle: Cycle) -> list[Cycle]:
    """Every cycle that differs from this one by one choice in one step."""
    others = []
    for step, column in itertools.product(range(len(cycle)), np.flatnonzero(space.discrete)):
        for value in np.setdiff1d(space.choices_of(column), cycle[step, column]):
            others.append(cycle.copy())
            others[-1][step, column] = value
    return others


def _with_pulse(random: Generator, space: Space, cycle: Cycle) -> Cycle:
    """A step that does little goes, and a short one appears, mostly at a large jump."""
    cycle = _merged(
        space, cycle, _pick(random, 1 / (_differences(space, cycle) + 1e-9 * cycle[:, -1].sum() + 1e-300))
    )
    pulse = space.random_steps(random)
    pulse[-1] = space.shortest + (pulse[-1] - space.shortest) * random.random() / 4
    return np.insert(
        cycle, _pick(random, np.nan_to_num(_differences(space, cycle), posinf=0)) + 1, pulse, axis=0
    )


def _crossed(random: Generator, space: Space, cycle: Cycle, other: Cycle) -> Cycle:
    """With a stretch of the other cycle, which is first turned to fit the rest as well as it can."""
    cut = random.integers(1, len(cycle) // 2 + 1)
    turns = [np.roll(other, shift, axis=0) for shift in range(len(cycle))]
    fitting = min(turns, key=lambda turned: _distances(space, turned, cycle)[cut:].sum())
    return np.vstack([fitting[:cut], cycle[cut:]])


def _averaged(cycle: Cycle, edges: Float[np.ndarray, " edges"]) -> Cycle:
    """The cycle between other times, with the mean of its controls in each step. It repeats as needed."""
    times = np.append(0, np.cumsum(cycle[:, -1]))
    turns, phase = np.divmod(edges, times[-1])
    areas = np.vstack([0 * cycle[0, :-1], np.cumsum(cycle[:, :-1] * cycle[:, -1:], axis=0)])
    integrals = np.column_stack([np.interp(phase, times, area) + turns * area[-1] for area in areas.T])
    durations = np.diff(edges)[:, None]
    return np.hstack([np.diff(integrals, axis=0) / np.maximum(durations, 1e-300), durations])


def _pick(random: Generator, weights: Float[np.ndarray, " steps"]) -> int:
    weights = weights + 1e-300  # all may be zero
    return int(random.choice(len(weights), p=weights / weights.sum()))


def _distances(space: Space, one: Cycle, other: Cycle) -> Float[np.ndarray, " steps"]:
    """Between the controls of each step, in widths of the window."""
    low, high = space.window
    return (abs(one - other) / np.where(high > low, high - low, 1))[:, :-1].sum(axis=1)


def _differences(space: Space, cycle: Cycle) -> Float[np.ndarray, " steps"]:
    """How much it would change the cycle to merge each step with the next."""
    following = np.roll(cycle, -1, axis=0)
    differences = _distances(space, cycle, following) * np.minimum(cycle, following)[:, -1]
    return differences if space.is_cyclic else np.append(differences[:-1], np.inf)


def _merged(space: Space, cycle: Cycle, at: int) -> Cycle:
    cycle = np.roll(cycle, -at, axis=0)
    total = cycle[:2, -1].sum()
    controls = np.average(cycle[:2, :-1], axis=0, weights=cycle[:2, -1] if total else None)
    longer = cycle[cycle[:2, -1].argmax()]
    cycle = np.vstack([np.where(space.discrete, longer, np.append(controls, total)), cycle[2:]])
    return cycle if space.is_cyclic else np.roll(cycle, at, axis=0)


def _split(cycle: Cycle, at: int, part: float) -> Cycle:
    cycle = np.insert(cycle, at, cycle[at], axis=0)
    cycle[at : at + 2, -1] *= part, 1 - part
    return cycle

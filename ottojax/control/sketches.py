"""Sketches: cycles of a few steps of free length, which may repeat to fill the period."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from numpy.random import Generator

from ottojax.control.ascent import Ascent, Starts
from ottojax.control.goal import Goal, Outputs
from ottojax.control.space import Columns, Cycle, Cycles, Space

MOST_STEPS = 8  # with more, random starts mostly end on a poor maximum, or on the cycle that does nothing
LEARNING_RATE = 0.1  # in 100 iterations a start can then cross its window five times
# Of the limit cycles in the search, which only ranks them. One that is not solved so well has no value.
TOLERANCE = 1e-5


class Sketches(NamedTuple):
    """Each field has the sketches on its first axis.

    Attributes:
        starts: Where each is now.
        repeats: How often it repeats in a cycle.
        cycles: The steps that its rows stand for.
        outputs: Of these.
    """

    starts: Starts
    repeats: Int[np.ndarray, " sketches"]
    cycles: Cycles
    outputs: Outputs

    def whole_cycle(self, i: int) -> Cycle:
        """One of them, repeated, with a step for each row."""
        _, first, sharing = np.unique(self.starts.copies[i], return_index=True, return_counts=True)
        steps = self.cycles[i, first]
        steps[:, -1] *= sharing
        return np.tile(steps, (self.repeats[i], 1))


class Sketcher:
    """Makes sketches for cycles of a space.

    Args:
        ascent: Of that space, or of one with fewer steps and no slew limits.
        space: The user's.
        random: Decides everything.
    """

    def __init__(self, ascent: Ascent, space: Space, random: Generator) -> None:
        self.ascent, self.space, self.random = ascent, space, random

    def goal(self, goal: Goal) -> Goal:
        """Without the slew limits, to which so few steps cannot be held."""
        functions = len(goal.level) - self.space.slew_constraints
        ignored = Goal.ignoring(self.ascent.space.slew_constraints)
        return Goal(*(np.append(own[:functions], rest) for own, rest in zip(goal, ignored, strict=True)))

    def draw(self, count: int, goal: Goal, reach: Columns) -> Sketches:
        """Random ones, in one window or in one each, and not yet evaluated."""
        space, slots = self.space, self.ascent.space.steps
        most = min(space.steps, MOST_STEPS)
        rows = self.random.integers(min(2, most), most + 1, count)
        # From once to as often as the steps allow, and mostly once.
        repeats = np.floor((space.steps // rows + 1) ** (self.random.random(count) ** 2)).astype(int)
        repeats = repeats if space.is_cyclic else np.ones_like(repeats)

        # A row stands for several of the user's steps, and may be as short as a thirtieth of the longest.
        stretch = np.append(np.ones(len(space.slew)), space.steps / most)
        high, reach = space.high * stretch, np.broadcast_to(reach * stretch, (count, len(stretch)))
        low = np.append(space.low[:-1], min(space.shortest, high[-1] / 30))
        loose = space._replace(low=low, high=high, steps=slots)
        cycles = loose._replace(reach=reach[:, None]).random_steps(self.random, count, slots)

        starts = Starts.at(cycles, loose._replace(reach=reach), self.goal(goal), LEARNING_RATE)._replace(
            copies=np.arange(slots) * rows[:, None] // slots,
            period=np.array([space.shortest, space.longest]) * space.steps / repeats[:, None],
        )
        return Sketches(
            starts.some_relaxed(self.random), repeats, cycles, np.full(starts.goal.level.shape, np.nan)
        )

    def ascend(self, sketches: Sketches, iterations: int) -> Sketches:
        """The best that each reaches. One iteration only evaluates them."""
        reached = self.ascent.run(sketches.starts, iterations, TOLERANCE)
        starts = sketches.starts._replace(rows=reached.rows)
        return Sketches(starts, sketches.repeats, reached.cycles, reached.outputs)

"""The global search.

Random starts with many steps mostly end on a poor maximum, or on the cycle that does nothing. So starts are
sketches, with few steps of free length. The best of them are cut into the steps that were asked for, and are
then improved for some rounds by changing one feature at a time and ascending again.

The numbers of starts and the learning rates were chosen on the refrigerator of the benchmark.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.random import Generator

from ottojax.control import magnitudes, proposals
from ottojax.control.ascent import Ascent, Starts, join, take
from ottojax.control.goal import Goal, Outputs
from ottojax.control.sketches import TOLERANCE, Sketcher, Sketches
from ottojax.control.space import Columns, Cycle, Cycles, Space

Positions = Int[np.ndarray, " chosen"]
GoalIn = Callable[[Space], Goal]  # the goal in the scales of a window

WAVE, CONTINUED = 256, 64  # sketches that are held at once, and those of them that go on
ITERATIONS = 100
# Each ascent draws its learning rate from a range: a low one refines its cycle, and a high one leaves it. The
# user's own cycle gets one so low that it stays near its maximum.
LEARNING_RATES, GENTLE_RATES = (0.02, 0.1), (0.005, 0.005)
CHILDREN, FEWEST_CHILDREN = 64, 16  # in a round, and for each of its goals
KEPT = 16  # for each goal
SAME = 1e-3  # scores that differ by less, relatively, are taken for one maximum: Adam gets no nearer
PATIENCE = 5  # rounds without a gain, after which the search ends
WINDOWS, SAME_WINDOW = 3, 5.0  # at most so many are tried, until the best sketch fits its own within a factor


class Candidates(NamedTuple):
    """Cycles, their outputs, and the start that each descends from."""

    cycles: Cycles
    outputs: Outputs
    origins: Int[np.ndarray, " cycles"]


def ranked(scores: Float[np.ndarray, " cycles"]) -> tuple[Positions, Positions]:
    """Positions by falling score: one for each maximum, and then those that repeat a maximum."""
    order = np.argsort(-scores, kind="stable")
    values = np.maximum(scores[order], -1e100)
    bins = np.floor((values[0] - values) / (SAME * abs(values[0]) + 1e-12))
    new = np.append(True, np.diff(bins) > 0)
    return order[new], order[~new]


class Search:
    """The best cycles so far.

    Args:
        ascent: In the user's space.
        sketch_ascent: One with fewer steps and no slew limits, or the same.
        random: Decides everything.
        advance: Is called after each wave of starts and each round.

    Attributes:
        goals: Those for which cycles are kept.
        candidates: The cycles that are kept.
        values: The best first output that each start has led to, within the constraints of the first goal.
    """

    candidates: Candidates

    def __init__(
        self, ascent: Ascent, sketch_ascent: Ascent, random: Generator, advance: Callable[[], None]
    ) -> None:
        self._ascent, self._space, self._random, self._advance = ascent, ascent.space, random, advance
        self._sketcher = Sketcher(sketch_ascent, ascent.space, random)
        self._reaches: list[Columns] = []
        self.goals: list[Goal] = []
        self.values = np.empty(0)

    def begin(self, starts: int, goal_in: GoalIn) -> None:
        """Random starts for one more goal, in waves. The first wave also finds its window."""
        window, goal, sketches = self._first_wave(min(starts, WAVE), goal_in)
        self._reaches.append(window.reach)
        self.goals.append(goal)
        for done in range(0, starts, WAVE):
            if done:
                sketches = self._wave(min(WAVE, starts - done), goal, window.reach)
            scores = self._sketcher.goal(goal).score(sketches.outputs)
            best = np.concatenate(ranked(scores))[: min(CONTINUED, starts - done)]
            cycles = [proposals.recut(self._random, window, sketches.whole_cycle(i)) for i in best]
            self._ascend(cycles, goal, window.reach, self._new_origins(len(cycles)), LEARNING_RATES)
            self._advance()

    def begin_at(self, cycle: Cycle, goal_in: GoalIn) -> None:
        """Ascend from the user's own cycle, in a window of its own size."""
        space = self._space
        cycle = space.nearest(
            cycle if len(cycle) == space.steps else proposals.recut(self._random, space, cycle)
        )
        goal = self.goals[0] if self.goals else goal_in(space)
        start = Starts.at(cycle[None], space, goal)
        (outputs,) = self._ascent.evaluate(start, TOLERANCE).outputs
        window = space._replace(reach=magnitudes.reach_around(self._ascent, start, outputs, space))
        if np.isfinite(window.reach).any():
            goal = goal_in(window)
        self._reaches.append(window.reach)
        self.goals = self.goals or [goal]
        self._ascend([cycle], goal, window.reach, self._new_origins(1), GENTLE_RATES, may_relax=False)

    def improve(self, rounds: int) -> None:
        """Change the best cycles and ascend again, until that gains nothing."""
        records = []
        for done in range(rounds):
            record = np.array([goal.score(self.candidates.outputs).max() for goal in self.goals])
            records.append(record.clip(min=-1e100))
            recent_gain = records[-1] - records[-1 - PATIENCE] if done >= PATIENCE else np.inf
            if (recent_gain > SAME / 10 * abs(records[-1])).any():
                self._round(done / rounds)
            self._advance()
        if rounds and self._space.discrete.any():
            self._try_single_steps()

    def _try_single_steps(self) -> None:
        """Give one step of a best cycle another choice and ascend, for every step, until none gains."""
        for goal in self.goals:
            record = -np.inf
            for _ in range(self._space.steps):
                scores = goal.score(self.candidates.outputs)
                if not scores.max() > record + SAME / 10 * abs(scores.max()):
                    break
                record, best = scores.max(), scores.argmax()
                others = proposals.with_other_choices(self._space, self.candidates.cycles[best])
                tried = [others[i] for i in self._random.permutation(len(others))[:WAVE]]
                if tried:
                    origins = self.candidates.origins[[best] * len(tried)]
                    self._ascend(tried, goal, self._reaches[0], origins, LEARNING_RATES, may_relax=False)

    def _wave(self, count: int, goal: Goal, reach: Columns) -> Sketches:
        reach = magnitudes.some_wider(self._random, np.tile(reach, (count, 1)))
        return self._sketcher.ascend(self._sketcher.draw(count, goal, reach), ITERATIONS)

    def _first_wave(self, count: int, goal_in: GoalIn) -> tuple[Space, Goal, Sketches]:
        """The window of the best sketch, the goal in its scales, and all sketches on the way to it."""
        sketcher, window, goal = self._sketcher, self._space, goal_in(self._space)
        sketches = self._wave(count, goal, window.reach)
        if not window.wide.any():
            return window, goal, sketches

        def leaders(wave: Sketches) -> Sketches:
            return take(wave, ranked(sketcher.goal(goal).score(wave.outputs))[0][:KEPT])

        best = magnitudes.best_of_any_size(sketcher, goal, leaders(sketches), count)
        for _ in range(WINDOWS):
            if best is None:
                break
            sketches = join(sketches, best)
            reach = magnitudes.reach_around(sketcher.ascent, best.starts, best.outputs[0], self._space)
            if ((reach <= SAME_WINDOW * window.reach) & (window.reach <= SAME_WINDOW * reach)).all():
                break
            window = window._replace(reach=reach)
            goal = goal_in(window)
            wave = self._wave(count, goal, reach)
            sketches = join(sketches, wave)
            best = magnitudes.best_of(sketcher, goal, join(best, leaders(wave)))
        return window, goal, sketches

    def _round(self, progress: float) -> None:
        """Children of the best cycles for each goal. As the rounds go by, the very best get more of them."""
        random, (cycles, outputs, origins) = self._random, self.candidates
        each = max(CHILDREN // len(self.goals), FEWEST_CHILDREN)
        orders = [ranked(goal.score(outputs))[0][:KEPT] for goal in self.goals]
        # The children take turns in the windows of the objectives and of the user's own cycle.
        reach = np.resize(self._reaches, (each * len(orders), len(self._space.low)))
        reach = magnitudes.some_wider(random, reach)
        children, parents = [], []
        for i, order in enumerate(orders):
            # The best for this goal and for its neighbours go unchanged, so a good cycle spreads along a
            # front.
            unchanged = [other[0] for other in orders[max(i - 1, 0) : i + 2]]
            children += [*cycles[unchanged]]
            ranks = random.random((each - len(unchanged), 2)) ** (1 + 3 * progress) * len(order)
            pairs = order[ranks.astype(int)]
            for parent, other in pairs:
                window = self._space._replace(reach=reach[len(children)])
                children.append(proposals.changed(random, window, cycles[parent], cycles[other]))
            parents += [*unchanged, *pairs[:, 0]]
        goals = Goal(*(np.repeat(field, each, axis=0) for field in zip(*self.goals, strict=True)))
        self._ascend(children, goals, reach, origins[parents], LEARNING_RATES)

    def _ascend(
        self,
        cycles: list[Cycle],
        goal: Goal,
        reach: Columns,
        origins: Positions,
        rates: tuple[float, float],
        may_relax: bool = True,
    ) -> None:
        """Ascend from cycles of the user's number of steps, and keep the best."""
        allowed = np.array([self._space.nearest(cycle) for cycle in cycles])
        learning_rates = np.exp(self._random.uniform(np.log(rates[0]), np.log(rates[1]), len(cycles)))
        starts = Starts.at(allowed, self._space._replace(reach=reach), goal, learning_rates)
        starts = starts.some_relaxed(self._random) if may_relax else starts
        reached = self._ascent.run(starts, ITERATIONS, TOLERANCE)

        within = (self.goals[0].violations(reached.outputs) <= SAME).all(axis=1)
        np.fmax.at(self.values, origins[within], reached.outputs[within, 0])
        found = Candidates(reached.rows, reached.outputs, origins)
        if hasattr(self, "candidates"):
            found = join(self.candidates, found)
        best = [ranked(each.score(found.outputs))[0][:KEPT] for each in self.goals]
        self.candidates = take(found, np.unique(np.concatenate(best)))

    def _new_origins(self, count: int) -> Positions:
        self.values = np.append(self.values, np.full(count, np.nan))
        return np.arange(len(self.values) - count, len(self.values))

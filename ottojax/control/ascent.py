"""Gradient ascent with optax's Adam, from many starts side by side. It is all that a search compiles."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import Executor
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import ArrayLike, Float, Int
from numpy.random import Generator

from ottojax.compiler.batches import over_batches
from ottojax.compiler.options import Tuned, jit_threaded
from ottojax.compiler.promotion import with_standard_promotion
from ottojax.control.goal import Goal, Outputs
from ottojax.control.space import Choices, Columns, Cycle, Cycles, Space, is_discrete, step_units, to_choices

# The outputs of one cycle at a tolerance, or NaN. It is a pytree, such as a `Model`.
Measure = Callable[[Array, Array], Array]
Batch = TypeVar("Batch")

# An ascent has about 100 iterations, so Adam's averages run over 5 and 20, where its defaults take 10 and
# 1,000. Outputs are in their own scale, so eps only keeps 0/0 away.
ADAM = optax.scale_by_adam(b1=0.8, b2=0.95, eps=1e-12)
# The learning rate falls along a cosine to this part of the first, which sets how near a start gets.
LAST_RATE = 0.02
# The method of multipliers updates them after each full maximisation. Here they take this part of that update
# in each iteration, so that they change over 20, which is slower than Adam's momentum.
MULTIPLIER_RATE = 0.05
RELAXED = 0.4  # of the iterations. The learning rate has then fallen by only a third
PROGRAMS_KEPT = 8  # a search has one or two, of some tens of megabytes each


class Starts(NamedTuple):
    """Where ascents begin, and their rules. Each field has the starts on its first axis.

    Attributes:
        rows: The values that are varied.
        goal: What is maximised.
        learning_rate: The first one, in `step_units`.
        copies: For each step of the cycle, the row that it is. Steps that are one row share its duration.
        low: The lowest values of a row.
        high: The highest.
        reach: Of the window, which sets the size of Adam's steps.
        period: The shortest and the longest. Durations are stretched together to fit.
        choices: As in `Space`.
        relaxed: The part of the iterations in which a value may move between its choices. It then goes to the
            nearest, and stays.
    """

    rows: Cycles
    goal: Goal
    learning_rate: Float[np.ndarray, " starts"]
    copies: Int[np.ndarray, "starts steps"]
    low: Columns
    high: Columns
    reach: Columns
    period: Float[np.ndarray, "starts 2"]
    choices: Choices
    relaxed: Float[np.ndarray, " starts"]

    @classmethod
    def at(cls, cycles: Cycles, space: Space, goal: Goal, learning_rate: ArrayLike = 0.0) -> "Starts":
        """With a row for each step, and any period."""

        def each(values: np.ndarray) -> np.ndarray:
            return np.broadcast_to(values, (len(cycles), np.shape(values)[-1]))

        rates = np.broadcast_to(learning_rate, len(cycles))
        any_period = np.array([0, np.inf])
        limits = map(each, (np.arange(space.steps), space.low, space.high, space.reach, any_period))
        choices = np.broadcast_to(space.choices, (len(cycles), *space.choices.shape))
        return cls._make([cycles, Goal(*map(each, goal)), rates, *limits, choices, np.zeros(len(cycles))])

    def some_relaxed(self, random: Generator) -> "Starts":
        """Half of them may first move between their choices, which can shift a switch by many steps."""
        if not self.choices.size:
            return self
        return self._replace(relaxed=RELAXED * random.integers(2, size=len(self.rows)))

    def moved_to(self, rows: Cycles) -> "Starts":
        """Each start several times in a row, at other values."""
        repeated = take(self, np.arange(len(self.rows)).repeat(len(rows) // len(self.rows)))
        return repeated._replace(rows=rows)


class Reached(NamedTuple):
    """The best that each start saw: its rows, their cycle, the outputs, and the Lagrangian's gradient."""

    rows: Cycles
    cycles: Cycles
    outputs: Outputs
    gradient: Cycles


def take(batch: Batch, which: int | slice | Int[np.ndarray, " chosen"]) -> Batch:
    """From the first axis of each array in a pytree."""
    return jax.tree.map(lambda x: x[which], batch)


def join(*batches: Batch) -> Batch:
    """Pytrees of arrays, end to end."""
    return jax.tree.map(lambda *parts: np.concatenate(parts), *batches)


class Ascent:
    """Runs any number of starts, in batches of one size, so that there is one program and memory is bounded.

    Args:
        measure: The outputs of a cycle.
        space: The limits of the cycles that it takes.
        batch: The number of starts in a batch.
        pool: Runs batches at the same time, since one batch of tiny matrices keeps only one core busy.
    """

    def __init__(self, measure: Measure, space: Space, batch: int, pool: Executor) -> None:
        self.space, self._batch, self._pool = space, batch, pool
        numbers, structure = jax.tree.flatten(measure)
        self._numbers = jax.device_put(numbers)
        self._program = _program(structure, (batch, space.steps))
        self._has_run = False

    def run(self, starts: Starts, iterations: int, tolerance: float) -> Reached:
        """The tolerance is that of the limit cycles."""

        def one_batch(batch: Starts) -> Reached:
            reached = self._program(self._numbers, batch, np.int32(iterations), np.float64(tolerance))
            return jax.tree.map(np.asarray, reached)

        return over_batches(one_batch, starts, self._batch, on_host=self._map)

    def compiling(self, goal: Goal) -> contextlib.AbstractContextManager[object]:
        """Within this, the program compiles in another thread. Any goal of the problem will do."""
        cycles = np.zeros((self._batch, self.space.steps, len(self.space.low)))
        return self._program.compiling(
            self._numbers, Starts.at(cycles, self.space, goal), np.int32(1), np.float64(1)
        )

    def evaluate(self, starts: Starts, tolerance: float) -> Reached:
        """The outputs and gradients where the starts are."""
        return self.run(starts, 1, tolerance)

    def _map(self, function: Callable[[Starts], Reached], batches: Iterable[Starts]) -> Iterable[Reached]:
        first, *rest = batches
        if self._has_run and rest:
            return self._pool.map(function, [first, *rest])
        # The first call may compile, which threads would each do for themselves.
        reached, self._has_run = function(first), True
        return [reached, *self._pool.map(function, rest)]


@functools.lru_cache(PROGRAMS_KEPT)
def _program(structure: jax.tree_util.PyTreeDef, shape: Hashable) -> Tuned[Reached]:
    """For all measures of this structure. The shape is in the key so that each entry is one program."""

    def ascend(numbers: list[Array], starts: Starts, iterations: Array, tolerance: Array) -> Reached:
        measure = structure.unflatten(numbers)
        return jax.vmap(lambda start: _ascend(measure, start, iterations, tolerance))(starts)

    return jit_threaded(ascend)


class _State(NamedTuple):
    """Of one start's loop. Its arrays are traced, and have the types of the host's that they stand for."""

    rows: Cycle
    multiplier: Outputs
    adam: optax.OptState
    best: Reached
    best_score: Array


@with_standard_promotion
def _ascend(measure: Measure, start: Starts, iterations: Array, tolerance: Array) -> Reached:
    """One start, whose fields are traced and have no first axis."""
    choices, has_choices = jnp.asarray(start.choices), start.choices.size > 0

    def outputs_and_cycle(rows: Array) -> tuple[Array, Array]:
        cycle = _cycle(rows, start)
        return measure(cycle, tolerance), cycle

    def iterate(i: Array, state: _State) -> _State:
        goal = start.goal._replace(multiplier=state.multiplier)
        outputs, pull_back, cycle = jax.vjp(outputs_and_cycle, state.rows, has_aux=True)
        weights = goal.weights(outputs, jnp)
        (gradient,) = pull_back(weights / goal.scale)

        score = start.goal.score(outputs, jnp)
        is_allowed = (to_choices(state.rows, start.choices, jnp) == state.rows).all() if has_choices else True
        improved = (score > state.best_score) & is_allowed | (i == 0)
        here = Reached._make([state.rows, cycle, outputs, gradient])
        best = jax.tree.map(lambda new, old: jnp.where(improved, new, old), here, state.best)

        usable = (score > -jnp.inf) & jnp.isfinite(gradient).all()
        units = step_units(state.rows, start.low, start.high, start.reach, jnp)
        if has_choices:
            units *= ~is_discrete(start.choices, jnp)[None] | (i < start.relaxed * iterations)
        direction, adam = ADAM.update(jnp.where(usable, gradient * units, 0), state.adam)
        remaining = (1 + jnp.cos(jnp.pi * i / iterations)) / 2
        rate = start.learning_rate * (LAST_RATE + (1 - LAST_RATE) * remaining)
        forward = jnp.clip(state.rows + rate * units * direction, start.low, start.high)
        # From a cycle that has no value, the way leads half back to the best one.
        rows = jnp.where(usable, forward, (state.rows + best.rows) / 2)
        if has_choices:
            rows = jnp.where(i + 1 < start.relaxed * iterations, rows, to_choices(rows, choices, jnp))
        multiplier = state.multiplier + jnp.where(usable, MULTIPLIER_RATE * (weights - state.multiplier), 0)
        return _State(cast(Cycle, rows), multiplier, adam, best, jnp.where(improved, score, state.best_score))

    unset = Reached(start.rows, start.rows, start.goal.level, start.rows)  # the first iteration replaces it
    lowest = jnp.full_like(start.learning_rate, -jnp.inf)
    first = _State(start.rows, start.goal.multiplier, ADAM.init(start.rows), unset, lowest)
    return jax.lax.fori_loop(0, iterations, iterate, first).best


def _cycle(rows: Float[Array, "steps columns"], start: Starts) -> Float[Array, "steps columns"]:
    """The steps that the rows stand for."""
    steps = rows[start.copies]
    sharing = (start.copies[:, None] == start.copies).sum(axis=1)
    durations = steps[:, -1] / sharing
    total, (shortest, longest) = durations.sum(), start.period
    # Not `clip`, which halves the derivative on a limit.
    period = jnp.where(total < shortest, shortest, jnp.where(total > longest, longest, total))
    durations = jnp.where(period == total, durations, durations * (period / total))
    return jnp.column_stack([steps[:, :-1], durations])

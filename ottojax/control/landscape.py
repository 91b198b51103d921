"""The user's functions of a cycle, compiled once with optax's Adam, for any number of cycles side by side."""

import threading
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from ottojax.compiler.fusion import many_loops
from ottojax.compiler.promotion import with_standard_promotion
from ottojax.control.space import Space

FINE = 10.0  # what a unit of violation costs in a ranking; the polish then removes it
DUAL_RATE = 0.05  # the part of a full update of the multipliers that each iteration takes
ADAM = optax.scale_by_adam(b1=0.8, b2=0.95, eps=1e-12)


class Goal(NamedTuple):
    """What to maximise, as an augmented Lagrangian of the outputs (output − floor)/scale.

    An objective has multiplier 1 and no penalty. A constraint has a penalty. What has neither is ignored.
    """

    multiplier: Any
    penalty: Any
    floor: Any
    scale: Any

    def scaled(self, outputs: Any, library: Any = np) -> Any:
        """Zero for what is ignored, even if it is NaN."""
        return library.where(
            (self.multiplier > 0) | (self.penalty > 0), (outputs - self.floor) / self.scale, 0
        )

    def weights(self, outputs: Any, library: Any = np) -> Any:
        """The slope of the Lagrangian in each scaled output."""
        return library.maximum(self.multiplier - self.penalty * self.scaled(outputs, library), 0)

    def score(self, outputs: Any, library: Any = np) -> Any:
        """The objective less a fine for each violation. −∞ for a cycle that has no value."""
        scaled = self.scaled(outputs, library)
        terms = library.where(self.penalty > 0, FINE * library.minimum(scaled, 0), scaled)
        return library.where(library.isfinite(scaled).all(axis=-1), terms.sum(axis=-1), -np.inf)


class Climbers(NamedTuple):
    """Starts, each on the first axis.

    Attributes:
        points: In the unit box.
        goal: Of each.
        rate: Adam's first learning rate.
        copies: For each step, the row of the point that it is. Steps that are one row share its duration.
        duration: The shortest and longest of a row.
        period: The shortest and longest. Durations are stretched together to fit.
    """

    points: Any
    goal: Goal
    rate: Any
    copies: Any
    duration: Any
    period: Any


class Summit(NamedTuple):
    """The best that each climber saw: the point, its cycle, the outputs, and the Lagrangian's gradient."""

    points: Any
    cycles: Any
    outputs: Any
    gradient: Any


class Landscape:
    """Climbs from any number of starts, in batches of one size, so that memory is bounded.

    Args:
        measure: The outputs of one cycle at a tolerance, or NaN.
        space: The limits.
        rows: The size of a batch.
        pool: Runs batches at the same time, since one batch of tiny matrices keeps only one core busy.
    """

    def __init__(
        self, measure: Callable[[Array, Array], Array], space: Space, rows: int, pool: Executor
    ) -> None:
        self.space, self.rows, self._measure, self._pool = space, rows, measure, pool
        self._compiled: Any = None
        self._lock = threading.Lock()

    def climb(self, climbers: Climbers, iterations: int, tolerance: float) -> Summit:
        """One iteration only evaluates."""
        count = len(climbers.points)
        batches = [
            np.arange(first, first + self.rows).clip(max=count - 1) for first in range(0, count, self.rows)
        ]

        def run(rows: np.ndarray) -> Summit:
            arguments = jax.tree.map(lambda x: x[rows], climbers), np.int32(iterations), np.float64(tolerance)
            with jax.enable_x64(True):  # each thread has its own setting
                with self._lock:
                    if self._compiled is None:
                        self._compiled = (
                            jax.jit(jax.vmap(self._climb, (0, None, None)))
                            .lower(*arguments)
                            .compile(many_loops())
                        )
                return jax.tree.map(np.asarray, self._compiled(*arguments))

        parts = [run(batches[0])] if len(batches) == 1 else self._pool.map(run, batches)
        return jax.tree.map(lambda *x: np.concatenate(x)[:count], *parts)

    def starts(self, points: np.ndarray, goal: Goal, rate: Any = 0.0) -> Climbers:
        """Climbers in the user's own space."""
        space = self.space
        rows = (*goal, np.arange(space.steps), [space.shortest, space.longest], [0, np.inf])
        *fields, copies, duration, period = (np.broadcast_to(x, (len(points), np.shape(x)[-1])) for x in rows)
        return Climbers(points, Goal(*fields), np.broadcast_to(rate, len(points)), copies, duration, period)

    @with_standard_promotion
    def _climb(self, start: Climbers, iterations: Array, tolerance: Array) -> Summit:
        space = self.space._replace(shortest=start.duration[0], longest=start.duration[1])
        shares = jnp.bincount(start.copies, length=space.steps)[start.copies]

        def measured(point: Array) -> tuple[Array, Array]:
            cycle = space.from_box(point, jnp)[start.copies]
            durations = cycle[:, -1] / shares
            total = durations.sum()
            fitted = jnp.where(total < start.period[0], start.period[0], jnp.minimum(total, start.period[1]))
            cycle = cycle.at[:, -1].set(jnp.where(fitted == total, durations, durations * (fitted / total)))
            return self._measure(cycle, tolerance), cycle

        def step(i: Array, state: Any) -> Any:
            point, goal, memory, best, record = state
            outputs, pull, cycle = jax.vjp(measured, point, has_aux=True)
            weights = goal.weights(outputs, jnp)
            gradient = pull(weights / goal.scale)[0]
            score = start.goal.score(outputs, jnp)
            sound = (score > -jnp.inf) & jnp.isfinite(gradient).all()
            better = (score > record) | (i == 0)
            best = jax.tree.map(
                lambda *x: jnp.where(better, *x), Summit(point, cycle, outputs, gradient), best
            )

            direction, memory = ADAM.update(jnp.where(sound, gradient, 0), memory)
            rate = start.rate * (0.02 + 0.49 * (1 + jnp.cos(jnp.pi * i / iterations)))
            # A climber that has lost its footing retreats towards its best point.
            point = jnp.where(sound, jnp.clip(point + rate * direction, 0, 1), (point + best.points) / 2)
            moved = jnp.where(sound, DUAL_RATE * (weights - goal.multiplier), 0)
            return (
                point,
                goal._replace(multiplier=goal.multiplier + moved),
                memory,
                best,
                jnp.maximum(score, record),
            )

        blank = Summit(start.points, start.points, start.goal.floor, start.points)
        state = start.points, start.goal, ADAM.init(start.points), blank, -jnp.inf * jnp.ones_like(start.rate)
        return jax.lax.fori_loop(0, iterations, step, state)[3]

"""A user's control problem: checked, scaled and ready to search."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ottojax import machines
from ottojax.compiler.derivatives import differentiated_as
from ottojax.compiler.promotion import with_standard_promotion
from ottojax.control import search
from ottojax.control.landscape import Goal, Landscape
from ottojax.control.polish import Polished, polish
from ottojax.control.results import BestCycle
from ottojax.control.space import Space

Function = Callable[[machines.Flows], Any]

PENALTY = 10.0  # of a constraint during the search
BATCH_BYTES = 2**27  # about what one batch may take
MAX_THREADS = 8


class Problem:
    """Its outputs are the objectives, then the constraints, then the leeway of each slew limit."""

    def __init__(
        self,
        objectives: dict[str, Function],
        constraints: Sequence[Function],
        stroke: Callable[..., machines.Stroke],
        names: list[str],
        space: Space,
        noise: bool | None,
        pool: ThreadPoolExecutor,
    ) -> None:
        self._functions = {**objectives, **{f"constraint {i}": c for i, c in enumerate(constraints)}}
        for name, function in {**self._functions, "stroke": stroke}.items():
            if not callable(function):
                raise ValueError(f"{name} must be a function, not {type(function).__name__}")
        self._stroke, self._names, self._objectives, self._pool, self.space = (
            stroke,
            names,
            len(objectives),
            pool,
            space,
        )

        middle = space.from_box(np.full((space.steps, len(names) + 1), 0.5))
        self._flows_like = jax.eval_shape(lambda cycle: self._flows(cycle, False, None), middle)
        levels, baths = len(self._flows_like.state), len(self._flows_like.currents)
        self._tolerance = 1e-8 if self._is_driven(middle) else 1e-9  # the defaults of limit_cycle
        self._noise = self._needs_noise() if noise is None else noise
        self._check_outputs(self._noise)

        # Some sixty copies of each step's propagator are alive at once.
        each = 60 * 8 * levels**4 * (baths + 3 if self._noise else 1)
        most = 32 if jax.default_backend() == "cpu" else search.WAVE

        def landscape(space: Space) -> Landscape:
            rows = 2 ** int(np.log2(np.clip(BATCH_BYTES * most / 32 / (each * space.steps), 1, most)))
            return Landscape(
                lambda cycle, tolerance: self._measure(space, cycle, tolerance), space, rows, pool
            )

        self.landscape = self.sketches = landscape(space)
        # Sketches get code of their own where it saves more than it takes to compile.
        if (space.steps - search.SKETCH_STEPS) * levels**3 > 300:
            self.sketches = landscape(
                space._replace(steps=search.SKETCH_STEPS, slew=np.inf * np.ones(len(names)))
            )

    def goals(self, random: np.random.Generator) -> list[Goal]:
        """For each objective, the goal of maximising it. The scales are the spreads among random cycles."""
        points = search.random_points(random, self.space, 64)
        slews = np.tile(
            np.tile((self.space.high - self.space.low)[np.isfinite(self.space.slew)], self.space.steps), 4
        )
        count = len(self._functions) + len(slews)
        idle = Goal._make([*np.zeros((3, count)), np.ones(count)])
        outputs = self.landscape.climb(self.landscape.starts(points, idle), 1, search.TOLERANCE).outputs
        floor, scale = np.zeros(count), np.ones(count)
        scale[len(self._functions) :] = np.where(slews > 0, slews, 1)
        floor[len(self._functions) :] = -1e-15 * slews  # the rounding of a control
        for i, column in enumerate(outputs.T[: len(self._functions)]):
            if (finite := column[np.isfinite(column)]).size:
                low, high = np.quantile(finite, [0.1, 0.9])
                scale[i] = high - low or abs(finite).max() or 1
                floor[i] = high if i < self._objectives else 0
        penalty = PENALTY * (np.arange(count) >= self._objectives)
        return [Goal(np.eye(count)[i], penalty, floor, scale) for i in range(self._objectives)]

    def finish(self, found: search.Found, goals: list[Goal], each: int) -> list[tuple[Polished, int]]:
        """For each goal, the best of its best few after polishing, and the start that it descends from."""

        def best(goal: Goal) -> tuple[Polished, int]:
            scores, tried = goal.score(found.outputs), []
            if scores.max() == -np.inf:
                self._explain_no_value(found.cycles[0])
            for i in search.ranked(scores)[0][:each]:
                if scores[i] >= scores.max() - 0.01 * abs(scores.max()):
                    result = polish(self.landscape, found.cycles[i], found.outputs[i], goal, self._tolerance)
                    tried.append((result, int(found.origins[i])))
                    if (
                        not result.converged
                    ):  # it may have left the constraints, or the cycles that have a value
                        tried.append(
                            (Polished(found.cycles[i], found.outputs[i], False), int(found.origins[i]))
                        )
            return max(tried, key=lambda pair: (_allowed(goal, pair[0].outputs), goal.score(pair[0].outputs)))

        # Not in the landscape's own pool, whose threads these wait for.
        with ThreadPoolExecutor(threads()) as pool:
            return list(pool.map(best, goals))

    @with_standard_promotion
    def report(self, polished: Polished, goal: Goal) -> tuple[BestCycle, np.ndarray]:
        """The result, and the user's functions of it, from a fresh solve of the cycle as it is returned."""
        cycle = polished.cycle
        if (self.space.leeway(cycle, np) < 0).any():
            cycle = self.space.smoothed(cycle)
        flows = self._solved(cycle)
        outputs = np.asarray(self._outputs(self.space, cycle, flows))
        feasible, steps = _allowed(goal, outputs), self._steps(cycle, np)
        converged = polished.converged and feasible and bool(flows.converged)
        flows = jax.tree.map(lambda x: np.asarray(x)[()], flows)
        best = BestCycle(
            float(outputs[0]),
            steps.controls,
            steps.durations,
            flows,
            converged,
            feasible,
            np.empty(0),
            self._stroke,
        )
        return best, outputs

    def _steps(self, cycle: Any, library: Any) -> machines.Steps:
        controls = dict(zip(self._names, self.space.controls(cycle, library).T, strict=True))
        return machines.Steps(self._stroke, cycle[:, -1], **controls)

    @with_standard_promotion
    def _is_driven(self, cycle: np.ndarray) -> bool:
        operators = []

        def read(cycle: Array) -> None:  # traced, since this cycle's own values may be bad ones
            stroke = self._steps(cycle, jnp)[0]
            operators.append(stroke.hamiltonian)
            operators.extend(x for bath in stroke.baths for x in (bath.coupling, bath.hamiltonian))

        jax.eval_shape(read, cycle)
        return any(map(callable, operators))

    @with_standard_promotion
    def _flows(self, cycle: Array, noise: bool, tolerance: Any) -> machines.Flows:
        steps = self._steps(cycle, jnp)
        return machines.limit_cycle(steps, noise, tolerance=tolerance, varying_temperatures=True)

    def _measure(self, space: Space, cycle: Array, tolerance: Array) -> Array:
        flows = self._flows(cycle, self._noise, tolerance)
        outputs = self._outputs(space, cycle, flows)
        # An optimiser would seek out wrong digits, so what has not converged has no value.
        return differentiated_as(jnp.where(flows.converged, outputs, jnp.nan), outputs)

    def _outputs(self, space: Space, cycle: Any, flows: machines.Flows) -> Array:
        values = []
        for name, function in self._functions.items():
            value = jnp.asarray(function(flows))
            if value.size != 1 or not jnp.issubdtype(value.dtype, jnp.floating):
                hint = ". Write a >= b as a - b" if value.dtype == bool else ""
                raise ValueError(
                    f"{name} must give one real number, not {value.dtype}{list(value.shape)}{hint}"
                )
            values.append(value.reshape(1).astype(float))
        return jnp.concatenate([*values, space.leeway(jnp.asarray(cycle), jnp)])

    @with_standard_promotion
    def _check_outputs(self, noise: bool) -> None:
        flows = self._flows_like
        flows = flows._replace(variances=flows.currents, power_variance=flows.power) if noise else flows
        cycle = np.ones((self.space.steps, len(self._names) + 1))
        try:
            jax.eval_shape(lambda flows: self._outputs(self.space, cycle, flows), flows)
        except KeyError as error:
            raise ValueError(
                f"there is no bath {error}; the baths are {', '.join(map(repr, flows.currents))}"
            ) from error

    def _needs_noise(self) -> bool:
        try:
            self._check_outputs(False)
        except (TypeError, ValueError):
            return True
        return False

    @with_standard_promotion
    def _solved(self, cycle: np.ndarray) -> machines.Flows:
        return machines.limit_cycle(self._steps(cycle, np), self._noise, varying_temperatures=True)

    def _explain_no_value(self, cycle: np.ndarray) -> None:
        with jax.enable_x64(True):
            if not self._solved(cycle).converged:  # this names a bad rate or matrix
                raise ValueError(
                    "no cycle that was tried has one well-defined limit cycle. Is a bath in contact?"
                )
        raise ValueError("the objective or a constraint is NaN or infinite for every cycle that was tried")


def _allowed(goal: Goal, outputs: np.ndarray) -> bool:
    return bool((outputs >= goal.floor)[goal.penalty > 0].all())


def threads() -> int:
    """How many batches run at once."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, MAX_THREADS)


@contextlib.contextmanager
def workers() -> Iterator[ThreadPoolExecutor]:
    """Float64, and threads. An interrupt drops the batches that have not begun."""
    pool = ThreadPoolExecutor(threads())
    try:
        with jax.enable_x64(True):
            yield pool
    finally:
        pool.shutdown(cancel_futures=True)

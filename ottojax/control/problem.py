"""A user's control problem: from their functions to goals, and from the search's candidates to a result."""

import dataclasses
import itertools
import math
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import NoReturn, cast

import jax
import numpy as np
from jax import Array
from numpy.random import Generator

from ottojax import machines
from ottojax.arguments.operators import OperatorLike, dims_of
from ottojax.compiler.promotion import with_standard_promotion
from ottojax.control import sketches
from ottojax.control.ascent import Ascent, Starts
from ottojax.control.frozen import FrozenStroke, StrokeFunction
from ottojax.control.goal import PENALTY, Goal, Outputs
from ottojax.control.inputs import given_state, require_functions
from ottojax.control.model import Function, Model, Question, Result, result_of, trace_functions
from ottojax.control.polish import Polished, polish
from ottojax.control.results import BestCycle
from ottojax.control.search import Candidates, ranked
from ottojax.control.space import Cycle, Space
from ottojax.control.workers import batch_size, workers

SAMPLES = 64  # random cycles, whose spread gives each output its scale
RIVAL = 0.01  # a candidate is polished if its score is this near the best, since polishing gains no more
# Sketches get a program of their own if (the steps that they lack) × levels³ is above this. It then saves
# more time than it takes to compile.
WORTH_A_PROGRAM = 300


class Problem:
    """Its outputs are the objectives, the constraints, the equalities, and the margins of the slew limits.

    The user's functions are traced here, and are not called again.

    Attributes:
        ascent: For cycles of the space.
        sketch_ascent: For sketches.
    """

    def __init__(
        self,
        objectives: Mapping[str, Function],
        constraints: Mapping[str, Function],
        equalities: Mapping[str, Function],
        stroke: StrokeFunction,
        names: list[str],
        space: Space,
        noise: bool | None,
        equation: str,
        state: OperatorLike | None,
        pool: Executor,
    ) -> None:
        functions = {**objectives, **constraints, **equalities}
        require_functions({**functions, "stroke": stroke})
        self._names, self._space, self._stroke = names, space, FrozenStroke(stroke, names)
        if noise and state is not None:
            raise ValueError("noise is that of a limit cycle, so it cannot go with state")
        question = Question(None if state is None else given_state(state), bool(noise), equation)
        counts = len(objectives), len(constraints), len(equalities), space.slew_constraints
        self._kinds = np.repeat(["objective", "constraint", "equality", "slew"], counts)

        if self._stroke.has_dims or dims_of("state", state):  # only the originals show whether they agree
            original = dataclasses.replace(question, state=state)  # type: ignore[arg-type]
            jax.eval_shape(lambda cycle: self._solve(cycle, stroke, original), self._cycle_like)
        like = self._result_like(question)
        try:
            formulas = trace_functions(functions, like)
        except (TypeError, ValueError):  # as they fail if they use a variance that is not there
            if noise is not None or state is not None:
                raise
            like = self._result_like(question := dataclasses.replace(question, noise=True))
            formulas = trace_functions(functions, like)
        self._model = Model(self._stroke.formula, formulas, question, space.slew, space.slew_limited)
        is_driven = self._stroke.is_driven or equation == "floquet"
        self._tolerance = 1e-8 if is_driven else 1e-9  # the defaults of `limit_cycle`

        levels, propagators = _size(like, question.noise)
        self.ascent = Ascent(self._model, space, batch_size(levels, space.steps, propagators), pool)
        self.sketch_ascent = self.ascent
        if (space.steps - sketches.MOST_STEPS) * levels**3 > WORTH_A_PROGRAM:
            few = space._replace(steps=sketches.MOST_STEPS, slew=np.full(len(names), np.inf))
            model = dataclasses.replace(self._model, slew_limited=())
            self.sketch_ascent = Ascent(model, few, batch_size(levels, few.steps, propagators), pool)

        # The last solve is a program of its own. A cycle of NaN compiles it, and can give no warning.
        with self.ascent.compiling(Goal.ignoring(len(self._kinds))):
            self._solve(np.full(self._cycle_like.shape, np.nan), self._stroke, self._model.question)

    def goal(self, objective: int, random: Generator, window: Space) -> Goal:
        """That of maximising one objective. The scales are the spreads among random cycles in a window."""
        ignoring, kinds = Goal.ignoring(len(self._kinds)), self._kinds
        starts = Starts.at(window.random_steps(random, SAMPLES, window.steps), window, ignoring)
        outputs = self.ascent.evaluate(starts, sketches.TOLERANCE).outputs

        level, scale = np.zeros(len(kinds)), np.ones(len(kinds))
        for i in np.flatnonzero(kinds != "slew"):
            if (finite := outputs[np.isfinite(outputs[:, i]), i]).size:
                low, high = np.quantile(finite, [0.1, 0.9])
                scale[i] = high - low or abs(finite).max() or 1
                # Scores are compared relatively, so a constant that is added to an objective must drop out.
                level[i] = high if kinds[i] == "objective" else 0
        lowest, highest = window.window
        widths = np.where(highest > lowest, highest - lowest, 1)[list(window.slew_limited)]
        scale[kinds == "slew"] = np.resize(widths, window.slew_constraints)

        equal = kinds == "equality"
        for i, j in itertools.combinations(np.flatnonzero(kinds == "constraint"), 2):
            if _are_opposite(outputs[:, i], outputs[:, j]):  # both cannot hold with a margin
                equal[[i, j]] = True
        return Goal(np.eye(len(kinds))[objective], PENALTY * (kinds != "objective"), level, scale, equal)

    def finish(self, candidates: Candidates, goals: list[Goal], each: int) -> list[tuple[Polished, int]]:
        """For each goal, the best of its best few after polishing, and the start that it descends from."""
        for goal in goals:
            if goal.score(candidates.outputs).max() == -np.inf:
                self._explain_no_value(candidates.cycles[0])

        def best(goal: Goal) -> tuple[Polished, int]:
            scores, results = goal.score(candidates.outputs), []
            for i in ranked(scores)[0][:each]:
                if scores[i] < scores.max() - RIVAL * abs(scores.max()):
                    break
                cycle, outputs, origin = (field[i] for field in candidates)
                polished = polish(self.ascent, cycle, outputs, goal, self._tolerance)
                results.append((polished, int(origin)))
                if polished.verdict == "not a maximum":  # it may have left the constraints
                    results.append((polished._replace(cycle=cycle, outputs=outputs), int(origin)))
            return max(results, key=lambda result: _merit(result[0], goal))

        with workers() as pool:  # not the ascent's own threads, for which these wait
            return list(pool.map(best, goals)) if len(goals) > 1 else [best(goals[0])]

    def report(self, polished: Polished, goal: Goal) -> tuple[BestCycle, Outputs]:
        """The result and its outputs, from a fresh solve of the cycle as it is returned."""
        space, cycle = self._space, self._space.nearest(polished.cycle)
        flows = self._solve(cycle, self._stroke, self._model.question)
        outputs = np.append([float(value) for value in self._model.values(flows)], space.margins(cycle))
        flows = jax.tree.map(lambda x: np.array(x)[()], flows)

        feasible = polished.meets(goal, outputs)
        if not feasible:
            status = machines.Status("infeasible")
        elif flows.converged or polished.verdict == "plateau":  # where the currents may well underflow
            status = machines.Status(polished.verdict)
        else:
            status = flows.status
        best = BestCycle(
            value=float(outputs[0]),
            controls=dict(zip(self._names, cycle[:, :-1].T.copy(), strict=True)),
            durations=cycle[:, -1].copy(),
            flows=cast(machines.Flows, flows),
            converged=bool(status == "converged"),
            feasible=feasible,
            values=np.empty(0),
            _stroke=self._stroke,
            status=status,
            equation=self._model.question.equation,
            state=self._model.question.state,
        )
        return best, outputs

    @property
    def _cycle_like(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((self._space.steps, len(self._space.low)), float)

    def _result_like(self, question: Question) -> Result:
        """The shapes of the result. This also checks the strokes, and the search reuses its trace."""

        def result(cycle: Array, question: Question, tolerance: Array) -> Result:
            return result_of(self._stroke.formula, cycle, question, tolerance)

        return jax.eval_shape(result, self._cycle_like, question, jax.ShapeDtypeStruct((), float))

    @with_standard_promotion
    def _solve(self, cycle: Cycle, stroke: StrokeFunction, question: Question) -> Result:
        return question(
            machines.Steps(stroke, cycle[:, -1], **dict(zip(self._names, cycle[:, :-1].T, strict=True)))
        )

    def _explain_no_value(self, cycle: Cycle) -> NoReturn:
        flows = self._solve(cycle, self._stroke, self._model.question)  # this names a bad rate or matrix
        if not flows.converged:
            if not self._space.is_cyclic:
                what = "no pass that was tried could be solved."
            else:
                what = "no cycle that was tried has one well-defined limit cycle. Is a bath in contact?"
            raise ValueError(f"{what} The status of one is '{flows.status}'. {flows.status.advice}")
        raise ValueError("the objective or a constraint is NaN or infinite for every cycle that was tried")


def _size(like: Result, noise: bool) -> tuple[float, int]:
    """A machine's levels, or those with as many numbers as its moments. And the propagators of a step."""
    state = like.state if isinstance(like, machines.Flows) else like.states
    propagators = (
        len(like.currents) + len(like.particles) + 3 if isinstance(like, machines.Flows) and noise else 1
    )
    if not isinstance(state, machines.GaussianState):
        return len(state), propagators
    degree = 4 if noise else 2
    return math.sqrt(math.comb(len(state.means) + degree, degree)), propagators


def _merit(polished: Polished, goal: Goal) -> tuple[bool, float]:
    return polished.meets(goal, polished.outputs), float(goal.score(polished.outputs))


def _are_opposite(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two functions' values are in one negative ratio, to within the rounding of a long formula."""
    known = np.isfinite(first) & np.isfinite(second)
    first, second = first[known], second[known]
    if len(np.unique(first)) < 4:  # any two constants are in some ratio
        return False
    largest = abs(first).argmax()
    ratio = second[largest] / first[largest]
    rounding = 1e-12 * (abs(second) + np.quantile(abs(second), 0.1))
    return bool(ratio < 0 and (abs(second - ratio * first) <= rounding).all())

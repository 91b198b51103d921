"""What a search returns."""

import contextlib
import dataclasses
import functools
import itertools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ottojax import machines
from ottojax.control.frozen import (
    NOT_PICKLED,
    ChangedError,
    FrozenStroke,
    SavedStroke,
    StrokeFunction,
    pickled,
)
from ottojax.control.model import Question, Result, State
from ottojax.control.profile import Profile, profile


@dataclasses.dataclass(frozen=True, eq=False)
class BestCycle:
    """The best cycle that was found. Its arrays are NumPy's, in float64.

    Attributes:
        value: The objective, from `flows`.
        controls: For each control, its value in each step.
        durations: Of each step.
        flows: `machines.limit_cycle` of this cycle, solved afresh at its default tolerance. After a search
            from a `state`, it is `end`.
        converged: Whether this is a local maximum within all limits. A better cycle may exist elsewhere.
        feasible: Whether every constraint and equality holds. If none was found, this is the nearest.
        values: The best value that each start led to, highest first. Many near the top are a good sign. Only
            starts that went past the first stage are listed, with NaN if one gave no allowed cycle. It is
            empty on a front.
        status: Why it has not converged: "infeasible", "plateau", "not a maximum", or the status of `flows`.
        equation: That of the search. Give it with `strokes` to solve the cycle again.
        state: From which the steps are passed once. None for a cycle.
    """

    value: float
    controls: dict[str, Float[np.ndarray, " steps"]]
    durations: Float[np.ndarray, " steps"]
    flows: machines.Flows = dataclasses.field(repr=False)
    converged: bool
    feasible: bool
    values: Float[np.ndarray, " starts"] = dataclasses.field(repr=False)
    _stroke: StrokeFunction | None = dataclasses.field(repr=False)
    status: machines.Status = dataclasses.field(default=None, kw_only=True)  # type: ignore[assignment]
    equation: str = dataclasses.field(default="secular", kw_only=True, repr=False)
    state: State | None = dataclasses.field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        given = None if self.status is None else machines.Status(self.status)
        if given is not None and (given == "converged") == bool(self.converged):
            status = given
        elif self.converged:
            status = machines.Status("converged")
        elif not self.feasible:
            status = machines.Status("infeasible")
        elif isinstance(self.flows, Result) and not self.flows.converged:
            status = self.flows.status
        else:
            status = machines.Status("not converged")
        vars(self)["status"] = status

    @property
    def end(self) -> machines.Evolution:
        """After a search from a `state`, `machines.one_pass` of these steps, solved afresh."""
        if not isinstance(self.flows, machines.Evolution):
            raise AttributeError("a cycle has no end; read its flows")
        return self.flows

    @property
    def strokes(self) -> machines.Steps:
        """The cycle, for `machines.limit_cycle` and `machines.evolve`, as it was when the search began."""
        if isinstance(self._stroke, SavedStroke):
            vars(self)["_stroke"] = self._restored(self._stroke)
        if self._stroke is None:
            raise ValueError(NOT_PICKLED)
        return machines.Steps(self._stroke, self.durations, **self.controls)

    @functools.cached_property
    def profile(self) -> Profile:
        """The contacts and populations over one period, which `oj.plot` draws."""
        with jax.enable_x64(True):
            start = self.flows.state if self.state is None else self.state
            return profile(self.strokes, start, self.equation)

    def _restored(self, saved: SavedStroke) -> FrozenStroke:
        """A pickle's stroke function. If its operations have changed, it must give the same flows."""
        with contextlib.suppress(ChangedError):
            return saved.as_it_was
        stroke = saved.as_it_is()
        with jax.enable_x64(True):
            steps = machines.Steps(stroke, self.durations, **self.controls)
            noise = isinstance(self.flows, machines.Flows) and self.flows.variances is not None
            flows = Question(self.state, noise, self.equation)(steps)
        if not _agree(flows, self.flows):
            raise ChangedError
        return stroke

    def __getstate__(self) -> dict[str, object]:
        state = dict(vars(self))
        with contextlib.suppress(ValueError):  # so that it can be drawn wherever it is opened
            state["profile"] = self.profile
        if not isinstance(self._stroke, FrozenStroke | SavedStroke) and pickled(self._stroke) is None:
            state["_stroke"] = None
        return state

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        if "status" not in state:  # from a release whose pickles held the function, and no record of it
            self.__post_init__()
            if self._stroke is not None:
                vars(self)["_stroke"] = SavedStroke(pickled(self._stroke), tuple(self.controls), {})


class Front(NamedTuple):
    """The best trade-offs between two objectives. No point is better than another in both.

    Attributes:
        first: The first objective at each point, falling.
        second: The second, rising.
        cycles: The cycle at each point. Its `value` is the first objective.
        converged: Whether each is a local maximum of the first objective at its level of the second.
    """

    first: Float[np.ndarray, " points"]
    second: Float[np.ndarray, " points"]
    cycles: tuple[BestCycle, ...]
    converged: Bool[np.ndarray, " points"]

    @property
    def status(self) -> machines.Status:
        """For each point, why it has not converged."""
        codes = np.where(
            self.converged, int(machines.Status("converged")), int(machines.Status("not converged"))
        )
        for i, cycle in enumerate(self.cycles):
            if not (self.converged[i] or cycle.converged):
                codes[i] = int(cycle.status)
        return machines.Status(codes)


def _agree(one: Result, other: Result) -> bool:
    """Within ten times the largest default tolerance of a limit cycle, or the error that they state."""

    def same_state(first: State, second: State) -> bool:
        pairs = itertools.zip_longest(jax.tree.leaves(first), jax.tree.leaves(second))
        return all(np.shape(a) == np.shape(b) and np.allclose(a, b, rtol=1e-7, atol=1e-7) for a, b in pairs)

    def close(first: dict[str, jax.Array], second: dict[str, jax.Array], error: float) -> bool:
        values = np.array([[first[name], second[name]] for name in first], float).reshape(-1, 2)
        return bool((abs(np.diff(values)) <= 1e-7 * abs(values).max(initial=0) + error).all())

    if isinstance(one, machines.Evolution) or isinstance(other, machines.Evolution):
        assert isinstance(one, machines.Evolution) and isinstance(other, machines.Evolution)  # noqa: PT018
        return (
            set(one.heat) == set(other.heat)
            and same_state(one.states, other.states)
            and close(one.heat, other.heat, 0.0)
        )
    return (
        set(one.currents) == set(other.currents)
        and same_state(one.state, other.state)
        and close(one.currents, other.currents, float(one.current_error) + float(other.current_error))
        and close(one.variances or {}, other.variances or {}, 0.0)
    )

"""Descent and then Newton's method, in two arrangements that visit the same points.

XLA compiles a function anew for each place where it is called, and for a machine each takes many seconds. So
neither arrangement has a call for the value alone: the first and the last come with the derivatives.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from ottojax.compiler import flow
from ottojax.compiler.fusion import stored
from ottojax.numerics.optimisation import minimum
from ottojax.numerics.optimisation.expansions import Expander, expand
from ottojax.numerics.optimisation.first_order import Descent, Optimizer, Progress, unit_of
from ottojax.numerics.optimisation.minimum import Found, Search
from ottojax.numerics.optimisation.newton import Box, Flag, Objective, Point, Scalar
from ottojax.numerics.special.elementary import select


def in_two_loops(objective: Objective, start: Point, box: Box, optimizer: Optimizer, steps: int) -> Found:
    """For a batch: one loop with the gradient, and one with the Hessian. Each runs as fast as it can."""
    x, first = start, _not_known(start)
    if steps:
        descent = Descent(objective, start, box, optimizer, steps)

        def step(count: Scalar, state: tuple[Progress, Scalar]) -> tuple[Progress, Scalar]:
            progress, first = state
            slopes = jax.value_and_grad(lambda logs: objective(descent.place(logs)))
            value, gradient = jax.tree.map(stored, slopes(progress.logs))
            first = jnp.where(count == 0, value, first)
            return _descended(descent, progress, first, value, gradient), first

        progress, first = flow.fori_loop(0, steps, step, (descent.begin(), first))
        x = descent.place(progress.best_logs)

    def iterate(search: Search) -> Search:
        x = minimum.next_point(search, box)
        return minimum.advance(search, box, x, expand(objective, x))

    end = flow.while_loop(minimum.unfinished, iterate, minimum.begin(x, first))
    return minimum.finish(end, box, start)


class _Both(NamedTuple):
    turns: Int[Array, ""]
    progress: Progress
    search: Search
    lost_a_slope: Flag


def in_one_loop(
    objective: Objective, start: Point, box: Box, optimizer: Optimizer, steps: int, expander: Expander
) -> tuple[Found, Flag]:
    """For one problem, where compiling is the cost: both stages share one call of the objective.

    Under `vmap` a branch becomes a choice between results, and the descent would pay for Hessians.

    Returns:
        What was found, and whether a derivative was NaN at any point where the value was finite.
    """
    descent = Descent(objective, start, box, optimizer, max(steps, 1))

    def iterate(state: _Both) -> _Both:
        turns, progress, search, lost_a_slope = state
        descending = turns < steps
        x = select(descending, descent.place(progress.logs), minimum.next_point(search, box))
        there = expander(objective, x, ~descending)

        def descend() -> tuple[Progress, Search]:
            # The gradient is in ln x. A variable that a bound has stopped does not follow its parameter.
            _, moves = jax.jvp(descent.place, (progress.logs,), ([jnp.ones_like(part) for part in x],))
            slopes = [jnp.where(move == 0, 0, g) for move, g in zip(moves, there.gradient, strict=True)]
            first = jnp.where(turns == 0, there.value, search.first)
            later = _descended(descent, progress, first, there.value, slopes)
            return later, minimum.begin(descent.place(later.best_logs), first)

        def refine() -> tuple[Progress, Search]:
            return progress, minimum.advance(search, box, x, there)

        for row in there.hessian.row_sizes():  # the gradient is on its diagonal
            lost_a_slope |= jnp.isfinite(there.value) & jnp.isnan(row).any()
        progress, search = flow.cond(descending, descend, refine) if steps else refine()
        return _Both(turns + 1, progress, search, lost_a_slope)

    search = minimum.begin(start, _not_known(start))
    begun = _Both(jnp.zeros((), jnp.int32), descent.begin(), search, jnp.asarray(False))
    end = flow.while_loop(lambda state: minimum.unfinished(state.search), iterate, begun)
    return minimum.finish(end.search, box, start), end.lost_a_slope


def _descended(
    descent: Descent, progress: Progress, first: Scalar, value: Scalar, gradient: Point
) -> Progress:
    unit = unit_of(first)
    return descent.advance(progress, unit, unit * value, [unit * slope for slope in gradient])


def _not_known(start: Point) -> Scalar:
    return jnp.full((), jnp.nan, start[0].dtype)

"""The first stage of a search: a fixed number of steps of an optax optimiser, on ln(x/start)."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax

from ottojax.compiler import flow
from ottojax.compiler.fusion import stored
from ottojax.numerics.optimisation.newton import Box, Objective, Point, Scalar
from ottojax.numerics.special.elementary import select

Optimizer: TypeAlias = optax.GradientTransformation | None


class Progress(NamedTuple):
    """Where a descent stands. `lowest` is the least loss so far, which was at `best_logs`."""

    logs: Point
    memory: optax.OptState
    lowest: Scalar
    best_logs: Point


def unit_of(first: Scalar) -> Scalar:
    """The factor from the objective to the loss, which starts at ±1, so that learning rates have no unit."""
    return 1 / jnp.where(first == 0, 1, abs(first))


class Descent:
    """So many steps from a start, within bounds. The loop's owner evaluates the loss and its gradient."""

    def __init__(
        self, objective: Objective, start: Point, box: Box, optimizer: Optimizer, steps: int
    ) -> None:
        if optimizer is None:
            # Adam moves each logarithm by about the learning rate, whose mean over the cosine is 0.05. So
            # 20 steps cover a factor e. A short memory lets it turn round within them.
            optimizer = optax.adam(optax.cosine_decay_schedule(0.1, steps), b1=0.5)
        self._optimizer = optax.with_extra_args_support(optimizer)
        self._objective, self._start, self._box, self._steps = objective, start, box, steps

    def place(self, logs: Point) -> Point:
        """The point that the optimiser's parameters stand for. One that has diverged stays at its start."""
        return self._box.move(self._start, [jnp.where(jnp.isfinite(log), log, 0) for log in logs])

    def loss(self, unit: Scalar) -> Objective:
        """The objective as the optimiser sees it."""
        return lambda logs: unit * self._objective(self.place(logs))

    def begin(self) -> Progress:
        """Before the first step."""
        zeros = [jnp.zeros_like(x) for x in self._start]
        with jax.numpy_dtype_promotion("standard"):
            return Progress(zeros, self._optimizer.init(zeros), jnp.full((), jnp.inf, zeros[0].dtype), zeros)

    def advance(self, progress: Progress, unit: Scalar, loss: Scalar, gradient: Point) -> Progress:
        """One step, given the loss at `progress.logs` and its gradient. Only a line search evaluates more."""
        logs, memory, lowest, best_logs = progress
        lowest, best_logs = select(jnp.isfinite(loss) & (loss < lowest), (loss, logs), (lowest, best_logs))
        with jax.numpy_dtype_promotion("standard"):  # optax mixes its integer step count with floats
            updates, memory = self._optimizer.update(
                gradient, memory, logs, value=loss, grad=gradient, value_fn=self.loss(unit)
            )
            return Progress(optax.apply_updates(logs, updates), memory, lowest, best_logs)

    def best_logs(self, first: Scalar) -> Point:
        """Of the best point that is visited, where the objective at the start is known to be `first`."""
        unit = unit_of(first)

        def step(_: Scalar, progress: Progress) -> Progress:
            loss, gradient = jax.tree.map(stored, jax.value_and_grad(self.loss(unit))(progress.logs))
            return self.advance(progress, unit, loss, gradient)

        logs = flow.fori_loop(0, self._steps, step, self.begin()).best_logs
        return [jnp.where(jnp.isfinite(log), log, 0) for log in logs]

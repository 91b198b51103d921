"""What every kind of step provides to a large machine, which passes through it one state at a time."""

import abc
import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ottojax.machines.large.action import Action
from ottojax.machines.large.building import Built
from ottojax.machines.large.sectors import Blocks
from ottojax.machines.large.survey import Survey
from ottojax.machines.machine import Stage
from ottojax.machines.shapes import Flag, PerAccount, Scalar
from ottojax.machines.spaces.base import Scales
from ottojax.machines.spaces.counting import Counting
from ottojax.machines.steps.mesh import Accuracy, Mesh
from ottojax.numerics.algebra.krylov import wide_norm


class Counted(NamedTuple):
    """A state with what has been counted since it set out, or a change of these. None is not followed.

    Attributes:
        state: ρ.
        heat: Tr ρ′ for each account, which is the mean.
        tilted: ρ′, the derivative of the state in each account's χ.
        square: Tr ρ″.
    """

    state: Blocks
    heat: PerAccount | None = None
    tilted: Blocks | None = None
    square: PerAccount | None = None

    def plus(self, other: "Counted", factor: Scalar | float = 1.0) -> "Counted":
        """With a multiple of another."""
        return jax.tree.map(lambda a, b: a + factor * b, self, other)

    def zeros(self) -> "Counted":
        """Like this."""
        return jax.tree.map(jnp.zeros_like, self)

    def mapped(self, function: Callable[[Blocks], Blocks]) -> "Counted":
        """With a linear map of states that exchanges no heat."""
        return self._replace(
            state=function(self.state),
            tilted=None if self.tilted is None else jax.vmap(function)(self.tilted),
        )

    def slope(self, action: Action, transposed: bool) -> "Counted":
        """Its derivative in time, by the series of a product in `spaces.counting`."""
        change = self.mapped(lambda state: action.change(state, transposed))
        if self.heat is not None and transposed:  # its heat then says which accounts are asked for
            source = (self.heat[:, None, None, None] * action.rows.heat).sum(axis=0)
            return Counted(change.state + source, jnp.zeros_like(self.heat))
        if self.heat is not None:
            change = change._replace(heat=action.heat(self.state))
        if self.tilted is None or change.tilted is None:
            return change
        moved, square = action.tilted(self.state)
        through_tilted = (action.rows.heat * self.tilted).sum(axis=(1, 2, 3))
        return change._replace(tilted=change.tilted + moved, square=square + 2 * through_tilted)


class Pace(NamedTuple):
    """What is found once for a step, with no derivatives, and serves every state that passes through.

    Attributes:
        rate: The norm of what its time steps must follow.
        radians: The norm of its whole generator, or of H if that is more. A channel counts as 1.
        truncation: The error that all its time steps add to a state of norm 1.
        scales: Of its equation.
        reach: The time up to which it can be followed within the budget. Infinite if there is no such limit.
        mesh: The time steps of a stroke that depends on time.
    """

    rate: Scalar
    radians: Scalar
    truncation: Scalar
    scales: Scales
    reach: Scalar
    mesh: Mesh | None = None


class Manner(NamedTuple):
    """How a step is taken.

    Attributes:
        counting: What is counted.
        most_steps: In one stroke.
        interruptible: Whether Ctrl-C may end it.
        exact: As for `Action`.
        transposed: Whether backwards, in Heisenberg's picture.
    """

    counting: Counting
    most_steps: int
    interruptible: bool
    exact: bool = True
    transposed: bool = False

    def of(self, action: Action) -> Action:
        """An action as it is to be applied."""
        return action if self.exact else action.fixed()


@dataclasses.dataclass(frozen=True)
class AbstractPassage(abc.ABC):
    """A kind of step: a dataclass that is a pytree.

    Attributes:
        stage: The step.
        survey: Its structure.
        stored: Its `constant_part`, if there is room to keep that.
    """

    stage: Stage
    survey: Survey
    stored: Built | None = None

    @abc.abstractmethod
    def constant_part(self, counting: Counting) -> Built:
        """Of its equation."""

    def built(self, manner: Manner) -> Built:
        """The same, as it was stored or else anew."""
        return self.constant_part(manner.counting) if self.stored is None else self.stored

    @abc.abstractmethod
    def pace(self, probe: Blocks, manner: Manner, accuracy: Accuracy) -> Pace:
        """Found on a random state of norm 1."""

    def for_derivatives(self, pace: Pace, moving: Self, accuracy: Accuracy) -> Pace:
        """The same with time steps that also resolve the change of each number that `moving` marks."""
        return pace

    @abc.abstractmethod
    def change(
        self, before: Counted, begin: Scalar, end: Scalar, is_passed: Flag, pace: Pace, manner: Manner
    ) -> Counted:
        """What the step adds between two times since it began. Small changes so keep their digits."""


def estimated_norm(change: Callable[[Blocks, bool], Blocks], probe: Blocks) -> Scalar:
    """Of a linear map, by the power method on its square. That gives it from below, hence the margin."""

    def again(_: Array, vector: Blocks) -> Blocks:
        image = change(_unit(vector), False)
        return change(_unit(image), True)

    return 1.25 * wide_norm(jax.lax.fori_loop(0, 6, again, probe))


def is_complete(action: Action) -> Flag:
    """Whether it holds all its terms."""
    return jnp.array([pairs.jumps.is_complete for pairs in action.pairs], bool).all()


def _unit(vector: Float[Array, "..."]) -> Float[Array, "..."]:
    size = wide_norm(vector)
    return vector / jnp.where(size > 0, size, 1)

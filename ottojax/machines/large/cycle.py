"""The steps of a large machine in the order of its cycle, and their fixed point for `balance`."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ottojax.arguments.checks import Domain
from ottojax.compiler import stacks
from ottojax.machines.large.balance import AbstractProblem
from ottojax.machines.large.constant import Constant, Instant
from ottojax.machines.large.driven import Driven
from ottojax.machines.large.passage import AbstractPassage, Counted, Manner, Pace
from ottojax.machines.large.sectors import Blocks, Sectors, irregular, spread
from ottojax.machines.large.survey import Survey
from ottojax.machines.machine import Machine, Order, in_order
from ottojax.machines.shapes import Flag, PerAccount, Scalar
from ottojax.machines.spaces.rounding import ROUNDINGS
from ottojax.machines.steps.mesh import Accuracy
from ottojax.numerics.algebra.krylov import norm

# Strokes times n², up to which their equations are kept, in about 300 MB. Beyond it each is built as it is
# passed.
STORED_ENTRIES = 2**20


class Course(NamedTuple):
    """Stacks of like steps, with the pace of each.

    Attributes:
        passages: One stack for each group of a `Machine`.
        paces: Likewise.
        order: As there.
        durations: Of each stroke, in order.
    """

    passages: list[AbstractPassage]
    paces: list[Pace]
    order: Order
    durations: Float[Array, " strokes"]

    @classmethod
    def of(
        cls, machine: Machine, surveys: Sequence[Survey], allowed: Domain, manner: Manner, accuracy: Accuracy
    ) -> Self:
        """A duration that is not allowed becomes NaN."""

        def with_stored(passage: AbstractPassage) -> AbstractPassage:
            return dataclasses.replace(passage, stored=passage.constant_part(manner.counting))

        passages: list[AbstractPassage] = []
        for group, survey in zip(machine.groups, surveys, strict=True):
            stage = dataclasses.replace(
                group, duration=allowed.spoil(jnp.asarray(group.duration, machine.dtype))
            )
            passages.append(
                (Instant if stage.is_channel else Constant if stage.constant else Driven)(stage, survey)
            )
        if len(machine.order) * machine.levels**2 <= STORED_ENTRIES:
            passages = [stacks.each(with_stored, stack, together=False) for stack in passages]
        sectors = stacks.first(surveys[0].sectors)
        probe = sectors.blocks(irregular((machine.levels,) * 2, machine.dtype))

        def pace(passage: AbstractPassage) -> Pace:
            return passage.pace(probe / norm(probe), manner._replace(exact=False), accuracy)

        paces = [stacks.each(pace, stack, together=False) for stack in jax.lax.stop_gradient(passages)]
        durations = in_order([passage.stage.duration for passage in passages], machine.order)
        return cls(passages, paces, machine.order, durations)

    @property
    def sectors(self) -> Sectors:
        """Of the state, in every step."""
        return stacks.first(self.passages[0].survey.sectors)

    @property
    def has_channels(self) -> bool:
        """Whether the state jumps at some time."""
        return any(isinstance(stack, Instant) for stack in self.passages)

    @property
    def pace(self) -> Pace:
        """Of each stroke in order, without the meshes."""
        paces = [pace._replace(mesh=None) for pace in self.paces]
        return jax.tree.map(lambda *parts: in_order(list(parts), self.order), *paces)

    @property
    def radians(self) -> Float[Array, " strokes"]:
        """Through which each stroke turns a state."""
        is_channel = [
            jnp.full(len(stack.stage.duration), isinstance(stack, Instant)) for stack in self.passages
        ]
        return self.pace.radians * (jax.lax.stop_gradient(self.durations) + in_order(is_channel, self.order))

    def for_derivatives(self, moving: "Course", accuracy: Accuracy) -> "Course":
        """See `AbstractPassage.for_derivatives`."""

        def finer(stack: AbstractPassage, paces: Pace, moves: AbstractPassage) -> Pace:
            fixed = jax.lax.stop_gradient((stack, paces))
            return stacks.each(
                lambda one: one[0].for_derivatives(one[1], moves, accuracy), fixed, together=False
            )

        return self._replace(paces=list(map(finer, self.passages, self.paces, moving.passages)))

    def change(
        self,
        position: Int[Array, ""],
        before: Counted,
        begin: Scalar,
        end: Scalar,
        is_passed: Flag,
        manner: Manner,
    ) -> Counted:
        """See `AbstractPassage.change`. The stroke is given by its position in the cycle."""
        starts = np.cumsum([0, *(len(stack.stage.duration) for stack in self.passages)], dtype=np.int32)
        member = jnp.asarray(self.order, jnp.int32)[position]

        def within(group: int) -> Counted:
            stack = self.passages[group], self.paces[group]
            index = jnp.clip(member - starts[group], 0, starts[group + 1] - starts[group] - 1)
            passage, pace = jax.tree.map(lambda x: jnp.asarray(x)[index], stack)
            return passage.change(before, begin, end, is_passed, pace, manner)

        branches = [functools.partial(within, group) for group in range(len(self.passages))]
        return jax.lax.switch((member >= starts[1:]).sum(), branches)

    def change_in_cycle(self, before: Counted, manner: Manner) -> Counted:
        """What one whole cycle adds."""

        @functools.partial(jax.checkpoint, prevent_cse=False)  # or each stroke's operators would be kept
        def passed(total: Counted, position: Array) -> tuple[Counted, None]:
            duration = self.durations[position]
            change = self.change(
                position, before.plus(total), jnp.zeros_like(duration), duration, jnp.array(True), manner
            )
            return total.plus(change), None

        return jax.lax.scan(
            passed, before.zeros(), jnp.arange(len(self.durations)), reverse=manner.transposed
        )[0]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Cyclic(AbstractProblem):
    """A cycle's propagator minus 1.

    Attributes:
        course: Its steps.
        manner: How they are taken.
        levels: Of the machine.
    """

    course: Course
    manner: Manner = dataclasses.field(metadata={"static": True})
    levels: int = dataclasses.field(metadata={"static": True})

    @property
    def condition(self) -> Scalar:
        """By how much the errors of the scaled equations exceed ε."""
        return self.relative_error() / np.finfo(self.course.durations.dtype).eps

    def fixed(self) -> Self:
        return dataclasses.replace(jax.lax.stop_gradient(self), manner=self.manner._replace(exact=False))

    def change(self, state: Blocks, transposed: bool) -> Blocks:
        return self.course.change_in_cycle(Counted(state), self.manner._replace(transposed=transposed)).state

    def heat(self, state: Blocks) -> PerAccount:
        heat = self.course.change_in_cycle(Counted(state, self._no_heat()), self.manner).heat
        assert heat is not None
        return heat

    def rows(self) -> Blocks:
        def of_account(weights: PerAccount) -> Blocks:
            nothing = Counted(jnp.zeros_like(self.identity()), weights)
            return self.course.change_in_cycle(nothing, self.manner._replace(transposed=True)).state

        return jax.lax.map(of_account, jnp.diag(self._no_heat() + 1))

    def tilted(self, state: Blocks) -> tuple[Blocks, PerAccount]:
        zeros = jnp.zeros((self.manner.counting.accounts, *state.shape), state.dtype)
        found = self.course.change_in_cycle(Counted(state, None, zeros, self._no_heat()), self.manner)
        assert found.tilted is not None and found.square is not None  # noqa: PT018
        return found.tilted, found.square

    def scaled(self, change: Blocks, transposed: bool) -> Blocks:
        return self.kept(-change / self._size())

    def kept(self, state: Blocks) -> Blocks:
        return jnp.where(self.course.sectors.blocks(jnp.ones((self.levels,) * 2, bool)), state, 0)

    def identity(self) -> Blocks:
        return self.course.sectors.blocks(jnp.eye(self.levels, dtype=self.course.durations.dtype))

    def equation_error(self, state: Blocks) -> Blocks:
        return self.kept(self.relative_error() * spread(state))

    def relative_error(self) -> Scalar:
        """Each radian adds ε, and a step's changes of basis add the rounding of four products."""
        radians, eps = self.course.radians, np.finfo(self.course.durations.dtype).eps
        rounding = eps * (radians + 4 * ROUNDINGS * jnp.minimum(radians, 1)).sum()
        return (rounding + self.course.pace.truncation.sum()) / self._size()

    def _size(self) -> Scalar:
        """About that of X, which is small for a short cycle."""
        radians = self.course.radians.sum()
        return jnp.where(radians > 0, jnp.minimum(radians, 1), 1)

    def _no_heat(self) -> PerAccount:
        return jnp.zeros(self.manner.counting.accounts, self.course.durations.dtype)

"""Steps of a large machine that do not depend on time: a constant stroke, and a channel."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from ottojax.compiler.internals.loops import counted
from ottojax.compiler.internals.products import adjoint
from ottojax.compiler.reductions import largest
from ottojax.machines.large.building import Built, in_eigenbasis, in_users_basis
from ottojax.machines.large.passage import AbstractPassage, Counted, Manner, Pace, estimated_norm, is_complete
from ottojax.machines.large.sectors import Blocks, scaled, turned
from ottojax.machines.large.survey import keeps_energy
from ottojax.machines.shapes import Flag, Scalar
from ottojax.machines.spaces.counting import Counting
from ottojax.machines.steps.mesh import Accuracy
from ottojax.numerics.special.elementary import by_precision

# Taylor's series of so many terms, over so many radians. The first that is left out is 4³³/33! = 8e-18, and
# in float32 2¹⁷/17! = 4e-10. The largest is 11, so longer steps would lose digits.
TERMS, RADIANS = (32, 16), (4.0, 2.0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constant(AbstractPassage):
    """A stroke, in the eigenbasis of H. Global secular baths commute with H, which then needs no steps."""

    def constant_part(self, counting: Counting) -> Built:
        return in_eigenbasis(self.stage, self.survey, counting)

    def pace(self, probe: Blocks, manner: Manner, accuracy: Accuracy) -> Pace:
        built = self.built(manner)
        assert built.action.frequencies is not None
        baths = dataclasses.replace(built.action.fixed(), frequencies=None)
        decay, widest = estimated_norm(baths.change, probe), largest(abs(built.action.frequencies))
        rate = decay if keeps_energy(self.stage) else decay + widest
        reach = jnp.where(is_complete(baths), manner.most_steps * by_precision(rate, *RADIANS) / rate, 0)
        scales = built.scales.where(self.stage.duration > 0)
        assert built.height is not None
        return Pace(
            rate, decay + jnp.maximum(widest, largest(built.height)), jnp.zeros_like(rate), scales, reach
        )

    def change(
        self, before: Counted, begin: Scalar, end: Scalar, is_passed: Flag, pace: Pace, manner: Manner
    ) -> Counted:
        built = self.built(manner)
        action, time = manner.of(built.action), end - begin
        assert built.vectors is not None and action.frequencies is not None  # noqa: PT018
        vectors = self.survey.sectors.blocks(built.vectors)
        turns = jnp.expm1((1j if manner.transposed else -1j) * action.frequencies * time)
        if keeps_energy(self.stage):
            action = dataclasses.replace(action, frequencies=None)
        steps = jnp.ceil(jax.lax.stop_gradient(time) * pace.rate / by_precision(time, *RADIANS))
        steps = jnp.where(end <= pace.reach, jnp.clip(steps, 1, manner.most_steps), 1)
        start = before.mapped(lambda state: turned(adjoint(vectors), state))

        def one_more(i: Array, total: Counted) -> Counted:
            now = start.plus(total)

            def inner(sum_so_far: Counted, k: Array) -> tuple[Counted, None]:  # Horner's rule
                slope = now.plus(sum_so_far).slope(action, manner.transposed)
                return jax.tree.map(lambda x: x * (time / steps / k), slope), None

            orders = jnp.arange(by_precision(time, *TERMS), 0, -1, dtype=time.dtype)
            return total.plus(jax.lax.scan(inner, now.zeros(), orders)[0], jnp.where(i < steps, 1, 0))

        total = counted(
            one_more, start.zeros(), steps.astype(jnp.int32), manner.most_steps, manner.interruptible
        )
        if keeps_energy(self.stage):
            spun = start.plus(total).mapped(lambda state: scaled(turns, state))
            total = total.plus(_without_heat(spun))
        total = total.mapped(lambda state: turned(vectors, state))
        unknown = jnp.where(end <= pace.reach, 0, jnp.nan) + jnp.where(time > 0, _jump(built, manner), 0)
        return jax.tree.map(lambda x: x + unknown, total)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Instant(AbstractPassage):
    """A `Channel`, which less the identity is the generator of its Kraus operators as jumps."""

    def constant_part(self, counting: Counting) -> Built:
        return in_users_basis(self.stage, [0], self.survey, counting, self.stage.duration)

    def pace(self, probe: Blocks, manner: Manner, accuracy: Accuracy) -> Pace:
        built = self.built(manner)
        one = 1 + 0 * largest(abs(built.action.rows.drift))  # NaN if the operators are
        return Pace(one, one, jnp.zeros_like(one), built.scales, jnp.full_like(one, jnp.inf))

    def change(
        self, before: Counted, begin: Scalar, end: Scalar, is_passed: Flag, pace: Pace, manner: Manner
    ) -> Counted:
        change = before.slope(manner.of(self.built(manner).action), manner.transposed)
        return jax.tree.map(lambda x: jnp.where(is_passed, x, 0), change)


def _without_heat(counted: Counted) -> Counted:
    zeros = counted.zeros()
    return counted._replace(heat=zeros.heat, square=zeros.square)


def _jump(built: Built, manner: Manner) -> Scalar | float:
    return built.discontinuity if manner.exact else 0.0

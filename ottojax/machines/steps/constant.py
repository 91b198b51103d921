"""A step in which nothing depends on time. Its propagator is one exponential."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from ottojax.compiler import stacks
from ottojax.compiler.internals.products import product
from ottojax.machines.machine import Stage
from ottojax.machines.shapes import Packed
from ottojax.machines.spaces.base import AbstractSpace, Generator, Scales
from ottojax.machines.spaces.counting import norm
from ottojax.machines.spaces.dense import SMALL
from ottojax.machines.steps.base import AbstractStep, Path, PerTime, Propagator, Rows, at_times
from ottojax.machines.steps.mesh import Accuracy, Mesh
from ottojax.numerics.algebra import exponential
from ottojax.numerics.algebra.powers import repeat
from ottojax.numerics.special.elementary import by_precision


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constant(AbstractStep):
    """A stroke of constant operators."""

    stage: Stage

    def propagator(self, space: AbstractSpace, accuracy: Accuracy) -> Propagator:
        return _exponentiated(*self._exponent(space), space, accuracy)

    def side_by_side(self, space: AbstractSpace, accuracy: Accuracy) -> Propagator | None:
        if len(space.trace) > SMALL**2:
            return None
        exponents, scales = stacks.each(lambda step: step._exponent(space), self, together=True)
        return _exponentiated(exponents, scales, space, accuracy)

    def advanced(
        self,
        space: AbstractSpace,
        accuracy: Accuracy,
        mesh: Mesh | None,
        path: Path,
        elapsed: PerTime,
        member: Int[Array, " times"],
    ) -> Path:
        """Whole multiples of a short step, then a series. That costs one exponential for all the times."""
        parts, _, discontinuity = self._generator(space)
        packed = parts.packed()
        spent = jnp.where(member == 0, elapsed, 0)
        rate = norm(jax.lax.stop_gradient(packed))
        short = 2.0**-exponential.SERIES_SHIFT / jnp.where(rate > 0, rate, 1)  # the reach of the series
        count = jnp.where(rate > 0, jnp.floor(jax.lax.stop_gradient(spent) / short), 0)
        rows = repeat(space.counting.square(space.counting.expm1(packed * short)), count, path.rows)
        rows = (
            _by_series(packed, spent - count * short, rows) + jnp.where(spent > 0, discontinuity, 0)[:, None]
        )
        path = path._replace(rows=at_times(member == 0, rows, path.rows))
        return path.worn(abs(packed), spent)

    def _exponent(self, space: AbstractSpace) -> tuple[Packed, Scales]:
        parts, scales, discontinuity = self._generator(space)
        # A step that never ends is never passed, so it needs no propagator.
        duration = jnp.where(jnp.isinf(self.stage.duration), 0, self.stage.duration)
        exponent = parts.packed() * duration + jnp.where(duration > 0, discontinuity, 0)
        return exponent, scales.where(self.stage.duration > 0)

    def _generator(self, space: AbstractSpace) -> Generator:
        return space.generator_at(self.stage, jnp.zeros_like(self.stage.duration))


def _exponentiated(exponent: Packed, scales: Scales, space: AbstractSpace, accuracy: Accuracy) -> Propagator:
    """Of one step or a stack. Both versions are the same."""
    stack = exponent.shape[:-2]
    return Propagator(
        changes=jnp.stack([space.counting.expm1(exponent)] * accuracy.versions, axis=-3),
        magnitude=abs(jax.lax.stop_gradient(exponent)),
        scales=scales,
        local_error=jnp.zeros(stack, exponent.dtype),
        resolved=jnp.ones(stack, bool),
        mesh=None,
    )


def _by_series(packed: Packed, times: PerTime, rows: Rows) -> Rows:
    """e^(Lt) rows by Horner's rule: 1 + Lt (1 + Lt/2 (1 + …))."""

    def add_term(total: Rows, k: Array) -> tuple[Rows, None]:
        return rows + product(total[..., : packed.shape[1]], packed.T) * (times / k)[:, None], None

    degree = by_precision(rows, exponential.DEGREE_DOUBLE, exponential.DEGREE_SINGLE)
    return jax.lax.scan(add_term, rows, jnp.arange(degree, 0, -1, dtype=rows.dtype))[0]

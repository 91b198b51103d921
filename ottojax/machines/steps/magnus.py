"""The propagator over one panel, by Magnus steps of sixth order.

The formula is in `numerics.algebra.magnus`. It takes the generator at Lobatto's four nodes. These include the
ends of a step, so no jump falls outside them.

Diffrax's eighth-order Runge-Kutta method takes about twice as long on the same generator at the same
accuracy, with or without a gradient (see the benchmark). It must evaluate the generator one time after
another and follow every oscillation, where a panel evaluates all its times at once and exponentiates.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ottojax.compiler.promotion import with_standard_promotion
from ottojax.machines.machine import Stage
from ottojax.machines.shapes import Packed, Scalar
from ottojax.machines.spaces.base import AbstractSpace, Scales
from ottojax.machines.spaces.counting import Counting, norm
from ottojax.machines.steps.mesh import hair, margin, time_unit
from ottojax.numerics.algebra.magnus import LOBATTO_NODES, exponent, from_lobatto

# Two gaps that cross in time are equal over about 1e-13 of a stroke, and over 1e-6 if they only touch.
# Panels close in on that, and it weighs nothing. A wider panel meets only a degeneracy that lasts.
NARROW = 2.0**-13


class Layout(NamedTuple):
    """The time steps of a panel: all of them, and for a second version half as many after those.

    Attributes:
        fractions: The distinct nodes, as fractions of the panel, in rising order.
        nodes: Which of them are the first, second, third and fourth of each step.
        lengths: Of each step, as a fraction of the panel.
    """

    fractions: Float[np.ndarray, " nodes"]
    nodes: Int[np.ndarray, "4 steps"]
    lengths: Float[np.ndarray, " steps"]

    def places(self, start: Scalar, end: Scalar) -> Float[Array, " nodes"]:
        """Of the nodes. The outer two lie just inside, since H(t) may jump or be singular at an edge."""
        inwards = (self.fractions == 0).astype(start.dtype) - (self.fractions == 1)
        return (
            start
            + (end - start) * self.fractions.astype(start.dtype)
            + (hair(end) + margin(end - start)) * inwards
        )


class Panel(NamedTuple):
    """These are as in `Propagator`."""

    changes: Float[Array, "versions rows coordinates"]
    magnitude: Packed
    scales: Scales


@functools.cache
def layout(steps: int, versions: int) -> Layout:
    """For so many steps, which is a power of two."""
    counts = [steps, steps // 2][:versions]
    nodes = np.concatenate([(np.arange(count)[:, None] + LOBATTO_NODES) / count for count in counts])
    fractions, index = np.unique(nodes, return_inverse=True)
    return Layout(fractions, index.reshape(nodes.shape).T, np.repeat(1 / np.array(counts), counts))


@functools.partial(jax.jit, static_argnums=(3, 4, 5))  # so that it is traced once for all its users
@with_standard_promotion
def panel(stage: Stage, start: Scalar, end: Scalar, space: AbstractSpace, steps: int, versions: int) -> Panel:
    """The propagator minus 1 between two places of a stroke. It is zero if they are equal."""
    grid, unit, counting = layout(steps, versions), time_unit(stage.duration), space.counting
    times = unit * grid.places(start, end)
    parts, scales, discontinuities = jax.vmap(lambda time: space.generator_at(stage, time))(times)
    packed = parts.packed()
    # A ramp that takes no time does nothing, though t / duration is then 0/0.
    scaled = jnp.where((unit == 0) & jnp.isnan(packed), 0, packed) * (unit * (end - start))

    lengths = grid.lengths.astype(start.dtype)[:, None, None]
    changes = counting.expm1(_exponents([scaled[index] * lengths for index in grid.nodes], counting))
    # Neighbours are joined in pairs. After the first round, both versions have as many.
    paired = counting.compose(changes[1:steps:2], changes[:steps:2])
    changes = jnp.stack([paired, changes[steps:]]) if versions == 2 else paired[None]
    while changes.shape[1] > 1:
        changes = counting.compose(changes[:, 1::2], changes[:, ::2])

    lasts = (unit > 0) & (end - start > NARROW * jnp.maximum(end, jnp.isfinite(stage.duration)))
    return Panel(
        changes=changes[:, 0] + jnp.where(lasts, discontinuities[1], 0),
        magnitude=abs(jax.lax.stop_gradient(scaled)).mean(axis=0),
        scales=scales.largest().where(unit > 0),
    )


def _exponents(at_nodes: list[Packed], counting: Counting) -> Packed:
    """Of each step, from hL at its four nodes."""
    series = from_lobatto(*at_nodes)
    exponents = exponent(series, counting.commutator)
    # Commutators that outgrow the first term mean that the series has failed. NaN then rejects the panel,
    # and spares the exponential its doublings. A step that meets any tolerance is far inside these limits.
    converges = norm(exponents) <= 4 * norm(series.a1) + 64
    return jnp.where(converges[:, None, None], exponents, jnp.nan)

r"""The propagator of a stroke that depends on time, by sixth-order Magnus steps on an adaptive mesh.

The formula is that of Blanes, Casas and Ros, BIT 40, 434 (2000), on Lobatto's nodes. Those include the ends
of a step, so a jump in H(t) is seen wherever it falls. A stroke is cut into panels. The steps of one panel
are taken side by side, and are compared with half as many to judge it.

Diffrax's eighth-order Runge-Kutta method takes about twice as long on the same generator at the same
accuracy, with or without a gradient (see the benchmark). It must evaluate the generator one time after
another and follow every oscillation, where a panel evaluates all its times at once and exponentiates.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ottojax.compiler.fusion import stored
from ottojax.compiler.loops import counted
from ottojax.machines.assembly import Stage
from ottojax.machines.counting import Counting, norm
from ottojax.machines.equation import generator

PANELS = 4096  # the default limit for one stroke
FEWEST_STEPS = 64  # in a stroke; a feature that falls between all their nodes is missed
_REACH = 8  # a step of 8 ε^(1/6) radians leaves about 50 ε in a resonant derivative
_NODES = 0.5 + np.array([-0.5, -0.5 / math.sqrt(5), 0.5 / math.sqrt(5), 0.5])


class Budget(NamedTuple):
    """The steps in a panel, and the most panels in a stroke."""

    steps: int
    panels: int


def budget(levels: int, max_steps: int | None) -> Budget:
    """Small matrices need many steps side by side to keep a processor busy. Large ones need the memory."""
    steps = 32 if levels == 2 else 8 if levels <= 5 else 2
    return Budget(steps, PANELS if max_steps is None else math.ceil(max_steps / steps))


class Mesh(NamedTuple):
    """A stroke, integrated.

    Attributes:
        edges: Of the panels, as fractions of the stroke. Those past the last are 1.
        panels: The number of panels.
        propagators: Minus 1. From all the steps, and from half as many.
        size: The integral of the generator's magnitude, entry by entry.
        worst: The largest local error, in the units of the tolerance that was given.
        resolved: Whether every panel met it.
    """

    edges: Array
    panels: Array
    propagators: Array
    size: Array
    worst: Array
    resolved: Array


def search(stage: Stage, tolerance: Array, counting: Counting, budget: Budget) -> Mesh:
    """Integrate to a local tolerance, which is for the change of a state over the whole stroke."""
    dtype, limit = tolerance.dtype, budget.panels
    eps, widest = np.finfo(dtype).eps, max(budget.steps / FEWEST_STEPS, 1 / limit)

    def attempt(carry: tuple[Mesh, Array, Array, Array]) -> tuple[Mesh, Array, Array, Array]:
        mesh, start, width, tries = carry
        # Once half the budget is spent, the rest is spread evenly.
        least = jnp.where(2 * (tries + 1) >= limit, (1 - start) / (limit - tries), 0)
        width = jnp.maximum(width, least)
        end = jnp.where(start + 1.05 * width >= 1, 1, start + width)
        both, size, quantum = _panel(stage, start, end, counting, budget.steps, compare=True)

        units = _units(counting, size.shape[-1], quantum)
        error = jnp.maximum((abs(both[0] - both[1]) / units).max() - 8 * eps * (size / units).max(), 0)
        error /= jnp.maximum(end - start, 2.0**-8)  # the floor lets a panel close in on a jump
        excess = jnp.where(jnp.isnan(error), jnp.inf, error / tolerance)
        good, broken = (excess <= 1) | (width <= 8 * eps), ~jnp.isfinite(size).all()
        take, end = good | broken | (width <= least), jnp.where(broken, 1, end)

        taken = Mesh(
            edges=mesh.edges,
            panels=mesh.panels + 1,
            propagators=counting.compose(both, mesh.propagators),
            size=mesh.size + size,
            worst=jnp.maximum(mesh.worst, error),
            resolved=mesh.resolved & good & ~broken,
        )
        taken = jax.tree.map(lambda new, old: new if new is old else jnp.where(take, new, old), taken, mesh)
        taken = taken._replace(edges=mesh.edges.at[mesh.panels + 1].set(end))
        width = jnp.minimum((end - start) * jnp.clip(0.85 * excess ** (-1 / 6), 1 / 8, 4), widest)
        return taken, jnp.where(take, end, start), width, tries + 1

    zero, blank = jnp.zeros((), dtype), _blank(stage, counting, dtype)
    edges = jnp.ones(limit + 1, dtype).at[0].set(0)
    mesh = Mesh(edges, jnp.int32(0), jnp.stack([blank, blank]), blank, zero, jnp.array(True))
    return jax.lax.while_loop(lambda carry: carry[1] < 1, attempt, (mesh, zero, zero + widest, jnp.int32(0)))[
        0
    ]


def for_derivatives(mesh: Mesh, tolerance: Array, budget: Budget) -> Mesh:
    """The same mesh, with its panels divided until the steps follow the state's own motion.

    Long steps are exact while the generator commutes with itself, as it does where a drive is zero.
    They are not exact for the derivatives, which switch the drive on.
    """
    limit, dtype = budget.panels, mesh.edges.dtype
    wanted = jnp.nan_to_num(norm(mesh.size) / (budget.steps * _REACH * tolerance ** (1 / 6)), posinf=0)
    density = jnp.minimum(wanted, (limit - mesh.panels).astype(dtype))  # so that the pieces fit the budget
    pieces = jnp.floor(jnp.diff(mesh.edges) * density) + (jnp.arange(limit) < mesh.panels).astype(dtype)
    ends = jnp.pad(jnp.cumsum(pieces), (1, 0))
    edges = jnp.interp(jnp.arange(limit + 1, dtype=dtype), ends, mesh.edges)
    return mesh._replace(edges=edges, panels=ends[-1].astype(jnp.int32))


def replay(stage: Stage, mesh: Mesh, counting: Counting, budget: Budget) -> Array:
    """The propagator minus 1 again, on a mesh that is now fixed, so that it can be differentiated."""

    def step(i: Array, total: Array) -> Array:
        return counting.compose(panel(stage, mesh.edges[i], mesh.edges[i + 1], counting, budget), total)

    return counted(step, jnp.zeros_like(mesh.size), mesh.panels, budget.panels)


def panel(stage: Stage, start: Array, end: Array, counting: Counting, budget: Budget) -> Array:
    """The propagator minus 1 between two fractions of a stroke. It is zero if they are equal."""
    return _panel(stage, start, end, counting, budget.steps, compare=False)[0][0]


def _panel(
    stage: Stage, start: Array, end: Array, counting: Counting, steps: int, compare: bool
) -> tuple[Array, Array, Array]:
    """The propagators, by all the steps and perhaps by half as many. Then the panel's size and quantum."""
    dtype = start.dtype
    fractions, nodes, lengths = _layout(steps, compare)
    # A hair inside the stroke, since H(t) may be singular or degenerate at its very ends.
    eps, place = np.finfo(dtype).eps, start + (end - start) * fractions.astype(dtype)
    duration = jnp.asarray(stage.duration, dtype)
    at = jax.vmap(lambda t: generator(stage, t, counting))(duration * jnp.clip(place, eps, 1 - eps))
    # A ramp that takes no time does nothing, though t / duration is then 0/0.
    scaled = jnp.where((duration == 0) & jnp.isnan(at.packed), 0, at.packed) * (duration * (end - start))

    first, second, third, fourth = (scaled[index] * lengths.astype(dtype)[:, None, None] for index in nodes)
    outer, inner = first + fourth, second + third
    a1, a3 = (5 * inner - outer) / 8, 2.5 * (outer - inner)
    a2 = (fourth - first + math.sqrt(5) * (third - second)) / 2
    c1 = counting.commutator(a1, a2)
    c2 = counting.commutator(a1, 2 * a3 + c1) / -60
    exponent = stored(a1 + a3 / 12 + counting.commutator(c1 - 20 * a1 - a3, a2 + c2) / 240)
    # Far past the series' reach, the commutators would only waste doublings.
    sane = norm(exponent) <= 4 * norm(a1) + 64
    parts = counting.expm1(jnp.where(sane[:, None, None], exponent, jnp.nan))

    paired = counting.compose(parts[1:steps:2], parts[:steps:2])
    parts = jnp.stack([paired, parts[steps:]]) if compare else paired[None]
    while parts.shape[1] > 1:
        parts = counting.compose(parts[:, 1::2], parts[:, ::2])
    return parts[:, 0], abs(scaled).mean(axis=0), at.quantum.max()


@functools.cache
def _layout(steps: int, compare: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct nodes of a panel, which four of them each step uses, and the length of each step."""
    counts = [steps, steps // 2][: 1 + compare]
    nodes = np.concatenate([(np.arange(count)[:, None] + _NODES) / count for count in counts])
    fractions, index = np.unique(nodes, return_inverse=True)
    return fractions, index.reshape(nodes.shape).T, np.repeat(1 / np.array(counts), counts)


def _units(counting: Counting, size: int, quantum: Array) -> Array:
    """For each packed row, the power of an energy that it carries."""
    once = np.ones((counting.accounts, 1), int)
    tilted = np.ones((counting.accounts, size, 1), int)
    blocks = [np.zeros((size, 1), int), once, *([2 * once, tilted.reshape(-1, 1)] if counting.noise else [])]
    unit = jnp.where(quantum > 0, quantum, 1)
    return jnp.stack([jnp.ones_like(unit), unit, unit**2])[np.concatenate(blocks)]


def _blank(stage: Stage, counting: Counting, dtype: np.dtype) -> Array:
    like = jax.eval_shape(lambda: generator(stage, jnp.zeros((), dtype), counting).packed)
    return jnp.zeros(like.shape, dtype)

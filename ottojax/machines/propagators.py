"""The propagator of each stroke of a cycle, to the accuracy that a result needs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ottojax.arguments.checks import NON_NEGATIVE
from ottojax.compiler.derivatives import differentiated_as
from ottojax.compiler.stacks import each
from ottojax.machines import magnus
from ottojax.machines.assembly import Machine, Stage
from ottojax.machines.counting import Counting
from ottojax.machines.equation import SMALL, generator

ATTEMPTS = 4


class Propagators(NamedTuple):
    """The strokes of a cycle.

    Attributes:
        strokes: The propagator minus 1 of each, packed, in order.
        size: The integral of the generator's magnitude over the cycle, which sets the rounding errors.
        blur: As in `Generator`, for the constant strokes.
    """

    strokes: Array
    size: Array
    blur: Array


class Refined(NamedTuple):
    """Propagators, and how well the time-dependent ones are resolved.

    Attributes:
        propagators: With derivatives.
        truncation: What the judge said of them, or zeros if every stroke is constant.
        resolved: Whether the budget of steps sufficed.
        meshes: For each group of strokes, or None for a constant one.
    """

    propagators: Propagators
    truncation: Any
    resolved: Array
    meshes: list[magnus.Mesh | None]


# From propagators and those of half as many steps: their difference over what is allowed, and any details.
Judge = Callable[[Propagators, Array], tuple[Array, Any]]


def propagate(
    machine: Machine, counting: Counting, budget: magnus.Budget, tolerance: Array, judge: Judge
) -> Refined:
    """Exponentials for constant strokes. The others get finer meshes until the judge is content."""
    groups = [
        g._replace(duration=NON_NEGATIVE.spoil(jnp.asarray(g.duration, machine.dtype)))
        for g in machine.groups
    ]
    together = machine.levels <= SMALL

    def constant(group: Stage) -> Propagators:
        packed, _, blur = each(lambda s: generator(s, jnp.zeros_like(s.duration), counting), group, together)
        scaled = packed * jnp.asarray(group.duration)[:, None, None]
        strokes = counting.expm1(scaled) if together else jax.lax.map(counting.expm1, scaled)
        return Propagators(strokes, abs(scaled), blur)

    known = [constant(group) if group.constant else None for group in groups]

    def joined(known: list[Any], meshes: list[Any], which: int = 0) -> Propagators:
        parts = [
            part or Propagators(mesh.propagators[:, which], mesh.size, jnp.zeros_like(mesh.worst))
            for part, mesh in zip(known, meshes, strict=True)
        ]
        strokes, sizes, blurs = zip(*parts, strict=True)
        size, blur = jnp.concatenate(sizes).sum(axis=0), jnp.concatenate(blurs).max()
        return Propagators(machine.in_order(list(strokes)), *jax.lax.stop_gradient((size, blur)))

    if all(known):
        return Refined(joined(known, known), 0, jnp.array(True), [None] * len(groups))

    fixed_groups, fixed, tolerance = jax.lax.stop_gradient((groups, known, tolerance))

    def attempt(local: Array) -> tuple[list[Any], Array, Any]:
        meshes = [
            None
            if group.constant
            else each(lambda s: magnus.search(s, local, counting, budget), group, False)
            for group in fixed_groups
        ]
        return meshes, *judge(joined(fixed, meshes), joined(fixed, meshes, 1).strokes)

    def summary(meshes: list[Any]) -> tuple[Array, Array]:
        worst, resolved = zip(*((mesh.worst, mesh.resolved) for mesh in meshes if mesh), strict=True)
        return jnp.concatenate(worst).max(), jnp.concatenate(resolved).all()

    # Errors that are small in each stroke may be large in a small current, so the result itself is judged.
    def again(carry: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        left, local, _ = carry
        meshes, excess, details = attempt(local)
        worst, resolved = summary(meshes)
        retry = resolved & (excess > 1) & (worst > 0)
        tighter = jnp.minimum(local, worst) / (4 * jnp.minimum(excess, 1e8))
        return jnp.where(retry, left - 1, 0), jnp.where(retry, tighter, local), (meshes, excess, details)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, tolerance))
    _, _, (meshes, _, details) = jax.lax.while_loop(
        lambda c: c[0] > 0, again, (jnp.int32(ATTEMPTS), tolerance, blank)
    )

    def differentiable(group: Stage, mesh: magnus.Mesh) -> Propagators:
        def replayed(pair: tuple[Stage, magnus.Mesh]) -> Array:
            return magnus.replay(
                pair[0], magnus.for_derivatives(pair[1], tolerance, budget), counting, budget
            )

        strokes = differentiated_as(mesh.propagators[:, 0], each(replayed, (group, mesh), False))
        return Propagators(strokes, mesh.size, jnp.zeros_like(mesh.worst))

    parts = [
        part or differentiable(group, mesh) for part, group, mesh in zip(known, groups, meshes, strict=True)
    ]
    return Refined(joined(parts, meshes), details, summary(meshes)[1], meshes)


def whole_cycle(strokes: Array, counting: Counting) -> Array:
    """The strokes' propagators as one."""
    return jax.lax.scan(lambda total, step: (counting.compose(step, total), None), strokes[0], strokes[1:])[0]

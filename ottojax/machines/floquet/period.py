"""One period of the Hamiltonian, cut into panels, and the unitary evolution over it."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float, Int

from ottojax.arguments.checks import NON_NEGATIVE
from ottojax.compiler import stacks
from ottojax.compiler.internals.loops import counted
from ottojax.compiler.internals.products import product
from ottojax.machines.baths.base import matrices_at
from ottojax.machines.machine import Machine, Order, Stage, in_order
from ottojax.machines.shapes import Flag, Matrix, Scalar
from ottojax.machines.spaces.coordinates import complex_dtype
from ottojax.machines.steps import features
from ottojax.machines.steps.cuts import first_cut
from ottojax.machines.steps.merging import merged
from ottojax.machines.steps.mesh import Accuracy, Budget, Mesh, hair
from ottojax.machines.steps.refinement import edge_of, refined, undefined_slope
from ottojax.machines.steps.scan import Scan, Scanner
from ottojax.machines.unitary import STEPS, across_panel
from ottojax.numerics.special.elementary import select

Total = TypeVar("Total")
Unitaries = Complex[Array, "count levels levels"]

PANELS = 256  # the default limit. Each harmonic needs every panel, so the work grows as its square


def most_panels(max_steps: int | None) -> int:
    """In a period. It is a power of two, and at least 2, so that there is a coarser result to compare."""
    return PANELS if max_steps is None else 2 ** math.ceil(math.log2(max(max_steps / STEPS, 2)))


class Panel(NamedTuple):
    """Its position in its stroke, its start and its end in time since that began, and U at its nodes."""

    number: Int[Array, ""]
    start: Scalar
    end: Scalar
    unitaries: Unitaries


class Period(NamedTuple):
    """The strokes with their Hamiltonians alone.

    Attributes:
        stacks: Of like strokes, as in a `Machine`.
        order: As there.
        meshes: For each stack. `scanned` sets them, and `cut` and `refined` divide them.
    """

    stacks: list[Stage]
    order: Order
    meshes: list[Mesh]

    @classmethod
    def of(cls, machine: Machine, merge: bool = True) -> "Period":
        """Without `merge`, its stacks are the machine's own groups."""
        groups = [
            dataclasses.replace(
                g, duration=NON_NEGATIVE.spoil(jnp.asarray(g.duration, machine.dtype)), contacts=()
            )
            for g in machine.groups
        ]
        bare = dataclasses.replace(machine, groups=tuple(groups))
        bare = merged(bare) if merge else bare
        return cls(list(bare.groups), bare.order, [])

    @property
    def durations(self) -> Float[Array, " strokes"]:
        """In order."""
        return in_order([stack.duration for stack in self.stacks], self.order)

    @property
    def resolved(self) -> Flag:
        """Whether the meshes had room for all features."""
        return jnp.isinf(jnp.concatenate([mesh.reach for mesh in self.meshes])).all()

    @property
    def resolution(self) -> Scalar:
        """How many panels a period would have, if all were as wide as those of its coarsest stroke."""
        durations = jax.lax.stop_gradient(jnp.concatenate([stack.duration for stack in self.stacks]))
        return (jnp.concatenate([mesh.panels for mesh in self.meshes]) * durations.sum() / durations).min()

    def scanned(self, tolerance: Scalar, most: int) -> "Period":
        """With the fewest panels that end on each feature of H(t), and pass over none."""

        def mesh(stage: Stage) -> Mesh:
            return _coarsest(stage, tolerance, most)

        fixed = jax.lax.stop_gradient(self.stacks)
        return self._replace(meshes=[stacks.each(mesh, stack, together=False) for stack in fixed])

    def cut(self, panels: Int[Array, ""], most: int) -> "Period":
        """A period that has been scanned, in at least so many panels."""
        fixed = jax.lax.stop_gradient(self)
        whole = fixed.durations.sum()

        def finer(item: tuple[Stage, Mesh]) -> Mesh:
            stage, mesh = item
            # A short stroke still doubles its panels with the others, and a short panel is still divided
            # further each time, so that their errors show.
            share = jnp.maximum(stage.duration / whole, 0 if stage.constant else 1 / 8)
            count = jnp.minimum(jnp.ceil(jnp.nan_to_num(panels * share)), most)
            least = 1 if stage.constant else jnp.frexp(panels.astype(whole.dtype))[1]
            return _divided(mesh, count, least)

        each = zip(fixed.stacks, fixed.meshes, strict=True)
        return self._replace(meshes=[stacks.each(finer, item, together=False) for item in each])

    def refined(self, moving: "Period", tolerance: Scalar) -> "Period":
        """With meshes for derivatives in the numbers that are True in `moving`."""
        meshes = []
        for stack, moves, own in zip(self.stacks, moving.stacks, self.meshes, strict=True):
            # Its widest steps are those of an ordinary panel of 32.
            accuracy = Accuracy(tolerance, None, Budget(32, own.edges.shape[1] - 1), versions=1)

            def finer(item: tuple[Stage, Mesh], moves: Stage = moves, accuracy: Accuracy = accuracy) -> Mesh:
                return refined(item[0], moves, item[1], accuracy)

            fixed = jax.lax.stop_gradient((stack, own))
            meshes.append(own if stack.constant else stacks.each(finer, fixed, together=False))
        return self._replace(meshes=meshes)

    def unitaries(self) -> tuple[list[Unitaries], Matrix]:
        """U at the start of each stroke of each stack, and at the end of the period."""

        def whole(item: tuple[Stage, Mesh]) -> Matrix:
            stage, mesh = item
            unitary, _ = followed(stage, mesh, identity(stage), lambda total, panel: total, ())
            return unitary if mesh.switches is None and stage.constant else _spoiled(unitary, stage, mesh)

        each = [
            stacks.each(whole, item, together=False) for item in zip(self.stacks, self.meshes, strict=True)
        ]
        strokes = in_order(each, self.order)
        start = jnp.eye(strokes.shape[-1], dtype=strokes.dtype)
        end, starts = jax.lax.scan(lambda before, stroke: (product(stroke, before), before), start, strokes)
        return self.by_stack(starts), end

    def beginnings(self) -> list[Float[Array, " strokes"]]:
        """The time at which each stroke of each stack begins."""
        return self.by_stack(jnp.pad(jnp.cumsum(self.durations[:-1]), (1, 0)))

    def by_stack(self, values: Array) -> list[Array]:
        """The inverse of `in_order`."""
        if len(self.stacks) == 1:
            return [values]
        ends = np.cumsum([len(stack.duration) for stack in self.stacks])
        return jnp.split(values[jnp.argsort(jnp.asarray(self.order))], ends[:-1])


def identity(stage: Stage) -> Matrix:
    """U at the start."""
    levels = jax.eval_shape(matrices_at, stage.hamiltonian, stage.duration).shape[0]
    return jnp.eye(levels, dtype=complex_dtype(stage.duration.dtype))


def followed(
    stage: Stage, mesh: Mesh, initial: Matrix, add: Callable[[Total, Panel], Total], total: Total
) -> tuple[Matrix, Total]:
    """U(t) times `initial` at the end of a stroke, and a total over its panels."""

    def one_more(i: Array, carry: tuple[Matrix, Total]) -> tuple[Matrix, Total]:
        # Under vmap the loop runs on past a mesh's last panel, which is then repeated and not used.
        index = jnp.minimum(i, mesh.panels - 1)
        start, end = edge_of(stage, mesh, index), edge_of(stage, mesh, index + 1)
        unitaries = product(across_panel(stage.hamiltonian, stage.duration, start, end), carry[0])
        panel = Panel(index, stage.duration * start, stage.duration * end, unitaries)
        return select(i < mesh.panels, (unitaries[-1], add(carry[1], panel)), carry)

    return counted(one_more, (initial, total), mesh.panels, len(mesh.edges) - 1)


def _spoiled(unitary: Matrix, stage: Stage, mesh: Mesh) -> Matrix:
    return unitary + undefined_slope(stage, jnp.isfinite(mesh.reach))


def _coarsest(stage: Stage, tolerance: Scalar, most: int) -> Mesh:
    """The mesh of `Period.scanned`, with room for `most` panels and those that its features add."""
    dtype = stage.duration.dtype
    samples = jax.vmap(lambda x: matrices_at(stage.hamiltonian, stage.duration * x))(
        (np.arange(8, dtype=dtype) + 0.5) / 8
    )
    radians = 2 * stage.duration * jnp.nan_to_num(abs(samples).sum(axis=1).max())
    one, capacity = jnp.ones((), dtype), most if stage.constant else 2 * most + 64
    empty = Mesh.empty(capacity, dtype)._replace(radians=radians)
    if stage.constant:
        return empty.extended(one, jnp.array(True))
    if features.has_switches(stage, every=True):
        empty = empty._replace(switches=jnp.full(capacity + 1, -1, jnp.int32))
    scanner = Scanner(stage, STEPS, tolerance)

    def one_more(carry: tuple[Mesh, Scan]) -> tuple[Mesh, Scan]:
        mesh, scan = carry
        scan, cut = first_cut(scanner, scan, mesh.edges[mesh.panels], one)
        if mesh.switches is not None:
            cause = features.cause_of(stage, *cut[:3], lambda function: jnp.zeros_like(function(stage))[None])
            mesh = mesh._replace(switches=mesh.switches.at[mesh.panels + 1].set(cause.switch))
        return mesh.extended(cut.after, jnp.array(True)), scan

    def is_short(mesh: Mesh) -> Flag:
        return mesh.edges[mesh.panels] < 1 - 4 * hair(one)

    mesh, _ = jax.lax.while_loop(
        lambda carry: is_short(carry[0]) & (carry[0].panels < capacity), one_more, (empty, scanner.blank())
    )
    return mesh._replace(reach=jnp.where(is_short(mesh), mesh.edges[mesh.panels], jnp.inf))


def _divided(mesh: Mesh, count: Scalar, least: Int[Array, ""] | int) -> Mesh:
    """Each panel in equal parts: `least` of them if there is room, and none wider than 1/count."""
    capacity = len(mesh.edges) - 1
    is_used = jnp.arange(capacity) < mesh.panels
    widths = jnp.where(is_used, jnp.diff(mesh.edges), 0)
    needed = jnp.where(is_used, jnp.maximum(jnp.ceil(widths * count), 1), 0).astype(jnp.int32)
    spare = (capacity - needed.sum()) // mesh.panels
    parts = jnp.where(is_used, jnp.maximum(needed, jnp.minimum(least, 1 + spare)), 0)
    ends = jnp.cumsum(parts, dtype=jnp.int32)

    # For each new edge but the first: the old panel that it ends a part of, and how many parts follow it.
    numbers = jnp.arange(1, capacity + 1)
    panel = jnp.minimum(jnp.searchsorted(ends, numbers), mesh.panels - 1)
    following = ends[panel] - numbers
    edges = mesh.edges[panel + 1] - widths[panel] * following / parts[panel]
    panels = jnp.minimum(ends[-1], capacity)
    edges = jnp.pad(jnp.where(numbers <= panels, edges, jnp.inf), (1, 0))
    switches = None
    if mesh.switches is not None:
        switches = jnp.pad(
            jnp.where(following == 0, mesh.switches[panel + 1], -1), (1, 0), constant_values=-1
        )
    reach = jnp.minimum(mesh.reach, jnp.where(ends[-1] > capacity, edges[-1], jnp.inf))
    return mesh._replace(edges=edges, panels=panels, reach=reach, switches=switches)

r"""Baths between Floquet modes as a term of an ordinary stroke, for `evolve` and for jumps beside them.

Their generator $\mathcal D$ is constant in the frame that turns with $U(t)$. In the user's frame it is
$\rho \to U\,\mathcal D[U^\dagger \rho U]\,U^\dagger$. Being secular it commutes with $U(T)$, so this repeats
in every period.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ottojax.compiler import stacks
from ottojax.compiler.derivatives import differentiated_through
from ottojax.machines.floquet.modes import Modes, discontinuity
from ottojax.machines.floquet.period import Panel, Period, Unitaries, followed
from ottojax.machines.floquet.requirements import are_always_on, spectral_contacts
from ottojax.machines.floquet.resolution import Attempt, Replay, replayed, resolved
from ottojax.machines.machine import Dressing, Machine, Stage
from ottojax.machines.shapes import Flag, Matrix, Packed, Scalar
from ottojax.machines.spaces.base import Scales
from ottojax.machines.spaces.counting import Counting, Parts
from ottojax.machines.spaces.dissipation import turned
from ottojax.machines.steps.mesh import Mesh
from ottojax.machines.steps.refinement import RADIANS, edge_of
from ottojax.machines.unitary import STEPS


class Dressed(NamedTuple):
    """A machine whose baths have become a `Dressing` of each stroke, their scales, and if that succeeded."""

    machine: Machine
    scales: Scales
    resolved: Flag


class _Result(NamedTuple):
    """The generator of the baths in the user's basis, and what far sidebands would add to it."""

    packed: Packed
    unseen: Float[Array, "3"]


def dressed(machine: Machine, counting: Counting, tolerance: Scalar, most: int) -> Dressed:
    """For a machine whose accounts have been set, with at most so many panels in a period."""
    contacts, period = stacks.first(spectral_contacts(machine.groups[0])), Period.of(machine, merge=False)
    period = period.scanned(tolerance, most)

    def agree(fine: _Result, coarse: _Result) -> Flag:
        """Each block to the tolerance of its largest entry, and the result is then better by far."""
        errors, sizes = (
            jax.tree.map(lambda x: abs(x).max(initial=0), counting.parts(y))
            for y in (fine.packed - coarse.packed, fine.packed)
        )
        jumps, heat, _ = fine.unseen
        errors = errors._replace(matrix=errors.matrix + jumps, heat=errors.heat + heat)
        return ~(jnp.stack(jax.tree.leaves(errors)) > tolerance * jnp.stack(jax.tree.leaves(sizes))).any()

    def result_of(found: Attempt) -> _Result:
        return _Result(_in_users_basis(found.total.parts, found.modes), found.unseen)

    found, (packed, _), _, agrees = resolved(contacts, period, counting, tolerance, most, result_of, agree)

    def again(arguments: Replay, moving: Replay) -> Packed:
        parts, modes = replayed(arguments, moving, counting, most)
        # A state that evolves may have any coherence.
        return _in_users_basis(parts, modes) + discontinuity(modes, parts.matrix, True)

    arguments = Replay(contacts, period, found, tolerance)
    packed = differentiated_through(again, packed, arguments) * jnp.where(are_always_on(machine), 1, jnp.nan)

    # U(t) is differentiated on these panels, so they must follow the machine's own oscillations too.
    radians = sum(mesh.radians.sum() for mesh in period.meshes)
    needed = jnp.minimum(radians / (STEPS * RADIANS * tolerance ** (1 / 6)), most).astype(jnp.int32)
    period = period.cut(jnp.maximum(found.panels, needed), most)
    groups = []
    each = zip(period.stacks, period.meshes, period.unitaries()[0], strict=True)
    for group, stack in zip(machine.groups, each, strict=True):
        edges, unitaries = stacks.each(lambda item: _at_edges(*item), stack, together=False)
        dressing = Dressing(jnp.broadcast_to(packed, (len(edges), *packed.shape)), edges, unitaries)
        jumps = tuple(contact for contact in group.contacts if not contact.bath.is_spectral)
        groups.append(dataclasses.replace(group, contacts=jumps, dressing=dressing))
    return Dressed(
        dataclasses.replace(machine, groups=tuple(groups)), found.total.judged(found.modes), agrees
    )


def _in_users_basis(parts: Parts, modes: Modes) -> Packed:
    return turned(parts, modes.vectors).packed()


def _at_edges(stage: Stage, mesh: Mesh, start: Matrix) -> tuple[Array, Unitaries]:
    """The edges at which panels begin, which move with their switches, and U at each."""

    def note(table: tuple[Array, Unitaries], panel: Panel) -> tuple[Array, Unitaries]:
        edges, unitaries = table
        end = edge_of(stage, mesh, panel.number + 1)
        return edges.at[panel.number + 1].set(end), unitaries.at[panel.number + 1].set(panel.unitaries[-1])

    blank = jnp.zeros_like(mesh.edges), jnp.broadcast_to(start, (len(mesh.edges), *start.shape))
    _, (edges, unitaries) = followed(stage, mesh, start, note, blank)
    return jnp.where(jnp.arange(len(edges)) < mesh.panels, edges, jnp.inf), unitaries

"""The places in a stroke at which its operators jump, bend or may peak, so that a panel can end there.

An edge on a narrow pulse puts a node on it, and the control of errors does the rest. An edge on a jump can
move with the jump, which makes its derivative right.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ottojax.compiler.derivatives import differentiated_as
from ottojax.compiler.internals.formula import Formula
from ottojax.compiler.internals.switches import kinds_of_switches, switches, switches_at_each
from ottojax.compiler.reductions import below_diagonal
from ottojax.machines.baths.base import matrices_at, operator_at
from ottojax.machines.equations.eigenbasis import diagonalised
from ottojax.machines.machine import Stage
from ottojax.machines.oscillators.modes import normal_modes
from ottojax.machines.oscillators.terms import quadratic_at
from ottojax.machines.shapes import Flag, Scalar
from ottojax.machines.steps.mesh import hair, margin, time_unit

Signal = Callable[[Scalar], Float[Array, " entries"]]

SAMPLES = 16  # intervals of a panel in which a switch is looked for; one that flips twice in one is missed
CROWDED = 4  # of those with a switch, from which they may be the knots of a table


class Switches(NamedTuple):
    """The fields of `compiler.switches.Switch`, for all operators of a stroke."""

    sides: Float[Array, " switches"]
    distances: Float[Array, " switches"]
    abrupt: Bool[np.ndarray, " switches"]


class Cut(NamedTuple):
    """Whether a panel holds a switch, and the places just before and after the first. Or else its end."""

    found: Flag
    before: Scalar
    after: Scalar


def switches_at(stage: Stage, place: Scalar) -> Switches:
    """As seen from one place."""
    time = time_unit(stage.duration) * place
    found = [switch for x in stage.operators() if isinstance(x, Formula) for switch in switches(x, time)]
    # A step in a rate is a jump in time too, when a gap sweeps over it.
    for seen, function in stepped_rates(stage):
        if stage.units is None:
            gaps = below_diagonal(diagonalised(operator_at(seen, time)).frequencies)
        else:
            gaps = normal_modes(quadratic_at(seen, time), is_secular=True).modes
        found += switches_at_each(function, jnp.concatenate([gaps, -gaps]) if _has_lead(stage) else gaps)
    none = jnp.zeros(0, place.dtype)
    return Switches(
        jnp.concatenate([none, *(switch.side.ravel() for switch in found)]),
        jnp.concatenate([none, *(switch.distance.ravel().astype(place.dtype) for switch in found)]),
        np.array([switch.abrupt for switch in found for _ in range(switch.side.size)], bool),
    )


def _has_lead(stage: Stage) -> bool:
    return any(contact.bath.chemical_potential() is not None for contact in stage.contacts)


def has_switches(stage: Stage) -> bool:
    """Whether a stroke has any."""
    in_time = any(kinds_of_switches(x) for x in stage.operators() if isinstance(x, Formula))
    return in_time or bool(stepped_rates(stage))


def stepped_rates(stage: Stage) -> list[tuple[Formula, Formula]]:
    """Each function of frequency that can jump, with the Hamiltonian that its bath sees, if that changes."""
    found = []
    for bath in (contact.bath for contact in stage.contacts):
        seen = stage.hamiltonian if bath.hamiltonian is None else bath.hamiltonian
        for function in (
            getattr(bath, field) for field in bath.field_names() if field not in bath.operator_fields()
        ):
            if (
                isinstance(seen, Formula)
                and isinstance(function, Formula)
                and any(kinds_of_switches(function))
            ):
                found.append((seen, function))
    return found


def entries_at(stage: Stage, place: Scalar) -> Float[Array, " entries"]:
    """Of all the operators of a stroke that depend on time."""
    time = time_unit(stage.duration) * place
    varying = [x for x in stage.operators() if isinstance(x, Formula)]
    matrices = [matrices_at(x, time) for x in varying or stage.operators()[:1]]
    return jnp.concatenate([(matrix.real + matrix.imag).ravel() for matrix in matrices])


def first_cut(stage: Stage, signal: Signal, start: Scalar, end: Scalar, last: Scalar) -> Cut:
    """The first switch in a panel.

    Args:
        stage: The stroke.
        signal: What must be resolved, at a place.
        start: Of the panel. A switch within a hair after it belongs to the panel before.
        end: Of the panel.
        last: The end of the stroke, where a switch does not count.
    """
    if not has_switches(stage):
        return Cut(jnp.array(False), end, end)

    def sides(place: Scalar) -> Float[Array, " switches"]:
        return switches_at(stage, place).sides

    first = start + hair(jnp.where(start > 0, start, end))
    places = jnp.linspace(
        first, jnp.minimum(end + hair(end), last * (1 - hair(jnp.ones_like(end)))), SAMPLES + 1
    )
    sampled = jax.vmap(sides)(places)
    flips = (sampled[1:] != sampled[:-1]).any(axis=1)

    def halved(bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        before, after = bracket
        middle = (before + after) / 2
        same = (sides(middle) == sampled[0]).all()
        return jnp.where(same, middle, before), jnp.where(same, after, middle)

    def is_wide(bracket: tuple[Scalar, Scalar]) -> Flag:  # more than two floats apart
        return flips.any() & (bracket[1] - bracket[0] > hair(bracket[1]) / 2)

    interval = flips.argmax()
    before, after = jax.lax.while_loop(is_wide, halved, (places[interval], places[interval + 1]))

    # A table of thousands of knots would use up the budget. If the signal is continuous at the first knot,
    # and no further out than elsewhere, then they are left to the control of errors.
    values = jax.vmap(signal)(jnp.concatenate([places, jnp.stack([before, after])]))
    low, high, (left, right) = values[:-2].min(axis=0), values[:-2].max(axis=0), values[-2:]
    noise = np.finfo(end.dtype).eps ** 0.5 * jnp.maximum(abs(low), abs(high)).max()
    unremarkable = (abs(right - left) <= noise) & (abs(2 * right - low - high) <= 2 * (high - low) + noise)
    found = flips.any() & ~((flips.sum() >= CROWDED) & unremarkable.all())
    return Cut(found, jnp.where(found, before, end), jnp.where(found, after, end))


def cause_of(
    stage: Stage, cut: Cut, shifts: Callable[[Callable[[Stage], Array]], Array]
) -> tuple[Array, Flag]:
    """Which switch an edge must move with, or −1. And whether a jump there cannot be followed.

    Args:
        stage: The stroke.
        cut: The edge.
        shifts: Gives a function's derivative along each number that is being differentiated.
    """
    before = switches_at(stage, cut.before - margin(cut.before))
    after = switches_at(stage, cut.after + margin(cut.after))
    _, slopes = jax.jvp(lambda place: switches_at(stage, place).distances, (cut.after,), (cut.after,))
    # What is computed from a jump jumps too, and may flip another switch without passing through its zero.
    flips, little = cut.found & (before.sides != after.sides), np.finfo(slopes.dtype).eps ** 0.5
    causes = flips & (jnp.maximum(abs(before.distances), abs(after.distances)) <= little * abs(slopes))
    causes &= slopes != 0
    jumps = causes & after.abrupt
    index = jnp.where(jumps.any(), jumps.argmax(), jnp.where(causes.any(), causes.argmax(), -1))

    # Jumps that coincide but move apart open a new stretch of time, which differs on the two sides.
    speeds = jnp.where(jumps, shifts(lambda stage: switches_at(stage, cut.after).distances) / slopes, 0)
    apart = abs(speeds - speeds[:, index, None]) > little * abs(speeds).max(axis=1, keepdims=True)
    return index.astype(jnp.int32), (jumps & apart).any() | (~causes.any() & (flips & after.abrupt).any())


def followed(stage: Stage, place: Scalar, index: Int[Array, ""]) -> Scalar:
    """The same place, with the derivatives of the zero of a switch's distance, if the index names one.

    Newton's step doubles the order to which those are right, so two steps give three orders.
    """

    def distance(place: Scalar) -> Scalar:
        return switches_at(stage, place).distances[index]

    def root() -> Scalar:
        estimate = place
        for _ in range(2):
            value, slope = jax.jvp(distance, (estimate,), (jnp.ones_like(estimate),))
            estimate -= value / jnp.where(index >= 0, slope, 1)  # under vmap, both branches are evaluated
        return estimate

    return differentiated_as(place, jax.lax.cond(index >= 0, root, lambda: place))

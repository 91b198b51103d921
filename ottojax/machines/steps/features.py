"""The switches of a stroke: where its formulas say that it jumps, bends or may peak, and how those move.

The scan finds what is wide enough, whatever its formula. A switch also shows what is narrower, and it tells
how the time of a jump depends on each parameter, which no samples can.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ottojax.compiler.derivatives import differentiated_as
from ottojax.compiler.internals.formula import Formula
from ottojax.compiler.internals.switches import Switch, at_zero, kinds_of_switches, switches, switches_at_each
from ottojax.compiler.reductions import below_diagonal
from ottojax.machines.baths.base import AbstractBath, is_coupled, operator_at
from ottojax.machines.equations.eigenbasis import diagonalised
from ottojax.machines.machine import Stage
from ottojax.machines.shapes import Flag, Scalar
from ottojax.machines.steps.mesh import margin, time_unit
from ottojax.machines.steps.scan import Slopes
from ottojax.machines.steps.signals import (
    Followers,
    bohr_frequencies,
    followers_of,
    rate_fields,
    varying_operators,
)


class Switches(NamedTuple):
    """The fields of `compiler.internals.switches.Switch`, for a whole stroke."""

    sides: Float[Array, " switches"]
    distances: Float[Array, " switches"]
    abrupt: Bool[np.ndarray, " switches"]


class Cause(NamedTuple):
    """Why an edge is where it is.

    Attributes:
        switch: The position of the switch that it must move with, or −1.
        is_abrupt: Whether that switch is known to make a jump, and is not just at the same place as one.
        speeds: Of the edge, along each number that is being differentiated.
        is_lost: Whether the switches show a jump there that cannot be followed.
    """

    switch: Int[Array, ""]
    is_abrupt: Flag
    speeds: Float[Array, " numbers"]
    is_lost: Flag


def switches_at(stage: Stage, place: Scalar, every: bool = False) -> Switches:
    """Those of the formulas, as seen from one place.

    With `every`, the breakpoints come before them, and the crossings of each chemical potential after. These
    are not searched for, but an edge that lies on one moves with it.
    """
    time = time_unit(stage.duration) * place
    found: list[Switch] = [switch for x in varying_operators(stage) for switch in switches(x, time)]
    # A step in a rate is a jump in time too, when a gap sweeps over it.
    for group in followers_of(stage):
        gaps, _ = bohr_frequencies(stage, group, time)
        for bath in (contact.bath for contact in group.contacts):
            mu = bath.chemical_potential()
            omega = gaps if mu is None else jnp.concatenate([gaps, -gaps])
            found += [switch for rate in _stepped_rates(bath) for switch in switches_at_each(rate, omega)]
            if every and mu is not None:
                energies = omega if stage.units is not None else _particle_energies(group, bath, time)
                found.append(at_zero(energies - jnp.asarray(mu, omega.dtype), abrupt=True))
    if every and stage.breakpoints is not None:
        found.insert(0, at_zero(time - jnp.asarray(stage.breakpoints, time.dtype), abrupt=False))
    none = jnp.zeros(0, place.dtype)
    return Switches(
        jnp.concatenate([none, *(switch.side.ravel() for switch in found)]),
        jnp.concatenate([none, *(switch.distance.ravel().astype(place.dtype) for switch in found)]),
        np.array([switch.abrupt for switch in found for _ in range(switch.side.size)], bool),
    )


def has_switches(stage: Stage, every: bool = False) -> bool:
    """Whether `switches_at` gives any."""
    baths = [contact.bath for group in followers_of(stage) for contact in group.contacts]
    if every and (stage.breakpoints is not None or any(b.chemical_potential() is not None for b in baths)):
        return True
    return any(map(kinds_of_switches, varying_operators(stage))) or any(map(_stepped_rates, baths))


def _particle_energies(group: Followers, lead: AbstractBath, time: Scalar) -> Float[Array, " lines"]:
    """What a particle from a lead adds to the energy, between each two levels and in either direction.

    Unlike a gap, that passes smoothly through zero where the two levels cross.
    """
    seen = diagonalised(operator_at(group.hamiltonian, time))
    adds_particles = jnp.asarray(lead.particles())[:, None, None] > 0
    enters = (is_coupled(jax.lax.stop_gradient(seen.within(lead.couplings(time)))) & adds_particles).any(
        axis=0
    )
    gaps, raises, lowers = (below_diagonal(x) for x in (seen.frequencies, enters, enters.T))
    return jnp.concatenate([jnp.where(lowers & ~raises, -gaps, gaps), jnp.where(lowers, -gaps, gaps)])


def _stepped_rates(bath: AbstractBath) -> list[Formula]:
    """Its functions of frequency that can jump."""
    return [x for x in rate_fields(bath) if isinstance(x, Formula) and any(kinds_of_switches(x))]


def cause_of(stage: Stage, found: Flag, before: Scalar, after: Scalar, slopes: Slopes) -> Cause:
    """For an edge, if a feature was found between these two places."""
    places = before - margin(before), after + margin(after)
    left, right = (switches_at(stage, place, every=True) for place in places)

    def distances(stage: Stage, place: Scalar) -> Float[Array, " switches"]:
        return switches_at(stage, place, every=True).distances

    _, rises = jax.jvp(lambda place: distances(stage, place), (after,), (after,))  # for each factor e in time
    # What is computed from a jump jumps too, and may flip another switch without passing through its zero.
    flips, little = found & (left.sides != right.sides), np.finfo(rises.dtype).eps ** 0.5
    causes = flips & (jnp.maximum(abs(left.distances), abs(right.distances)) <= little * abs(rises))
    # Newton's method follows only a simple zero, and no pole. There the secant is near the tangent.
    secant_over_tangent = (right.distances - left.distances) / (places[1] - places[0]) * after / rises
    causes &= (secant_over_tangent > 1 / 4) & (secant_over_tangent < 4)
    jumps = causes & right.abrupt
    index = jnp.where(jumps.any(), jumps.argmax(), jnp.where(causes.any(), causes.argmax(), -1))

    # Jumps that coincide but move apart open a new stretch of time, which differs on the two sides.
    speeds = jnp.where(causes, -after * slopes(lambda stage: distances(stage, after)) / rises, 0)
    fastest = abs(jnp.where(jumps, speeds, 0)).max(axis=1, keepdims=True)
    apart = jumps & (abs(speeds - speeds[:, index, None]) > little * fastest)
    is_lost = apart.any() | (~causes.any() & (flips & right.abrupt).any())
    return Cause(index.astype(jnp.int32), jumps.any(), speeds[:, index], is_lost)


def followed(stage: Stage, place: Scalar, index: Int[Array, ""]) -> Scalar:
    """The same place, with the derivatives of the zero of a switch's distance, if the index names one.

    Newton's step doubles the order to which those are right, so two steps give three orders.
    """

    def distance(place: Scalar) -> Scalar:
        return switches_at(stage, place, every=True).distances[index]

    def root() -> Scalar:
        estimate = place
        for _ in range(2):
            value, slope = jax.jvp(distance, (estimate,), (jnp.ones_like(estimate),))
            estimate -= value / jnp.where(index >= 0, slope, 1)  # under vmap, both branches are evaluated
        return estimate

    return differentiated_as(place, jax.lax.cond(index >= 0, root, lambda: place))

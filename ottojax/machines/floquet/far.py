r"""What the sidebands beyond the last harmonic could carry.

Two results with $K$ and $K/2$ harmonics differ by about what all further ones add, but only if the rates stay
as they are at the $K$th. A filter may pick out a far sideband that neither has reached. So each rate is
evaluated at as many more sidebands as `steps.scan` takes samples, which needs no integration. Where it rises
again, the harmonics are taken to be as strong as those of a jump in $H(t)$, the slowest to fall: $1/k^4$.
Or one of them holds all that Parseval's sum lacks, as it does under a weak and fast drive.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ottojax.compiler import stacks
from ottojax.compiler.internals.blocks import one_at_a_time
from ottojax.compiler.internals.loops import largest_in_batch
from ottojax.machines.baths.base import AbstractBath
from ottojax.machines.floquet.harmonics import SIDE
from ottojax.machines.floquet.modes import Modes
from ottojax.machines.machine import Contact
from ottojax.machines.shapes import Flag, Scalar
from ottojax.machines.steps.directions import Directions
from ottojax.machines.steps.scan import POINTS
from ottojax.machines.steps.signals import both_ways, rate_fields

CHUNK = 256  # harmonics that are evaluated at once

Orders = Float[Array, " orders"]
# Gives the rate of each kind of jump at each frequency, or the size of each derivative of those.
Rates = Callable[[Float[Array, "orders lines"]], Float[Array, "jumps orders lines"]]


class Tail(NamedTuple):
    """What is known of the harmonics that were not taken.

    Attributes:
        first: The order at which they begin.
        strength: The kth has at most the share strength/k⁴ of a coupling. It is zero if none are left.
        missing: The share of them all, beyond rounding.
    """

    first: Scalar
    strength: Scalar
    missing: Scalar

    @classmethod
    def of(cls, blocks: Int[Array, ""], missing: Scalar, rim: Scalar, is_exhausted: Flag) -> "Tail":
        """From the blocks that were taken, the share that they lack, and that of their last harmonics."""
        first = (SIDE * blocks).astype(missing.dtype)
        # Shares c/k⁴ add up to c/(3K³) beyond K. A symmetric drive has every other harmonic, twice as strong.
        strength = 2 * jnp.maximum(3 * missing * first**3, rim * first**4)
        return cls(first, jnp.where(is_exhausted, 0, strength), missing)


def far_sidebands(contacts: list[Contact], modes: Modes, tail: Tail) -> Float[Array, "3"]:
    """An estimate, on the safe side, of their jumps, heat and squared heat in unit time."""
    zero = jnp.zeros_like(tail.first)

    def of_bath(bath: AbstractBath) -> Float[Array, "3"]:
        orders, risen = _risen(lambda omega: both_ways(bath, omega), modes, tail.first)
        flows = risen.sum(axis=0) * (orders * modes.frequency) ** np.arange(3)[:, None]
        spread, in_one = (flows * tail.strength / orders**4).sum(axis=1), tail.missing * flows.max(axis=1)
        return (abs(bath.couplings(zero)) ** 2).sum(axis=(1, 2)).max() * jnp.maximum(spread, in_one)

    def estimate() -> Float[Array, "3"]:
        each = [stacks.each(of_bath, like, together=False) for like in stacks.stacked(scanned)]
        return jnp.concatenate(each).sum(axis=0)

    scanned = [contact.bath for contact in contacts if not contact.bath.is_featureless]
    nothing = jnp.zeros(3, zero.dtype)
    return _if_any_left(tail, estimate, nothing) if scanned else nothing


def orders_for_slopes(
    contacts: list[Contact], moving: list[Contact], modes: Modes, tail: Tail, tolerance: Scalar
) -> Scalar:
    """How many harmonics on each side the derivatives in the numbers of the rates need.

    A filter of zero strength adds nothing to the value, and a derivative switches it on. So the harmonics
    must reach the last one at which a rate's derivative has risen enough to matter beside the nearest ones.
    """

    def last_order(directions: Directions[AbstractBath]) -> Scalar:
        def slopes(omega: Float[Array, "orders lines"]) -> Float[Array, "numbers orders lines"]:
            return jnp.nan_to_num(abs(directions.slopes(lambda bath: both_ways(bath, omega)))).max(axis=1)

        orders, risen = _risen(slopes, modes, tail.first)
        near = _at_orders(slopes, modes, jnp.arange(-1, 2, dtype=orders.dtype)).sum(axis=1, keepdims=True)
        far = risen * orders * jnp.maximum(tail.strength / orders**4, tail.missing)  # as heat, in quanta Ω
        matters = far > tolerance * (near + far.max(axis=1, keepdims=True))
        return jnp.where(matters.any(axis=0), orders + 1, tail.first).max()

    each = [
        Directions(contact.bath, moves.bath, rate_fields(contact.bath), tolerance.dtype)
        for contact, moves in zip(contacts, moving, strict=True)
        if not contact.bath.is_featureless
    ]
    each = [directions for directions in each if directions.any_moves]
    if not each:
        return tail.first
    return _if_any_left(tail, lambda: jnp.stack(list(map(last_order, each))).max(), tail.first)


def _if_any_left(tail: Tail, scan: Callable[[], Array], otherwise: Array) -> Array:
    """The result of a scan. It is skipped if no machine of a batch has harmonics left."""
    is_left = tail.strength > 0
    any_left = largest_in_batch(is_left.astype(jnp.int32)) > 0
    return jax.lax.cond(
        any_left, lambda: jnp.where(is_left, one_at_a_time(scan), otherwise), lambda: otherwise
    )


def _at_orders(rates: Rates, modes: Modes, orders: Orders) -> Float[Array, "jumps orders"]:
    """The largest among the lines of each harmonic."""
    return rates(orders[:, None] * modes.frequency + modes.gaps.ravel()[None]).max(axis=-1)


def _risen(rates: Rates, modes: Modes, taken: Scalar) -> tuple[Orders, Float[Array, "jumps orders"]]:
    """The orders beyond those taken, and by how much a rate there exceeds what the last ones suggest.

    The comparison of two results allows for a rate that grows as ω. Twice that is allowed here.
    """
    outermost = taken - 1 - np.arange(SIDE // 2, dtype=taken.dtype)
    at_rim = _at_orders(rates, modes, outermost).min(axis=1, keepdims=True)
    orders = taken + jnp.arange(POINTS, dtype=taken.dtype)
    chunks = jax.lax.map(lambda chunk: _at_orders(rates, modes, chunk), orders.reshape(-1, CHUNK))
    beyond = chunks.swapaxes(0, 1).reshape(-1, POINTS)
    return orders, jnp.maximum(beyond - 2 * at_rim * orders / outermost[-1], 0)

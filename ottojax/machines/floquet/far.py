r"""What the sidebands beyond the last harmonic could carry.

Two results with $K$ and $K/2$ harmonics differ by about what all further ones add, but only if the rates stay
as they are at the $K$th. A filter may pick out a far sideband that neither has reached. So each rate is
evaluated at all the sidebands up to the resolution of `steps.scan`, which takes no integration. Where it rises
again, the harmonics are taken to be as strong as those of a jump in $H(t)$, the slowest to fall: $1/k^4$.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ottojax.compiler import stacks
from ottojax.compiler.internals.loops import largest_in_batch
from ottojax.machines.baths.base import AbstractBath
from ottojax.machines.floquet.harmonics import SIDE, Sidebanded
from ottojax.machines.shapes import Flag, Scalar
from ottojax.machines.steps.scan import POINTS
from ottojax.machines.steps.signals import both_ways

CHUNK = 256  # harmonics that are evaluated at once


def far_sidebands(
    baths: Sidebanded, blocks: Int[Array, ""], missing: Scalar, rim: Scalar, is_needed: Flag
) -> Float[Array, "3"]:
    """An estimate, on the safe side, of their jumps, heat and squared heat in unit time.

    Args:
        baths: With their modes.
        blocks: Of harmonics that were taken.
        missing: The share of a coupling that those lack, beyond rounding.
        rim: The share of the outermost ones.
        is_needed: Whether any are lacking. If not, the estimate is zero.
    """
    modes, dtype = baths.modes, missing.dtype
    taken = (SIDE * blocks).astype(dtype)
    # The shares c/k⁴ add up to c/(3K³) beyond K. Only every other harmonic may have one.
    strength = 2 * jnp.maximum(3 * missing * taken**3, rim * taken**4)

    def of_bath(bath: AbstractBath) -> Float[Array, "3"]:
        def rates(orders: Array) -> Float[Array, "jumps orders"]:
            omega = orders[:, None] * modes.frequency + modes.gaps.ravel()[None]
            return both_ways(bath, omega).max(axis=-1)

        at_rim = rates(taken - 1 - np.arange(SIDE // 2, dtype=dtype)).min(axis=1, keepdims=True)

        def of_chunk(orders: Array) -> Float[Array, "3"]:
            # The comparison of the two results allows for a rate that grows as ω, and for twice that.
            risen = jnp.maximum(rates(orders) - 2 * at_rim * orders / (taken - SIDE // 2), 0).sum(axis=0)
            quanta = (orders * modes.frequency) ** np.arange(3)[:, None]
            return (quanta * risen * (strength / orders**4)).sum(axis=1)

        orders = taken + jnp.arange(POINTS, dtype=dtype).reshape(-1, CHUNK)
        norm = (abs(bath.couplings(jnp.zeros((), dtype))) ** 2).sum(axis=(1, 2)).max()
        return norm * jax.lax.map(of_chunk, orders).sum(axis=0)

    def estimate() -> Float[Array, "3"]:
        each = [stacks.each(of_bath, like, together=False) for like in stacks.stacked(scanned)]
        return jnp.where(is_needed, jnp.concatenate(each).sum(axis=0), 0)

    scanned = [contact.bath for contact in baths.contacts if not contact.bath.is_featureless]
    nothing = jnp.zeros(3, dtype)
    if not scanned:
        return nothing
    return jax.lax.cond(largest_in_batch(is_needed.astype(jnp.int32)) > 0, estimate, lambda: nothing)

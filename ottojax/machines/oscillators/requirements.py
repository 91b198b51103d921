"""What a bath of oscillators needs, and the errors that say so."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ottojax.compiler import stacks
from ottojax.compiler.internals.quick import jit_small
from ottojax.compiler.promotion import with_standard_promotion
from ottojax.machines.baths.base import AbstractBath
from ottojax.machines.equations.secular import Secular
from ottojax.machines.machine import Stage
from ottojax.machines.oscillators.modes import Quadratic, normal_modes
from ottojax.machines.oscillators.terms import seen_by, vectors_of
from ottojax.machines.shapes import Flag, Scalar


class _Findings(NamedTuple):
    """What a bath sees, and which of its terms are NaN."""

    h: Quadratic
    frequencies: Float[Array, " lines"]
    was_given_nan: Flag
    is_unstable: Flag
    pushes_free_particle: Bool[Array, " pairs"]
    has_bad_rate: Bool[Array, "pairs lines"]


def require_sound_bath(bath: AbstractBath, stage: Stage, time: Scalar) -> None:
    """Raise ValueError if a bath sees no frequencies, or has a bad rate at one. All values are concrete."""
    if not bath.is_spectral:
        return
    found = jax.device_get(_findings(isinstance(stage.equation, Secular), bath, stage, time))
    if found.was_given_nan:
        return
    when = "" if stage.constant else f" at t = {float(time):g}"
    remedy = "Give the bath a stable hamiltonian of its own, or write it as Jumps"
    if found.is_unstable:
        raise ValueError(
            f"bath {bath.name!r} sees an unstable hamiltonian{when}: its energy has no lower bound, since "
            f"its quadratic part has the eigenvalue {np.linalg.eigvalsh(found.h[1:, 1:])[0]:.3g}. {remedy}"
        )
    if found.pushes_free_particle.any():
        raise ValueError(
            f"bath {bath.name!r} sees an unstable hamiltonian{when}: its coupling pushes a free "
            f"particle, which has no frequency. {remedy}"
        )
    if bath.beta is not None and np.isnan(bath.beta):
        return
    for frequency in found.frequencies[found.has_bad_rate.any(axis=0)]:
        raise ValueError(
            f"{bath.called('rate')} at frequency {abs(frequency):g} is negative, infinite or NaN"
        )


@jit_small
@with_standard_promotion
def _findings(is_secular: bool, bath: AbstractBath, stage: Stage, time: Scalar) -> _Findings:
    h, vectors = seen_by(bath, stage, time), vectors_of(bath, time)
    seen = normal_modes(h, is_secular)

    def of_pair(one: tuple[Array, Scalar | None]) -> tuple[Flag, Bool[Array, " lines"]]:
        vector, gained = one
        parts = seen.within(vector)
        coupled = seen.coupled(parts)
        rates = bath.guarded(seen, coupled).gamma(seen.frequencies, gained)  # type: ignore[arg-type]
        return jnp.isnan(parts).any(), coupled & jnp.isnan(rates)

    particles = None if (n := bath.particles()) is None else jnp.asarray(n, time.dtype)
    was_given_nan = jnp.isnan(h).any() | jnp.isnan(vectors).any()
    each = stacks.each(of_pair, (vectors, particles), together=True)
    return _Findings(h, seen.frequencies, was_given_nan, jnp.isnan(seen.raising).any(), *each)

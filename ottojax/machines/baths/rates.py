"""A user's rate function at the frequencies of a machine, zero among them."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from ottojax.arguments.checks import NON_NEGATIVE
from ottojax.compiler.derivatives import differentiated_through
from ottojax.compiler.formula import Formula
from ottojax.compiler.reductions import largest
from ottojax.machines.shapes import Frequencies
from ottojax.numerics.special.limits import Limit, extrapolated, limit_at_zero

Entries = Bool[Array, "levels levels"]


def zero_frequency_limit(rate: Formula, omega: Frequencies, coupled: Entries) -> Limit:
    """The rate's limit from above. It may be left infinite if no entry at ω = 0 is coupled."""
    rate, widest = jax.lax.stop_gradient(rate), largest(abs(omega))
    dephases = (coupled & (omega == 0)).any()
    return limit_at_zero(lambda w: _each(rate, w), jnp.where(widest > 0, widest, 1), dephases)


def rates_at(rate: Formula, limit: Limit, omega: Frequencies) -> Frequencies:
    """The rate at each |ω|, as the function gives it."""
    return jnp.where(omega == 0, limit.value, _each(rate, abs(omega)))


def sound_rates(rate: Formula, limit: Limit, coupled: Entries, omega: Frequencies) -> Frequencies:
    """Likewise, but a negative or infinite rate is NaN where levels are coupled, and zero elsewhere."""
    found = rates_at(jax.lax.stop_gradient(rate), limit, jax.lax.stop_gradient(omega))
    values = jnp.where(NON_NEGATIVE.contains(found), found, jnp.where(coupled, jnp.nan, 0))
    return differentiated_through(_where_used, values, (rate, omega, coupled | (values > 0), limit))


def _where_used(arguments: tuple[Formula, Frequencies, Entries, Limit], _: object) -> Frequencies:
    """The rates again, for their derivatives.

    Reverse mode multiplies the slope of a part that is not used by zero, which does not remove a NaN. So
    such parts are evaluated at a frequency that is used, and if there is none, with the numbers held fixed.
    """
    rate, omega, used, limit = arguments
    at_gaps, at_zero = used & (omega != 0), (used & (omega == 0)).any() & limit.is_smooth
    harmless = largest(jnp.where(at_gaps, abs(omega), 0))
    on_gaps = _each(_held_unless(at_gaps.any(), rate), jnp.where(at_gaps, abs(omega), harmless))
    zero = extrapolated(_each(_held_unless(at_zero, rate), limit.points))
    return jnp.where(at_gaps, on_gaps, jnp.where(at_zero & (omega == 0), zero, 0))


def _held_unless(free: Array, rate: Formula) -> Formula:
    def held(number: Array) -> Array:
        if not jnp.issubdtype(number.dtype, jnp.inexact):
            return number
        return jnp.where(free, number, jax.lax.stop_gradient(number))

    return jax.tree.map(held, rate)


def _each(rate: Formula, frequencies: Float[Array, "..."]) -> Float[Array, "..."]:
    return jax.vmap(rate)(frequencies.ravel()).astype(frequencies.dtype).reshape(frequencies.shape)

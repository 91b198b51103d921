"""A user's rate function at the frequencies of a machine.

It need be sound only where levels are coupled. A heat bath's is even, and may be 0/0 at zero.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float

from ottojax.arguments.checks import NON_NEGATIVE
from ottojax.compiler.derivatives import differentiated_as, differentiated_through
from ottojax.compiler.internals.formula import Formula
from ottojax.compiler.reductions import largest
from ottojax.machines.equations.eigenbasis import Eigenbasis
from ottojax.machines.shapes import Entries, Frequencies, Rate, Scalar
from ottojax.numerics.special.elementary import by_precision
from ottojax.numerics.special.limits import Limit, extrapolated, limit_at_zero

# Near zero a rate is differentiated as the quintic through six points, at 1 to 6 times a spacing.
_POINTS = np.arange(1.0, 7.0)
_TO_COEFFICIENTS = np.linalg.inv(np.vander(_POINTS, increasing=True))
_SPACINGS = 2.0 ** -np.arange(3, 30)  # to try, in units of the widest gap


def evaluated(rate: Rate, omega: Frequencies, even: bool) -> Frequencies:
    """A number, a user's function, or one that has been guarded, at each frequency."""
    if isinstance(rate, Formula):
        return _each(rate, abs(omega) if even else omega)
    if callable(rate):
        return jnp.asarray(rate(omega))
    return NON_NEGATIVE.spoil(jnp.asarray(rate, omega.dtype))


def guarded_signed(rate: Rate, coupled: Entries) -> Rate:
    """A function whose negative or infinite values are NaN where levels are coupled, and zero elsewhere."""
    return Partial(_sound, rate, None, coupled) if isinstance(rate, Formula) else rate


def guarded_even(rate: Rate, seen: Eigenbasis, coupled: Entries) -> Rate:
    """The same for a function of |ω|, with its limit at zero."""
    if not isinstance(rate, Formula):
        return rate
    limit = zero_frequency_limit(rate, seen, coupled)
    if seen.is_secular:
        return Partial(_sound, rate, limit, coupled)
    return Partial(_smooth_through_zero, rate, limit, coupled, _spacing(rate, limit, _widest(seen)))


def zero_frequency_limit(rate: Formula, seen: Eigenbasis, coupled: Entries) -> Limit:
    """The rate's limit from above. In the secular equation it may be left infinite if nothing dephases.

    In the others it is needed all the same, since a change that makes a coupling dephase acts in first order.
    """
    fixed = jax.lax.stop_gradient(rate)
    wanted = (coupled & (seen.frequencies == 0)).any() | (not seen.is_secular)
    return limit_at_zero(lambda w: _each(fixed, w), _widest(seen), wanted)


def with_limit(rate: Formula, limit: Limit | None, omega: Frequencies) -> Frequencies:
    """The rate at each |ω| as the function gives it. Without a limit, at each ω."""
    if limit is None:
        return _each(rate, omega)
    return jnp.where(omega == 0, limit.value, _each(rate, abs(omega)))


def _widest(seen: Eigenbasis) -> Scalar:
    widest = largest(abs(seen.frequencies))
    return jnp.where(widest > 0, widest, 1)


def _sound(rate: Formula, limit: Limit | None, coupled: Entries, omega: Frequencies) -> Frequencies:
    found = with_limit(jax.lax.stop_gradient(rate), limit, jax.lax.stop_gradient(omega))
    values = jnp.where(NON_NEGATIVE.contains(found), found, jnp.where(coupled, jnp.nan, 0))
    return differentiated_through(_where_used, values, (rate, omega, coupled | (values > 0), limit))


def _where_used(arguments: tuple[Formula, Frequencies, Entries, Limit | None], _: object) -> Frequencies:
    """The rates again, for their derivatives.

    Reverse mode multiplies the slope of a part that is not used by zero, which does not remove a NaN. So
    such parts are evaluated at a frequency that is used, and if there is none, with the numbers held fixed.
    """
    rate, omega, used, limit = arguments
    at_gaps, where = (used, omega) if limit is None else (used & (omega != 0), abs(omega))
    harmless = jnp.where(at_gaps, jax.lax.stop_gradient(where), -jnp.inf).max()
    on_gaps = _each(_held_unless(at_gaps.any(), rate), jnp.where(at_gaps, where, harmless))
    if limit is None:
        return jnp.where(at_gaps, on_gaps, 0)
    at_zero = (used & (omega == 0)).any() & limit.is_smooth
    zero = extrapolated(_each(_held_unless(at_zero, rate), limit.points))
    return jnp.where(at_gaps, on_gaps, jnp.where(at_zero & (omega == 0), zero, 0))


def _misfit(like: Array) -> float:
    """By how much of its values the quintic may miss the limit. Its linear term is off by 2.5 times that."""
    return by_precision(like, 1e-11, 1e-4)


def _spacing(rate: Formula, limit: Limit, widest: Scalar) -> Scalar:
    """The widest at which the quintic meets the limit, or zero if none does.

    It is then a hundredth of the rate's own scale, so the slope is good to 1e-9 and the curvature to 1e-7.
    """
    spacings = widest * _SPACINGS.astype(widest.dtype)
    values = _each(jax.lax.stop_gradient(rate), spacings[:, None] * _POINTS.astype(widest.dtype))
    at_zero = (values * _TO_COEFFICIENTS[0].astype(widest.dtype)).sum(axis=1)
    fits = abs(at_zero - limit.value) <= _misfit(widest) * values.max(axis=1)
    return largest(jnp.where(fits, spacings, 0))


def _smooth_through_zero(
    rate: Formula, limit: Limit, coupled: Entries, spacing: Scalar, omega: Frequencies
) -> Frequencies:
    """With derivatives where levels cross. Those of a formula like ω coth ω are rounding noise there."""
    near = abs(omega) < spacing / 64
    unit = jnp.where(spacing > 0, spacing, 1)
    values = _each(_held_unless(spacing > 0, rate), unit * _POINTS.astype(unit.dtype))
    c = (_TO_COEFFICIENTS.astype(unit.dtype) * values).sum(axis=1)
    x = jnp.where(near, omega / unit, 0)
    size = x * jnp.sign(x)  # at a kink this gives the mean of the two slopes
    kink = differentiated_as(jnp.where(abs(c[1]) > 8 * _misfit(unit) * values.max(), c[1], 0), c[1])
    quintic = c[0] + kink * size + x**2 * (c[2] + c[3] * size + x**2 * (c[4] + c[5] * size))
    plain = _sound(rate, limit, coupled, jnp.where(near, jax.lax.stop_gradient(omega), omega))
    return differentiated_as(plain, jnp.where(near, quintic, plain))


def _held_unless(free: Array, rate: Formula) -> Formula:
    def held(number: Array) -> Array:
        if not jnp.issubdtype(number.dtype, jnp.inexact):
            return number
        return jnp.where(free, number, jax.lax.stop_gradient(number))

    return jax.tree.map(held, rate)


def _each(rate: Formula, frequencies: Float[Array, "..."]) -> Float[Array, "..."]:
    return jax.vmap(rate)(frequencies.ravel()).astype(frequencies.dtype).reshape(frequencies.shape)

"""Functions that rise from zero with an infinite slope, and keep their other derivatives finite there.

Automatic differentiation multiplies every slope by a tangent or a cotangent, also by those that are zero.
An infinite slope then turns derivatives into NaN that have nothing to do with it.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ottojax.arguments.checks import Domain, Numbers
from ottojax.compiler import flow
from ottojax.compiler.derivatives import Partials, Solver, chain, differentiated_as, with_partials
from ottojax.compiler.fusion import inline
from ottojax.numerics.special.elementary import Grid, select

Table = Callable[..., Sequence[Sequence[Grid | float]]]


def times(a: Grid | float, b: Grid) -> Grid:
    """The product, in which zero times infinity is zero. So it is in its derivatives of every order."""
    return _times(*flow.varying_alike(jnp.broadcast_arrays(jnp.asarray(a, b.dtype), b)))


def times_tangent(a: Grid | float, tangent: Grid) -> Grid:
    """The same within a rule for a derivative, where reverse mode must be able to transpose it.

    It cannot transpose a `where` that looks at the tangent, but it can a linear solve, whatever that does
    inside. So the product is the x of the symmetric equations y = tangent and x − a y = 0.
    """
    a, tangent = flow.varying_alike(jnp.broadcast_arrays(jnp.asarray(a, tangent.dtype), tangent))

    def left_sides(unknowns: Array) -> Array:
        x, y = unknowns
        return jnp.stack([y, x - _times(a, y)])

    def solved(_: object, right: Array) -> Array:
        return jnp.stack([right[1] + _product(a, right[0]), right[0]])

    right_sides = jnp.stack([tangent, jnp.zeros_like(tangent)])
    return lax.custom_linear_solve(left_sides, right_sides, solved, symmetric=True)[0]


def undefined_along(numbers: Sequence[Array], where: Array, dtype: np.dtype) -> Array:
    """Zeros. Where asked, their derivative is NaN along any change of these numbers, and only then."""
    flat = jnp.concatenate([(x.real + x.imag).ravel() for x in numbers], dtype=dtype)
    # Irregular weights, so that no ordinary change cancels in the sum.
    weights = np.sqrt(2 + np.arange(len(flat), dtype=dtype))
    total = jnp.where(jnp.isfinite(flat), weights * flat, 0).sum()
    change, infinite = total - jax.lax.stop_gradient(total), jnp.where(where, jnp.inf, jnp.zeros_like(total))
    return times(infinite, change) + times(-infinite, change)


def _product(a: Array, b: Array) -> Array:
    product = a * b
    return jnp.where(jnp.isnan(product) & ~jnp.isnan(a + b), 0, product)


def _times_jvp(factors: Sequence[Array], tangents: Sequence[Array | SymbolicZero]) -> tuple[Array, Array]:
    a, b = factors
    return _times(a, b), chain([[b], [a]], tangents, times_tangent)[0]


_times = jax.custom_jvp(_product)
_times.defjvp(_times_jvp, symbolic_zeros=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def power(x: Array, exponent: float) -> Array:
    """A fractional power of x ≥ 0. Multiply it with `times`."""
    return x**exponent


@power.defjvp
def _power_jvp(exponent: float, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return power(*primals, exponent), times_tangent(exponent * power(*primals, exponent - 1), *tangents)


class _ZeroOrNormal(Domain):
    def cast(self, x: Numbers, dtype: np.dtype) -> Numbers:
        rounded = super().cast(x, dtype)
        if x.dtype.itemsize <= dtype.itemsize:
            return rounded
        library = jnp if isinstance(x, Array) else np
        return rounded * library.where((rounded == 0) & (x != 0), np.nan, 1.0).astype(dtype)

    def spoil(self, x: Array) -> Array:
        # A CPU takes subnormal numbers for zero, so only their bits tell them apart.
        bits = lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}")
        subnormal = (abs(x) < jnp.finfo(x.dtype).tiny) & (bits << 1 != 0)
        return super().spoil(x * jnp.where(subnormal, jnp.nan, jnp.ones_like(x)))


# The domain of a variable with a cusp at zero. A root of a tiny number is far from zero, so one that is
# subnormal, or that a cast rounds to zero, is NaN.
FROM_CUSP = _ZeroOrNormal(0.0, includes_lower=True)


def in_units(x: Array, unit: Array) -> Array:
    """x/unit, which underflow does not move onto the cusp."""
    return jnp.maximum(x / unit, jnp.where(x > 0, jnp.finfo(x.dtype).tiny, jnp.zeros_like(x)))


def with_cusp(solve: Solver, partials: Partials, index: int, slopes: Table, mixed: Table) -> Solver:
    """`with_partials`, for outputs that rise from input `index` = 0 as a power below 1.

    Args:
        solve: As in `with_partials`.
        partials: Likewise. They are used off the cusp.
        index: Which input has the cusp.
        slopes: Gives, from the other inputs, a row for each with the outputs' slopes on the cusp.
        mixed: Likewise gives the derivatives of those slopes in input `index`.
    """

    def on_cusp(*inputs: Array) -> list[list[Array]]:
        zero, others = inputs[index], inputs[:index] + inputs[index + 1 :]
        bends = mixed(*lax.stop_gradient(others))
        rows = [
            [_changing(slope + 0 * zero, times(bend, zero)) for slope, bend in zip(*pair, strict=True)]
            for pair in zip(slopes(*others), bends, strict=True)
        ]
        infinite, concave = jnp.full_like(zero, jnp.inf), times(-jnp.inf, zero)
        steep = [
            _changing(infinite, sum(map(times, column, others), concave))
            for column in zip(*bends, strict=True)
        ]
        return [*rows[:index], steep, *rows[index:]]

    def guarded(outputs: tuple[Array, ...], *inputs: Grid) -> list[list[Grid]]:
        cusp = inputs[index] == 0
        outputs = tuple(inline(jnp.where(cusp, 1, output)) for output in outputs)
        regular = partials(outputs, *(inline(jnp.where(cusp, 1, x)) for x in inputs))
        return select(cusp, on_cusp(*inputs), [list(row) for row in regular])

    return with_partials(solve, guarded, times_tangent)


def _changing(value: Array, linear: Array) -> Array:
    """The value, with the derivatives of a linear term added to its own."""
    return differentiated_as(value, value + linear)

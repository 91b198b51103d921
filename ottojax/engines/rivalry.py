r"""On-off against always-on, the two engines for which $s$ means the same.

$$R(s, \kappa) = S_\text{on-off}(s, \kappa)/S_\text{always-on}(s)$$
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from ottojax.arguments.checks import NON_NEGATIVE, UP_TO_ONE, checked
from ottojax.compiler import flow
from ottojax.compiler.derivatives import with_partials
from ottojax.engines import always_on, on_off
from ottojax.numerics.special.elementary import by_precision


@checked(s=NON_NEGATIVE, kappa=UP_TO_ONE)
def ratio(s: Array, kappa: Array, method: str = "root") -> Array:
    """R, with the on-off engine at its best wait. On-off is the faster where R < 1.

    Examples:
        >>> print(f"{oj.ratio(1.0, 1.0):.4f}")
        1.7736
    """
    return on_off.optimize(s, kappa, method).time / always_on.time(s)


@checked(kappa=UP_TO_ONE)
def crossover(kappa: Array) -> Array:
    """The s above which on-off is faster than always-on. It tends to (π⁴κ)^(1/3) as κ → 0.

    It is NaN where the residual test fails, which takes a κ far below 1e-8.

    Examples:
        >>> print(f"{oj.crossover(1.0):.8f}")
        6.45518507
    """
    return with_partials(_solve, _partials)(kappa)[0]


def _mismatch(s: Array, kappa: Array) -> Array:
    # The excesses, since both times are close to 1 when κ is small.
    return jnp.log(on_off.optimize(s, kappa).excess / always_on.large_s(s))


def _solve(kappa: Array) -> tuple[Array]:
    def newton(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        s = state[0]
        mismatch, slope = jax.jvp(lambda s: _mismatch(s, kappa), (s,), (s,))
        return s * jnp.exp(-mismatch / slope), mismatch

    # In logarithms the mismatch is nearly a straight line, and the limit is within 30 %.
    s, mismatch = flow.fori_loop(0, 5, newton, (jnp.cbrt(math.pi**4 * kappa), kappa))
    return (jnp.where(abs(mismatch) < by_precision(s, 1e-11, 1e-4), s, jnp.nan),)


def _partials(root: tuple[Array, ...], kappa: Array) -> list[tuple[Array]]:
    _, linear = jax.linearize(_mismatch, root[0], kappa)
    zero, one = jnp.zeros_like(kappa), jnp.ones_like(kappa)
    return [(-linear(zero, one) / linear(one, zero),)]

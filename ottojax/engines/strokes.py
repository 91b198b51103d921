"""What the two engines with free strokes share: their common limits, and the optax method."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ottojax.arguments.checks import NON_NEGATIVE, UP_TO_ONE, checked, choose
from ottojax.compiler.batches import in_blocks
from ottojax.compiler.derivatives import Solver
from ottojax.compiler.fusion import inline, single, stored
from ottojax.engines.scales import sigma_of
from ottojax.numerics.optimisation.newton import tolerance
from ottojax.numerics.special.cusps import power, times

METHODS = ("root", "optax")

# Points that iterate together on a CPU: enough for XLA to use several cores, and few enough for the cache.
_BATCH = 32768


@checked(s=NON_NEGATIVE, kappa=UP_TO_ONE)
def large_s(s: Array, kappa: Array) -> Array:
    """The limit s → ∞ of the optimised S: κs/2."""
    return kappa * s / 2


@checked(s=NON_NEGATIVE, kappa=UP_TO_ONE)
def small_kappa(s: Array, kappa: Array) -> Array:
    """The limit κ ≪ 1, κs ≪ 1 of the optimised S: 1 + √(κs) + κs/3.

    It holds once s ≫ κ for the four-stroke engine, and once s ≫ κ³ for the on-off engine.
    """
    return 1 + times(jnp.sqrt(kappa), power(s, 1 / 2)) + kappa * s / 3


def solver(method: str, optimizer: Any, by_root: Solver, by_descent: Callable[..., Solver]) -> Solver:
    """The chosen method as a function of (s, κ, σ) that gives the excess and the durations."""
    if choose("method", method, METHODS) == "root" and optimizer is not None:
        raise ValueError('optimizer applies to method="optax" only')
    solve = by_root if method == "root" else by_descent(optimizer)

    return lambda s, kappa, sigma=None: solve(s, kappa, stored(sigma_of(kappa) if sigma is None else sigma))


def accepted(value: Array, converged: Array, s: Array, kappa: Array) -> Array:
    """An excess or a duration as it is reported: zero at s = 0, and NaN where it did not converge."""
    value = inline(value)  # or its second user would cost a pass
    return jnp.where(s == 0, 0 * kappa, jnp.where(converged & jnp.isfinite(value), value, jnp.nan))


def descent(
    objective: Callable[..., Array], start: Solver, excess: Callable[..., Array]
) -> Callable[[Any], Solver]:
    """The optax method, given S and its excess as functions of (s, κ, σ, *durations), and a start."""

    def with_optimizer(optimizer: Any) -> Solver:
        from ottojax.numerics.optimisation.descent import search  # optax takes a moment to import

        def point(*given: Array) -> tuple[Array, ...]:
            rough = [single(x) for x in given]
            durations, converged = search(
                lambda x: objective(*given, *x),
                list(start(*given)),
                optimizer,
                lambda x: objective(*rough, *x),
            )
            found = excess(*given, *durations)
            # Rounding in S moves its minimum by about eps/excess, and can fake a small residual.
            resolved = found * tolerance(found) > 8 * jnp.finfo(found.dtype).eps
            return tuple(accepted(value, converged & resolved, *given[:2]) for value in (found, *durations))

        def solve(*given: Array) -> tuple[Array, ...]:
            found = in_blocks(jax.vmap(point), _BATCH, *(x.ravel() for x in given))
            return tuple(x.reshape(given[0].shape) for x in found)

        return solve

    return with_optimizer

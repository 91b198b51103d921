r"""The state that a generator or a cycle leaves unchanged, the cumulants of its heat, and their errors.

With $X\rho = 0$, perturbation theory gives the derivatives of the leading eigenvalue in the counting field:

$$\lambda' = \mathrm{Tr}\,X'\rho, \qquad X\rho' = (\lambda' - X')\rho, \qquad
  \lambda'' = \mathrm{Tr}\,X''\rho + 2\,\mathrm{Tr}\,X'\rho'.$$

Errors are first-order bounds, entry by entry, so that a current of 1e-30 at a low temperature is not doubted
for being small.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ottojax.compiler import lapack
from ottojax.compiler.products import apply, product
from ottojax.machines.counting import Counting, Parts

ROUNDINGS = 2  # in each entry of a generator, and for each unit of its norm in a propagator
SINGULAR = 0.02  # rounding times the condition number, past which there may be several steady states


class Errors(NamedTuple):
    """Bounds on rounding errors.

    Attributes:
        state: In any coordinate.
        mean: For each account.
        variance: For each account, or None.
        doubt: The relative rounding of the slowest decay. Near 1, there may be a mode that never decays.
    """

    state: Array
    mean: Array
    variance: Any
    doubt: Array


class Balance(NamedTuple):
    """A state as a vector, and each account's mean and variance: in unit time, or in one cycle."""

    state: Array
    mean: Array
    variance: Any
    errors: Errors


def balance(
    packed: Array, size: Array, counting: Counting, trace: np.ndarray, strokes: Array | None = None
) -> Balance:
    """Solve for the steady state of a generator, or the limit cycle of a propagator minus 1.

    Args:
        packed: The generator or propagator.
        size: The magnitudes that its rounding errors scale with.
        counting: How both are packed.
        trace: Which coordinates are populations. The first is.
        strokes: For a cycle, the propagators of its strokes.
    """
    parts, cyclic = counting.parts(packed), strokes is not None
    # Probability is conserved, so the first equation is redundant and makes way for the trace.
    largest = jax.lax.stop_gradient(abs(parts.matrix).max(axis=1))
    first = np.arange(len(trace)) == 0
    weights = jnp.where(first, 0, 1 / jnp.where(largest > 0, largest, 1))
    system = jnp.where(first[:, None], trace, weights[:, None] * parts.matrix)
    inverse = lapack.inverse(jax.lax.stop_gradient(system))

    state = _solve(system, inverse, first.astype(system.dtype)[:, None])[:, 0]
    mean, variance, shift = apply(parts.heat, state), None, None
    if counting.noise:
        source = mean[:, None] * state - apply(parts.tilted, state)
        shift = _solve(system, inverse, (weights * source).T).T
        variance = apply(parts.square, state) + 2 * (parts.heat * shift).sum(axis=1)
        variance -= mean**2 if cyclic else 0  # from the eigenvalue to its logarithm

    fixed = jax.lax.stop_gradient(
        (parts, counting.parts(size), inverse * weights, state, mean, shift, strokes)
    )
    return Balance(state, mean, variance, _errors(*fixed))


def _solve(system: Array, inverse: Array, right: Array) -> Array:
    """One step of refinement makes small populations as accurate as large ones."""

    def refined(inverse: Array) -> Callable[[Any, Array], Array]:
        def solve(multiply: Callable[[Array], Array], right: Array) -> Array:
            rough = product(inverse, right)
            return rough + product(inverse, right - multiply(rough))

        return solve

    return jax.lax.custom_linear_solve(
        lambda x: product(system, x), right, refined(inverse), refined(inverse.T)
    )


def _errors(
    parts: Parts, size: Parts, response: Array, state: Array, mean: Array, shift: Any, strokes: Any
) -> Errors:
    """`response` takes an error in each equation to the error in the state."""
    eps, reach = ROUNDINGS * np.finfo(state.dtype).eps, abs(state)

    def slack(bound: Array) -> Array:
        # A cycle moves an error from one equation to any other.
        return bound if strokes is None else jnp.broadcast_to(bound.max(axis=-1, keepdims=True), bound.shape)

    if strokes is not None:

        def visit(carry: tuple[Array, Array], stroke: Array) -> tuple[tuple[Array, Array], None]:
            now = carry[0] + apply(stroke[: len(state)], carry[0])
            return (now, jnp.maximum(carry[1], abs(now))), None

        (_, reach), _ = jax.lax.scan(visit, (state, reach), strokes)

    residual = slack(eps * apply(size.matrix, reach)) + abs(apply(parts.matrix, state))
    in_state, signed = apply(abs(response), residual), product(parts.heat, response)
    sensitivity, in_sum = abs(signed), eps * apply(size.heat, reach)
    in_mean = apply(sensitivity, residual) + in_sum
    doubt = abs(response).sum(axis=1).max() * size.matrix.max()
    if shift is None:
        return Errors(in_state.max(), in_mean, None, doubt)

    if strokes is None:
        # The state's error largely cancels in the variance, so it is followed with its signs.
        slope = apply(signed, state)[:, None] * parts.heat + mean[:, None] * signed
        slope = parts.square + 2 * (slope - apply(parts.tilted.mT, signed))
        in_variance = apply(abs(product(slope, response)), residual)
        blurred, in_source = eps * reach, in_sum
    else:
        in_variance, blurred, in_source = 2 * abs(mean) * in_mean, in_state + eps * reach, in_mean
    residual = slack(eps * apply(size.matrix, abs(shift))) + apply(abs(parts.tilted), blurred)
    residual += in_source[:, None] * reach + abs(mean)[:, None] * blurred
    in_variance += 2 * (sensitivity * residual + eps * size.heat * abs(shift)).sum(axis=1)
    in_variance += apply(abs(parts.square), blurred)
    return Errors(in_state.max(), in_mean, in_variance, doubt)


def is_accurate(result: Balance, blur: Array, gentlest: Array, tolerance: Array) -> Array:
    """Whether the state is unique and everything is within the tolerance.

    Args:
        result: From `balance`, perhaps with more errors added.
        blur: By how much rounding has mixed the eigenvectors.
        gentlest: The smallest scale of heat in the machine. Currents that vanish are measured against it.
        tolerance: Relative to the largest current or variance.
    """
    errors, eps = result.errors, ROUNDINGS * np.finfo(result.state.dtype).eps
    unique = (eps + blur**2) * errors.doubt <= SINGULAR
    error, largest = errors.mean.max(initial=0), abs(result.mean).max(initial=0)
    good = error <= tolerance * jnp.where(largest <= error, gentlest, largest)
    if errors.variance is not None:
        error, largest = errors.variance.max(), abs(result.variance).max()
        good &= (error <= tolerance * largest) | (
            (largest <= error) & (abs(result.mean) <= errors.mean).all()
        )
    return unique & good & (errors.state <= tolerance) & (blur <= tolerance)


def gentlest_heat(size: Array, counting: Counting, trace: np.ndarray) -> Array:
    """The heat that the weakest bath could carry, or the drive if that is weaker still."""
    parts = counting.parts(size)
    baths = parts.heat.max(axis=1)
    weakest = jnp.where(baths > 0, baths, jnp.inf).min(initial=jnp.inf)
    if trace.all():  # populations alone have no drive, and XLA would take long to fold that over a grid
        return weakest
    decay = jnp.diagonal(parts.matrix).max()
    drive = jnp.where(trace[None, :] & ~trace[:, None], parts.matrix, 0).max() / jnp.where(
        decay > 0, decay, 1
    )
    real = drive > 64 * np.finfo(size.dtype).eps
    return jnp.minimum(weakest, jnp.where(real, drive * baths.max(initial=0), jnp.inf))

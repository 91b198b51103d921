r"""Bounds on the rounding errors of `balance`, in its notation.

They are of first order and go entry by entry, so that a current of 1e-30 at a low temperature is not doubted
for being small. Each entry of $X$ is taken to be off by $\varepsilon M$. Here $\varepsilon$ is `ROUNDINGS`
times the spacing of floats, and the magnitude $M$ is $|X|$ for a generator, and the integral of that over the
cycle for a propagator. The computed state then solves $X\rho = e$ in place of $X\rho = 0$, with

$$|e| \le \varepsilon M |\rho| + |X\rho|,$$

and is off by $Re$. Any $g \cdot \rho$ is therefore off by at most $|gR| \cdot |e|$. For a cycle, every entry
of $e$ is taken as large as the largest, which is an estimate and no proof.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ottojax.compiler.internals.products import apply, product
from ottojax.compiler.reductions import largest
from ottojax.machines.shapes import Packed, Scalar, State
from ottojax.machines.spaces.balance import Balance, Cumulants, Square
from ottojax.machines.spaces.counting import Parts

# An entry of a generator is a product of a few rounded factors, each off by ε/2 at most. A propagator gains
# as much for each unit of the norm of its exponent.
ROUNDINGS = 2


class Rounding(NamedTuple):
    """What rounding may have done.

    Attributes:
        errors: Bounds for each coordinate of the state, and for each account.
        condition: The fastest rate over the slowest decay. If ε times this nears 1, a mode may never decay.
    """

    errors: Cumulants
    condition: Scalar


def condition_number(response: Square, magnitude: Square) -> Scalar:
    """‖R‖ is the longest lifetime of a disturbance, and M has the fastest rate."""
    return abs(response).sum(axis=1).max() * largest(magnitude)


def rounding_errors(
    solved: Balance, parts: Parts, magnitude: Parts, strokes: Packed | None = None
) -> Rounding:
    """The bounds for a steady state or, given the propagator minus 1 of each stroke, for a limit cycle."""
    solved, parts, magnitude, strokes = jax.lax.stop_gradient((solved, parts, magnitude, strokes))
    (state, mean, _), state_slope, response = solved
    eps = ROUNDINGS * np.finfo(state.dtype).eps
    state_size = abs(state) if strokes is None else _largest_in_cycle(state, strokes)

    def entry_errors(size: Float[Array, "*accounts coordinates"]) -> Float[Array, "*accounts coordinates"]:
        """εM|z|. The later strokes of a cycle can move an error from one equation to any other."""
        bound = eps * apply(magnitude.matrix, size)
        return bound if strokes is None else jnp.broadcast_to(bound.max(axis=-1, keepdims=True), bound.shape)

    equation_error = entry_errors(state_size) + abs(apply(parts.matrix, state))
    state_error = apply(abs(response), equation_error)
    # The mean is h · ρ with h = Tr X′. It has the error of ρ, and that of h itself.
    heat_response = product(parts.heat, response)
    heat_row_error = eps * apply(magnitude.heat, state_size)
    mean_error = apply(abs(heat_response), equation_error) + heat_row_error
    condition = condition_number(response, magnitude.matrix)
    if state_slope is None or parts.square is None or parts.tilted is None:
        return Rounding(Cumulants(state_error, mean_error, None), condition)

    # The variance is s · ρ + 2 hR[(h · ρ)ρ − X′ρ], with s = Tr X″. First, what it inherits from ρ.
    if strokes is None:
        # That largely cancels between the terms, so their gradient in ρ is added up with its signs.
        through_mean = apply(heat_response, state)[:, None] * parts.heat + mean[:, None] * heat_response
        gradient = parts.square + 2 * (through_mean - apply(parts.tilted.mT, heat_response))
        variance_error = apply(abs(product(gradient, response)), equation_error)
        state_factor_error, mean_factor_error = eps * state_size, heat_row_error
    else:
        # In a cycle the errors of ρ and of the mean go into each term below, and into the mean's square.
        variance_error = 2 * abs(mean) * mean_error
        state_factor_error, mean_factor_error = state_error + eps * state_size, mean_error
    # X′ and X″ are off by ε of their own size, which the ε|ρ| in that error of ρ stands for.
    # Then the equation for ρ′: the errors of X on its left, and of (λ′ − X′)ρ on its right.
    source_error = apply(abs(parts.tilted), state_factor_error) + abs(mean)[:, None] * state_factor_error
    source_error += mean_factor_error[:, None] * state_size
    slope_equation_error = entry_errors(abs(state_slope)) + source_error
    variance_error += 2 * (abs(heat_response) * slope_equation_error).sum(axis=1)
    # Last, the two products that make up the variance.
    variance_error += 2 * eps * (magnitude.heat * abs(state_slope)).sum(axis=1)
    variance_error += apply(abs(parts.square), state_factor_error)
    return Rounding(Cumulants(state_error, mean_error, variance_error), condition)


def _largest_in_cycle(state: State, strokes: Packed) -> State:
    """The most that each coordinate is at the end of any stroke."""

    def visit(carry: tuple[State, State], stroke: Packed) -> tuple[tuple[State, State], None]:
        before, most = carry
        after = before + apply(stroke[: len(state)], before)
        return (after, jnp.maximum(most, abs(after))), None

    (_, most), _ = jax.lax.scan(visit, (state, abs(state)), strokes)
    return most

r"""The state that a generator or a cycle leaves unchanged, and the mean and variance of its heat.

Let $X(\chi)$ be a generator, or a cycle's propagator minus 1, as in `counting`. Its leading eigenvalue obeys
$X(\chi)\rho(\chi) = \lambda(\chi)\rho(\chi)$, with $\lambda(0) = 0$ and $\mathrm{Tr}\,\rho(\chi) = 1$.
Differentiating once and twice at $\chi = 0$, and taking the trace, gives

$$X\rho = 0, \qquad \lambda' = \mathrm{Tr}\,X'\rho, \qquad X\rho' = (\lambda' - X')\rho, \qquad
  \lambda'' = \mathrm{Tr}\,X''\rho + 2\,\mathrm{Tr}\,X'\rho'.$$

For a generator, $\lambda'$ and $\lambda''$ are the mean and the variance gained in unit time. Over many
cycles the cumulants grow by those of $\ln(1 + \lambda)$ in each, which are $\lambda'$ and
$\lambda'' - \lambda'^2$.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ottojax.compiler.internals.products import apply, product
from ottojax.compiler.reductions import largest
from ottojax.machines.shapes import PerAccount, State
from ottojax.machines.spaces.counting import Parts
from ottojax.numerics.algebra import matrices

Square = Float[Array, "coordinates coordinates"]
Columns = Float[Array, "coordinates count"]


class Cumulants(NamedTuple):
    """A state, and each account's mean and variance: in unit time, or in one cycle. Or their errors."""

    state: State
    mean: PerAccount
    variance: PerAccount | None


class Balance(NamedTuple):
    """The cumulants, with what their error bounds need.

    Attributes:
        cumulants: With derivatives.
        state_slope: ρ′ for each account, or None without noise.
        response: R. For a y with no trace, z = Ry solves Xz = y with Tr z = 0. It has no derivatives.
    """

    cumulants: Cumulants
    state_slope: Float[Array, "accounts coordinates"] | None
    response: Square


class _System(NamedTuple):
    """X, with each row scaled to a largest entry of 1, and with the trace in place of the first."""

    matrix: Square
    row_scales: State
    inverse: Square


def balance(parts: Parts, trace: Bool[np.ndarray, " coordinates"], cyclic: bool) -> Balance:
    """Solve the equations above.

    Args:
        parts: Of a generator, or of a cycle's propagator minus 1.
        trace: Which coordinates are populations.
        cyclic: Which of the two it is.
    """
    system = _system(parts.matrix, trace)
    state = _solved(system, np.eye(len(trace), 1, dtype=parts.matrix.dtype))[:, 0]
    mean, variance, state_slope = apply(parts.heat, state), None, None
    if parts.square is not None and parts.tilted is not None:
        source = mean[:, None] * state - apply(parts.tilted, state)
        state_slope = _solved(system, (system.row_scales * source).T).T
        variance = apply(parts.square, state) + 2 * (parts.heat * state_slope).sum(axis=1)
        if cyclic:
            variance -= mean**2
    return Balance(Cumulants(state, mean, variance), state_slope, system.inverse * system.row_scales)


def response(matrix: Square, trace: Bool[np.ndarray, " coordinates"]) -> Square:
    """`Balance.response` alone."""
    system = _system(matrix, trace)
    return system.inverse * system.row_scales


def _system(matrix: Square, trace: Bool[np.ndarray, " coordinates"]) -> _System:
    # Probability is conserved, so the first equation is redundant and makes way for the trace.
    is_first = np.arange(len(trace)) == 0
    sizes = largest(abs(matrix), (1,))
    row_scales = jnp.where(is_first, 0, 1 / jnp.where(sizes > 0, sizes, 1))
    scaled = jnp.where(is_first[:, None], trace, row_scales[:, None] * matrix)
    return _System(scaled, row_scales, matrices.inverse(jax.lax.stop_gradient(scaled)))


def _solved(system: _System, right: Columns | np.ndarray) -> Columns:
    """The solution. Its derivative is one more solve with the same inverse, never that of an algorithm."""

    def refined(inverse: Square) -> Callable[[Callable[[Columns], Columns], Columns], Columns]:
        # One step of refinement makes small populations as accurate as large ones.
        def solve(multiply: Callable[[Columns], Columns], right: Columns) -> Columns:
            rough = product(inverse, right)
            return rough + product(inverse, right - multiply(rough))

        return solve

    return jax.lax.custom_linear_solve(
        lambda x: product(system.matrix, x), right, refined(system.inverse), refined(system.inverse.T)
    )

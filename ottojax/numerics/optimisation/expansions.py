"""An objective's value, gradient and Hessian by automatic differentiation, in three ways.

All differentiate in relative changes u, with x(1 + u) for x, which keeps every derivative at the size of the
value. At u = 0 the gradient in u is that in ln x, and ∂²/∂(ln x)² = ∂²/∂u² + ∂/∂u.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ottojax.compiler import flow
from ottojax.compiler.fusion import stored
from ottojax.numerics.algebra.linear import Dense, Unrolled, blocks, matrix_of
from ottojax.numerics.optimisation.newton import Expansion, Flag, Objective, Point, Scalar
from ottojax.numerics.optimisation.variables import Flat

Square = Float[Array, "variables variables"]
# The flag says whether the Hessian is wanted. If it is not, its entries mean nothing.
Expander = Callable[[Objective, Point, Flag], Expansion]

# Forward mode makes n(n + 1)/2 passes of about three values' work each. Forward over reverse mode makes
# n + 1 passes of about six. They cost the same at n = 4.
MOST_FOR_FORWARD_MODE = 4


def expand(objective: Objective, x: Point) -> Expansion:
    """For a batch. With one or two variables each column has its own code, which fuses over the batch."""
    value, gradient, times_hessian = _linearized(objective, x)
    return Expansion(value, gradient, matrix_of(times_hessian, x).plus_diagonal(gradient))


def by_reverse_mode(objective: Objective, x: Point, wanted: Flag) -> Expansion:
    """For one problem with any number of variables. All columns come from one piece of code."""
    value, gradient, times_hessian = _linearized(objective, x)
    units = jnp.eye(_flat(x).size, dtype=value.dtype)

    def columns() -> Square:
        return jax.vmap(lambda unit: _flat(times_hessian(blocks(unit))), out_axes=1)(units)

    return _expansion(value, gradient, flow.cond(wanted, columns, lambda: units))


def by_forward_mode(objective: Objective, x: Point, wanted: Flag) -> Expansion:
    """For one problem with a few variables. A machine's compiles in half the time of reverse mode.

    It fails on a `custom_vjp`. And an infinite slope in one variable, times the zero change that it gets in
    another's pass, makes that one's slope NaN.
    """
    size, dtype = _flat(x).size, x[0].dtype
    # Each pass gives ∂ᵢ and ∂ᵢ∂ⱼ. Those with i = j come first, since they make up the gradient.
    pairs = np.concatenate([np.diag_indices(size), np.triu_indices(size, 1)], axis=1)
    scaled, units = _in_relative_changes(objective, x), jnp.eye(size, dtype=dtype)

    def one_pass(number: Scalar, found: tuple[Scalar, Flat, Square]) -> tuple[Scalar, Flat, Square]:
        i, j = jnp.asarray(pairs)[:, number]

        def with_slope(change: Flat) -> tuple[Scalar, Scalar]:
            return jax.jvp(lambda u: scaled(blocks(u)), (change,), (units[i],))

        (value, slope), (_, curvature) = jax.jvp(with_slope, (jnp.zeros(size, dtype),), (units[j],))
        _, gradient, hessian = found
        return value, gradient.at[i].set(slope), hessian.at[i, j].set(curvature).at[j, i].set(curvature)

    passes = jnp.where(wanted, pairs.shape[1], size)
    value, gradient, hessian = flow.fori_loop(0, passes, one_pass, (units[0, 0], units[0], units))
    return _expansion(value, blocks(gradient), hessian)


def _in_relative_changes(objective: Objective, x: Point) -> Objective:
    return lambda change: objective([value + value * part for value, part in zip(x, change, strict=True)])


def _linearized(objective: Objective, x: Point) -> tuple[Scalar, Point, Callable[[Point], Point]]:
    """The value, the gradient in u, and the product of the Hessian in u with a vector."""
    slopes = jax.value_and_grad(_in_relative_changes(objective, x))
    (value, gradient), linear = jax.linearize(slopes, [jnp.zeros_like(part) for part in x])
    # Stored, or a CPU would compute them again for each of their users.
    value, gradient = jax.tree.map(stored, (value, gradient))
    return value, gradient, lambda vector: [stored(part) for part in linear(vector)[1]]


def _flat(x: Point) -> Flat:
    return x[0] if x[0].ndim else jnp.stack(x)


def _expansion(value: Scalar, gradient: Point, hessian: Square) -> Expansion:
    matrix = Dense(hessian) if gradient[0].ndim else Unrolled([list(row) for row in hessian])
    return Expansion(value, gradient, matrix.plus_diagonal(gradient))

"""The minimum at every point of a grid, for a function of one or two variables whose gradient is written out.

Compiling the function's derivatives is the main cost for a small grid. So the Hessian that Newton's method
needs and the mixed derivatives that move the minimum come from one piece of code, along an extra axis.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ottojax.compiler.batches import in_blocks
from ottojax.compiler.derivatives import chain
from ottojax.compiler.fusion import stored
from ottojax.numerics.algebra.linear import Unrolled
from ottojax.numerics.optimisation.newton import Expansion, Point, Scalar, refine
from ottojax.numerics.special.elementary import Grid

# Called with the parameters and then the variables. Gives the value, and then its slope in each variable.
Slopes = Callable[..., Sequence[Array]]
# The rows are the results of `Slopes` and then their derivatives. The columns are the value and the slopes.
Table = Float[Array, "rows 1+variables"]
# For each parameter, the derivative in it of the least value and of each variable.
Partials = list[list[Grid]]
# The least value and the variables, 1 where that converged, and the partials if they are wanted.
Solution = tuple[tuple[Grid, ...], Grid, Partials]
Result = TypeVar("Result")

_BLOCK = 1024  # points that iterate together on a CPU


def _table(slopes: Slopes, parameters: Sequence[Scalar], x: Point, mixed: bool) -> Table:
    """The results of `slopes`, and under them their derivatives: in each ln x, then in each parameter."""
    count = len(x) + mixed * len(parameters)
    units = np.eye(count, dtype=x[0].dtype)
    # Every array has the one shape, so that XLA makes few loops of them.
    wide = [jnp.broadcast_to(value, count) for value in (*x, *parameters)]
    tangents = [units[i] * wide[i] if i < len(x) else units[i] for i in range(count)]

    def varied(*moving: Array) -> Array:
        given = (*moving, *wide[count:])
        return jnp.stack(slopes(*given[len(x) :], *given[: len(x)]), axis=1)

    values, changes = jax.jvp(varied, wide[:count], tangents)
    return jnp.concatenate([values[:1], changes])


def _expansion(x: Point, table: Table) -> Expansion:
    size = range(len(x))
    gradient = [x[i] * table[0, 1 + i] for i in size]
    hessian = Unrolled([[x[i] * table[1 + j, 1 + i] for j in size] for i in size])
    return Expansion(table[0, 0], gradient, hessian.plus_diagonal(gradient), table)


def _partials(x: Point, table: Table) -> Partials:
    """The value changes as if x were fixed, and x so that the slopes stay zero: H d(ln x) = −d(gradient)."""
    rows = table[1 + len(x) :].T
    logs = _expansion(x, table).hessian.solve([-v * row for v, row in zip(x, rows[1:], strict=True)])
    columns = [rows[0], *(v * log for v, log in zip(x, logs, strict=True))]
    return [[column[i] for column in columns] for i in range(rows.shape[1])]


def _over_grid(point: Callable[..., Result], *arrays: Grid) -> Result:
    if not arrays[0].ndim:
        return point(*arrays)
    found = in_blocks(jax.vmap(point), _BLOCK, *(x.ravel() for x in arrays))
    return jax.tree.map(lambda x: x.reshape(arrays[0].shape), found)


def grid_minimum(
    slopes: Slopes, start: Callable[..., Point], longest: float, *parameters: Grid
) -> tuple[tuple[Grid, ...], Bool[Array, "*grid"]]:
    """The least value with the variables that give it, differentiable to any order, and whether it converged.

    Args:
        slopes: The function and its gradient.
        start: Gives the first point from the parameters.
        longest: As in `refine`, whose conditions must hold.
        *parameters: Arrays of one shape.
    """

    def point(mixed: bool, *given: Scalar) -> Solution:
        x = start(*given)
        empty = jnp.full((1 + len(x) + mixed * len(given), 1 + len(x)), jnp.nan, x[0].dtype)

        def expansion(x: Point) -> Expansion:
            table = _table(slopes, given, x, mixed)  # an infinite curvature would pass for a step of zero
            return _expansion(x, stored(jnp.where(jnp.isinf(table), jnp.nan, table)))

        x, converged, table = refine(expansion, x, empty, longest)
        # The status is a float, so that it can have a tangent.
        return (table[0, 0], *x), converged.astype(table.dtype), _partials(x, table) if mixed else []

    def partials(*flat: Scalar) -> Partials:
        given, x = flat[: len(parameters)], list(flat[len(parameters) :])
        return _partials(x, _table(slopes, given, x, True))

    @functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
    def solution(mixed: bool, *given: Grid) -> Solution:
        return _over_grid(functools.partial(point, mixed), *given)

    @solution.defjvp
    def rule(mixed: bool, given: tuple[Grid, ...], tangents: tuple[Grid, ...]) -> tuple[Solution, Solution]:
        outputs, status, rows = solution(True, *given)
        first_order, second_order = chain(rows, tangents), []
        if mixed:  # only second derivatives get here
            on_grid = functools.partial(_over_grid, partials)
            second_order = jax.jvp(on_grid, (*given, *outputs[1:]), (*tangents, *first_order[1:]))[1]
        return (outputs, status, rows if mixed else []), (first_order, jnp.zeros_like(status), second_order)

    outputs, status, _ = solution(False, *parameters)
    return outputs, status > 0

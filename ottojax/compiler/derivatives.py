"""Derivatives of a solver's result from formulas at the solution, never through its iterations."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero

Solver = Callable[..., tuple[Array, ...]]
# Called as partials(outputs, *inputs). Row i holds the derivative of each output in input i.
Partials = Callable[..., Sequence[Sequence[Array]]]
Product = Callable[[Array, Array], Array]


def chain(
    rows: Sequence[Sequence[Array]], tangents: Sequence[Any], times: Product = operator.mul
) -> tuple[Array, ...]:
    """The tangent of each output, where row i holds their derivatives in input i."""
    terms = [
        [times(slope, tangent) for slope in row]
        for row, tangent in zip(rows, tangents, strict=True)
        if not isinstance(tangent, SymbolicZero)
    ]
    return tuple(sum(column[1:], column[0]) for column in zip(*terms, strict=True))


def with_partials(solve: Solver, partials: Partials, times: Product = operator.mul) -> Solver:
    """An elementwise solver whose derivatives of every order come from `partials`."""

    @jax.custom_jvp
    def solution(*inputs: Array) -> tuple[Array, ...]:
        return tuple(solve(*inputs))

    def rule(inputs: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        outputs = solution(*inputs)
        return outputs, chain(partials(outputs, *inputs), tangents, times)

    solution.defjvp(rule, symbolic_zeros=True)
    return solution


@jax.custom_jvp
def differentiated_as(value: Array, equal: Array) -> Array:
    """`value`, with the derivatives of an equal expression, which is evaluated only if they are wanted."""
    return value


differentiated_as.defjvp(lambda primals, tangents: (differentiated_as(*primals), tangents[1]))

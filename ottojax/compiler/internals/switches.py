"""Where a function of one number jumps, bends or may peak, read from its operations.

No sampling sees an arbitrarily narrow pulse, and automatic differentiation cannot see a jump move. But
`t < t0` and `(t - t0)**2` both show the quantity t − t₀ whose zero marks the place. The names of the
operations are those of JAX 0.10 to 0.12. One that is not listed here shows nothing, and is left to sampling.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jaxtyping import Float

from ottojax.compiler.internals.evaluation import results_of
from ottojax.compiler.internals.formula import Formula, Program
from ottojax.compiler.internals.jaxprs import AnyJaxpr, Atom, constants, inner_jaxprs, opened, type_of

_COMPARISONS = {"lt", "le", "gt", "ge", "lt_to", "le_to"}
_PEAKS = {"integer_pow", "square", "pow", "tanh", "logistic", "erf", "erfc", "atan", "atan2", "cosh"}
_CALLS = {"jit", "closed_call", "checkpoint", "remat2", "custom_jvp_call", "custom_vjp_call"}


class Switch(NamedTuple):
    """A place where a function may change its form, as seen from one value of its argument.

    Attributes:
        side: Is constant between two such places, and changes at each.
        distance: Is smooth and passes through zero there.
        abrupt: Whether the function can jump there, and not only bend or peak.
    """

    side: Float[Array, "..."]
    distance: Float[Array, "..."]
    abrupt: bool


class _Value(NamedTuple):
    """An intermediate result, whether it depends on the argument, and whether through a sine or cosine."""

    array: Array
    varies: bool = False
    oscillates: bool = False


def switches(formula: Formula, x: Float[Array, ""]) -> list[Switch]:
    """Every switch of a formula, in the order in which it is evaluated."""
    jaxpr = formula.program.jaxpr
    given = zip([*formula.numbers, x], jaxpr.invars, strict=True)
    *numbers, argument = (jnp.asarray(value, type_of(variable).dtype) for value, variable in given)
    return _walk(jaxpr, [*map(_Value, numbers), _Value(argument, varies=True)])[1]


def switches_at_each(formula: Formula, xs: Float[Array, " points"]) -> list[Switch]:
    """The same for several values of the argument, along a first axis."""
    abrupt: list[bool] = []

    def at(x: Array) -> list[tuple[Array, Array]]:
        found = switches(formula, x)
        abrupt[:] = [switch.abrupt for switch in found]
        return [switch[:2] for switch in found]

    return [Switch(*pair, jumps) for pair, jumps in zip(jax.vmap(at)(xs), abrupt, strict=True)]


@functools.lru_cache(64)
def _kinds(program: Program) -> tuple[bool, ...]:
    kinds: list[bool] = []

    def note(*arguments: Array) -> None:
        for switch in switches(Formula(list(arguments[:-1]), program), arguments[-1]):
            kinds.extend([switch.abrupt] * switch.side.size)

    jax.eval_shape(
        note, *(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in map(type_of, program.jaxpr.invars))
    )
    return tuple(kinds)


def kinds_of_switches(formula: Formula) -> tuple[bool, ...]:
    """For each entry of each switch, whether it is abrupt. This is known before any is evaluated."""
    return _kinds(formula.program)


def _walk(jaxpr: AnyJaxpr, arguments: Sequence[_Value]) -> tuple[list[_Value], list[Switch]]:
    """The results of a jaxpr, and the switches on the way."""
    body, found = opened(jaxpr), []
    known = dict(zip(body.invars, arguments, strict=True))
    known |= {
        variable: _Value(jnp.asarray(x)) for variable, x in zip(body.constvars, constants(jaxpr), strict=True)
    }

    def read(atom: Atom) -> _Value:
        return (
            _Value(jnp.asarray(atom.val, type_of(atom).dtype))
            if isinstance(atom, core.Literal)
            else known[atom]
        )

    for step in body.eqns:
        name, operands = step.primitive.name, [read(atom) for atom in step.invars]
        varies = any(operand.varies for operand in operands)
        if varies and name in _CALLS:
            results, new = _walk(inner_jaxprs(step)[0], operands)
        else:
            oscillates = varies and (name in ("sin", "cos") or any(x.oscillates for x in operands))
            results = [_Value(x, varies, oscillates) for x in results_of(step, [x.array for x in operands])]
            new = _of_step(step, operands) if varies else []
        known |= zip(step.outvars, results, strict=True)
        found += new
    return [read(atom) for atom in body.outvars], found


def _of_step(step: core.JaxprEqn, operands: Sequence[_Value]) -> list[Switch]:
    """The switches that one operation adds."""
    name = step.primitive.name
    if name == "cond":
        return [switch for branch in inner_jaxprs(step) for switch in _walk(branch, operands[1:])[1]]
    if name == "scan":
        return _of_loop(step, operands)
    first, last = operands[0], operands[-1]
    if not jnp.issubdtype(first.array.dtype, jnp.floating):
        return []
    if name in _COMPARISONS or name in ("max", "min"):
        return [at_zero(first.array - last.array, abrupt=name in _COMPARISONS)]
    if name == "clamp":
        return [at_zero(operands[1].array - bound.array, abrupt=False) for bound in (first, last)]
    # `copysign` and `signbit` read the sign from the bits.
    if name in ("sign", "abs", "bitcast_convert_type"):
        return [at_zero(first.array, abrupt=name != "abs")]
    if name in ("floor", "ceil", "round"):
        return [_at_whole_numbers(first.array + 0.5 if name == "round" else first.array)]
    if name == "convert_element_type" and jnp.issubdtype(step.params["new_dtype"], jnp.integer):
        return [_at_whole_numbers(first.array)]
    if name == "rem":
        return [_at_whole_numbers(first.array / last.array)]
    # A peak is centred where a square or a denominator vanishes, and a square may be written as a product.
    if name in _PEAKS or name == "div":
        centres = [last if name == "div" else first]
    else:
        centres = [first, last] if name == "mul" and first.varies and last.varies else []
    # Steps that follow an oscillation need no help, and a mark in each period would use up their budget.
    return [at_zero(x.array, abrupt=False) for x in centres if x.varies and not x.oscillates]


def _of_loop(step: core.JaxprEqn, operands: Sequence[_Value]) -> list[Switch]:
    """Those of every turn of a scan, such as the search in a table of times."""
    (body,) = inner_jaxprs(step)
    abrupt: list[bool] = []
    # What is scanned over has one axis more outside the body. What is carried is both taken and given.
    scanned = [x.array.ndim > type_of(v).ndim for x, v in zip(operands, opened(body).invars, strict=True)]
    carried = sum(
        type_of(a).ndim == type_of(b).ndim for a, b in zip(step.outvars, opened(body).outvars, strict=True)
    )
    fixed = len(operands) - sum(scanned) - carried
    arrays = [operand.array for operand in operands]

    def turn(carry: list[Array], items: list[Array]) -> tuple[list[Array], list[tuple[Array, Array]]]:
        inputs = [*operands[:fixed], *(_Value(x, varies=True) for x in (*carry, *items))]
        results, found = _walk(body, inputs)
        abrupt[:] = [switch.abrupt for switch in found]
        return [result.array for result in results[:carried]], [switch[:2] for switch in found]

    start, items = arrays[fixed : fixed + carried], arrays[fixed + carried :]
    _, stacked = jax.lax.scan(turn, start, items, step.params["length"], step.params["reverse"])
    return [Switch(*pair, jumps) for pair, jumps in zip(stacked, abrupt, strict=True)]


def at_zero(x: Array, abrupt: bool) -> Switch:
    """The switch at which x changes its sign."""
    return Switch((x > 0).astype(x.dtype), x, abrupt)


def _at_whole_numbers(x: Array) -> Switch:
    return Switch(jnp.nan_to_num(jnp.floor(x)), x - jnp.round(x), abrupt=True)

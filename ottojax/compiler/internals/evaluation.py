"""Running the operations of a jaxpr on arrays of other types than it was traced with.

A jaxpr that was traced on a mesh says how each of its arrays lay there. A solver has its own arrays, so here
those statements are dropped and every body is traced again.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jaxtyping import ArrayLike, PyTree

from ottojax.compiler.internals import rules
from ottojax.compiler.internals.jaxprs import AnyJaxpr, Atom, constants, is_jaxpr, opened, type_of

# These only say where an array lies.
_PLACEMENTS = {"pvary", "reshard", "sharding_constraint"}


def evaluated(jaxpr: AnyJaxpr, arguments: Sequence[ArrayLike]) -> list[Array]:
    """The results of a jaxpr."""
    body = opened(jaxpr)
    if jax.sharding.get_abstract_mesh().empty:
        return jax.core.eval_jaxpr(body, constants(jaxpr), *arguments)
    variables = [*body.constvars, *body.invars]
    known: dict[core.Var, PyTree] = dict(zip(variables, [*constants(jaxpr), *arguments], strict=True))

    def read(atom: Atom) -> Array:
        return jnp.asarray(atom.val, type_of(atom).dtype) if isinstance(atom, core.Literal) else known[atom]

    for step in body.eqns:
        known |= zip(step.outvars, results_of(step, list(map(read, step.invars))), strict=True)
    return list(map(read, body.outvars))


def results_of(step: core.JaxprEqn, operands: Sequence[Array]) -> list[Array]:
    """Of one operation."""
    name, parameters = step.primitive.name, step.params
    if not jax.sharding.get_abstract_mesh().empty:
        if name in _PLACEMENTS:
            return list(operands)
        if step.primitive is core.primitives.jit_p:
            return evaluated(parameters["jaxpr"], operands)
        if name == "custom_jvp_call":
            return _with_rule(step, operands)
        parameters = {key: _retraced(key, value) for key, value in parameters.items()}
    results = step.primitive.bind(*operands, **step.primitive.get_bind_params(parameters))
    return results if step.primitive.multiple_results else [results]


def _retraced(key: str, value: object) -> object:
    """A parameter of an operation, for plain arrays."""
    if key in ("sharding", "out_sharding"):
        return None
    if isinstance(value, tuple) and value and all(map(is_jaxpr, value)):
        return tuple(_retraced(key, branch) for branch in value)
    if not is_jaxpr(value):
        return value
    types = map(type_of, opened(value).invars)
    like = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types]
    closed = jax.make_jaxpr(lambda *arguments: evaluated(value, arguments))(*like)
    return closed if isinstance(value, core.ClosedJaxpr) else closed.jaxpr


def _with_rule(step: core.JaxprEqn, operands: Sequence[Array]) -> list[Array]:
    """The results of a `custom_jvp_call`, which keep its rule."""
    count = step.params["num_consts"]
    fixed, inputs = operands[:count], operands[count:]
    function = jax.custom_jvp(lambda *inputs: evaluated(step.params["call_jaxpr"], [*fixed, *inputs]))

    @function.defjvp
    def _(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        if (rule := rules.traced_for_all(step)) is None:
            raise NotImplementedError("on a mesh, ottojax cannot differentiate this function's custom_jvp")
        jaxpr, are_zero = rule
        results = evaluated(jaxpr, [*primals, *tangents])
        values, slopes = results[: len(are_zero)], iter(results[len(are_zero) :])
        zero = jax.custom_derivatives.zero_from_primal
        return values, [
            zero(x) if is_zero else next(slopes) for x, is_zero in zip(values, are_zero, strict=True)
        ]

    return function(*inputs)

"""Operations of our own that JAX treats as one step, and that are linear in an operand.

Reverse mode needs the transpose of each linear step of a derivative. A `custom_jvp` cannot say what that is,
and a `custom_vjp` has no forward mode. A primitive has both, to every order. The registries below are the
same in JAX 0.10 to 0.12.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


@dataclasses.dataclass(frozen=True)
class Mapped:
    """`jax.vmap` of a function, as a static parameter. Unlike JAX's own, it shows which function that is."""

    function: Callable[..., Array]

    def __call__(self, *stacks: Array) -> Array:
        return jax.vmap(self.function)(*stacks)


def linear_primitive(
    name: str,
    evaluate: Callable[..., Array],
    *,
    jvp: Callable[..., tuple[Array, Array]],
    transpose: Callable[..., Sequence[Array | None]],
    stacked: Callable[..., Array],
    static: Sequence[str] = (),
) -> Callable[..., Array]:
    """Define an operation whose result has the shape and type of its first operand, and return it.

    Every function below also gets the static parameters, by name.

    Args:
        name: As a jaxpr shows it.
        evaluate: The result, from the operands.
        jvp: The result and its tangent, from the operands and their tangents, of which zeros are None.
        transpose: Takes the result's cotangent and the operands, with None for the one that the operation is
            linear in. Gives that operand's cotangent in its place, and None in the others.
        stacked: The result for operands that all have a further first axis.
        static: The names of the static parameters.
    """
    primitive = Primitive(name)

    def jvp_rule(
        operands: Sequence[Array], tangents: Sequence[Array], **named: object
    ) -> tuple[Array, Array]:
        return jvp(operands, [None if isinstance(t, ad.Zero) else t for t in tangents], **named)

    def transpose_rule(cotangent: Array, *operands: Array, **named: object) -> Sequence[Array | None]:
        if isinstance(cotangent, ad.Zero):
            return [None] * len(operands)
        known = [None if ad.is_undefined_primal(x) else x for x in operands]
        return transpose(cotangent, *known, **named)

    def vmap_rule(
        operands: Sequence[Array], axes: Sequence[int | None], **named: object
    ) -> tuple[Array, int]:
        pairs = list(zip(operands, axes, strict=True))
        size = next(x.shape[axis] for x, axis in pairs if axis is not None)
        return stacked(*(batching.bdim_at_front(x, axis, size) for x, axis in pairs), **named), 0

    primitive.def_impl(jax.jit(evaluate, static_argnames=static))
    primitive.def_abstract_eval(lambda first, *_, **__: first)
    ad.primitive_jvps[primitive] = jvp_rule
    ad.primitive_transposes[primitive] = transpose_rule
    batching.primitive_batchers[primitive] = vmap_rule
    mlir.register_lowering(primitive, mlir.lower_fun(evaluate, multiple_results=False))
    return primitive.bind

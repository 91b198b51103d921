"""`jax.jit` for a small problem that is solved on its own, where compiling is nearly all the wait.

Only the outermost `jit` may set XLA's options, and JAX 0.10 to 0.12 count a call under `jax.grad` as nested.
So a derivative that is taken outside any `jit` is split here into two programs that get the options: the
value with what its derivative needs, and the linear map or its transpose.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from itertools import compress
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.tree_util import Partial, PyTreeDef
from jaxtyping import ArrayLike, PyTree

from ottojax.compiler.derivatives import with_moved
from ottojax.compiler.options import is_staged, jit_quick
from ottojax.compiler.tracing import is_traced

Result = TypeVar("Result")


def known_value(x: object) -> np.ndarray | None:
    """An array's value, also while it is being differentiated. None under `jit` and `vmap`."""
    value = x.to_concrete_value() if isinstance(x, jax.core.Tracer) else x
    return None if value is None else np.asarray(value)


def jit_small(function: Callable[..., Result]) -> Callable[..., Result]:
    """For a function of one static argument and then pytrees. Under `jit` or `vmap` it is the plain `jit`."""
    compiled = jit_quick(function, static_argnums=0)

    def call(static: Hashable, *arguments: PyTree) -> Result:
        leaves, structure = jax.tree.flatten(arguments)
        if not is_traced(leaves) or any(known_value(x) is None for x in leaves) or is_staged():
            return compiled(static, *arguments)
        return _differentiable(_Call(compiled, static, structure), *leaves)

    return call


@dataclasses.dataclass(frozen=True)
class _Call:
    """A function of flat arguments. `moving` says which are being differentiated."""

    function: Callable[..., PyTree]
    static: Hashable
    structure: PyTreeDef
    moving: tuple[bool, ...] = ()

    def __call__(self, *leaves: ArrayLike) -> PyTree:
        return self.function(self.static, *self.structure.unflatten(leaves))

    def of_moving(self, leaves: Sequence[ArrayLike], *moved: ArrayLike) -> PyTree:
        return self(*with_moved(leaves, self.moving, moved))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(call: _Call, *leaves: ArrayLike) -> PyTree:
    return call(*leaves)


def _differentiable_jvp(
    call: _Call, leaves: Sequence[Array], tangents: Sequence[Array]
) -> tuple[PyTree, PyTree]:
    call = dataclasses.replace(call, moving=tuple(not isinstance(t, SymbolicZero) for t in tangents))
    changes = list(compress(tangents, call.moving))
    if is_traced(leaves):  # a derivative of higher order
        return jax.jvp(
            functools.partial(call.of_moving, leaves), list(compress(leaves, call.moving)), changes
        )
    with jax.core.eval_context():
        result, linear = _linearized(call, *leaves)
    floats = _floats(result)
    slopes = iter(_linear.bind(*changes, map=_Map(linear, tuple(map(jax.typeof, floats)), _shapes(changes))))
    return result, jax.tree.map(lambda x: next(slopes) if _is_float(x) else zero_from_primal(x), result)


_differentiable.defjvp(_differentiable_jvp, symbolic_zeros=True)


@functools.partial(jit_quick, static_argnums=0)
def _linearized(call: _Call, *leaves: Array) -> tuple[PyTree, Callable[..., list[Array]]]:
    def floats(*moved: Array) -> tuple[list[Array], PyTree]:
        result = call.of_moving(leaves, *moved)
        return _floats(result), result

    _, linear, result = jax.linearize(floats, *compress(leaves, call.moving), has_aux=True)
    return result, linear


def _is_float(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)


def _floats(result: PyTree) -> list[Array]:
    return list(filter(_is_float, jax.tree.leaves(result)))


def _shapes(arrays: Sequence[Array]) -> tuple[jax.ShapeDtypeStruct, ...]:
    return tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in arrays)


@dataclasses.dataclass(frozen=True, eq=False)
class _Map:
    """A linear map that holds its concrete numbers, with the types of its results and of its arguments."""

    linear: Partial
    results: tuple[jax.core.AbstractValue, ...]
    arguments: tuple[jax.ShapeDtypeStruct, ...]


@jit_quick
def _forward(linear: Partial, *changes: Array) -> list[Array]:
    return linear(*changes)


@functools.partial(jit_quick, static_argnums=(0, 1))
def _backward(
    arguments: tuple[jax.ShapeDtypeStruct, ...], used: tuple[bool, ...], linear: Partial, *cotangents: Array
) -> tuple[Array, ...]:
    """Results that are not used are left out, with all that only they need."""
    return jax.linear_transpose(lambda *x: list(compress(linear(*x), used)), *arguments)(list(cotangents))


def _applied(*changes: Array, map: _Map) -> list[Array]:
    return _forward(map.linear, *changes)


def _transposed(cotangents: Sequence[Array], *_: Array, map: _Map) -> tuple[Array, ...]:
    used = tuple(not isinstance(x, ad.Zero) for x in cotangents)
    return _backward(map.arguments, used, map.linear, *compress(cotangents, used))


def _batched(
    changes: Sequence[Array], axes: Sequence[int | None], map: _Map
) -> tuple[list[Array], list[int]]:
    return jax.vmap(functools.partial(_applied, map=map), tuple(axes))(*changes), [0] * len(map.results)


_linear = Primitive("ottojax_linear")
_linear.multiple_results = True
_linear.def_impl(_applied)
_linear.def_abstract_eval(lambda *_, map: map.results)
ad.deflinear2(_linear, _transposed)
batching.primitive_batchers[_linear] = _batched
mlir.register_lowering(_linear, mlir.lower_fun(_applied))

"""A solver under `jax.shard_map`, as each device sees it: with plain arrays of its own.

There the type of an array says whether it differs between devices, and JAX adds up a derivative over the
devices wherever one that does meets one that does not. Inside a loop whose length differs between them, that
sum would wait for ever. So all the arguments meet once, on the way in, and then lose that mark until the end.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from ottojax.compiler import flow
from ottojax.compiler.meshes import with_automatic_axes

Result = TypeVar("Result")


def on_any_mesh(function: Callable[..., Result], static_argnums: Sequence[int] = ()) -> Callable[..., Result]:
    """A function of pytrees of arrays that works under `shard_map` and on an explicit mesh.

    It must close over no tracer.
    """

    @functools.wraps(function)
    def per_device(*arguments: PyTree) -> Result:
        arrays = {i: x for i, x in enumerate(arguments) if i not in static_argnums}
        if not (flow.is_per_device() and (axes := flow.varying_axes(arrays))):
            return function(*arguments)
        structure: PyTreeDef
        leaves, structure = jax.tree.flatten(flow.varying(arrays, axes))
        plain = structure.unflatten(_marked(x, axes, frozenset()) for x in leaves)
        result = function(*(plain.get(i, x) for i, x in enumerate(arguments)))
        return jax.tree.map(lambda x: _marked(x, frozenset(), axes), result)

    return with_automatic_axes(per_device, static_argnums)


def _marked(x: Array, before: flow.Axes, after: flow.Axes) -> Array:
    """The same numbers, marked as differing along other axes. Nothing passes between devices."""
    return _mark.bind(x, before=before, after=after)


def _type(x: jax.core.ShapedArray, before: flow.Axes, after: flow.Axes) -> jax.core.ShapedArray:
    if x.manual_axis_type.varying != before:
        raise TypeError(f"under shard_map, a solver's array of type {x} has met one that differs by device")
    sharding = x.sharding.update(mesh=jax.sharding.get_abstract_mesh())  # a constant is on no mesh yet
    return x.update(sharding=sharding, manual_axis_type=x.manual_axis_type.update(varying=after))


_mark = Primitive("ottojax_mark")
_mark.def_impl(lambda x, **_: x)
_mark.def_abstract_eval(_type)
ad.deflinear2(_mark, lambda cotangent, _, before, after: [_marked(cotangent, after, before)])
batching.defvectorized(_mark)
mlir.register_lowering(_mark, lambda _, x, **__: [x])

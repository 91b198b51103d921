"""Arrays that are spread over several devices, or committed to one.

On the explicit axes of `jax.make_mesh`, JAX wants each operation to say how its result is sharded, and cannot
work that out for most of a solver's. So a solver runs with those axes left to the compiler.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
from jax.sharding import AbstractMesh, Sharding
from jaxtyping import PyTree

from ottojax.compiler.tracing import is_traced

Tree = TypeVar("Tree")
Result = TypeVar("Result")


def explicit_mesh(tree: PyTree) -> AbstractMesh | None:
    """The mesh in force, or else that of these arrays, if it has explicit axes."""
    mesh = jax.sharding.get_abstract_mesh()
    if not mesh.empty:
        return mesh if mesh.explicit_axes else None
    meshes = (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(tree) if isinstance(x, jax.Array))
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def with_automatic_axes(
    function: Callable[..., Result], static_argnums: Sequence[int] = (), elementwise: bool = False
) -> Callable[..., Result]:
    """A function of pytrees of arrays that also takes them on an explicit mesh. It closes over no tracer.

    If it is elementwise, its arguments have one shape and its results are sharded as they are. Otherwise they
    are sharded only along the axis of any `vmap` around it.
    """

    @functools.partial(jax.jit, static_argnums=static_argnums)
    def automatic(*arguments: PyTree) -> Result:
        arrays = {i: x for i, x in enumerate(arguments) if i not in static_argnums}

        def of_arrays(arrays: dict[int, PyTree]) -> Result:
            return function(*(arrays.get(i, x) for i, x in enumerate(arguments)))

        mesh = explicit_mesh(arrays)
        assert mesh is not None
        sharding = _most_sharded(arguments) if elementwise else jax.P()
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(of_arrays, axes=mesh.explicit_axes, out_sharding=sharding)(arrays)

    @functools.wraps(function)
    def call(*arguments: PyTree) -> Result:
        return (function if explicit_mesh(arguments) is None else automatic)(*arguments)

    return call


def _most_sharded(arrays: Sequence[jax.Array]) -> jax.P:
    """A scalar that was broadcast beside a sharded array need not be sharded itself."""
    specs = (jax.typeof(x).sharding.spec for x in arrays)
    return max(specs, key=lambda spec: sum(axis is not None for axis in spec))


def commitment(tree: PyTree) -> Sharding | None:
    """The one device that the user has put any of these arrays on."""
    arrays = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array) and not is_traced(x))
    return next((x.sharding for x in arrays if x.committed and len(x.devices()) == 1), None)


def committed(tree: Tree, place: Sharding | None) -> Tree:
    """The arrays on that device, if there is one. JAX then computes with them there."""
    return tree if place is None else jax.device_put(tree, place)

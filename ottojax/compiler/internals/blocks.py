"""A function of one point that is mapped over a long batch in blocks, each of which stays in the cache."""

from collections.abc import Callable, Sequence
from itertools import compress

import jax
from jax import Array
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from ottojax.compiler.batches import Results, Rows, even_length, in_blocks
from ottojax.compiler.derivatives import unless_differentiated, with_moved
from ottojax.compiler.internals.jaxprs import without_numbers
from ottojax.compiler.internals.loops import batched_with


def in_blocks_under_vmap(function: Callable[[Rows], Results], block: int, point: Rows) -> Results:
    """A function of one point, which closes over no tracer. Under `vmap` it goes as in `in_blocks`.

    Derivatives are those of the plain function, on the whole batch.
    """
    plain = jax.jit(function)  # so that it is traced once
    # In blocks every result is batched, even a constant one, and JAX needs the two to agree on that.
    return unless_differentiated(_blockwise(plain, block), lambda x: batched_with(plain(x), x), point)


def one_at_a_time(function: Callable[[], Results]) -> Results:
    """The result of a function that needs much memory on its way. Under `vmap` the points take turns."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    body, captured = without_numbers(closed, literals=False)
    leaves = sequential_vmap(lambda arrays: jax.core.eval_jaxpr(body, [], *arrays))(captured)
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


def _blockwise(function: Callable[[Rows], Results], block: int) -> Callable[[Rows], Results]:
    one = custom_vmap(lambda point: function(point))

    @one.def_vmap
    def _(size: int, batched: Sequence[PyTree[bool]], points: Rows) -> tuple[Results, PyTree[bool]]:
        structure: PyTreeDef
        (leaves, structure), varies = jax.tree.flatten(points), jax.tree.leaves(batched)
        axes = structure.unflatten(0 if flag else None for flag in varies)
        many = jax.vmap(function, (axes,))

        def of_columns(*columns: Array) -> Results:
            return many(structure.unflatten(with_moved(leaves, varies, columns)))

        if size <= block:  # an outer vmap may still make it long
            results = _blockwise(many, block // max(size, 1))(points)
        else:
            results = in_blocks(of_columns, even_length(size, block), *compress(leaves, varies))
        return results, jax.tree.map(lambda _: True, results)

    return one

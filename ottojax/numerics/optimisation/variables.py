"""Between a user's start and bounds, in any structure, and the flat arrays that the optimiser takes."""

import math
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jaxtyping import ArrayLike, Float, PyTree

from ottojax.arguments.checks import NON_NEGATIVE, POSITIVE, Domain, as_real, common_dtype, is_traced
from ottojax.arguments.wrappers import unwrap_problem
from ottojax.numerics.algebra.linear import blocks
from ottojax.numerics.optimisation.newton import Box, Point, Scalar

Bounds: TypeAlias = PyTree[ArrayLike | None]
Flat = Float[Array, " variables"]

_UPPER = Domain(0.0, math.inf, includes_upper=True)


def _is_vector(node: PyTree) -> bool:
    """Whether this is a plain list or tuple of numbers, which becomes one array."""
    if type(node) not in (list, tuple):
        return False
    are_leaves = all(item is None or jax.tree_util.all_leaves([item]) for item in node)
    return are_leaves and all(np.ndim(item) == 0 for item in node)


class Variables:
    """The checked start and bounds of a minimisation.

    Attributes:
        dtype: The float type of the search.
        flat: The start, the lower bounds and the upper bounds, each as one flat array.
    """

    def __init__(
        self, start: PyTree[ArrayLike], lower: Bounds, upper: Bounds, args: tuple[PyTree, ...]
    ) -> None:
        start, lower, upper = unwrap_problem(start, lower, upper, args)
        self.dtype = common_dtype(jax.tree.leaves((start, lower, upper, args)))
        self._tree: PyTreeDef
        leaves, self._tree = jax.tree.flatten(start, is_leaf=_is_vector)
        self._shapes = [as_real("start", leaf).shape for leaf in leaves]
        if not sum(map(math.prod, self._shapes)):
            raise ValueError("start holds no variable")
        self.flat = (
            self._flatten("start", start, math.nan, POSITIVE),
            self._flatten("lower", lower, 0.0, NON_NEGATIVE),
            self._flatten("upper", upper, math.inf, _UPPER),
        )
        _, low, high = self.flat
        if not is_traced((low, high)) and (bad := low > high).any():
            least, most = float(low[bad][0]), float(high[bad][0])
            raise ValueError(f"lower = {least!r} is outside its range [0, upper = {most!r}]")

    def _flatten(
        self, name: str, given: Bounds, default: float, domain: Domain
    ) -> Float[Array | np.ndarray, " variables"]:
        shared = given is None or jax.tree_util.all_leaves([given])
        try:
            leaves = [given] * len(self._shapes) if shared else self._tree.flatten_up_to(given)
        except ValueError:
            raise ValueError(f"{name} must be one number or have the structure of start") from None
        library, parts = jnp if is_traced(given) else np, []
        for leaf, shape in zip(leaves, self._shapes, strict=True):
            array = as_real(name, jax.tree.map(lambda v: default if v is None else v, leaf, is_leaf=_is_none))
            domain.require(name, array)
            if array.shape not in ((), shape):
                raise ValueError(f"{name} has shape {array.shape} where start has shape {shape}")
            parts.append(library.broadcast_to(array, shape).astype(self.dtype).ravel())
        return library.concatenate(parts)

    def example(self) -> list[jax.ShapeDtypeStruct]:
        """The shapes of a point."""
        return jax.eval_shape(blocks, jax.ShapeDtypeStruct(self.flat[0].shape, self.dtype))

    def pack(self, x: Point) -> PyTree[Array]:
        """A point in the structure of the start."""
        sizes = [math.prod(shape) for shape in self._shapes]
        if x[0].ndim:
            leaves = list(jax.lax.split(x[0], sizes))
        else:
            scalars = iter(x)
            leaves = [jnp.array([next(scalars) for _ in range(size)], self.dtype) for size in sizes]
        return self._tree.unflatten(
            leaf.reshape(shape) for leaf, shape in zip(leaves, self._shapes, strict=True)
        )


def problem(start: Flat, lower: Flat, upper: Flat) -> tuple[Point, Box, Scalar]:
    """The start, the bounds, and a factor that is NaN if a traced value is out of range and 1 if not."""
    valid = POSITIVE.contains(start) & NON_NEGATIVE.contains(lower) & _UPPER.contains(upper)
    valid &= lower <= upper
    box = Box(blocks(jnp.where(valid, lower, 0)), blocks(jnp.where(valid, upper, jnp.inf)))
    return blocks(jnp.where(valid, start, 1)), box, jnp.where(valid.all(), 1, jnp.nan).astype(start.dtype)


def _is_none(node: object) -> bool:
    return node is None

"""JAX's loops and branches, in forms that also work under `jax.shard_map`.

There the type of an array says whether it differs between devices. A loop that starts from a constant and
ends on a device's own number would change its type, which JAX refuses. So would a branch that gives a
constant beside one that does not. Here all that a loop carries, or a branch gives, is marked as differing
wherever anything that it reads does. Outside `shard_map` these are JAX's own functions.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import jax
from jax import Array, lax
from jaxtyping import ArrayLike, PyTree

Tree = TypeVar("Tree")
State = TypeVar("State")
Result = TypeVar("Result")
Axes = frozenset[Hashable]


def is_per_device() -> bool:
    """Whether this is within `shard_map`."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varying_axes(tree: PyTree) -> Axes:
    """The axes of the mesh along which any of these arrays differs between devices."""
    types = [jax.typeof(x) for x in jax.tree.leaves(tree)]
    return frozenset().union(*(kind.manual_axis_type.varying for kind in types))


def varying(tree: Tree, axes: Axes) -> Tree:
    """The same arrays, marked as differing along these axes."""

    def marked(x: Array) -> Array:
        missing = axes - varying_axes(x)
        return lax.pcast(x, tuple(missing), to="varying") if missing else x

    return jax.tree.map(marked, tree) if axes else tree


def varying_alike(tree: Tree) -> Tree:
    """The same arrays, each marked as differing wherever one of them does."""
    return varying(tree, varying_axes(tree)) if is_per_device() else tree


def axes_read(function: Callable[..., PyTree], *arguments: PyTree) -> Axes:
    """The axes along which the arguments differ, or anything that the function closes over."""
    if not is_per_device():
        return frozenset()
    return varying_axes((arguments, jax.make_jaxpr(lambda: function(*arguments))().consts))


def while_loop(goes_on: Callable[[State], ArrayLike], step: Callable[[State], State], state: State) -> State:
    """`jax.lax.while_loop`."""
    if axes := axes_read(lambda state: (goes_on(state), step(state)), state):
        return lax.while_loop(goes_on, lambda state: varying(step(state), axes), varying(state, axes))
    return lax.while_loop(goes_on, step, state)


def fori_loop(
    lower: ArrayLike, upper: ArrayLike, step: Callable[[Array, State], State], state: State
) -> State:
    """`jax.lax.fori_loop`."""
    if axes := axes_read(lambda i, _, state: step(i, state), lower, upper, state):
        lower, upper = varying_alike((lower, upper))
        return lax.fori_loop(lower, upper, lambda i, x: varying(step(i, x), axes), varying(state, axes))
    return lax.fori_loop(lower, upper, step, state)


def cond(
    test: ArrayLike, if_true: Callable[..., Result], if_false: Callable[..., Result], *operands: PyTree
) -> Result:
    """`jax.lax.cond`."""
    if_true, if_false = _alike([if_true, if_false], test, operands)
    return lax.cond(test, if_true, if_false, *operands)


def _alike(
    branches: Sequence[Callable[..., Result]], choice: ArrayLike, operands: Sequence[PyTree]
) -> Sequence[Callable[..., Result]]:
    """Branches whose results have one type."""
    axes = axes_read(lambda _, given: [branch(*given) for branch in branches], choice, operands)
    if not axes:
        return branches
    return [lambda *given, branch=branch: varying(branch(*given), axes) for branch in branches]

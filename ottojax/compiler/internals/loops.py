"""Loops whose length is known only at run time, yet that pass through reverse mode and `vmap` cheaply.

JAX 0.10 to 0.12 cannot run a while loop backwards. A scan of fixed length that skips can be, but with
checkpoints it is compiled four times over. So the first derivative of a loop is a primitive here, whose
transpose is one more while loop. Only higher derivatives use the scan.
"""

import functools
import math
from collections.abc import Callable, Sequence
from itertools import compress
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.tree_util import PyTreeDef
from jaxtyping import Int

from ottojax.compiler.derivatives import with_moved
from ottojax.compiler.internals.jaxprs import without_numbers
from ottojax.compiler.internals.primitives import linear_primitive
from ottojax.compiler.interrupts import is_interrupted
from ottojax.compiler.promotion import with_standard_promotion

State = TypeVar("State")
Arrays = list[Array]


@custom_vmap
def largest_in_batch(count: Array) -> Array:
    """The largest entry, over every enclosing `vmap` too. A branch on it stays a branch under `vmap`."""
    return jnp.max(count, initial=0)


largest_in_batch.def_vmap(lambda size, batched, count: (largest_in_batch(count), False))


def counted(
    step: Callable[[Array, State], State],
    state: State,
    count: Int[Array, "..."],
    limit: int,
    interruptible: bool = False,
) -> State:
    """Apply `state = step(i, state)` for each i below the largest count in the batch, and below the limit.

    `step` must itself leave alone the entries that have reached their own count. The state holds only floats.
    Reverse mode keeps 2√limit states in memory. If it is interruptible, Ctrl-C skips the remaining steps.
    """

    def unless_interrupted(i: Array, state: State) -> State:
        return lax.cond(is_interrupted(i), lambda: state, lambda: step(i, state))

    if interruptible:
        return counted(unless_interrupted, state, count, limit)
    structure: PyTreeDef
    leaves, structure = jax.tree.flatten(state)
    most, leaves = jnp.minimum(largest_in_batch(count), limit), [jnp.asarray(x, x.dtype) for x in leaves]
    closed = jax.make_jaxpr(lambda i, *x: jax.tree.leaves(step(i, structure.unflatten(x))))(most, *leaves)
    body, captured = without_numbers(closed, literals=False)
    return structure.unflatten(_looped(_Loop(body, limit), most, captured, leaves))


def skipping(
    step: Callable[[Array, State], State], state: State, count: Int[Array, "..."], limit: int
) -> State:
    """The same as a scan of fixed length, in two levels. It has derivatives of any order as it is."""
    most, width = largest_in_batch(count), _block(limit)

    def loop(body: Callable[[Array, State], State], indices: Array, state: State) -> State:
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def once(state: State, i: Array) -> tuple[State, None]:
            return lax.cond(i < most, body, lambda _, state: state, i, state), None

        return lax.scan(once, state, indices)[0]

    steps = jnp.arange(width, dtype=most.dtype)
    return loop(lambda first, state: loop(step, first + steps, state), width * steps, state)


def _block(limit: int) -> int:
    return math.isqrt(limit - 1) + 1


class _Loop(NamedTuple):
    """The body of a loop, its limit, and which of the arrays that it captured are being differentiated."""

    body: core.Jaxpr
    limit: int
    moving: tuple[bool, ...] = ()

    def step(self, captured: Arrays, i: Array, moved: Arrays, state: Arrays) -> Arrays:
        """With `moved` in place of the captured arrays that are being differentiated."""
        if self.moving:
            captured = with_moved(captured, self.moving, moved)
        return jax.core.eval_jaxpr(self.body, [], *captured, i, *state)

    def forward(self, count: Array, captured: Arrays, state: Arrays, changes: Arrays) -> Arrays:
        """The change of the last state, from those of the moving arrays and of the first state."""
        moved = list(compress(captured, self.moving))

        def step(i: Array, carry: tuple[Arrays, Arrays]) -> tuple[Arrays, Arrays]:
            function = functools.partial(self.step, captured, i)
            return jax.jvp(function, (moved, carry[0]), (changes[: len(moved)], carry[1]))

        return lax.fori_loop(jnp.zeros_like(count), count, step, (state, changes[len(moved) :]))[1]

    def backward(self, count: Array, captured: Arrays, state: Arrays, cotangents: Arrays) -> Arrays:
        """The transpose of `forward`.

        It walks up to the last turn that is not yet reversed, and saves the state at the start of each block
        of turns and at each turn of the current block. It then reverses that turn, and goes on from the
        latest saved state before it.
        """
        moved, width = list(compress(captured, self.moving)), _block(self.limit)

        def turn(carry: tuple[Array, Array, Arrays, Arrays, tuple[Arrays, Arrays]]) -> tuple:
            i, last, state, saved, pulled = carry
            slots = jnp.stack([i % width, jnp.where(i % width == 0, width + i // width, i % width)])
            saved = [store.at[slots].set(x[None]) for store, x in zip(saved, state, strict=True)]
            after, pull = jax.vjp(functools.partial(self.step, captured, i), moved, state)

            def reversed_turn() -> tuple[Arrays, Arrays]:
                to_moved, to_state = pull(pulled[1])
                return jax.tree.map(jnp.add, pulled[0], to_moved), to_state

            arrived, in_block = i == last, i % width > 0
            pulled = lax.cond(arrived, reversed_turn, lambda: pulled)
            slot = jnp.where(in_block, i % width - 1, width + i // width - 1)
            state = [jnp.where(arrived, store[slot], x) for store, x in zip(saved, after, strict=True)]
            earlier = jnp.where(in_block, i - 1, i - width)
            return (
                jnp.where(arrived, earlier, i + 1),
                jnp.where(arrived, last - 1, last),
                state,
                saved,
                pulled,
            )

        saved = [jnp.zeros((2 * width, *x.shape), x.dtype) for x in state]
        start = jnp.zeros_like(count), count - 1, state, saved, (list(map(jnp.zeros_like, moved)), cotangents)
        to_moved, to_state = lax.while_loop(lambda carry: carry[1] >= 0, turn, start)[-1]
        return [*to_moved, *to_state]

    def by_scan(
        self, transposed: bool, count: Array, captured: Arrays, state: Arrays, given: Arrays
    ) -> Arrays:
        """Either of those two, in a form that can be differentiated again."""
        moved = list(compress(captured, self.moving))

        def whole(moved: Arrays, state: Arrays) -> Arrays:
            return skipping(lambda i, state: self.step(captured, i, moved, state), state, count, self.limit)

        if transposed:
            to_moved, to_state = jax.vjp(whole, moved, state)[1](given)
            return [*to_moved, *to_state]
        return jax.jvp(whole, (moved, state), (given[: len(moved)], given[len(moved) :]))[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _looped(loop: _Loop, count: Array, captured: Arrays, state: Arrays) -> Arrays:
    last = lax.fori_loop(jnp.zeros_like(count), count, lambda i, x: loop.step(captured, i, [], x), state)
    return [_batched_with(result, *captured, *state) for result in last]


def _batched_with_jvp(operands: Sequence[Array], tangents: Sequence[Array | None]) -> tuple[Array, Array]:
    return _batched_with(*operands), jnp.zeros_like(operands[0]) if tangents[0] is None else tangents[0]


# Its first operand, batched wherever another is. Under `vmap`, JAX needs a value to be batched wherever its
# derivative is, as all those below are. A `custom_vmap` would call itself for ever in a Hessian.
_batched_with: Callable[..., Array] = linear_primitive(
    "ottojax_batched_with",
    lambda first, *_: first,
    jvp=_batched_with_jvp,
    transpose=lambda cotangent, _, *others: [cotangent, *[None] * len(others)],
    stacked=lambda *operands: _batched_with(*operands),
)


def batched_with(results: State, arguments: object) -> State:
    """A pytree of arrays, each of which is batched under any `vmap` that one of the arguments is."""
    marker = _batched_with(jnp.zeros((), bool), *jax.tree.leaves(lax.stop_gradient(arguments)))
    return jax.tree.map(lambda result: _batched_with(result, marker), results)


def _looped_jvp(
    loop: _Loop, primals: tuple[Array, Arrays, Arrays], tangents: tuple[Array, Arrays, Arrays]
) -> tuple[Arrays, Arrays]:
    (count, captured, state), moving = primals, tuple(not isinstance(t, SymbolicZero) for t in tangents[1])
    of_state = [jnp.zeros(t.shape, t.dtype) if isinstance(t, SymbolicZero) else t for t in tangents[2]]
    changes = [*compress(tangents[1], moving), *of_state]
    slope = _Slope(loop._replace(moving=moving), len(state), False, (), _types(changes), _types(state))
    return _looped(loop, *primals), slope.bind([count, *captured, *state], changes)


_looped.defjvp(_looped_jvp, symbolic_zeros=True)


def _types(arrays: Sequence[Array]) -> tuple[tuple[tuple[int, ...], jnp.dtype], ...]:
    return tuple((x.shape, x.dtype) for x in arrays)


class _Slope(NamedTuple):
    """The parameters of the primitive. Its operands are the loop's, and then those that it is linear in.

    Attributes:
        loop: Whose derivative it is.
        states: The number of arrays in the state.
        transposed: Whether it is `backward`, and not `forward`.
        axes: For each `vmap` around it, the axis of each of the loop's operands. The others have it first.
        takes: The shapes and types of the linear operands.
        gives: Those of the results.
    """

    loop: _Loop
    states: int
    transposed: bool
    axes: tuple[tuple[int | None, ...], ...]
    takes: tuple[tuple[tuple[int, ...], jnp.dtype], ...]
    gives: tuple[tuple[tuple[int, ...], jnp.dtype], ...]

    def bind(self, fixed: Sequence[Array], linear: Sequence[Array]) -> Arrays:
        return _slope.bind(*fixed, *linear, slope=self)

    def split(self, operands: Sequence[State]) -> tuple[list[State], list[State]]:
        return list(operands[: -len(self.takes)]), list(operands[-len(self.takes) :])

    @with_standard_promotion
    def evaluate(self, operands: Sequence[Array], by_scan: bool = False) -> Arrays:
        plain = self.loop.backward if self.transposed else self.loop.forward
        method = functools.partial(self.loop.by_scan, self.transposed) if by_scan else plain

        def function(fixed: Arrays, linear: Arrays) -> Arrays:
            return method(fixed[0], fixed[1 : -self.states], fixed[-self.states :], linear)

        for axes in self.axes:
            function = jax.vmap(function, (list(axes), 0))
        return function(*self.split(operands))


def _evaluated(*operands: Array, slope: _Slope) -> Arrays:
    return slope.evaluate(operands)


def _transposed(cotangents: Sequence[Array], *operands: Array, slope: _Slope) -> list[Array | None]:
    fixed, linear = slope.split(operands)
    other = slope._replace(transposed=not slope.transposed, takes=slope.gives, gives=slope.takes)
    results = other.bind(fixed, list(map(ad.instantiate_zeros, cotangents)))
    wanted = [
        result if ad.is_undefined_primal(x) else None for result, x in zip(results, linear, strict=True)
    ]
    return [None] * len(fixed) + wanted


def _jvp(operands: Sequence[Array], tangents: Sequence[Array], slope: _Slope) -> tuple[Arrays, Arrays]:
    moving = [not isinstance(tangent, ad.Zero) for tangent in tangents]

    def function(*moved: Array) -> Arrays:
        return slope.evaluate(with_moved(operands, moving, moved), True)

    return jax.jvp(function, list(compress(operands, moving)), list(compress(tangents, moving)))


def _batched(
    operands: Sequence[Array], axes: Sequence[int | None], slope: _Slope
) -> tuple[Arrays, list[int]]:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    (fixed, linear), (fixed_axes, linear_axes) = slope.split(operands), slope.split(axes)
    linear = [batching.bdim_at_front(x, axis, size) for x, axis in zip(linear, linear_axes, strict=True)]
    gives = tuple(((size, *shape), dtype) for shape, dtype in slope.gives)
    stacked = slope._replace(axes=(*slope.axes, tuple(fixed_axes)), takes=_types(linear), gives=gives)
    return stacked.bind(fixed, linear), [0] * len(gives)


_slope = core.Primitive("loop_slope")
_slope.multiple_results = True
_slope.def_impl(_evaluated)
_slope.def_abstract_eval(lambda *_, slope: [jax.core.ShapedArray(*kind) for kind in slope.gives])
ad.primitive_jvps[_slope] = _jvp
ad.primitive_transposes[_slope] = _transposed
batching.primitive_batchers[_slope] = _batched
mlir.register_lowering(_slope, mlir.lower_fun(_evaluated))

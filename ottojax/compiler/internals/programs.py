"""What a function of one point shows without being compiled: which one it is, and what it costs.

Neither depends on the hardware, so any machine can resume a sweep.
"""

import functools
import math
import sys
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
from jax import Array
from jax.extend import core
from jaxtyping import ArrayLike, PyTree

from ottojax.compiler import lapack
from ottojax.compiler.internals.jaxprs import AnyJaxpr, Atom, all_steps, inner_jaxprs, opened, snapshot
from ottojax.compiler.internals.keys import Key, key_of

# Programs are inspected on this many points. A prime, so that an array's size shows if it grows with them.
POINTS = 10_007

# Assumed of a loop whose length is not known: Newton's method takes about 10 turns, and a bisection 50.
_TURNS = 30


class Recording(NamedTuple):
    """A function as it was when it was traced.

    Attributes:
        leaves: Takes the function's arguments, and gives the leaves of its result.
        shapes: Of those leaves, in the structure of the result.
        captured: The arrays that it closed over.
    """

    leaves: Callable[..., list[Array]]
    shapes: PyTree[jax.ShapeDtypeStruct]
    captured: Sequence[ArrayLike]


def record(function: Callable[..., PyTree], *arguments: jax.ShapeDtypeStruct) -> Recording:
    """Trace a function of arrays like these."""
    closed, shapes = snapshot(function, *arguments)
    leaves = functools.partial(jax.core.eval_jaxpr, closed.jaxpr, closed.consts)
    return Recording(leaves, shapes, closed.consts)


def runs_forward(derivative: Callable[..., PyTree], *arguments: jax.ShapeDtypeStruct) -> bool:
    """Whether a derivative in forward mode can be compiled. A `custom_vjp` leaves a step that cannot."""
    try:
        jaxpr = jax.make_jaxpr(derivative)(*arguments)
    except TypeError:
        return False
    return all(step.primitive.name != "custom_lin" for step in all_steps(jaxpr))


class Survey(NamedTuple):
    """Functions of one point, when they are mapped over many, one function after another.

    Attributes:
        key: What they compute.
        memory: For each point, the most bytes that are held at once. Fusion is ignored.
        work: For each point, all the bytes that are written.
        unsplit: The most points at once for which jaxlib splits no call to LAPACK over its threads. Zero if
            it may split one point's.
    """

    key: Key
    memory: int
    work: int
    unsplit: int


def survey(functions: Sequence[Callable[..., PyTree]], arguments: int, dtype: str, label: str) -> Survey:
    """Of functions of this many scalars. The label counts towards the key."""
    points = [jax.ShapeDtypeStruct((POINTS,), dtype)] * arguments
    jaxprs = [jax.make_jaxpr(jax.vmap(function))(*points) for function in functions]
    known: dict[core.Jaxpr, _Cost] = {}
    costs = [_cost(opened(jaxpr), known) for jaxpr in jaxprs]
    return Survey(
        key_of([*jaxprs, label], final=True),
        max(1, *(cost.memory for cost in costs)),
        max(1, sum(cost.work for cost in costs)),
        min(map(_unsplit_points, jaxprs)),
    )


class _Cost(NamedTuple):
    memory: int
    work: int


def _cost(jaxpr: core.Jaxpr, known: dict[core.Jaxpr, _Cost]) -> _Cost:
    """An array is held from the step that writes it to the last that reads it."""
    if jaxpr in known:
        return known[jaxpr]
    end = len(jaxpr.eqns)
    last_use = {id(atom): number for number, step in enumerate(jaxpr.eqns) for atom in step.invars}
    last_use |= {id(atom): end for atom in jaxpr.outvars}
    freed = [0] * (end + 1)
    held = peak = work = 0
    for number, step in enumerate(jaxpr.eqns):
        bodies = [_cost(opened(body), known) for body in inner_jaxprs(step)]
        written = sum(map(_bytes, step.outvars))
        for atom in step.outvars:
            freed[last_use.get(id(atom), number)] += _bytes(atom)
        turns = _TURNS if step.primitive.name == "while" else step.params.get("length", 1)
        work += turns * sum(body.work for body in bodies) if bodies else written
        peak = max(peak, held + written + max((body.memory for body in bodies), default=0))
        held += written - freed[number]
    known[jaxpr] = _Cost(peak, work)
    return known[jaxpr]


def _unsplit_points(jaxpr: AnyJaxpr) -> int:
    most = sys.maxsize
    for step in all_steps(jaxpr) if lapack.SPLITS_BATCHES else ():
        if factor := lapack.WORK.get(step.primitive.name):
            shapes = [shape for shape in map(_shape, step.invars) if len(shape) > 1]
            matrices = math.prod(shapes[0][:-2]) // POINTS
            side = max(max(shape[-2:]) for shape in shapes)
            if work := factor * matrices * side**3:
                # One matrix is never split, however large it is.
                most = min(most, max((lapack.SPLIT_WORK - 1) // work, int(matrices == 1)))
    return most


def _shape(atom: Atom) -> tuple[int, ...]:
    return getattr(atom.aval, "shape", ())


def _bytes(atom: Atom) -> int:
    """For each point. An array that all points share counts as nothing."""
    elements, rest = divmod(math.prod(_shape(atom)), POINTS)
    return 0 if rest else elements * atom.aval.dtype.itemsize  # type: ignore[attr-defined]

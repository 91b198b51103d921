"""Making and walking through a jaxpr, JAX's list of the operations of a traced function.

JAX 0.10 keeps a jaxpr's constants in a `ClosedJaxpr` around it. In JAX 0.12 the two classes are one.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias, TypeGuard

import jax
import numpy as np
from jax.extend import core
from jaxtyping import ArrayLike, PyTree

from ottojax.compiler.tracing import Example, afresh, may_be_stale

AnyJaxpr: TypeAlias = core.Jaxpr | core.ClosedJaxpr
Atom: TypeAlias = core.Var | core.Literal


def is_jaxpr(value: object) -> TypeGuard[AnyJaxpr]:
    """With its constants or without."""
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


def opened(jaxpr: AnyJaxpr) -> core.Jaxpr:
    """The operations."""
    return jaxpr.jaxpr if isinstance(jaxpr, core.ClosedJaxpr) else jaxpr


def type_of(atom: Atom) -> jax.core.ShapedArray:
    """The shape and type of a variable or a literal."""
    return atom.aval  # type: ignore[return-value]


def constants(jaxpr: AnyJaxpr) -> Sequence[object]:
    """The arrays that the function captured."""
    return jaxpr.consts if isinstance(jaxpr, core.ClosedJaxpr) else ()


def inner_jaxprs(step: core.JaxprEqn) -> list[AnyJaxpr]:
    """The bodies of a loop, a branch or a call."""

    def within(value: object) -> list[AnyJaxpr]:
        if isinstance(value, tuple | list):
            return [jaxpr for item in value for jaxpr in within(item)]
        return [value] if is_jaxpr(value) else []

    return within(list(step.params.values()))


def all_steps(jaxpr: AnyJaxpr) -> Iterator[core.JaxprEqn]:
    """The operations at every depth. A body that is used in several places is visited once."""
    seen, pending = set(), [jaxpr]
    while pending:
        body = opened(pending.pop())
        if body not in seen:
            seen.add(body)
            for step in body.eqns:
                pending += inner_jaxprs(step)
                yield step


def snapshot(
    function: Callable[..., PyTree], *arguments: Example
) -> tuple[core.ClosedJaxpr, PyTree[jax.ShapeDtypeStruct]]:
    """The jaxpr of a function as it is now, with copies of its NumPy arrays, and its result's shapes."""
    # A new function each time, or JAX would remember an earlier trace.
    closed, shapes = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*arguments)
    if is_fresh := may_be_stale(closed, function, *arguments):
        closed, shapes = jax.make_jaxpr(afresh(function), return_shape=True)(*arguments)
    copy_literals(closed, within_jit=is_fresh)
    return core.ClosedJaxpr(closed.jaxpr, [copied(x) for x in closed.consts]), shapes


def copied(value: ArrayLike) -> ArrayLike:
    """A jaxpr shares the memory of a NumPy array, which its owner may go on to change in place."""
    if isinstance(value, np.ndarray):
        value = np.array(value)
        value.flags.writeable = False
    return value


def copy_literals(jaxpr: AnyJaxpr, within_jit: bool = False) -> None:
    """Likewise for arrays of no dimension, which stand in the operations.

    Those within a `jit` are shared with others, unless it was traced `afresh`.
    """
    body = opened(jaxpr)
    for atom in [*body.outvars, *(atom for step in body.eqns for atom in step.invars)]:
        if isinstance(atom, core.Literal):
            atom.val = copied(atom.val)
    for step in body.eqns:
        if within_jit or step.primitive is not core.primitives.jit_p:
            for inner in inner_jaxprs(step):
                copy_literals(inner, within_jit)


def without_numbers(closed: core.ClosedJaxpr, literals: bool) -> tuple[core.Jaxpr, list[ArrayLike]]:
    """A jaxpr that takes its constants as its first arguments, and their values. Its literals too, if asked.

    From JAX 0.12, `closed.jaxpr` still holds the constants, and with them any tracers.
    """
    jaxpr = closed.jaxpr
    numbers, variables = list(closed.consts), list(jaxpr.constvars)

    def as_variable(atom: Atom) -> Atom:
        if not (literals and isinstance(atom, core.Literal)):
            return atom
        numbers.append(np.asarray(atom.val, type_of(atom).dtype))
        variables.append(core.Var(atom.aval))
        return variables[-1]

    steps = [step.replace(invars=list(map(as_variable, step.invars))) for step in jaxpr.eqns]
    outputs = list(map(as_variable, jaxpr.outvars))
    unnamed = jaxpr.debug_info._replace(arg_names=None)
    return core.Jaxpr([], [*variables, *jaxpr.invars], outputs, steps, jaxpr.effects, unnamed), numbers

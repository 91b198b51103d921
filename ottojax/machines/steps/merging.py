"""Driven strokes that differ only in the formula of their Hamiltonian, made into one stack.

A ramp up and a ramp down are two formulas, and each stack compiles its own integrator. One formula that
chooses between them needs only one.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ottojax.compiler import stacks
from ottojax.compiler.internals.formula import Formula, trace
from ottojax.compiler.internals.switches import kinds_of_switches
from ottojax.machines.machine import Machine, Stage
from ottojax.machines.shapes import Operator


def merged(machine: Machine) -> Machine:
    """The same cycle in as few groups as can be."""
    families: dict[object, list[int]] = {}
    for position, group in enumerate(machine.groups):
        families.setdefault(_family(group) or position, []).append(position)
    if len(families) == len(machine.groups):
        return machine
    groups = tuple(_as_one([machine.groups[i] for i in members]) for members in families.values())
    starts = np.cumsum([0, *(len(group.duration) for group in machine.groups)])
    before = np.concatenate(
        [np.arange(starts[i], starts[i + 1]) for members in families.values() for i in members]
    )
    order = jnp.asarray(np.argsort(before))[machine.order]
    if len(groups) == 1:  # a lone group is in the order of the cycle
        groups, order = jax.tree.map(lambda x: x[order], groups), jnp.arange(len(order))
    return dataclasses.replace(machine, groups=groups, order=order)


def _family(group: Stage) -> tuple[object, ...] | None:
    """What groups must share. One with a jump stays alone, or the others would seem to jump with it."""
    if not isinstance(group.hamiltonian, Formula) or any(kinds_of_switches(group.hamiltonian)):
        return None
    if group.breakpoints is not None:
        return None
    leaves, structure = jax.tree.flatten(group.contacts)
    return structure, *((x.shape[1:], x.dtype) for x in leaves), group.hamiltonian.types[0].dtype


def _as_one(groups: list[Stage]) -> Stage:
    if len(groups) == 1:
        return groups[0]
    # A stroke holds numbers for every formula. For those of the others, it borrows their first stroke's.
    borrowed = [jax.lax.stop_gradient(stacks.first(group.hamiltonian)) for group in groups]

    leaves, structure = jax.tree.flatten(borrowed)

    def chosen(index: Array, *numbers_and_time: Array) -> Array:
        *numbers, time = numbers_and_time
        options = jax.tree.unflatten(structure, numbers)
        return jax.lax.switch(index, [functools.partial(option) for option in options], time)

    choice = trace(chosen, np.int32(0), *leaves, 1.0)

    def choosing(position: int, own: Operator) -> Formula:
        options = [*borrowed[:position], own, *borrowed[position + 1 :]]
        return choice.given(np.int32(position), *jax.tree.leaves(options))

    stages = [
        dataclasses.replace(
            group, hamiltonian=jax.vmap(functools.partial(choosing, position))(group.hamiltonian)
        )
        for position, group in enumerate(groups)
    ]
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *stages)

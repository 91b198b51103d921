"""A typical size for each quadrature, in which the errors of a state and of a time step are measured."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ottojax.compiler.reductions import diagonal
from ottojax.machines.baths.base import matrices_at
from ottojax.machines.machine import Machine, Stage


def with_units(machine: Machine) -> Machine:
    """They are the widths of a thermal state at the highest temperature.

    For q that is √(E/h_qq), with E the larger of ω and T. A factor of ten does not matter, so h is
    taken in the middle of each stroke.
    """

    def stiffness(stage: Stage) -> Float[Array, " size"]:
        time = jnp.asarray(jnp.where(jnp.isinf(stage.duration), 0, stage.duration / 2), machine.dtype)
        own = [
            stage.hamiltonian,
            *(c.bath.hamiltonian for c in stage.contacts if c.bath.hamiltonian is not None),
        ]
        return jnp.stack([abs(diagonal(matrices_at(h, time).real)) for h in own]).max(axis=0)

    fixed = jax.lax.stop_gradient(machine)
    each = jnp.concatenate([jax.vmap(stiffness)(group) for group in fixed.groups])
    in_q, in_p = 2 * jnp.where(jnp.isfinite(each), each, 0).max(axis=0)[1:].reshape(2, -1)
    is_bound = (in_q > 0) & (in_p > 0)
    omega, ratio = jnp.sqrt(in_q * in_p), jnp.sqrt(in_p / in_q)
    temperature = jnp.where(fixed.betas > 0, 1 / fixed.betas, 0).max(initial=0)
    quanta = jnp.where(is_bound, jnp.maximum(temperature / omega, 1), 1)
    ratio = jnp.where(is_bound, ratio, 1)
    units = jnp.sqrt(jnp.concatenate([jnp.ones(1, machine.dtype), quanta * ratio, quanta / ratio]))
    groups = (dataclasses.replace(g, units=jnp.tile(units, (len(g.duration), 1))) for g in machine.groups)
    return dataclasses.replace(machine, groups=tuple(groups))

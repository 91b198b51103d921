"""The user's problem as one function from a cycle to its outputs.

It is a pytree: the operations of the user's functions are its structure, and their numbers its leaves. So a
program that was compiled for it serves every problem that differs only in numbers, and no other.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from ottojax import machines
from ottojax.arguments.functions import explaining_foreign_objects
from ottojax.compiler.derivatives import differentiated_as
from ottojax.compiler.formula import Formula, trace
from ottojax.compiler.promotion import with_standard_promotion
from ottojax.control.frozen import Step
from ottojax.control.space import slew_margins

Function = Callable[[machines.Flows], ArrayLike]

# A machine with smaller currents counts as stopped. Near 1e-308 one current underflows before another, which
# would give an efficiency of 1.
LEAST_CURRENT = 1e-200
_RATES = (
    "currents",
    "power",
    "entropy_rate",
    "variances",
    "power_variance",
    "particles",
    "particle_variances",
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Model:
    """Its outputs are the user's functions of the limit cycle, and then the margins of the slew limits.

    Attributes:
        stroke: Of the controls and the duration.
        functions: Each takes the leaves of the flows.
        slew: The fastest change of each control.
        slew_limited: The controls for which that is finite.
        noise: Whether the flows have variances.
        equation: Its name.
    """

    stroke: Formula
    functions: tuple[Formula, ...]
    slew: Float[np.ndarray, " controls"]
    slew_limited: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    noise: bool = dataclasses.field(metadata={"static": True})
    equation: str = dataclasses.field(metadata={"static": True})

    def __call__(self, cycle: Float[Array, "steps columns"], tolerance: Array) -> Float[Array, " outputs"]:
        flows = flows_of(self.stroke, cycle, self.noise, self.equation, tolerance)
        largest = abs(jnp.array([flows.power, *flows.currents.values(), *flows.particles.values()])).max()
        frozen_out = (largest < LEAST_CURRENT) & (flows.converged | (flows.status == "underflow"))
        values = self.values(_stopped_if(frozen_out, flows))
        margins = slew_margins(cycle, jnp.asarray(self.slew), self.slew_limited, jnp)
        outputs = jnp.concatenate([jnp.stack(values), margins])
        # An optimiser would seek out wrong digits, so what has not converged has no value.
        return differentiated_as(jnp.where(flows.converged | frozen_out, outputs, jnp.nan), outputs)

    def values(self, flows: machines.Flows) -> list[Array]:
        """Of the user's functions."""
        return [function(*jax.tree.leaves(flows)) for function in self.functions]


def _stopped_if(stopped: Array, flows: machines.Flows) -> machines.Flows:
    """With no currents and no noise."""
    moving = {name: getattr(flows, name) for name in _RATES}
    return flows._replace(**jax.tree.map(lambda x: jnp.where(stopped, 0, x), moving))


@with_standard_promotion
def flows_of(
    stroke: Formula, cycle: Float[Array, "steps columns"], noise: bool, equation: str, tolerance: Array
) -> machines.Flows:
    """The limit cycle."""
    controls = {f"control_{i}": column for i, column in enumerate(cycle[:, :-1].T)}

    def step(duration: Array, **values: Array) -> Step:
        return stroke(*(values[name] for name in controls), duration)

    steps = machines.Steps(step, cycle[:, -1], **controls)
    return machines.limit_cycle(
        steps, noise, equation=equation, tolerance=cast(float, tolerance), varying_temperatures=True
    )


@with_standard_promotion
def trace_functions(functions: Mapping[str, Function], like: machines.Flows) -> tuple[Formula, ...]:
    """The user's functions as formulas of flows with these shapes. Each must give one real number."""
    leaves, structure = jax.tree.flatten(like)

    def traced(name: str, function: Function) -> Formula:
        def of_leaves(*values: Array) -> Array:
            with explaining_foreign_objects(name):
                value = jnp.asarray(function(jax.tree.unflatten(structure, values)))
            if value.size != 1 or not jnp.issubdtype(value.dtype, jnp.floating):
                hint = ". Write a >= b as a - b, and a == b in equalities" if value.dtype == bool else ""
                raise ValueError(
                    f"{name} must give one real number, not {value.dtype}{list(value.shape)}{hint}"
                )
            return value.reshape(()).astype(float)

        try:
            return trace(of_leaves, *leaves)
        except KeyError as error:
            if error.args[0] in like.currents:
                raise ValueError(
                    f"bath {error} has no particles: only a Lead and Jumps with counts do"
                ) from error
            baths = ", ".join(map(repr, like.currents))
            raise ValueError(f"there is no bath {error}; the baths are {baths}") from error

    return tuple(traced(name, function) for name, function in functions.items())

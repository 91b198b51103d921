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
from jaxtyping import ArrayLike, Float, Num

from ottojax import machines
from ottojax.arguments.functions import explaining_foreign_objects
from ottojax.compiler.derivatives import differentiated_as
from ottojax.compiler.internals.formula import Formula, trace
from ottojax.compiler.promotion import with_standard_promotion
from ottojax.control.frozen import Step
from ottojax.control.space import slew_margins

# Of the limit cycle, or with a given state, of the end of one pass.
Function = Callable[[machines.Flows], ArrayLike] | Callable[[machines.Evolution], ArrayLike]
Result = machines.Flows | machines.Evolution
State = Num[Array | np.ndarray, "..."] | machines.GaussianState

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
class Question:
    """What is asked of each cycle: its limit cycle, or the end of one pass.

    Attributes:
        state: From which the pass begins, or None.
        noise: Whether the flows have variances.
        equation: Its name.
    """

    state: State | None
    noise: bool = dataclasses.field(metadata={"static": True})
    equation: str = dataclasses.field(metadata={"static": True})

    def __call__(self, steps: machines.Steps, tolerance: float | None = None) -> Result:
        if self.state is None:
            return machines.limit_cycle(
                steps, self.noise, equation=self.equation, tolerance=tolerance, varying_temperatures=True
            )
        try:
            return machines.one_pass(
                steps, self.state, equation=self.equation, tolerance=tolerance, varying_temperatures=True
            )
        except ValueError as error:  # `machines` calls it initial, which a search has for its first cycle
            if "initial " not in str(error):
                raise
            raise ValueError(
                str(error).replace("the initial ", "the state's ").replace("initial ", "state ")
            ) from None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Model:
    """Its outputs are the user's functions of the machine's result, and then the margins of the slew limits.

    Attributes:
        stroke: Of the controls and the duration.
        functions: Each takes the leaves of that result.
        question: What gives those.
        slew: The fastest change of each control.
        slew_limited: The controls for which that is finite.
    """

    stroke: Formula
    functions: tuple[Formula, ...]
    question: Question
    slew: Float[np.ndarray, " controls"]
    slew_limited: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    def __call__(self, cycle: Float[Array, "steps columns"], tolerance: Array) -> Float[Array, " outputs"]:
        result = result_of(self.stroke, cycle, self.question, tolerance)
        has_value = result.converged
        if isinstance(result, machines.Flows):
            largest = abs(
                jnp.array([result.power, *result.currents.values(), *result.particles.values()])
            ).max()
            frozen_out = (largest < LEAST_CURRENT) & (result.converged | (result.status == "underflow"))
            result, has_value = _stopped_if(frozen_out, result), has_value | frozen_out
        margins = slew_margins(
            cycle, jnp.asarray(self.slew), self.slew_limited, self.question.state is None, jnp
        )
        outputs = jnp.concatenate([jnp.stack(self.values(result)), margins])
        # An optimiser would seek out wrong digits, so what has not converged has no value.
        return differentiated_as(jnp.where(has_value, outputs, jnp.nan), outputs)

    def values(self, result: Result) -> list[Array]:
        """Of the user's functions."""
        return [function(*jax.tree.leaves(result)) for function in self.functions]


def _stopped_if(stopped: Array, flows: machines.Flows) -> machines.Flows:
    """With no currents and no noise."""
    moving = {name: getattr(flows, name) for name in _RATES}
    return flows._replace(**jax.tree.map(lambda x: jnp.where(stopped, 0, x), moving))


@with_standard_promotion
def result_of(
    stroke: Formula, cycle: Float[Array, "steps columns"], question: Question, tolerance: Array
) -> Result:
    """The answer for one cycle."""
    controls = {f"control_{i}": column for i, column in enumerate(cycle[:, :-1].T)}

    def step(duration: Array, **values: Array) -> Step:
        return stroke(*(values[name] for name in controls), duration)

    return question(machines.Steps(step, cycle[:, -1], **controls), cast(float, tolerance))


@with_standard_promotion
def trace_functions(functions: Mapping[str, Function], like: Result) -> tuple[Formula, ...]:
    """The user's functions as formulas of a result with these shapes. Each must give one real number."""
    leaves, structure = jax.tree.flatten(like)
    names = like.currents if isinstance(like, machines.Flows) else like.heat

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
            if error.args[0] in names:
                raise ValueError(
                    f"bath {error} has no particles: only a Lead and Jumps with counts do"
                ) from error
            baths = ", ".join(map(repr, names))
            raise ValueError(f"there is no bath {error}; the baths are {baths}") from error
        except AttributeError as error:
            if not isinstance(error.obj, machines.Evolution):
                raise
            raise ValueError(
                f"{name} reads {error.name}, but with a state it gets the Evolution at the end of the pass, "
                "which has states, populations, heat, particles and times"
            ) from error

    return tuple(traced(name, function) for name, function in functions.items())

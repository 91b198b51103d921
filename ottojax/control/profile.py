"""A limit cycle over one period."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ottojax import machines
from ottojax.compiler import stacks
from ottojax.compiler.internals.formula import Formula, trace
from ottojax.compiler.options import jit_quick
from ottojax.compiler.promotion import with_standard_promotion
from ottojax.control.frozen import the_stroke
from ottojax.control.model import State

SAMPLES = 512  # in a period, and at least two in a step


class Profile(NamedTuple):
    """A cycle against time. The edge between two steps is there twice, once for each side.

    Attributes:
        times: From zero to the period.
        steps: The step that each time is in.
        contacts: For each bath's name, the rate of its jumps between different levels, up and down together,
            over half the number of levels. For a qubit that is 1/T₁.
        populations: Of each level, on the last axis. For oscillators, the quanta in each normal mode.
        eigenbasis: Whether those are the Hamiltonian's levels at each instant, in rising order, as they are
            if a bath is global. Otherwise they are those of the basis that it is written in.
    """

    times: Float[np.ndarray, " times"]
    steps: Int[np.ndarray, " times"]
    contacts: dict[str, Float[np.ndarray, " times"]]
    populations: Float[np.ndarray, "times levels"]
    eigenbasis: bool


@with_standard_promotion
def profile(strokes: machines.Steps, state: State, equation: str = "secular") -> Profile:
    """Follow the steps from the state at their start."""
    durations = np.broadcast_to(strokes.durations, len(strokes))
    ends = np.cumsum(durations)
    beginnings, each = ends - durations, np.arange(len(strokes))
    # A fixed number in all, so that cycles of one machine share compiled code.
    inner = (np.arange(SAMPLES) + 0.5) * ends[-1] / SAMPLES
    steps = np.concatenate([np.searchsorted(ends, inner), each, each])
    times = np.concatenate([inner, beginnings, ends]).clip(min=0)
    order = np.lexsort((times, steps))
    times, steps = times[order], steps[order]

    # Between channels, each edge shows the state on the stroke's side.
    margin = 0 if isinstance(strokes[0], machines.Stroke) else 1e-9 * durations[steps]
    inside = times.clip(beginnings[steps] + margin, ends[steps] - margin)
    states = machines.evolve(strokes, inside, state, equation=equation, varying_temperatures=True).states
    samples = steps, jax.device_get(states), (times - beginnings[steps]).clip(min=0)
    leaves, structure = jax.tree.flatten(samples)

    def at(*sample: Array) -> machines.Observables:
        step, *rest = jax.tree.unflatten(structure, sample)
        return machines.observe(the_stroke(strokes[step]), *rest)

    observe = trace(at, *stacks.first(leaves))
    seen = jax.device_get(_at_each(observe, leaves))
    # In the user's order, which JAX has lost.
    names = dict.fromkeys(bath.name for bath in the_stroke(strokes[0]).baths)
    contacts = {name: seen.contacts[name] for name in names}
    return Profile(times, steps, contacts, seen.populations, bool(np.all(seen.eigenbasis)))


@jit_quick
@with_standard_promotion
def _at_each(observe: Formula, samples: list[Array]) -> machines.Observables:
    return jax.lax.map(lambda sample: observe(*sample), samples)

"""A limit cycle over one period."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from ottojax import machines
from ottojax.compiler.promotion import with_standard_promotion

SAMPLES = 512  # in a period, and at least two in a step


class Profile(NamedTuple):
    """A cycle against time. The edge between two steps is there twice, once for each side.

    Attributes:
        times: From zero to the period.
        steps: The step that each time is in.
        contacts: For each bath's name, the rate of its jumps between different levels, up and down together,
            over half the number of levels. For a qubit that is 1/T₁.
        populations: Of each level, on the last axis.
        eigenbasis: Whether those are the Hamiltonian's levels at each instant, in rising order, as they are
            if a bath is global. Otherwise they are those of the basis that it is written in.
    """

    times: np.ndarray
    steps: np.ndarray
    contacts: dict[str, np.ndarray]
    populations: np.ndarray
    eigenbasis: bool


@with_standard_promotion
def profile(strokes: machines.Steps, state: Array) -> Profile:
    """Follow a limit cycle from its state at the start."""
    durations = np.broadcast_to(strokes.durations, len(strokes))
    # A fixed number in all, so that cycles of one machine share compiled code.
    ends = np.cumsum(durations)
    inner = (np.arange(SAMPLES) + 0.5) * ends[-1] / SAMPLES
    steps = np.concatenate([np.searchsorted(ends, inner), *[np.arange(len(ends))] * 2])
    times = np.concatenate([inner, ends - durations, ends]).clip(min=0)
    order = np.lexsort((times, steps))
    times, steps = times[order], steps[order]
    states = machines.evolve(strokes, times, state, varying_temperatures=True).states
    elapsed = times - (ends - durations)[steps]

    def observe(sample: tuple[Array, Array, Array]) -> machines.Observables:
        step, state, time = sample
        return machines.observe(strokes[step], state, time)

    seen = jax.lax.map(observe, (steps, states, elapsed))
    names = dict.fromkeys(bath.name for bath in strokes[0].baths)  # JAX has sorted them
    contacts = {name: np.asarray(seen.contacts[name]) for name in names}
    return Profile(times, steps, contacts, np.asarray(seen.populations), bool(np.all(seen.eigenbasis)))

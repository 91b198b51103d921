"""Operators and machines that several test files share. Reusing their structure saves compilations."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np

from ottojax import machines
from ottojax.machines import NUMBER, SIGMA_X, SIGMA_Z, Bath, Stroke

N1, N2 = machines.on_each(NUMBER, 2)
X1, X2 = machines.on_each(SIGMA_X, 2)
SWAP = machines.link(4, 1, 2)


def hermitian(rng, levels):
    a = rng.normal(size=(levels, levels)) + 1j * rng.normal(size=(levels, levels))
    return (a + a.conj().T) / (2 * math.sqrt(levels))


def unitary(rng, levels):
    return np.linalg.eigh(hermitian(rng, levels))[1]


def rotated(tree, u):
    return jax.tree.map(lambda x: u @ x @ u.conj().T if np.ndim(x) == 2 else x, tree)


def two_baths(hamiltonian, couplings=(X1, X2), betas=(0.5, 1.0), rates=(0.1, 0.1), seen=(None, None)):
    baths = map(Bath, ("hot", "cold"), betas, couplings, rates, seen)
    return Stroke(math.inf, hamiltonian, baths)


def solve(strokes, dtype=np.float64, **options):
    """With noise, and with complex matrices throughout, so that real ones need no program of their own."""
    kinds = [dtype, dtype, *[np.result_type(dtype, np.complex64)] * 2]
    cast = jax.tree.map(lambda x: np.asarray(x, kinds[np.ndim(x)]), strokes)
    return machines.limit_cycle(cast, noise=True, **options)


def otto(durations=(10, 16), betas=(0.1, 1), rates=(1 / 20, 1 / 60), gaps=(5, 3), field=0.0):
    return [
        Stroke(durations[i], gaps[i] * NUMBER + field * SIGMA_X, Bath(name, betas[i], SIGMA_X, rates[i]))
        for i, name in enumerate(("hot", "cold"))
    ]


def driven(
    duration,
    gap=2.0,
    ramp=0.0,
    wave=0.0,
    omega=1.0,
    jump=0.0,
    kink=0.0,
    at=0.0,
    field=0.5,
    library=jnp,
    betas=(0.3, 1.0),
    rates=(0.3, 0.2),
):
    """A qubit whose gap ramps, oscillates, jumps and bends. All of these share one program."""

    def hamiltonian(t):
        smooth = gap + ramp * t + wave * library.sin(omega * t)
        return (smooth + library.where(t > at, jump + kink * (t - at), 0)) * NUMBER + field * SIGMA_X

    return dataclasses.replace(
        two_baths(hamiltonian, (SIGMA_X, SIGMA_X + SIGMA_Z), betas, rates), duration=duration
    )


def held(duration, **shape):
    """The driven qubit as it starts, held constant."""
    stroke = driven(duration, library=np, **shape)
    return dataclasses.replace(stroke, hamiltonian=stroke.hamiltonian(0.0))

"""The Redfield and Floquet–Markov equations against QuTiP, at the same accuracy."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import qutip
from jax import Array

from bench import report
from bench.contender import Contender, race
from ottojax import machines

_N1, _N2 = machines.on_each(machines.NUMBER, 2)
_X1, _X2 = machines.on_each(machines.SIGMA_X, 2)
_PAIR_BATHS = ("hot", 0.5, _X1), ("cold", 1.0, _X2)
_RATE = 0.1

_FREQUENCY = 1.3
_PERIOD = 2 * math.pi / _FREQUENCY
_QUBIT_BATHS = ("hot", 0.5, machines.SIGMA_X, 0.02), ("cold", 3.0, machines.SIGMA_Z, 0.01)
# The least with which QuTiP reaches 1e-8 on these drives. Its defaults, 100 samples at 1e-6, are slower.
_SIDEBANDS, _SAMPLES, _OPTIONS = 6, 14, {"rtol": 1e-9, "atol": 1e-10, "method": "vern9"}


def _pair(coupling: Array) -> Array:
    baths = [machines.Bath(*bath, _RATE) for bath in _PAIR_BATHS]
    flows = machines.steady_state(_N1 + _N2 + coupling * _X1 @ _X2, baths, equation="redfield")
    return jnp.where(flows.converged, flows.state, jnp.nan)


def _pair_with_qutip(couplings: np.ndarray) -> np.ndarray:
    """It gives no currents, so the states are compared. Its spectrum is γ(−ω)."""
    spectra = [
        (qutip.Qobj(a), qutip.coefficient(lambda t, w, b=beta: _RATE / (1 + math.exp(-b * w)), args={"w": 0}))
        for _, beta, a in _PAIR_BATHS
    ]
    bare, link, states = qutip.Qobj(_N1 + _N2), qutip.Qobj(_X1 @ _X2), []
    for coupling in couplings:
        tensor = qutip.bloch_redfield_tensor(
            bare + coupling * link, spectra, sec_cutoff=-1, fock_basis=True, br_computation_method="dense"
        )
        states.append(qutip.steadystate(tensor).full())
    return np.array(states)


def _qubit(amplitude: Array, tolerance: float | None = None) -> Array:
    baths = [machines.Bath(name, beta, a, lambda w, s=slope: s * w) for name, beta, a, slope in _QUBIT_BATHS]
    stroke = machines.Stroke(
        _PERIOD, lambda t: machines.NUMBER + amplitude * jnp.cos(_FREQUENCY * t) * machines.SIGMA_X, baths
    )
    flows = machines.limit_cycle(stroke, equation="floquet", tolerance=tolerance)
    return jnp.stack([flows.currents["hot"], flows.currents["cold"]]) * jnp.where(flows.converged, 1, jnp.nan)


def _qubit_with_qutip(amplitudes: np.ndarray) -> np.ndarray:
    """Its Floquet modes, sidebands and steady state. It takes one temperature, so each bath is a call."""
    number, x, currents = qutip.Qobj(machines.NUMBER), qutip.sigmax(), []
    times = np.linspace(0, _PERIOD, _SAMPLES + 1)
    for amplitude in amplitudes:
        hamiltonian = qutip.QobjEvo([number, [amplitude * x, lambda t: math.cos(_FREQUENCY * t)]])
        modes = qutip.FloquetBasis(hamiltonian, _PERIOD, options=_OPTIONS, precompute=times)

        def tensor(beta: float, a: np.ndarray, slope: float, power: int, modes: object = modes) -> qutip.Qobj:
            """With power = 1, each jump is weighted by its heat."""

            def spectrum(w: np.ndarray) -> np.ndarray:  # γ(−ω)/2π
                return (-w) ** power * slope * abs(w) / (1 + np.exp(-beta * w)) / (2 * math.pi)

            return qutip.floquet_tensor(modes, [qutip.Qobj(a)], [spectrum], kmax=_SIDEBANDS, nT=_SAMPLES)

        rates = [tensor(*bath[1:], 0) for bath in _QUBIT_BATHS]
        state = qutip.steadystate(rates[0] + rates[1])
        currents.append(state.diag())
    return np.array(currents)

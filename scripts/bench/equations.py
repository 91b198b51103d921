"""The Redfield and Floquet–Markov equations against QuTiP, at the same accuracy."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import qutip
from jax import Array

from bench import report
from bench.contender import Contender, race
from ottojax import machines

Solve = Callable[[qutip.Qobj], qutip.Qobj]

_N1, _N2 = machines.on_each(machines.NUMBER, 2)
_X1, _X2 = machines.on_each(machines.SIGMA_X, 2)
_PAIR_BATHS = ("hot", 0.5, _X1), ("cold", 1.0, _X2)
_RATE = 0.1

_FREQUENCY = 1.3
_PERIOD = 2 * math.pi / _FREQUENCY
_QUBIT_BATHS = ("hot", 0.5, machines.SIGMA_X, 0.02), ("cold", 3.0, machines.SIGMA_Z, 0.01)
# The least with which QuTiP reaches 1e-8 on these drives. Its defaults, 100 samples at 1e-6, are slower.
_SIDEBANDS, _SAMPLES, _OPTIONS = 4, 12, {"rtol": 1e-9, "atol": 1e-10, "method": "vern9"}


def _pair(coupling: Array) -> Array:
    baths = [machines.Bath(*bath, _RATE) for bath in _PAIR_BATHS]
    flows = machines.steady_state(_N1 + _N2 + coupling * _X1 @ _X2, baths, equation="redfield")
    return jnp.where(flows.converged, flows.state, jnp.nan)


def _pair_with_qutip(couplings: np.ndarray, solve: Solve) -> np.ndarray:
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
        states.append(solve(tensor).full())
    return np.array(states)


def _qubit(amplitude: Array, tolerance: float | None = None) -> Array:
    baths = [machines.Bath(name, beta, a, lambda w, s=slope: s * w) for name, beta, a, slope in _QUBIT_BATHS]
    stroke = machines.Stroke(
        _PERIOD, lambda t: machines.NUMBER + amplitude * jnp.cos(_FREQUENCY * t) * machines.SIGMA_X, baths
    )
    flows = machines.limit_cycle(stroke, equation="floquet", tolerance=tolerance)
    return jnp.where(flows.converged, flows.state, jnp.nan)


def _qubit_with_qutip(amplitudes: np.ndarray, solve: Solve) -> np.ndarray:
    """Its temperature is left at zero, and each bath's is in its spectrum, which is γ(−ω)/2π."""
    spectra = [
        lambda w, b=beta, s=slope: s * abs(w) / (1 + np.exp(-b * w)) / (2 * math.pi)
        for _, beta, _, slope in _QUBIT_BATHS
    ]
    couplings = [qutip.Qobj(a) for _, _, a, _ in _QUBIT_BATHS]
    number, x, states = qutip.Qobj(machines.NUMBER), qutip.Qobj(machines.SIGMA_X), []
    times = np.linspace(0, _PERIOD, _SAMPLES + 1)
    for amplitude in amplitudes:
        hamiltonian = qutip.QobjEvo([number, [amplitude * x, lambda t: math.cos(_FREQUENCY * t)]])
        modes = qutip.FloquetBasis(hamiltonian, _PERIOD, options=_OPTIONS, precompute=times)
        tensor = qutip.floquet_tensor(modes, couplings, spectra, kmax=_SIDEBANDS, nT=_SAMPLES)
        states.append(modes.from_floquet_basis(solve(tensor.to("dense"))).full())
    return np.array(states)


def _with_numpy(tensor: qutip.Qobj) -> qutip.Qobj:
    """On matrices this small, `qutip.steadystate` spends nearly all its time on setting options."""
    matrix, levels = tensor.full(), math.isqrt(tensor.shape[0])
    matrix[0] = np.eye(levels).ravel()
    return qutip.Qobj(np.linalg.solve(matrix, np.eye(levels**2)[0]).reshape(levels, levels).T)


def _table(
    title: str, ours: Callable, theirs: Callable, exact: Callable, values: np.ndarray, rounds: int
) -> str:
    few = values[:10]
    contenders = [
        Contender("ottojax, a batch", jax.jit(jax.vmap(ours)), [jnp.asarray(values)]),
        Contender("ottojax, one", jax.jit(lambda x: ours(x[0])[None]), [jnp.asarray(values[:1])]),
        Contender("QuTiP", functools.partial(theirs, solve=qutip.steadystate), [few], slow=True),
        Contender("QuTiP's tensor, solved by NumPy", functools.partial(theirs, solve=_with_numpy), [few]),
    ]
    race(contenders, rounds)
    expected, rows = np.asarray(exact(few)), []
    for c in contenders:
        error = abs(np.asarray(c.call())[:10] - expected[: c.points]).max()
        rows.append(report.Row(c.name, c.points, c.nanoseconds, c.first_call, error))
    return report.table(title, "times the first", rows[0], rows).replace(
        "error of time", "error of the state"
    )


def tables(points: int, rounds: int) -> str:
    """The resonant pair under the Redfield equation, and the strongly driven qubit."""
    uniform = np.random.default_rng(0).uniform
    pair = _pair, _pair_with_qutip, functools.partial(_pair_with_qutip, solve=_with_numpy)
    qubit = _qubit, _qubit_with_qutip, jax.vmap(functools.partial(_qubit, tolerance=1e-12))
    return "\n".join(
        [
            _table("Two qubits, Redfield", *pair, uniform(0.005, 0.3, min(points, 4096)), rounds),
            _table("Driven qubit, Floquet–Markov", *qubit, uniform(0.3, 0.5, min(points, 256)), rounds),
        ]
    )

"""A model's Hamiltonian and collapse operators as QuTiP objects. QuTiP is imported on first use."""

import cmath
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from ottojax.arguments.checks import choose, is_traced
from ottojax.dynamics.model import Model, require_model


class QutipStroke(NamedTuple):
    """One stroke of a cycle, for QuTiP's solvers.

    Attributes:
        duration: Infinite for an engine that runs continuously.
        hamiltonian: A `Qobj`, or a `QobjEvo` of the time since start-up.
        collapse_operators: A list of `Qobj`, each with the square root of its rate included.
    """

    duration: float
    hamiltonian: Any
    collapse_operators: list[Any]


def to_qutip(model: Model, frame: str = "rotating") -> list[QutipStroke]:
    r"""The strokes of one cycle, in order, for `qutip.mesolve` and its relatives.

    In the laboratory frame the Hamiltonian is $\omega(t)\,n$ for one qubit, and for two it is

    $$\omega_h n_h + \omega_c n_c
      + (\Omega/2)(\sigma_h^-\sigma_c^+ e^{i(\omega_h - \omega_c)t} + \mathrm{h.c.}).$$

    `qutip.basis(2, 0)` is the ground state, and the hot qubit comes first in tensor products.

    Args:
        model: From `build_model`, with concrete values.
        frame: `"rotating"`, the frame of `Trajectory.states`, or `"laboratory"`.

    Examples:
        >>> import qutip
        >>> hardware = oj.dynamics.Hardware(5.0, 3.0, 20.0, 60.0, 0.1)
        >>> model = oj.dynamics.build_model("always-on", hardware, 0.1, 1.0)
        >>> (stroke,) = oj.dynamics.to_qutip(model)
        >>> rho = qutip.steadystate(stroke.hamiltonian, stroke.collapse_operators)
        >>> np.allclose(rho.full(), oj.dynamics.limit_cycle(model).state)
        True
    """
    require_model(model)
    choose("frame", frame, ("rotating", "laboratory"))
    if is_traced(model):
        raise ValueError("to_qutip needs concrete values, so call it outside jit, vmap and grad")
    try:
        import qutip
    except ImportError:
        raise ImportError("to_qutip needs QuTiP: pip install qutip") from None

    plain = jax.tree.map(lambda field: np.asarray(field, float), model)
    lower, identity = qutip.destroy(2), qutip.qeye(2)
    lowering = [lower] if model.qubits == 1 else [lower & identity, identity & lower]
    strokes = []
    for i, duration in enumerate(plain.durations):
        if frame == "laboratory":
            hamiltonian = qutip.QobjEvo(_laboratory_terms(plain, i, lowering))
        else:
            swap = lowering[0] * lowering[-1].dag()
            hamiltonian = plain.rabi[i] / 2 * (swap + swap.dag())
        strokes.append(QutipStroke(float(duration), hamiltonian, _collapse_operators(plain, i, lowering)))
    return strokes


def _collapse_operators(model: Model, stroke: int, lowering: list[Any]) -> list[Any]:
    channels = [(model.dephasing / 2, 2 * lower.dag() * lower - 1) for lower in lowering]
    for rate, p, lower in zip(
        model.rates[stroke], model.populations, (lowering[0], lowering[-1]), strict=True
    ):
        channels += [(rate * p, lower.dag()), (rate * (1 - p), lower)]
    return [math.sqrt(rate) * operator for rate, operator in channels if rate != 0]


def _laboratory_terms(model: Model, stroke: int, lowering: list[Any]) -> list[Any]:
    first, last = model.frequencies[stroke].tolist()
    numbers = [lower.dag() * lower for lower in lowering]
    terms: list[Any] = [(a + b) / 2 * number for a, b, number in zip(first, last, numbers, strict=True)]
    duration, period, rabi = float(model.durations[stroke]), float(model.period), float(model.rabi[stroke])
    amplitude, frequency = model.modulation.tolist()
    if first != last and duration > 0:
        # Time counts from the middle of the nearest ramp, so a solver may step past either end of it.
        middle, slope = float(model.durations[:stroke].sum()) + duration / 2, (last[0] - first[0]) / duration
        terms.append([numbers[0], _Ramp(slope, middle, period).at])
    if amplitude:
        terms.append([numbers[0], _Wave(amplitude, frequency).sine])
    if rabi:
        swap, split = rabi / 2 * lowering[0] * lowering[1].dag(), first[0] - first[1]
        terms.append([swap, _Wave(1, split).phasor])
        terms.append([swap.dag(), _Wave(1, -split).phasor])
    return terms


# QuTiP's coefficients must be functions or methods, and its parallel solvers must be able to pickle them.


class _Ramp(NamedTuple):
    slope: float
    middle: float
    period: float

    def at(self, t: float) -> float:
        return self.slope * math.remainder(t - self.middle, self.period)


class _Wave(NamedTuple):
    amplitude: float
    frequency: float

    def sine(self, t: float) -> float:
        return self.amplitude * math.sin(self.frequency * t)

    def phasor(self, t: float) -> complex:
        return self.amplitude * cmath.exp(1j * self.frequency * t)

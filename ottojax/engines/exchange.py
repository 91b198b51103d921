"""The drive that the two-qubit engines share: a resonant exchange of excitations at Rabi frequency Ω."""

import math

import numpy as np

from ottojax.arguments.checks import NON_NEGATIVE
from ottojax.engines.description import WEAK_DAMPING, Condition, Drive, Variable

S_PULSE = Variable("s", "pi-pulse over sqrt(tau_hot tau_cold)", r"s_\pi", NON_NEGATIVE)
T_PULSE = Variable("t_pulse", "pi-pulse", r"t_\pi", NON_NEGATIVE, is_time=True)
RABI = Drive("rabi", "frequency", lambda device: math.pi / device.drive)

# The local master equation needs a drive that is weak against both qubits.
CONDITIONS = (
    Condition(
        "the Rabi frequency is far below both qubit frequencies",
        lambda device: device.drive / np.minimum(device.omega_hot, device.omega_cold),
    ),
    WEAK_DAMPING,
)

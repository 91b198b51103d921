"""Any thermal machine: its state, currents and noise, from its Hamiltonian and its baths.

Describe it with `Bath`, `Lead`, `Jumps`, `Stroke` and `Channel`, and solve it with `steady_state`,
`limit_cycle` or `evolve`. These work under `jit`, `vmap`, `grad` and `hessian`. Units have ħ = k_B = 1.
Operators are matrices, or for oscillators forms of `quadratures`.
For strong coupling, `reaction_coordinates` turns each `PeakedBath` into a mode of the machine.
"""

from ottojax.arguments.forms import Form
from ottojax.machines.baths.heat import Bath
from ottojax.machines.baths.jumps import Jumps
from ottojax.machines.baths.lead import Lead
from ottojax.machines.description import Channel, Steps, Stroke
from ottojax.machines.flows import Flows
from ottojax.machines.observables import Observables, observe
from ottojax.machines.operators import (
    NUMBER,
    SIGMA_X,
    SIGMA_Y,
    SIGMA_Z,
    fermions,
    link,
    lowering,
    on_each,
    tensor,
)
from ottojax.machines.oscillators.state import GaussianState, quadratures
from ottojax.machines.reaction import Enlarged, PeakedBath, reaction_coordinates
from ottojax.machines.solve.cycle import limit_cycle
from ottojax.machines.solve.evolution import evolve, one_pass
from ottojax.machines.solve.steady import steady_state
from ottojax.machines.spectra import bosonic, ohmic, resonator
from ottojax.machines.trajectories import Evolution
from ottojax.machines.validity import FastDriveWarning, LocalBathWarning, PositivityWarning, SecularWarning
from ottojax.status import Status

__all__ = [
    "NUMBER",
    "SIGMA_X",
    "SIGMA_Y",
    "SIGMA_Z",
    "Bath",
    "Channel",
    "Enlarged",
    "Evolution",
    "FastDriveWarning",
    "Flows",
    "Form",
    "GaussianState",
    "Jumps",
    "Lead",
    "LocalBathWarning",
    "Observables",
    "PeakedBath",
    "PositivityWarning",
    "SecularWarning",
    "Status",
    "Steps",
    "Stroke",
    "bosonic",
    "evolve",
    "fermions",
    "limit_cycle",
    "link",
    "lowering",
    "observe",
    "ohmic",
    "on_each",
    "one_pass",
    "quadratures",
    "reaction_coordinates",
    "resonator",
    "steady_state",
    "tensor",
]

"""The space in which a machine's state passes from stroke to stroke."""

import math

from ottojax.machines.machine import Machine
from ottojax.machines.spaces.counting import Counting
from ottojax.machines.spaces.dense import Dense
from ottojax.machines.spaces.gaussian import Gaussian

StrokeSpace = Dense | Gaussian


def stroke_space(machine: Machine, counting: Counting) -> StrokeSpace:
    """By what the machine is made of."""
    if machine.modes:
        return Gaussian(machine.levels, counting, machine.is_displaced)
    return Dense(machine.levels, counting)


def equal_levels(machine: Machine, noise: bool) -> int:
    """Those of a density matrix with about as many coordinates, which sets the work of a time step."""
    if not machine.modes:
        return machine.levels
    return round(math.sqrt(Gaussian(machine.levels, Counting(0, noise), machine.is_displaced).size))

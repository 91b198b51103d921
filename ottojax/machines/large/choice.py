"""Which machines are solved by iteration, with how much effort, and which are too large."""

import dataclasses
import math

from ottojax import room
from ottojax.arguments.checks import choose, is_traced
from ottojax.compiler.internals.formula import Formula
from ottojax.compiler.interrupts import gets_ctrl_c
from ottojax.compiler.options import is_staged
from ottojax.machines.floquet.requirements import needs_modes
from ottojax.machines.large.driven import NODES
from ottojax.machines.machine import Machine, Stage
from ottojax.machines.spaces.choice import equal_levels
from ottojax.numerics.algebra.krylov import Effort

# The most levels. A dense generator of 64 has 4096² entries, and its steady state takes about 2 GB. A
# propagator takes some thirty products of that size. By iteration, each step in time costs what one iteration
# does.
STEADY_LIMITS = {"dense": 64, "iterative": 1024}
STROKE_LIMITS = {"dense": 36, "iterative": 256}

MOST_STEPS = 4096  # in a stroke, by default
BASIS_BYTES = 2**29  # for the vectors between two restarts
LONGEST_RESTART = 400  # most machines take under 100 iterations, but strongly damped ones stall at that
ARRAYS_PER_TIME = 5  # of n² real numbers, for a state of `evolve` on its way to the result
ARRAYS_PER_COUPLING = 40  # of n² real numbers, to build a bath's terms with their noise


def chosen_method(method: str | None, machine: Machine, limits: dict[str, int], dense_up_to: int) -> str:
    """The user's choice, or else by size. Raises ValueError if the machine is too large for it."""
    default = "dense" if machine.levels <= dense_up_to or needs_modes(machine) else "iterative"
    chosen = default if method is None else choose("method", method, limits)
    if chosen == "iterative" and needs_modes(machine):
        raise ValueError('equation="floquet" has no iterative method')
    if machine.levels > limits[chosen]:
        what = "a steady state" if limits is STEADY_LIMITS else "strokes"
        if needs_modes(machine):
            what += ' under equation="floquet"'
        elif method:
            what += f' with method="{chosen}"'
        raise ValueError(
            f"the machine has {machine.levels} levels, but the limit for {what} is {limits[chosen]}"
        )
    return chosen


def require_direct(machine: Machine, method: str | None) -> None:
    """Raise ValueError if oscillators are given an option that is for matrices."""
    if method is not None and choose("method", method, ("dense", "iterative")) == "iterative":
        raise ValueError('method="iterative" is for matrices. Oscillators are solved directly')
    if needs_modes(machine):
        raise ValueError(
            'equation="floquet" takes matrices, and no quadratures. For a weak drive use a rotating frame'
        )


def stroke_method(method: str | None, machine: Machine, noise: bool) -> str:
    """The same for strokes, of levels or of oscillators."""
    if not machine.modes:
        return chosen_method(method, machine, STROKE_LIMITS, STROKE_LIMITS["dense"])
    require_direct(machine, method)

    def fits(modes: int) -> bool:
        smaller = dataclasses.replace(machine, levels=2 * modes + 1, modes=modes)
        return equal_levels(smaller, noise) <= STROKE_LIMITS["dense"]

    if not fits(machine.modes):
        limit, what = max(filter(fits, range(1, machine.modes))), "strokes with noise" if noise else "strokes"
        raise ValueError(f"the machine has {machine.modes} modes, but the limit for {what} is {limit}")
    return "dense"


def effort_for(machine: Machine, others: object, is_long: bool, times: int = 0) -> Effort:
    """Raises ValueError if the memory would not suffice. A long concrete solve listens for Ctrl-C."""
    size = machine.levels**2 * machine.dtype.itemsize
    restart = min(LONGEST_RESTART, BASIS_BYTES // size)
    couplings = max(map(_couplings, machine.groups))
    nodes = 1 if machine.constant else NODES
    needed = size * (2 * restart + ARRAYS_PER_TIME * times + ARRAYS_PER_COUPLING * nodes * (couplings + 1))
    if needed > 2**30:
        what = f"a machine of {machine.levels} levels with {couplings} couplings or jump operators"
        room.require_memory(f"{what} at {times} times" if times else what, needed, "Use fewer, or float32")
    is_concrete = not is_traced((machine, others)) and not is_staged()
    return Effort(restart, 5 * LONGEST_RESTART, is_long and is_concrete and gets_ctrl_c())


def _couplings(group: Stage) -> int:
    """The matrices that the baths of one stroke hold, beside what they see."""
    baths = [contact.bath for contact in group.contacts]
    operators = [getattr(bath, field) for bath in baths for field in bath.operator_checks]
    shapes = [x.types[0].shape if isinstance(x, Formula) else x.shape[1:] for x in operators]
    return sum(math.prod(shape[:-2]) for shape in shapes)

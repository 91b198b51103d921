"""The memory that the dense method takes, so that a call which cannot fit is refused before it compiles.

The counts of arrays are those of XLA's memory analysis, for one machine and no derivative.
"""

from ottojax import room
from ottojax.machines.floquet.requirements import needs_modes
from ottojax.machines.machine import Machine
from ottojax.machines.spaces.choice import stroke_space
from ottojax.machines.spaces.counting import Counting


def steady_bytes(machine: Machine, noise: bool) -> int:
    """For a steady state: four generators with their counted rows, and three matrices to factorise in."""
    rows, size = _shape(machine, noise)
    return (4 * rows + 3 * size) * size * machine.dtype.itemsize


def require_for_steady_state(machine: Machine, noise: bool) -> None:
    """Raise ValueError unless the generator fits the free memory."""
    what = f"the dense steady state of {machine.levels} levels"
    advice = "Use fewer, or float32" if needs_modes(machine) else 'Use method="iterative", or float32'
    room.require_if_large(what, steady_bytes(machine, noise), advice)


def require_for_strokes(machine: Machine, noise: bool, times: int = 0) -> None:
    """Raise ValueError unless the propagators, and the states at so many times, fit the free memory."""
    (rows, size), strokes = _shape(machine, noise), len(machine.order)
    # Time steps keep two versions of everything, and a panel of generators to work in.
    is_stepped = not machine.constant or needs_modes(machine)
    working, per_stroke, per_time = (32, 8, 9) if is_stepped else (4, 3, 6)
    numbers = (working + per_stroke * strokes) * rows * size + per_time * times * rows

    what = f"a machine of {machine.modes} modes" if machine.modes else f"a machine of {machine.levels} levels"
    what += f" with {strokes:,} strokes" if strokes > 1 else ""
    what += f" at {times:,} times" if times > 1 else ""
    advice = "Use fewer, or float32"
    if per_stroke * strokes * size > per_time * times and not (machine.modes or needs_modes(machine)):
        advice += ', or method="iterative", which keeps no propagators'
    room.require_if_large(what, numbers * machine.dtype.itemsize, advice)


def _shape(machine: Machine, noise: bool) -> tuple[int, int]:
    """Of a generator with the rows that count its currents. With noise, the work is counted too."""
    counting = Counting(machine.accounts + len(machine.counting) + noise, noise)
    size = len(stroke_space(machine, counting).trace)
    return counting.rows(size), size

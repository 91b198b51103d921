"""One engine on a device, from start-up to its limit cycle."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from ottojax import dynamics, engines
from ottojax.compiler.batches import in_batches
from ottojax.compiler.options import jit_quick
from ottojax.lab.rank import cautions, hardware, regime, solvers
from ottojax.lab.read.device import SIDES, Device, drive_key
from ottojax.lab.si import constant

_BATCH = 500  # times computed at once, so that every run shares one compilation
_FEWEST, _MOST = 1000, 20_000  # times in a run
_PER_TURN = 16  # times in each stroke, or in each Rabi period of a longer one


def run(name: str, device: Device, end: float | None) -> dict[str, Any]:
    """The fields of a `Simulation`."""
    values, engine = device.values, engines.get(name)
    if values[key := drive_key(name)] == 0:
        raise ValueError(f"{key} is zero, so the best cycle has no length; give a positive value to simulate")
    durations = {}
    if engine.physical_durations:
        found, _ = solvers.as_ranked(name, values).at(values)
        durations = {key: estimate.value for key, estimate in found.items() if key != "time"}
    free = {variable.name: durations[variable.name] for variable in engine.physical_durations}
    beta_hot, beta_cold = hardware.betas(values)
    seen, dephasing = hardware.seen_by(name, values), hardware.dephasing(values)
    equation = dynamics.build_model(name, seen, beta_hot, beta_cold, dephasing, **free)
    time, power, settling = map(float, _long_run(equation))
    if not math.isfinite(settling):
        raise ValueError(f"the {name} engine never settles on this device, or its cycle cannot be computed")

    times, resolved = _times(equation, settling, end)
    populations, heat_hot, heat_cold, work = in_batches(lambda t: _curves(equation, t), times, length=_BATCH)

    warnings = [*device.warnings, *cautions.of_dephasing(values)]
    if reason := regime.classify(values)[1]:
        warnings.append(reason)
    warnings += cautions.of_validity({name: cautions.ratios(name, values)})
    if not resolved:
        warnings.append(f"{_MOST:,} times do not resolve every oscillation; a shorter run (--until) would")
    hbar, qubits = constant("hbar"), SIDES if equation.qubits == 2 else ("qubit",)
    return {
        "device": device,
        "engine": name,
        "durations": durations,
        "time": time,
        "power": hbar * power,
        "settling_time": settling,
        "times": times,
        "populations": dict(zip(qubits, populations.T, strict=True)),
        "bath_populations": dict(zip(SIDES, equation.populations.tolist(), strict=True)),
        "heat_hot": hbar * heat_hot,
        "heat_cold": hbar * heat_cold,
        "work": hbar * work,
        "warnings": tuple(warnings),
    }


# These two return only what is shown, so that the density matrices and entropies are never compiled.
@jit_quick
def _long_run(equation: dynamics.Model) -> tuple[Array, ...]:
    limit = dynamics.limit_cycle(equation)
    return limit.time, limit.power, dynamics.settling_time(equation)


@jax.jit
def _curves(equation: dynamics.Model, times: Array) -> tuple[Array, ...]:
    run = dynamics.evolve(equation, times)
    return run.populations, run.heat_hot, run.heat_cold, run.work


def _times(equation: dynamics.Model, settling: float, end: float | None) -> tuple[np.ndarray, bool]:
    """The times to show, and whether they resolve every stroke and every Rabi oscillation."""
    if equation.continuous:
        end = end or 1.5 * settling
        density = _PER_TURN * float(equation.rabi[0]) / math.tau
        # Rabi oscillations fade at this rate. Once they are too small to see, a few times are enough.
        alive = min(end, math.log(1000) / float(equation.rates.mean() + equation.dephasing))
        if density * end > _MOST and density * alive <= _MOST - _FEWEST:
            early = np.linspace(0, alive, max(int(density * alive), _FEWEST), endpoint=False)
            return np.append(early, np.linspace(alive, end, _FEWEST)), True
        return np.linspace(0, end, int(np.clip(density * end, _FEWEST, _MOST))), density * end <= _MOST
    strokes = np.asarray(equation.durations)
    period = strokes.sum()
    end = end or period * (math.ceil(1.25 * settling / period) + 1)
    cycles = math.ceil(end / period)
    if cycles * strokes.size * 2 > _MOST:
        return np.linspace(0, end, _MOST), False
    # Each stroke gets the same number of times, since a pulse or a ramp may be far shorter than the cycle.
    count = int(np.clip(_PER_TURN, _FEWEST // (cycles * strokes.size), _MOST // (cycles * strokes.size)))
    edges = np.minimum(np.concatenate([[0], np.tile(strokes, cycles).cumsum()]), end)
    times = np.unique(np.linspace(edges[:-1], edges[1:], count, endpoint=False))
    return np.append(times[times < end * (1 - 1e-12)], end), True

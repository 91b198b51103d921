"""Each engine's T*, for one device with derivatives or for a grid. Each compiles only once."""

import functools
import math
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ottojax import dynamics, engines
from ottojax.compiler.batches import in_batches
from ottojax.compiler.options import jit_quick
from ottojax.engines.cycle import ideal_cycle
from ottojax.lab.rank import hardware
from ottojax.lab.rank.estimate import Estimate
from ottojax.lab.rank.hardware import Values
from ottojax.lab.read.device import SIDES, drive_key
from ottojax.lab.si import constant

Outputs = tuple[dict[str, Array], Array]  # named numbers, and whether they converged

COOLING = ("cop", "carnot_cop", "lowest_temperature")

_BATHS = ("hot.frequency", "hot.temperature", "cold.frequency", "cold.temperature")
_TILE = 8192  # points computed at once, which bounds the memory of a grid


def _cycle(values: Values) -> Outputs:
    hbar = constant("hbar")
    cycle = ideal_cycle(*(math.tau * values[f"{side}.frequency"] for side in SIDES), *hardware.betas(values))
    energies = {name: hbar * getattr(cycle, name) for name in ("work", "heat_hot", "heat_cold")}
    f_hot, t_hot, f_cold, t_cold = (values[key] for key in _BATHS)
    cooling = {
        "cop": f_cold / (f_hot - f_cold),
        "carnot_cop": jnp.where(t_hot > t_cold * (1 + 1e-14), t_cold / (t_hot - t_cold), jnp.inf),
        "lowest_temperature": t_hot * f_cold / f_hot,
    }
    return energies | cooling | {"efficiency": cycle.efficiency}, jnp.isfinite(cycle.work)


def cooling(cycle: dict[str, Estimate], time: Estimate) -> dict[str, Estimate]:
    """What a refrigerator adds to an engine's numbers, from the outputs of `CYCLE` and T*."""
    return {"cooling_power": cycle["heat_cold"] / time, **{name: cycle[name] for name in COOLING}}


def _engine(name: str, schedule: str | None, values: Values) -> Outputs:
    engine, device = engines.get(name), hardware.seen_by(name, values)
    operation = engine.drive.operation(device)
    if schedule:
        solve = getattr(dynamics, schedule)
        result = solve(device.tau_hot, device.tau_cold, device.drive, hardware.dephasing(values))
    else:
        result = engine.optimize_physical(device.tau_hot, device.tau_cold, operation)
    return {engine.operation.name: operation, **result._asdict()}, result.converged


class Solver:
    """A function of some of a device's values.

    XLA's compile time goes with the number of kernels, so values go in and out as one vector, and the
    derivative is compiled for one direction and then called for each key.
    """

    def __init__(
        self, function: Callable[[Values], Outputs], keys: tuple[str, ...], outputs: tuple[str, ...]
    ) -> None:
        def stacked(x: Array, fixed: tuple[str, ...] = ()) -> tuple[Array, Array]:
            values = {
                key: jax.lax.stop_gradient(x[i]) if key in fixed else x[i] for i, key in enumerate(keys)
            }
            found, converged = function(values)
            return jnp.stack([found[name] for name in outputs], axis=-1), converged

        def along(x: Array, direction: Array, fixed: tuple[str, ...]) -> tuple[Array, Array, Array]:
            return jax.jvp(lambda x: stacked(x, fixed), (x,), (direction,), has_aux=True)

        self._keys, self._outputs = keys, outputs
        self._stacked, self._along_grid = jax.jit(stacked), jax.jit(along, static_argnums=2)
        self._along = jit_quick(along, static_argnums=2)

    def _inputs(self, values: Values) -> np.ndarray:
        return np.array(np.broadcast_arrays(*(values.get(key, math.inf) for key in self._keys)), np.float64)

    def at(self, values: Values) -> tuple[dict[str, Estimate], bool]:
        """The outputs for one device, and whether they converged. A value of zero is held fixed."""
        # The slope at a ramp time of zero is infinite, and would turn the others into NaN.
        x, fixed = self._inputs(values), tuple(key for key in self._keys if values.get(key) == 0)
        slopes = {}
        for key, direction in zip(self._keys, np.eye(x.size), strict=True):
            if key in values:
                found, slopes[key], converged = jax.device_get(self._along(x, direction, fixed))
        estimates = {
            name: Estimate(float(found[i]), {key: float(slope[i]) for key, slope in slopes.items()})
            for i, name in enumerate(self._outputs)
        }
        return estimates, bool(converged)

    def over(self, values: Values, uncertain: Collection[str] = ()) -> tuple[dict[str, Estimate], np.ndarray]:
        """The outputs for arrays of values, in the shape of those that it uses, with slopes by some keys."""
        x, fixed = self._inputs(values), tuple(key for key in self._keys if key not in uncertain)
        directions = {
            key: row[:, None] for key, row in zip(self._keys, np.eye(len(x)), strict=True) if key in uncertain
        }

        def tile(*rows: np.ndarray) -> Any:
            x = np.stack(rows)
            slopes = {
                key: self._along_grid(x, np.broadcast_to(row, x.shape), fixed)[1]
                for key, row in directions.items()
            }
            return *self._stacked(x), slopes

        found, converged, slopes = in_batches(tile, *x, length=min(x[0].size, _TILE))
        estimates = {
            name: Estimate(found[..., i], {key: slope[..., i] for key, slope in slopes.items()})
            for i, name in enumerate(self._outputs)
        }
        return estimates, converged


CYCLE = Solver(_cycle, _BATHS, ("work", "heat_hot", "heat_cold", "efficiency", *COOLING))


@functools.cache
def of_engine(name: str, schedule: str | None) -> Solver:
    """An engine's `time` T* and the parts of its cycle: ideal, or by the named function of `dynamics`."""
    engine = engines.get(name)
    keys = ("hot.frequency", "cold.frequency", "hot.t1", "cold.t1", drive_key(name))
    durations = [duration.name for duration in engine.physical_durations]
    if durations and engine.operation.is_time:
        durations.insert(0, engine.operation.name)
    function = functools.partial(_engine, name, schedule)
    return Solver(function, (*keys, *hardware.T2) if schedule else keys, ("time", *durations))


def as_ranked(name: str, values: Values) -> Solver:
    """The solver by which an engine is ranked on this device."""
    return of_engine(name, engines.get(name).with_dephasing if hardware.has_t2(values) else None)

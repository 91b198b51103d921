"""A model as strokes, for `ottojax.machines`."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ottojax import machines
from ottojax.arguments.checks import is_traced
from ottojax.dynamics import sidebands as lines
from ottojax.dynamics.model import Model, require_model


def to_strokes(model: Model, spectra: Any = None, sidebands: int | None = None) -> list[machines.Stroke]:
    """One cycle of a model, for `machines.limit_cycle` and `machines.evolve`, or to change as you like.

    The frame rotates with the qubits, so every stroke is constant and every bath is local. The baths are
    called "hot" and "cold", and have rate zero while they are off. Dephasing is a bath called "dephasing".

    Args:
        model: From `build_model`.
        spectra: For a Floquet model that was built with spectra, the same again: it holds only their sums.
            Each sideband becomes a bath.
        sidebands: Likewise.

    Examples:
        >>> hardware = oj.dynamics.Hardware(5.0, 3.0, 20.0, 60.0, 0.1)
        >>> model = oj.dynamics.build_model("always-on", hardware, 0.1, 1.0)
        >>> flows = oj.machines.limit_cycle(oj.dynamics.to_strokes(model), noise=True)
        >>> print(f"{model.ideal_work / flows.power:.4f} {flows.power_variance:.6f}")
        86.6667 0.015506
    """
    require_model(model)
    dtype = model.bias.dtype

    def on_each(operator: np.ndarray) -> list[np.ndarray]:
        return [np.asarray(matrix, dtype) for matrix in machines.on_each(operator, model.qubits)]

    numbers, flips, lower = map(on_each, (machines.NUMBER, machines.SIGMA_X, machines.lowering()))
    swap = lower[0].T @ lower[-1]
    quanta, shares = _lines(model, spectra, sidebands)
    if not is_traced(model):
        model, quanta, shares = jax.tree.map(np.asarray, (model, quanta, shares))
    dephasing = [
        machines.Bath("dephasing", 0.0, z, model.dephasing, 0 * z)
        for z in on_each(machines.SIGMA_Z)
        if is_traced(model.dephasing) or model.dephasing != 0
    ]

    def baths(rates: Any) -> list[machines.Bath]:
        return [
            machines.Bath(name, model.betas[k], flips[-k], rates[k] * share, quantum * numbers[-k])
            for k, name in enumerate(("hot", "cold"))
            for quantum, share in zip(quanta[k], shares[k], strict=True)
        ]

    durations = [math.inf] if model.continuous else model.durations
    return [
        machines.Stroke(duration, rabi / 2 * (swap + swap.T), baths(rates) + dephasing)
        for duration, rabi, rates in zip(durations, model.rabi, model.rates, strict=True)
    ]


def _lines(model: Model, spectra: Any, count: int | None) -> tuple[Any, Any]:
    """For each bath, the quanta that it exchanges and their shares of its rate."""
    if spectra is None:
        if count is not None:
            raise ValueError("sidebands needs spectra: without them each bath sees one sideband")
        quanta, shares = model.quanta[:, None], jnp.ones_like(model.quanta)[:, None]
    elif model.qubits == 1 and model.continuous:
        quanta, shares = lines.shares(model, spectra, count)
    else:
        raise ValueError("spectra applies to the floquet engine alone")
    # Spectra other than the model's own give another mean quantum, population or leak.
    populations = jax.nn.sigmoid(-jnp.where(quanta == 0, 0, model.betas[:, None] * quanta))
    mean, population = ((shares * x).sum(axis=1) for x in (quanta, populations))
    leak = model.rates.sum(axis=0) * ((shares * quanta * populations).sum(axis=1) - mean * population)
    near, size = 4096 * np.finfo(quanta.dtype).eps, (shares * abs(quanta)).sum(axis=1)
    same = (abs(mean - model.quanta) <= near * size) & (abs(population - model.populations) <= near)
    same &= abs(leak - model.leak) <= near * size * model.rates.sum(axis=0)
    same |= (model.rates.sum(axis=0) == 0) | jnp.isnan(model.populations)
    if not is_traced(same) and not same.all():
        raise ValueError("to_strokes needs the spectra and sidebands that this model was built with")
    return quanta, jnp.where(same[:, None], shares, jnp.nan)

"""Why a result is NaN. A function's values can be checked only when concrete, so that is done last."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ottojax.arguments.checks import NON_NEGATIVE, is_traced
from ottojax.arguments.functions import evaluate
from ottojax.arguments.operators import Matrix, hermitian
from ottojax.compiler.formula import trace
from ottojax.compiler.promotion import with_standard_promotion
from ottojax.machines import equation
from ottojax.machines.description import Bath, Steps, Stroke, sequence
from ottojax.numerics.algebra.eigen import resolution

SAMPLES = 33  # times in a stroke


@with_standard_promotion
def explain_nan(result: Any, strokes: Any) -> None:
    """If a concrete result is NaN because a function gave a bad value, raise ValueError and name it."""
    if is_traced(result) or not np.isnan(result).any():
        return
    for stroke in _singly(strokes):
        operators = [
            stroke.hamiltonian,
            *(x for bath in stroke.baths for x in (bath.coupling, bath.hamiltonian)),
        ]
        span = float(stroke.duration) if np.isfinite(stroke.duration) else 1.0
        times = (np.arange(SAMPLES) + 0.5) * span / SAMPLES if any(map(callable, operators)) else [0.0]
        for time in times:
            own = _at("the hamiltonian", stroke.hamiltonian, time)
            for bath in stroke.baths:
                _check_bath(bath, own, time)


def _singly(strokes: Any) -> Iterator[Stroke]:
    for item in sequence("strokes", strokes, (Stroke, Steps), "Stroke"):
        if isinstance(item, Steps):
            yield from (item[i] for i in range(len(item)))
        elif np.ndim(item.duration):
            yield from (jax.tree.map(lambda x, i=i: x[i], item) for i in range(len(item.duration)))
        else:
            yield item


def _at(name: str, operator: Any, time: float) -> Matrix:
    if callable(operator):
        return hermitian(f"{name} at t = {time:g}", operator(jnp.asarray(float(time))))
    return hermitian(name, operator)


def _check_bath(bath: Bath, own: Matrix, time: float) -> None:
    of = f"of bath {bath.name!r}"
    seen = own if bath.hamiltonian is None else _at(f"the hamiltonian {of}", bath.hamiltonian, time)
    coupling = _at(f"the coupling {of}", bath.coupling, time)
    if not callable(bath.rate) or np.isnan(seen).any():
        return
    energies, vectors = jnp.linalg.eigh(jnp.asarray(1.0 * seen))
    omega = abs(energies[:, None] - energies[None, :])
    omega = jnp.where(omega <= resolution(energies), 0, omega)
    rates = equation.spectrum(trace(lambda x: evaluate(f"the rate {of}", bath.rate, x)[0], 1.0), omega)
    needed = np.asarray(equation.is_coupled(vectors.conj().T @ coupling @ vectors))
    for frequency, rate in zip(np.asarray(omega)[needed], np.asarray(rates)[needed], strict=True):
        if frequency == 0 and np.isposinf(rate) and not np.isnan(rates).all():
            raise ValueError(
                f"the rate {of} has no finite limit at zero frequency, where its coupling dephases"
            )
        NON_NEGATIVE.require(f"the rate {of} at frequency {frequency:g}", rate)

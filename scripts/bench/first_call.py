"""Prints the seconds of some first calls in this process. It uses only what release 0.2.0 offers too."""

import sys
import time
from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

import ottojax as oj
from ottojax import control, machines
from ottojax.machines import NUMBER, SIGMA_X, SIGMA_Y, SIGMA_Z, Bath, Stroke

_N1, _N2 = machines.on_each(NUMBER, 2)
_X1, _X2 = machines.on_each(SIGMA_X, 2)


def _pair(coupling: ArrayLike = 0.3, name: str = "hot") -> Array:
    baths = [Bath(name, 0.5, _X1, 0.1), Bath("cold", 1.0, _X2, 0.1)]
    return machines.steady_state(_N1 + 0.6 * _N2 + coupling * (_X1 @ _X2), baths, noise=True).currents[name]


def _cycle(ramp: ArrayLike = 0.5) -> list[Stroke]:
    def hamiltonian(omega: ArrayLike) -> Array:
        return (omega * SIGMA_Z + 1.5 * SIGMA_X) / 2

    return [
        Stroke(10.0, hamiltonian(5.0), [Bath("hot", 0.1, SIGMA_Y, 1 / 20)]),
        Stroke(ramp, lambda t: hamiltonian(5 - 2 * t / ramp)),
        Stroke(16.0, hamiltonian(3.0), [Bath("cold", 1.0, SIGMA_Y, 1 / 60)]),
        Stroke(ramp, lambda t: hamiltonian(3 + 2 * t / ramp)),
    ]


def _power(ramp: ArrayLike = 0.5) -> Array:
    return machines.limit_cycle(_cycle(ramp)).power


def _search(seed: int) -> float:
    def stroke(duration: ArrayLike, gap: ArrayLike, hot: ArrayLike) -> Stroke:
        return Stroke(
            duration, gap * NUMBER, [Bath("hot", 1.0, SIGMA_X, hot), Bath("cold", 2.0, SIGMA_X, 1 - hot)]
        )

    bounds = {"gap": (0.75, 2.5), "hot": (0.0, 1.0)}
    return control.maximize(lambda flows: flows.power, stroke, bounds, 2, 0.5, seed, progress=False).value


# The calls of each process, in order.
PROCESSES: list[dict[str, Callable[[], ArrayLike]]] = [
    {"Two qubits with noise": _pair, "The same with a bath renamed": lambda: _pair(name="warm")},
    {"The gradient of their current": lambda: jax.grad(_pair)(0.3)},
    {"A qubit's cycle with two ramps": _power},
    {
        "`evolve` of that cycle": lambda: machines.evolve(_cycle(), np.linspace(0, 60, 50), [1, 0]).heat[
            "hot"
        ][-1]
    },
    {"The gradient of its power": lambda: jax.grad(_power)(0.5)},
    {"`minimize` over its ramps": lambda: oj.minimize(lambda ramp: -_power(ramp), 0.5).value},
    {"The first search of the manual": lambda: _search(0), "The same with another seed": lambda: _search(1)},
]

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.devices()
    for name, call in PROCESSES[int(sys.argv[1])].items():
        start = time.perf_counter()
        value = float(call())
        print(name, time.perf_counter() - start, value, sep="\t")

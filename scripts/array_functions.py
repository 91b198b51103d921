"""Every public array function, as a function of flat arrays, for the GPU task and tests/test_lowering.py.

An entry's name starts with the function's path below `ottojax`. Each required parameter gets an array.
"""

import functools
import inspect
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import ottojax as oj
from ottojax import dynamics, machines
from ottojax.engines import cycle

Function = Callable[..., Any]

# Public functions that take or give something other than arrays.
NOT_ARRAY_FUNCTIONS = (
    "control.front",
    "control.maximize",
    "dynamics.to_qutip",
    "engines.get",
    "engines.module_name",
    "figures.make",
    "figures.sweeps.plot_sweep",
    "lab.compare",
    "lab.example",
    "lab.simulate",
    "lab.vary",
    "machines.baths.base.operator_at",
    "machines.fermions",
    "machines.link",
    "machines.lowering",
    "machines.on_each",
    "machines.quadratures",
    "numerics.checks.checked",
    "plot",
    "sweep",
)

_BROADCASTING = {
    "four_stroke.": "time floor small_s large_s small_kappa optimize optimize_physical",
    "on_off.": "time floor small_s large_s small_kappa optimize optimize_physical",
    "always_on.": "time small_s large_s optimize optimize_physical",
    "floquet.": "time large_s optimize optimize_physical",
    "": "ideal_cycle power max_work ratio crossover asymmetry",
    "dynamics.": "always_on pulsed best_wait best_pulse",
}

# These must each compile to one kernel.
ROOT_SOLVERS = tuple(f"{e}.{f}" for e in ("four_stroke", "on_off") for f in ("optimize", "optimize_physical"))


def _of_model(function: Function, engine: str, **options: Any) -> Function:
    """A function of a model and a time, mapped over a grid of models."""

    def point(omega: Array, tau: Array, drive: Array, beta: Array, time: Array) -> Any:
        hardware = dynamics.Hardware(2 * omega, omega, tau, 3 * tau, drive)
        return function(dynamics.build_model(engine, hardware, beta, 4 * beta, 1 / tau, **options), time)

    return jax.vmap(point)


def _sensitivity(engine: str, tau_hot: Array, tau_cold: Array, operation: Array) -> Any:
    return oj.sensitivity(engine, tau_hot, tau_cold, operation)


def _minimize(count: int) -> Function:
    def point(a: Array, lower: Array) -> Any:
        return oj.minimize(lambda x: (x + a / x).sum() + x.prod(), jnp.full(count, a), lower=lower)

    return jax.vmap(point)


def _of_qubit(function: Function) -> Function:
    """A function of a qubit's two operators, its baths and a time, mapped over a grid."""

    def point(omega: Array, beta: Array, rate: Array, time: Array) -> Any:
        n, x = (np.asarray(matrix, omega.dtype) for matrix in (machines.NUMBER, machines.SIGMA_X))
        baths = [machines.Bath("hot", beta, x, rate), machines.Bath("cold", 4 * beta, x, rate)]
        return function(omega * n, x, baths, time)

    return jax.vmap(point)


@jax.vmap
def _oscillators(omega: Array, beta: Array, rate: Array) -> machines.Flows:
    q, p = machines.quadratures(2)
    baths = [machines.Bath("hot", beta, q[0], rate), machines.Bath("cold", 4 * beta, q[1], rate)]
    return machines.steady_state(sum(x @ x for x in (*q, *p)) + omega * q[0] @ q[1], baths, noise=True)


@jax.vmap
def _oscillator_cycle(omega: Array, beta: Array, rate: Array, time: Array) -> machines.Flows:
    (q,), (p,) = machines.quadratures(1)
    baths = [machines.Bath("bath", beta, q, rate)]
    return machines.limit_cycle([machines.Stroke(time, p @ p + w * q @ q, baths) for w in (omega, 2 * omega)])


def _behind_a_mode(h: Array, x: Array, baths: list[machines.Bath], t: Array) -> tuple[Array, ...]:
    peak = machines.PeakedBath("peak", t, t * x, strength=t, center=2 * t, width=t / 10)
    machine = machines.reaction_coordinates(h, [peak, *baths], 2, counter_term=True)
    return machine.hamiltonian, machine.baths[0].rate(t), machine.reduce(machine.initial([0, 1]))


_OF_QUBITS: dict[str, Function] = {
    "steady_state with noise": lambda h, x, baths, t: machines.steady_state(h, baths, noise=True),
    "steady_state by iteration": lambda h, x, baths, t: machines.steady_state(h, baths, method="iterative"),
    "evolve by iteration": lambda h, x, baths, t: machines.evolve(
        [machines.Stroke(t, h, baths)], 3 * t, [0, 1], method="iterative"
    ),
    "limit_cycle": lambda h, x, baths, t: machines.limit_cycle(
        [machines.Stroke(t, 2 * h, baths[:1]), machines.Stroke(t, h, baths[1:])]
    ),
    "limit_cycle driven": lambda h, x, baths, t: machines.limit_cycle(
        [machines.Stroke(t, lambda now: h + now * x, baths)]
    ),
    "limit_cycle floquet": lambda h, x, baths, t: machines.limit_cycle(
        [machines.Stroke(t, lambda now: h + jnp.cos(now) * x, baths)], equation="floquet"
    ),
    "limit_cycle with a lead, jumps and a channel": lambda h, x, baths, t: machines.limit_cycle(
        [
            machines.Channel(x),
            machines.Stroke(
                t, h, [machines.Lead("lead", 1.0, t, np.triu(x), 0.1), machines.Jumps("jumps", x, counts=1)]
            ),
        ],
        equation="universal",
    ),
    "evolve": lambda h, x, baths, t: machines.evolve([machines.Stroke(t, h, baths)], 3 * t, [0, 1]),
    "one_pass": lambda h, x, baths, t: machines.one_pass([machines.Stroke(t, h, baths)], [0, 1]),
    "observe": lambda h, x, baths, t: machines.observe(machines.Stroke(t, h, baths), [0, 1])[:2],
    "reaction_coordinates": _behind_a_mode,
    "tensor": lambda h, x, baths, t: machines.tensor(h, x),
}

_SPECTRA = (dynamics.lorentzian(5.0, 0.5), dynamics.lorentzian(3.0, 0.5))
_MODELS: dict[str, dict[str, Any]] = {
    "four-stroke": {"t_hot": 1.0, "t_cold": 2.0},
    "floquet": {"spectra": _SPECTRA},
    "always-on": {},
    "on-off": {"t_therm": 1.0},
}
_OF_MODELS: dict[str, tuple[Function, tuple[str, ...]]] = {
    "build_model": (lambda model, t: model, tuple(_MODELS)),
    # One qubit and two, with cycles and without: the rest is shared.
    "limit_cycle": (lambda model, t: dynamics.limit_cycle(model), ("floquet", "on-off")),
    "settling_time": (lambda model, t: dynamics.settling_time(model), ("four-stroke", "always-on")),
    "evolve": (dynamics.evolve, ("four-stroke", "always-on")),
    "to_strokes": (
        lambda model, t: [stroke.hamiltonian for stroke in dynamics.to_strokes(model)],
        ("on-off",),
    ),
    "cycle_by_cycle": (lambda model, t: dynamics.cycle_by_cycle(model, 3), ("on-off",)),
}


def resolve(name: str) -> Function:
    """The public function that an entry's name starts with."""
    return operator.attrgetter(name.split()[0])(oj)


FUNCTIONS: dict[str, Function] = {
    **{part + name: resolve(part + name) for part, names in _BROADCASTING.items() for name in names.split()},
    "four_stroke.optimize optax": functools.partial(oj.four_stroke.optimize, method="optax"),
    "on_off.optimize optax": functools.partial(oj.on_off.optimize, method="optax"),
    **{f"sensitivity {name}": functools.partial(_sensitivity, name) for name in oj.engines.NAMES},
    **{f"minimize in {count} variables": _minimize(count) for count in (1, 3)},
    "engines.cycle.over_temperature": cycle.over_temperature,
    "dynamics.pulsed with baths on": functools.partial(dynamics.pulsed, baths_on=True),
    "dynamics.lorentzian": lambda center, width, omega: dynamics.lorentzian(center, width)(omega),
    **{
        f"dynamics.{name} {engine}": _of_model(function, engine, **_MODELS[engine])
        for name, (function, engines) in _OF_MODELS.items()
        for engine in engines
    },
    **{f"machines.{name}": _of_qubit(function) for name, function in _OF_QUBITS.items()},
    "machines.steady_state of oscillators": _oscillators,
    "machines.limit_cycle of an oscillator": _oscillator_cycle,
    "machines.ohmic": jax.vmap(lambda strength, cutoff, omega: machines.ohmic(strength, cutoff)(omega)),
    "machines.resonator": jax.vmap(lambda center, quality, omega: machines.resonator(center, quality)(omega)),
    "machines.bosonic": jax.vmap(lambda density, beta, omega: machines.bosonic(density, beta)(omega)),
}


def arguments(function: Function, points: int, dtype: Any, **placement: Any) -> list[jax.ShapeDtypeStruct]:
    """What to trace a function with."""
    required = [p for p in inspect.signature(function).parameters.values() if p.default is p.empty]
    return [jax.ShapeDtypeStruct((points,), dtype, **placement) for _ in required]

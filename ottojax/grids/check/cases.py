"""What is run: the engines that have an optimum to find, and one machine for each way of solving.

A call outside `jit` and `vmap` is compiled in its own way, so some cases are also run like that.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ottojax import machines
from ottojax.engines import four_stroke, on_off
from ottojax.machines import Bath, Stroke
from ottojax.numerics.optimisation.descent import minimize

Values = list[Float[Array, " points"]]
Answer = tuple[Values, Bool[Array, " points"]]  # with `converged`

TOLERANCES = (2e-9, 2e-3)

# These are exact in float32, and so leave the precision to the parameters.
N, X, A = (
    np.asarray(matrix, np.float32) for matrix in (machines.NUMBER, machines.SIGMA_X, machines.lowering())
)


class Case(NamedTuple):
    """A function of two arrays of numbers between 0 and 1.

    Attributes:
        function: Gives values that are nowhere near zero, so that each has a relative error.
        points: How many it gets.
        tolerances: For float64 and float32. They are twice what the manual promises of either result.
        is_eager: Whether it is called as it is, with no `jit` around it.
    """

    function: Callable[[Array, Array], Answer]
    points: int
    tolerances: tuple[float, float] = TOLERANCES
    is_eager: bool = False


def _engine(optimize: Callable[..., tuple[Array, ...]], method: str) -> Callable[[Array, Array], Answer]:
    def function(u: Array, v: Array) -> Answer:
        # Products only, since a device's own power function would move the arguments.
        s, kappa = 1e-2 + 1e3 * u * u * u * u, 1e-2 + 0.99 * v * v
        best, slope = jax.jvp(lambda s: optimize(s, kappa, method), (s,), (jnp.ones_like(s),))
        return [*best[:-1], slope[0]], best[-1]

    return function


def _optimum(u: Array, v: Array) -> Answer:
    best = four_stroke.optimize(1e-2 + 1e3 * u * u, 1e-2 + 0.99 * v)
    return list(best[:-1]), best.converged


def _minimum(u: Array, v: Array) -> Answer:
    best = minimize(lambda x: (1 + u) * x + (1 + v) / x, 1 + u)
    return [best.x, best.value], best.converged


def _eager(point: Callable[[Array, Array], Answer], tolerances: tuple[float, float] = TOLERANCES) -> Case:
    """The case of a single call with plain scalars."""

    def function(u: Array, v: Array) -> Answer:
        return jax.tree.map(lambda x: x[None], point(u[0], v[0]))

    return Case(function, 1, tolerances, is_eager=True)


def _on_each(matrix: np.ndarray, count: int) -> list[np.ndarray]:
    return [np.asarray(x, np.float32) for x in machines.on_each(matrix, count)]


def _answer(flows: machines.Flows) -> Answer:
    noise = [] if flows.variances is None else [flows.variances["hot"]]
    return [flows.currents["hot"], *noise], flows.converged


def _pair(u: Array, v: Array, equation: str = "secular") -> machines.Flows:
    (n1, n2), (x1, x2) = _on_each(N, 2), _on_each(X, 2)
    baths = [Bath("hot", 0.2, x1, 0.1), Bath("cold", 2.0, x2, 0.1)]
    return machines.steady_state(
        n1 + (0.6 + u / 4) * n2 + (0.2 + v / 8) * (x1 @ x2), baths, True, equation=equation
    )


def _gradient(u: Array, v: Array) -> Answer:
    def current(v: Array) -> tuple[Array, Array]:
        flows = _pair(u, v)
        return flows.currents["hot"] + v / 100, flows.converged

    slope, converged = jax.grad(current, has_aux=True)(v)
    return [slope], converged


def _dot_and_gate(u: Array, v: Array) -> Answer:
    leads = [machines.Lead("hot", 0.2, 0.0, A, 0.5 + v), machines.Jumps("loss", A / 2)]
    reset = machines.Channel([A, A @ A.T], "cold", hamiltonian=N)
    return _answer(machines.limit_cycle([Stroke(1.0, (1 + u) * N, leads), reset], True))


def _driven(u: Array, v: Array) -> Stroke:
    baths = [Bath("hot", 0.2, X, 0.05), Bath("cold", 3.0, X, 0.05)]
    return Stroke(2 * np.pi, lambda t: (1.3 + u / 4) * N + (0.1 + v / 8) * jnp.cos(t) * X, baths)


def _evolution(u: Array, v: Array, method: str | None = None) -> Answer:
    stroke = Stroke(np.inf, (1 + u) * N + v * X, [Bath("hot", 0.2, X, 0.5)])
    run = machines.evolve(stroke, 3.0, [1, 0], method=method)
    return [run.heat["hot"], run.populations[1]], run.converged


def _chain(u: Array, v: Array) -> Answer:
    n, x, a = (_on_each(matrix, 6) for matrix in (N, X, A))
    hopping = sum(a[k].T @ a[k + 1] + a[k + 1].T @ a[k] for k in range(5))
    baths = [Bath("hot", 0.2, x[0], 0.5, n[0]), Bath("cold", 2.0, x[-1], 0.5, n[-1])]
    return _answer(machines.steady_state(sum(n) + (0.3 + u / 8) * hopping + (0.1 + v / 8) * x[2], baths))


def _oscillators(u: Array, v: Array) -> Answer:
    q, p = machines.quadratures(2)
    hamiltonian = (
        p[0] @ p[0] + p[1] @ p[1] + q[0] @ q[0] + (1 + u) * q[1] @ q[1] + (0.5 + v / 4) * q[0] @ q[1]
    ) / 2
    return _answer(
        machines.steady_state(hamiltonian, [Bath("hot", 0.2, q[0], 1.0), Bath("cold", 1.0, q[1], 0.3)], True)
    )


CASES = {
    "four-stroke": Case(_engine(four_stroke.optimize, "root"), 2**20, (2e-12, 2e-4)),
    "on-off": Case(_engine(on_off.optimize, "root"), 2**20, (2e-12, 2e-4)),
    "optax": Case(_engine(four_stroke.optimize, "optax"), 2**18, (2e-8, 2e-3)),
    "steady state": Case(jax.vmap(lambda u, v: _answer(_pair(u, v))), 2**14),
    "gradient": Case(jax.vmap(_gradient), 2**12),
    "redfield": Case(jax.vmap(lambda u, v: _answer(_pair(u, v, "redfield"))), 2**12),
    "lead and channel": Case(jax.vmap(_dot_and_gate), 2**14),
    "driven": Case(jax.vmap(lambda u, v: _answer(machines.limit_cycle(_driven(u, v)))), 2**8, (2e-8, 2e-3)),
    "floquet": Case(
        jax.vmap(lambda u, v: _answer(machines.limit_cycle(_driven(u, v), equation="floquet"))),
        2**8,
        (2e-8, 2e-3),
    ),
    "evolve": Case(jax.vmap(_evolution), 2**14),
    "64 levels": Case(jax.vmap(_chain), 2),
    "oscillators": Case(jax.vmap(_oscillators), 2**12),
    "eager four-stroke": Case(_optimum, 2**20, (2e-12, 2e-4), is_eager=True),
    "eager minimize": _eager(_minimum, (2e-8, 2e-3)),
    "eager gradient": _eager(_gradient),
    "eager driven": _eager(lambda u, v: _answer(machines.limit_cycle(_driven(u, v))), (2e-8, 2e-3)),
    "eager iterative": _eager(lambda u, v: _evolution(u, v, "iterative"), (2e-8, 2e-3)),
}

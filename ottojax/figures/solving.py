"""Evaluate the engines for the figures, with one compilation of each function in the whole run."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ottojax import engines
from ottojax.compiler.batches import in_batches
from ottojax.engines import rivalry
from ottojax.figures.recipe import converged


def finite(what: str, values: np.ndarray) -> np.ndarray:
    """The values of a function that reports failure as NaN, or ArithmeticError if it did."""
    if failed := np.count_nonzero(~np.isfinite(values)):
        raise ArithmeticError(f"{what}: {failed} of {values.size} points did not converge")
    return values


def optimum(name: str, s: ArrayLike, kappa: ArrayLike = 1.0, method: str | None = None) -> Any:
    """An engine's `optimize`, converged at every point. An engine that does not depend on κ ignores it."""
    engine = engines.get(name)

    def solve(s: np.ndarray, kappa: np.ndarray) -> Any:
        return engine.solve(*(s, kappa)[: len(engine.parameters)], method=method)

    return converged(f"{name} engine, {engine.method(method)} method", in_batches(solve, s, kappa))


def crossover(kappa: ArrayLike) -> np.ndarray:
    """The s above which on-off beats always-on, converged at every point."""
    return finite("crossover", in_batches(rivalry.crossover, kappa))


class Agreement(NamedTuple):
    """The largest relative differences between the optax method and the root method."""

    time: float
    durations: float

    def __str__(self) -> str:
        return f"optax and root differ by {self.time:.1e} in S, {self.durations:.1e} in durations"


def worst(agreements: Iterable[Agreement]) -> Agreement:
    """The largest of each difference."""
    return Agreement(*map(max, zip(*agreements, strict=True)))


def by_optax(name: str, s: ArrayLike, kappa: ArrayLike) -> tuple[Any, Agreement]:
    """The optimum by descent on the paper's expression, and how far the root method lies from it."""
    found, check = optimum(name, s, kappa, "optax"), optimum(name, s, kappa, "root")

    def gap(field: str) -> float:
        return float(np.max(abs(getattr(found, field) / getattr(check, field) - 1)))

    return found, Agreement(gap("time"), max(gap(each.name) for each in engines.get(name).durations))


def bisect(function: Callable[[np.ndarray], np.ndarray], low: ArrayLike, high: ArrayLike) -> np.ndarray:
    """The point in each interval at which a function changes sign, to rounding."""
    low, high = np.asarray(low, float), np.asarray(high, float)
    sign = np.sign(function(low))
    if not np.all(sign * function(high) < 0):
        raise ArithmeticError(f"no change of sign between {low} and {high}")
    for _ in range(53):
        middle = (low + high) / 2
        same = np.sign(function(middle)) == sign
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return (low + high) / 2

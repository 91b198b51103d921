"""The paper's quantitative claims, each with a measurement. Those that need a condition come last."""

from collections.abc import Iterator
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from ottojax import engines
from ottojax.compiler.batches import in_batches
from ottojax.figures import poles
from ottojax.figures.paper.measurements import (
    best_time,
    by_minimize,
    by_physical_optimum,
    exponent,
    expression,
    mirror_gap,
)
from ottojax.figures.solving import bisect

# A limit is taken at a finite point, so it is met to a few digits. An identity is met to rounding.
LIMIT, ROUNDING = 1e-3, 1e-12

_S, _KAPPA = np.geomspace(1e-6, 1e6, 97), np.geomspace(1e-4, 1, 33)[:, None]
_GRID = "s from 1e-6 to 1e6, κ from 1e-4 to 1"
_STROKES = ("four-stroke", "on-off")


class Claim(NamedTuple):
    """The paper has `quantity relation paper`, and the run found `measured` at the point `where`."""

    engine: str
    quantity: str
    where: str
    relation: Literal["=", "≥", "<", ">"]
    paper: float
    measured: Any
    condition: str = ""

    @property
    def holds(self) -> bool:
        """Whether the measurement bears the claim out."""
        gap = float(self.measured) - self.paper
        close = abs(gap) <= (LIMIT * abs(self.paper) or ROUNDING)
        return {"=": close, "≥": gap >= 0, "<": gap < 0, ">": gap > 0}[self.relation]


def _floor(name: str, kappa: float) -> float:
    return 1 + kappa if name == "four-stroke" else 1


def _prefactor(name: str, kappa: float) -> float:
    """The paper's coefficient of s^(2/3)."""
    return (9 / 32 * kappa * (1 + kappa) ** 2 if name == "four-stroke" else 9 / 16) ** (1 / 3)


def _excess(name: str, kappa: Any, s: Any) -> np.ndarray:
    return best_time(name, s, kappa) - _floor(name, kappa)


def _bounds() -> Iterator[Claim]:
    for name in _STROKES:
        yield Claim(name, "Smallest S", _GRID, "≥", 1, best_time(name, _S, _KAPPA).min())
    yield Claim(
        "floquet",
        "Smallest S",
        "s from 0.3 to 3",
        "≥",
        1,
        best_time("floquet", np.geomspace(0.3, 3, 4096)).min(),
    )
    yield Claim(
        "always-on", "Smallest S", "s from 0 to 1e6", "≥", 1, best_time("always-on", np.r_[0, _S]).min()
    )
    above = best_time("four-stroke", _S, _KAPPA) / (1 + _KAPPA)
    yield Claim("four-stroke", "Smallest S/(1 + κ)", _GRID, "≥", 1, above.min())


def _fast_drive(name: str, kappa: float) -> Iterator[Claim]:
    claim, excess, at = partial(Claim, name), partial(_excess, name, kappa), f"κ = {kappa:g}, s"
    floor, prefactor = "S − 1 − κ" if name == "four-stroke" else "S − 1", _prefactor(name, kappa)
    yield claim("Limit of S", f"{at} = 1e-12", "=", _floor(name, kappa), best_time(name, 1e-12, kappa))
    yield claim(f"Exponent of {floor}", f"{at} from 1e-10 to 1e-9", "=", 2 / 3, exponent(excess, 1e-10))
    yield claim("Coefficient of s^(2/3)", f"{at} = 1e-9", "=", prefactor, excess(1e-9) / 1e-9 ** (2 / 3))
    rest = exponent(lambda s: excess(s) - prefactor * s ** (2 / 3), 1e-7)
    yield claim("Exponent of the next term", f"{at} from 1e-7 to 1e-6", "=", 4 / 3, rest)


def _slow_drive() -> Iterator[Claim]:
    for name in _STROKES:
        for kappa in (1, 0.5):
            time, at = partial(best_time, name, kappa=kappa), f"κ = {kappa:g}, s"
            yield Claim(name, "Exponent of S", f"{at} from 1e8 to 1e9", "=", 1, exponent(time, 1e8))
            yield Claim(name, "S/s", f"{at} = 1e9", "=", kappa / 2, time(1e9) / 1e9)
    for name, coefficient in (("floquet", 4), ("always-on", 1 / np.pi**2)):
        time = partial(best_time, name)
        yield Claim(name, "Exponent of S", "s from 1e4 to 1e5", "=", 2, exponent(time, 1e4))
        yield Claim(name, "S/s²", "s = 1e5", "=", coefficient, time(1e5) / 1e10)
    yield Claim("floquet", "S − 4s²", "s = 100", "=", 1, best_time("floquet", 100) - 4 * 100**2)
    rest = exponent(lambda s: best_time("floquet", s) - 1 - 4 * s**2, 20)
    yield Claim("floquet", "Exponent of S − 1 − 4s²", "s from 20 to 200", "=", -2, rest)


def _poles() -> Iterator[Claim]:
    places = poles.first(6)
    inverse = 1 / in_batches(engines.get("floquet").optimize, places).time
    yield Claim("floquet", "Largest 1/S", "the first six zeros of J₁(1/s)", "=", 0, inverse.max())
    yield Claim("floquet", "Largest s of a pole", "the first zero of J₁(1/s)", "<", 1, places.max())


def _unequal_baths() -> Iterator[Claim]:
    kappa, at = 1e-8, "κ = 1e-8, s = 1"
    times = {name: best_time(name, 1, kappa) for name in _STROKES}
    for name, time in times.items():
        yield Claim(name, "Limit of S", at, "=", 1, time)
        yield Claim(name, "Coefficient of √(κs)", at, "=", 1, (time - 1) / kappa**0.5)
        third = (best_time(name, 100, kappa) - 1 - (100 * kappa) ** 0.5) / (100 * kappa)
        yield Claim(name, "Coefficient of κs", "κ = 1e-8, s = 100", "=", 1 / 3, third)
    ratio = (times["on-off"] - 1) / (times["four-stroke"] - 1)
    yield Claim("on-off", "S − 1, over that of four-stroke", at, "=", 1, ratio)

    s, hot, cold = 1, 2, 5
    for sigma, limit, symbols in (
        (1e-8, (s + cold) / hot, "(s + s_c)/s_h"),
        (1e8, (s + hot) / cold, "(s + s_h)/s_c"),
    ):
        found, at = expression("four-stroke", s, sigma, (hot, cold)), f"σ = {sigma:g}, s = {s}"
        yield Claim(
            "four-stroke",
            f"S − 1 = {symbols}, unoptimised",
            f"{at}, s_h = {hot}, s_c = {cold}",
            "=",
            limit,
            found - 1,
        )
        found = expression("on-off", s, sigma, (cold,))
        yield Claim("on-off", "S − 1 = s/s_hc, unoptimised", f"{at}, s_hc = {cold}", "=", s / cold, found - 1)


def _symmetry() -> Iterator[Claim]:
    s, sigma, at = (
        np.geomspace(0.01, 100, 9),
        np.geomspace(1.1, 10, 6),
        "s from 0.01 to 100, σ from 1.1 to 10",
    )
    for name in _STROKES:
        for through, solve in (("optimize_physical", by_physical_optimum), ("minimize", by_minimize)):
            gap = mirror_gap(partial(solve, name), s, sigma)
            yield Claim(name, f"Largest relative change of S, by `{through}`", at, "=", 0, gap)


def _ratio(s: Any, kappa: Any) -> np.ndarray:
    return best_time("on-off", s, kappa) / best_time("always-on", s)


def _rivalry() -> Iterator[Claim]:
    claim, at = partial(Claim, "on-off"), "κ from 1e-4 to 1, s"
    yield claim("Smallest R: always-on wins somewhere", f"{at} = 0.1", ">", 1, _ratio(0.1, _KAPPA).min())
    yield claim(
        "Largest R: on-off wins at large s", f"{at} from 10 to 1e6", "<", 1, _ratio(_S[_S > 9], _KAPPA).max()
    )
    yield claim("Exponent of R", "κ = 1, s from 1e8 to 1e9", "=", -1, exponent(partial(_ratio, kappa=1), 1e8))


def _conditional() -> Iterator[Claim]:
    def prefactors(kappa: Any) -> np.ndarray:
        return _excess("on-off", kappa, 1e-9) / _excess("four-stroke", kappa, 1e-9)

    even = bisect(lambda kappa: prefactors(kappa) - 1, 0.1, 1)
    for kappa in (1, 0.5):
        quantity, at = "Coefficient of s^(2/3), over that of four-stroke", f"κ = {kappa:g}, s = 1e-9"
        yield Claim("on-off", quantity, at, "<", 1, prefactors(kappa), f"κ > {even:.4f}")
    for name, scale in (("four-stroke", "κ"), ("on-off", "κ³")):
        found = exponent(partial(_excess, name, 1e-4), 1e-2)
        yield Claim(
            name,
            "Exponent of S above its floor",
            "κ = 1e-4, s from 0.01 to 0.1",
            "=",
            2 / 3,
            found,
            f"s ≪ {scale}, not only s ≪ 1",
        )
        found = (best_time(name, 1e-9, 0.01) - 1) / 1e-11**0.5
        yield Claim(
            name, "Coefficient of √(κs)", "κ = 0.01, s = 1e-9", "=", 1, found, f"s ≫ {scale}, not only κs ≪ 1"
        )


def measure() -> dict[str, list[Claim]]:
    """Every claim, by the title of its group."""
    groups = {
        "Lower bounds": _bounds(),
        "Fast drive, s → 0": (x for name in _STROKES for kappa in (1, 0.5) for x in _fast_drive(name, kappa)),
        "Slow drive, s → ∞": _slow_drive(),
        "Poles": _poles(),
        "Very unequal baths, κ → 0": _unequal_baths(),
        "Exchanging the baths, σ → 1/σ": _symmetry(),
        "The ratio R of on-off to always-on": _rivalry(),
        "Claims that need a condition which the paper does not state": _conditional(),
    }
    return {title: list(claims) for title, claims in groups.items()}

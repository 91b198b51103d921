"""Steady states of hundreds of levels, against QuTiP's methods for sparse matrices."""

import functools
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import qutip
from jax import Array

from bench.contender import Contender
from ottojax import machines
from ottojax.plots import style

# QuTiP's default, which is the same with its rows reordered, and the quickest of its iterative solvers here.
_SOLVERS = {"direct": {}, "BiCGSTAB": {"solver": "bicgstab", "rtol": 1e-12, "atol": 1e-14}}


class Case(NamedTuple):
    """H = bare + Σ strength × link. QuTiP's direct solver is left out where it would take minutes."""

    name: str
    bare: np.ndarray
    links: np.ndarray
    strengths: np.ndarray
    baths: list[machines.Bath]
    conserved: np.ndarray | None = None
    is_direct_too: bool = True

    def hamiltonian(self, strengths: np.ndarray | Array) -> np.ndarray | Array:
        return self.bare + (strengths[:, None, None] * self.links).sum(axis=0)


def _chain(sites: int, field: float) -> Case:
    n, x, a = (machines.on_each(o, sites) for o in (machines.NUMBER, machines.SIGMA_X, machines.lowering()))
    bare = sum(n) + 0.15 * sum(n[k] @ n[k + 1] for k in range(sites - 1)) + field * sum(x)
    links = np.array([a[k].T @ a[k + 1] + a[k + 1].T @ a[k] for k in range(sites - 1)])
    baths = [machines.Bath("hot", 0.5, x[0], 0.1, n[0]), machines.Bath("cold", 2.0, x[-1], 0.1, n[-1])]
    name, conserved = ("Chain with a field", None) if field else ("Chain", sum(n))
    return Case(name, bare, links, np.full(sites - 1, 0.1), baths, conserved, sites <= (6 if field else 7))


def _three_modes() -> Case:
    a, b, c = machines.on_each(machines.lowering(5), 3)
    modes = ("hot", 0.3, c, 3), ("room", 0.8, b, 4), ("cold", 1.0, a, 1)
    baths = [machines.Bath(name, beta, x + x.T, 0.05, gap * x.T @ x) for name, beta, x, gap in modes]
    link, conserved = b.T @ a @ c, a.T @ a + 11 * b.T @ b + 10 * c.T @ c
    return Case("Three modes", 0 * link, (link + link.T)[None], np.array([0.02]), baths, conserved)


def _ours(case: Case, strengths: np.ndarray | Array, conserved: np.ndarray | None = None) -> Array:
    flows = machines.steady_state(case.hamiltonian(strengths), case.baths, conserved=conserved)
    return jnp.where(flows.converged, flows.currents["hot"], jnp.nan)


def _with_qutip(case: Case, options: dict) -> Callable[[], float]:
    """Its operators are made beforehand, while ottojax checks and converts its own in every call."""
    jumps, heat = [], 0
    for bath in case.baths:
        energies, coupling = np.diag(bath.hamiltonian), np.asarray(bath.coupling)
        gaps = (energies[:, None] - energies).round(9)
        for gap in np.unique(gaps[coupling != 0]):
            rate = bath.rate / (1 + np.exp(bath.beta * gap))
            jumps.append(qutip.Qobj(np.sqrt(rate) * np.where(gaps == gap, coupling, 0)).to("csr"))
            heat += gap * jumps[-1].dag() * jumps[-1] if bath.name == "hot" else 0
    hamiltonian = qutip.Qobj(case.hamiltonian(case.strengths)).to("csr")
    return lambda: qutip.expect(heat, qutip.steadystate(hamiltonian, jumps, **options)).real


def _contenders(case: Case) -> dict[str, Contender]:
    traced = functools.partial(_ours, case, conserved=case.conserved)
    calls = {
        "ottojax": lambda: _ours(case, case.strengths),
        "value": functools.partial(jax.jit(traced), case.strengths),
        "gradient": functools.partial(jax.jit(jax.value_and_grad(traced)), case.strengths),
        **{name: _with_qutip(case, options) for name, options in _SOLVERS.items()},
    }
    if not case.is_direct_too:
        del calls["direct"]
    return {name: Contender(name, call, ()) for name, call in calls.items()}


def _race(case: Case, rounds: int) -> dict[str, Contender]:
    contenders = _contenders(case)
    jax.clear_caches()
    for contender in contenders.values():
        [contender.first_call] = contender.timed(1)
    for _ in range(rounds):
        for contender in contenders.values():
            quickest = min(contender.seconds, default=contender.first_call)
            contender.seconds += contender.timed(5 if quickest < 0.2 else 1)
    return contenders


def table(rounds: int, path: Path) -> str:
    """The table, and a plot of time against levels."""
    cases = [*(_chain(sites, 0) for sites in range(4, 10)), *(_chain(sites, 0.2) for sites in range(4, 9))]
    lines = [
        "| Machine | levels | seconds | first call | QuTiP direct, times that | BiCGSTAB | its difference "
        "| gradient over value |",
        "| --- | --: | --: | --: | --: | --: | --: | --: |",
    ]
    curves: dict[str, dict[str, list[tuple[int, float]]]] = {}
    for case in [*cases, _three_modes()]:
        found, levels = _race(case, rounds), len(case.bare)
        time = {name: statistics.median(contender.seconds) for name, contender in found.items()}
        time["first call"] = found["ottojax"].first_call
        ratios = [f"{time[name] / time['ottojax']:.3g}" if name in time else "" for name in _SOLVERS]
        difference = abs(found["BiCGSTAB"].call() / found["ottojax"].call() - 1)
        cells = [case.name, str(levels), f"{time['ottojax']:.3g}", f"{time['first call']:.1f}", *ratios]
        lines.append(f"| {' | '.join(cells)} | {difference:.0e} | {time['gradient'] / time['value']:.1f} |")
        for name, seconds in time.items():
            curves.setdefault(case.name, {}).setdefault(name, []).append((levels, seconds))
    _plot({name: curves[name] for name in ("Chain", "Chain with a field")}, path)
    return "\n".join(lines) + "\n"


def _plot(curves: dict[str, dict[str, list[tuple[int, float]]]], path: Path) -> None:
    looks = {
        "ottojax": ("ottojax", style.BLUE, "o-"),
        "first call": ("ottojax, first call", style.BLUE, "o:"),
        "direct": ("QuTiP, direct", style.GREY, "s-"),
        "BiCGSTAB": ("QuTiP, BiCGSTAB", style.GREY, "^--"),
    }
    with style.context():
        figure = style.new_figure(style.PAGE, 3.0)
        panels = figure.subplots(1, len(curves), sharey=True)
        for axes, (title, times) in zip(panels, curves.items(), strict=True):
            for name, (label, colour, line) in looks.items():
                fill = "white" if name == "first call" else colour
                axes.loglog(*zip(*times[name], strict=True), line, color=colour, mfc=fill, ms=4, label=label)
            levels = [count for count, _ in times["ottojax"]]
            axes.set(title=title, xlabel="Levels")
            axes.set_xticks(levels, map(str, levels))
            axes.set_xticks([], minor=True)
        panels[0].set_ylabel("Seconds for one steady state")
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=len(looks))
        style.save(figure, path)

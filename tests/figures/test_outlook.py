"""The figures that are made on request: their machines, and the tables that are committed."""

from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

from ottojax import figures
from ottojax.figures import registry
from ottojax.figures.beyond import friction, memory, noise
from tests.figures import exact

RESULTS = Path(__file__).parents[2] / "results"


def read(name):
    return np.genfromtxt(RESULTS / f"outlook_{name}.csv", delimiter=",", names=True)


def excited(x):
    return 1 / (1 + np.exp(x))


def test_they_are_made_only_on_request():
    assert registry.select(None) == list(figures.NAMES)
    assert registry.select(["outlook", "cycle"]) == list(figures.ON_REQUEST)
    assert all(registry.get(name).draw and (RESULTS / f"{name}.png").exists() for name in figures.ON_REQUEST)


def flip_chance(field, t_ramp):
    """That a ramp takes the ground state to the excited one, from Schrödinger's equation."""
    start, end = np.sqrt(np.array([25, 9]) - field**2)

    def h(x):
        omega = start + (end - start) * x
        return np.array([[omega, field], [field, -omega]]) / 2

    ground, upper = np.linalg.eigh(h(0))[1][:, 0] + 0j, np.linalg.eigh(h(1))[1][:, 1]
    run = solve_ivp(
        lambda x, psi: -1j * t_ramp * h(x) @ psi, (0, 1), ground, "DOP853", rtol=1e-12, atol=1e-14
    )
    return abs(upper @ run.y[:, -1]) ** 2


def with_friction(flip, t_ramp, t_hot, t_cold):
    """S* from the populations after each bath."""
    (hot, cold), (a, b) = excited(np.array([0.5, 3])), np.exp([-t_hot / 20, -t_cold / 60])
    keep = 1 - 2 * flip
    x, y = np.linalg.solve(
        [[1, -a * keep], [-b * keep, 1]], [hot + a * (flip - hot), cold + b * (flip - cold)]
    )
    work = 5 * (x - flip - keep * y) + 3 * (y - flip - keep * x)
    return 2 * (hot - cold) / work * (2 * t_ramp + t_hot + t_cold) / 80


def test_friction_vanishes_with_the_field():
    unit, cycle = np.sqrt(20 * 60), jax.jit(friction.cycle)
    time, *strokes = map(
        float, exact.stationary(lambda *x: exact.four_stroke(3 / unit, 3**0.5, *x), 0.5, 0.9)
    )
    schedule = [1.5, *(float(x * unit) for x in strokes)]
    paper, rough = cycle(0.0, *schedule), cycle(2.0, *schedule)
    assert paper.converged & rough.converged
    assert float(paper.time) == pytest.approx(time, rel=1e-8)
    assert float(rough.time) == pytest.approx(with_friction(flip_chance(2.0, 1.5), *schedule), rel=1e-8)


@pytest.mark.parametrize("index", [5, 13, 17, 49])
def test_no_other_ramp_beats_the_tabulated_one(index):
    field, time, *schedule, _ = read("friction")[index].tolist()
    assert time == pytest.approx(with_friction(flip_chance(field, schedule[0]), *schedule), rel=1e-8)
    for t_ramp in (0, 0.7, 0.99 * schedule[0], 1.01 * schedule[0], 1.5, 3):
        flip = flip_chance(field, t_ramp)
        rival = minimize(lambda x, f=flip, t=t_ramp: -1 / with_friction(f, t, *np.exp(x)), [3, 3.5])
        assert -1 / rival.fun > time * (1 - 1e-8)


def test_memory_vanishes_with_broad_resonators():
    found = memory.point(np.float64(3), np.float64(1e4), memory.QUANTA)
    assert found.converged
    # What is left is the truncation, and the memory of 1e-4 τ.
    assert float(found.time) == pytest.approx(float(exact.always_on(3)), rel=1e-3)


def test_the_truncation_closes_in_on_qutip():
    table = read("memory_truncation")
    # From qutip.steadystate, with 5 levels in the hot resonator and 4 in the cold one.
    for s, expected in ((1, 5.810630), (10, 6.089454)):
        errors = abs(table["time"][(table["s"] == s) & (table["linewidth"] == 1)] / expected - 1)
        assert (errors[1:] < errors[:-1] / 5).all()
        assert errors[-1] < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["four-stroke", "always-on"])
def test_the_noisy_engines_have_the_papers_time(name):
    s = np.array([0.1, 3.0, 80.0])
    found = noise.fastest(name, s, np.array(1.0))
    if name == "always-on":
        np.testing.assert_allclose(found.time, 1 + (s / np.pi) ** 2, rtol=1e-9)
    else:  # with equal baths, on-off's expression at half the s gives half the time
        np.testing.assert_allclose(
            found.time, [2 * float(exact.best_wait(x / 2, 1)[0]) for x in s], rtol=1e-9
        )


@pytest.mark.parametrize(
    ("name", "time", "lowest"),
    [
        ("floquet", exact.floquet, 1 / 2),  # one qubit's rate equation
        ("always_on", exact.always_on, 25 / 32),  # a double dot, whose least Fano factor is 7/32
        ("on_off", lambda s: exact.best_wait(s, 1)[0], 1),  # a swap of two thermal qubits
        ("four_stroke", lambda s: 2 * exact.best_wait(s / 2, 1)[0], 1),
    ],
)
def test_the_noise_tables_meet_the_known_limits(name, time, lowest):
    table = read(f"noise_{name}")
    for row in table[::100]:
        assert row["time"] == pytest.approx(float(time(row["s"])), rel=1e-9)
    # Q = A coth(A/2) − C A δp, where C depends on the schedule and not on the temperatures.
    affinity, bias = table["beta_omega_cold"] - 0.1, excited(0.1) - excited(table["beta_omega_cold"])
    c = (1 / np.tanh(affinity / 2) - table["uncertainty_ratio"] / affinity) / bias
    assert np.ptp(c.reshape(-1, np.unique(table["s"]).size), axis=0).max() < 1e-6
    assert lowest - 0.01 < c.max() < lowest + 1e-6

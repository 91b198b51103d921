"""The committed tables of the best cycles, against QuTiP, known values and a small search."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import qutip
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from ottojax.figures.beyond import cooling_front, pulsed_baths
from tests.figures import exact

RESULTS = Path(__file__).parents[2] / "results"


def read(name):
    return np.genfromtxt(RESULTS / f"cycle_{name}.csv", delimiter=",", names=True, dtype=None)


def excited(x):
    return 1 / (1 + np.exp(x))


def currents(steps):
    """Each bath's mean heat. A step is a duration, H, and each bath's lowering operator, ω, β and rate."""
    total, period = None, 0
    for duration, hamiltonian, baths in steps:
        jumps, meters = [], []
        for lower, omega, beta, rate in baths:
            up, down = rate * excited(beta * omega), rate * excited(-beta * omega)
            jumps += [up**0.5 * lower.dag(), down**0.5 * lower]
            meters.append(omega * (up * lower * lower.dag() - down * lower.dag() * lower).full().ravel())
        generator = np.pad(
            np.vstack([qutip.liouvillian(hamiltonian, jumps).full(), meters]), ((0, 0), (0, 2))
        )
        step = expm(duration * generator)
        total, period = step if total is None else step @ total, period + duration
    values, vectors = np.linalg.eig(total[:-2, :-2])
    state = vectors[:, abs(values - 1).argmin()]
    return (total[-2:, :-2] @ state / state[:: hamiltonian.shape[0] + 1].sum()).real / period


def refrigerator_step(duration, u):
    hamiltonian = -(0.12 * qutip.sigmax() + u * qutip.sigmaz())
    (low, high), (ground, upper) = hamiltonian.eigenstates()
    omega, baths = high - low, []
    for beta, resonance in ((1 / 0.3, 2 * np.hypot(0.12, 0.5)), (1 / 0.15, 0.24)):
        rate = omega / 2 / np.tanh(beta * omega / 2) / (1 + 16 * (omega / resonance - resonance / omega) ** 2)
        baths.append((ground * upper.dag(), omega, beta, rate))
    return duration, hamiltonian, baths


def engine_time(s, kappa, steps):
    """S* of steps of a duration, a drive and two contacts, at other temperatures than the searches had."""
    sigma = float(exact.sigma_of(kappa))
    a, b = qutip.destroy(2) & qutip.qeye(2), qutip.qeye(2) & qutip.destroy(2)
    exchange = np.pi / s / 2 * (a * b.dag() + a.dag() * b)
    heat = currents(
        (duration, drive * exchange, [(a, 2, 0.4, hot * sigma), (b, 1, 2, cold / sigma)])
        for duration, drive, hot, cold in steps
    )
    return (excited(0.8) - excited(2)) / heat.sum() * kappa / 2


def family_time(s, kappa, both, cold, neither):
    both = 1 if np.isinf(both) else both  # a steady state is a limit cycle of any period
    return engine_time(s, kappa, [(both, 1, 1, 1), (cold, 1, 0, 1), (neither, 1, 0, 0), (cold, 1, 0, 1)])


def test_qutip_gives_every_refrigerator_its_flows():
    steps = read("refrigerator_steps")
    assert ((steps["u"] >= 0) & (steps["u"] <= 0.75)).all()
    for name, *row in read("refrigerator").tolist():
        own = steps[steps["cycle"] == name]
        hot, cold = currents(map(refrigerator_step, own["duration"], own["u"]))
        entropy = -hot / 0.3 - cold / 0.15
        expected = cold, cold / -(hot + cold), entropy, 0.4 * 1510 * cold - 0.6 * 27 * entropy
        assert row == pytest.approx(expected, rel=1e-8)


def test_the_learner_is_beaten_on_its_own_steps():
    table, steps = read("refrigerator"), read("refrigerator_steps")
    *_, most, balanced = table
    np.testing.assert_allclose(steps["duration"][-18 - 38 :], 2 * np.pi / 6.4, rtol=1e-11)
    assert most["cooling"] > 8.85e-4 > cooling_front.LEARNER_MOST_COOLING
    # Their point gives back the reward that they print beside it.
    cooling, cop = cooling_front.LEARNER_COOLING, cooling_front.LEARNER_COP
    entropy = cooling * ((1 + 1 / cop) / 0.3 - 1 / 0.15)
    assert 0.4 * 1510 * cooling - 0.6 * 27 * entropy == pytest.approx(0.20823298362212025, rel=1e-7)
    assert balanced["cooling"] > cooling
    assert balanced["cop"] > cop
    front = table[:-2]
    assert front["cooling"][0] > 9.5e-4
    assert (np.diff(front["cooling"]) < 0).all()
    assert (np.diff(front["cop"]) > 0).all()


def test_the_free_searches_end_on_the_family():
    table, steps = read("winner_map_searches"), read("winner_map_steps")
    np.testing.assert_allclose(table["time"], table["time_family"], rtol=1e-8)
    np.testing.assert_allclose(table["time"][table["kappa"] == 1], [3.7540802927, 14.7680919427], rtol=1e-10)
    for s, kappa, time, _ in table.tolist():
        own = steps[(steps["s"] == s) & (steps["kappa"] == kappa)]
        assert engine_time(s, kappa, [row[2:] for row in own.tolist()]) == pytest.approx(time, rel=1e-8)


@pytest.mark.slow
def test_the_figures_own_search_finds_the_pulsed_baths():
    table = read("winner_map_searches")
    s, kappa, time, _ = table[table["kappa"] == 1][0].tolist()
    found, best = pulsed_baths.search(s, kappa, 2)
    assert best.converged
    assert found == pytest.approx(time, rel=1e-8)
    steps = zip(best.durations, *(best.controls[name] for name in ("drive", "hot", "cold")), strict=True)
    assert engine_time(s, kappa, steps) == pytest.approx(found, rel=1e-8)


@pytest.mark.parametrize(("name", "stride"), [("winner_map", 13), ("winner_map_crossover", 12)])
def test_qutip_confirms_the_map(name, stride):
    for s, kappa, time, paper, gain, *durations in read(name)[::stride].tolist():
        assert family_time(s, kappa, *durations) == pytest.approx(time, rel=1e-7)
        assert paper == pytest.approx(float(min(exact.always_on(s), exact.best_wait(s, kappa)[0])), rel=1e-9)
        assert gain == pytest.approx(paper / time - 1, abs=1e-10)


def test_no_nearby_schedule_is_faster():
    table = read("winner_map")
    for s, kappa, time, _, _, *durations in table[table["gain"] > 0.05][::20].tolist():
        for change in np.vstack([np.eye(3), -np.eye(3)]) * 0.05:
            moved = np.maximum(durations + change * [durations[0], s, s], 0)
            assert family_time(s, kappa, *moved) > time * (1 - 1e-8)


def test_pulsing_pays_once_the_hot_bath_outruns_the_drive():
    table = read("winner_map")
    outruns = table["s"] * pulsed_baths.asymmetry(table["kappa"]) > np.pi
    np.testing.assert_array_equal(table["gain"] > 0, outruns)
    # Under a weak drive the baths take no time, and the best angle has the most sin²(θ/2)/θ.
    weakest = table[(table["s"] == 1000) & (table["kappa"] == 1)][0]
    assert weakest["s_neither"] / 1000 == pytest.approx(2.3311 / np.pi, rel=0.01)


def oscillator_power(pieces):
    """From the equations of motion. The unknowns are σ, 1 and the work."""

    def propagator(duration, omega, slope, contact):
        rate, beta = 0.6 * abs(contact), 1 / 4.98309 if contact > 0 else 2.0

        def change(t, flat):
            w, (qq, qp, pp, one, _) = omega + slope * t, flat.reshape(5, 5)
            thermal = one / 2 / np.tanh(beta * w / 2)
            rows = 2 * qp - rate * (qq - thermal / w), pp - w**2 * qq - rate * qp
            rows += -2 * w**2 * qp - rate * (pp - thermal * w), 0 * one, -w * slope * qq
            return np.ravel(rows)

        run = solve_ivp(change, (0, duration), np.eye(5).ravel(), "DOP853", rtol=1e-12, atol=1e-13)
        return run.y[:, -1].reshape(5, 5)

    whole = np.linalg.multi_dot([propagator(*piece[2:]) for piece in pieces.tolist()[::-1]])
    start = np.linalg.solve(np.eye(3) - whole[:3, :3], whole[:3, 3])
    return whole[-1] @ [*start, 1, 0] / pieces["duration"].sum()


def test_the_oscillators_cycles_keep_to_their_limits_and_have_their_times():
    table, pieces = read("oscillator"), read("oscillator_pieces")
    work = 0.99324 * (1 / np.expm1(1.99324 / 4.98309) - 1 / np.expm1(2))
    for row, kind in itertools.product(table, ("best", "otto")):
        own = pieces[(pieces["cycle"] == kind) & (pieces["speed"] == row["speed"])]
        assert (abs(own["slope"]) <= row["speed"] * (1 + 1e-11)).all()
        assert set(own["contact"]) <= {-1, 0, 1}
        ends = own["omega"] + own["slope"] * own["duration"]
        np.testing.assert_allclose(ends, np.roll(own["omega"], -1), atol=1e-7)
        assert work / oscillator_power(own) == pytest.approx(row[f"time_{kind}"], rel=1e-6)
    # A higher limit allows every earlier cycle.
    assert (np.diff(table["time_best"]) < 0).all()
    assert (np.diff(table["time_otto"]) < 1e-5).all()

"""Controls with choices, single passes from a state, and oscillators."""

import itertools
import math
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
import qutip
from scipy.linalg import expm
from scipy.optimize import minimize

import ottojax as oj
from ottojax import control, machines
from ottojax.figures.beyond import oscillator
from ottojax.machines import NUMBER, SIGMA_X, Bath, Stroke

FEW = {"starts": 64, "rounds": 4}
HALF = np.eye(2) / 2


def erasing(duration, gap):
    return Stroke(duration, gap * NUMBER, [Bath("bath", 1.0, SIGMA_X, 1.0)])


def erase(duration=0.125, gap=(0, 12), left=0.05, **options):
    """For the least heat into the bath. All calls share one program."""
    return control.maximize(
        lambda end: end.heat["bath"],
        erasing,
        {"gap": gap},
        32,
        duration,
        **{"constraints": lambda end: left - end.populations[1], "state": HALF, **FEW, **options},
    )


@pytest.mark.slow
def test_erasing_a_bit():
    best = erase(state=qutip.qeye(2) / 2)
    assert best.converged
    assert -best.value == pytest.approx(0.9256748955, abs=1e-8)
    excited, heat = 0.5, 0
    for gap in best.controls["gap"]:  # the rate equation
        change = (1 / (1 + math.exp(gap)) - excited) * -math.expm1(-0.125)
        excited, heat = excited + change, heat + gap * change
    assert heat == pytest.approx(best.value, rel=1e-12)
    assert 0.05 - 1e-9 < excited <= 0.05 + 1e-15

    kept = pickle.loads(pickle.dumps(best))
    assert kept.end.times == 4
    assert machines.one_pass(kept.strokes, kept.state).heat["bath"] == pytest.approx(heat, rel=1e-12)
    figure = oj.plot(kept)
    assert figure.axes[2].lines[0].get_ydata()[[0, -1]] == pytest.approx([0.5, 0.05])
    assert erase(gap=(0, 2)).status == "infeasible"


@pytest.mark.slow
def test_a_front_of_passes_with_a_slew_limit_that_does_not_join_the_ends():
    """The least heat at each final population, against SLSQP on the rate equation."""

    def end(x):
        excited, heat = 0.5, 0
        for gap, duration in zip(x[:3], x[3:], strict=True):
            change = (1 / (1 + math.exp(gap)) - excited) * -math.expm1(-duration)
            excited, heat = excited + change, heat + gap * change
        return heat, excited

    def limits(x, level):
        jumps = np.outer([1, -1], np.diff(x[:3]))
        return [level - end(x)[1], *(0.5 * x[3:5] - jumps).ravel(), *(0.5 * x[4:] - jumps).ravel()]

    front = control.front(
        lambda end: end.heat["bath"],
        lambda end: -end.populations[1],
        erasing,
        {"gap": (0, 12)},
        3,
        (0.1, 1.0),
        levels=[-0.2, -0.1],
        slew=0.5,
        state=HALF,
        **FEW,
    )
    assert front.converged.all()
    for level, heat, cycle in zip((0.2, 0.1), front.first, front.cycles, strict=True):
        expected = minimize(
            lambda x: -end(x)[0],
            [2, 2, 2, 0.9, 0.9, 0.9],
            method="SLSQP",
            bounds=[(0, 12)] * 3 + [(0.1, 1)] * 3,
            constraints={"type": "ineq", "fun": limits, "args": (level,)},
            tol=1e-13,
        )
        assert heat == pytest.approx(-expected.fun, rel=1e-7)
        assert np.ptp(cycle.controls["gap"]) > 0.5


@pytest.mark.slow
def test_choices_alone_against_every_cycle():
    """The stroke tells its choices by equality, so what lies between them shows nothing."""
    gaps, betas = (1.0, 1.5, 2.5), (1.0, 3.0)

    def stroke(duration, gap, bath):
        baths = [
            Bath(str(k), beta, SIGMA_X, jnp.where(bath == k, 1.0 + 2 * k, 0)) for k, beta in enumerate(betas)
        ]
        return Stroke(duration, gap * NUMBER, baths)

    def power(steps):
        gap, k = np.array(steps).T
        settled, kept = 1 / (1 + np.exp(np.take(betas, k.astype(int)) * gap)), np.exp(-0.4 * (1 + 2 * k))
        excited = sum(settled[i] * (1 - kept[i]) * kept[i + 1 :].prod() for i in range(5)) / (1 - kept.prod())
        work = 0
        for i in range(5):
            change = (settled[i] - excited) * (1 - kept[i])
            excited, work = excited + change, work + gap[i] * change
        return work / 2

    best = control.maximize(
        lambda f: f.power, stroke, {}, 5, 0.4, choices={"gap": gaps, "bath": {0, 1}}, **FEW
    )
    assert best.converged
    assert best.value == pytest.approx(
        max(map(power, itertools.product(itertools.product(gaps, (0, 1)), repeat=5)))
    )
    assert set(best.controls["gap"]) <= set(gaps)


@pytest.mark.slow
def test_the_oscillator_engine_beats_the_learner():
    best = control.maximize(
        oscillator.power,
        oscillator.stroke,
        oscillator.BOUNDS,
        30,
        oscillator.STEP,
        choices=oscillator.CHOICES,
    )
    assert best.converged
    assert best.value > 0.1895
    assert set(best.controls["contact"]) == {-1, 0, 1}

    sigma = np.eye(2)
    for _ in range(40):  # it is approached, so it does not pump without bound
        work = 0
        for omega, contact in zip(best.controls["omega"], best.controls["contact"], strict=True):
            turn, h = expm(0.2 * np.array([[0, 1], [-(omega**2), 0]])), np.diag([omega**2, 1])
            beta = 1 / 4.98309 if contact > 0 else 2
            thermal = omega / 2 / math.tanh(beta * omega / 2) * np.linalg.inv(h)
            before, sigma = (
                sigma,
                thermal + math.exp(-0.12 * abs(contact)) * turn @ (sigma - thermal) @ turn.T,
            )
            work += np.trace(h @ (sigma - before)) / 2
    assert best.value == pytest.approx(work / 6, rel=1e-10)
    contacts, quanta = oj.plot(best).axes[1:]
    assert contacts.lines[0].get_ydata().max() == pytest.approx(0.6)
    assert quanta.get_ylabel() == "Quanta"


@pytest.mark.slow
def test_an_oscillator_without_friction_has_the_papers_four_stroke_time():
    """With H = ω(q² + p²)/2, ramps of the time 0.7 together and τ = 1/Γ."""
    (q,), (p,) = machines.quadratures(1)
    omegas, betas, rates = (2.0, 1.0), (0.25, 2.0), (0.6, 0.2)

    def time(durations):
        strokes = []
        for k, name in enumerate(("hot", "cold")):
            bath = Bath(name, betas[k], q, machines.bosonic(2 * rates[k], betas[k]))
            strokes.append(Stroke(durations[k], omegas[k] * (q @ q + p @ p) / 2, [bath]))
            omega = lambda t, k=k: omegas[k] + (omegas[1 - k] - omegas[k]) * t / 0.35  # noqa: E731
            strokes.append(Stroke(0.35, lambda t, omega=omega: omega(t) * (q @ q + p @ p) / 2))
        return (1 / math.expm1(0.5) - 1 / math.expm1(2)) / machines.limit_cycle(strokes).power

    paper = oj.four_stroke.optimize_physical(1 / 0.6, 1 / 0.2, 0.7)
    best = np.array([paper.t_hot, paper.t_cold])
    assert time(best) == pytest.approx(float(paper.time), rel=1e-9)
    for step in 1e-3 * np.array([[1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [-1, -1]]):
        assert time(best * (1 + step)) > paper.time * (1 + 1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"choices": {"gap": ()}}, "one or more finite numbers"),
        ({"choices": ["gap"]}, "each control's values by name"),
        ({"choices": {"gap": (0, 20)}}, "go beyond bounds"),
        ({"choices": {"gap": (0, 1)}, "slew": {"gap": 1.0}}, "can only jump"),
        ({"choices": {"gap": (0, 1)}, "initial": {"gap": np.full(32, 0.5)}}, "not among its choices"),
        ({"noise": True}, "cannot go with state"),
        ({"state": np.eye(2)}, "state is not normalised"),
        ({"state": [1, 0, 0]}, "state must be a ket of length 2"),
        ({"constraints": lambda end: end.power}, "reads power, but with a state"),
        ({"constraints": lambda end: end.heat["hot"]}, "there is no bath 'hot'"),
    ],
)
def test_errors_name_their_cause(options, message):
    with pytest.raises(ValueError, match=message):
        erase(**options)

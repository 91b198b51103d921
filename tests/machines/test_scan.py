"""Features that two samplings could both miss. The scan finds them, for values and for derivatives."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.special import expit

from ottojax import machines
from ottojax.compiler import stacks
from ottojax.machines import NUMBER, SIGMA_X, Bath, Lead, Stroke
from ottojax.machines.assembly import assemble
from ottojax.machines.steps.signals import operators_at
from tests.machines import tilted

pytestmark = pytest.mark.usefixtures("as_a_user")


def line(height, center, width, floor=0.0, library=jnp):
    return lambda omega: floor + height * library.exp(-(((omega - center) / width) ** 2))


def heat_by_rate_equation(gap, rate, duration, passages):
    """From the ground state, by dp/dt = rate (f − p). The integrator stops around each passage of a line."""

    def slopes(t, y):
        flow = rate(gap(t)) * (expit(-gap(t)) - y[0])
        return [flow, gap(t) * flow]

    state, edges = [0, 0], [0, *passages, duration]
    for start, end in itertools.pairwise(edges):
        options = {"rtol": 1e-11, "atol": 1e-16, "max_step": (end - start) / 20}
        state = solve_ivp(slopes, (start, end), state, "DOP853", **options).y[:, -1]
    return state[1]


def heat_of_ramp(duration, height, center, width, floor=0.0):
    passage = duration * (center - 1 + 8 * width * np.array([-1, 1]))
    rate = line(height, center, width, floor, np)
    return heat_by_rate_equation(lambda t: 1 + t / duration, rate, duration, passage)


@pytest.mark.parametrize(("center", "width"), [(1.3, 3e-4), (1.5, 1e-4), (1.8123, 3e-5), (1.001, 1e-4)])
def test_a_ramp_over_a_narrow_line(center, width):
    bath = Bath("b", 1.0, SIGMA_X, line(1e-4, center, width, 1e-8))
    end = machines.one_pass(Stroke(1e6, lambda t: (1 + t / 1e6) * NUMBER, [bath]), [1, 0])
    assert end.converged
    assert end.heat["b"] == pytest.approx(heat_of_ramp(1e6, 1e-4, center, width, 1e-8), rel=1e-7)


@pytest.mark.slow
def test_a_large_machine_finds_the_line_of_a_local_lead():
    def hamiltonian(t):
        return (1 + t / 10) * NUMBER

    lead = Lead("b", 1.0, 0.0, machines.lowering(), line(50.0, 1.3, 1e-4), hamiltonian)
    end = machines.one_pass(Stroke(10.0, hamiltonian, [lead]), [1, 0], method="iterative")
    assert end.converged
    assert end.heat["b"] == pytest.approx(heat_of_ramp(10.0, 50.0, 1.3, 1e-4), rel=1e-7)


@pytest.mark.slow
def test_the_line_is_found_beside_far_levels_and_before_a_jump():
    """Neither may take the points of the scan. The other three levels stay empty."""

    def hamiltonian(t):
        return jnp.diag(jnp.array([0, jnp.where(t < 10, 1 + t / 10, 30), 50, 120, 300]))

    bath = Bath("b", 1.0, machines.link(5, 0, 1), line(50.0, 1.41, 1e-4))
    end = machines.one_pass(Stroke(11.0, hamiltonian, [bath]), np.eye(5)[0])
    assert end.converged
    assert end.heat["b"] == pytest.approx(heat_of_ramp(10.0, 50.0, 1.41, 1e-4), rel=1e-7)


def test_the_knots_of_a_smooth_table_do_not_use_up_the_steps():
    knots = np.linspace(0, 3, 1000)
    rates = 0.1 * knots * np.exp(-knots / 2)
    bath = Bath("b", 1.0, SIGMA_X, lambda omega: jnp.interp(omega, knots, rates))
    end = machines.one_pass(
        Stroke(200.0, lambda t: (1.5 + jnp.sin(t * np.pi / 5) / 2) * NUMBER, [bath]), [1, 0]
    )
    gap, smooth = (
        (lambda t: 1.5 + np.sin(t * np.pi / 5) / 2),
        (lambda omega: 0.1 * omega * np.exp(-omega / 2)),
    )
    assert end.converged
    assert end.heat["b"] == pytest.approx(heat_by_rate_equation(gap, smooth, 200.0, []), rel=1e-5)


def test_no_pauli_string_is_lost_in_the_signal_of_its_operator():
    paulis = np.eye(2), SIGMA_X, machines.SIGMA_Y, machines.SIGMA_Z
    strings = np.array([machines.tensor(*factors) for factors in itertools.product(paulis, repeat=4)])

    def signal(string):
        machine = assemble(Stroke(1.0, lambda t: t * string))
        return operators_at(stacks.first(machine.groups[0]), jnp.ones(()))

    assert abs(jax.vmap(signal)(strings)).min() > 1e-4


@pytest.mark.slow
def test_a_gap_that_swings_over_a_line_for_ever():
    bath = Bath("b", 1.0, SIGMA_X, line(5.0, 1.3, 2e-4))
    run = machines.evolve(Stroke(math.inf, lambda t: (1 + jnp.sin(t) / 2) * NUMBER, [bath]), 13.0, [1, 0])
    first = math.asin(0.6)
    centers = np.array([first, math.pi - first]) + 2 * math.pi * np.arange(2)[:, None]
    passages = (centers.reshape(-1, 1) + np.array([-4e-3, 4e-3])).ravel()
    expected = heat_by_rate_equation(lambda t: 1 + np.sin(t) / 2, line(5.0, 1.3, 2e-4, 0, np), 13.0, passages)
    assert run.converged
    assert run.heat["b"] == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(("length", "indices"), [(1000, (0, 371, 999)), (100_000, (37_123, 80_001))])
def test_a_pulse_in_a_table(length, indices):
    for index in indices:
        table = jnp.zeros(length).at[index].set(0.15 * length)
        stroke = Stroke(9.0, lambda t, table=table: table[jnp.floor(t / (9 / length)).astype(int)] * SIGMA_X)
        end = machines.one_pass(stroke, [1, 0])
        assert end.converged
        assert end.populations[1] == pytest.approx(math.sin(1.35) ** 2, abs=1e-8)


def hidden_pulse(width, breakpoints=None):
    """Of the area 1, at t = 0.7. A peak of a function of sin t does not show its place."""

    def hamiltonian(t):
        return line(1 / (width * math.sqrt(math.pi)), 0, width)(jnp.sin(t - 0.7)) * SIGMA_X

    return machines.one_pass(Stroke(2.0, hamiltonian, breakpoints=breakpoints), [1, 0])


@pytest.mark.parametrize(("width", "breakpoints"), [(5e-5, None), (1e-7, [0.7, 5.0])])
def test_a_pulse_is_found_by_the_scan_or_by_its_breakpoint(width, breakpoints):
    end = hidden_pulse(width, breakpoints)
    assert end.converged
    assert end.populations[1] == pytest.approx(math.sin(1) ** 2, abs=1e-8)


@pytest.mark.parametrize(
    ("breakpoints", "message"),
    [(-1.0, "outside"), ([0.5, np.nan], "NaN"), ([[0.5]], "list of times"), ("soon", "breakpoints")],
)
def test_bad_breakpoints_are_refused(breakpoints, message):
    with pytest.raises(ValueError, match=message):
        Stroke(1.0, NUMBER, breakpoints=breakpoints)


@jax.grad
def filling(mu, beta):
    lead = Lead("L", beta, mu, machines.lowering(), 1e-3)
    return machines.one_pass(Stroke(2.0, lambda t: (1 - t) * NUMBER, [lead]), [1, 0]).particles["L"]


@pytest.mark.parametrize("mu", [0.337, 0.0, -0.5])
def test_the_slope_in_a_sharp_fermi_edge(mu):
    """The level fills from the time 1 − μ on. A thermal edge changes that by less than 1e-10."""
    for beta in (1e3, 1e6, 1e9, math.inf):
        assert filling(mu, beta) == pytest.approx(1e-3 * math.exp(-1e-3 * (1 + mu)), rel=1e-6)
    with pytest.warns(RuntimeWarning, match="too narrow for the digits"):
        assert np.isnan(filling(mu, 1e14))


@pytest.mark.slow
def test_the_slope_in_a_line_of_no_strength():
    shape = machines.resonator(1.337, 1000)

    def heat(strength):
        bath = Bath("b", 1.0, SIGMA_X, lambda omega: strength * shape(omega))
        return machines.one_pass(Stroke(10.0, lambda t: (1 + t / 10) * NUMBER, [bath]), [1, 0]).heat["b"]

    def flow(omega):
        return 10 * omega * expit(-omega) / (1 + 1000**2 * (omega / 1.337 - 1.337 / omega) ** 2)

    assert jax.grad(heat)(0.0) == pytest.approx(quad(flow, 1, 2, points=[1.337])[0], rel=1e-7)


@pytest.mark.slow
def test_the_curvature_in_a_line_whose_slope_vanishes_too():
    def heat(coupling):
        bath = Bath("b", 1.0, SIGMA_X, lambda omega: coupling * line(1.0, 1.337, 1e-3)(omega) * coupling)
        return machines.one_pass(Stroke(10.0, lambda t: (1 + t / 10) * NUMBER, [bath]), [1, 0]).heat["b"]

    expected = quad(lambda w: 20 * w * expit(-w) * line(1.0, 1.337, 1e-3, 0, np)(w), 1.32, 1.35)[0]
    assert jax.jacfwd(jax.jacfwd(heat))(0.0) == pytest.approx(expected, rel=1e-7)


@pytest.mark.slow
def test_the_slope_in_a_coupling_that_opens_a_transition():
    """Under the Redfield equation a coherence feels that in first order, and its gap sweeps over a line."""
    ket = np.array([0, 1, 1]) / math.sqrt(2)

    def ramp(g, start, end, library):
        coupling = machines.link(3, 0, 1) + g * machines.link(3, 0, 2)
        bath = Bath("b", 1.0, coupling, line(50.0, 1.837, 3e-4, 0.05, library))
        return Stroke(
            end - start, lambda t: library.diag(library.array([0, 1, 1.5 + (start + t) / 10])), [bath]
        )

    def heat(g):
        return machines.one_pass(ramp(g, 0.0, 10.0, jnp), ket, equation="redfield").heat["b"]

    def in_three_strokes(g):
        strokes = [ramp(g, *ends, np) for ends in itertools.pairwise([0, 3.355, 3.385, 10])]
        return tilted.passed(strokes, np.outer(ket, ket), "redfield")[1]["heat", "b"]

    expected = (in_three_strokes(1e-4) - in_three_strokes(-1e-4)) / 2e-4
    assert jax.jacfwd(heat)(0.0) == pytest.approx(expected, rel=1e-5)


def slope_in_the_time_of_a_step(sign, named=False):
    """Of the heat, where the gap steps from 1 to 2."""

    def heat(t0):
        def hamiltonian(t):
            return (1.5 + sign(t - t0) / 2) * NUMBER

        stroke = Stroke(1.0, hamiltonian, [Bath("b", 1.0, SIGMA_X, 1.0)], breakpoints=t0 if named else None)
        return machines.one_pass(stroke, [1, 0]).heat["b"]

    return jax.grad(heat)


def exact_slope(t0):
    before, after = expit(-1), expit(-2)
    return 2 * (after - before) * -math.exp(t0 - 1) - before * math.exp(-t0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sign", "named"),
    [
        (lambda x: jnp.copysign(1.0, x), False),
        (lambda x: jnp.sign(x**3), False),
        (lambda x: 1 - 2 * jnp.angle(x + 0j) / math.pi, True),
    ],
    ids=["copysign", "a triple zero", "a branch cut with a breakpoint"],
)
def test_a_derivative_follows_a_step(sign, named):
    for t0 in (0.5, 0.37):
        assert slope_in_the_time_of_a_step(sign, named)(t0) == pytest.approx(exact_slope(t0), rel=1e-7)


@pytest.mark.slow
def test_a_step_at_a_pole_is_nan_and_named():
    slope = slope_in_the_time_of_a_step(lambda x: jnp.arctan(jnp.tan(x + math.pi / 2)) * 2 / math.pi)
    with pytest.warns(RuntimeWarning, match="jumps at t = 0.37 .* breakpoint"):
        assert np.isnan(slope(0.37))


def test_a_stroke_without_breakpoints_is_the_pytree_that_saved_searches_record():
    assert str(jax.tree.structure(Stroke(1.0, NUMBER))).endswith("[*, *, ()]))")
    doubled = jax.tree.map(lambda x: 2 * x, Stroke(1.0, NUMBER, breakpoints=0.25))
    assert (doubled.duration, doubled.breakpoints.tolist()) == (2.0, [0.5])

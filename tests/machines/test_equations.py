"""The Redfield and universal equations, with leads and jumps among the baths."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qutip

from ottojax import machines
from ottojax.machines import NUMBER, SIGMA_X, SIGMA_Z, Bath, Jumps, Lead, Stroke
from tests.machines import reference, tilted
from tests.machines.cases import N1, N2, X1, X2, hermitian, solve, two_baths, unitary

pytestmark = pytest.mark.usefixtures("as_a_user")

EQUATIONS = ["secular", "redfield", "universal"]
C1, C2 = machines.fermions(2)


def dots(hamiltonian, betas=(0.5, 2.0), mus=(0.0, 0.5), rates=(0.1, 0.2), couplings=(C1, C2)):
    return Stroke(math.inf, hamiltonian, map(Lead, ("hot", "cold"), betas, mus, couplings, rates))


def double_dot(rng, rate, **leads):
    hopping = rng.normal(scale=0.3) + 1j * rng.normal(scale=0.3)
    levels = rng.normal(size=2)
    link = hopping * C1.T @ C2
    hamiltonian = levels[0] * N1 + levels[1] * N2 + link + link.conj().T + rng.uniform(1, 3) * N1 @ N2
    drawn = {"betas": rng.uniform(0.2, 2, 2), "mus": rng.normal(size=2)}
    return dots(hamiltonian, rates=rate * rng.uniform(0.5, 2, 2), **(drawn | leads))


@pytest.mark.parametrize(
    ("equation", "expected"),
    [
        ("secular", (5.428902952e-3, 2.187168186e-2)),
        ("redfield", (7.488142002e-4, 3.032493608e-3)),
        ("universal", (7.484239012e-4, 3.033687836e-3)),
    ],
)
def test_the_resonant_pair(equation, expected):
    flows = solve(two_baths(N1 + N2 + 0.02 * X1 @ X2), equation=equation)
    assert flows.converged
    assert (flows.currents["hot"], flows.variances["hot"]) == pytest.approx(expected, rel=1e-9)
    assert (flows.secular_ratio > 0.25) == (equation == "secular")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("equation", "expected"),
    [
        ("secular", (4.514185367e-3, 9.050810253e-3, 3.313127817e-3)),
        ("redfield", (2.731491118e-3, 6.862843594e-3, 1.986066787e-3)),
        ("universal", (2.710998526e-3, 6.835429726e-3, 1.991556232e-3)),
    ],
)
def test_the_thermoelectric_double_dot(equation, expected):
    hamiltonian = N1 + 1.1 * N2 + 0.05 * (C1.T @ C2 + C2.T @ C1) + 2 * N1 @ N2
    flows = solve(dots(hamiltonian), equation=equation)
    found = flows.particles["hot"], flows.currents["hot"], flows.power_variance
    assert found == pytest.approx(expected, rel=1e-9)
    assert flows.mode == "engine"
    assert flows.power == pytest.approx(0.5 * expected[0], rel=1e-9)
    assert flows.efficiency == pytest.approx(0.5 * expected[0] / expected[1], rel=1e-9)


def test_redfield_against_qutip():
    """With real matrices: QuTiP 5.3.1 conjugates a complex coupling in the eigenbasis of H."""
    rng = np.random.default_rng(1)
    hamiltonian, *couplings = (hermitian(rng, 4).real for _ in range(3))
    spectra = [
        (qutip.Qobj(couplings[0]), lambda w: 0.1 / (1 + math.exp(-0.5 * w))),
        (qutip.Qobj(couplings[1]), lambda w: 0.1 / (1 + math.exp(-w))),
    ]
    tensor = qutip.bloch_redfield_tensor(qutip.Qobj(hamiltonian), spectra, sec_cutoff=-1, fock_basis=True)
    flows = solve(two_baths(hamiltonian, couplings), equation="redfield")
    np.testing.assert_allclose(flows.state, qutip.steadystate(tensor).full(), atol=1e-12)


@pytest.mark.parametrize("equation", EQUATIONS)
def test_random_dots_conserve_energy_and_particles(equation):
    for seed in range(30):
        stroke = double_dot(np.random.default_rng(seed), 0.03)
        flows = solve(stroke, equation=equation)
        current, bias = float(flows.particles["hot"]), stroke.baths[1].mu - stroke.baths[0].mu
        variance = float(flows.particle_variances["hot"])
        assert flows.converged
        assert flows.particles["cold"] == pytest.approx(-current, rel=1e-9)
        assert flows.particle_variances["cold"] == pytest.approx(variance, rel=1e-9)
        # Nothing drives it, so all power is electrical, in its noise too.
        assert flows.power == pytest.approx(bias * current, rel=1e-9)
        assert flows.power_variance == pytest.approx(bias**2 * variance, rel=1e-8)
        assert flows.entropy_rate > 0 or equation != "secular"
        if seed < 4:
            assert tilted.error(flows, tilted.steady_state(stroke, equation)) < 1e-9


def test_the_equations_agree_as_the_rates_vanish():
    for seed in range(10):
        for rate in (1e-4, 1e-8):
            each = [solve(double_dot(np.random.default_rng(seed), rate), equation=e) for e in EQUATIONS]
            assert all(flows.converged for flows in each)
            for flows in each[1:]:
                assert tilted.error(flows, tilted.found_in(each[0])) < 20 * rate


@pytest.mark.parametrize("equation", EQUATIONS[:2])
def test_equilibrium_is_the_grand_canonical_state(equation):
    stroke = double_dot(np.random.default_rng(2), 0.3, betas=(1.5, 1.5), mus=(0.4, 0.4))
    flows = solve(stroke, equation=equation)
    weights = qutip.Qobj(-1.5 * (stroke.hamiltonian - 0.4 * (N1 + N2))).expm()
    np.testing.assert_allclose(flows.state, weights.full() / weights.tr(), atol=1e-13)
    assert flows.mode == "idle"


def mixed(rng):
    jump = hermitian(rng, 4) + 1j * hermitian(rng, 4)
    baths = [
        Lead("left", 0.5, 0.1, C1, lambda w: 0.1 / (1 + (w - 1) ** 2)),
        Lead("right", 2.0, 0.5, C2, 0.2, 1.1 * N2),
        Bath("phonons", 1.0, N1 - N2 + hermitian(rng, 4), machines.bosonic(machines.ohmic(0.02, 5.0), 1.0)),
        Jumps("photons", [0.2 * jump, 0.1 * C1], counts=[1, -2.5]),
    ]
    return Stroke(math.inf, double_dot(rng, 1).hamiltonian, baths)


@pytest.mark.slow
@pytest.mark.parametrize("equation", EQUATIONS)
def test_every_kind_of_bath_in_one_machine(equation):
    for seed in range(3):
        stroke = mixed(np.random.default_rng(seed))
        flows = solve(stroke, equation=equation)
        assert flows.converged
        assert tilted.error(flows, tilted.steady_state(stroke, equation)) < 1e-9


@pytest.mark.slow
def test_a_driven_stroke_whose_levels_cross():
    a = machines.lowering()
    baths = [
        Bath("phonons", 1.0, SIGMA_X + 0.3 * SIGMA_Z, 0.2),
        Jumps("photons", [lambda t: 0.3 * jnp.cos(t) * a, 0.1 * SIGMA_Z], counts=[1, 2]),
        Lead("lead", 2.0, 0.3, a, 0.1),
    ]
    strokes = [Stroke(2.0, lambda t: (1 - t) * NUMBER, baths)]
    flows = machines.limit_cycle(strokes, noise=True, equation="redfield")
    assert flows.converged
    assert tilted.error(flows, tilted.limit_cycle(strokes, "redfield")) < 1e-8


def test_float32():
    stroke = double_dot(np.random.default_rng(3), 0.1)
    flows = solve(stroke, np.float32, equation="universal")
    assert (flows.converged, flows.power.dtype, flows.particles["hot"].dtype) == (True, "float32", "float32")
    assert tilted.error(flows, tilted.steady_state(stroke, "universal")) < 1e-4


def crossing(shift, equation):
    """At zero, two levels coincide and the change joins them."""
    rng = np.random.default_rng(4)
    u, change, *couplings = unitary(rng, 3), *(hermitian(rng, 3) for _ in range(3))
    hamiltonian = u @ np.diag([0.0, 1.0, 1.0]) @ u.conj().T + shift * change
    rate = machines.bosonic(machines.ohmic(0.05), 0.5) if equation == "redfield" else 0.1 + shift
    return two_baths(hamiltonian, couplings, betas=(0.5 + shift, 1.5), rates=(rate, 0.1))


@pytest.mark.slow
@pytest.mark.parametrize("equation", EQUATIONS[1:])
def test_derivatives_at_and_near_a_crossing(equation):
    def current(shift):
        return machines.limit_cycle(crossing(shift, equation), equation=equation).currents["hot"]

    def expected(shift):
        stroke = crossing(shift, equation)
        whole, hot = (tilted.generator(stroke, 0, equation, stroke.baths[:k])((0, 0), 0) for k in (2, 1))
        state = np.linalg.solve(np.vstack([np.eye(3).ravel(), whole[1:]]), np.eye(9)[0])
        return (stroke.hamiltonian.T.ravel() @ hot @ state).real

    shifts = np.array([0, 1e-12, 1e-9, 1e-6, 1e-4, 0.05])
    found = jax.jit(jax.vmap(lambda x: jax.jvp(jax.grad(current), (x,), (1.0,))))(shifts)
    for shift, slope, curvature in zip(shifts, *found, strict=True):
        first, second = reference.derivatives(lambda step, shift=shift: expected(shift + step), 3e-4)
        assert slope == pytest.approx(first, rel=1e-8)
        assert curvature == pytest.approx(second, rel=1e-5)


def test_the_slope_in_a_bath_that_is_switched_off():
    def pair(strength):
        return two_baths(N1 + 0.7 * N2 + 0.1 * X1 @ X2, rates=(lambda w: strength * w, 0.1))

    slope = jax.grad(lambda x: machines.limit_cycle(pair(x), equation="universal").currents["hot"])(0.0)
    at = [tilted.steady_state(pair(x), "universal").means["heat", "hot"] / x for x in (1e-6, 2e-6)]
    assert slope == pytest.approx(2 * at[0] - at[1], rel=1e-6)


def test_a_negative_population_is_reported():
    rng = np.random.default_rng(1)
    stroke = two_baths(hermitian(rng, 4), [hermitian(rng, 4) for _ in "ab"], (8.0, 40.0), (2.0, 2.0))
    lowest = np.linalg.eigvalsh(tilted.steady_state(stroke, "redfield").state)[0]
    with pytest.warns(machines.PositivityWarning, match="negative population.*universal"):
        flows = solve(stroke, equation="redfield")
    assert flows.lowest_population == pytest.approx(lowest) and lowest < 0  # noqa: PT018
    assert jax.jit(lambda flows: flows.lowest_population)(flows) == pytest.approx(lowest)
    assert solve(stroke, equation="universal").lowest_population > 0


def test_a_dark_state_and_a_bad_value_are_named():
    collective = functools.partial(two_baths, N1 + N2, (X1 + X2, X1 + X2))
    assert solve(collective(), equation="redfield").status == "not unique"
    assert solve(two_baths(N1 + N2, rates=(math.nan, 0.1)), equation="universal").status == "bad input"
    with pytest.raises(ValueError, match="equation = 'lindblad' is not one of 'secular', 'redfield'"):
        solve(collective(), equation="lindblad")


def test_the_secular_warning_points_to_the_other_equations():
    """For a lead, ω and −ω are two lines."""
    with pytest.warns(machines.SecularWarning, match=r'gaps -0\.01 and 0\.01 .*equation="redfield" or "univ'):
        solve(dots(0.01 * (C1.T @ C2 + C2.T @ C1)))


def test_opening_only_some_lines_has_no_universal_slope():
    def current(x):
        low, high, other = x
        rate = lambda w: jnp.where(w < 2, low, high)  # noqa: E731
        stroke = dots(N1 + N2 + 0.1 * (C1.T @ C2 + C2.T @ C1) + 2 * N1 @ N2, rates=(rate, other))
        return machines.limit_cycle(stroke, equation="universal").currents["hot"]

    for point, undefined in (
        ([0, 0.1, 0.2], [1, 0, 0]),
        ([0, 0, 0.2], [1, 1, 0]),
        ([0.1, 0.1, 0.2], [0, 0, 0]),
    ):
        assert np.isnan(jax.grad(current)(jnp.array(point))).tolist() == undefined

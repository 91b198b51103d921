"""Oscillators against closed forms, and against the same machines on many levels."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_lyapunov

import ottojax as oj
from ottojax import machines
from ottojax.machines import Bath, Jumps, Lead, Steps, Stroke, evolve, limit_cycle, steady_state
from tests.machines import tilted

pytestmark = pytest.mark.usefixtures("as_a_user")

(Q,), (P,) = machines.quadratures(1)
(Q1, Q2), (P1, P2) = machines.quadratures(2)


def approx(expected, rel=1e-12, abs=0):
    return pytest.approx(np.asarray(expected).tolist(), rel=rel, abs=abs)


def well(omega, q=Q, p=P):
    return p @ p / 2 + omega**2 / 2 * q @ q


def damping(name, beta, q, rate, seen=None):
    """The energy relaxes at this rate."""
    return Bath(name, beta, q, machines.bosonic(machines.ohmic(2 * rate), beta), seen)


def quanta(beta, omega):
    return 1 / np.expm1(beta * omega)


def otto(high, low, times, betas, rates):
    return [
        Stroke(time, well(omega), [damping(name, beta, Q, rate)])
        for name, omega, time, beta, rate in zip(
            ("hot", "cold"), (high, low), times, betas, rates, strict=True
        )
    ]


def pair(omega=1.1, link=0.1, beta=0.2, overlap=0.0, local=False, **options):
    own = (well(1.0, Q1, P1), well(omega, Q2, P2)) if local else (None, None)
    baths = [damping("hot", beta, Q1, 0.05, own[0]), damping("cold", 1.0, Q2 + overlap * Q1, 0.05, own[1])]
    return steady_state(well(1.0, Q1, P1) + well(omega, Q2, P2) + link * Q1 @ Q2, baths, True, **options)


def on_levels(levels):
    """q and p. Products of them are right but in the last level, which is nearly empty."""
    a = machines.lowering(levels)
    return (a + a.T) / 2**0.5, 1j * (a.T - a) / 2**0.5, a


def agree(flows, expected, tolerance):
    assert flows.converged
    for kind, means, variances in (
        ("heat", flows.currents, flows.variances),
        ("particles", flows.particles, flows.particle_variances),
    ):
        for name in means:
            assert means[name] == approx(expected.means[kind, name], rel=tolerance)
            assert variances[name] == approx(expected.variances[kind, name], rel=tolerance)
    assert flows.power_variance == approx(expected.variances["power", None], rel=tolerance, abs=1e-9)


def test_the_sudden_otto_cycle():
    """Each stroke turns the covariance and relaxes it, so the cycle is a Stein equation."""
    parts = [(2.0, 2.0, 0.25, 0.6), (1.0, 3.0, 2.0, 0.6)]
    sigma = np.eye(2)
    for _ in range(100):
        heats, start = [], sigma
        for omega, time, beta, rate in parts:
            turn, h = expm(time * np.array([[0, 1], [-(omega**2), 0]])), np.diag([omega**2, 1])
            thermal = (quanta(beta, omega) + 0.5) * omega * np.linalg.inv(h)
            before, sigma = sigma, thermal + np.exp(-rate * time) * turn @ (sigma - thermal) @ turn.T
            heats.append(np.trace(h @ (sigma - before)) / 2)
    flows = limit_cycle(otto(2.0, 1.0, (2.0, 3.0), (0.25, 2.0), (0.6, 0.6)))
    assert flows.converged
    assert flows.mode == "engine"
    assert [flows.currents["hot"], flows.currents["cold"]] == approx(np.array(heats) / 5, rel=1e-12)
    assert flows.power == approx(0.04148913778, rel=1e-9)
    np.testing.assert_allclose(flows.state.covariance, start, rtol=1e-12)
    assert not flows.state.means.any()


@pytest.mark.slow
def test_the_noise_of_a_sudden_cycle():
    flows = limit_cycle(otto(1.5, 1.0, (2.0, 3.0), (1.0, 4.0), (0.6, 0.4)), True)
    assert flows.converged
    found = flows.currents["hot"], flows.variances["hot"], flows.power, flows.power_variance
    assert found == approx([0.03608619717, 0.1085438163, 1.649524944e-4, 0.04646743], rel=1e-7)


def test_one_mode_between_two_baths_has_the_noise_of_a_birth_and_death_process():
    """The generating function is (Σ(d − u) − √((Σ(d + u))² − 4 u(χ) d(χ)))/2, with the rates up and down."""
    omega, (first, second), rates = 1.3, (0.01, 2.0), np.array([0.2, 0.5])
    n = quanta(np.array([first, second]), omega)
    up, down = rates * n, rates * (n + 1)

    def generating(chi):
        weights = jnp.exp(jnp.array([chi * omega, 0]))
        return (
            (down - up).sum() - jnp.sqrt((down + up).sum() ** 2 - 4 * (up @ weights) * (down @ (1 / weights)))
        ) / 2

    baths = [damping("a", first, Q, rates[0]), damping("b", second, Q, rates[1])]
    for flows in (
        steady_state(well(omega), baths, True),
        limit_cycle([Stroke(0.7, well(omega), baths)] * 2, True),
    ):
        assert flows.converged
        assert flows.currents["a"] == approx(jax.grad(generating)(0.0), rel=1e-11)
        assert flows.variances["a"] == approx(jax.grad(jax.grad(generating))(0.0), rel=1e-10)


@pytest.mark.slow
def test_two_oscillators_under_global_and_local_baths():
    assert pair().currents["hot"] == approx(0.04670629032, rel=1e-9)
    local = pair(local=True)
    assert local.converged
    assert local.secular_ratio == 0
    assert [local.currents["hot"], local.currents["cold"]] == approx(
        [0.04201885598, -0.04691736722], rel=1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize("equation", ["secular", "redfield", "universal"])
def test_every_kind_of_bath_with_a_force_and_squeezing_against_levels(equation):
    def stroke(q, p, a, number, one):
        hamiltonian = 1.2 * number + 0.05 * (q @ p + p @ q) + 0.07 * q - 0.04 * p
        baths = [
            Bath("bath", 4.0, q + 0.3 * p + 0.1 * one, lambda w: 0.2 + 0.1 * w**2, number + 0 * q),
            Lead("lead", 3.0, -0.4, a, machines.bosonic(0.1, 3.0, -0.4), number),
            Jumps("jumps", [0.5 * a + 0.03j * one, 0.08 * a.conj().T + 0.02 * q], counts=[1, -2]),
        ]
        return Stroke(1.0, hamiltonian, baths)

    q, p, a = on_levels(12)
    levels = stroke(q, p, a, a.T @ a, np.eye(12))
    a = (Q + 1j * P) / 2**0.5
    exact = stroke(Q, P, a, a.dag() @ a, 1)
    expected = tilted.steady_state(levels, equation)
    flows = limit_cycle(exact, True, equation=equation)
    agree(flows, expected, 1e-6)
    for form, matrix in ((Q, q), (P, p), (Q @ P, q @ p), (exact.hamiltonian, levels.hamiltonian)):
        assert flows.state.expect(form) == approx(np.trace(matrix @ expected.state), rel=1e-6)
    if equation == "redfield":  # and on the moments
        agree(limit_cycle([exact] * 2, True, equation=equation), expected, 1e-6)


def test_a_global_bath_follows_a_displaced_oscillator():
    """Its heat is that of the oscillator about the new centre, and the force does no work at rest."""
    force, omega, baths = 3.0, 1.4, [damping("a", 0.5, Q, 0.1), damping("b", 2.0, Q, 0.3)]
    moved, still = (steady_state(well(omega) - f * Q, baths, True) for f in (force, 0.0))
    assert moved.converged
    assert moved.state.means == approx([force / omega**2, 0], abs=1e-13)
    assert moved.currents["a"] == approx(still.currents["a"], rel=1e-12)
    assert moved.variances["a"] == approx(still.variances["a"], rel=1e-12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ottojax.machines.SecularWarning")
@pytest.mark.parametrize("equation", ["secular", "redfield", "universal"])
def test_two_modes_and_global_baths_against_levels(equation):
    """H conserves the number, so the states with up to six quanta in all hold it exactly."""
    a, b = machines.on_each(machines.lowering(7), 2)
    kept = np.flatnonzero(np.diag(a.T @ a + b.T @ b) < 6.5)

    def flows(a, b, cut):
        hamiltonian = cut(a.T @ a + 1.2 * b.T @ b + 0.15 * (a.T @ b + b.T @ a))
        baths = [Bath("hot", 3.5, cut(a + a.T), lambda w: 0.05 * w), Bath("cold", 6.0, cut(b + b.T), 0.1)]
        return steady_state(hamiltonian, baths, True, equation=equation, method="dense")

    levels = flows(a, b, lambda x: x[np.ix_(kept, kept)])
    exact = flows((Q1 + 1j * P1) / 2**0.5, (Q2 + 1j * P2) / 2**0.5, lambda x: x)
    assert exact.converged
    for name in "hot", "cold":
        assert exact.currents[name] == approx(levels.currents[name], rel=1e-6)
        assert exact.variances[name] == approx(levels.variances[name], rel=1e-6)


@pytest.mark.slow
def test_modes_of_one_frequency_are_one_line():
    """The hot bath then damps q₁ + q₂ alone, and the other combination sees only the cold one."""
    hamiltonian = well(1.0, Q1, P1) + well(1.0, Q2, P2)
    baths = [damping("hot", 0.5, (Q1 + Q2) / 2**0.5, 0.1), *(damping("cold", 2.0, q, 0.3) for q in (Q1, Q2))]
    flows = steady_state(hamiltonian, baths)
    assert flows.converged
    assert flows.currents["hot"] == approx(0.1 * 0.3 / 0.4 * (quanta(0.5, 1) - quanta(2, 1)), rel=1e-12)
    assert steady_state(hamiltonian, baths[:1]).status == "not unique"


@pytest.mark.slow
def test_what_a_bath_sees_may_leave_any_mode_free():
    """The same machine in turned coordinates, and with the second mode as a free particle for one bath."""
    expected = pair(local=True)

    def flows(angle, mass):
        c, s = jnp.cos(angle), jnp.sin(angle)
        q1, p1, q2, p2 = c * Q1 + s * Q2, c * P1 + s * P2, c * Q2 - s * Q1, c * P2 - s * P1
        first, second = well(1.0, q1, p1), well(1.1, q2, p2)
        baths = [
            damping("hot", 0.2, q1, 0.05, first + mass * p2 @ p2),
            damping("cold", 1.0, q2, 0.05, second),
        ]
        return steady_state(first + second + 0.1 * q1 @ q2, baths).currents["hot"]

    for mass in 0.0, 0.7:
        value, slope = jax.jvp(functools.partial(flows, mass=mass), (0.4,), (1.0,))
        assert value == approx(expected.currents["hot"], rel=1e-11)
        assert abs(slope) < 1e-12


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ottojax.machines.SecularWarning")
@pytest.mark.parametrize(
    ("equation", "at"), [("secular", (1.1, 0.1, 0.2, 0.0)), ("redfield", (1.0, 0.0, 0.2, 0.7))]
)
def test_two_derivatives_of_the_noise(equation, at):
    """Under the Redfield equation, where the two modes cross."""
    noise = lambda x: pair(*x, equation=equation).variances["hot"]  # noqa: E731
    x, direction, step = np.array(at), np.array([0.5, 1.0, -0.3, 0.4]), 2e-4
    along = lambda t: noise(x + t * direction)  # noqa: E731
    slope, curvature = jax.jit(lambda: jax.jvp(jax.grad(along), (0.0,), (1.0,)))()
    values = np.array([along(k * step) for k in range(-2, 3)])
    assert slope == approx(values @ [1, -8, 0, 8, -1] / 12 / step, rel=1e-6)
    assert curvature == approx(values @ [-1, 16, -30, 16, -1] / 12 / step**2, rel=1e-5)


@pytest.mark.slow
def test_a_derivative_that_splits_a_line_is_nan_and_one_that_keeps_it_is_right():
    def current(link, common):
        hamiltonian = well(1.0, Q1, P1) + well(1.0, Q2, P2) + link * Q1 @ Q2 + common * (Q1 + Q2) ** 2
        baths = [
            damping("hot", 0.5, Q1 + Q2, 0.1),
            *(damping("cold", 2.0, q, 0.3) for q in (Q1 + Q2, Q1 - Q2)),
        ]
        return steady_state(hamiltonian + link * Q1 @ Q1, baths).currents["hot"]

    splitting, keeping = jax.jacfwd(current, (0, 1))(0.0, 0.0)
    assert np.isnan(splitting)
    assert keeping == approx((current(0.0, 1e-5) - current(0.0, -1e-5)) / 2e-5, rel=1e-7)


@pytest.mark.slow
def test_a_chain_of_200_modes():
    count, rate, betas = 200, 0.1, (0.5, 2.0)
    q, p = machines.quadratures(count)
    sites = [well(1.0, *site) for site in zip(q, p, strict=True)]
    hamiltonian = sum(sites) + 0.1 * sum(q[k] @ q[k + 1] for k in range(count - 1))
    baths = [
        damping("hot", betas[0], q[0], rate, sites[0]),
        damping("cold", betas[1], q[-1], rate, sites[-1]),
    ]
    flows = steady_state(hamiltonian, baths)

    one, ends = np.eye(count), np.isin(np.arange(2 * count) % count, [0, count - 1])
    springs = one + 0.1 * (np.eye(count, k=1) + np.eye(count, k=-1))
    drift = np.block([[0 * one, one], [-springs, 0 * one]]) - rate / 2 * np.diag(ends)
    diffusion = np.zeros(2 * count)
    diffusion[ends] = rate * np.tile(quanta(np.array(betas), 1) + 0.5, 2)
    sigma = solve_continuous_lyapunov(drift, -np.diag(diffusion))
    assert flows.converged
    np.testing.assert_allclose(flows.state.covariance, sigma, atol=1e-8)
    energy = (sigma[0, 0] + sigma[count, count]) / 2
    assert flows.currents["hot"] == approx(rate * (quanta(betas[0], 1) + 0.5 - energy), rel=1e-9)


@pytest.mark.slow
def test_a_ramp_with_a_force_and_a_bath_against_its_equations_of_motion():
    rate, beta = 0.2, 0.7
    omega = lambda t, speed: 1 + speed * t  # noqa: E731

    def stroke(speed):
        return Stroke(
            3.0, lambda t: well(omega(t, speed)) - 0.4 * jnp.sin(t) * Q, [damping("bath", beta, Q, rate)]
        )

    def expected(speed):
        def slopes(t, y):
            w, means, sigma = omega(t, speed), y[:2], y[2:6].reshape(2, 2)
            turning, h = np.array([[0, 1], [-(w**2), 0]]), np.diag([w**2, 1])
            shift, excess = (
                means - [0.4 * np.sin(t) / w**2, 0],
                sigma - (quanta(beta, w) + 0.5) * w * np.linalg.inv(h),
            )
            heat = -rate * (np.trace(h @ excess) + shift @ h @ shift) / 2
            spreading = turning @ sigma + sigma @ turning.T - rate * excess
            return [*(turning @ shift - rate / 2 * shift), *spreading.ravel(), heat]

        start = [1.0, -0.5, 1.0, 0.2, 0.2, 0.5, 0]
        return solve_ivp(slopes, (0, 3), start, "DOP853", [1.3, 3.0], rtol=1e-13, atol=1e-14).y.T

    state = machines.GaussianState([1.0, -0.5], [[1.0, 0.2], [0.2, 0.5]])
    run, rows = evolve(stroke(0.2), [1.3, 3.0], state), expected(0.2)
    assert run.converged.all()
    assert (run.drive_ratio < 0.25).all()
    found = np.column_stack([run.states.means, run.states.covariance.reshape(2, 4), run.heat["bath"]])
    np.testing.assert_allclose(found, rows, rtol=1e-8)
    assert [axes.get_ylabel() for axes in oj.plot(run).axes] == ["Mean square", "Total since time zero"]

    heat, slope = jax.value_and_grad(lambda speed: machines.one_pass(stroke(speed), state).heat["bath"])(0.2)
    assert heat == approx(rows[1, 6], rel=1e-8)
    assert slope == approx((expected(0.2001) - expected(0.1999))[1, 6] / 2e-4, rel=1e-6)


def test_a_cycle_that_pumps_without_bound_has_no_values():
    """A quarter of a period at each frequency multiplies the energy by 4, and damping takes e^(−3πΓ/4)."""
    threshold = math.log(4) / (3 * math.pi / 4)
    cycle = lambda rate: limit_cycle(otto(2.0, 1.0, (math.pi / 4, math.pi / 2), (0.25, 2.0), (rate, rate)))  # noqa: E731
    flows = jax.vmap(cycle)(threshold * np.array([0.0, 0.5, 0.9999, 1.001, 2.0]))
    assert flows.status.text.tolist() == ["unbounded"] * 3 + ["converged"] * 2
    assert np.isnan(flows.power[:3]).all()
    assert (flows.power[3:] < 0).all()

    a = (Q + 1j * P) / 2**0.5
    laser = lambda gain: steady_state(a.dag() @ a, [Jumps("both", [a, gain * a.dag()])])  # noqa: E731
    assert [str(laser(gain).status) for gain in (0.999, 1.0, 1.001)] == [
        "converged",
        "not unique",
        "unbounded",
    ]
    assert laser(0.5).state.expect(a.dag() @ a) == approx(1 / 3, rel=1e-13)


@pytest.mark.parametrize(
    ("depth", "periods"), [(0.5, 1), (10.0, 150)], ids=["slowly", "past the largest float"]
)
def test_a_smooth_parametric_drive_is_unbounded(depth, periods):
    """At twice its frequency, a depth d amplifies at about d/4, and this loss damps at 0.05."""
    loss = Jumps("loss", [0.05**0.5 * (Q + 1j * P)])

    def cycle(depth, duration):
        return limit_cycle(
            Stroke(duration, lambda t: (P @ P + (1 + depth * jnp.cos(2 * t)) * Q @ Q) / 2, loss)
        )

    assert cycle(depth, periods * math.pi).status == "unbounded"
    assert cycle(0.1, math.pi).converged


def test_units_do_not_matter():
    """A mirror in SI units of mass and frequency, with a million quanta."""
    plain = limit_cycle(otto(1.5, 1.0, (2.0, 3.0), (1e-6, 4e-6), (0.6, 0.4)), True)
    unit, mass = 1e6, 1e-12
    strokes = [
        Stroke(
            t / unit,
            P @ P / (2 * mass) + mass * (w * unit) ** 2 / 2 * Q @ Q,
            [damping(name, b / unit, Q, g * unit * mass)],
        )
        for name, w, t, b, g in (("hot", 1.5, 2.0, 1e-6, 0.6), ("cold", 1.0, 3.0, 4e-6, 0.4))
    ]
    flows = limit_cycle(strokes, True)
    assert plain.converged
    assert flows.converged
    assert flows.power == approx(plain.power * unit**2, rel=1e-11)
    assert flows.power_variance == approx(plain.power_variance * unit**3, rel=1e-11)


@pytest.mark.slow
def test_lost_digits_are_never_converged():
    """Ever weaker baths, currents that are ever more frozen out, and a mean that hides the variance."""
    baths = lambda rate, beta: [damping("a", beta, Q, rate), damping("b", 2 * beta, Q, rate)]  # noqa: E731
    rates, betas = (x.ravel() for x in np.meshgrid(np.geomspace(1e-17, 1e3, 21), [1e-5, 1.0, 8.0, 20.0]))
    exact = rates / 2 * 1.3 * (quanta(betas, 1.3) - quanta(2 * betas, 1.3))
    squeezed = well(1.3, Q, P + 0.7 * Q)
    for count in 1, 2:
        flows = jax.vmap(lambda *x, n=count: limit_cycle([Stroke(1.0, squeezed, baths(*x))] * n))(
            rates, betas
        )
        error = abs(flows.currents["a"] - exact)
        assert flows.converged[(rates >= 1e-4) & (rates <= 1) & (betas <= 1)].all()
        assert (error <= 1e-9 * exact)[flows.converged].all()
        assert (error <= flows.error)[flows.status != "not unique"].all()

    a, heats = (Q + 1j * P) / 2**0.5, np.geomspace(1, 1e13, 14)
    jumps = lambda n: [Jumps("hot", [(n + 1) ** 0.5 * a, n**0.5 * a.dag()]), Jumps("cold", a)]  # noqa: E731
    for count in 1, 2:  # each is a difference of two rates
        flows = jax.vmap(lambda n, k=count: limit_cycle([Stroke(1.0, well(1.0), jumps(n))] * k))(heats)
        assert flows.converged[:3].all()
        assert (abs(flows.currents["hot"] - heats / 2) <= 1e-9 * heats / 2)[flows.converged].all()

    far = evolve(Stroke(np.inf, well(1.0)), [1.0], ([1e6, 0], np.eye(2) / 2))
    assert far.status == "too stiff"


def test_a_large_force_does_not_make_a_current_pass_for_zero():
    baths, forces = [damping("a", 0.5, Q, 0.1), damping("b", 2.0, Q, 0.1)], np.geomspace(1, 1e12, 25)
    exact = 0.1 / 2 * 1.3 * (quanta(0.5, 1.3) - quanta(2.0, 1.3))
    flows = jax.vmap(lambda force: steady_state(well(1.3) - force * Q, baths, True))(forces)
    assert flows.converged[forces <= 100].all()
    assert (abs(flows.currents["a"] - exact) <= 1e-9 * exact)[flows.converged].all()


def test_the_universal_jump_loses_its_damping_among_many_quanta():
    def flows_at(n):
        baths = [damping("a", 1 / n, Q, 0.1), damping("b", 2 / n, Q, 0.1)]
        return steady_state(well(1.0), baths, equation="universal")

    n = np.geomspace(100, 1e15, 14)
    flows, exact = jax.vmap(flows_at)(n), 0.1 / 2 * (quanta(1 / n, 1.0) - quanta(2 / n, 1.0))
    assert flows.converged[:2].all()
    assert (abs(flows.currents["a"] - exact) <= 1e-9 * exact)[flows.converged].all()


def test_a_bath_that_exchanges_no_heat_is_no_underflow():
    """Kicks that move a free particle leave its energy alone. σ_qq gains t²σ_pp, and t from the kicks."""
    end = machines.one_pass(Stroke(2.0, P @ P / 2, [Jumps("kicks", [P])]), ([0, 0], np.eye(2) / 2))
    assert end.converged
    assert end.heat["kicks"] == 0
    assert end.states.covariance.ravel() == approx([4.5, 1, 1, 0.5])


@pytest.mark.slow
def test_a_grid_in_float32_and_a_stored_sweep(tmp_path):
    cycle = lambda high: limit_cycle(otto(high, 1.0, (2.0, 3.0), (0.25, 2.0), (0.6, 0.6)))  # noqa: E731
    highs = np.array([1.5, 2.0])
    with jax.enable_x64(False):
        single = jax.vmap(cycle)(highs.astype(np.float32))
    assert single.power.dtype == single.state.covariance.dtype == np.float32
    assert single.converged.all()
    assert single.power[1] == approx(0.04148913778, rel=1e-4)
    grid = oj.sweep(cycle, high=highs, out=tmp_path / "cycle.zarr", progress=False)
    assert grid["power"].values == approx(single.power, rel=1e-4)
    assert grid["converged"].all()


def test_steps_are_the_strokes_that_they_stand_for():
    stroke = lambda time, omega, beta: Stroke(time, well(omega), [damping("bath", beta, Q, 0.6)])  # noqa: E731
    steps = Steps(stroke, [2.0, 3.0], omega=[2.0, 1.0], beta=[0.25, 2.0])
    assert limit_cycle(steps, varying_temperatures=True).power == approx(0.04148913778, rel=1e-9)
    state = steady_state(well(2.0) - Q, [damping("bath", 0.25, Q, 0.6)]).state
    seen = machines.observe(Stroke(1.0, well(2.0) - Q, steps[0].baths), state)
    assert seen.populations == approx([quanta(0.25, 2)])
    assert seen.contacts["bath"] == approx(0.6)


def test_close_modes_get_a_warning():
    with pytest.warns(machines.SecularWarning, match=r"drives the gaps 0\.99\d* and 1\.00"):
        pair(1.0, 0.01)


def test_forms_obey_the_commutator():
    state, a = machines.GaussianState([1.0, 2.0], [[1.0, 0.3], [0.3, 2.0]]), (Q + 1j * P) / 2**0.5
    assert state.expect(Q @ P - P @ Q) == 1j
    assert state.expect(a @ a.dag() - a.T @ a) == approx(1)
    assert state.expect(sum([(Q - 1) ** 2, 2 - P * P * np.float64(0.5)])) == approx(1 + 2 - 3)
    assert repr(2 * Q @ P - Q) == "2 q[0] p[0] + -1 q[0]"


BATH = damping("bath", 1.0, Q, 0.1)
VACUUM = [0, 0], np.eye(2) / 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Q @ Q @ P, "cubic term"),
        (lambda: Q**4, "cubic term"),
        (lambda: Q @ Q + machines.NUMBER, "meets a matrix"),
        (lambda: machines.SIGMA_X @ Q, "meets a matrix"),
        (lambda: jnp.eye(2) * Q, "meets a matrix"),
        (lambda: Q + Q1, "one call of quadratures"),
        (lambda: Jumps("j", [Q, np.eye(3)]), "meets a matrix"),
        (lambda: Stroke(1.0, Q @ P), r"not Hermitian.*\(q @ p \+ p @ q\)"),
        (lambda: Bath("b", 1.0, Q + 1j * P, 1.0), r"bath 'b' is not Hermitian.*p\[0\]"),
        (lambda: machines.Channel(Q), "must be matrices"),
        (
            lambda: steady_state(np.eye(3), [BATH]),
            "bath 'bath' is a form of 1 modes, but the hamiltonian is a matrix",
        ),
        (lambda: steady_state(well(1.0), [Bath("b", 1.0, np.eye(3), 1.0)]), "bath 'b' is a matrix"),
        (lambda: steady_state(well(1.0), [Bath("b", 1.0, Q @ Q, 1.0)]), "bath 'b' has a quadratic term"),
        (lambda: steady_state(P @ P - Q @ Q, [BATH]), "bath 'bath' sees an unstable hamiltonian"),
        (lambda: steady_state(-well(1.0), [BATH]), "no lower bound.*rotating frame.*hamiltonian="),
        (lambda: steady_state(well(0.0), [BATH]), "pushes a free particle"),
        (lambda: pair(link=2.0), "sees an unstable hamiltonian"),
        (lambda: steady_state(well(1.0), [Bath("b", 1.0, Q, lambda w: -w)]), "bath 'b' at frequency 1"),
        (lambda: limit_cycle([Stroke(1.0, well(1.0), [BATH])] * 2, equation="floquet"), "takes matrices"),
        (
            lambda: limit_cycle([Stroke(1.0, sum(machines.quadratures(9)[0]))] * 2, True),
            "9 modes, but the limit",
        ),
        (lambda: evolve(Stroke(1.0, well(1.0)), [1.0], [1, 0, 0]), "2 means and a 2 x 2 covariance"),
        (lambda: evolve(Stroke(1.0, well(1.0)), [1.0], ([0, 0], np.eye(2) / 4)), "uncertainty relation"),
        (
            lambda: evolve(Stroke(1.0, np.eye(2)), [1.0], machines.GaussianState(*VACUUM)),
            "state of oscillators",
        ),
    ],
)
def test_errors_name_their_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()

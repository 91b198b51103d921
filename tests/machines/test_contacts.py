"""Leads, jumps and channels."""

import dataclasses
import itertools
import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qutip

import ottojax as oj
from ottojax import machines
from ottojax.machines import NUMBER, SIGMA_X, SIGMA_Y, SIGMA_Z, Bath, Channel, Jumps, Lead, Stroke
from tests.machines import reference, tilted
from tests.machines.cases import N1, N2, X1, X2, hermitian, unitary

pytestmark = pytest.mark.usefixtures("as_a_user")

A = machines.lowering()
MEASUREMENT = [(np.eye(2) + SIGMA_X) / 2, (np.eye(2) - SIGMA_X) / 2]


def test_fermions_anticommute():
    operators = machines.fermions(3)
    for (i, a), (j, b) in itertools.product(enumerate(operators), repeat=2):
        np.testing.assert_array_equal(a @ b + b @ a, 0)
        np.testing.assert_array_equal(a @ b.T + b.T @ a, np.eye(8) * (i == j))
        np.testing.assert_array_equal(a, qutip.fdestroy(3, i).full())


def test_fermions_of_mixed_parity_are_refused():
    c, d = machines.fermions(2)
    mixed, paired = np.array([[1, 1, 0, 0], [1, 0, 0, 1]]) / 2**0.5

    def end(coupling, ket):
        return machines.one_pass(Stroke(1.0, 0 * N1, Lead("lead", 0.0, 0.0, coupling, 1.0)), ket)

    for coupling in (c, d, 0.6 * c + 0.8 * d):
        with pytest.raises(ValueError, match="an even and an odd number of fermions"):
            end(coupling, mixed)
    traced = jax.vmap(end, (None, 0))(c, np.stack([mixed, paired]))
    assert traced.status.text.tolist() == ["bad input", "converged"]
    assert traced.states[1, 0, 3] == pytest.approx(math.exp(-0.5) / 2)
    # A qubit that stands before the dot keeps its coherence.
    beside = end(np.kron(np.eye(2), A), np.kron([1, 1], [1, 0]) / 2**0.5)
    assert np.trace(beside.states @ np.kron(SIGMA_X, np.eye(2))) == pytest.approx(1)


def test_the_anderson_dot():
    leads = [
        Lead(name, 1.0, mu, c, 0.5)
        for name, mu in (("left", 0.25), ("right", -0.25))
        for c in machines.fermions(2)
    ]
    flows = machines.steady_state(20 * N1 @ N2, leads, noise=True)
    found = flows.particles["left"], flows.particle_variances["left"]
    assert found == pytest.approx((0.04145100073, 0.1669530315), rel=1e-9)
    assert flows.mode == "heater"
    assert "Count of left" in repr(flows)
    copy = pickle.loads(pickle.dumps(flows))
    assert (len(copy), copy.particles, copy.particle_variances) == (
        9,
        flows.particles,
        flows.particle_variances,
    )


def level(energy, mu, beta=2.0):
    leads = [Lead("hot", 0.5, 0.0, A, 0.1), Lead("cold", beta, mu, A, 0.3)]
    return machines.steady_state(energy * NUMBER, leads, noise=True)


@pytest.mark.parametrize(
    ("energy", "mu", "mode"),
    [(1.0, 0.5, "engine"), (-1.0, -0.5, "engine"), (1.0, 0.9, "refrigerator"), (1.0, -0.5, "accelerator")],
)
def test_one_level_between_two_leads(energy, mu, mode):
    hot, cold = 1 / (1 + np.exp([0.5 * energy, 2 * (energy - mu)]))
    current = 0.075 * (hot - cold)
    flows = level(energy, mu)
    assert flows.mode == mode
    assert flows.particles == pytest.approx({"hot": current, "cold": -current}, rel=1e-12)
    assert flows.currents == pytest.approx({"hot": energy * current, "cold": (mu - energy) * current})
    assert flows.entropy_rate == pytest.approx((2 * (energy - mu) - 0.5 * energy) * current, rel=1e-12)
    variance = 0.075 * (hot + cold - 2 * hot * cold) - 2 * current**2 / 0.4
    assert flows.particle_variances["hot"] == pytest.approx(variance, rel=1e-12)
    if mode == "engine":
        assert flows.efficiency == pytest.approx(mu / energy)
    if mode == "refrigerator":
        assert flows.cop == pytest.approx((energy - mu) / mu)


def test_a_lead_at_zero_temperature_and_at_stall():
    assert level(1.0, 2.0, math.inf).particles["cold"] == pytest.approx(0.075 / (1 + math.exp(-0.5)))
    stalled = level(1.0, 0.75)
    assert (stalled.converged, stalled.mode) == (True, "idle")


def test_a_lead_of_bosons():
    a = machines.lowering(14)
    leads = [
        Lead(name, beta, mu, a, machines.bosonic(0.1, beta, mu))
        for name, beta, mu in (("hot", 2.0, -0.5), ("cold", 5.0, 0.2))
    ]
    flows = machines.steady_state(a.T @ a, leads)
    assert flows.particles["hot"] == pytest.approx(0.05 * (1 / math.expm1(3) - 1 / math.expm1(4)), rel=1e-10)


@pytest.mark.slow
def test_a_sweep_stores_particles_and_their_slopes(tmp_path):
    grid = oj.sweep(lambda mu: level(1.0, mu), mu=[0.2, 0.5], derivatives=True)
    cold = 1 / (1 + np.exp(2 * (1 - grid["mu"].values)))
    np.testing.assert_allclose(grid["particles_cold"], 0.075 * (cold - 1 / (1 + math.exp(0.5))), rtol=1e-12)
    np.testing.assert_allclose(grid["d_particles_cold_d_mu"], 0.15 * cold * (1 - cold), rtol=1e-12)
    assert grid["converged"].all()


def test_fluorescence():
    flows = machines.steady_state(0.5 * SIGMA_X, [Jumps("photons", A, counts=1)], noise=True)
    assert flows.converged
    assert (flows.particles["photons"], flows.particle_variances["photons"]) == pytest.approx((1 / 3, 1 / 9))
    assert np.isnan(flows.entropy_rate)


def test_a_qutip_model_goes_straight_in():
    a, lower = qutip.tensor(qutip.destroy(3), qutip.qeye(2)), qutip.tensor(qutip.qeye(3), qutip.sigmam())
    hamiltonian = a.dag() * lower + lower.dag() * a + 0.3 * lower.dag() * lower
    c_ops = [0.5 * a, 0.4 * lower.dag(), 0.2 * lower]
    flows = machines.steady_state(hamiltonian, [Jumps("losses", c_ops, counts=[1, 0, 0])], noise=True)
    state = qutip.steadystate(hamiltonian, c_ops)
    current, noise, _ = qutip.countstat_current_noise(
        qutip.liouvillian(hamiltonian, c_ops), c_ops[:1], rhoss=state
    )
    assert flows.converged
    np.testing.assert_allclose(flows.state, state.full(), atol=1e-12)
    found = flows.particles["losses"], flows.particle_variances["losses"]
    assert found == pytest.approx((current.item(), noise.item()), rel=1e-9)
    with pytest.raises(ValueError, match=r"number 1 of the operators of bath 'losses' has dims \[2, 3\]"):
        Jumps("losses", [a, lower.permute([1, 0])])


def test_the_two_stroke_engine():
    baths = [Bath("hot", 0.1, X1, 0.05, 5 * N1), Bath("cold", 1.0, X2, 0.1, 3 * N2)]
    swap = Channel(qutip.gates.swap())
    flows = machines.limit_cycle([swap, Stroke(10.0, 5 * N1 + 3 * N2, baths)], noise=True)
    assert (flows.power, flows.power_variance) == pytest.approx((0.02113769059, 0.04280177324), rel=1e-9)
    assert (flows.mode, flows.efficiency) == ("engine", pytest.approx(0.4))


def measured(duration, kraus=MEASUREMENT):
    cooling = Stroke(duration, NUMBER, [Bath("cold", 2.0, SIGMA_X, 1.0)])
    return [Channel(kraus, "meter", hamiltonian=2 * NUMBER), cooling]


def test_the_measurement_engine():
    flows = machines.limit_cycle(measured(1.0), noise=True)
    found = flows.currents["meter"], flows.power, flows.power_variance
    assert found == pytest.approx((0.4814193235, 0.2407096617, 0.2581191382), rel=1e-9)
    assert (flows.mode, flows.efficiency) == ("engine", pytest.approx(0.5))
    assert np.isnan(flows.entropy_rate)
    assert oj.plot(flows).axes[0].get_yticklabels()[0].get_text() == "heat from meter"


def random_cycle(rng, angle=0.0):
    kraus = unitary(rng, 6)[:, :3].reshape(2, 3, 3)
    gate = unitary(rng, 3) * jnp.exp(1j * angle * np.arange(3)[None])
    baths = [Bath("bath", 1.0, hermitian(rng, 3), 0.3), Jumps("clock", [0.4 * unitary(rng, 3)], counts=[2.0])]
    return [
        Channel(gate),
        Stroke(0.1, hermitian(rng, 3), baths),
        Channel(kraus, "reset", beta=1.0, hamiltonian=hermitian(rng, 3)),
        Stroke(0.2, hermitian(rng, 3), baths),
    ]


def test_random_cycles_with_channels():
    for seed in range(5):
        steps = random_cycle(np.random.default_rng(seed))
        flows = machines.limit_cycle(steps, noise=True)
        assert flows.converged
        assert tilted.error(flows, tilted.limit_cycle(steps)) < 1e-9


@pytest.mark.slow
def test_the_slope_in_a_gate():
    slope = jax.grad(lambda x: machines.limit_cycle(random_cycle(np.random.default_rng(0), x)).power)(0.0)
    expected, _ = reference.derivatives(
        lambda x: tilted.limit_cycle(random_cycle(np.random.default_rng(0), x)).means["power", None]
    )
    assert slope == pytest.approx(expected, rel=1e-8)


@pytest.mark.slow
def test_evolving_through_channels():
    """0.1 + 0.2 is not 0.3, which must not decide whether a gate has acted."""
    steps, start = random_cycle(np.random.default_rng(1)), np.diag([1.0, 0, 0])
    part = [steps[0], dataclasses.replace(steps[1], duration=0.05)]
    cases = {0.05: part, 0.1: steps[:3], 0.3: steps, 0.9: 3 * steps, 1.0: 3 * steps + steps[:3]}
    run = machines.evolve(steps, [0, *cases], start)
    assert run.converged.all()
    np.testing.assert_allclose(run.states[0], start, atol=1e-15)
    for i, passed in enumerate(cases.values(), 1):
        state, gained = tilted.passed(passed, start)
        np.testing.assert_allclose(run.states[i], state, atol=1e-12)
        for (kind, name), value in gained.items():
            if name is not None:
                found = run.heat[name] if kind == "heat" else run.particles[name]
                assert found[i] == pytest.approx(value, abs=1e-12)


def test_times_that_were_added_up_fall_after_their_kicks():
    kicked, times = [Stroke(0.1, NUMBER), Channel(SIGMA_X)], np.cumsum(np.full(5000, 0.1))
    kicks = np.arange(1, 5001)
    for early, passed in ((0, kicks), (1e-8, kicks - 1)):
        run = machines.evolve(kicked, times - early, [1, 0])
        np.testing.assert_allclose(run.populations[:, 1], passed % 2, atol=1e-9)


def test_qutips_kraus_operators_are_accepted():
    a, start = qutip.destroy(4), qutip.fock_dm(4, 2)
    channel = (0.3 * qutip.liouvillian(qutip.num(4), [0.1 * a, 0.03 * a.dag()])).expm()
    end = machines.one_pass([Channel(qutip.to_kraus(channel))], start)
    assert end.converged
    np.testing.assert_allclose(end.states, channel(start).full(), rtol=0, atol=4e-9)


def test_steps_may_hold_channels():
    durations = np.array([0.3, 1.0, 0.6])
    flows = machines.limit_cycle(machines.Steps(measured, durations), noise=True)
    assert tilted.error(flows, tilted.limit_cycle([x for t in durations for x in measured(t)])) < 1e-9


def test_traced_mistakes_are_bad_input():
    def status(leak, mu):
        leads = [Lead("lead", 1.0, 0.0, A, 0.1), Lead("lead", 1.0, mu, A, 0.1)]
        return machines.limit_cycle([Channel((1 - leak) * SIGMA_Y), Stroke(1.0, NUMBER, leads)]).status

    found = jax.vmap(status)(np.array([0, 0.01, 0]), np.array([0, 0, 0.5]))
    assert found.text.tolist() == ["converged", "bad input", "bad input"]


def steady(*baths):
    return machines.steady_state(NUMBER, baths)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Channel([A], "reset", hamiltonian=NUMBER), "of channel 'reset' do not preserve the trace"),
        (lambda: Channel(0.5 * SIGMA_X), "Kraus operators of a channel do not preserve the trace.*by 0.75"),
        (lambda: Channel(SIGMA_X, "meter"), "channel 'meter' needs a hamiltonian"),
        (lambda: Channel(SIGMA_X, beta=1.0), "needs a name"),
        (lambda: Channel(lambda t: SIGMA_X), "cannot depend on time"),
        (lambda: Channel([np.eye(2), np.zeros((3, 3))]), "differ in shape"),
        (lambda: Channel(qutip.to_super(qutip.sigmax())), "superoperator"),
        (lambda: machines.limit_cycle([Channel(SIGMA_X)]), "the sum of the durations"),
        (lambda: machines.limit_cycle([Stroke(1, N1), Channel(SIGMA_X)]), "Kraus.*the machine has 4 levels"),
        (
            lambda: Jumps("light", [A, SIGMA_Z], counts=[1]),
            r"counts of bath 'light' have shape \(1,\).* 2 op",
        ),
        (lambda: Jumps("light", [A], counts=[math.inf]), "counts of bath 'light'"),
        (lambda: Jumps("light", []), "operators of bath 'light' are empty"),
        (lambda: Jumps("light", [[A, lambda t: t]]), "list of terms"),
        (lambda: steady(Jumps("light", [lambda t: A, A], counts=[1])), "counts of bath 'light'"),
        (
            lambda: steady(Jumps("light", [A]), Bath("light", 1.0, SIGMA_X, 1.0)),
            "'light' has two temperatures",
        ),
        (lambda: steady(Lead("left", 1, 0, A, 1), Lead("left", 1, 2, A, 1)), "'left' has two chemical pot"),
        (lambda: Lead("left", 1.0, math.inf, A, 1.0), "mu of bath 'left'"),
        (lambda: Lead("left", 1.0, 0.0, SIGMA_X, 1.0), "coupling of bath 'left' must remove one particle"),
        (
            lambda: steady(Lead("left", 1.0, 2.0, A, machines.bosonic(1.0, 1.0, 2.0))),
            "energy 1.*hamiltonian=",
        ),
        (lambda: machines.fermions(0), "count"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_what_has_no_temperature_is_no_refrigerator_and_has_no_entropy():
    hot = Bath("hot", 0.1, SIGMA_X, 0.1)
    assert steady(hot, Jumps("loss", [0.3 * A])).mode == "conductor"
    reset, measure = (
        machines.limit_cycle([Channel(kraus), Stroke(1.0, NUMBER, hot)])
        for kraus in ([np.diag([1.0, 0]), A], MEASUREMENT)
    )
    assert np.isnan(reset.entropy_rate)
    assert measure.entropy_rate > 0


def test_a_new_kind_of_bath_needs_no_temperature():
    class Noise(Bath):
        def gamma(self, omega, particles):
            return jnp.full_like(omega, self.rate)

    flows = steady(Noise("noise", None, SIGMA_X, 0.1), Bath("cold", math.inf, SIGMA_X, 0.3))
    assert flows.currents["noise"] == pytest.approx(0.3 * 0.1 / 0.5)
    assert np.isnan(flows.entropy_rate)
    with pytest.raises(ValueError, match="beta of bath 'hot'"):
        Bath("hot", None, SIGMA_X, 0.1)

"""Steady states: published values, random machines, and what `converged` promises."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qutip
from scipy.linalg import expm

from ottojax import machines
from ottojax.machines import NUMBER, SIGMA_X, SIGMA_Z, Bath, Stroke, link
from tests.machines import reference
from tests.machines.cases import N1, N2, SWAP, X1, X2, hermitian, rotated, solve, two_baths, unitary

PAIR = N1 + 0.6 * N2 + 0.3 * X1 @ X2
TURN = unitary(np.random.default_rng(0), 4)


def engine(drive=0.05, betas=(0.1, 1.0), rates=(1 / 20, 1 / 60), gaps=(5, 3)):
    return two_baths(drive * SWAP, betas=betas, rates=rates, seen=(gaps[0] * N1, gaps[1] * N2))


def random_machine(seed, local=False, betas=None):
    rng = np.random.default_rng(seed)
    h, *others = (hermitian(rng, 4) for _ in range(5))
    betas = rng.uniform(0.1, 4, 2) if betas is None else betas
    return two_baths(h, others[:2], betas, 10 ** rng.uniform(-2, 0, 2), others[2:] if local else (None, None))


def test_always_on_engine():
    flows = solve(engine())
    assert (flows.power, flows.power_variance) == pytest.approx((7.618033745e-3, 1.550574993e-2), rel=1e-9)
    assert (flows.efficiency, flows.mode) == (pytest.approx(1 - 3 / 5), "engine")


def test_two_qubits_with_local_baths():
    flows = solve(engine(0.35, (math.log(3), math.log(21)), (2, 1.1), (1, 1)))
    assert (flows.currents["hot"], flows.variances["hot"]) == pytest.approx(
        (0.0264420194, 0.0331934479), abs=1e-10
    )


def test_two_qubits_with_global_baths():
    flows = solve(two_baths(PAIR))
    assert (flows.currents["hot"], flows.variances["hot"]) == pytest.approx(
        (2.025867478e-3, 8.21738749e-3), rel=1e-9
    )
    assert flows.mode == "conductor"


def test_the_maser_is_steadier_than_any_classical_machine():
    couplings, betas = (link(3, 0, 2), link(3, 1, 2)), (math.log(1.2) / 3, math.log(1 + 1 / 0.027) / 2)
    flows = solve(two_baths(0.15 * link(3, 0, 1), couplings, betas, (1.1, 2.108), [np.diag([0, 1, 3])] * 2))
    assert (flows.power, flows.power_variance) == pytest.approx((0.07925481316, 0.03848069364), rel=1e-9)
    assert (flows.uncertainty_ratio(), flows.uncertainty_ratio("cold")) == pytest.approx(
        [1.678112] * 2, abs=1e-6
    )


def refrigerator(room=4.0, own=(0, 0, 0), interaction=0.0):
    """Its baths see the gaps 1, `room` and 3, and its Hamiltonian has its `own`."""
    numbers, flips = machines.on_each(NUMBER, 3), machines.on_each(SIGMA_X, 3)
    rows = zip(("cold", "room", "work"), (1, 0.8, 0.1), flips, (1, room, 3), numbers, strict=True)
    baths = [Bath(name, beta, x, 0.05, gap * n) for name, beta, x, gap, n in rows]
    bare = np.tensordot(own, numbers, 1) + interaction * numbers[0] @ numbers[1]
    return machines.steady_state(bare + 0.02 * link(8, 0b101, 0b010), baths, noise=True)


@pytest.mark.parametrize(
    "frame", [((1, 3.99, 3), 0), ((0, -0.01, 0), 0), ((1, 3.99, 3), 0.05)], ids=["lab", "rotating", "n1 n2"]
)
def test_power_that_local_baths_make_is_no_engine(frame):
    """Each exchange takes 1 from the cold bath and 3 from the hottest, and gives 3.99 to the room."""
    with pytest.warns(machines.LocalBathWarning, match="with no drive"):
        flows = refrigerator(3.99, *frame)
    assert flows.mode == "refrigerator"
    assert flows.local_power == pytest.approx(0.01 * float(flows.currents["cold"]), rel=1e-9)


def test_a_grid_tells_a_drive_from_local_baths():
    """The pair's own gaps are those that its baths see, or those of a frame in which a drive joins them."""

    def pair(gap):
        hamiltonian = gap * N1 + N2 + 0.05 * SWAP
        return machines.limit_cycle(two_baths(hamiltonian, betas=(0.1, 2.0), seen=(1.1 * N1, N2)))

    assert jax.vmap(pair)(np.array([1.1, 1.0])).mode.tolist() == ["conductor", "engine"]


@pytest.mark.filterwarnings("error")
def test_a_drive_makes_an_engine_in_any_frame():
    for own in [(0, 0, 0), (1, 4, 3)]:  # the exchange is then driven at the frequency 0.01
        flows = refrigerator(3.99, own)
        assert (flows.mode, flows.local_power) == ("engine", 0)
    assert refrigerator(4.0, (1, 4, 3)).local_power == 0


def test_the_error_covers_a_variance_and_leaves_the_mode_alone():
    """In so small a unit of energy, the error of a variance is larger than any current."""
    flows = solve(two_baths(1e20 * PAIR, betas=(0.5e-20, 1e-20), rates=(1e19, 1e19)))
    assert flows.error >= np.finfo(float).eps * flows.variances["hot"] > flows.currents["hot"]
    assert flows.mode == "conductor"


def test_a_power_of_zero_has_no_uncertainty_ratio():
    flows = refrigerator()
    assert np.isnan(flows.uncertainty_ratio())
    entropy = 7.455608631e-4 * (4 * 0.8 - 1 - 3 * 0.1)
    assert flows.uncertainty_ratio("cold") == pytest.approx(entropy * 9.609475856e-4 / 7.455608631e-4**2)


def test_absorption_refrigerator():
    flows = refrigerator()
    assert (flows.currents["cold"], flows.variances["cold"]) == pytest.approx(
        (7.455608631e-4, 9.609475856e-4), rel=1e-9
    )
    assert (flows.cop, flows.mode) == (pytest.approx(1 / 3), "refrigerator")


SOUND = {
    "random global": random_machine(1),
    "random local": random_machine(2, local=True),
    "weak baths": two_baths(PAIR, rates=(1e-14, 1e-14)),
    "cold": rotated(two_baths(PAIR, betas=(60, 120)), TURN),
    "cold and local": engine(betas=(10, 30)),
    "extreme temperatures": two_baths(PAIR, betas=(0, math.inf)),
    "equal levels": rotated(two_baths(N1 + N2, (X1 + 0.3 * X2, X2)), TURN),
    "nearly equal levels": rotated(two_baths(N1 + N2 + 1e-4 * SWAP), TURN),
    "nearly dark": rotated(two_baths(N1 + N2, (X1 + X2, X1 + 1.01 * X2)), TURN),
    "ladder": two_baths(np.diag([0, 1, 2, 3]), (machines.lowering(4) + machines.lowering(4).T, X1 + N2)),
    "laboratory frame": two_baths(5 * (N1 + N2) + 1e-9 * SWAP, rates=(1e-9, 1e-9), seen=(5 * N1, 5 * N2)),
}


@pytest.mark.parametrize("name", SOUND)
def test_against_mpmath(name):
    flows = solve(SOUND[name])
    assert flows.converged
    assert reference.error(flows, reference.exact([SOUND[name]])) < 1e-11


@pytest.mark.parametrize("name", ["random global", "random local", "equal levels", "ladder"])
def test_the_state_is_qutips(name):
    expected = qutip.steadystate(*reference.to_qutip(SOUND[name])).full()
    np.testing.assert_allclose(solve(SOUND[name]).state, expected, atol=1e-12)


STIFF = {
    "rates": two_baths(PAIR, rates=(1, 1e-9)),
    "local rates": engine(rates=(1e4, 1e-4)),
    "weak drive": engine(1e-5),
    "nearly dark": rotated(two_baths(N1 + N2, (X1 + X2, X1 + 1.00001 * X2)), TURN),
    "nearly pure dephasing": rotated(two_baths(PAIR, (PAIR + 1e-9 * X1, PAIR + 1e-9 * X2)), TURN),
    "levels that rounding mixes": rotated(two_baths(N1 + N2 + 1e-10 * SWAP), TURN),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", STIFF)
def test_lost_digits_are_reported_at_any_tolerance(name):
    error = reference.error(solve(STIFF[name]), reference.exact([STIFF[name]]))
    assert not solve(STIFF[name], tolerance=error).converged
    assert solve(STIFF[name], tolerance=1e-3).converged


@pytest.mark.parametrize("basis", [np.eye(4), TURN], ids=["plain", "rotated"])
@pytest.mark.parametrize(
    "machine",
    [
        two_baths(N1 + N2, (X1 + X2, X1 + X2)),
        two_baths(N1 + N2 + 0.1 * SWAP, (X1 + X2, X1 + X2)),
        two_baths(N1 + N2 + 1e-7 * SWAP, (X1 + X2, X1 + X2)),
        two_baths(0.1 * SWAP, (X1 + X2, X1 + X2), seen=[N1 + N2] * 2),
        two_baths(N1 + 2 * N2, (X1, X1)),
        two_baths(PAIR, (PAIR, PAIR)),
        two_baths(PAIR, rates=(0, 0)),
    ],
    ids=["dark", "dark and split", "barely split", "dark and local", "spectator", "dephasing", "no bath"],
)
def test_many_steady_states_are_reported(machine, basis):
    flows = solve(rotated(machine, basis), tolerance=0.1)
    assert (flows.converged, flows.mode) == (False, "unknown")


@pytest.mark.parametrize("beta", [0, 0.7, 50, math.inf])
def test_one_temperature_gives_the_gibbs_state(beta):
    for seed in range(10):
        machine = random_machine(seed, betas=(beta, beta))
        shifted = machine.hamiltonian - np.linalg.eigvalsh(machine.hamiltonian)[0] * np.eye(4)
        gibbs, flows = expm(-min(beta, 1e3) * shifted), solve(machine)
        np.testing.assert_allclose(flows.state, gibbs / gibbs.trace(), atol=1e-12)
        assert (flows.converged, flows.mode) == (True, "idle")


@pytest.mark.parametrize("machine", [engine(0.0), engine(betas=(0.3, 0.5)), two_baths(PAIR, rates=(1, 0))])
def test_no_current_is_no_failure(machine):
    assert solve(machine).mode == "idle"


def test_the_laws_of_thermodynamics():
    for seed in range(50):
        flows = solve(random_machine(seed))
        assert flows.converged
        assert abs(flows.power) <= flows.current_error
        assert flows.entropy_rate > 0
        assert flows.uncertainty_ratio("hot") >= 2  # without equal gaps, the jumps are classical


@pytest.mark.parametrize("local", [False, True])
def test_the_basis_does_not_matter(local):
    for seed in range(10):
        machine = random_machine(seed, local)
        plain = solve(machine)
        expected = reference.Expected(TURN @ plain.state @ TURN.conj().T, *reference.cumulants(plain))
        assert reference.error(solve(rotated(machine, TURN)), expected) < 1e-10


def test_equal_levels_stay_equal_beside_the_weakest_baths():
    plain = two_baths(N1 + N2, (X1 + 0.3 * X2, X2), rates=(1e-14, 1e-14))
    expected = reference.exact([plain])
    expected = expected._replace(state=TURN @ expected.state @ TURN.conj().T)
    assert reference.error(solve(rotated(plain, TURN)), expected) < 1e-11


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_unit_of_energy_does_not_matter(dtype):
    for name in ("equal levels", "ladder", "random global"):
        machine, expected = SOUND[name], reference.exact([SOUND[name]])
        for unit in (1e-9, 1.0, 1e9):
            couplings, betas, rates = zip(
                *((b.coupling, b.beta / unit, b.rate * unit) for b in machine.baths), strict=True
            )
            scaled = two_baths(machine.hamiltonian * unit, couplings, betas, rates)
            flows = solve(scaled, dtype=dtype)
            assert (flows.converged, flows.power.dtype) == (True, dtype)
            in_unit = [{k: v * unit**power for k, v in expected[power - 1].items()} for power in (2, 3)]
            assert (
                reference.error(flows, reference.Expected(expected.state, *in_unit))
                < 1e3 * np.finfo(dtype).eps
            )


@pytest.mark.slow
def test_a_grid_is_solved_point_by_point():
    """One point has equal levels, one is dark, and two are out of range."""

    def point(split, mix, rate):
        return machines.limit_cycle(
            two_baths(N1 + N2 + split * SWAP, (X1 + X2, X1 + mix * X2), rates=(0.1, rate))
        )

    points = np.array(
        [[0.2, 0.3, 0.1], [0.0, 0.3, 0.1], [0.0, 1.0, 0.1], [0.2, 0.3, -1.0], [np.nan, 0.3, 0.1]]
    )
    flows = jax.jit(jax.vmap(point))(*points.T)
    assert flows.mode.tolist() == ["conductor"] * 2 + ["unknown"] * 3
    assert np.isnan(flows.power[3:]).all()
    for i, (split, mix, _) in enumerate(points[:2]):
        expected = reference.exact([two_baths(N1 + N2 + split * SWAP, (X1 + X2, X1 + mix * X2))], noise=False)
        assert reference.error(jax.tree.map(lambda x, i=i: x[i], flows), expected) < 1e-12


def dephased(rate):
    """A driven qubit, with a global bath and a local one that does nothing but dephase it."""
    return Stroke(
        math.inf,
        NUMBER + SIGMA_X,
        [Bath("cold", 1.0, SIGMA_X, 0.3), Bath("noise", 0.0, SIGMA_Z, rate, NUMBER)],
    )


def any_of(choice, *rates):
    return lambda omega: jax.lax.switch(choice, rates, omega)


# Rates, and their limits at zero frequency.
LIMITS = [
    (machines.bosonic(machines.ohmic(0.1, 5.0), 2.0), 0.1),
    (machines.bosonic(machines.ohmic(0.1), math.inf), 0.0),
    (lambda omega: 0.2 * omega * (1 + 2 / (jnp.exp(2 * omega) - 1)), 0.2),
    (lambda omega: (1 - jnp.exp(-omega)) / omega, 1.0),
    (lambda omega: jnp.sin(omega) / omega, 1.0),
    (lambda omega: omega**0.1, 0.0),
    (lambda omega: jnp.exp(-1 / omega), 0.0),
    (machines.resonator(1.0, 4.0), 0.0),
    (machines.bosonic(0.1, 2.0), math.inf),
    (lambda omega: abs(jnp.log(omega)), math.inf),
]


@pytest.mark.parametrize("choice", range(len(LIMITS)))
def test_a_rate_at_zero_frequency_is_its_limit(choice):
    machine, limit = dephased(any_of(choice, *(rate for rate, _ in LIMITS))), LIMITS[choice][1]
    if limit == math.inf:
        with pytest.raises(ValueError, match="bath 'noise' has no finite limit at zero frequency"):
            machines.limit_cycle(machine)
    else:
        expected = qutip.steadystate(*reference.to_qutip(dephased(limit))).full()
        np.testing.assert_allclose(machines.limit_cycle(machine).state, expected, rtol=0, atol=1e-10)


def test_a_global_bath_in_a_rotating_frame_is_pointed_to_the_laboratory():
    with pytest.raises(ValueError, match=r"no finite limit at zero frequency.*hamiltonian="):
        machines.steady_state(0 * NUMBER, [Bath("hot", 2.0, SIGMA_X, machines.bosonic(0.1, 2.0))])


def test_a_pole_at_zero_frequency_is_harmless_where_nothing_dephases():
    rate = any_of(len(LIMITS) - 2, *(rate for rate, _ in LIMITS))
    baths = [Bath("cold", 1.0, SIGMA_X, 0.3), Bath("noise", 0.0, SIGMA_X, rate, NUMBER)]
    machine = Stroke(math.inf, NUMBER + SIGMA_X, baths)
    baths[1] = Bath("noise", 0.0, SIGMA_X, 0.1 / math.tanh(1), NUMBER)
    expected = reference.exact([Stroke(math.inf, NUMBER + SIGMA_X, baths)], noise=False)
    assert reference.error(machines.limit_cycle(machine), expected) < 1e-12


@pytest.mark.slow
def test_the_gradient_of_a_batch_with_a_temperature_in_common():
    """A qubit between two baths of the rate 1 carries ω (f_hot − f_cold)/2."""

    def total(gaps, beta):
        baths = [Bath("hot", beta, SIGMA_X, 1.0), Bath("cold", math.inf, SIGMA_X, 1.0)]
        return jax.vmap(lambda gap: machines.steady_state(gap * NUMBER, baths).currents["hot"])(gaps).sum()

    gaps = np.linspace(0.5, 3, 7)
    found = jax.jit(jax.grad(total, (0, 1)))(gaps, 0.7)
    expected = jax.grad(lambda w, beta: (w / 2 / (1 + jnp.exp(beta * w))).sum(), (0, 1))(gaps, 0.7)
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-11)

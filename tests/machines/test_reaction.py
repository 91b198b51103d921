"""The reaction-coordinate mapping. `python -m tests.machines.test_reaction` prints the manual's table."""

import dataclasses
import pickle
import warnings

import jax
import numpy as np
import pytest
import qutip
from qutip.solver.heom import BosonicBath, HEOMSolver

from ottojax import machines
from ottojax.machines import NUMBER, SIGMA_X, SIGMA_Y, Bath, Jumps, Lead, PeakedBath, reaction_coordinates


def peak(name="hot", beta=0.5, strength=1.0, center=4.0, width=0.01, coupling=SIGMA_X):
    return PeakedBath(name, beta, coupling, strength=strength, center=center, width=width)


def probe(beta=1.0, strength=0.02):
    """Weak and broad, so that it needs no mode."""
    return peak("cold", beta, strength, center=2.0, width=1.0)


def solved(machine, equation="redfield"):
    return machines.steady_state(machine.hamiltonian, machine.baths, equation=equation)


def hierarchy(hamiltonian, peaks, depths, matsubara=1):
    """QuTiP's solver, and for each bath the term that stands for the rest of Matsubara's series."""
    baths, terminators = [], []
    for bath, depth in zip(peaks, depths, strict=True):
        lam, coupling = bath.strength * np.sqrt(2 * bath.center), qutip.Qobj(bath.coupling)
        exact = qutip.UnderDampedEnvironment(T=1 / bath.beta, lam=lam, gamma=bath.width, w0=bath.center)
        series, rest = exact.approximate("matsubara", Nk=matsubara, compute_delta=True, tag=bath.name)
        baths.append(BosonicBath.from_environment(series, coupling))
        terminators.append(qutip.system_terminator(coupling, rest))
        for exponent in baths[-1].exponents:  # Matsubara's terms decay fast, and need one tier each
            exponent.dim = depth + 1 if np.imag(exponent.vk) else 2
    liouvillian = qutip.liouvillian(qutip.Qobj(hamiltonian)) + sum(terminators)
    options = {"progress_bar": False, "nsteps": 10_000}
    return HEOMSolver(liouvillian, baths, max_depth=max(depths), options=options), terminators


def heom(peaks, depths, matsubara=1):
    """The first bath's current through a qubit, and the qubit's state. The couplings must commute."""
    solver, terminators = hierarchy(NUMBER, peaks, depths, matsubara)
    state, tiers = solver.steady_state()
    # For the coupling A X, the first tier adds up to Tr_B(X ρ).
    force = sum(tiers.extract(label) for label in tiers.filter(level=1, tags=[peaks[0].name]))
    change = -1j * qutip.commutator(qutip.Qobj(peaks[0].coupling), force) + terminators[0](state)
    return (qutip.Qobj(NUMBER) * change).tr().real, state.full()


@pytest.mark.parametrize(
    ("hot", "depth", "least", "most"),
    [
        (peak(strength=0.25), 6, 0, 1e-3),
        (peak(strength=1.0), 8, 0, 5e-3),
        (peak(strength=2.0), 12, 0, 2e-2),
        (peak(strength=1.0, width=1.0), 8, 0.15, 0.25),  # the manual says that the two part here
    ],
    ids=["weak", "at the top", "falling", "broad"],
)
def test_a_qubit_against_heom(hot, depth, least, most):
    machine = reaction_coordinates(NUMBER, [hot, probe().weakly_coupled()], 10)
    flows, (current, state) = solved(machine), heom([hot, probe()], (depth, 1))
    assert flows.converged
    assert least <= abs(flows.currents["hot"] / current - 1) < most
    np.testing.assert_allclose(machine.reduce(flows.state), state, rtol=0, atol=1e-4)


def test_two_modes_against_heom():
    baths = [peak("hot", 1.0, 1.0, 6.0, 0.05), peak("cold", 2.0, 0.8, 5.0, 0.03)]
    machine = reaction_coordinates(NUMBER, baths, (4, 4))
    flows, (current, state) = solved(machine), heom(baths, (6, 6), matsubara=2)
    assert flows.currents["hot"] == pytest.approx(current, rel=2e-2)
    np.testing.assert_allclose(machine.reduce(flows.state), state, rtol=0, atol=2e-3)


@pytest.mark.filterwarnings("ignore:the Redfield state has a negative")  # by 6e-8, from a pure state
def test_a_transient_against_heom():
    bath, h, times = peak(beta=2.0, strength=0.3, center=1.5, width=0.02), NUMBER + 0.2 * SIGMA_Y, [0, 3, 9.0]
    ket = qutip.Qobj([0.6, 0.8j])
    machine = reaction_coordinates(h, [bath], 5)
    stroke = machines.Stroke(np.inf, machine.hamiltonian, machine.baths)
    run = machines.evolve([stroke], times, machine.initial(ket), equation="redfield")
    expected = hierarchy(h, [bath], [6])[0].run(ket.proj(), times).states
    np.testing.assert_allclose(machine.reduce(run.states), [x.full() for x in expected], rtol=0, atol=5e-3)


@pytest.mark.parametrize(("center", "strength"), [(1.0, 1e-4), (3.0, 1e-2)], ids=["resonant", "detuned"])
def test_weak_coupling_gives_the_golden_rule(center, strength):
    baths = [peak("hot", 2.0, strength, center, 0.02), probe(4.0, 1e-3)]
    # Twice QuTiP's spectral density, at the gap.
    hot, cold = (
        2
        * qutip.UnderDampedEnvironment(
            T=1, lam=b.strength * np.sqrt(2 * b.center), gamma=b.width, w0=b.center
        ).spectral_density(1.0)
        for b in baths
    )
    assert [bath.density(1.0) for bath in baths] == pytest.approx([hot, cold], rel=1e-13)
    n_hot, n_cold = 1 / np.expm1([2.0, 4.0])
    expected = hot * cold * (n_hot - n_cold) / (hot * (2 * n_hot + 1) + cold * (2 * n_cold + 1))
    flows = solved(reaction_coordinates(NUMBER, [baths[0], baths[1].weakly_coupled()], 10))
    assert flows.currents["hot"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_derivatives_and_traced_bad_values():
    def result(x):
        beta, strength, center, width, gap, tilt = x
        hot = peak("hot", beta, strength, center, width, SIGMA_X + tilt * NUMBER)
        baths = [hot, Bath("cold", 2.0, SIGMA_X, 0.02)]
        machine = reaction_coordinates(gap * NUMBER, baths, 2, counter_term=True)
        flows = solved(machine)
        return flows.currents["hot"] + machine.reduce(flows.state)[1, 1].real / 100

    x, steps = np.array([0.7, 0.6, 2.0, 0.1, 1.1, 0.3]), 1e-5 * np.eye(6)
    signs = np.array([[-1, 1, 1, 1, 1, 1], [1, -1, 1, 1, 1, 1], [1, 1, -1, -1, 1, 1], [1, 1, 1, 0, 1, 1]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(result)))(
        np.vstack([x, x + steps, x - steps, x * signs])
    )
    values = np.asarray(values)
    np.testing.assert_allclose(slopes[0], (values[1:7] - values[7:13]) / 2e-5, rtol=1e-6)
    assert np.isnan(values[13:]).all()


def test_the_operators_are_qutips_tensor_products():
    h, a, c = qutip.rand_herm([2, 2], seed=1), qutip.rand_herm([2, 2], seed=2), qutip.fdestroy(2, 1)
    x, local = c + c.dag(), c.dag() * c
    baths = [
        Lead("lead", 1.0, 0.2, c, 0.1, local),
        peak("one", 0.5, 0.3, 2.0, 0.1, a),
        Jumps("jumps", [c, lambda t: t * x.full()], counts=[1, 0]),
        peak("two", np.inf, 0.4, 3.0, 0.2, lambda t: t * x.full()),
    ]
    machine = reaction_coordinates(lambda t: t**2 * h.full(), baths, [3, 2], counter_term=True)
    machine = jax.tree.map(np.asarray, machine)  # it is a pytree

    def on(system=None, one=None, two=None):
        return ((system or qutip.qeye([2, 2])) & (one or qutip.qeye(3)) & (two or qutip.qeye(2))).full()

    q1, q2 = (qutip.destroy(n) + qutip.create(n) for n in (3, 2))
    expected = on(4 * h + 0.09 / 2 * a * a + 0.16 / 3 * 4 * x * x) + 0.3 * on(a, q1) + 0.8 * on(x, two=q2)
    expected += 2 * on(one=qutip.num(3)) + 3 * on(two=qutip.num(2))
    lead, one, jumps, two = machine.baths
    found = machine.hamiltonian(2.0), lead.coupling, lead.hamiltonian, one.coupling, two.coupling
    for matrix, wanted in zip(found, (expected, on(c), on(local), on(one=q1), on(two=q2)), strict=True):
        np.testing.assert_allclose(matrix, wanted, rtol=0, atol=1e-14)
    np.testing.assert_array_equal(jumps.operators(2.0), [on(c), on(2 * x)])
    np.testing.assert_array_equal(machine.lift([c, x]), [on(c), on(x)])
    np.testing.assert_array_equal(machine.lift(c), on(c))
    assert (one.name, two.name, machine.sizes) == ("one", "two", (4, 3, 2))

    rho = qutip.rand_dm([2, 2], seed=3)
    thermal = on(rho, qutip.thermal_dm(3, 1 / np.expm1(1)), qutip.fock_dm(2, 0))
    np.testing.assert_allclose(machine.initial(rho), thermal, rtol=0, atol=1e-15)
    whole = qutip.rand_dm([4, 3, 2], seed=4)
    np.testing.assert_allclose(machine.reduce(whole), whole.ptrace(0).full(), rtol=0, atol=1e-15)
    for mode, populations in enumerate(machine.mode_populations([whole.full()] * 2), 1):
        np.testing.assert_allclose(populations, [whole.ptrace(mode).diag().real] * 2, rtol=1e-13)


def test_the_truncation_changes_are_those_of_a_displaced_oscillator():
    """With A = 1 each mode lowers the ground state by g²/Ω, which the counter-term gives back."""
    baths = [peak(strength=g, center=1.0, coupling=np.eye(2)) for g in (0.5, 0.01)]

    def ground(machine):
        return {"energy": np.linalg.eigvalsh(machine.hamiltonian)[0]}

    machine = pickle.loads(pickle.dumps(reaction_coordinates(NUMBER, baths, 2, counter_term=True)))
    errors = [g**2 + 0.5 - np.sqrt(0.25 + g**2) for g in (0.5, 0.01)]  # of two levels
    assert ground(machine)["energy"] == pytest.approx(sum(errors))
    np.testing.assert_allclose(-machine.truncation_changes(ground, extra=10)["energy"], errors, rtol=1e-6)


def small():
    return reaction_coordinates(qutip.qeye([2, 3]), [peak(coupling=np.eye(6))], 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: peak(beta=0), r"the beta of bath 'hot' = 0.0 is outside its range \(0, inf\]"),
        (lambda: peak(strength=-1), "the strength of bath 'hot' = -1.0 is outside"),
        (lambda: peak(center=0), "the center of bath 'hot' = 0.0 is outside"),
        (lambda: dataclasses.replace(peak(), width=np.inf), "the width of bath 'hot' = inf is outside"),
        (lambda: peak(width=[1, 2]), "must be one number; use jax.vmap"),
        (lambda: peak(name=1), "name must be text"),
        (lambda: peak(coupling=machines.lowering()), "the coupling of bath 'hot' is not Hermitian"),
        (lambda: machines.steady_state(NUMBER, [peak()]), "holds PeakedBath where a Bath belongs"),
        (lambda: reaction_coordinates(NUMBER, [probe().weakly_coupled()], 3), "holds no PeakedBath"),
        (lambda: reaction_coordinates(NUMBER, [peak(), SIGMA_X], 3), "holds ndarray where a PeakedBath"),
        (lambda: reaction_coordinates(NUMBER, [peak()], 1), "levels = 1 is not a whole number"),
        (lambda: reaction_coordinates(NUMBER, [peak()], 3.0), "levels = 3.0 is not a whole number"),
        (lambda: reaction_coordinates(NUMBER, [peak()], [3, 3]), "levels has 2 entries, but baths holds 1"),
        (lambda: jax.jit(lambda n: reaction_coordinates(NUMBER, [peak()], n))(3), "cannot be traced"),
        (lambda: reaction_coordinates(NUMBER, [peak()] * 2, 10**4), r"sizes \(2, 10000, 10000\) has 2"),
        (lambda: reaction_coordinates(NUMBER, [peak()], 3, counter_term="no"), "not True or False"),
        (lambda: reaction_coordinates(np.eye(3), [peak()], 3), r"bath 'hot' has shape \(2, 2\), but"),
        (
            lambda: reaction_coordinates(qutip.qeye([2, 3]), [peak(coupling=qutip.qeye([3, 2]))], 2),
            r"has dims \[3, 2\], but the hamiltonian has dims \[2, 3\]",
        ),
        (lambda: reaction_coordinates(lambda t: np.cos(t) * NUMBER, [peak()], 2), "use jax.numpy"),
        (lambda: small().lift(NUMBER), "but the system has 6 levels"),
        (lambda: small().lift(qutip.qeye([3, 2])), "but the system has dims"),
        (lambda: small().initial(np.ones(6)), "not normalised"),
        (lambda: small().reduce(np.eye(6)), "must be a 12 x 12 density matrix"),
        (lambda: small().truncation_changes(1.0), "result must be a function"),
        (lambda: small().truncation_changes(lambda m: 1.0, extra=0), "extra = 0 is not a whole number"),
        (lambda: small().truncation_changes(lambda m: m.hamiltonian), "does not depend on the levels"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def print_table():
    """Each row has Ω, Γ, g and β. With a second β, the cold bath has the same peak."""
    rows = [(4, 0.01, g, 0.5) for g in (0.25, 1, 2, 3)]
    rows += [
        (4, 0.1, 1, 0.5),
        (4, 1, 1, 0.5),
        (4, 0.1, 3, 0.5),
        (4, 1, 0.1, 0.5),
        (4, 0.1, 1, 0.2),
        (4, 0.1, 1, 2),
    ]
    rows += [(1, width, g, 3, 4) for width, g in ((0.1, 0.01), (0.02, 0.2), (0.1, 0.2), (0.5, 0.2))]
    for center, width, g, beta, *cold_beta in rows:
        hot = peak("hot", beta, g, center, width)
        if cold_beta:
            cold = peak("cold", *cold_beta, g, center, width)
            machine, depths = reaction_coordinates(NUMBER, [hot, cold], 4), (5, 5)
        else:
            cold = probe(2 * beta)
            machine = reaction_coordinates(NUMBER, [hot, cold.weakly_coupled()], 16)
            depths = (int(12 + 4 * g) if beta < 2 else 6, 1)
        current, state = heom([hot, cold], depths, matsubara=1 if beta < 2 else 4)
        found = [solved(machine, equation) for equation in ("redfield", "universal", "secular")]
        errors = [f"{100 * (flows.currents['hot'] / current - 1):+.2f} %" for flows in found]
        off = abs(machine.reduce(found[0].state) - state).max()
        print(center, width, g, beta, f"{current:.3e}", *errors, f"{off:.0e}", sep=" | ")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", machines.SecularWarning)
    print_table()

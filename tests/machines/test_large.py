"""Machines that are solved by iteration: against values found elsewhere, and against the dense method."""

import functools
import math
import signal
import threading
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qutip
from scipy import sparse

from ottojax import machines, room
from ottojax.compiler import interrupts
from ottojax.machines import NUMBER, SIGMA_X, Bath, Channel, Jumps, Lead, Stroke, on_each
from ottojax.machines.assembly import assemble
from ottojax.machines.large import survey
from ottojax.numerics.algebra.krylov import Effort, gmres
from tests.machines.cases import hermitian, unitary

pytestmark = pytest.mark.usefixtures("as_a_user")

METHODS = "iterative", "dense"


def chain(sites, field=0.0, interaction=0.15, hopping=0.1, local=True):
    n, x, a = (on_each(operator, sites) for operator in (NUMBER, SIGMA_X, machines.lowering()))
    links = sum(
        hopping * (a[k].T @ a[k + 1] + a[k + 1].T @ a[k]) + interaction * n[k] @ n[k + 1]
        for k in range(sites - 1)
    )
    seen = (n[0], n[-1]) if local else (None, None)
    return sum(n) + links + field * sum(x), [
        Bath("hot", 0.5, x[0], 0.1, seen[0]),
        Bath("cold", 2.0, x[-1], 0.1, seen[1]),
    ]


def three_modes():
    """As QuTiP and SciPy hold them."""
    a, b, c = (qutip.expand_operator(qutip.destroy(5), [5, 5, 5], k) for k in range(3))
    exchange = 0.02 * b.dag() * a * c
    modes = ("hot", 0.3, c, 3), ("room", 0.8, b, 4), ("cold", 1.0, a, 1)
    baths = [Bath(name, beta, x + x.dag(), 0.05, gap * x.dag() * x) for name, beta, x, gap in modes]
    return sparse.csr_array((exchange + exchange.dag()).full()), baths


def numbers(result):
    if isinstance(result, machines.Evolution):
        return [result.states, np.array([*result.heat.values()])]
    kinds = result.currents, result.variances, result.particles, result.particle_variances
    return [result.state, *(np.array([*kind.values()]) for kind in kinds if kind)]


def assert_agree(found, expected, tolerance=1e-9):
    assert np.all(found.converged)
    assert np.all(expected.converged)
    for a, b in zip(numbers(found), numbers(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=tolerance * abs(b).max())


def differences(function, x, step=1e-3):
    steps = step * np.eye(len(x))
    slopes = [
        8 * (function(x + h) - function(x - h)) - function(x + 2 * h) + function(x - 2 * h) for h in steps
    ]
    return np.array(slopes) / (12 * step)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("machine", "current", "variance"),
    [
        (lambda: chain(6, field=0.2), 7.386100222e-3, 1.430996523e-2),
        (lambda: chain(7), 8.594696515e-3, 1.155635247e-2),
        (three_modes, 4.440654940e-3, 2.473660288e-2),
    ],
    ids=["field", "chain", "modes"],
)
def test_values_from_a_separate_solver(machine, current, variance):
    flows = machines.steady_state(*machine(), noise=True)
    assert flows.converged
    assert (flows.currents["hot"], flows.variances["hot"]) == pytest.approx((current, variance), rel=5e-10)


@pytest.mark.slow
def test_a_chain_between_global_baths_meets_its_free_fermions():
    """Each mode is a qubit that the two baths share, with the same weight at both ends."""
    sites = 8
    hamiltonian, baths = chain(sites, interaction=0, local=False)
    angles = np.pi * np.arange(1, sites + 1) / (sites + 1)
    gaps, weights = 1 + 0.2 * np.cos(angles), 2 / (sites + 1) * np.sin(angles) ** 2
    expected = (0.05 * weights * gaps * (1 / (1 + np.exp(0.5 * gaps)) - 1 / (1 + np.exp(2 * gaps)))).sum()
    flows = machines.steady_state(hamiltonian, baths)
    assert flows.converged
    assert flows.currents["hot"] == pytest.approx(expected, rel=1e-11)


def test_a_rate_equation_of_many_levels_is_not_doubted_for_its_close_pairs():
    hamiltonian, baths = chain(9, field=0.2, local=False)
    energies, vectors = np.linalg.eigh(hamiltonian)
    omega = energies[:, None] - energies
    hot, cold = (
        0.1 * (vectors.T @ bath.coupling @ vectors) ** 2 / (1 + np.exp(bath.beta * omega)) for bath in baths
    )
    matrix = hot + cold - np.diag((hot + cold).sum(axis=0))
    populations = np.linalg.solve(np.vstack([np.ones(512), matrix[1:]]), np.eye(512)[0])
    flows = machines.steady_state(hamiltonian, baths)
    assert flows.converged
    assert abs(flows.currents["hot"] - (omega * hot @ populations).sum()) <= flows.error


def test_sectors_are_those_of_the_conserved_numbers():
    def sizes(hamiltonian, baths):
        members = survey.of_steady_state(assemble(Stroke(math.inf, hamiltonian, baths)), None).sectors.members
        return members if members is None else sorted((members < hamiltonian.shape[0]).sum(axis=1))

    assert sizes(*chain(5)) == [1, 1, 5, 5, 10, 10]
    assert len(sizes(*three_modes())) == 61
    assert sizes(*chain(5, field=1e-12)) is None
    # Only a parity is conserved here. Its blocks would hide the two steady states of σx.
    x = on_each(SIGMA_X, 4)
    assert sizes(x[0] @ x[1] + x[1] @ x[2] + x[2] @ x[3], [Jumps("flips", x)]) is None


@pytest.mark.slow
def test_secular_lines_that_are_found_as_it_runs():
    @jax.jit
    def both(hamiltonian, a, b, seen):
        baths = [Bath("hot", 0.5, a, 0.1), Bath("cold", 2.0, b, 0.05, seen)]
        return [machines.steady_state(hamiltonian, baths, method=method) for method in METHODS]

    rng = np.random.default_rng(0)
    for levels in np.arange(6.0), [0, 0, 1, 1, 2.5, 2.5], [0, 0, 0, 0, 0, 1], rng.normal(size=6):
        turns = unitary(rng, 6), unitary(rng, 6)
        hamiltonian, seen = (turn @ np.diag(levels) @ turn.conj().T for turn in turns)
        found, expected = both(hamiltonian, hermitian(rng, 6), hermitian(rng, 6), seen)
        assert_agree(found, expected)
        assert found.secular_ratio == pytest.approx(float(expected.secular_ratio), rel=1e-9)


@pytest.mark.slow
def test_leads_and_counted_jumps_under_the_redfield_equation():
    c = machines.fermions(3)
    n, hop = [x.T @ x for x in c], 0.05j * c[0].T @ c[1] + 0.04 * c[1].T @ c[2]
    hamiltonian = n[0] + 1.1 * n[1] + 0.9 * n[2] + hop + hop.conj().T + n[0] @ n[1]
    losses = Jumps("losses", [0.1 * n[1], 0.1 * c[1]], counts=[0, 1])
    baths = [Lead("hot", 0.5, 0.0, c[0], 0.1), Lead("cold", 2.0, 0.5, c[2], 0.2), losses]
    assert_agree(
        *(machines.steady_state(hamiltonian, baths, True, equation="redfield", method=m) for m in METHODS)
    )


N, X, A = (on_each(operator, 4) for operator in (NUMBER, SIGMA_X, machines.lowering()))
ENDS = np.array([0.3 * A[0], 0.2 * A[0].T, 0.3 * A[2], 0.1 * A[2].T])
SPECTATOR = np.kron(chain(3, field=0.1)[0], np.eye(2)) + 0.7 * N[3]  # no bath reaches the last qubit
JOINED = SPECTATOR + 0.1 * X[2] @ X[3]
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(16, 16)))[0]


@functools.partial(jax.jit, static_argnums=0)
def with_jumps(method, hamiltonian, operators):
    baths = [Jumps("hot", operators[:2]), Jumps("cold", operators[2:])]
    return machines.steady_state(hamiltonian, baths, True, method=method)


@pytest.mark.parametrize(
    ("status", "hamiltonian", "operators"),
    [
        ("converged", JOINED, ENDS),
        ("converged", JOINED, 1e-4 * ENDS),
        ("converged", 1e80 * JOINED, 1e40 * ENDS),
        # The first qubit's motion between jumps is at an exceptional point.
        ("converged", X[0] / 4 + np.kron(np.eye(2), chain(3)[0]), [A[0], 0.3 * A[1], *ENDS[2:]]),
        ("not unique", sum(N), [0.3 * sum(A), 0.2 * sum(A).T, 0.1 * sum(A), 0 * A[0]]),  # dark states
        ("not unique", chain(4)[0], N),
        ("not unique", JOINED, 0 * ENDS),
        ("not unique", SPECTATOR, ENDS),
        ("not unique", TURN @ SPECTATOR @ TURN.T, TURN @ ENDS @ TURN.T),
        ("too stiff", SPECTATOR + 1e-5 * X[2] @ X[3], ENDS),
        ("too stiff", chain(4)[0], [0.3 * A[0], 1e-9 * A[0].T, 0.3 * A[3], 0 * A[0]]),  # a current of 1e-18
        ("bad input", np.nan * JOINED, ENDS),
    ],
)
def test_status(status, hamiltonian, operators):
    found = with_jumps("iterative", hamiltonian, np.array(operators))
    assert str(found.status) == status
    if found.converged:
        assert_agree(found, with_jumps("dense", hamiltonian, np.array(operators)))


def test_the_error_is_on_the_safe_side_for_random_machines():
    rng, converged = np.random.default_rng(0), 0
    for _ in range(30):
        link = 10 ** rng.uniform(-4, 0) * hermitian(rng, 16).real
        operators = 10 ** rng.uniform(-2, 0.5, (4, 1, 1)) * ENDS
        found, expected = (with_jumps(method, SPECTATOR + link, operators) for method in METHODS)
        if found.converged and expected.converged:
            assert_agree(found, expected)
            assert abs(found.currents["hot"] - expected.currents["hot"]) <= found.error + expected.error
            converged += 1
    assert converged >= 15


@pytest.mark.slow
def test_a_stalled_iteration_is_not_resolved_and_is_tried_again_with_the_matrix(monkeypatch):
    monkeypatch.setattr("ottojax.machines.large.choice.LONGEST_RESTART", 1)
    assert str(machines.steady_state(*chain(4), method="iterative").status) == "not resolved"
    assert machines.steady_state(*chain(4)).currents["hot"] == pytest.approx(9.252664923e-3, rel=5e-10)


def test_a_splitting_near_the_rounding_of_the_energies_is_not_passed_over():
    """In the frame of the bare energies, everything is proportional to the hopping."""
    link, bare = A[0].T @ A[1] + A[1].T @ A[0], N[0] + N[1] + 2.3 * N[2] + 3.7 * N[3]
    operators = np.array([2 * A[0].T, A[2], 3 * A[1], A[3].T])
    expected = with_jumps("dense", link, operators).state
    for hopping in 10.0 ** -np.arange(2, 15):
        found = with_jumps("iterative", bare + hopping * link, hopping**0.5 * operators)
        assert found.converged or hopping < 1e-3
        assert not found.converged or abs(np.diag(found.state - expected)).max() < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("wrapped", [lambda f: f, jax.jit], ids=["concrete", "traced"])
def test_tiny_populations_keep_their_digits(wrapped):
    """A driven cavity holds a coherent state."""
    a = machines.lowering(18)
    loss = Bath("loss", np.inf, a + a.T, 1.0, a.T @ a)
    flows = wrapped(lambda drive: machines.steady_state(drive * (a + a.T), [loss]))(0.01)
    expected = [np.exp(-4e-4) * 4e-4**k / math.factorial(k) for k in range(6)]
    np.testing.assert_allclose(np.diag(flows.state).real[:6], expected, rtol=1e-9)


def test_a_slow_retry_is_announced_and_a_converged_result_gets_none(monkeypatch):
    """The same cavity, with the limit for a quick retry moved below its size."""
    monkeypatch.setattr("ottojax.machines.solve.steady.QUICKLY_RETRIED", 16)
    a = machines.lowering(18)
    cavity = 0.3 * (a + a.T), [Bath("loss", np.inf, a + a.T, 1.0, a.T @ a)]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        flows = machines.steady_state(*cavity)
        assert flows.converged
        assert flows.currents["loss"] == pytest.approx(-0.36, rel=1e-9)
        with pytest.raises(RuntimeWarning, match="18 levels are solved again by the dense method"):
            machines.steady_state(*cavity, tolerance=1e-17)


def test_gmres_on_a_matrix_that_needs_restarts():
    rng = np.random.default_rng(0)
    matrix, right = np.eye(60) + 0.08 * rng.normal(size=(60, 60)), 1e-200 * rng.normal(size=60)
    found = gmres(lambda x: matrix @ x, lambda x: x, jnp.asarray(right), jnp.zeros(()), Effort(15, 500))
    assert found.iterations > 15
    np.testing.assert_allclose(found.solution, np.linalg.solve(matrix, right), rtol=1e-11)


@pytest.mark.slow
def test_two_derivatives_in_the_blocks_of_a_stated_number():
    bare, baths = chain(4, hopping=0)
    links = [A[k].T @ A[k + 1] + A[k + 1].T @ A[k] for k in range(3)]

    def current(x, field=0.0):
        hamiltonian = bare + x[0] * links[0] + x[1] * (links[1] + links[2]) + field * X[1]
        return machines.steady_state(hamiltonian, baths, method="iterative", conserved=sum(N)).currents["hot"]

    @jax.jit
    def derivatives(x, field, along_field):
        return jax.jvp(jax.value_and_grad(current), (x, field), (jnp.array([1.0, 0.0]), along_field))

    x = np.array([0.1, 0.12])
    (_, gradient), (_, curvature) = derivatives(x, 0.0, 0.0)
    np.testing.assert_allclose(
        gradient, differences(lambda x: derivatives(x, 0.0, 0.0)[0][0], x, 1e-4), rtol=1e-8
    )
    np.testing.assert_allclose(
        curvature, differences(lambda x: derivatives(x, 0.0, 0.0)[0][1], x, 1e-4)[0], rtol=1e-8
    )
    # A field breaks what was promised.
    assert np.isnan(derivatives(x, 1e-3, 0.0)[0][0])
    assert np.isnan(derivatives(x, 0.0, 1.0)[1][0])


@pytest.mark.slow
def test_the_slope_of_a_redfield_variance_where_many_levels_cross():
    (hamiltonian, baths), change = (
        chain(5, interaction=0, local=False),
        hermitian(np.random.default_rng(0), 32).real,
    )

    @jax.jit
    @jax.value_and_grad
    def variance(x):
        return machines.steady_state(
            hamiltonian + x[0] * change, baths, True, equation="redfield", method="iterative"
        ).variances["hot"]

    for x in np.array([[0.0], [3e-6], [0.01]]):
        np.testing.assert_allclose(variance(x)[1], differences(lambda x: variance(x)[0], x, 1e-4), rtol=1e-8)


@pytest.mark.slow
def test_an_oscillators_otto_cycle_meets_its_closed_form():
    """With H = ω a†a there is no friction, and a bath relaxes the occupation at its J."""
    a, strokes, occupations, kept = machines.lowering(40), [], [], []
    for name, time, gap, beta, density in ("hot", 2.0, 1.5, 1.0, 0.6), ("cold", 3.0, 1.0, 4.0, 0.4):
        strokes.append(
            Stroke(time, gap * a.T @ a, [Bath(name, beta, a + a.T, density / np.tanh(beta * gap / 2))])
        )
        occupations.append(1 / np.expm1(beta * gap))
        kept.append(np.exp(-density * time))
    moved = (occupations[0] - occupations[1]) * (1 - kept[0]) * (1 - kept[1]) / (1 - kept[0] * kept[1])
    flows = machines.limit_cycle(strokes)
    assert flows.converged
    assert flows.power == pytest.approx(0.5 * moved / 5, rel=1e-9)


def test_a_cycle_with_a_channel_and_noise():
    hamiltonian, baths = chain(2, field=0.1)
    strokes = [Stroke(2.0, hamiltonian, baths), Channel(np.eye(4)[[0, 2, 1, 3]])]
    assert_agree(*(machines.limit_cycle(strokes, True, method=method) for method in METHODS))


def test_a_gate_alone():
    gate = unitary(np.random.default_rng(0), 37)
    end = machines.one_pass([Channel(gate)], np.eye(37)[0])
    assert (end.converged, end.times) == (True, 0)
    np.testing.assert_allclose(end.states, np.outer(gate[:, 0], gate[:, 0].conj()), atol=1e-13)


@pytest.mark.slow
def test_a_driven_evolution_and_its_slope_in_the_time_of_a_jump():
    (hamiltonian, baths), (x, _) = chain(2), on_each(SIGMA_X, 2)
    times = np.array([[3.0, 0.0], [0.7, 1e6]])

    def run(method, jump):
        stroke = Stroke(
            2.0, lambda t: hamiltonian + (0.3 * jnp.sin(t) + jnp.where(t < jump, 0.2, 0)) * x, baths
        )
        return machines.evolve([stroke], times, [1, 0, 0, 0], method=method)

    found, slopes = jax.jit(lambda jump: jax.jvp(functools.partial(run, "iterative"), (jump,), (1.0,)))(1.1)
    dense = jax.jit(functools.partial(run, "dense"))
    assert found.status.text.tolist() == [["converged", "converged"], ["converged", "not resolved"]]
    np.testing.assert_allclose(found.states[0], dense(1.1).states[0], rtol=0, atol=1e-8)
    np.testing.assert_allclose(found.heat["hot"].ravel()[:3], dense(1.1).heat["hot"].ravel()[:3], rtol=1e-8)
    expected = differences(lambda jump: dense(float(jump[0])).heat["hot"][0, 0], np.array([1.1]), 0.01)
    assert slopes.heat["hot"][0, 0] == pytest.approx(expected[0], rel=1e-5)


def test_ctrl_c_ends_a_compiled_loop():
    started = threading.Event()

    def endless(turn):
        jax.debug.callback(started.set)
        return turn + 1

    def press():
        started.wait()
        signal.raise_signal(signal.SIGINT)

    loop = jax.jit(lambda: jax.lax.while_loop(lambda turn: ~interrupts.is_interrupted(turn), endless, 0))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        threading.Thread(target=press).start()
        with pytest.raises(KeyboardInterrupt):
            interrupts.interruptibly(loop)
    finally:
        signal.signal(signal.SIGINT, before)
    assert not interrupts.is_interrupted(jnp.int32(0))


REFUSALS = {
    'limit for a steady state with method="dense" is 64': lambda: machines.steady_state(
        np.eye(65), [], method="dense"
    ),
    'limit for strokes with method="dense" is 36': lambda: machines.evolve(
        [Stroke(1.0, np.eye(37))], 1.0, np.eye(37)[0], method="dense"
    ),
    'limit for strokes under equation="floquet" is 36': lambda: machines.limit_cycle(
        [Stroke(1.0, lambda t: t * np.eye(64), chain(6, local=False)[1])], equation="floquet"
    ),
    "method": lambda: machines.steady_state(NUMBER, [], method="gmres"),
    "conserved must be a concrete diagonal matrix of 16 levels": lambda: machines.steady_state(
        *chain(4), conserved=X[0]
    ),
    "conserved does not commute": lambda: machines.steady_state(*chain(4), conserved=N[0]),
    "36 levels at 1,000,000 times needs about 62": lambda: machines.evolve(
        [Stroke(1.0, np.eye(36))], np.zeros(10**6), np.eye(36)[0]
    ),
    "36 levels with 300 strokes needs about 12": lambda: machines.limit_cycle(
        [Stroke(1.0, np.eye(36))] * 300
    ),
    "dense steady state of 64 levels needs about": lambda: machines.steady_state(
        *chain(6), True, method="dense"
    ),
    "13 operators on 8,192 levels needs about": lambda: on_each(NUMBER, 13),
    "an operator on 100,000 levels needs about": lambda: machines.link(10**5, 0, 1),
    "1024 levels with 2 couplings or jump operators needs about": lambda: machines.steady_state(
        np.eye(1024), [Jumps("losses", [sparse.eye(1024, k=1), sparse.eye(1024, k=2)])]
    ),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message, monkeypatch):
    monkeypatch.setattr(room, "free_memory", lambda: 1e9)
    with pytest.raises(ValueError, match=message):
        REFUSALS[message]()

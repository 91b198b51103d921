"""Baths and strokes as values, and the refusal of those that make no sense."""

import math
import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qutip
from scipy import sparse

from ottojax import machines
from ottojax.compiler.internals.formula import trace
from ottojax.machines import NUMBER, SIGMA_X, SIGMA_Z, Bath, Steps, Stroke, evolve, limit_cycle, steady_state
from ottojax.machines.assembly import assemble
from tests.machines.cases import N1, hermitian, rotated, unitary

WAIT = Stroke(1.0, NUMBER)


def bath(**changes):
    return Bath(**{"name": "hot", "beta": 1.0, "coupling": SIGMA_X, "rate": 1.0, **changes})


def steps(stroke, durations=1.0, u=(1.0, 2.0)):
    return limit_cycle(Steps(stroke, durations, u=u))


def with_rate(factor):
    return steady_state(NUMBER, bath(rate=lambda omega: factor * omega))


REFUSALS = {
    "a bath's name must be text, not 3": lambda: bath(name=3),
    "beta of bath 'hot' = -1.0 is outside its range [0, inf]": lambda: bath(beta=-1),
    "beta of bath 'hot' has shape (2,), but must be one number; use jax.vmap": lambda: bath(beta=[1, 2]),
    "the rate of bath 'hot' = -1.0 is outside its range [0, inf)": lambda: bath(rate=-1),
    "the rate of bath 'hot' at frequency 1 = -2.0 is outside its range": lambda: with_rate(-2.0),
    "the rate of bath 'hot' must be one real number, not complex128": lambda: with_rate(np.array(1j)),
    "the rate of bath 'hot' could not be evaluated by JAX": lambda: steady_state(NUMBER, bath(rate=math.exp)),
    "bath 'hot' is not Hermitian: entry [0, 1] is 1.0 and [1, 0] is 0.0": lambda: bath(
        coupling=machines.lowering()
    ),
    "the hamiltonian of bath 'hot' is not Hermitian: entry [0, 0] is 1j": lambda: bath(
        hamiltonian=1j * SIGMA_Z
    ),
    "has shape (2, 1), but must be a square matrix": lambda: bath(coupling=qutip.basis(2, 0)),
    "its rows differ in length": lambda: bath(coupling=[[1, 2], [3]]),
    "must hold numbers": lambda: bath(coupling=None),
    "has an infinite entry": lambda: bath(coupling=np.diag([0, np.inf])),
    "bath 'hot' has shape (2, 2), but the machine has 4 levels": lambda: steady_state(N1, bath()),
    "bath 'hot' has two temperatures, beta = 1.0 and 2.0": lambda: steady_state(
        NUMBER, [bath(), bath(beta=2)]
    ),
    "has 1025 levels, but the limit is 1024": lambda: steady_state(np.eye(1025), []),
    "has 1000000 levels, but the limit is 1024": lambda: steady_state(sparse.eye(10**6), []),
    "has 257 levels, but the limit for strokes is 256": lambda: limit_cycle([Stroke(1.0, np.eye(257))] * 2),
    "a steady state needs matrices": lambda: steady_state(lambda t: t * NUMBER, bath()),
    "noise = 'yes' is not True or False": lambda: steady_state(NUMBER, bath(), "yes"),
    "tolerance = 0.0 is outside its range (0, 1)": lambda: steady_state(NUMBER, bath(), tolerance=0),
    "duration = -1.0 is outside its range": lambda: Stroke(-1, NUMBER),
    "baths holds ndarray where a Bath belongs": lambda: Stroke(1, NUMBER, [SIGMA_X]),
    "the hamiltonian is a list of terms": lambda: Stroke(1, [qutip.sigmaz(), [qutip.sigmax(), math.sin]]),
    "the hamiltonian could not be evaluated by JAX": lambda: limit_cycle(
        Stroke(1, lambda t: t * qutip.sigmaz())
    ),
    "strokes is empty": lambda: limit_cycle([]),
    "the sum of the durations = inf is outside": lambda: limit_cycle([WAIT, Stroke(math.inf, NUMBER)]),
    "the sum of the durations = 0.0 is outside": lambda: evolve(Stroke(0, NUMBER), 1.0, [1, 0]),
    "max_steps = 0 is not a whole number": lambda: limit_cycle([WAIT] * 2, max_steps=0),
    "steps need arrays of one length, but the shapes are: durations (3,), u (2,)": lambda: steps(
        Stroke, np.ones(3)
    ),
    "the stroke function gave int, not a Stroke": lambda: steps(lambda duration, u: 1),
    "the stroke function could not be evaluated by JAX": lambda: steps(
        lambda d, u: Stroke(d, np.cos(u) * NUMBER)
    ),
    "times = -1.0 is outside its range": lambda: evolve(WAIT, [0, -1], [1, 0]),
    "initial is not normalised": lambda: evolve(WAIT, 1.0, [1, 1]),
    "initial has a negative eigenvalue": lambda: evolve(WAIT, 1.0, np.diag([2, -1])),
    "initial must be a ket of length 2": lambda: evolve(WAIT, 1.0, [1, 0, 0]),
    "needs the variances: solve with noise=True": lambda: with_rate(1.0).uncertainty_ratio(),
    "other = 3 is outside its range [0, 2]": lambda: machines.link(3, 0, 3),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusal(message):
    with pytest.raises(ValueError, match=re.escape(message)):
        REFUSALS[message]()


def test_qutip_objects_and_sparse_matrices_are_read():
    stroke = Stroke(1.0, qutip.num(2), bath(coupling=qutip.sigmay(), hamiltonian=sparse.csr_array(SIGMA_Z)))
    found = [stroke.hamiltonian, stroke.baths[0].coupling, stroke.baths[0].hamiltonian]
    np.testing.assert_array_equal(found, [NUMBER, machines.SIGMA_Y, SIGMA_Z])
    expected = qutip.tensor(qutip.destroy(3), qutip.qeye(2), qutip.sigmay()).full()
    np.testing.assert_allclose(machines.tensor(machines.lowering(3), 2, qutip.sigmay()), expected, rtol=1e-15)


def test_the_rounding_of_a_change_of_basis_is_forgiven():
    rng = np.random.default_rng(0)
    matrix = rotated(hermitian(rng, 5).astype(np.complex64), unitary(rng, 5).astype(np.complex64))
    kept = Stroke(1.0, matrix).hamiltonian
    np.testing.assert_array_equal(kept, kept.conj().T)


def test_a_stroke_survives_pickle_and_jit():
    stroke = Stroke(2.0, NUMBER, bath(rate=machines.bosonic(machines.ohmic(0.1, 5.0), 1.0)))
    for copy in (pickle.loads(pickle.dumps(stroke)), jax.jit(lambda x: x)(stroke)):
        assert (copy.duration, copy.baths[0].name) == (2.0, "hot")
        assert copy.baths[0].rate(2.0) == pytest.approx(0.2 * math.exp(-0.4) / math.tanh(1), rel=1e-14)


def test_a_function_is_read_afresh_in_each_call():
    height = [1.0]
    machine = (
        bath(rate=lambda omega: height[0] * omega),
        bath(name="cold", beta=2.0, rate=lambda omega: 1.0 * omega),
    )
    first, height[0] = assemble(Stroke(1.0, NUMBER, machine)), 3.0
    second = assemble(Stroke(1.0, NUMBER, machine))
    assert jax.tree.structure(first) == jax.tree.structure(second)
    assert [m.groups[0].contacts[0].bath.rate.numbers for m in (first, second)] == [[1.0], [3.0]]


def test_functions_share_a_program_only_if_they_compute_the_same():
    def inner(factor):
        return jax.jit(lambda x: factor * x)

    def branch(factor):
        return lambda x: jax.lax.cond(x > 0, lambda: factor * x, lambda: x)

    functions = [jnp.sin, jnp.cos, lambda x: x**2, lambda x: x**3, lambda x: x - 2, lambda x: 2 - x]
    functions += [inner(2.0), inner(3.0), branch(2.0), branch(3.0)]
    run = jax.jit(lambda formula: formula(0.3))
    assert [run(trace(f, 1.0)) for f in functions] == pytest.approx([float(f(0.3)) for f in functions])

"""What an operator carries besides its numbers is honoured or refused, also behind a function."""

import dataclasses
import pickle
import re
import sys

import astropy.units as astropy
import jax
import jax.numpy as jnp
import numpy as np
import pint
import pytest
import qutip
from scipy import sparse

import ottojax as oj
from ottojax import control, machines
from ottojax.machines import Bath, Steps, Stroke, evolve, limit_cycle, on_each, steady_state, tensor

N, X = machines.NUMBER, machines.SIGMA_X
PINT = pint.UnitRegistry()
H23 = qutip.tensor(qutip.num(2), qutip.qeye(3))
H32 = qutip.tensor(qutip.num(3), qutip.qeye(2))
EVO = qutip.QobjEvo([qutip.num(2), [qutip.sigmax(), lambda t: np.cos(t)]])

both_libraries = pytest.mark.parametrize("u", [PINT, astropy], ids=["pint", "astropy"])


def hot(coupling=X, rate=1.0, hamiltonian=None):
    return Bath("hot", 1.0, coupling, rate, hamiltonian)


def check(strokes, initial=None):
    """Read a machine without compiling it."""
    jax.eval_shape(lambda: limit_cycle(strokes) if initial is None else evolve(strokes, 1.0, initial))


UNLIKE = {
    "coupling": lambda: steady_state(H23, hot(H32)),
    "local hamiltonian": lambda: steady_state(H23.full(), hot(H23, hamiltonian=H32)),
    "two baths": lambda: steady_state(H23.full(), [hot(H23), hot(H32)]),
    "two strokes": lambda: check([Stroke(1, H23), Stroke(1, H23.full()), Stroke(1, H32)]),
    "steps": lambda: check([Stroke(1, H23), Steps(lambda d: Stroke(d, H32), np.ones(2))]),
    "function": lambda: check(Stroke(1, H23, hot(lambda t: H32))),
    "ket": lambda: check(Stroke(1, H23), qutip.basis([3, 2], [0, 1])),
    "density matrix": lambda: check(Stroke(1, H23), H32.unit()),
}


@pytest.mark.parametrize("case", UNLIKE)
def test_unlike_tensor_structures_are_refused_with_both(case):
    with pytest.raises(ValueError, match=r"has dims \[3, 2\], but the .* has dims \[2, 3\]"):
        UNLIKE[case]()


COPIES = {
    "replace": lambda stroke: dataclasses.replace(stroke, duration=2.0),
    "pickle": lambda stroke: dataclasses.replace(pickle.loads(pickle.dumps(stroke)), duration=2.0),
    "jit": jax.jit(lambda stroke: stroke),
    "map": lambda stroke: dataclasses.replace(jax.tree.map(lambda x: 2 * x, stroke), duration=2.0),
    "stack": lambda stroke: jax.tree.map(lambda x: np.stack([x, x]), stroke),
}


@pytest.mark.parametrize("copy", COPIES)
def test_dims_survive_a_copy(copy):
    for stroke in (Stroke(1.0, H23), Stroke(1.0, H23.full(), hot(H23))):
        with pytest.raises(ValueError, match=r"in strokes\[1\] has dims \[3, 2\], but .* in strokes\[0\]"):
            check([COPIES[copy](stroke), Stroke(1.0, H32)])


def test_what_states_no_structure_goes_with_any():
    replaced = dataclasses.replace(Stroke(1.0, H23), hamiltonian=H32.full())
    earlier = Stroke(1.0, H32.full())
    del vars(earlier)["_dims"]  # as the first release pickled it
    padded = qutip.tensor(H32, qutip.qeye(1))
    strokes = [replaced, earlier, Stroke(1.0, H32), Stroke(1.0, qutip.Qobj(H32.full())), Stroke(1.0, padded)]
    for stroke in strokes:
        np.testing.assert_equal(jax.tree.leaves(stroke), [1.0, H32.full()])
    run = jax.eval_shape(lambda: evolve(strokes, 1.0, qutip.basis([3, 2], [0, 1])))
    assert run.states.shape == (6, 6)


REFUSALS = {
    "the hamiltonian is a superoperator": lambda: Stroke(1, qutip.spre(qutip.num(2))),
    "bath 'hot' is a superoperator": lambda: check(Stroke(1, np.eye(4), hot(lambda t: qutip.spre(EVO(0))))),
    "a factor is a superoperator": lambda: tensor(qutip.spre(qutip.num(2)), 2),
    "initial is an operator-ket": lambda: check(Stroke(1, np.eye(4)), qutip.operator_to_vector(qutip.num(2))),
    "maps dims [3, 2] to dims [2, 3]": lambda: hot(qutip.Qobj(np.eye(6), dims=[[2, 3], [3, 2]])),
    "the hamiltonian is a QobjEvo": lambda: steady_state(EVO, hot()),
    "the coupling of bath 'hot' is a QobjEvo": lambda: hot(EVO),
    "the hamiltonian is in gigahertz": lambda: Stroke(1, PINT.Quantity(qutip.num(2), "GHz")),
    "tensor needs at least one factor": lambda: tensor([]),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusal(message):
    with pytest.raises(ValueError, match=re.escape(message)):
        REFUSALS[message]()


@pytest.mark.parametrize(
    "terms",
    [
        EVO,
        [EVO(0), [EVO(1), "cos(t)"]],
        (N, (X, np.cos)),
        [N, [X, np.ones(5)]],
        [EVO(0), EVO(1)],
        [X, np.cos],
    ],
)
def test_the_advice_on_qutips_time_dependence_works(terms):
    with pytest.raises(ValueError, match="lambda t: ") as refusal:
        Stroke(1.0, terms)
    advice = re.search("lambda t: .*", str(refusal.value))[0]
    with jax.numpy_dtype_promotion("standard"):
        stroke = Stroke(1.0, eval(advice, {"H0": qutip.num(2), "H1": qutip.sigmax(), "jnp": jnp}))
        np.testing.assert_allclose(jax.jit(stroke.hamiltonian)(0.3), EVO(0.3).full(), rtol=1e-15)


TRACERS = {
    "sweep": lambda make: oj.sweep(lambda w: steady_state(make(w), hot()).power, w=[1.0]),
    "minimize": lambda make: oj.minimize(lambda w: steady_state(make(w), hot()).power, 1.0),
    "time": lambda make: limit_cycle(Stroke(1.0, make)),
    "control": lambda make: control.maximize(
        lambda flows: flows.power,
        lambda d, w: Stroke(d, make(w), hot()),
        {"w": (1, 2)},
        duration=1.0,
        steps=2,
    ),
}


@pytest.mark.parametrize("where", TRACERS)
@pytest.mark.parametrize(
    ("make", "advice"),
    [
        (lambda w: w * qutip.num(2), "w * qutip.num(2).full()"),
        (lambda w: w * N + qutip.sigmax(), ".full()"),
        (lambda w: qutip.Qobj(w * N), ".full()"),
        (lambda w: jnp.kron(w * N, qutip.sigmax()), ".full()"),
        (lambda w: EVO(w), ".full()"),
        (lambda w: w * sparse.csr_array(N), ".toarray()"),
        (lambda w: w * astropy.GHz * N, "to_value"),
        (lambda w: jnp.exp(w * PINT.GHz) * N, "m_as"),
    ],
)
def test_a_foreign_object_that_meets_a_tracer_is_explained(where, make, advice):
    with pytest.raises(ValueError, match="could not be evaluated by JAX: .*" + re.escape(advice)):
        TRACERS[where](make)


def test_other_errors_of_a_function_pass_unchanged():
    with pytest.raises(ValueError, match=r"^incompatible dimensions"):
        oj.minimize(lambda w: w * (H23 + H32).tr(), 1.0)


WITH_UNITS = {
    "rate": lambda u: steady_state(N, hot(rate=lambda w: 100 * u.MHz)),
    "rate, left": lambda u: steady_state(N, hot(rate=lambda w: 100 * u.MHz * w)),
    "rate, right": lambda u: steady_state(N, hot(rate=lambda w: w * (100 * u.MHz))),
    "rate, inside": lambda u: steady_state(N, hot(rate=lambda w: jnp.exp(-w / (100 * u.MHz)))),
    "rate, branch": lambda u: steady_state(N, hot(rate=lambda w: jnp.where(w > 1, 1 * u.GHz, 3 * u.MHz))),
    "density": lambda u: steady_state(N, hot(rate=machines.bosonic(lambda w: 100 * u.MHz, 1.0))),
    "hamiltonian": lambda u: check(Stroke(1, lambda t: N * u.GHz)),
    "drive": lambda u: check(Stroke(1, lambda t: N + jnp.cos(t) * (X * u.GHz))),
    "entries": lambda u: check(Stroke(1, lambda t: [[0, t], [t, 3 * u.GHz]])),
    "coupling": lambda u: check(Stroke(1, N, hot(lambda t: t * (X * u.GHz)))),
    "steps": lambda u: check(Steps(lambda d, w: Stroke(d, w * (N * u.GHz)), 1.0, w=[1.0, 2.0])),
    "durations": lambda u: check(Steps(lambda d: Stroke(d * (1 * u.us), N), [1.0, 2.0])),
    "tensor": lambda u: tensor(N * u.GHz, X),
    "tensor of a list": lambda u: tensor([N * u.GHz, X]),
    "on_each": lambda u: on_each(N * u.GHz, 2),
}


@both_libraries
@pytest.mark.parametrize("case", WITH_UNITS)
def test_a_unit_is_never_dropped(case, u):
    with pytest.raises(ValueError, match=r"m_as\(.*to_value\("):
        WITH_UNITS[case](u)
    assert sys.getprofile() is None


@both_libraries
def test_a_pure_number_behind_a_function_is_multiplied_out(u):
    cold = Bath("cold", 2.0, X, lambda w: 0.3 * u.GHz / (1000 * u.MHz))
    flows = steady_state(N, [hot(rate=lambda w: 10 * u.percent), cold])
    expected = 0.1 * 0.3 / 0.4 * (1 / (1 + np.exp(1)) - 1 / (1 + np.exp(2)))
    assert flows.currents["hot"] == pytest.approx(expected, rel=1e-13)
    assert machines.bosonic(lambda w: 10 * u.percent, 1.0)(2.0) == pytest.approx(0.1 / np.tanh(1), rel=1e-14)
    np.testing.assert_allclose(tensor(50 * N * u.percent, X), np.kron(N / 2, X), rtol=1e-15)


def test_a_masked_entry_of_a_factor_is_nan():
    masked = np.ma.masked_array(N, [[False, False], [False, True]])
    np.testing.assert_array_equal(tensor(masked, 1), [[0, 0], [0, np.nan]])
    assert all(np.isnan(matrix[3, 3]) for matrix in on_each(masked, 2))


def test_tensor_takes_a_list_of_factors():
    for factors in ([N, X], (qutip.num(2), X), [N.tolist(), X.tolist()], [sparse.csr_array(N), X]):
        np.testing.assert_array_equal(tensor(factors), np.kron(N, X))
    np.testing.assert_array_equal(tensor([3, X]), np.kron(np.eye(3), X))
    np.testing.assert_array_equal(tensor([np.array([0, 1]), np.array([1, 0])]), [0, 0, 1, 0])
    np.testing.assert_array_equal(jax.jit(lambda w: tensor([w * N, X]))(2.0), np.kron(2 * N, X))
    np.testing.assert_array_equal(tensor([[0, 1], [1, 0]]), X)

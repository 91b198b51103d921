import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import ottojax as oj
from tests import reference

FULL, INNER = ((1e-12, 1e12), (1e-8, 1.0)), ((1e-6, 1e6), (1e-4, 1.0))
COUNT = 200

pytestmark = pytest.mark.parametrize("name", ["four-stroke", "on-off"])


def solve(name, s, kappa, **options):
    return oj.engines.get(name).optimize(s, kappa, **options)


def dense(ranges):
    s, kappa = reference.sample(*ranges, 70_000, seed=1)  # enough for the optax method to work in blocks
    return s, kappa


def test_root_meets_mpmath(name):
    s, kappa = reference.sample(*FULL, COUNT)
    *found, converged = solve(name, s, kappa)
    assert converged.all()
    assert_allclose(found, reference.table(name, s, kappa), rtol=1e-12)


def test_optax_meets_mpmath(name):
    s, kappa = reference.sample(*INNER, COUNT)
    *found, converged = solve(name, s, kappa, method="optax")
    expected = reference.table(name, s, kappa)
    assert converged.all()
    assert_allclose(found[:2], expected[:2], rtol=1e-12)
    assert_allclose(found[2:], expected[2:], rtol=1e-8)


@pytest.mark.slow
def test_methods_agree_on_a_dense_sample(name):
    s, kappa = dense(INNER)
    root, descent = solve(name, s, kappa), solve(name, s, kappa, method="optax")
    assert descent.converged.all()
    assert_allclose(descent.time, root.time, rtol=1e-12)
    assert_allclose(descent[2:-1], root[2:-1], rtol=1e-8)


def test_root_converges_on_the_whole_range(name):
    assert solve(name, *dense(FULL)).converged.all()


def test_float32_against_float64_on_the_same_inputs(name):
    s, kappa = (x.astype(np.float32) for x in dense(INNER))
    single, double = solve(name, s, kappa), solve(name, s.astype(float), kappa.astype(float))
    assert single.converged.all()
    assert {x.dtype for x in single[:-1]} == {np.dtype(np.float32)}
    assert_allclose(single[:2], double[:2], rtol=1e-5)
    assert_allclose(single[2:-1], double[2:-1], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "tolerance"), [("root", 1e-12), ("optax", 1e-8)])
def test_outside_the_range_a_result_is_right_or_flagged(name, method, tolerance):
    s, kappa = reference.sample((1e-40, 1e40), (1e-20, 1.0), COUNT)
    *found, converged = map(np.asarray, solve(name, s, kappa, method=method))
    assert 20 < converged.sum() < COUNT
    assert np.isnan(np.array(found)[:, ~converged]).all()
    with reference.mp.workdps(200):
        expected = reference.table(name, s[converged], kappa[converged])
    assert_allclose(np.array(found)[:, converged], expected, rtol=tolerance)


def test_far_outside_the_range_there_are_still_values(name):
    far = [(2e38, 1), (1e36, 1e-3), (1e-36, 1e-2), (1e-30, 1), (500, 1e-36), (1e18, 1e-18)]
    s, kappa = np.array(far if name == "four-stroke" else [(1e25, 1), (1e-25, 1), (1, 1e-12)]).T
    with reference.mp.workdps(200):
        expected = reference.table(name, s, kappa)
    found = solve(name, np.resize(s, COUNT), np.resize(kappa, COUNT))
    assert_allclose(np.array(found[:-1])[:, : len(s)], expected, rtol=1e-12)


def test_outside_the_range_float32_is_right_or_flagged(name):
    s, kappa = (x.astype(np.float32) for x in dense(((1e-37, 1e37), (1e-30, 1.0))))
    single, double = solve(name, s, kappa), solve(name, s.astype(float), kappa.astype(float))
    trusted = np.asarray(single.converged)
    assert np.isnan(np.array(single[:-1])[:, ~trusted]).all()
    assert_allclose(np.array(single[:-1])[:, trusted], np.array(double[:-1])[:, trusted], rtol=1e-4)


@pytest.mark.parametrize("method", ["root", "optax"])
def test_zero_gives_the_floor_and_nan_gives_nan(name, method):
    s, kappa = np.zeros(COUNT), np.linspace(0.01, 1, COUNT)
    s[0], kappa[1] = np.nan, np.nan
    time, *rest, converged = solve(name, s, kappa, method=method)
    assert np.isnan(np.array([time, *rest])[:, :2]).all()
    assert converged.tolist() == [False] * 2 + [True] * (COUNT - 2)
    assert_allclose(time[2:], 1 + kappa[2:] * (name == "four-stroke"), rtol=0)
    assert not np.array(rest)[:, 2:].any()


def test_broadcasts(name):
    s, kappa = np.array([[0.1], [10.0]]), [0.2, 0.5, 1]
    found = solve(name, s, kappa)
    assert {x.shape for x in found} == {(2, 3)}
    assert_allclose(found.time[1, 0], float(reference.optimum(name, 10.0, 0.2)[0]), rtol=1e-12)


@pytest.mark.slow
def test_takes_another_optax_optimiser(name):
    found = solve(name, 3.0, 0.2, method="optax", optimizer=optax.sgd(0.3, momentum=0.5))
    assert_allclose(found[:-1], np.array(reference.optimum(name, 3.0, 0.2), float), rtol=1e-8)


@pytest.mark.slow
def test_root_is_straight_line_code_and_optax_calls_no_host(name):
    def lowered(method):
        return jax.jit(lambda s: solve(name, s, 0.5, method=method)).lower(jnp.ones(3)).as_text()

    assert "while" not in lowered("root")
    assert "callback" not in lowered("root") + lowered("optax")


@pytest.mark.slow
def test_physical_variables_with_either_bath_the_faster(name):
    random = np.random.default_rng(2)
    times = 1e-6 * 10 ** random.uniform(-3, 3, (3, 40))
    times[1, :10] = times[0, :10] * (1 + np.r_[0, 10.0 ** np.arange(-15, -6)])
    *found, converged = oj.engines.get(name).optimize_physical(*times)
    assert converged.all()
    assert_allclose(
        np.transpose(found), np.array([reference.PHYSICAL[name](*t) for t in times.T], float), rtol=1e-12
    )

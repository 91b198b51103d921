"""No call to LAPACK is large enough for jaxlib to split, on the versions where that can hang."""

import math
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest
from jax.test_util import check_grads

import ottojax as oj
from ottojax.compiler import lapack
from ottojax.dynamics.states import entropy

RANDOM = np.random.default_rng(0).normal(size=(7, 301, 4, 4))
POSITIVE = RANDOM @ RANDOM.swapaxes(-1, -2) + np.eye(4)

where_it_can_hang = pytest.mark.skipif(not lapack.SPLITS_BATCHES, reason="this jaxlib splits no batch")


def largest_work(function, *arguments):
    """Of any call to LAPACK on several matrices, as jaxlib reckons it for real ones, or more."""
    text = jax.jit(function).lower(*arguments).as_text()
    factors = {"getrf": 1, "potrf": 1, "trsm": 1, "syevd": 16, "heevd": 16}
    work = []
    for name, types in re.findall(r"custom_call @lapack_\w(\w+)_ffi\(.* : \((.*)\) ->", text):
        *stack, side, columns = map(int, re.findall(r"[<x](\d+)(?=x)", types.split(", ")[-1]))
        work.append(factors[name] * math.prod(stack) * side**2 * columns if math.prod(stack) > 1 else 0)
    return max(work)


def test_the_workaround_is_on_just_where_jaxlib_has_the_code_that_splits():
    library = Path(jaxlib.__path__[0], "cpu", "_lapack.so")
    if not library.exists():
        pytest.skip("the library has another name on this system")
    assert (b"ParallelBatchMap" in library.read_bytes()) == lapack.SPLITS_BATCHES


def test_other_versions_get_the_plain_function(monkeypatch):
    monkeypatch.setattr(lapack, "SPLITS_BATCHES", False)
    assert lapack.unsplit(jnp.linalg.inv, "lu") is jnp.linalg.inv


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lapack.inverse, np.linalg.inv),
        (lapack.cholesky, np.linalg.cholesky),
        (lambda m: lapack.eigh(m)[0], np.linalg.eigvalsh),
        (
            lambda m: lapack.solve(m[::-1], m[0] ** 2),
            lambda m: np.linalg.solve(m[..., ::-1, :], m[..., :1] ** 2),
        ),
    ],
    ids=["inverse", "cholesky", "eigh", "solve"],
)
def test_a_batch_reaches_lapack_in_pieces_that_it_does_not_split(function, expected):
    mapped, matrices = jax.vmap(jax.vmap(function)), np.tile(POSITIVE, (2, 1, 1, 1))
    assert (largest_work(mapped, matrices) < lapack.SPLIT_WORK) == lapack.SPLITS_BATCHES
    np.testing.assert_allclose(jax.jit(mapped)(matrices).ravel(), expected(matrices).ravel(), 1e-10, 1e-12)


def test_a_solve_has_derivatives_in_both_modes_and_with_either_operand_mapped():
    matrix, vectors = RANDOM[0, 0], RANDOM[1, 0]
    check_grads(jax.jit(lapack.solve), (matrix, vectors[0]), order=2)
    many = jax.jit(jax.vmap(lapack.solve, (None, 0)))(matrix, vectors)
    np.testing.assert_allclose(many, np.linalg.solve(matrix, vectors.T).T, rtol=1e-12)
    many = jax.jit(jax.vmap(lapack.solve, (0, None)))(POSITIVE[0], vectors[0])
    np.testing.assert_allclose(many, np.linalg.solve(POSITIVE[0], vectors[0]), 1e-11, 1e-14)


def lowest_point(weight):
    return oj.minimize(lambda x: (x + weight / x).sum() + x.prod(), jnp.ones(3), steps=0).x.sum()


def power_of_two_qubits(rabi):
    hardware = oj.dynamics.Hardware(5.0, 3.0, 20.0, 20.0, 0.1)
    cycle = oj.dynamics.limit_cycle(oj.dynamics.build_model("always-on", hardware, 0.1, rabi))
    return cycle.power + entropy(cycle.state)


@pytest.mark.slow
@where_it_can_hang
@pytest.mark.parametrize("function", [lowest_point, power_of_two_qubits])
def test_minimize_and_dynamics_are_safe_in_a_batch_with_their_gradients(function):
    assert largest_work(jax.vmap(jax.value_and_grad(function)), np.ones(20_000)) < lapack.SPLIT_WORK

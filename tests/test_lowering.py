"""What can be known of a GPU without its compiler. `scripts/run.py gpu` goes further."""

import inspect
import re
import typing

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from ottojax.numerics.special import bessel
from scripts import eager_calls, record_release
from scripts.array_functions import FUNCTIONS, NOT_ARRAY_FUNCTIONS, arguments, resolve
from tests.functions import FUNCTION_NAMES


def lowered(function, shapes):
    return jax.jit(function).trace(*shapes).lower(lowering_platforms=("cuda",))


def reduced_products(program):
    """The matrix products that a GPU may take in TF32."""
    products = re.findall(r"stablehlo\.(?:dot|convolution).*", program.as_text())
    return [product for product in products if product.count("HIGHEST") != 2]


def with_gradient(function):
    def numbers(*values):
        return [x for x in jax.tree.leaves(function(*values)) if jnp.issubdtype(x.dtype, jnp.inexact)]

    def both(*values):
        results, pull_back = jax.vjp(numbers, *values)
        return results, pull_back(results)

    return both


def test_no_public_function_is_missing_from_the_list():
    listed = {record_release.resolve(f"ottojax.{name}") for name in NOT_ARRAY_FUNCTIONS}
    listed |= set(map(resolve, FUNCTIONS))
    public = {path: record_release.resolve(path) for path in record_release.public_paths()}
    functions = {
        path: value
        for path, value in public.items()
        if callable(value) and not inspect.isclass(value) and typing.get_origin(value) is None
    }
    assert [path for path, function in functions.items() if function not in listed] == []


def test_a_plain_product_would_be_noticed():
    assert reduced_products(lowered(jnp.dot, [jax.ShapeDtypeStruct((2, 2), np.float32)] * 2))


@pytest.mark.parametrize("name", FUNCTION_NAMES)
def test_float32_stays_float32_and_no_product_has_reduced_precision(name):
    program = lowered(with_gradient(FUNCTIONS[name]), arguments(FUNCTIONS[name], 100_000, np.float32))
    assert {result.dtype.name for result in jax.tree.leaves(program.out_info)} <= {"float32", "complex64"}
    assert reduced_products(program) == []


def test_an_eager_iteration_asks_the_host_on_a_cpu_alone():
    case = eager_calls.EAGER_CASES["eager iterative"]
    *_, solve = eager_calls.programs(case, "float64", jnp.ones(1).sharding)
    assert eager_calls.asks_host(solve.lower(lowering_platforms=("cpu",)))
    assert "callback" not in solve.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize("function", [bessel.j1, lambda x: bessel.orders(3, x)], ids=["j1", "orders"])
def test_second_derivatives_of_bessel_functions_keep_full_precision(function):
    with jax.numpy_rank_promotion("raise"):
        program = lowered(jax.vmap(jax.hessian(function)), [jax.ShapeDtypeStruct((5,), np.float32)])
    assert reduced_products(program) == []


def test_second_derivatives_of_bessel_orders():
    points = np.array([-2.5, 1.5, 9.0])
    expected = [[float(mpmath.besselj(order, x, derivative=2)) for order in range(4)] for x in points]
    found = jax.jit(jax.vmap(jax.hessian(lambda x: bessel.orders(3, x))))(points)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-14)

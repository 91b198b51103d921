from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import ottojax as oj
from ottojax.compiler.batches import even_length, in_batches, in_blocks, over_batches
from ottojax.compiler.internals.blocks import in_blocks_under_vmap


@pytest.mark.parametrize("count", [1, 4, 9])
@pytest.mark.parametrize("loop", ["traced", "python", "threads"])
def test_every_batch_has_one_length_and_every_row_its_own_result(count, loop):
    def function(batch):
        assert batch["v"].shape == (4, 2)
        return batch["v"] / batch["x"][:, None], batch["x"] > 2

    x = np.arange(1.0, count + 1)
    rows = {"x": x, "v": np.stack([x, x**2], axis=1)}
    with ThreadPoolExecutor(2) as pool, np.errstate(all="raise"):  # as filling with zeros would
        on_host = {"traced": None, "python": map, "threads": pool.map}[loop]
        quotients, large = over_batches(function, rows, 4, on_host)
    np.testing.assert_allclose(quotients, np.stack([x**0, x], axis=1), rtol=1e-15)
    np.testing.assert_array_equal(large, x > 2)
    assert isinstance(large, jax.Array) == (loop == "traced")


def test_even_batches_are_no_more_and_no_longer():
    assert [even_length(count, 100) for count in (1, 100, 101, 250)] == [1, 100, 51, 84]


def test_values_broadcast_and_blocks_join():
    x, y = np.arange(7.0), np.arange(3.0)[:, None]
    np.testing.assert_array_equal(in_batches(np.subtract, x, y, length=4), x - y)
    np.testing.assert_array_equal(jax.jit(lambda x: in_blocks(jax.lax.mul, 2, x, x))(x), x**2)


def test_blocks_under_vmap_keep_each_point_and_its_derivatives():
    def product(x, y):
        return in_blocks_under_vmap(lambda p: (p["x"] ** 3 * p["y"], p["x"] > 2), 4, {"x": x, "y": y})

    x, y = np.arange(11.0), np.array([2.0, -1.0])
    along_x = jax.vmap(product, (0, None))
    inner_long = jax.vmap(along_x, (None, 0), 1)
    outer_long = jax.vmap(jax.vmap(product, (None, 0)), (0, None))
    for grid in inner_long, outer_long:
        values, large = grid(x, y)
        np.testing.assert_array_equal(values, np.outer(x**3, y))
        np.testing.assert_array_equal(large, np.column_stack([x > 2] * 2))
        assert "while" in jax.jit(grid).lower(x, y).as_text()
    assert along_x(x[:0], 2.0)[0].shape == (0,)
    np.testing.assert_array_equal(jax.grad(lambda x: along_x(x, 2.0)[0].sum())(x), 6 * x**2)
    np.testing.assert_array_equal(jax.vmap(jax.hessian(lambda x: product(x, 2.0)[0]))(x), 12 * x)


@pytest.mark.parametrize("count", [3**10, 2**16 + 1], ids=["odd", "prime"])
def test_a_long_odd_grid_keeps_its_order_and_its_slopes(count):
    s = np.linspace(0.0, 9.0, count)
    best, slopes = jax.jvp(oj.always_on.time, (s,), (s**0,))
    np.testing.assert_allclose(best, 1 + (s / np.pi) ** 2, rtol=1e-15)
    np.testing.assert_allclose(slopes, 2 * s / np.pi**2, rtol=1e-15)


def test_a_result_that_is_the_same_for_all_points_has_its_derivative_under_vmap():
    @jax.jit
    def both(x, y):
        return in_blocks_under_vmap(lambda p: (p[0] * p[1], p[1] ** 3, p[1] > 0), 4, (x, y))

    def total(x, y):
        products, cubes, is_positive = jax.vmap(both, (0, None))(x, y)
        return (products + cubes).sum(where=is_positive)

    x = np.arange(11.0)
    along_x, along_y = jax.grad(total, (0, 1))(x, 2.0)
    np.testing.assert_array_equal(along_x, np.full(11, 2.0))
    assert along_y == 55 + 11 * 12
    assert jax.hessian(total, 1)(x, 2.0) == 11 * 12

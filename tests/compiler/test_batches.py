from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

from ottojax.compiler.batches import even_length, in_batches, in_blocks, over_batches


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

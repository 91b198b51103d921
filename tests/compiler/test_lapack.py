import math
import re

import jax
import numpy as np

from ottojax.compiler import lapack


def test_a_batch_reaches_lapack_in_pieces_that_it_does_not_split():
    matrices = np.random.default_rng(0).normal(size=(7, 101, 4, 4)) + 5 * np.eye(4)
    program = jax.jit(jax.vmap(jax.vmap(lapack.inverse))).lower(matrices).compile()
    batches = re.findall(r"= \(f64\[([\d,]+),4,4\].*getrf", program.as_text())
    assert batches
    assert all(math.prod(map(int, batch.split(","))) * 4**3 * 16 < lapack.SPLIT_WORK for batch in batches)
    np.testing.assert_allclose(program(matrices), np.linalg.inv(matrices), rtol=0, atol=1e-12)

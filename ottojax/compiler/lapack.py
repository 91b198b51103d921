"""Factorisations of many matrices that cannot deadlock.

On a CPU, jaxlib up to 0.11.0 splits a large batch over its threads, and waits for them on one of those
threads (`ParallelBatchMap` in jaxlib/cpu/lapack_kernels.cc). As many such calls at once as there are cores
then wait for ever. So a batch goes in pieces too small to be split. From jaxlib 0.11.1 no batch is split, and
the functions here are JAX's own.
"""

import functools
import importlib.metadata
import math
import re
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jaxtyping import Inexact

from ottojax.compiler.batches import even_length, over_batches

_JAXLIB = tuple(map(int, re.findall(r"\d+", importlib.metadata.version("jaxlib"))[:3]))
SPLITS_BATCHES = _JAXLIB <= (0, 11, 0)

# jaxlib splits a batch from this many operations (`kMinWorkPerTask`): 2 μs of a core at 100 GFLOP/s, which is
# what it takes to hand work to another thread.
SPLIT_WORK = 200_000

# It reckons the operations for one n × n matrix as at most these multiples of n³. LU, for one, counts n³
# multiplications, and three times as many if they are complex. A triangular solve with k > n columns has n²k.
WORK = {
    **dict.fromkeys(("cholesky", "lu", "triangular_solve"), 3),
    **dict.fromkeys(("eigh", "qr", "geqrf", "geqp3", "householder_product", "ormqr", "tridiagonal"), 16),
    **dict.fromkeys(("eig", "hessenberg", "schur", "svd"), 80),
}

Factors = TypeVar("Factors")


def unsplit(function: Callable[..., Factors], operation: str) -> Callable[..., Factors]:
    """A function that is safe on a stack of any size, and under any `vmap`.

    Its derivatives are those of the plain function. A caller that is differentiated in large batches needs a
    rule of its own, as `solve` has.

    Args:
        function: Of a stack of matrices, and perhaps of a like stack of columns that it treats one by one.
        operation: Its costliest, among those in `WORK`.
    """
    if not SPLITS_BATCHES:
        return function

    def in_pieces(*stacks: Array) -> Factors:
        shape, (side, columns) = stacks[0].shape[:-2], stacks[-1].shape[-2:]
        count = math.prod(shape)
        work = WORK[operation] * side**2 * max(side, columns)
        if count <= 1 or count * work < SPLIT_WORK:
            return function(*stacks)
        length = even_length(count, max(1, (SPLIT_WORK - 1) // work))
        flat = [stack.reshape(count, *stack.shape[-2:]) for stack in stacks]
        results = over_batches(lambda piece: function(*piece), flat, length)
        return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), results)

    @custom_vmap
    def stacked(*stacks: Array) -> Factors:
        return lax.platform_dependent(*stacks, cpu=in_pieces, default=function)

    @stacked.def_vmap
    def _(size: int, batched: Sequence[bool], *stacks: Array) -> tuple[Factors | Array, Factors | bool]:
        if not batched[0]:  # one matrix serves all, so their columns go side by side
            matrix, columns = stacks[0], jnp.moveaxis(stacks[1], 0, -1)
            joined = columns.reshape(*columns.shape[:-2], columns.shape[-2] * size)
            return jnp.moveaxis(stacked(matrix, joined).reshape(columns.shape), -1, 0), True
        pairs = zip(stacks, batched, strict=True)
        results = stacked(*(x if is_batched else lax.broadcast(x, (size,)) for x, is_batched in pairs))
        return results, jax.tree.map(lambda _: True, results)

    safe = jax.custom_jvp(lambda *stacks: stacked(*stacks))
    safe.defjvp(functools.partial(jax.jvp, function))
    return safe


inverse = unsplit(jnp.linalg.inv, "lu")
cholesky = unsplit(jnp.linalg.cholesky, "cholesky")
# Of the Hermitian matrix that has this lower triangle.
eigh = unsplit(lambda matrix: tuple(jnp.linalg.eigh(matrix, symmetrize_input=False)), "eigh")
_lu = unsplit(lax.linalg.lu, "lu")


def solve_triangular(
    matrix: Inexact[Array, "n n"],
    columns: Inexact[Array, "n k"],
    *,
    lower: bool,
    transposed: bool = False,
    unit_diagonal: bool = False,
) -> Inexact[Array, "n k"]:
    """The x with matrix @ x = columns, or matrix.T @ x = columns. Only one triangle is read."""
    plain = functools.partial(
        lax.linalg.triangular_solve,
        left_side=True,
        lower=lower,
        transpose_a=transposed,
        unit_diagonal=unit_diagonal,
    )
    return unsplit(plain, "triangular_solve")(matrix, columns)


def solve(matrix: Inexact[Array, "n n"], vector: Inexact[Array, " n"]) -> Inexact[Array, " n"]:
    """The x with matrix @ x = vector. Its derivatives of every order are solves with the same factors."""
    if not SPLITS_BATCHES or not vector.size:
        return jnp.linalg.solve(matrix, vector)
    # matrix[order] = L U, where L has ones on its diagonal.
    factors, _, order = _lu(lax.stop_gradient(matrix))

    def forward(_: object, b: Array) -> Array:
        half = solve_triangular(factors, b[order, None], lower=True, unit_diagonal=True)
        return solve_triangular(factors, half, lower=False)[:, 0]

    def transposed(_: object, b: Array) -> Array:
        half = solve_triangular(factors, b[:, None], lower=False, transposed=True)
        whole = solve_triangular(factors, half, lower=True, transposed=True, unit_diagonal=True)
        return whole[jnp.argsort(order), 0]

    times = functools.partial(jnp.matmul, matrix, precision="highest")
    return lax.custom_linear_solve(times, vector, forward, transposed)

"""Newton's linear systems, which need not be definite, in two layouts.

A vector is a list of blocks. One or two unknowns are a scalar each, so that a batch of systems stays
elementwise array code. More are one array, so that the program does not grow with their number.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ottojax.compiler import flow, lapack
from ottojax.compiler.fusion import div
from ottojax.numerics.algebra.matrices import matmul

Vector = list[Array]

MOST_SCALARS = 2


def blocks(flat: Array) -> Vector:
    """A flat array in the layout that suits its size."""
    return list(flat) if flat.size <= MOST_SCALARS else [flat]


def dot(a: Vector, b: Vector) -> Array:
    """The scalar product."""
    first, *others = (jnp.sum(x * y) for x, y in zip(a, b, strict=True))
    return sum(others, first)


def _irregular(size: int, dtype: np.dtype) -> np.ndarray:
    """Numbers between 1 and 2 in size, in no pattern that a problem's symmetry could share."""
    k = np.arange(size)
    return ((1 + k * 0.6180339887 % 1) * np.where(k * 0.7548776662 % 1 < 0.5, 1, -1)).astype(dtype)


class Unrolled:
    """A matrix as rows of scalars."""

    def __init__(self, rows: list[Vector]) -> None:
        self.rows = rows

    def diagonal(self) -> Vector:
        return [row[i] for i, row in enumerate(self.rows)]

    def row_sizes(self) -> Vector:
        """The sum of absolute values in each row."""
        return [sum(map(abs, row[1:]), abs(row[0])) for row in self.rows]

    def plus_diagonal(self, vector: Vector) -> "Unrolled":
        return Unrolled([[*row[:i], row[i] + vector[i], *row[i + 1 :]] for i, row in enumerate(self.rows)])

    def without(self, held: Vector) -> "Unrolled":
        """With the rows and columns of the identity wherever `held` is true."""
        size = range(len(held))
        return Unrolled(
            [[jnp.where(held[i] | held[j], float(i == j), self.rows[i][j]) for j in size] for i in size]
        )

    def solve(self, vector: Vector) -> Vector:
        """The solution, for a matrix with positive pivots. It need not be symmetric."""
        return self.downhill(vector, self.diagonal())[0]

    def downhill(self, vector: Vector, scales: Vector) -> tuple[Vector, Vector, Array]:
        """Solve with every curvature made positive, so that minus a gradient gives a direction of descent.

        Args:
            vector: The right side.
            scales: A small part of these stands in for a curvature that vanishes.

        Returns:
            The solution, a test direction, and whether the matrix is positive definite. The quadratic form
            changes by about 1 along each axis of the direction. It has every axis of a definite matrix, and
            otherwise only those without positive curvature.
        """
        rows = [[*row, value] for row, value in zip(self.rows, vector, strict=True)]
        size, eps = len(rows), jnp.finfo(vector[0].dtype).eps
        definite, pivots = jnp.asarray(True), []
        for i, row in enumerate(rows):
            positive = row[i] > 0
            definite &= positive
            stand_in = jnp.maximum(-row[i], jnp.sqrt(eps) * abs(scales[i]))
            pivots.append(jnp.where(positive, row[i], jnp.where(stand_in > 0, stand_in, 1)))
            # The factors keep the pivot's sign until the end, or the steps could circle a saddle.
            signed = jnp.where(row[i] < 0, -pivots[i], pivots[i])
            row[i + 1 :] = [div(entry, signed) for entry in row[i + 1 :]]
            for below in rows[i + 1 :]:
                below[i + 1 :] = [below[j] - below[i] * row[j] for j in range(i + 1, size + 1)]

        def substitute(x: Vector) -> Vector:
            for i in reversed(range(size)):
                for j in range(i + 1, size):
                    x[i] = x[i] - rows[i][j] * x[j]
            return x

        lengths = _irregular(size, vector[0].dtype)
        axes = [jnp.where(definite | (rows[i][i] <= 0), lengths[i], 0) for i in range(size)]
        direction = substitute([axis * lax.rsqrt(pivot) for axis, pivot in zip(axes, pivots, strict=True)])
        solution = substitute([jnp.where(row[i] < 0, -row[-1], row[-1]) for i, row in enumerate(rows)])
        return solution, direction, definite


class Dense:
    """A matrix as one array, with the methods of `Unrolled`."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix

    def diagonal(self) -> Vector:
        return [jnp.diagonal(self.matrix)]

    def row_sizes(self) -> Vector:
        return [abs(self.matrix).sum(axis=1)]

    def plus_diagonal(self, vector: Vector) -> "Dense":
        return Dense(self.matrix + jnp.diag(vector[0]))

    def without(self, held: Vector) -> "Dense":
        identity = jnp.eye(len(self.matrix), dtype=self.matrix.dtype)
        return Dense(jnp.where(held[0][:, None] | held[0][None], identity, self.matrix))

    def solve(self, vector: Vector) -> Vector:
        # Equal diagonal entries keep the pivoting from following the units of the variables.
        unit = lax.stop_gradient(lax.rsqrt(abs(self.diagonal()[0])))
        return [unit * lapack.solve(unit[:, None] * self.matrix * unit[None], unit * vector[0])]

    def downhill(self, vector: Vector, scales: Vector) -> tuple[Vector, Vector, Array]:
        eps, lengths = jnp.finfo(self.matrix.dtype).eps, _irregular(len(self.matrix), self.matrix.dtype)
        factor = lapack.cholesky(self.matrix)
        definite = jnp.all(jnp.diagonal(factor) > 0)

        def by_factor() -> Array:
            half = lapack.solve_triangular(factor, vector[0][:, None], lower=True)
            columns = jnp.column_stack([half, lengths])
            return lapack.solve_triangular(factor, columns, lower=True, transposed=True)

        # Mending pivots one at a time is unstable in a large matrix, so this mends the eigenvalues.
        def by_eigenvalues() -> Array:
            size = jnp.maximum(abs(self.diagonal()[0]), eps**0.5 * (abs(scales[0]) + self.row_sizes()[0]))
            unit = lax.rsqrt(jnp.where(size > 0, size, 1))[:, None]
            scaled = unit * self.matrix * unit.T
            values, axes = lapack.eigh((scaled + scaled.T) / 2)
            axes, mended = unit * axes, jnp.maximum(abs(values), eps**0.5)
            parts = matmul(vector[0], axes) / mended, jnp.where(values <= 0, lengths, 0) * lax.rsqrt(mended)
            return matmul(axes, jnp.stack(parts, axis=1))

        found = flow.cond(definite, by_factor, by_eigenvalues)
        return [found[:, 0]], [found[:, 1]], definite


def matrix_of(linear: Callable[[Vector], Vector], like: Vector) -> Unrolled | Dense:
    """The matrix of a linear map."""
    if like[0].ndim:
        identity, _ = flow.varying_alike((jnp.eye(like[0].size, dtype=like[0].dtype), like))
        return Dense(jax.vmap(linear, out_axes=1)([identity])[0])
    units = [[jnp.full_like(x, i == j) for j, x in enumerate(like)] for i in range(len(like))]
    return Unrolled([list(row) for row in zip(*map(linear, units), strict=True)])

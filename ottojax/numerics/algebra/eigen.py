"""Eigenvalues and eigenvectors of a Hermitian matrix, with finite derivatives where eigenvalues coincide."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ottojax.compiler import lapack
from ottojax.compiler.internals.products import product, rotated
from ottojax.compiler.reductions import largest


def relative_resolution(dtype: np.dtype) -> float:
    """A computed eigenvalue is off by a few ε of the largest, and a difference of two gaps by four of those.

    This is 1,024 ε in float64, which also covers the rounding of the user's own change of basis. In float32
    it is 32 ε, since more would merge gaps that people set apart on purpose.
    """
    return 2.0**-42 if dtype == np.float64 else 2.0**-18


def resolution(values: Array) -> Array:
    """Eigenvalues, or differences of them, that are no further apart than this count as equal."""
    return relative_resolution(values.dtype) * jax.lax.stop_gradient(abs(values).max())


@jax.custom_jvp
def eigh(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues in rising order, and the eigenvectors as columns.

    Derivatives leave out the rotations among equal eigenvalues. They are exact, to any order, for a result
    that does not depend on the basis chosen there, along a change that keeps those eigenvalues equal.
    """
    if matrix.shape == (2, 2):
        return _two_levels(matrix)
    return lapack.eigh(matrix)


@eigh.defjvp
def _eigh_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    values, vectors = eigh(*primals)
    change = rotated(vectors, tangents[0])
    gaps = values[None, :] - values[:, None]
    apart = abs(gaps) > resolution(values)
    angles = jnp.where(apart, 1 / jnp.where(apart, gaps, 1), 0).astype(change.dtype) * change
    return (values, vectors), (jnp.diagonal(change).real, product(vectors, angles))


def mixing(in_basis: Array, values: Array) -> Array:
    """The largest of `mixing_angles`."""
    return largest(mixing_angles(in_basis, values))


def mixing_angles(in_basis: Array, values: Array) -> Array:
    """By which each two computed eigenvectors are mixed, from the matrix in their basis."""
    gaps = abs(values[None, :] - values[:, None])
    apart = gaps > resolution(values)
    return jnp.where(apart, (abs(in_basis.real) + abs(in_basis.imag)) / gaps, 0)


def _two_levels(matrix: Array) -> tuple[Array, Array]:
    """One rotation, which fuses over a batch where LAPACK is called for each matrix."""
    first, second, link = matrix[0, 0].real, matrix[1, 1].real, matrix[1, 0]
    half = (second - first) / 2
    unit = jnp.maximum(abs(half), jnp.maximum(abs(link.real), abs(link.imag)))
    shrink = 1 / jnp.where(unit == 0, 1, unit)  # so that no square overflows
    z, size = link * shrink.astype(link.dtype), jnp.where(unit == 0, 1, abs(half) * shrink)
    square = z.real**2 + z.imag**2
    inverse = 1 / (size + jnp.sqrt(size**2 + square))
    cosine = jax.lax.rsqrt(1 + square * inverse**2)
    shift = unit * square * inverse
    sine, cosine = z * (inverse * cosine).astype(z.dtype), cosine.astype(z.dtype)
    rising = jnp.array([[cosine, sine.conj()], [-sine, cosine]])
    falling = jnp.array([[-sine.conj(), cosine], [cosine, sine]])
    values = jnp.stack([jnp.minimum(first, second) - shift, jnp.maximum(first, second) + shift])
    return values, jnp.where(half >= 0, rising, falling)

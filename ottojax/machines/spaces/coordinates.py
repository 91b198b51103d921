"""Density matrices as real vectors, and the maps between them as real matrices.

The vector of a Hermitian ρ is Re ρ + Im ρ, row by row: its symmetric part is Re ρ and the rest is Im ρ. These
coordinates are orthonormal, so Tr(Aρ) is the dot product of two vectors. Before it is made real, a map is a
tensor S, which gives ρ′_ab = Σ S_abcd ρ_cd.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float, Inexact

from ottojax.compiler.internals.products import product
from ottojax.machines.shapes import Matrix

Map = Inexact[Array, "*stack levels levels levels levels"]


def complex_dtype(real: np.dtype) -> np.dtype:
    """The complex type of the same precision."""
    return np.result_type(real, np.complex64)


def vector(matrix: Inexact[Array, "*stack levels levels"]) -> Float[Array, "*stack coordinates"]:
    """The coordinates of Hermitian matrices."""
    return (matrix.real + matrix.imag).reshape(*matrix.shape[:-2], matrix.shape[-1] ** 2)


def matrix(vector: Float[Array, "*stack coordinates"]) -> Complex[Array, "*stack levels levels"]:
    """The Hermitian matrices with these coordinates."""
    levels = math.isqrt(vector.shape[-1])
    half = vector.reshape(*vector.shape[:-1], levels, levels) / 2
    return jax.lax.complex(half + half.mT, half - half.mT)


def populations(levels: int) -> Bool[np.ndarray, " coordinates"]:
    """Which coordinates are populations."""
    return np.eye(levels, dtype=bool).ravel()


def sandwich(left: Inexact[Array, "k levels levels"], right: Inexact[Array, "k levels levels"]) -> Map:
    """The map ρ → Σ_k left_k ρ right_k†."""
    count, n, _ = left.shape
    pairs = product(left.reshape(count, n * n).T, right.conj().reshape(count, n * n))
    return pairs.reshape(n, n, n, n).swapaxes(1, 2)


def drift(g: Matrix) -> Map:
    """The map ρ → gρ + ρg†."""
    same = np.eye(len(g), dtype=bool)
    left = jnp.where(same[None, :, None, :], g[:, None, :, None], 0)
    return left + jnp.where(same[:, None, :, None], g.conj()[None, :, None, :], 0)


def real_matrix(tensor: Map) -> Float[Array, "*stack coordinates coordinates"]:
    """The matrices of maps that keep ρ Hermitian.

    With v = Re ρ + Im ρ, (1 − i)ρ = v − i vᵀ. So the new v, which is Re[(1 − i) Sρ], is Re S v + Im S vᵀ.
    """
    size = tensor.shape[-1] ** 2
    return (tensor.real + tensor.imag.mT).reshape(*tensor.shape[:-4], size, size)

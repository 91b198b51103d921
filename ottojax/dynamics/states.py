"""Density matrices: checking an initial one, and their entropy."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ottojax.compiler import lapack
from ottojax.dynamics.model import Model
from ottojax.machines import states
from ottojax.machines.spaces.coordinates import complex_dtype
from ottojax.numerics.algebra.matrices import matmul


def require_state(model: Model, initial: Any) -> Any:
    """A ket or density matrix of the model's size, as a density matrix. None stays None."""
    return None if initial is None else states.require_state(initial, 2**model.qubits, model.bias.dtype)


def at_rest(model: Model) -> Array:
    """The state at start-up: each qubit thermalised by its own bath, or a single one by the cold bath."""
    hot, cold = (jnp.stack([1 - p, p]) for p in model.populations)
    return jnp.diag(cold if model.qubits == 1 else jnp.kron(hot, cold)).astype(complex_dtype(cold.dtype))


@jax.custom_jvp
def entropy(rho: Array) -> Array:
    """−Tr ρ ln ρ. Eigenvalues that rounding has made zero or negative count as zero.

    Its derivatives need none of the eigenvectors, which have none where eigenvalues are equal.
    """
    p, _ = _eigh(rho)
    p = jnp.where(p <= 0, 1, p)
    return -(p * jnp.log(p)).sum(axis=-1)


@entropy.defjvp
def _entropy_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The trace stays 1, so dS = −Tr(ln ρ dρ).
    return entropy(*primals), -(_logarithm(*primals).conj() * tangents[0]).sum(axis=(-2, -1)).real


def _eigh(rho: Array) -> tuple[Array, Array]:
    return lapack.eigh((rho + rho.conj().mT) / 2)


def _spectrum(rho: Array) -> tuple[Array, Array]:
    # While a level stays empty its logarithm cancels from the derivatives, so any finite one will do.
    p, vectors = _eigh(rho)
    return jnp.maximum(p, jnp.finfo(p.dtype).eps ** 2), vectors


@jax.custom_jvp
def _logarithm(rho: Array) -> Array:
    p, vectors = _spectrum(rho)
    return matmul(vectors * jnp.log(p).astype(rho.dtype)[..., None, :], vectors.conj().mT)


@_logarithm.defjvp
def _logarithm_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # In the eigenbasis each entry changes by (ln p − ln q)/(p − q), which is 1/p where they meet.
    p, vectors = _spectrum(*primals)
    low, high = (pick(p[..., None], p[..., None, :]) for pick in (jnp.minimum, jnp.maximum))
    gap = jnp.where(high == low, 1, high - low)
    slopes = jnp.where(high == low, 1 / low, jnp.log1p(gap / low) / gap)
    slopes = jnp.where(high < jnp.finfo(p.dtype).eps, 0, slopes)  # or they would magnify mere rounding
    inverse = vectors.conj().mT
    change = slopes.astype(vectors.dtype) * matmul(inverse, matmul(tangents[0], vectors))
    return _logarithm(*primals), matmul(vectors, matmul(change, inverse))

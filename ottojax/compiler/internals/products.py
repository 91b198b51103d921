"""A matrix product that stays fast on stacks of tiny matrices, under `vmap` and in reverse mode.

On the CPU, XLA's own product costs 200 ns for each matrix however small, and a sum of outer products 20 ns.
But JAX would transpose that sum into slow reductions. As a primitive, its transpose is a product again.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

UNROLLED = 12  # the longest sum that is written out; longer ones compile slowly and gain little
FEWEST = 4  # matrices in a stack; fewer gain under a microsecond

_product = Primitive("matrix_product")


def product(x: Array, y: Array) -> Array:
    """x @ y at full precision, for two matrices or stacks that broadcast."""
    if x.shape[:-2] == y.shape[:-2] and x.dtype == y.dtype:
        return _product.bind(x, y)
    stack, dtype = jnp.broadcast_shapes(x.shape[:-2], y.shape[:-2]), jnp.promote_types(x.dtype, y.dtype)
    return product(*(jnp.broadcast_to(z.astype(dtype), stack + z.shape[-2:]) for z in (x, y)))


def separate_product(x: Array, y: Array) -> Array:
    """The same for large matrices. JAX 0.10 fuses a chain of these into one up to eight times as slow.

    A selection that changes nothing keeps them apart, where an optimisation barrier does not always.
    """
    return _apart(product(x, y))


@jax.custom_jvp
def _apart(x: Array) -> Array:
    return jnp.where(x == x, x, jnp.nan)


_apart.defjvp(lambda primals, tangents: (_apart(*primals), lax.optimization_barrier(tangents[0])))


def unfolded(x: Array) -> Array:
    """An array that XLA does not work on while it compiles, which takes seconds for a large constant."""
    return lax.optimization_barrier(x) if x.size > 1024 else x


def apply(matrix: Array, vector: Array) -> Array:
    """matrix @ vector, for stacks of each."""
    return product(matrix, vector[..., None])[..., 0]


def adjoint(matrix: Array) -> Array:
    """The conjugate transpose."""
    return matrix.mT.conj()


def rotated(vectors: Array, operator: Array) -> Array:
    """An operator in the basis of these columns."""
    return product(adjoint(vectors), product(operator, vectors))


def _plain(x: Array, y: Array) -> Array:
    return lax.batch_matmul(x, y, precision="highest")


def _on_cpu(x: Array, y: Array) -> Array:
    if jnp.iscomplexobj(x) and x.shape[-1] > UNROLLED:  # XLA's complex product is as slow as twelve real ones
        (a, b), (c, d) = (x.real, x.imag), (y.real, y.imag)
        return lax.complex(_plain(a, c) - _plain(b, d), _plain(a, d) + _plain(b, c))
    if not 0 < x.shape[-1] <= UNROLLED or math.prod(x.shape[:-2]) < FEWEST:
        return _plain(x, y)
    columns = (lax.slice_in_dim(x, k, k + 1, axis=-1) for k in range(x.shape[-1]))
    rows = (lax.slice_in_dim(y, k, k + 1, axis=-2) for k in range(x.shape[-1]))
    return functools.reduce(lax.add, map(lax.mul, columns, rows))


def _batched(operands: tuple[Array, Array], axes: tuple[int | None, int | None]) -> tuple[Array, int]:
    x, y = (z[None] if i is None else jnp.moveaxis(z, i, 0) for z, i in zip(operands, axes, strict=True))
    return product(x, y), 0


def _transposed(cotangent: Array, x: Array, y: Array) -> tuple[Array | None, Array | None]:
    cotangent = ad.instantiate_zeros(cotangent)
    return (product(cotangent, y.mT), None) if ad.is_undefined_primal(x) else (None, product(x.mT, cotangent))


_product.def_impl(jax.jit(_plain))
_product.def_abstract_eval(lambda x, y: x.update(shape=(*x.shape[:-1], y.shape[-1]), weak_type=False))
ad.defjvp(_product, lambda dx, x, y: product(dx, y), lambda dy, x, y: product(x, dy))
ad.primitive_transposes[_product] = _transposed
batching.primitive_batchers[_product] = _batched
mlir.register_lowering(_product, mlir.lower_fun(_plain, multiple_results=False))
mlir.register_lowering(_product, mlir.lower_fun(_on_cpu, multiple_results=False), platform="cpu")

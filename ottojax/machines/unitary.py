r"""The unitary evolution $U(t)$ under a stroke's Hamiltonian alone, at the nodes of a Gauss rule.

One Magnus step leads from each node to the next. The widest is a twenty-fifth of the panel.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex

from ottojax.compiler.internals.products import product
from ottojax.compiler.promotion import with_standard_promotion
from ottojax.machines.baths.base import operator_at
from ottojax.machines.machine import Stage
from ottojax.machines.shapes import Matrix, Operator, Scalar
from ottojax.numerics.algebra import exponential, magnus

STEPS = 40  # nodes in a panel. They integrate a wave that turns by 80 radians over it to 1e-13
_nodes, _weights = np.polynomial.legendre.leggauss(STEPS)
NODES, WEIGHTS = (_nodes + 1) / 2, _weights / 2


@jax.jit  # so that it is traced once for all its users
@with_standard_promotion
def across_panel(
    hamiltonian: Operator, duration: Scalar, start: Scalar, end: Scalar
) -> Complex[Array, "nodes levels levels"]:
    """U from the start of a panel to each of its nodes, and last to its end. Places are fractions."""
    ends = np.concatenate([[0], NODES, [1]]).astype(start.dtype)
    lengths = np.diff(ends)
    # Gauss's three points in each step. None lies on an edge, where H(t) may jump.
    fractions = ends[:-1] + lengths * magnus.GAUSS_NODES.astype(start.dtype)[:, None]
    times = duration * (start + (end - start) * fractions)
    values = jax.vmap(jax.vmap(functools.partial(operator_at, hamiltonian)))(times)
    # A ramp that takes no time does nothing, though t / duration is then 0/0.
    values = jnp.where((duration == 0) & jnp.isnan(values), 0, values)
    scaled = -1j * values * (duration * (end - start) * lengths)[:, None, None]
    exponents = magnus.exponent(magnus.from_gauss(*scaled), lambda a, b: product(a, b) - product(b, a))
    norms = (abs(exponents.real) + abs(exponents.imag)).sum(axis=-2).max(axis=-1)
    changes = exponential.expm1(exponents, norms[:, None, None], product)

    def one_more(total: Matrix, change: Matrix) -> tuple[Matrix, Matrix]:
        total += (change[:, :, None] * total[None]).sum(axis=1) if len(total) <= 4 else product(change, total)
        return total, total

    return jax.lax.scan(one_more, jnp.eye(changes.shape[-1], dtype=changes.dtype), changes)[1]


def unitary_at(stage: Stage, time: Scalar) -> Matrix:
    """U from the start of the period to a time in a dressed stroke."""
    assert stage.dressing is not None
    _, edges, unitaries = stage.dressing
    place = time / jnp.where(stage.duration > 0, stage.duration, 1)
    before = jnp.maximum((edges < place).sum() - 1, 0)
    return product(
        across_panel(stage.hamiltonian, stage.duration, edges[before], place)[-1], unitaries[before]
    )

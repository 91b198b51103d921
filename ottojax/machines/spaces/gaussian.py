"""The moments of oscillators, each the mean of a symmetrically ordered product of q and p.

The equation of `oscillators.terms` never raises the degree of a polynomial, so the moments up to the second
obey a closed linear equation, and the first coordinate, ⟨1⟩, is the trace. Counting heat raises the degree by
two. The variance needs that only once, so with noise the moments go up to the fourth, and that is exact too.
"""

import collections
import dataclasses
import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ottojax.compiler.reductions import diagonal, largest, placed
from ottojax.machines.machine import Stage
from ottojax.machines.oscillators.state import GaussianState
from ottojax.machines.oscillators.terms import Terms, terms_at
from ottojax.machines.shapes import Packed, Scalar, State
from ottojax.machines.spaces.base import AbstractSpace, Generator, Growth, Scales
from ottojax.machines.spaces.counting import Parts
from ottojax.numerics.algebra.lyapunov import powers_of

Monomial = tuple[int, ...]  # the positions in z of its factors, in rising order


def scales_of(terms: Terms) -> Scales:
    """By which results are judged. A bath may act and exchange no heat, so its flow is also estimated."""
    rate = largest(abs(terms.motion.diffusion))
    quantum = jnp.where(rate > 0, terms.quantum, 0)
    flow = jnp.maximum(largest(abs(terms.motion.heat)), quantum * rate)
    return Scales.given(quantum, flow, terms.mixing, terms.secular_ratio, terms.cancelled)


@dataclasses.dataclass(frozen=True)
class Gaussian(AbstractSpace):
    """The moments in order of their degree, in the units of `Stage.units`. `levels` is the length of z.

    Attributes:
        is_displaced: Whether the means can differ from zero. If not, the odd moments are left out.
    """

    is_displaced: bool

    @property
    def monomials(self) -> tuple[Monomial, ...]:
        """Of the coordinates."""
        return _monomials(self.levels, self._degrees)

    @property
    def size(self) -> int:
        """How many there are."""
        return sum(math.comb(self.levels - 2 + degree, degree) for degree in self._degrees)

    @property
    def _degrees(self) -> range:
        return range(0, 5 if self.counting.noise else 3, 1 if self.is_displaced else 2)

    @property
    def trace(self) -> Bool[np.ndarray, " coordinates"]:
        return np.arange(self.size) == 0

    def generator_at(self, stage: Stage, time: Scalar) -> Generator:
        terms = terms_at(stage, time, self.counting.accounts, self.counting.noise)
        motion, tables = terms.motion, _tables(self.monomials, self.levels)
        parts = Parts(tables.change(motion.drift, motion.diffusion), jax.vmap(tables.mean)(motion.heat))
        if (
            motion.square is not None
            and motion.tilted_drift is not None
            and motion.tilted_diffusion is not None
        ):
            tilted = jax.vmap(tables.change)(motion.tilted_drift, motion.tilted_diffusion)
            tilted += jax.vmap(tables.times)(motion.heat)
            parts = parts._replace(square=jax.vmap(tables.mean)(motion.square), tilted=tilted)
        return Generator(parts, scales_of(terms), terms.discontinuity)

    def coordinates_of(self, state: GaussianState, stack: Stage) -> State:
        """Of a state, without noise. Any stack of strokes has the units."""
        z = jnp.pad(state.means, (1, 0), constant_values=1)
        moments = z[:, None] * z[None, :] + jnp.pad(state.covariance, (1, 0))
        i, j = np.array([(0, 0, *monomial)[-2:] for monomial in self.monomials]).T
        return (moments / _outer(_units(stack)))[i, j]

    def state_of(self, coordinates: Float[Array, "*stack coordinates"], stack: Stage) -> GaussianState:
        """The means and the covariance."""
        means, covariance = self._centred(coordinates)
        units = _units(stack)[1:].reshape(*(1,) * (means.ndim - 1), -1)
        return GaussianState(means * units, covariance * _outer(units))

    def error_scales(
        self, coordinates: Float[Array, "*stack coordinates"]
    ) -> Float[Array, "*stack coordinates"]:
        """The largest variance, which is what is left of a second moment. Higher ones are no results."""
        variance = diagonal(self._centred(jax.lax.stop_gradient(coordinates))[1]).max(axis=-1, keepdims=True)
        is_result = np.array([len(monomial) <= 2 for monomial in self.monomials])
        return jnp.where(np.broadcast_to(is_result, coordinates.shape), abs(variance), jnp.inf)

    def with_cancelled(self, magnitude: Packed, scales: Scales, time: Scalar) -> Packed:
        """A generator's magnitude over this time, with the rates that cancel in its damping."""
        degrees, parts = (
            np.array(list(map(len, self.monomials)), magnitude.dtype),
            self.counting.parts(magnitude),
        )
        angle = scales.cancelled * jax.lax.stop_gradient(time)
        is_heat = np.arange(self.counting.accounts) < self.counting.heats
        rows = angle * jnp.where(is_heat, scales.quantum, 1)[:, None] * (degrees == 2)[None]
        return parts._replace(matrix=parts.matrix + angle * np.diag(degrees), heat=parts.heat + rows).packed()

    def growth(self, cycle: Packed) -> Growth:
        """Of the second moments. Those of any other degree follow them."""
        second = np.flatnonzero([len(monomial) == 2 for monomial in self.monomials])
        block = cycle[second[0] : second[-1] + 1, second[0] : second[-1] + 1]
        powers = powers_of(jax.lax.stop_gradient(block))
        return Growth(is_unbounded=powers.grow, is_forgotten=powers.vanish)

    def _centred(self, coordinates: Float[Array, "*stack coordinates"]) -> tuple[Array, Array]:
        place = {monomial: k for k, monomial in enumerate(self.monomials)}
        quadratures = range(1, self.levels)
        second = coordinates[
            ..., np.array([[place[_sorted(i, j)] for j in quadratures] for i in quadratures])
        ]
        if not self.is_displaced:
            return 0 * coordinates[..., 1 : self.levels], second
        means = coordinates[..., 1 : self.levels]
        return means, second - _outer(means)


def _units(stack: Stage) -> Float[Array, " size"]:
    assert stack.units is not None
    return stack.units[0]


def _outer(x: Array) -> Array:
    return x[..., :, None] * x[..., None, :]


def _sorted(*factors: int) -> Monomial:
    return tuple(sorted(factor for factor in factors if factor))


@functools.cache
def _monomials(size: int, degrees: range) -> tuple[Monomial, ...]:
    each = (itertools.combinations_with_replacement(range(1, size), degree) for degree in degrees)
    return tuple(itertools.chain(*each))


class _Table(NamedTuple):
    """Where the entries of a matrix on z go in one on the moments, as the arguments of `placed`."""

    sources: Int[np.ndarray, " entries"]
    weights: Float[np.ndarray, " entries"]
    places: Int[np.ndarray, " entries"]


class _Tables(NamedTuple):
    """For the terms of the equation. A row is the monomial that changes, a column one that it meets."""

    potential: _Table
    drift_and_diffusion: _Table
    moments: int

    def mean(self, potential: Float[Array, "size size"]) -> Float[Array, " coordinates"]:
        """The row of ⟨zᵀVz⟩."""
        first = _Table(*(field[self.potential.places < self.moments] for field in self.potential))
        return jnp.asarray(placed(potential.ravel(), *first, self.moments))

    def times(self, potential: Float[Array, "size size"]) -> Float[Array, "coordinates coordinates"]:
        """Of O → (zᵀVz) O."""
        return jnp.asarray(placed(potential.ravel(), *self.potential, self.moments**2)).reshape(
            self.moments, -1
        )

    def change(self, drift: Array, diffusion: Array) -> Float[Array, "coordinates coordinates"]:
        """Of O → (Az)·∂O + ∂ᵀD∂O/2."""
        both = jnp.concatenate([drift.ravel(), diffusion.ravel()])
        return jnp.asarray(placed(both, *self.drift_and_diffusion, self.moments**2)).reshape(self.moments, -1)


@functools.lru_cache(8)
def _tables(monomials: tuple[Monomial, ...], size: int) -> _Tables:
    place, count = {monomial: k for k, monomial in enumerate(monomials)}, len(monomials)
    potential: collections.Counter[tuple[int, int]] = collections.Counter()
    motion: collections.Counter[tuple[int, int]] = collections.Counter()
    for row, monomial in enumerate(monomials):
        if len(monomial) + 2 <= len(monomials[-1]):
            for i, j in itertools.product(range(size), repeat=2):
                if (met := _sorted(*monomial, i, j)) in place:
                    potential[i * size + j, row * count + place[met]] += 1
        for k, i in enumerate(monomial):  # ∂_i takes out a factor, and A puts z_j in its place
            for j in range(size):
                if (met := _sorted(*monomial[:k], *monomial[k + 1 :], j)) in place:
                    motion[i * size + j, row * count + place[met]] += 1
        for k, m in itertools.combinations(range(len(monomial)), 2):  # D takes out two
            met = monomial[:k] + monomial[k + 1 : m] + monomial[m + 1 :]
            motion[size**2 + monomial[k] * size + monomial[m], row * count + place[met]] += 1

    def table(entries: collections.Counter[tuple[int, int]]) -> _Table:
        sources, places = np.array(list(entries)).T
        return _Table(sources, np.array(list(entries.values()), float), places)

    return _Tables(table(potential), table(motion), count)

"""Whether the secular equation applies: how far the lines that a bath drives overlap.

The equation drops the terms that join two unequal gaps ω and ω′ of one bath, since these turn at ω − ω′ and
average out. That needs them to turn faster than the levels decay. With a linewidth Γ, what is dropped changes
a current by about (Γ/(ω − ω′))². Dephasing counts as a line at the gap zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ottojax.compiler.reductions import below_diagonal, diagonal
from ottojax.machines.baths.base import is_coupled
from ottojax.machines.shapes import Scalar
from ottojax.machines.terms import Dissipator
from ottojax.numerics.algebra.eigen import resolution

LARGEST_RATIO = 0.25  # of a linewidth to a distance between lines; the error is then about 6 %
FEW_LINES = 256  # up to so many, comparing each with each is quicker than sorting


class SecularWarning(UserWarning):
    """Two unequal gaps are too close for the secular equation, so its result may not describe the device."""


class FastDriveWarning(UserWarning):
    """A global bath was made to follow a drive that is too fast for that."""


class LocalBathWarning(UserWarning):
    """Local baths give a machine power, though nothing drives it."""


class PositivityWarning(UserWarning):
    """A state of the Redfield equation has a negative population."""


class Lines(NamedTuple):
    """Dephasing, and then the transition between each two levels.

    Attributes:
        gaps: |ω|, or ω for a lead.
        widths: The rate at which the coherence between the two levels decays.
        driven: Whether each pair of operators causes it.
        resolution: Gaps that are no further apart count as equal.
    """

    gaps: Float[Array, " lines"]
    widths: Float[Array, " lines"]
    driven: Bool[Array, "pairs lines"]
    resolution: Scalar

    def distances(self) -> Float[Array, "pairs lines"]:
        """From each line that a pair drives to the nearest other gap that it drives. Otherwise infinite."""
        gaps = jnp.where(self.driven, self.gaps, jnp.nan)
        if len(self.gaps) > FEW_LINES:
            return jax.vmap(_nearest_by_sorting, (0, None))(gaps, self.resolution)

        def nearer(nearest: Array, other: Array) -> tuple[Array, None]:
            distance = abs(gaps - other[:, None])
            return jnp.where((distance > self.resolution) & (distance < nearest), distance, nearest), None

        # One line after another, since the table of all distances would not stay in the cache.
        return jax.lax.scan(nearer, jnp.full_like(gaps, jnp.inf), gaps.T, unroll=8)[0]

    def ratios(self) -> Float[Array, "pairs lines"]:
        """Each line's width over that distance."""
        return self.widths / self.distances()

    def worst(self) -> tuple[Scalar, Array, Array, Array]:
        """The largest ratio, with the positions of its pair, of its line and of the nearest other."""
        ratios = self.ratios()
        pair, line = jnp.unravel_index(ratios.argmax(), ratios.shape)
        distances = abs(self.gaps - self.gaps[line])
        other = jnp.where(self.driven[pair] & (distances > self.resolution), distances, jnp.inf).argmin()
        return ratios.max(), pair, line, other


def _nearest_by_sorting(gaps: Float[Array, " lines"], resolution: Scalar) -> Float[Array, " lines"]:
    """From each gap to the nearest that is not equal to it. NaN is no gap, and is sorted last."""
    rising, order = jax.lax.sort_key_val(gaps, jnp.arange(len(gaps), dtype=jnp.int32))
    steps = jnp.diff(rising)
    is_step = steps > resolution
    # Equal gaps form a run, and share the steps at its two ends.
    run = jnp.pad(jnp.cumsum(is_step, dtype=jnp.int32), (1, 0))
    above = jax.ops.segment_min(jnp.where(is_step, steps, jnp.inf), run[:-1], len(gaps))
    nearest = jnp.minimum(above, jnp.pad(above[:-1], (1, 0), constant_values=jnp.inf))[run]
    return jnp.zeros_like(gaps).at[order].set(jnp.where(jnp.isnan(rising), jnp.inf, nearest))


class Overlap(NamedTuple):
    """Two lines of one bath, with its rate up and down together at the first, and that line's width."""

    ratio: Scalar
    account: Int[Array, ""]
    gap: Scalar
    other_gap: Scalar
    rate: Scalar
    linewidth: Scalar


def lines_of(baths: Dissipator) -> Lines:
    """The spectrum that these baths drive."""
    is_diagonal = np.eye(len(baths.seen.energies), dtype=bool)
    # The part of a coupling that is the same for all levels does nothing.
    coupled, active = is_coupled(baths.y - jnp.where(is_diagonal, baths.y[:, :1, :1], 0)), baths.x != 0
    dephases = diagonal(coupled).any(axis=1, keepdims=True) & diagonal(active).any(axis=1, keepdims=True)
    acts = coupled & active
    gaps, widths = below_diagonal(baths.seen.frequencies), below_diagonal(baths.decay_rates.real)
    driven = below_diagonal(acts | acts.mT)
    if baths.counts is not None:  # for a particle, ω and −ω are two lines
        is_signed = (baths.counts != 0).any(axis=1, keepdims=True)
        gaps, widths = jnp.concatenate([gaps, -gaps]), jnp.tile(widths, 2)
        rising, falling = below_diagonal(acts), below_diagonal(acts.mT)
        driven = jnp.concatenate([jnp.where(is_signed, rising, driven), is_signed & falling], axis=1)
    return Lines(
        gaps=jnp.pad(gaps, (1, 0)),
        widths=jnp.pad(widths, (1, 0)),
        driven=jnp.concatenate([dephases, driven], axis=1),
        resolution=resolution(baths.seen.energies),
    )


def worst_overlap(baths: Dissipator) -> Overlap:
    """The two lines with the largest ratio."""
    lines = lines_of(baths)
    ratio, pair, line, other = lines.worst()
    gamma = jnp.where(baths.y[pair] == 0, 0, abs(2 * baths.x[pair] / baths.y[pair]))
    rate = jnp.where(abs(baths.seen.frequencies) == abs(lines.gaps[line]), gamma + gamma.T, 0).max()
    account = baths.weights[pair].argmax()
    return Overlap(ratio, account, lines.gaps[line], lines.gaps[other], rate, lines.widths[line])

"""Where a sampled function of one variable is rough, and how long a step across that place may be.

A function is rough at the spacing h where its eighth difference at that spacing is not negligible, which is
where no polynomial follows it. A step across such a place may be at most 4h long, so that a node falls on
the feature. The control of errors then does the rest. The spacings are those of every sample, every second
one, every fourth, and so on.
"""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, UInt32

from ottojax.compiler import stacks
from ottojax.compiler.fusion import kept
from ottojax.machines.shapes import Scalar

ORDER = 8  # of the differences
STRIDE = 4  # spacings in the longest step; the widest gap between its nodes is then under two
WORD = 32  # bits
GOLDEN = 0.6180339887  # samples keep off the round numbers, where users put their jumps

# Gives the value of each function at some points, and below that each of its derivatives.
Sampler = Callable[[Float[Array, " points"]], Float[Array, "1+numbers functions points"]]
PerRange = Float[Array, " ranges"]
PerPath = Float[Array, " paths"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Roughness:
    """Where some functions of one variable are rough, on each of a few ranges of it.

    Attributes:
        first: The first sample of each range.
        spacing: The distance between its samples.
        bits: Whether each difference is rough, for one spacing after another.
        counts: The number of rough differences before each word of those bits.
        sizes: The mean modulus of each function, and below that of each of its derivatives.
        points: The number of samples in a range, which is a power of two.
    """

    first: PerRange
    spacing: PerRange
    bits: UInt32[Array, "ranges words"]
    counts: UInt32[Array, "ranges words"]
    sizes: Float[Array, "1+numbers functions"]
    points: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(
        cls,
        sampler: Sampler,
        low: PerRange,
        high: PerRange,
        points: int,
        chunk: int,
        tolerance: Scalar,
        scale: Scalar | float = math.inf,
    ) -> "Roughness":
        """Sample each range at so many points, of which `chunk` are evaluated at once.

        A feature is negligible if it adds less than a tenth of the tolerance to the mean of its function, as
        a knot of a smooth table does. That is relative to the function's size, or to `scale` if this is less.
        """
        spacing = (high - low) / points
        first = low + GOLDEN * spacing
        rounding, skips = np.finfo(low.dtype).eps ** (2 / 3), _skips(points)
        # Each difference stands for this share of its range.
        shares = jnp.concatenate(
            [jnp.full(points // skip, skip / points, low.dtype) for skip in skips.tolist()]
        )

        def of_range(start_and_spacing: tuple[Scalar, Scalar]) -> tuple[Array, Array]:
            start, spacing = start_and_spacing
            places = start + spacing * jnp.arange(points, dtype=low.dtype)
            samples = jnp.moveaxis(jax.lax.map(sampler, places.reshape(-1, chunk)), 0, -2)
            samples = samples.reshape(*samples.shape[:-2], points)
            sizes = jnp.where(jnp.isfinite(samples), abs(samples), 0).mean(axis=-1)
            # The samples of all spacings are laid end to end, so that one difference serves them all.
            every = jnp.concatenate([samples[..., ::skip] for skip in skips.tolist()], axis=-1)
            every = kept(every)  # or XLA would join them anew for each term of the difference
            shifted = [every[..., k : every.shape[-1] - ORDER + k] for k in range(ORDER + 1)]
            difference = sum((-1) ** k * math.comb(ORDER, k) / 2**ORDER * x for k, x in enumerate(shifted))
            is_rough = abs(difference) > rounding * (sizes[..., None] + abs(shifted[ORDER // 2]))
            is_rough &= abs(difference) * shares[:-ORDER] > tolerance / 10 * jnp.fmin(sizes, scale)[..., None]
            return _as_bits(is_rough.any(axis=(0, 1))), sizes

        bits, sizes = stacks.each(of_range, (first, spacing), together=False)
        in_word = jax.lax.population_count(bits)
        counts = jnp.cumsum(in_word, axis=1, dtype=jnp.uint32) - in_word
        return cls(first, spacing, bits, counts, sizes.mean(axis=0), points)

    def covers(self, index: Int[Array, " paths"], low: PerPath, high: PerPath) -> Bool[Array, " paths"]:
        """Whether each path from `low` to `high` lies in the range of its index."""
        first, spacing = self.first[index], self.spacing[index]
        return ~((low < first - spacing) | (high > first + self.points * spacing))

    def may_skip(
        self, index: Int[Array, " paths"], low: PerPath, high: PerPath, step: PerPath
    ) -> Bool[Array, " paths"]:
        """Whether steps of this length could pass over a feature on each of those paths.

        A difference counts only if all its samples lie on the path. So a jump at its end does not.
        """
        skips = _skips(self.points)
        samples = self.points // skips
        spacings = self.spacing[index, None] * skips.astype(low.dtype)
        start, end = ((x - self.first[index])[:, None] / spacings for x in (low, high))
        first = jnp.maximum(jnp.ceil(start), 0).astype(jnp.int32)
        last = jnp.minimum(jnp.floor(end), samples - 1).astype(jnp.int32) - ORDER
        offsets = np.cumsum(samples) - samples
        before, after = self._count(index[:, None], offsets + jnp.stack([first, last + 1]))
        return ((first <= last) & (before != after) & (step[:, None] > STRIDE * spacings)).any(axis=1)

    def _count(self, index: Int[Array, "..."], position: Int[Array, "..."]) -> UInt32[Array, "..."]:
        """The number of rough differences before a position, in the range of that index."""
        word, bit = position // WORD, (position % WORD).astype(jnp.uint32)
        lower_bits = self.bits[index, word] & ((jnp.uint32(1) << bit) - 1)
        return self.counts[index, word] + jax.lax.population_count(lower_bits)


def _skips(points: int) -> Int[np.ndarray, " spacings"]:
    """Each spacing, in samples. The widest still leaves enough of them for a few differences."""
    return 2 ** np.arange((points // (2 * ORDER)).bit_length())


def _as_bits(flags: Bool[Array, " differences"]) -> UInt32[Array, " words"]:
    """A batch of machines carries these through its loops, so they are packed into bits."""
    rows = jnp.pad(flags, (0, WORD - len(flags) % WORD)).reshape(-1, WORD)
    return (rows.astype(jnp.uint32) << np.arange(WORD, dtype=np.uint32)).sum(axis=1, dtype=jnp.uint32)

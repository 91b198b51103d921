"""A dense scan of a stroke, so that no time step can pass over a feature unseen.

Comparing a step with its halves shows only what one of their nodes has met. So the signals are first sampled
at `POINTS` times, and each rate at as many frequencies across those that the stroke reaches. That takes no
generator, and is cheap. It is the resolution of every solver for strokes. A narrower feature is found only if
its formula shows where it is, or the user names it as a breakpoint.

A function is rough at the spacing h where its eighth difference at that spacing is not negligible, which is
where no polynomial follows it. A step across such a place may be at most 4h long, so that a node falls on
the feature. The control of errors then does the rest. The spacings are those of every sample, every second
one, every fourth, and so on.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, UInt16

from ottojax.compiler import stacks
from ottojax.compiler.internals.loops import largest_in_batch
from ottojax.machines.machine import Stage
from ottojax.machines.shapes import Flag, Scalar
from ottojax.machines.steps import signals
from ottojax.machines.steps.mesh import time_unit
from ottojax.numerics.special.elementary import select

POINTS = 2**14
ORDER = 8  # of the differences
STRIDE = 4  # spacings in the longest step; the widest gap between its nodes is then under two
BANDS = 6  # ranges of frequency that are scanned apart; up to four levels, each gap has its own

_SPACINGS = 2 ** np.arange(int(math.log2(POINTS // (2 * ORDER))) + 1)  # in samples
_OFFSETS = np.cumsum([0, *(POINTS // _SPACINGS[:-1])])  # of each spacing's samples, laid end to end
_GOLDEN = 0.6180339887  # samples keep off the round numbers, where users put their jumps
_CHUNK = 2**12  # entries of operators that are evaluated at once, unless one time has more

# Takes a function of a stroke, and gives its derivative along each number that is being differentiated.
Slopes = Callable[[Callable[[Stage], Array]], Float[Array, "numbers ..."]]


class Roughness(NamedTuple):
    """Where some functions of one variable are rough, on each of a few ranges of it.

    Attributes:
        first: The first sample of each range.
        spacing: Of its samples.
        counts: The running number of rough differences, for one spacing after another.
        sizes: The mean modulus of each function, and below that of each of its derivatives.
    """

    first: Float[Array, " ranges"]
    spacing: Float[Array, " ranges"]
    counts: UInt16[Array, "ranges differences"]
    sizes: Float[Array, "1+numbers functions"]

    @classmethod
    def of(
        cls, function: Callable[[Array], Array], low: Array, high: Array, chunk: int, tolerance: Scalar
    ) -> "Roughness":
        """The function takes `chunk` values at once, and gives an array like `sizes` for each, in rows."""
        spacing = (high - low) / POINTS
        first = low + _GOLDEN * spacing
        # A feature is negligible below this share of its function. Rounding must not pass for one.
        threshold = jnp.maximum(tolerance / 10, np.finfo(low.dtype).eps ** (2 / 3))

        def of_range(start_and_spacing: tuple[Scalar, Scalar]) -> tuple[Array, Array]:
            points = start_and_spacing[0] + start_and_spacing[1] * jnp.arange(POINTS, dtype=low.dtype)
            samples = jnp.moveaxis(jax.lax.map(function, points.reshape(-1, chunk)), 0, -2)
            samples = samples.reshape(*samples.shape[:-2], POINTS)
            sizes = jnp.where(jnp.isfinite(samples), abs(samples), 0).mean(axis=-1)
            every = jnp.concatenate([samples[..., ::skip] for skip in _SPACINGS.tolist()], axis=-1)
            shifted = [every[..., k : every.shape[-1] - ORDER + k] for k in range(ORDER + 1)]
            difference = sum((-1) ** k * math.comb(ORDER, k) / 2**ORDER * x for k, x in enumerate(shifted))
            is_rough = abs(difference) > threshold * (sizes[..., None] + abs(shifted[ORDER // 2]))
            return _running_count(is_rough.any(axis=(0, 1))), sizes

        counts, sizes = stacks.each(of_range, (first, spacing), together=False)
        return cls(first, spacing, counts, sizes.mean(axis=0))

    def covers(self, index: Int[Array, " paths"], low: Array, high: Array) -> Bool[Array, " paths"]:
        """Whether each path from `low` to `high` lies in the range of its index."""
        first, spacing = self.first[index], self.spacing[index]
        return ~((low < first - spacing) | (high > first + POINTS * spacing))

    def may_skip(
        self, index: Int[Array, " paths"], low: Array, high: Array, step: Array
    ) -> Bool[Array, " paths"]:
        """Whether steps of this length could pass over a feature on each of those paths.

        A difference counts only if all its samples lie on the path. So a jump at its end does not.
        """
        spacings = self.spacing[index, None] * _SPACINGS.astype(low.dtype)
        start, end = ((x - self.first[index])[:, None] / spacings for x in (low, high))
        first = jnp.maximum(jnp.ceil(start), 0).astype(jnp.int32)
        last = jnp.minimum(jnp.floor(end), POINTS // _SPACINGS - 1).astype(jnp.int32) - ORDER
        before, after = (self.counts[index[:, None], _OFFSETS + k] for k in (first, last + 1))
        return ((first <= last) & (before != after) & (step[:, None] > STRIDE * spacings)).any(axis=1)


def _running_count(flags: Bool[Array, " differences"]) -> UInt16[Array, " counts"]:
    """How many flags are set before each position. XLA's own cumulative sum takes ten times as long."""
    rows = jnp.pad(flags, (1, -(len(flags) + 1) % 32)).reshape(-1, 32).astype(jnp.float32)
    within = jnp.matmul(rows, np.tri(32, dtype=np.float32).T, precision="highest")
    before = jnp.cumsum(within[:, -1]) - within[:, -1]
    return (before[:, None] + within).ravel().astype(jnp.uint16)


class Scan(NamedTuple):
    """What has been found of a stroke.

    Attributes:
        in_time: Of the operators. Its one range is the stroke, or a stretch of one that never ends.
        in_frequency: Of the rates, for each Hamiltonian that they follow.
        bands: For each of those, the range in which each of its Bohr frequencies lies.
    """

    in_time: Roughness
    in_frequency: list[Roughness]
    bands: list[Int[Array, " lines"]]

    @property
    def sizes(self) -> Float[Array, "1+numbers signals"]:
        """Those of all its functions. For derivatives, these are the signals of `signals.signals_at`."""
        return jnp.concatenate([found.sizes for found in (self.in_time, *self.in_frequency)], axis=1)


class _Sweep(NamedTuple):
    """Each Bohr frequency over a panel: its extremes, its largest change in a step, and if it is driven."""

    low: Float[Array, " lines"]
    high: Float[Array, " lines"]
    step: Float[Array, " lines"]
    is_driven: Bool[Array, " lines"]


class Scanner(NamedTuple):
    """Keeps the panels of one stroke from passing over a feature.

    Attributes:
        stage: The stroke, with no derivatives.
        steps: In a panel.
        tolerance: Of the result.
        slopes: If derivatives must be resolved too, what gives them.
    """

    stage: Stage
    steps: int
    tolerance: Scalar
    slopes: Slopes | None = None

    def blank(self) -> Scan:
        """A scan that covers nothing yet."""
        zero = jnp.zeros_like(self.stage.duration)
        return stacks.zeros(jax.eval_shape(lambda: self._scanned(zero, zero, self._sweeps(zero, zero))))

    def narrowed(self, scan: Scan, start: Scalar, end: Scalar) -> tuple[Scan, Scalar]:
        """The end of a panel, moved halfway to its start as often as its steps could miss a feature.

        The stroke is scanned first, and again if the panel leaves the times or frequencies of the last scan.
        """
        path = jnp.zeros(1, jnp.int32)

        def tried(carry: tuple[Scan, Scalar, Flag]) -> tuple[Scan, Scalar, Flag]:
            scan, end, _ = carry
            sweeps = self._sweeps(start, end)
            is_covered = scan.in_time.covers(path, start[None], end[None]).all()
            for found, band, sweep in zip(scan.in_frequency, scan.bands, sweeps, strict=True):
                is_covered &= (found.covers(band, sweep.low, sweep.high) | ~sweep.is_driven).all()
            scan = jax.lax.cond(
                largest_in_batch((~is_covered).astype(jnp.int32)) > 0,
                lambda: select(is_covered, scan, self._scanned(start, end, sweeps)),
                lambda: scan,
            )
            skips = scan.in_time.may_skip(
                path, start[None], end[None], (end - start)[None] / self.steps
            ).any()
            for found, band, sweep in zip(scan.in_frequency, scan.bands, sweeps, strict=True):
                skips |= (found.may_skip(band, sweep.low, sweep.high, sweep.step) & sweep.is_driven).any()
            # A Bohr frequency that jumps passes over a line in no time, and no step is short enough for that.
            skips &= end - start > np.finfo(end.dtype).eps ** (2 / 3) * end
            return scan, jnp.where(skips, (start + end) / 2, end), skips

        return jax.lax.while_loop(lambda carry: carry[2], tried, (scan, end, jnp.array(True)))[:2]

    def _followers(self, stage: Stage) -> list[signals.Followers]:
        """Those whose rates are scanned. For a value, one that can have no narrow feature need not be."""
        groups = [
            group._replace(contacts=[c for c in group.contacts if self.slopes or not c.bath.is_featureless])
            for group in signals.followers_of(stage)
        ]
        return [group for group in groups if group.contacts]

    def _frequencies(self, group: signals.Followers, places: Array) -> tuple[Array, Array]:
        times = time_unit(self.stage.duration) * places
        return jax.vmap(lambda time: signals.bohr_frequencies(self.stage, group, time))(times)

    def _sweeps(self, start: Scalar, end: Scalar) -> list[_Sweep]:
        count, inset = max(self.steps, 4), np.finfo(end.dtype).eps ** (2 / 3) * end  # H may jump at an edge
        places = jnp.linspace(start + inset, jnp.maximum(end - inset, start + inset), count + 1)

        def sweep(group: signals.Followers) -> _Sweep:
            omega, is_driven = self._frequencies(group, places)
            # Between two samples, a frequency may turn round beyond both.
            bends = jnp.pad(abs(jnp.diff(omega, 2, axis=0)) / 4, [(1, 1), (0, 0)])
            low, high = jnp.maximum((omega - bends).min(axis=0), 0), (omega + bends).max(axis=0)
            step = abs(jnp.diff(omega, axis=0)).max(axis=0) * (count / self.steps)
            return _Sweep(low, high, step, is_driven.any(axis=0))

        return list(map(sweep, self._followers(self.stage)))

    def _scanned(self, start: Scalar, end: Scalar, sweeps: list[_Sweep]) -> Scan:
        """The whole stroke. Of one that never ends, from this panel to three times as far."""
        is_endless = jnp.isinf(self.stage.duration)
        low, high = jnp.where(is_endless, start, 0), jnp.where(is_endless, 3 * end, 1)

        def operators(places: Array) -> Array:
            return self._with_slopes(
                lambda stage: jax.vmap(signals.operators_at, (None, 0), 1)(stage, places)
            )

        entries = sum(math.prod(x.types[0].shape) for x in signals.varying_operators(self.stage))
        chunk = max(_CHUNK // 2 ** max(entries - 1, 0).bit_length(), 1)
        in_time = Roughness.of(operators, low[None], high[None], chunk, self.tolerance)
        places = low + (high - low) * ((np.arange(1, 65) * _GOLDEN) % 1).astype(low.dtype)
        each = [self._of_rates(number, places, sweep) for number, sweep in enumerate(sweeps)]
        return Scan(in_time, [found for found, _ in each], [band for _, band in each])

    def _of_rates(self, number: int, places: Array, sweep: _Sweep) -> tuple[Roughness, Int[Array, " lines"]]:
        """Over the frequencies that one Hamiltonian has at these places and in this panel."""
        omega, _ = self._frequencies(self._followers(self.stage)[number], places)
        lowest, highest = (
            jnp.fmin(jnp.nanmin(omega, 0), sweep.low),
            jnp.fmax(jnp.nanmax(omega, 0), sweep.high),
        )
        count = min(len(lowest), BANDS)
        band = (jnp.argsort(jnp.argsort(highest)) * count // len(lowest)).astype(jnp.int32)
        low, high = jax.ops.segment_min(lowest, band, count), jax.ops.segment_max(highest, band, count)
        # The margin spares most new scans. It also keeps the samples of a gap that stands still apart.
        margin = jnp.maximum((high - low) / 8, POINTS * np.finfo(high.dtype).eps * high)

        def rates(frequencies: Array) -> Array:
            def of_baths(stage: Stage) -> Array:
                contacts = self._followers(stage)[number].contacts
                return jnp.stack([signals.rate_signal(contact.bath, frequencies) for contact in contacts])

            return self._with_slopes(of_baths)

        low, high = jnp.maximum(low - margin, 0), high + margin
        return Roughness.of(rates, low, high, _CHUNK // 4, self.tolerance), band

    def _with_slopes(self, function: Callable[[Stage], Array]) -> Float[Array, "1+numbers functions points"]:
        values = function(self.stage)[None]
        return values if self.slopes is None else jnp.concatenate([values, self.slopes(function)])

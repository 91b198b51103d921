"""A dense scan of a stroke, so that no time step can pass over a feature unseen.

Comparing a step with its halves shows only what one of their nodes has met. So the operators are first
sampled at many times, and each rate at as many frequencies across those that the stroke reaches. That takes
no generator, and is cheap. Where the samples are rough, the steps are kept short enough to meet the feature.

`resolution` gives the number of samples, for every solver of strokes. A narrower feature is found only if its
formula shows where it is, or the user names it as a breakpoint.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ottojax.compiler import stacks
from ottojax.compiler.internals.blocks import one_at_a_time
from ottojax.compiler.internals.formula import Formula
from ottojax.compiler.internals.loops import largest_in_batch
from ottojax.machines.machine import Stage
from ottojax.machines.shapes import Flag, Scalar
from ottojax.machines.steps import signals
from ottojax.machines.steps.mesh import margin, time_unit
from ottojax.machines.steps.roughness import GOLDEN, Roughness
from ottojax.numerics.special.elementary import select

POINTS = 2**14
BANDS = 6  # ranges of frequency that are scanned apart; up to four levels, each Bohr frequency has its own
_CHUNK = 2**12  # entries of operators that are evaluated at once, unless one time has more

Lines = Float[Array, " lines"]  # one number for each Bohr frequency
# Takes a function of a stroke, and gives its derivative along each number that is being differentiated.
Slopes = Callable[[Callable[[Stage], Array]], Float[Array, "numbers ..."]]


def resolution(functions: object) -> int:
    """The samples in a scan of the functions in this pytree. A long table gets two or more to an entry."""
    parts = jax.tree.leaves(functions, is_leaf=lambda part: isinstance(part, Formula))
    tables = jax.tree.leaves([part for part in parts if isinstance(part, Formula)])
    longest = max((length for table in tables for length in np.shape(table)), default=1)
    return max(POINTS, 2 ** (2 * longest - 1).bit_length())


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
    """Each Bohr frequency over a panel: its extremes, its largest change in a step, and whether it matters.

    It does if it moves, and a bath drives it.
    """

    low: Lines
    high: Lines
    step: Lines
    is_swept: Bool[Array, " lines"]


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
                is_covered &= (found.covers(band, sweep.low, sweep.high) | ~sweep.is_swept).all()
            scan = jax.lax.cond(
                largest_in_batch((~is_covered).astype(jnp.int32)) > 0,
                lambda: select(is_covered, scan, one_at_a_time(lambda: self._scanned(start, end, sweeps))),
                lambda: scan,
            )
            skips = scan.in_time.may_skip(
                path, start[None], end[None], (end - start)[None] / self.steps
            ).any()
            for found, band, sweep in zip(scan.in_frequency, scan.bands, sweeps, strict=True):
                skips |= (found.may_skip(band, sweep.low, sweep.high, sweep.step) & sweep.is_swept).any()
            # A Bohr frequency that jumps passes over a line in no time, and no step is short enough for that.
            skips &= end - start > margin(end)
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
        """The Bohr frequencies, and which are driven. A derivative may couple any two levels."""
        times = time_unit(self.stage.duration) * places
        omega, is_driven = jax.vmap(lambda time: signals.bohr_frequencies(self.stage, group, time))(times)
        return omega, is_driven if self.slopes is None else jnp.ones_like(is_driven)

    def _sweeps(self, start: Scalar, end: Scalar) -> list[_Sweep]:
        count, inset = max(self.steps, 4), margin(end)  # H may jump at an edge
        places = jnp.linspace(start + inset, jnp.maximum(end - inset, start + inset), count + 1)

        def sweep(group: signals.Followers) -> _Sweep:
            omega, is_driven = self._frequencies(group, places)
            # Between two samples, a frequency may turn round beyond both.
            bends = jnp.pad(abs(jnp.diff(omega, 2, axis=0)) / 4, [(1, 1), (0, 0)])
            low, high = jnp.maximum((omega - bends).min(axis=0), 0), (omega + bends).max(axis=0)
            step = abs(jnp.diff(omega, axis=0)).max(axis=0) * (count / self.steps)
            return _Sweep(low, high, step, is_driven.any(axis=0) & _differ(low, high))

        return list(map(sweep, self._followers(self.stage)))

    def _scanned(self, start: Scalar, end: Scalar, sweeps: list[_Sweep]) -> Scan:
        """The whole stroke. Of one that never ends, from this panel to three times the time at its end."""
        is_endless = jnp.isinf(self.stage.duration)
        low, high = jnp.where(is_endless, start, 0), jnp.where(is_endless, 3 * end, 1)

        def operators(places: Array) -> Array:
            return self._with_slopes(
                lambda stage: jax.vmap(signals.operators_at, (None, 0), 1)(stage, places)
            )

        entries = sum(math.prod(x.types[0].shape) for x in signals.varying_operators(self.stage))
        chunk = max(_CHUNK // 2 ** max(entries - 1, 0).bit_length(), 1)
        points = resolution(self.stage.operators())
        # However large H is, a pulse matters by the angle through which it turns the state.
        one_radian = 1 / (time_unit(self.stage.duration) * (high - low))
        in_time = Roughness.of(operators, low[None], high[None], points, chunk, self.tolerance, one_radian)
        places = low + (high - low) * ((np.arange(1, 65) * GOLDEN) % 1).astype(low.dtype)
        each = [self._of_rates(number, places, sweep) for number, sweep in enumerate(sweeps)]
        return Scan(in_time, [found for found, _ in each], [band for _, band in each])

    def _of_rates(self, number: int, places: Array, sweep: _Sweep) -> tuple[Roughness, Int[Array, " lines"]]:
        """Over the frequencies that one Hamiltonian has at these places and in this panel."""
        group = self._followers(self.stage)[number]
        omega, is_driven = self._frequencies(group, places)
        lowest, highest = _connected_range(omega, sweep.low, sweep.high)
        is_swept = sweep.is_swept | (is_driven.any(axis=0) & _differ(lowest, highest))
        band, low, high = _bands(lowest, highest, is_swept)
        # The padding spares most new scans. It also keeps the samples of a narrow range apart.
        points = resolution(group.contacts)
        padding = jnp.maximum((high - low) / 8, points * np.finfo(high.dtype).eps * high)

        def rates(frequencies: Array) -> Array:
            def of_baths(stage: Stage) -> Array:
                contacts = self._followers(stage)[number].contacts
                signal = signals.rate_signal if self.slopes else signals.spectral_signal
                return jnp.stack([signal(contact.bath, frequencies) for contact in contacts])

            return self._with_slopes(of_baths)

        low, high = jnp.maximum(low - padding, 0), high + padding
        return Roughness.of(rates, low, high, points, _CHUNK // 4, self.tolerance), band

    def _with_slopes(self, function: Callable[[Stage], Array]) -> Float[Array, "1+numbers functions points"]:
        values = function(self.stage)[None]
        return values if self.slopes is None else jnp.concatenate([values, self.slopes(function)])


def _differ(low: Lines, high: Lines) -> Bool[Array, " lines"]:
    """Whether each Bohr frequency changes by more than the rounding of the largest."""
    return high - low > 64 * np.finfo(high.dtype).eps * high.max()


def _connected_range(samples: Float[Array, "times lines"], low: Lines, high: Lines) -> tuple[Lines, Lines]:
    """The range of each Bohr frequency around its present one, without what lies beyond a jump.

    A quarter of the whole range with no sample in it is taken for a jump. If the frequency enters that
    stretch after all, it is scanned then.
    """
    rising = jnp.sort(jnp.vstack([jnp.where(jnp.isnan(samples), low, samples), low, high]), axis=0)
    is_jump = jnp.diff(rising, axis=0) > (rising[-1] - rising[0]) / 4
    lowest = jnp.where(is_jump & (rising[1:] <= low), rising[1:], rising[0]).max(axis=0)
    highest = jnp.where(is_jump & (rising[:-1] >= high), rising[:-1], rising[-1]).min(axis=0)
    return lowest, highest


def _bands(
    lowest: Lines, highest: Lines, is_swept: Bool[Array, " lines"]
) -> tuple[Int[Array, " lines"], Float[Array, " bands"], Float[Array, " bands"]]:
    """The band of each Bohr frequency, and the ends of each band.

    The ranges of those that are swept are grouped, with a new band after each of the widest empty stretches.
    """
    count = min(len(lowest), BANDS)
    if count == 1:
        return jnp.zeros(1, jnp.int32), lowest, highest
    starts, ends = jnp.where(is_swept, lowest, jnp.inf), jnp.where(is_swept, highest, -jnp.inf)
    order = jnp.argsort(starts)
    empty = jnp.where(is_swept[order][1:], starts[order][1:] - jax.lax.cummax(ends[order])[:-1], -jnp.inf)
    _, widest = jax.lax.top_k(empty, count - 1)
    band_in_order = (np.arange(len(order))[:, None] > widest).sum(axis=1, dtype=jnp.int32)
    band = jnp.zeros_like(band_in_order).at[order].set(band_in_order)
    low, high = jax.ops.segment_min(starts, band, count), jax.ops.segment_max(ends, band, count)
    # A band that is left over takes all frequencies, so that the size of each rate is known in any case.
    return band, jnp.where(low <= high, low, lowest.min()), jnp.where(low <= high, high, highest.max())

"""Where a panel must end: on a breakpoint, on a switch of a formula, or on a jump that only samples show.

An edge on a narrow pulse puts a node on it, and the control of errors does the rest. An edge on a jump spares
the steps from closing in on it, and can move with it, which makes its derivative right.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ottojax.machines.machine import Stage
from ottojax.machines.shapes import Flag, Scalar
from ottojax.machines.steps import features
from ottojax.machines.steps.mesh import hair, margin, time_unit
from ottojax.machines.steps.scan import Scan, Scanner
from ottojax.machines.steps.signals import Signals, operators_at
from ottojax.numerics.special.elementary import select

Signal = Callable[[Scalar], Signals]

SAMPLES = 16  # intervals of a panel in which a switch or a jump is looked for
CROWDED = 4  # of those with a switch, from which they may be the knots of a table


class Cut(NamedTuple):
    """The end of a panel.

    Attributes:
        found: Whether a feature lies there.
        before: The place just before that feature.
        after: The place just after it, which is the end.
        jumping: The signal that was seen to jump there, where no switch had shown it. Otherwise −1.
    """

    found: Flag
    before: Scalar
    after: Scalar
    jumping: Int[Array, ""]

    @classmethod
    def at(cls, place: Scalar, found: Flag | bool = False) -> "Cut":
        """At a place that is known exactly."""
        return cls(jnp.asarray(found), place, place, jnp.int32(-1))


def first_cut(
    scanner: Scanner,
    scan: Scan,
    start: Scalar,
    end: Scalar,
    signal: Signal | None = None,
    slopes: Signal | None = None,
) -> tuple[Scan, Cut]:
    """Where a panel ends, if not where it would like to.

    Args:
        scanner: Of the stroke.
        scan: As far as it has got. It is returned, and may have been renewed.
        start: Of the panel. A feature within a hair after it belongs to the panel before.
        end: That is wanted.
        signal: What may jump, at a place. By default it is that of the operators.
        slopes: The same with its derivatives, if those must be resolved too.
    """
    stage = scanner.stage
    signal = signal or (lambda place: operators_at(stage, place))
    cut = Cut.at(end) if stage.breakpoints is None else _at_breakpoint(stage, start, end)
    if features.has_switches(stage):
        switch = _at_switch(stage, slopes or signal, _samples(stage, start, cut.after + hair(cut.after)))
        cut = select(switch.found, switch, cut)
    scan, narrower = scanner.narrowed(scan, start, cut.after)
    cut = select(narrower < cut.after, Cut.at(narrower), cut)
    # A jump on the very edge must be seen too, unless that edge is known to be on a feature.
    last = jnp.where(cut.found, cut.before - hair(cut.before), cut.after + hair(cut.after))
    jump = _at_jump(signal, _samples(stage, start, last))
    return scan, select(jump.found, jump, cut)


def _samples(stage: Stage, start: Scalar, end: Scalar) -> Float[Array, " samples"]:
    """Evenly spaced places. What happens at the very start of a panel, or end of a stroke, does not count."""
    first = start + hair(jnp.where(start > 0, start, end))
    last = jnp.where(jnp.isinf(stage.duration), end, jnp.minimum(end, 1 - hair(jnp.ones_like(end))))
    return jnp.linspace(first, jnp.maximum(first, last), SAMPLES + 1)


def _at_breakpoint(stage: Stage, start: Scalar, end: Scalar) -> Cut:
    places = jnp.asarray(stage.breakpoints, start.dtype) / time_unit(stage.duration)
    is_ahead = (places > start + 2 * hair(start)) & (jnp.isinf(stage.duration) | (places < 1 - hair(places)))
    nearest = jnp.where(is_ahead, places, jnp.inf).min()
    return select(nearest <= end + hair(end), Cut.at(nearest, found=True), Cut.at(end))


def _is_wide(before: Scalar, after: Scalar) -> Flag:
    """Whether they are more than two floats apart."""
    return after - before > hair(after) / 2


def _at_switch(stage: Stage, signal: Signal, places: Float[Array, " samples"]) -> Cut:
    """The first. One that flips twice between two samples is left to the scan."""

    def sides(place: Scalar) -> Float[Array, " switches"]:
        return features.switches_at(stage, place).sides

    sampled = jax.vmap(sides)(places)
    flips = (sampled[1:] != sampled[:-1]).any(axis=1)

    def halved(bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        before, after = bracket
        middle = (before + after) / 2
        same = (sides(middle) == sampled[0]).all()
        return jnp.where(same, middle, before), jnp.where(same, after, middle)

    interval = flips.argmax()
    before, after = jax.lax.while_loop(
        lambda bracket: flips.any() & _is_wide(*bracket), halved, (places[interval], places[interval + 1])
    )

    # A table of thousands of knots would use up the budget. If the signal is continuous at the first knot,
    # and no further out than elsewhere, then they are left to the scan and the control of errors.
    values = jax.vmap(signal)(jnp.concatenate([places, jnp.stack([before, after])]))
    low, high, (left, right) = values[:-2].min(axis=0), values[:-2].max(axis=0), values[-2:]
    noise = np.finfo(after.dtype).eps ** 0.5 * jnp.maximum(abs(low), abs(high))
    unremarkable = (abs(right - left) <= noise) & (abs(2 * right - low - high) <= 2 * (high - low) + noise)
    found = flips.any() & ~((flips.sum() >= CROWDED) & unremarkable.all())
    return Cut(found, before, after, jnp.int32(-1))


def _at_jump(signal: Signal, places: Float[Array, " samples"]) -> Cut:
    """The first place at which a signal jumps, or rises far more steeply than the samples can follow.

    An interval whose change stands out from the others is halved again and again, keeping the half with more
    of it. A smooth change is soon spread out, and a jump stays whole to the last digit.
    """
    values = jax.vmap(signal)(places)
    changes = jnp.diff(values, axis=0)
    usual = _median(changes)
    excess = abs(changes - usual)
    # The far tail of a pulse drops to zero where it underflows, which is no jump either.
    floats = np.finfo(places.dtype)
    noise = floats.eps**0.5 * abs(values).max(axis=0) + floats.tiny / floats.eps
    stands_out = excess > 4 * _median(excess) + noise
    interval, which = jnp.divmod(stands_out.argmax().astype(jnp.int32), values.shape[1])
    width = places[1] - places[0]

    def unusual(start: tuple[Scalar, Scalar], end: tuple[Scalar, Scalar]) -> Scalar:
        """The change between two pairs of a place and a value, beyond what is usual over that length."""
        return abs(end[1] - start[1] - usual[which] * (end[0] - start[0]) / width)

    Bracket = tuple[tuple[Scalar, Scalar], tuple[Scalar, Scalar]]

    def halved(bracket: Bracket) -> Bracket:
        left, right = bracket
        place = (left[0] + right[0]) / 2
        middle = place, signal(place)[which]
        return select(unusual(left, middle) > unusual(middle, right), (left, middle), (middle, right))

    def holds_the_change(bracket: Bracket) -> Flag:
        return stands_out.any() & (unusual(*bracket) > 0.3 * excess[interval, which])

    def goes_on(bracket: Bracket) -> Flag:
        return holds_the_change(bracket) & _is_wide(bracket[0][0], bracket[1][0])

    ends = [(places[i], values[i, which]) for i in (interval, interval + 1)]
    bracket = jax.lax.while_loop(goes_on, halved, (ends[0], ends[1]))
    (before, _), (after, _) = bracket
    is_jump = holds_the_change(bracket) & (after > before)
    # A steep tail at either end needs no new edge, unless it is too short to reach the outermost node.
    has_node = ((before == places[0]) | (after == places[-1])) & (after - before > margin(SAMPLES * width))
    is_steep = (after - before < width / 12) & ~has_node
    return Cut(is_jump | is_steep, before, after, jnp.where(is_jump, which, -1))


def _median(values: Float[Array, "samples signals"]) -> Signals:
    """The lower one, as the least value that half of all do not exceed. That compiles sooner than a sort."""
    rank = (values[None] <= values[:, None]).sum(axis=1)
    return jnp.where(2 * rank >= len(values), values, jnp.inf).min(axis=0)

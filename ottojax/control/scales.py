"""The scales of a problem near one cycle, measured there. Those of the bounds may be decades larger."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ottojax.control.ascent import Ascent, Starts
from ottojax.control.goal import Goal, Outputs
from ottojax.control.space import Cycle, is_discrete

GAIN = 1e-9  # a change of less than this part of the objective's size counts for nothing
NEAR = 0.1  # a cycle's neighbours differ from it by up to this part of each value's distance from the anchor
SOME_ROUNDINGS = 1e-14  # a relative change that alters every rounding, and hardly the exact result
# What rounding does to an output is taken from a few samples, so a change must exceed it by this to count.
ABOVE_ROUNDING = 100.0
# A value can be zero by chance, so an objective's size is at least this part of how much it varies.
LEAST_SIZE = 1e-4
NOTICED = 0.01  # `responses` gives the distance at which the outputs change by this part of their size
DECADES = 40  # of distance, at most, that it tries


class Variation(NamedTuple):
    """How each output changes near a cycle.

    Attributes:
        change: The most that it differs among the cycle's neighbours.
        rounding: How much it differs by rounding alone.
    """

    change: Outputs
    rounding: Outputs

    @property
    def scale(self) -> Outputs:
        """The change for a change of the values by their own size. Zero if rounding hides it."""
        return np.where(self.change > ABOVE_ROUNDING * self.rounding, self.change / NEAR, 0)


def variation(ascent: Ascent, starts: Starts, outputs: Outputs, samples: int, tolerance: float) -> Variation:
    """Near each start, whose outputs are known."""
    rows, low, high = starts.rows[:, None], starts.low[:, None, None], starts.high[:, None, None]
    shifts = np.random.default_rng(0).uniform(-1, 1, (samples, *starts.rows.shape[1:]))
    moves = NEAR * shifts * (rows - np.clip(0, low, high)), SOME_ROUNDINGS * shifts * rows
    move = np.concatenate(moves, axis=1) * ~is_discrete(starts.choices, np)[:, None, None]
    outside = (rows + move < low) | (rows + move > high)
    probes = np.clip(rows + np.where(outside, -move, move), low, high)
    found = ascent.evaluate(starts.moved_to(probes.reshape(-1, *shifts.shape[1:])), tolerance).outputs
    near, same = np.split(found.reshape(len(rows), 2 * samples, -1), 2, axis=1)

    # Among the probes, and by the median: the cycle itself may lie on a jump, as a degenerate one does.
    rounding = np.median(_finite(abs(np.diff(same, axis=1))), axis=1)
    change = _finite(abs(near - outputs[:, None])).max(axis=1)
    return Variation(change, np.maximum(rounding, SOME_ROUNDINGS * _finite(abs(outputs))))


def local_goal(goal: Goal, outputs: Outputs, near: Variation) -> Goal:
    """The goal in the scales of a cycle. The objective is measured from its value there, in its own size."""
    size = _finite(abs(outputs - np.where(goal.constrained, goal.level, 0)))
    # The search's scale stays if nothing is seen here. It may be well below what is, which may include a
    # jump.
    largest = np.maximum(near.scale, np.where(size > ABOVE_ROUNDING * near.rounding, size, 0))
    scale = np.where(largest > 0, np.clip(goal.scale, near.scale / 30, 10 * largest), goal.scale)
    scale = np.where(goal.constrained, scale, np.clip(size, LEAST_SIZE * scale, scale))
    # So that what counts as a gain is more than rounding.
    scale = np.maximum(scale, ABOVE_ROUNDING * near.rounding / GAIN)
    scale = np.maximum(scale, 1e-250)  # gradients are divided by it
    return goal._replace(level=np.where(goal.constrained, goal.level, _finite(outputs)), scale=scale)


class Responses(NamedTuple):
    """What changing one value alone does to the outputs, downwards and upwards.

    Attributes:
        distances: At which an output has changed by 1 % of its size, or of the most that this value can
            change it if that is less. Zero if none changes.
        gradual: Whether the change sets in gradually, as a power of the distance, and not beyond a plateau.
    """

    distances: Float[np.ndarray, "2 steps columns"]
    gradual: Bool[np.ndarray, "2 steps columns"]

    @property
    def lengths(self) -> Cycle:
        """The distance over which a change at that rate would reach the whole size. Zero if there is none.

        It is the larger of the two sides, since one may have a bound or a jump close by.
        """
        return self.distances.max(axis=0) / NOTICED


def responses(ascent: Ascent, start: Starts, outputs: Outputs, goal: Goal, tolerance: float) -> Responses:
    """Of one start. Each value goes to each of its bounds, then a tenth as far, and so on."""
    (rows,), (low,), (high,) = start.rows, start.low, start.high
    room = (np.stack([low - rows, high - rows]) * ~is_discrete(start.choices[0], np)).ravel()
    used = np.isin(np.arange(len(rows)), start.copies)
    going = (room != 0) & np.tile(used.repeat(rows.shape[1]), 2)
    directions = np.tile(np.eye(rows.size), (2, 1)).reshape(-1, *rows.shape)

    changes = np.full((DECADES, len(room)), np.nan)
    for decade in range(DECADES):
        moves = room * 10.0**-decade
        going &= abs(moves) > 100 * SOME_ROUNDINGS * np.tile(abs(rows).ravel(), 2)
        if not going.any():
            break
        probes = np.clip(rows + moves[going, None, None] * directions[going], low, high)
        found = ascent.evaluate(start.moved_to(probes), tolerance).outputs
        changes[decade, going] = abs(goal.scaled(found) - goal.scaled(outputs)).max(axis=1)
        # It stops far below what is noticed, so that a weak but narrow feature is not missed. One that has
        # had no effect goes on for sixteen decades, since the objective may be zero both here and far away.
        largest = np.minimum(_finite(changes).max(axis=0), 1)
        going &= np.where(largest > GAIN, ~(changes[decade] < np.maximum(1e-5 * largest, GAIN)), decade < 16)

    found_for_each = [_response(abs(width), column) for width, column in zip(room, changes.T, strict=True)]
    distances, gradual = (np.reshape(field, (2, *rows.shape)) for field in zip(*found_for_each, strict=True))
    return Responses(distances, gradual)


def _response(room: float, changes: Float[np.ndarray, " decades"]) -> tuple[float, bool]:
    """The distance that is noticed, and whether the change is gradual, from the changes at room/10^k."""
    changes = _finite(changes)
    seen = np.flatnonzero(changes > GAIN)
    if not seen.size:
        return 0.0, False
    noticed = NOTICED * min(changes.max(), 1)
    last = np.flatnonzero(changes >= noticed)[-1]
    # A power law joins that decade to the next. Where that has no change, the edge is put between the two.
    following = changes[last + 1] if last + 1 < len(changes) else 0
    part = np.log(changes[last] / noticed) / np.log(changes[last] / following) if following > 0 else 0.5
    # Up to the fourth power, a change falls by at most 1e4 in a decade, so it is seen between GAIN and 1e-5.
    return room * 10.0 ** -(last + part), bool(changes[seen[-1]] < 1e-5)


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0)

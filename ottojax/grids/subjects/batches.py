"""Functions of one point, compiled for a tile and computed in batches that fit in memory."""

import functools
import threading
from collections.abc import Callable
from dataclasses import dataclass, field

import jax
from jax import Array

from ottojax.compiler.batches import even_length, over_batches
from ottojax.compiler.internals.keys import Key
from ottojax.compiler.options import jit_wide
from ottojax.grids.kernel import LANES, Solver

Point = Callable[..., dict[str, Array]]

_alone = threading.Lock()


def rounded_up(points: int) -> int:
    """To whole lanes, where that adds little: a point may be costly."""
    return points + -points % LANES if points > 16 * LANES else points


@dataclass(frozen=True)
class Batches:
    """Functions of one point, to be mapped over at most `size` points at once, and perhaps `alone`."""

    key: Key
    size: int
    steps: list[Point] = field(compare=False)
    alone: bool = False

    def run(self, step: Point, *points: Array) -> dict[str, Array]:
        total = points[0].size
        most = self.size if rounded_up(self.size) == self.size else self.size - self.size % LANES
        if total <= most:
            return jax.vmap(step)(*points)
        length = rounded_up(even_length(total, most))
        return over_batches(lambda batch: jax.vmap(step)(*batch), points, length)

    def solve(self, *points: Array) -> dict[str, Array]:
        """Every variable at these points."""
        compiled = _compiled(self)
        results: dict[str, Array] = {}
        for number in range(len(self.steps)):
            if self.alone:
                with _alone:
                    results |= jax.block_until_ready(compiled(self, number, *points))
            else:
                results |= compiled(self, number, *points)
        return results


@functools.lru_cache(8)
def _compiled(_: Batches) -> Solver:
    """The compiled code of the last few sweeps.

    A new shape is traced from the steps of the sweep that asks for it. An earlier sweep's equal steps may
    hold rules whose globals have changed since.
    """

    def run(batches: Batches, number: int, *points: Array) -> dict[str, Array]:
        return batches.run(batches.steps[number], *points)

    return jit_wide(run, static_argnums=(0, 1))

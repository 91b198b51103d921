"""An engine's optimum as the subject of a sweep."""

import functools
from collections.abc import Collection

import jax.numpy as jnp
import numpy as np
from jax import Array

from ottojax import engines
from ottojax.compiler.options import jit_wide
from ottojax.engines.description import Engine
from ottojax.grids import tiles
from ottojax.grids.kernel import LANES, Loader, Solver, partial_derivative
from ottojax.grids.subjects.fields import CONVERGED, Field, chosen


class EngineSubject:
    """An engine with the options that change the numbers.

    Attributes:
        parameters: One for each axis, in order.
        fields: The stored variables, with `converged` last.
        format_version: The oldest format that describes the sweep.
        attributes: Those that the subject decides.
        identity: What the fingerprint covers besides the axes.
        tile_points: The most points in a tile.
        working_memory: The bytes that computing a tile needs, beyond what any sweep is allowed.
        cpu_threads: How many tiles a CPU may take at once, if one does not occupy all its cores.
    """

    working_memory = cpu_threads = 0

    def __init__(
        self,
        name: str,
        axes: Collection[str],
        method: str | None,
        dtype: str,
        derivatives: bool,
        wanted: tuple[str, ...] | None,
    ) -> None:
        engine = engines.get(name)
        self.name, self.parameters, self._method = engine.name, engine.parameters, engine.method(method)
        engine.arguments(dict.fromkeys(axes, True))
        meanings = {output.name: output.meaning for output in engine.outputs}
        for key, order in _slopes(engine).items() if derivatives else ():
            kind = "derivative" if len(order) == 1 else "second derivative"
            meanings[key] = f"{kind} of time in {self.parameters[order[0]].name}"
        every = {key: Field(meaning, np.dtype(dtype)) for key, meaning in meanings.items()}
        kept = every if wanted is None else chosen(every, wanted)
        self.fields = kept | {"converged": CONVERGED}
        self.format_version = 1 if kept == every else 2
        self.attributes = {"engine": self.name, "method": self._method}
        self.identity = [self.name, self._method, dtype, derivatives if kept == every else list(kept)]
        self.tile_points = tiles.TILE_POINTS

    def length(self, points: int) -> int:
        """The length of the flat arrays that hold a tile of this many points."""
        return points + -points % LANES  # so small grids of any shape share one compilation too

    def loader(self, platform: str, remote: bool) -> Loader:
        """What gives the solver in the process that computes."""
        return functools.partial(_solver, self.name, self._method, tuple(self.fields))


def _slopes(engine: Engine) -> dict[str, tuple[int, ...]]:
    """The stored derivatives of `time`, each with the positions of the parameters that it is taken in."""
    orders = [*((i,) for i in range(len(engine.parameters))), (0, 0)]
    return {"_".join(["d", *(engine.parameters[i].name for i in order)]): order for order in orders}


def _solver(name: str, method: str, names: tuple[str, ...]) -> Solver:
    engine = engines.get(name)
    slopes = tuple(key for key in names if key in _slopes(engine))
    values = tuple(key for key in names if key not in slopes)

    def solve(*points: Array) -> dict[str, Array]:
        results = _values(engine, method, values, *points)
        # A program of their own, so that asking for them changes no value.
        return results | _derivatives(engine, method, slopes, *points) if slopes else results

    return solve


@functools.partial(jit_wide, static_argnums=(0, 1, 2))
def _values(engine: Engine, method: str, names: tuple[str, ...], *points: Array) -> dict[str, Array]:
    result = engine.solve(*points, method=method)
    return {name: getattr(result, name) for name in names}


@functools.partial(jit_wide, static_argnums=(0, 1, 2))
def _derivatives(engine: Engine, method: str, names: tuple[str, ...], *points: Array) -> dict[str, Array]:
    def time(*values: Array) -> Array:
        return engine.solve(*values, method=method).time

    orders = _slopes(engine)
    found = {order: functools.reduce(partial_derivative, order, time)(*points) for order in orders.values()}
    # An engine may state an infinite slope as a constant, whose derivative would be a plausible 0.
    found[0, 0] = jnp.where(jnp.isinf(found[0,]) & jnp.isfinite(found[0, 0]), jnp.nan, found[0, 0])
    return {name: found[orders[name]] for name in names}

"""One tile computed on one device.

A tile is never split between devices. Every device runs the same program on arrays of the same shape, which
is why the number of devices and workers cannot change a bit of the result.
"""

import functools
import itertools
import math
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ottojax._version import __version__
from ottojax.grids.tiles import Index

# Flat arrays are padded to a multiple of this. One that the cores cannot halve takes half as long again.
LANES = 1024

# A solver takes one flat array for each axis, and gives each variable at those points.
Solver = Callable[..., dict[str, Array]]
Loader = Callable[[], Solver]

# glibc hands a tile's memory back to the system, and the next tile pays a fifth of its time to get it again.
# Once it has seen a larger block freed, of up to 32 MB, it keeps twice as much. This one is never touched.
np.empty(31 * 2**20, np.uint8)

_turns = itertools.count()
_locks: dict[Any, threading.Lock] = {}


def devices(platform: str | None) -> list[Any]:
    """This process's devices of one kind, or of JAX's default kind."""
    try:
        return jax.local_devices(backend=platform)
    except RuntimeError as error:
        if platform != "gpu":
            raise ValueError(f"JAX cannot start the {platform or 'default'} device: {error}") from None
        raise ValueError(
            f"device = 'gpu', but JAX finds no GPU: {_cuda_failure() or error}. Choose 'cpu', or, for an "
            "NVIDIA GPU, install the extra ottojax[cuda] (compute capability 7.5 and driver 580, or later) "
            "or ottojax[cuda12] (5.2 and 525)"
        ) from None


def _cuda_failure() -> str | None:
    """Why CUDA did not start, if it was tried. JAX tells only those who ask for it by that name."""
    try:
        jax.local_devices(backend="cuda")
    except RuntimeError as error:
        return None if str(error).startswith("Unknown backend") else str(error)
    return None


def environment(platform: str | None) -> dict[str, str]:
    """What decides the last digits besides the request, as stored attributes."""
    return {"version": __version__, "jax_version": jax.__version__, "device": devices(platform)[0].platform}


def is_upgraded(stored: Mapping[str, Any]) -> bool:
    """Whether a sweep with these attributes was computed by other versions than this process has."""
    return (stored.get("version"), stored.get("jax_version")) != (__version__, jax.__version__)


@dataclass(frozen=True)
class Kernel:
    """What to compute on each tile. It travels to Dask workers.

    Attributes:
        length: Of the flat arrays that the solver takes: the points of a tile, and some padding.
    """

    load: Loader
    dtype: str
    tile: Index
    length: int
    platform: str

    def __call__(self, axes: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
        """Every variable on a whole tile. Where the tile overhangs, the last value of an axis repeats."""
        axes = [
            values if values.size == extent else np.pad(values, (0, extent - values.size), mode="edge")
            for values, extent in zip(axes, self.tile, strict=True)
        ]
        available = devices(self.platform)
        device = available[next(_turns) % len(available)]
        # The precision is set for this thread alone. The lock keeps two threads from both compiling.
        with jax.enable_x64(self.dtype == "float64"), _locks.setdefault(device, threading.Lock()):
            results = self.load()(*_crossing(device)(self.length, *axes))
        # Only now is anything waited for, so the device starts on the next tile while this one is copied.
        size = math.prod(self.tile)
        return {
            name: x[:size].reshape(self.tile + x.shape[1:]) for name, x in jax.device_get(results).items()
        }

    def rehearse(self) -> None:
        """Raise if the solver cannot be had in this process."""
        self.load()


@functools.cache
def _crossing(device: jax.Device) -> Callable[..., list[Array]]:
    """`_crossed` on a device. `jit` takes the axes there far sooner than `jax.device_put`."""
    # JAX 0.12 deprecates the second name.
    on = getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding
    return jax.jit(_crossed, static_argnums=0, out_shardings=on(device))


def _crossed(length: int, *axes: Array) -> list[Array]:
    """Every combination of the axes' values, in flat arrays. Apart from the solver, which knows no shape."""
    grids = jnp.meshgrid(*axes, indexing="ij")
    return [
        jnp.concatenate([x.ravel(), jnp.full(length - x.size, axis[-1])])
        for x, axis in zip(grids, axes, strict=True)
    ]


def partial_derivative(function: Callable[..., Any], position: int) -> Callable[..., Any]:
    """The derivative of an elementwise function in one of its arguments."""

    # The others get no tangent at all: a zero one times an infinite slope would be NaN.
    def derivative(*values: Array) -> Any:
        def along(x: Array) -> Any:
            return function(*values[:position], x, *values[position + 1 :])

        return jax.jvp(along, (values[position],), (jnp.ones_like(values[position]),))[1]

    return derivative

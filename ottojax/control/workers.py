"""The threads of a search, and how much each takes at once."""

import contextlib
import os
from collections.abc import Iterator
from concurrent.futures import Executor

import jax
import numpy as np

from ottojax.compiler.settings import thread_pool

MOST_THREADS = 8  # a wave of 256 starts has no more batches
# The most starts in a batch. On a CPU, 32 fill the vector units and leave batches for several cores.
CPU_BATCH, ACCELERATOR_BATCH = 32, 256
BYTES_FOR_A_START = 2**22  # beyond this, batches shrink, so that one of 32 stays near 128 MB


@contextlib.contextmanager
def workers() -> Iterator[Executor]:
    """Float64, and threads with the caller's settings of JAX. An interrupt drops work that has not begun."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with jax.enable_x64(True), jax.disable_jit(False):
        pool = thread_pool(min(cores, MOST_THREADS))
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)


def batch_size(levels: float, steps: int, propagators: int) -> int:
    """A power of two, for cycles whose steps each have so many propagators of levels⁴ numbers."""
    device = jax.default_device.value  # a device, a platform's name or None
    platform = getattr(device, "platform", device) or jax.default_backend()
    most = CPU_BATCH if platform == "cpu" else ACCELERATOR_BATCH
    # The gradient keeps some sixty copies of each propagator alive, at 8 bytes a number.
    needed = 60 * 8 * levels**4 * propagators * steps
    return 2 ** int(np.log2(np.clip(most * BYTES_FOR_A_START / needed, 1, most)))

"""Ctrl-C for a compiled loop. JAX 0.10 to 0.12 cannot stop a program that runs, so the loop has to ask."""

import threading
from collections.abc import Callable
from concurrent.futures import wait
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool

from ottojax.compiler.settings import thread_pool

Result = TypeVar("Result")

_stop = threading.Event()


def is_interrupted(turn: Array) -> Bool[Array, ""]:
    """Whether a loop should end. It takes the loop's counter, so that it is asked anew in each turn.

    That takes about 0.1 ms, and a program that asks cannot be kept in JAX's cache on disk.
    """
    return jax.pure_callback(_asked, jax.ShapeDtypeStruct((), bool), turn, vmap_method="sequential")


def _asked(_: Array) -> np.bool_:
    return np.bool_(_stop.is_set())


def interruptibly(call: Callable[[], Result]) -> Result:
    """Run a compiled program in another thread. Ctrl-C ends its loops, and those of any like it."""
    with thread_pool(1) as pool:
        running = pool.submit(lambda: jax.block_until_ready(call()))
        try:
            while not wait([running], timeout=0.1).done:  # on Windows, an endless wait would miss the signal
                pass
        except KeyboardInterrupt:
            _stop.set()
            try:
                wait([running])
            finally:
                _stop.clear()
            raise
    return running.result()

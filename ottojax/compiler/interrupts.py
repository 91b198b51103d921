"""Ctrl-C for a compiled loop. JAX 0.10 to 0.12 cannot stop a program that runs, so the loop has to ask.

Only the main thread gets Ctrl-C, and it waits for one program at a time. So only its programs ask, and no
other thread's is touched.
"""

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

_main_was_interrupted = threading.Event()


def gets_ctrl_c() -> bool:
    """Whether a program that this thread starts may ask."""
    return threading.current_thread() is threading.main_thread()


def is_interrupted(turn: Array) -> Bool[Array, ""]:
    """Whether a loop should end. It takes the loop's counter, so that it is asked anew in each turn.

    That takes about 0.1 ms, and a program that asks cannot be kept in JAX's cache on disk. A GPU never
    asks, since it would have to wait for the host in each turn.
    """

    def ask(turn: Array) -> Bool[Array, ""]:
        return jax.pure_callback(_asked, jax.ShapeDtypeStruct((), bool), turn, vmap_method="sequential")

    return jax.lax.platform_dependent(turn, cpu=ask, default=lambda _: np.False_)


def _asked(_: Array) -> np.bool_:
    return np.bool_(_main_was_interrupted.is_set())


def interruptibly(call: Callable[[], Result]) -> Result:
    """For the main thread: run a compiled program in another, so that Ctrl-C can end its loops."""
    with thread_pool(1) as pool:
        running = pool.submit(lambda: jax.block_until_ready(call()))
        try:
            while not wait([running], timeout=0.1).done:  # on Windows, an endless wait would miss the signal
                pass
        except KeyboardInterrupt:
            _main_was_interrupted.set()
            try:
                wait([running])
            finally:
                _main_was_interrupted.clear()
            raise
    return running.result()

"""Threads with the settings of the thread that made them.

In every version of JAX, `with jax.default_device(...)`, `jax.enable_x64` and their like hold for one thread
only. A new thread starts from the global values.
"""

from concurrent.futures import ThreadPoolExecutor

import jax

# All that JAX exports of this kind, so that a setting of a later version is not missed.
_SETTINGS = [setting for setting in vars(jax).values() if isinstance(setting, type(jax.default_device))]


def thread_pool(threads: int) -> ThreadPoolExecutor:
    """A pool whose threads have the device, precision and other settings that are in force here."""
    values = [setting.value for setting in _SETTINGS]

    def adopt() -> None:
        for setting, value in zip(_SETTINGS, values, strict=True):
            if setting.value != value:
                setting(value).__enter__()  # it ends with the thread

    return ThreadPoolExecutor(threads, initializer=adopt)

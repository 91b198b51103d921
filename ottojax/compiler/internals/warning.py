"""A warning from within a compiled program. JAX cannot keep such a program in its cache on disk.

Only a CPU gives it. A GPU would have to call the host, which needs a CPU device beside it.
"""

import functools
import warnings
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ottojax.compiler.internals.loops import largest_in_batch


def warn_when_run(messages: Sequence[str], numbers: Float[Array, " messages"]) -> None:
    """Give each message whose number is finite and positive, with that number put in. A batch warns once."""
    largest = [largest_in_batch(jnp.where(jnp.isfinite(number), number, 0)) for number in numbers]
    warn = functools.partial(_warn, tuple(messages))

    def if_any() -> None:
        jax.lax.cond(jnp.stack(largest).max() > 0, lambda: jax.debug.callback(warn, *largest), lambda: None)

    jax.lax.platform_dependent(cpu=if_any, default=lambda: None)


def _warn(messages: tuple[str, ...], *numbers: np.ndarray) -> None:
    for message, number in zip(messages, numbers, strict=True):
        if number > 0:
            warnings.warn(message.format(float(number)), RuntimeWarning, stacklevel=1)

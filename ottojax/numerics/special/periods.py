"""How near a time must be to the end of a stroke to count as that end."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float


def time_slack(times: Float[Array, "*times"], durations: Float[Array, " strokes"]) -> Float[Array, "*times"]:
    """The rounding error that each time may have, if it was found by adding up the repeated durations.

    Each addition may be off by ε/2 of the sum. That bound grows as the square of the time, so it is capped
    far below the period, and below the shortest stroke. A few ulps are always allowed.
    """
    times, durations = jax.lax.stop_gradient((times, durations))
    eps, period, takes_time = np.finfo(times.dtype).eps, durations.sum(), durations > 0
    additions = takes_time.sum().astype(times.dtype) * (1 + times / period)
    cap = jnp.minimum(eps**0.4 * period, jnp.where(takes_time, durations, jnp.inf).min() / 4)
    return jnp.maximum(4 * eps * times, jnp.minimum(additions * eps / 2 * times, cap))

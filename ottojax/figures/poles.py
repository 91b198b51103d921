"""The poles of the Floquet engine, and samples that follow its curve up to each of them."""

import jax
import numpy as np

from ottojax.compiler.batches import in_batches
from ottojax.figures.solving import bisect
from ottojax.numerics.special.bessel import j1

_j1 = jax.jit(j1)


def first(count: int) -> np.ndarray:
    """The `count` largest s at which J₁(1/s) = 0, in rising order."""
    n = np.arange(count, 0, -1)
    # The nth zero of J₁ lies just below (n + 1/4)π.
    return 1 / bisect(lambda x: in_batches(_j1, x), n * np.pi, (n + 0.5) * np.pi)


def samples(poles: np.ndarray, end: float) -> np.ndarray:
    """Rising s from the smallest pole to `end`, crowded on both sides of every pole and never on one."""
    share = 1 / (1 + np.exp(-np.sinh(np.linspace(-2.9, 2.9, 61))))  # to within 1e-4 of 0 and 1
    between = poles[:-1, None] + np.diff(poles)[:, None] * share
    beyond = poles[-1] * (
        1 + np.r_[np.geomspace(1e-4, 0.1, 20, endpoint=False), np.geomspace(0.1, end / poles[-1] - 1, 200)]
    )
    return np.r_[between.ravel(), beyond]

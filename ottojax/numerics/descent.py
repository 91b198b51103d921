"""A released import path. The optimiser is in `ottojax.numerics.optimisation.descent`."""

from ottojax.numerics.optimisation.descent import *  # noqa: F403

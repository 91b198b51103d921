"""A released import path. The checks are in `ottojax.arguments.checks`."""

from ottojax.arguments.checks import *  # noqa: F403

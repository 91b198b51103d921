"""The rules of type and rank promotion under which the package is traced. Every version of JAX needs them."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def with_standard_promotion(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Real and complex matrices mix freely here, whatever rules the user has set for their own code."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return function(*args, **kwargs)

    return call

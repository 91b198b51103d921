"""Matching a sweep's axes to the parameters of a function, and checking what it returns."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ottojax.arguments.checks import require_names
from ottojax.arguments.functions import explaining_foreign_objects

_OPTIONS = ("engine", "out", "variables", "derivatives", "method", "dtype", "device", "client", "overwrite")


def by_position(function: Callable[..., Any], axes: tuple[str, ...]) -> tuple[list[str], Callable[..., Any]]:
    """The axes in the order of the function's parameters, and the function of their values in that order."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:
        parameters = [inspect.Parameter("axes", inspect.Parameter.VAR_KEYWORD)]
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    known, required = [p.name for p in named], [p.name for p in named if p.default is p.empty]
    if reserved := [name for name in required if name in (*_OPTIONS, "progress")]:
        raise ValueError(f"the function's parameter {reserved[0]} is also an option of sweep. Rename it")
    takes_any = any(p.kind == p.VAR_KEYWORD for p in parameters)
    takes = f"the function takes {', '.join(known) or 'no parameter by name'}"
    require_names(takes, axes, required, axes if takes_any else known)
    if not axes:
        raise ValueError("give the values of at least one parameter by name, as in sweep(function, x=[1, 2])")
    if odd := [name for name in axes if not name.isidentifier()]:
        raise ValueError(f"{odd[0]!r} cannot name an axis: use letters, digits and underscores")
    names = [name for name in known if name in axes] + [name for name in axes if name not in known]

    def call(*values: Array) -> Any:
        given = dict(zip(names, values, strict=True))
        leading = [given.pop(p.name, p.default) for p in named if p.kind == p.POSITIONAL_ONLY]
        with explaining_foreign_objects("the function"):
            result = function(*leading, **given)
        for path, leaf in jax.tree.leaves_with_path(result):
            is_number = isinstance(leaf, Array | np.ndarray | np.generic | int | float | complex)
            if not is_number or not (
                jnp.issubdtype(kind := getattr(leaf, "dtype", float), jnp.number) or kind == np.bool_
            ):
                raise ValueError(
                    f"the function's result{jax.tree_util.keystr(path)} is {leaf!r:.60}. It must be a "
                    "number or an array, or a dictionary, tuple or other pytree of these"
                )
        return result

    return names, call

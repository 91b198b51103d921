"""Calling a user's function on traced numbers, with a clear refusal where that fails or drops a unit."""

import contextlib
import re
import sys
import traceback
from collections.abc import Callable, Iterator
from types import FrameType

import jax
import jax.numpy as jnp
from jax import Array

from ottojax.arguments import operators, units
from ottojax.arguments.checks import is_traced
from ottojax.arguments.dropped import dropped_unit
from ottojax.arguments.forms import Form, forms_in
from ottojax.arguments.wrappers import is_plain, unwrap

_PLAIN_NUMBERS = f"Give plain numbers, in one unit throughout: {units.conversion('value')}"
# For each library that cannot compute with traced numbers: how messages name its objects, and what to write.
_LIBRARIES = {
    "qutip": (
        r"Qobj|Quantum object",
        "QuTiP cannot compute with traced numbers. Take .full() of each QuTiP object first, as in "
        "w * qutip.num(2).full(), and use jax.numpy for the rest",
    ),
    "scipy.sparse": (
        r"\b(csr|csc|coo|dia|bsr|lil|dok)_(array|matrix)",
        "a sparse matrix cannot compute with traced numbers. Take .toarray() of it first",
    ),
    "pint": (r"pint\.|\bQuantity\b|'Unit'", f"it mixes a unit with traced numbers. {_PLAIN_NUMBERS}"),
    "astropy": (r"astropy\.|\w+Unit'", f"it mixes a unit with traced numbers. {_PLAIN_NUMBERS}"),
}


@contextlib.contextmanager
def explaining_foreign_objects(name: str) -> Iterator[None]:
    """Where JAX fails on a QuTiP object, a sparse matrix or a unit, raise ValueError with what to write."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if (advice := _advice(error)) is None:
            raise
        raise ValueError(
            f"{name} could not be evaluated by JAX: {advice}. The cause: {_first_line(error)}"
        ) from error


@contextlib.contextmanager
def written_for_jax(name: str, function: Callable[..., object], arguments: str) -> Iterator[None]:
    """The same for a function that describes a machine, which takes these arguments and may use no unit."""
    try:
        with explaining_foreign_objects(name):
            yield
    except (TypeError, jax.errors.JAXIndexError) as error:
        advice = (
            _PLAIN_NUMBERS
            if type(error).__module__.startswith(("pint", "astropy"))
            else f"It must take {arguments}, and use jax.numpy in place of numpy or math, and jnp.where in "
            "place of if"
        )
        raise ValueError(
            f"{name} could not be evaluated by JAX. {advice}. The cause: {_first_line(error)}"
        ) from error
    if (unit := dropped_unit(function)) is not None:
        raise ValueError(f"{name} hands JAX a value in {unit}, which drops the unit. {_PLAIN_NUMBERS}")


def evaluate(
    name: str, function: Callable[[Array], object], x: Array
) -> tuple[Array | Form | tuple[Form, ...], operators.Dims]:
    """A rate at a frequency, or an operator at a time, read as a plain argument is. With its dims."""
    with written_for_jax(name, function, "one number"):
        value = function(x)
        if forms := forms_in(value):
            return value if isinstance(value, Form) else tuple(forms), ()
        dims = operators.dims_of(name, value)
        if units.split(value) is not None:
            value = unwrap(name, value)
        # A Python number goes to JAX as it is, since it has no precision of its own.
        return jnp.asarray(value if is_plain(value) else operators.as_array(name, value)), dims


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0]


def _module(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))


def _advice(error: Exception) -> str | None:
    """What to write instead, if the error arose where JAX met an object of another library."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    if _module(frames[-1]).startswith("ottojax."):
        return None  # it names its cause already
    message = _first_line(error)
    names_jax = isinstance(error, jax.errors.JAXTypeError) or re.search(
        r"Tracer|ArrayImpl|JAX|ndarray or scalar|NumPy dtype|abstract array", message
    )
    for library, (objects, advice) in _LIBRARIES.items():
        inside = [frame for frame in frames if _module(frame).startswith(library)]
        if names_jax and (inside or re.search(objects, message)):
            return advice
        if any(is_plain(x) and is_traced(x) for frame in inside for x in frame.f_locals.values()):
            return advice
    # NumPy takes a Qobj for an array of one object, and JAX then knows no more than that.
    if "qutip" in sys.modules and re.search(r"dtype object|dtype\('O'\)", message):
        return _LIBRARIES["qutip"][1]
    return None

"""Argument checks and the choice of precision, for every array function."""

import functools
import inspect
import math
import warnings
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import TypeVar, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Float, Real

from ottojax.arguments.wrappers import is_plain, unwrap, unwrap_together
from ottojax.compiler import flow
from ottojax.compiler.batches import in_rows
from ottojax.compiler.fusion import inline
from ottojax.compiler.meshes import with_automatic_axes
from ottojax.compiler.options import jit_wide
from ottojax.compiler.tracing import is_traced as is_traced

Result = TypeVar("Result")
# Real numbers with nothing attached, on a device or on the host.
Numbers = Real[Array | np.ndarray, "..."]


@dataclass(frozen=True)
class Domain:
    """An interval of allowed values, open at each end unless stated."""

    lower: float = -math.inf
    upper: float = math.inf
    includes_lower: bool = False
    includes_upper: bool = False

    def __str__(self) -> str:
        return f"{'(['[self.includes_lower]}{self.lower:g}, {self.upper:g}{')]'[self.includes_upper]}"

    @overload
    def contains(self, x: Real[Array, "*shape"]) -> Bool[Array, "*shape"]: ...
    @overload
    def contains(self, x: float | np.ndarray) -> bool | np.ndarray: ...
    def contains(self, x: float | Numbers) -> bool | Array | np.ndarray:
        """Elementwise membership. NaN is in no domain."""
        above = x >= self.lower if self.includes_lower else x > self.lower
        below = x <= self.upper if self.includes_upper else x < self.upper
        return above & below

    def require(self, name: str, value: ArrayLike) -> None:
        """Raise ValueError if a concrete value lies outside. NaN and traced values pass."""
        if is_traced(value) or np.size(value) == 0:
            return
        for extreme in _extremes(value):
            if not (math.isnan(extreme) or self.contains(extreme)):
                raise ValueError(f"{name} = {extreme!r} is outside its range {self}")

    def cast(self, x: Numbers, dtype: np.dtype) -> Numbers:
        """x in a float type. Where rounding takes it out of the domain, `spoil` will notice."""
        with np.errstate(over="ignore"):
            return x if x.dtype == dtype else x.astype(dtype)

    def spoil(self, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """NaN wherever x is outside. A product, so that the derivative there is NaN too, not zero."""
        return inline(x * jnp.where(self.contains(x), 1, jnp.full_like(x, jnp.nan)))


REAL = Domain()
POSITIVE = Domain(0.0)
NON_NEGATIVE = Domain(0.0, includes_lower=True)
UP_TO_INFINITY = Domain(0.0, includes_lower=True, includes_upper=True)  # β is infinite at zero temperature
UP_TO_ONE = Domain(0.0, 1.0, includes_upper=True)


def _extremes(value: ArrayLike) -> tuple[float, float]:
    if isinstance(value, Array) and any(device.platform != "cpu" for device in value.devices()):
        return float(jnp.nanmin(value)), float(jnp.nanmax(value))  # two numbers cross the bus, not the grid
    values = np.asarray(value)
    return float(np.fmin.reduce(values, axis=None)), float(np.fmax.reduce(values, axis=None))


def choose(name: str, value: str, options: Iterable[str]) -> str:
    """Return value if it is one of the options, and raise ValueError with the options if not."""
    options = tuple(options)
    if value not in options:
        raise ValueError(f"{name} = {value!r} is not one of {', '.join(map(repr, options))}")
    return value


def require_flag(name: str, value: object) -> None:
    """Raise ValueError unless the value is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} = {value!r} is not True or False")


def whole_number(name: str, value: object, least: int) -> int:
    """Raise ValueError unless the value is a whole number, `least` or more."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} = {value!r} is not a whole number in the range [{least}, inf)")
    return int(value)


def require_names(
    takes: str, given: Collection[str], required: Collection[str], optional: Collection[str] = ()
) -> None:
    """Raise ValueError, opening with `takes`, if a required name is missing or an unknown one is given."""
    problems = [f"{name} is missing" for name in required if name not in given]
    problems += [f"{name} does not apply" for name in given if name not in (*required, *optional)]
    if problems:
        raise ValueError(f"{takes}: {', '.join(problems)}")


@functools.cache  # once is enough
def _warn_of_lost_precision() -> None:
    warnings.warn(
        "ottojax was given float64 values while JAX is in 32-bit mode, so results have about 7 digits. "
        'For float64, call jax.config.update("jax_enable_x64", True) first, or set JAX_ENABLE_X64=1.',
        stacklevel=1,
    )


def as_real(name: str, value: object, beside: Mapping[str, object] | None = None) -> Numbers:
    """The value as an array of real numbers, left on the device or host where it is.

    Masked elements become NaN, and a unit is refused unless it is coherent with the quantities `beside`.
    """
    return _as_array(name, unwrap(name, value, beside))


def _as_array(name: str, value: object) -> Numbers:
    array: Numbers
    if isinstance(value, Array | np.ndarray):
        array = value
    elif not is_plain(value) and is_traced(value):
        array = jnp.asarray(value)
    else:
        array = np.asarray(float(value) if isinstance(value, int) else value)
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer)):
        raise ValueError(f"{name} = {value!r} is not a real number or an array of real numbers")
    return array


def _float_width(value: object) -> int:
    dtype = getattr(value, "dtype", None)
    if dtype is None or getattr(value, "weak_type", False):
        return 0
    if not isinstance(dtype, np.dtype):
        dtype = getattr(dtype, "numpy_dtype", np.dtype(int))  # as pandas' nullable types have
    return dtype.itemsize if jnp.issubdtype(dtype, jnp.floating) else 0


def common_dtype(values: Iterable[object]) -> np.dtype:
    """The widest float type among the arrays, at least float32. Python numbers and integers have no say."""
    widths = list(filter(None, map(_float_width, values)))
    dtype = np.dtype(np.float64 if max(widths, default=8) >= 8 else np.float32)
    available = jax.dtypes.canonicalize_dtype(dtype)
    if widths and available != dtype:
        _warn_of_lost_precision()
    return available


def prepare(values: Mapping[str, object], domains: dict[str, Domain]) -> dict[str, Numbers]:
    """Check named values against their domains and one another, and give them one float type."""
    arrays = {name: _as_array(name, value) for name, value in unwrap_together(values).items()}
    for name, array in arrays.items():
        domains[name].require(name, array)
    try:
        np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise ValueError(f"these shapes do not broadcast together: {shapes}") from None
    dtype = common_dtype(values.values())
    return {name: domains[name].cast(array, dtype) for name, array in arrays.items()}


def checked(**domains: Domain) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """Make a public array function: checked, jitted and broadcasting.

    The body receives the arguments named here as arrays of one shape and one float type, with NaN wherever
    a traced value left its domain. All other arguments are static, so they must be hashable.
    """

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        signature = inspect.signature(function)

        def body(arrays: dict[str, Array], options: tuple[tuple[str, Hashable], ...]) -> Result:
            # Strong types throughout, or a Python number would give a weakly typed result.
            spoiled = [domains[name].spoil(jnp.asarray(x, x.dtype)) for name, x in arrays.items()]

            def by_name(*values: Array) -> Result:
                return function(**dict(zip(arrays, values, strict=True)), **dict(options))

            on_grid = with_automatic_axes(functools.partial(in_rows, by_name), elementwise=True)
            return on_grid(*flow.varying_alike(jnp.broadcast_arrays(*spoiled)))

        body.__name__ = function.__name__
        compiled = jit_wide(body, static_argnums=1)

        @functools.wraps(function)
        def call(*args: object, **kwargs: object) -> Result:
            bound = signature.bind(*args, **kwargs)
            bound.apply_defaults()
            arrays = prepare({name: bound.arguments.pop(name) for name in domains}, domains)
            for name, option in bound.arguments.items():
                if not isinstance(option, Hashable):
                    raise ValueError(
                        f"{name} takes one fixed value for the whole call, not an array or a list"
                    )
            return compiled(arrays, tuple(bound.arguments.items()))

        return call

    return decorate


def require_above(name: str, value: object, other_name: str, other: object) -> None:
    """Raise ValueError where one concrete argument does not exceed another."""
    plain = unwrap_together({name: value, other_name: other})
    value, other = _as_array(name, plain[name]), _as_array(other_name, plain[other_name])
    if is_traced((value, other)):
        return
    values, others = np.broadcast_arrays(value, other)
    if (bad := values <= others).any():
        limit = f"({other_name} = {float(others[bad][0])!r}, inf)"
        raise ValueError(f"{name} = {float(values[bad][0])!r} is outside its range {limit}")

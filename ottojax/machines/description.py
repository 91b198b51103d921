"""What a user writes down: baths and strokes. Concrete values are checked here, as they are given."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ottojax.arguments.checks import NON_NEGATIVE, UP_TO_INFINITY, Domain, as_real, is_traced
from ottojax.arguments.wrappers import unwrap

MAX_LEVELS = 64  # the generator then has 4096² entries, and a steady state takes about 2 GB
ABOVE_ZERO = Domain(0.0, math.inf, includes_upper=True)

Class = TypeVar("Class", bound=type)


def _pytree(cls: Class) -> Class:
    """Numbers are leaves. Names and plain functions are structure, and JAX's copies skip the checks."""
    names = [field.name for field in dataclasses.fields(cls)]

    def is_structure(value: Any) -> bool:
        return isinstance(value, str) or (callable(value) and jax.tree_util.all_leaves([value]))

    def flatten(self: Any) -> tuple[Any, Any]:
        fixed = {name: value for name in names if is_structure(value := getattr(self, name))}
        leaves = [
            (jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names if name not in fixed
        ]
        return leaves, tuple(fixed.items())

    def unflatten(fixed: Any, leaves: Any) -> Any:
        self: Any = object.__new__(cls)
        fixed = dict(fixed)
        vars(self).update(fixed, **dict(zip((n for n in names if n not in fixed), leaves, strict=True)))
        return self

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


@_pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Bath:
    r"""A heat bath, which adds $\sum_\omega \gamma(\omega)\,\mathcal D[A(\omega)]\rho$ to $\dot\rho$.

    $A(\omega)$ is the part of the coupling that raises the energy that the bath sees by $\omega$, and

    $$\gamma(\omega) = \mathrm{rate}(|\omega|)\,/\,(1 + e^{\beta\omega}).$$

    Attributes:
        name: Baths that share a name share one account of heat, and one temperature.
        beta: The inverse temperature, from 0 to `math.inf`.
        coupling: A Hermitian matrix, as an array or a QuTiP object, or a function of the time in a stroke.
        rate: The upward and downward rate together: 1/T₁ for a qubit coupled by σx, and γ_φ for σz. A
            number, or a function of one frequency ω > 0 written with `jax.numpy`.
        hamiltonian: What a local bath sees, given like the coupling. By default the bath is global: it sees
            the machine's own Hamiltonian at each instant.

    Examples:
        >>> hot = machines.Bath("hot", 0.1, machines.SIGMA_X, 1 / 20)
        >>> cold = machines.Bath("cold", 1.0, machines.SIGMA_X, lambda omega: 0.01 * omega)
    """

    name: str
    beta: Any
    coupling: Any
    rate: Any
    hamiltonian: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise ValueError(f"a bath's name must be text, not {self.name!r}")
        of = f"of bath {self.name!r}"
        vars(self).update(
            beta=scalar(f"beta {of}", self.beta, UP_TO_INFINITY),
            coupling=_operator(f"the coupling {of}", self.coupling),
            rate=self.rate if callable(self.rate) else scalar(f"the rate {of}", self.rate, NON_NEGATIVE),
        )
        if self.hamiltonian is not None:
            vars(self).update(hamiltonian=_operator(f"the hamiltonian {of}", self.hamiltonian))


@_pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Stroke:
    """A stretch of time with one Hamiltonian and one set of baths. Between strokes, both change at once.

    Attributes:
        duration: From 0 to `math.inf`, for a machine that runs continuously.
        hamiltonian: A Hermitian matrix, as an array or a QuTiP object. Or a function of the time since the
            stroke began, written with `jax.numpy`.
        baths: The baths in contact.

    Examples:
        >>> ramp = machines.Stroke(2.0, lambda t: (5 - t) * machines.NUMBER)
    """

    duration: Any
    hamiltonian: Any
    baths: Any = ()

    def __post_init__(self) -> None:
        vars(self).update(
            duration=scalar("duration", self.duration, UP_TO_INFINITY),
            hamiltonian=_operator("the hamiltonian", self.hamiltonian),
            baths=sequence("baths", self.baths, Bath),
        )


class Steps:
    """Many like strokes, which are built side by side. Unlike a list, they cost `jit` no more than one.

    Args:
        stroke: Makes one stroke, as `stroke(duration, **controls)` with a number for each control.
        durations: One for each step, or one for all.
        **controls: For each control, its value in each step.

    Examples:
        >>> stroke = lambda duration, u: machines.Stroke(duration, u * machines.SIGMA_Z)
        >>> len(machines.Steps(stroke, 0.1, u=np.linspace(1, 2, 1000)))
        1000
    """

    def __init__(self, stroke: Callable[..., Stroke], durations: Any, /, **controls: Any) -> None:
        if not callable(stroke):
            raise ValueError(f"stroke = {stroke!r} is not a function that makes a Stroke")
        self.stroke, self.durations = stroke, _real("durations", durations)
        self.controls = {name: _real(name, values) for name, values in controls.items()}
        NON_NEGATIVE.require("durations", self.durations)
        shapes = {name: np.shape(x) for name, x in {"durations": self.durations, **self.controls}.items()}
        lengths = set(shapes.values()) - {()}
        if len(lengths) != 1 or len(shape := lengths.pop()) != 1 or shape == (0,):
            given = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
            raise ValueError(f"steps need arrays of one length, but the shapes are: {given}")
        self._count = shape[0]

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Stroke:
        if not is_traced(index):
            index = range(self._count)[index]
        library = jnp if is_traced(index) else np
        duration, controls = jax.tree.map(
            lambda x: (x if is_traced(x) else library.asarray(x))[index] if np.ndim(x) else x,
            (self.durations, self.controls),
        )
        if not isinstance(stroke := self.stroke(duration, **controls), Stroke):
            raise ValueError(f"the stroke function gave {type(stroke).__name__}, not a Stroke")
        return stroke


def sequence(name: str, items: Any, *kinds: type) -> tuple[Any, ...]:
    """One item of these kinds, or several, as a tuple."""
    if isinstance(items, kinds) or not np.iterable(items):
        items = (items,)
    for item in (items := tuple(items)):
        if not isinstance(item, kinds):
            raise ValueError(f"{name} holds {type(item).__name__} where a {kinds[0].__name__} belongs")
    return items


def _real(name: str, value: Any) -> Any:
    array = as_real(name, value)
    return float(value) if type(value) in (int, float) else array  # a Python number has no precision


def scalar(name: str, value: Any, domain: Domain) -> Any:
    """One real number in its domain."""
    value = _real(name, value)
    if np.ndim(value):
        raise ValueError(f"{name} has shape {value.shape}, but must be one number; use jax.vmap for a grid")
    domain.require(name, value)
    return value


def _operator(name: str, value: Any) -> Any:
    if isinstance(value, list) and any(isinstance(term, list) and any(map(callable, term)) for term in value):
        raise ValueError(
            f"{name} is a list of terms; write it as one function, like lambda t: H0 + f(t) * H1"
        )
    return value if callable(value) and not hasattr(value, "full") else hermitian(name, value)


def dense(value: Any) -> Any:
    """A QuTiP object or a sparse matrix as an array."""
    for method in ("full", "toarray", "to_jax"):
        if hasattr(value, method):
            return getattr(value, method)()
    return value


def require_square(name: str, shape: tuple[int, ...]) -> None:
    """Raise ValueError unless this is the shape of an operator that is small enough."""
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] < 2:
        hint = "; use jax.vmap for a grid" if len(shape) > 2 else ""
        raise ValueError(f"{name} has shape {shape}, but must be a square matrix, 2 x 2 or more{hint}")
    if shape[0] > MAX_LEVELS:
        raise ValueError(f"{name} has {shape[0]} levels, but the limit is {MAX_LEVELS}")


def is_hermitian(matrix: Any) -> Any:
    """To within the rounding of a change of basis."""
    single = matrix.dtype in (np.float32, np.complex64)
    return abs(matrix - matrix.conj().T).max() <= (1e-5 if single else 1e-12) * abs(matrix).max()


def hermitian(name: str, value: Any) -> Any:
    """A Hermitian matrix as an array."""
    if hasattr(value, "shape"):
        require_square(name, tuple(value.shape))  # before a sparse matrix is filled in
    value = unwrap(name, dense(value))
    try:
        matrix = jnp.asarray(value) if is_traced(value) else np.array(value)
    except ValueError:
        raise ValueError(f"{name} is not a matrix: its rows differ in length") from None
    if not jnp.issubdtype(matrix.dtype, jnp.number):
        raise ValueError(f"{name} must hold numbers, not {matrix.dtype}")
    require_square(name, matrix.shape)
    if is_traced(matrix) or np.isnan(matrix).any():
        return matrix
    if np.isinf(matrix).any():
        raise ValueError(f"{name} has an infinite entry")
    if not is_hermitian(matrix):
        i, j = np.unravel_index(abs(matrix - matrix.conj().T).argmax(), matrix.shape)
        found = f"entry [{i}, {j}] is {matrix[i, j]}" + (
            f" and [{j}, {i}] is {matrix[j, i]}" if i != j else ""
        )
        raise ValueError(f"{name} is not Hermitian: {found}")
    if (matrix != matrix.conj().T).any():  # or float32's rounding would fail the check of a float64 machine
        matrix = (matrix + matrix.conj().T) / 2
    return matrix if matrix.imag.any() else matrix.real  # real arithmetic is quicker

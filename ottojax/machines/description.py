"""What a user writes down: baths and strokes. Concrete values are checked here, as they are given."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ottojax.arguments.checks import NON_NEGATIVE, UP_TO_INFINITY, Domain, as_real, is_traced
from ottojax.arguments.functions import written_for_jax
from ottojax.arguments.operators import Dims, Matrix, dims_of, hermitian, is_function

ABOVE_ZERO = Domain(0.0, math.inf, includes_upper=True)

Class = TypeVar("Class", bound=type)
# For each operator that came with a tensor structure: its field, the array that it became, and its dims.
StatedDims = tuple[tuple[str, Matrix, Dims], ...]


def _pytree(cls: Class) -> Class:
    """Numbers are leaves. Names, dims and plain functions are structure, and JAX's copies skip the checks."""
    names = [field.name for field in dataclasses.fields(cls)]

    def is_structure(value: Any) -> bool:
        return isinstance(value, str) or (callable(value) and jax.tree_util.all_leaves([value]))

    def flatten(self: Any) -> tuple[Any, Any]:
        fixed = {name: value for name in names if is_structure(value := getattr(self, name))}
        leaves = [
            (jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names if name not in fixed
        ]
        dims = tuple((field, dims) for field, _, dims in self._dims)
        return leaves, (tuple(fixed.items()), dims)

    def unflatten(structure: Any, leaves: Any) -> Any:
        self: Any = object.__new__(cls)
        fixed, dims = dict(structure[0]), structure[1]
        vars(self).update(fixed, **dict(zip((n for n in names if n not in fixed), leaves, strict=True)))
        vars(self)["_dims"] = tuple((field, getattr(self, field), sizes) for field, sizes in dims)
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
    _: dataclasses.KW_ONLY
    _dims: dataclasses.InitVar[StatedDims] = ()

    def __post_init__(self, _dims: StatedDims) -> None:
        if not isinstance(self.name, str):
            raise ValueError(f"a bath's name must be text, not {self.name!r}")
        of = f"of bath {self.name!r}"
        vars(self).update(
            beta=scalar(f"beta {of}", self.beta, UP_TO_INFINITY),
            rate=self.rate if callable(self.rate) else scalar(f"the rate {of}", self.rate, NON_NEGATIVE),
        )
        local = {} if self.hamiltonian is None else {"hamiltonian": f"the hamiltonian {of}"}
        _read_operators(self, _dims, coupling=f"the coupling {of}", **local)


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
    _: dataclasses.KW_ONLY
    _dims: dataclasses.InitVar[StatedDims] = ()

    def __post_init__(self, _dims: StatedDims) -> None:
        vars(self).update(
            duration=scalar("duration", self.duration, UP_TO_INFINITY),
            baths=sequence("baths", self.baths, Bath),
        )
        _read_operators(self, _dims, hamiltonian="the hamiltonian")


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
        arguments = " and, by name, ".join(filter(None, ["a duration", ", ".join(controls)]))
        with (
            written_for_jax("the stroke function", arguments)
            if is_traced(index)
            else contextlib.nullcontext()
        ):
            stroke = self.stroke(duration, **controls)
        if not isinstance(stroke, Stroke):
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


def _read_operators(self: Bath | Stroke, earlier: StatedDims, **names: str) -> None:
    """Check the operators in these fields, which have these names in messages, and note their dims."""
    stated = []
    for field, name in names.items():
        given = getattr(self, field)
        if is_function(name, given):
            continue
        matrix = vars(self)[field] = hermitian(name, given)
        # `dataclasses.replace` hands back the arrays that it does not change, and these keep their dims.
        kept = next((dims for _, array, dims in earlier if array is given), ())
        if dims := dims_of(name, given) or kept:
            stated.append((field, matrix, dims))
    vars(self)["_dims"] = tuple(stated)


def stated_dims(owner: Bath | Stroke, field: str) -> Dims:
    """The tensor structure that the operator in this field came with, if it is a matrix."""
    return next((dims for name, _, dims in vars(owner).get("_dims", ()) if name == field), ())

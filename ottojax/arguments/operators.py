"""Operators and states as plain arrays, from QuTiP, dynamiqs, SciPy's sparse matrices, quantities and lists.

An array cannot hold a tensor structure, such as QuTiP's `dims`, so that is read apart and compared.
"""

import sys
from typing import Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Num

from ottojax.arguments import units
from ottojax.arguments.checks import is_traced
from ottojax.arguments.forms import Form
from ottojax.arguments.wrappers import is_plain, unwrap

MAX_LEVELS = 1024  # each operator then takes 8 or 16 MB, and a steady state needs about a hundred

Matrix = Num[Array | np.ndarray, "levels levels"]
# The sizes of the subsystems, in order. Empty where nothing is known, as for an array or QuTiP's flat [6].
Dims = tuple[int, ...]

_AS_A_FUNCTION = (
    "write it as one function of time, with .full() of each QuTiP object and jax.numpy for each coefficient, "
    "like lambda t: H0.full() + jnp.cos(t) * H1.full()"
)


@runtime_checkable
class Shaped(Protocol):
    """Another library's operator or state: a `Qobj`, a `QArray`, a sparse matrix or a quantity."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Of its matrix."""


OperatorLike = ArrayLike | Shaped | Form | list | tuple


class TensorStructure:
    """The one tensor structure that the operators and states of a machine share, as far as they state it."""

    def __init__(self) -> None:
        self._name = ""
        self.dims: Dims = ()

    def require(self, name: str, dims: Dims) -> None:
        """Raise ValueError if these dims differ from those that came before."""
        if not self.dims:
            self._name, self.dims = name, dims
        elif dims and dims != self.dims:
            raise ValueError(
                f"{name} has dims {list(dims)}, but {self._name} has dims {list(self.dims)}. Build both "
                "from the same subsystems in the same order, or reorder one with its permute method"
            )


def dims_of(name: str, value: object) -> Dims:
    """The subsystems that an operator or a ket states. Raises ValueError if it joins unlike spaces."""
    value = _without_unit(name, value)
    _require_hilbert_space(name, value)
    dims = getattr(value, "dims", ())
    if hasattr(value, "full") and dims:  # QuTiP lists the rows' subsystems, and then the columns'
        dims, columns = map(_subsystems, dims)
        if dims and columns and dims != columns:
            raise ValueError(
                f"{name} maps dims {list(columns)} to dims {list(dims)}, but must act within one space"
            )
    elif not hasattr(value, "to_jax"):  # xarray's dims are names
        return ()
    sizes = _subsystems(dims)
    return sizes if len(sizes) > 1 else ()


def _subsystems(sizes: list[int] | Dims) -> Dims:
    return tuple(int(size) for size in sizes if size != 1)  # a factor of one level moves no entry


def _require_hilbert_space(name: str, value: object) -> None:
    """A superoperator on n levels has the shape of an operator on n², and would pass for one."""
    kind = getattr(value, "type", None) if hasattr(value, "full") else None
    if kind in ("operator-ket", "operator-bra"):
        raise ValueError(f"{name} is an {kind}; turn it back into a matrix with qutip.vector_to_operator")
    if kind == "super" or (hasattr(value, "to_jax") and getattr(value, "vectorized", False)):
        raise ValueError(
            f"{name} is a superoperator, but must be an operator on the machine's own levels. Give the "
            "Hamiltonian and the baths, not the Liouvillian that is made from them"
        )


def is_function(name: str, value: object) -> bool:
    """Whether an operator is given as a function of time. Raises ValueError for QuTiP's forms of one."""
    _refuse_time_dependence(name, value)
    return callable(value) and not hasattr(value, "full")  # a Qobj can be called too


def _refuse_time_dependence(name: str, value: object) -> None:
    if (qutip := sys.modules.get("qutip")) and isinstance(value, qutip.QobjEvo):
        raise ValueError(f"{name} is a QobjEvo, which JAX cannot trace; {_AS_A_FUNCTION}")
    if isinstance(value, list | tuple) and any(map(_is_term, value)):
        raise ValueError(f"{name} is a list of terms; add them up, or if one varies, {_AS_A_FUNCTION}")


def _is_term(item: object) -> bool:
    """Whether this is part of QuTiP's [H0, [H1, coefficient]], and not a row of a matrix."""
    if isinstance(item, list | tuple):
        return any(callable(part) or len(getattr(part, "shape", ())) == 2 for part in item)
    return callable(item)


def _without_unit(name: str, value: object) -> object:
    # Pint hands on the attributes of a Qobj that it wraps, so this comes before any look at those.
    return value if units.split(value) is None else unwrap(name, value)


def as_array(name: str, value: object) -> Num[Array | np.ndarray, "..."]:
    """The numbers of an operator, a state or a rate. Masked ones are NaN, and a unit is refused."""
    if isinstance(value, Form):
        raise ValueError(f"{name} is made of quadratures, but must be a matrix here")
    if not is_plain(value):
        value = _without_unit(name, value)
        _refuse_time_dependence(name, value)
        _require_hilbert_space(name, value)
        for method in ("full", "toarray", "to_jax"):
            if hasattr(value, method):
                value = getattr(value, method)()
                break
        value = unwrap(name, value)
    try:
        return jnp.asarray(value) if is_traced(value) else np.array(value)
    except ValueError:
        raise ValueError(f"{name} is not a matrix: its rows differ in length") from None


def require_square(name: str, shape: tuple[int, ...]) -> None:
    """Raise ValueError unless this is the shape of an operator that is small enough."""
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] < 2:
        hint = "; use jax.vmap for a grid" if len(shape) > 2 else ""
        raise ValueError(f"{name} has shape {shape}, but must be a square matrix, 2 x 2 or more{hint}")
    if shape[0] > MAX_LEVELS:
        raise ValueError(f"{name} has {shape[0]} levels, but the limit is {MAX_LEVELS}")


def is_hermitian(matrix: Matrix) -> Array | np.bool_:
    """To within the rounding of a change of basis.

    Each entry of U A U† sums n² rounded products, so it is off by about n ε of the largest. At 64 levels that
    is 8e-6 in float32, and in float64 it is 1e-14. These errors add up at random, which leaves room for
    1,024.
    """
    single = matrix.dtype in (np.float32, np.complex64)
    library = jnp if isinstance(matrix, Array) else np
    asymmetry, size = library.abs(matrix - matrix.conj().T).max(), library.abs(matrix).max()
    return asymmetry <= (1e-5 if single else 1e-12) * size


def square(name: str, value: object) -> Matrix:
    """Any square matrix as an array."""
    _refuse_time_dependence(name, value)
    dims_of(name, value)
    if hasattr(value, "shape"):
        require_square(name, tuple(value.shape))  # before a sparse matrix is filled in
    matrix = as_array(name, value)
    if not jnp.issubdtype(matrix.dtype, jnp.number):
        raise ValueError(f"{name} must hold numbers, not {matrix.dtype}")
    require_square(name, matrix.shape)
    if is_traced(matrix):
        return matrix
    if np.isinf(matrix).any():
        raise ValueError(f"{name} has an infinite entry")
    return matrix if matrix.imag.any() else matrix.real  # real arithmetic is quicker


def members(value: object) -> list[object]:
    """The operators in a list or a stack of them, or else the one that this is."""
    if isinstance(value, list | tuple):
        first = next(iter(value), None)
        is_nested = isinstance(first, list | tuple) and any(map(_has_entries, first))
        is_operator = isinstance(first, Form) or callable(first) or len(getattr(first, "shape", ())) == 2
        is_row = not (is_nested or is_operator)
        return [value] if value and is_row else list(value)
    return list(value) if len(getattr(value, "shape", ())) == 3 else [value]  # type: ignore[call-overload]


def _has_entries(item: object) -> bool:
    return isinstance(item, list | tuple) or bool(getattr(item, "shape", ()))


def several(name: str, value: object) -> Num[Array | np.ndarray, "operators levels levels"]:
    """One square matrix or a list of them, as a stack."""
    if not (given := members(value)):
        raise ValueError(f"{name} are empty; give at least one matrix")
    matrices = [square(f"number {i} of {name}", item) for i, item in enumerate(given)]
    if len(shapes := dict.fromkeys(matrix.shape for matrix in matrices)) > 1:
        raise ValueError(f"{name} differ in shape: {' and '.join(map(str, shapes))}")
    if not is_traced(matrices):
        return np.stack(matrices)
    with jax.numpy_dtype_promotion("standard"):
        return jnp.stack(matrices)


def shared_dims(name: str, value: object) -> Dims:
    """The subsystems that one operator or a list of them states."""
    structure = TensorStructure()
    given = members(value) if isinstance(value, list | tuple) else [value]
    for i, item in enumerate(given):
        called = f"number {i} of {name}" if len(given) > 1 else name
        structure.require(called, dims_of(called, item))
    return structure.dims


def hermitian(name: str, value: object) -> Matrix:
    """A Hermitian matrix as an array."""
    matrix = square(name, value)
    if is_traced(matrix) or np.isnan(matrix).any():
        return matrix
    if not is_hermitian(matrix):
        i, j = np.unravel_index(np.abs(matrix - matrix.conj().T).argmax(), matrix.shape)
        mirrored = f" and [{j}, {i}] is {matrix[j, i]}" if i != j else ""
        raise ValueError(f"{name} is not Hermitian: entry [{i}, {j}] is {matrix[i, j]}{mirrored}")
    if (matrix != matrix.conj().T).any():  # or float32's rounding would fail the check of a float64 machine
        matrix = (matrix + matrix.conj().T) / 2
    return matrix if matrix.imag.any() else matrix.real

r"""Operators of at most second degree in the positions and momenta of oscillators.

With $z = (1, q_1, \dots, q_N, p_1, \dots, p_N)$, each is a sum of terms $c\,z_i z_j$, in that order. A form
holds only the terms that were written, so a chain of 200 modes is quick to write and to trace.
"""

import dataclasses
import functools
import operator
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float, Inexact, Int

from ottojax.arguments.checks import is_traced
from ottojax.arguments.wrappers import unwrap
from ottojax.compiler.meshes import with_automatic_axes
from ottojax.compiler.reductions import placed

Coefficients = Inexact[Array | np.ndarray, "*stack terms"]
Factors = Int[np.ndarray, "terms 2"]

MIXED = "a machine is made either of matrices or of quadratures, and never of both"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Form:
    """An operator that is made of `quadratures`.

    Forms add to one another and to numbers, scale by numbers, and multiply by `@`, `*` or `**`, with
    [q, p] = i. `dag()` is the adjoint. `T` and `conj()` are those of the matrix between number states.

    Attributes:
        coefficients: Of each term.
        modes: How many oscillators the machine has.
    """

    coefficients: Coefficients
    _factors: bytes  # i and j of each term, in a type that JAX can compare. In a linear one, i is 0
    modes: int

    __array_ufunc__ = None  # so that a NumPy number on the left leaves the product to this class

    @classmethod
    def of(cls, coefficients: Coefficients, factors: Factors, modes: int) -> "Form":
        """The sum of these terms."""
        return cls(coefficients, np.asarray(factors, np.int32).tobytes(), modes)

    @property
    def factors(self) -> Factors:
        """i and j of each term."""
        return np.frombuffer(self._factors, np.int32).reshape(-1, 2)

    @property
    def degrees(self) -> set[int]:
        """Those of its terms."""
        return set(np.unique((self.factors > 0).sum(axis=1)).tolist())

    def matrix(self) -> Inexact[Array | np.ndarray, "size size"]:
        """The M with which this is Σ M_ij z_i z_j: the linear terms in its first row, the rest symmetric.

        The two orders of a product differ by a constant: z_i z_j = (z_i z_j + z_j z_i + iΩ_ij)/2.
        """
        size, (i, j) = 2 * self.modes + 1, self.factors.T
        mirrored = np.where(i > 0, j * size + i, j)
        places = np.concatenate([i * size + j, mirrored])
        sources, weights = np.tile(np.arange(len(i)), 2), np.full(len(places), 0.5)
        if (unordered := np.flatnonzero(omega := symplectic(self.modes)[i, j])).size:
            places, sources = np.append(places, 0 * unordered), np.append(sources, unordered)
            weights = np.append(weights, 0.5j * omega[unordered])
        return placed(self.coefficients, sources, weights, places, size**2).reshape(size, size)

    def dag(self) -> "Form":
        """The adjoint."""
        return self.T.conj()

    def conj(self) -> "Form":
        """The complex conjugate, under which p changes its sign."""
        return self._with_p_reversed(self.coefficients.conj(), self.factors)

    @property
    def T(self) -> "Form":
        """The transpose, which reverses each product and the sign of p."""
        factors = self.factors
        return self._with_p_reversed(self.coefficients, np.where(factors[:, :1], factors[:, ::-1], factors))

    def __add__(self, other: "Form | ArrayLike") -> "Form":
        if type(other) is int and other == 0:  # with which `sum` begins
            return self
        if not isinstance(other, Form):
            other = Form.of(_number(other)[None], np.zeros((1, 2), int), self.modes)
        self._require_same_modes(other)
        both = _alike(self.coefficients, other.coefficients)
        joined = _concatenated(both) if isinstance(both[0], Array) else np.concatenate(both)
        return Form(joined, self._factors + other._factors, self.modes)

    def __mul__(self, other: "Form | ArrayLike") -> "Form":
        if isinstance(other, Form):
            return self @ other
        own, factor = _alike(self.coefficients, _number(other))
        return Form(own * factor, self._factors, self.modes)

    def __matmul__(self, other: "Form") -> "Form":
        if not isinstance(other, Form):
            _refuse_matrix(other)
        self._require_same_modes(other)
        if (degree := max(self.degrees) + max(other.degrees)) > 2:
            raise ValueError(
                f"this product has a {'cubic' if degree == 3 else 'quartic'} term, but oscillators are "
                "solved exactly only up to the second degree in q and p. Use matrices, from machines.lowering"
            )
        left, right = np.broadcast_arrays(self.factors[:, None], other.factors[None])
        factors = np.concatenate([left, right], axis=-1).reshape(-1, 4)
        # The factors of 1 go to the front, and the others keep their order.
        factors = np.take_along_axis(factors, np.argsort(factors > 0, axis=1, kind="stable"), axis=1)
        first, second = _alike(self.coefficients, other.coefficients)
        return Form.of((first[:, None] * second[None]).ravel(), factors[:, 2:], self.modes)

    def __pow__(self, exponent: int) -> "Form":
        if exponent not in (1, 2, 3, 4):
            raise ValueError(f"a form can be squared, but has no power {exponent!r}")
        return functools.reduce(operator.matmul, [self] * int(exponent))

    def __truediv__(self, other: ArrayLike) -> "Form":
        if isinstance(other, Form):
            raise ValueError("a form can be divided only by a number")
        own, divisor = _alike(self.coefficients, _number(other))
        return Form(own / divisor, self._factors, self.modes)

    def __neg__(self) -> "Form":
        return Form(-self.coefficients, self._factors, self.modes)

    def __pos__(self) -> "Form":
        return self

    def __sub__(self, other: "Form | ArrayLike") -> "Form":
        return -(-self + other)

    def __rsub__(self, other: ArrayLike) -> "Form":
        return -self + other

    __radd__, __rmul__, __rmatmul__ = __add__, __mul__, __matmul__

    def __repr__(self) -> str:
        if not isinstance(self.coefficients, Array | np.ndarray) or is_traced(self.coefficients):
            return f"<Form of {self.modes} modes>"
        if self.coefficients.ndim > 1 or len(self.coefficients) > 12:
            return f"<Form of {self.modes} modes, with {len(self.factors)} terms>"
        terms = zip(self.coefficients.tolist(), self.factors, strict=True)
        return " + ".join(f"{value:g} {name_of(i, j, self.modes)}".strip() for value, (i, j) in terms)

    def _with_p_reversed(self, coefficients: Coefficients, factors: Factors) -> "Form":
        values, signs = _alike(coefficients, (-1.0) ** (factors > self.modes).sum(axis=1))
        return Form.of(values * signs, factors, self.modes)

    def _require_same_modes(self, other: "Form") -> None:
        if other.modes != self.modes:
            raise ValueError(
                f"a form of {self.modes} modes meets one of {other.modes}: use one call of quadratures"
            )


_concatenated = with_automatic_axes(jnp.concatenate)
jax.tree_util.register_dataclass(Form, data_fields=["coefficients"], meta_fields=["_factors", "modes"])


@functools.lru_cache(4)
def symplectic(modes: int) -> Float[np.ndarray, "size size"]:
    """Ω, with [z_i, z_j] = iΩ_ij. It is exact in either precision."""
    return np.pad(np.kron([[0, 1], [-1, 0]], np.eye(modes)), (1, 0)).astype(np.float32)


def name_of(i: int, j: int, modes: int) -> str:
    """Of z_i z_j, such as "q[0] p[1]"."""
    return " ".join(f"{'qp'[(k - 1) // modes]}[{(k - 1) % modes}]" for k in (i, j) if k)


def require_real(name: str, form: Form) -> None:
    """Raise ValueError if a concrete form is not Hermitian."""
    if is_traced(form) or (matrix := np.asarray(form.matrix())).dtype.kind != "c":
        return
    single = np.finfo(matrix.dtype).bits == 32
    i, j = np.unravel_index(abs(matrix.imag).argmax(), matrix.shape)
    if abs(matrix[i, j].imag) > (1e-5 if single else 1e-12) * abs(matrix).max():
        term = f"the coefficient of {name_of(int(i), int(j), form.modes)}" if j else "its constant"
        hint = "" if j else ". Write q @ p as (q @ p + p @ q) / 2"
        raise ValueError(f"{name} is not Hermitian: {term} is not real{hint}")


def forms_in(value: object) -> list[Form]:
    """The form that this is, or those of a list. None for matrices. Raises ValueError for a mix."""
    items = value if isinstance(value, list | tuple) else [value]
    found = [item for item in items if isinstance(item, Form)]
    if 0 < len(found) < len(items):
        _refuse_matrix(next(item for item in items if not isinstance(item, Form)))
    return found


def _number(value: object) -> Inexact[Array | np.ndarray, ""]:
    if getattr(value, "shape", ()) or isinstance(value, list | tuple):
        _refuse_matrix(value)
    value = unwrap("a coefficient of a form", value)
    number = value if isinstance(value, Array) else np.asarray(value)
    if number.dtype.kind not in "biufc":
        raise ValueError(f"a form takes numbers as its coefficients, not {type(value).__name__}")
    return number


def _refuse_matrix(value: object) -> NoReturn:
    shape = getattr(value, "shape", None)
    if shape is not None and len(shape) == 1:
        raise ValueError(f"a form was scaled by an array of shape {shape}; use jax.vmap for a grid")
    if shape or isinstance(value, list | tuple):
        raise ValueError(f"a form of q and p meets a matrix: {MIXED}")
    raise ValueError(f"a form of q and p meets {type(value).__name__} where another belongs. Scale it with *")


def _alike(a: Coefficients, b: Coefficients) -> tuple[Coefficients, Coefficients]:
    """In one type. NumPy's numbers stand for Python's, and so take the precision of a JAX array."""
    if not isinstance(a, Array) and not isinstance(b, Array):
        return a, b
    widths = [jnp.finfo(x.dtype).dtype for x in (a, b) if isinstance(x, Array) and x.dtype.kind in "fc"]
    dtype = np.result_type(np.float32, *widths) if widths else jax.dtypes.canonicalize_dtype(float)
    if np.iscomplexobj(a) or np.iscomplexobj(b):
        dtype = np.result_type(dtype, np.complex64)
    return jnp.asarray(a, dtype), jnp.asarray(b, dtype)

"""The few operators that most machines are made of, as NumPy arrays.

Level 0 is the ground state of `NUMBER`, diag(0, 1), but the upper level of `SIGMA_Z`, diag(1, −1).
"""

import functools
import math
from collections.abc import Sequence
from typing import TypeGuard

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Inexact, Num

from ottojax import room
from ottojax.arguments.checks import is_traced, whole_number
from ottojax.arguments.operators import MAX_LEVELS, Matrix, OperatorLike, as_array, require_square
from ottojax.compiler.meshes import commitment, committed, with_automatic_axes
from ottojax.compiler.promotion import with_standard_promotion


def _fixed(entries: list[list[complex]]) -> Inexact[np.ndarray, "2 2"]:
    matrix = 1.0 * np.array(entries)
    matrix.flags.writeable = False
    return matrix


SIGMA_X = _fixed([[0, 1], [1, 0]])
SIGMA_Y = _fixed([[0, -1j], [1j, 0]])
SIGMA_Z = _fixed([[1, 0], [0, -1]])
NUMBER = _fixed([[0, 0], [0, 1]])


def lowering(levels: int = 2) -> Float[np.ndarray, "levels levels"]:
    """An oscillator's annihilation operator, cut off at so many levels. For two it is |0⟩⟨1|.

    That lowers `NUMBER` but raises `SIGMA_Z`, so it is QuTiP's `destroy(2)` and not its `sigmam()`.

    Examples:
        >>> a = machines.lowering(3)
        >>> print(np.diag(a.T @ a))
        [0. 1. 2.]
    """
    _require_room(levels := whole_number("levels", levels, 2), 1, np.dtype(float))
    return np.diag(np.sqrt(np.arange(1, levels)), 1)


def link(levels: int, one: int, other: int) -> Float[np.ndarray, "levels levels"]:
    """|one⟩⟨other| + |other⟩⟨one|, which joins two levels.

    Examples:
        >>> print(machines.link(3, 0, 2)[0])
        [0. 0. 1.]
    """
    _require_room(levels := whole_number("levels", levels, 2), 1, np.dtype(float))
    matrix = np.zeros((levels, levels))
    for name, level in (("one", one), ("other", other)):
        if whole_number(name, level, 0) >= levels:
            raise ValueError(f"{name} = {level!r} is outside its range [0, {levels - 1}]")
    matrix[one, other] += 1
    matrix[other, one] += 1
    return matrix


@with_standard_promotion
def tensor(*factors: OperatorLike) -> Num[Array | np.ndarray, "..."]:
    """The tensor product. A whole number stands for the identity on so many levels.

    The factors are given one by one, or as one list.

    Examples:
        >>> print(np.diag(machines.tensor(machines.NUMBER, 3)))
        [0. 0. 0. 1. 1. 1.]
    """
    if len(factors) == 1 and _holds_factors(factors[0]):
        factors = tuple(factors[0])
    if not factors:
        raise ValueError("tensor needs at least one factor")
    given = [
        whole_number("a factor", x, 1) if isinstance(x, int | np.integer) else as_array("a factor", x)
        for x in factors
    ]
    entries = math.prod(x**2 if isinstance(x, int) else x.size for x in given)
    _require_room(math.isqrt(entries), 1, np.dtype(complex if any(map(np.iscomplexobj, given)) else float))
    matrices = [np.eye(x, dtype=bool) if isinstance(x, int) else x for x in given]
    product = functools.reduce(kron, matrices)
    return committed(product.astype(float) if product.dtype == bool else product, commitment(factors))


def kron(
    a: Num[Array | np.ndarray, "..."], b: Num[Array | np.ndarray, "..."]
) -> Num[Array | np.ndarray, "..."]:
    """The Kronecker product, on the host unless a factor is traced."""
    return _traced_kron(a, b) if is_traced((a, b)) else np.kron(a, b)


_traced_kron = with_automatic_axes(with_standard_promotion(jnp.kron))


def _holds_factors(value: object) -> TypeGuard[Sequence[OperatorLike]]:
    """Whether this is a list of operators or kets. A list of numbers, or of rows of them, is one factor."""

    def is_factor(item: object) -> bool:
        if isinstance(item, list | tuple):
            return any(isinstance(row, list | tuple) or getattr(row, "shape", ()) for row in item)
        return bool(getattr(item, "shape", ()))

    return isinstance(value, list | tuple) and (not value or any(map(is_factor, value)))


def on_each(operator: OperatorLike, count: int) -> list[Matrix]:
    """An operator on the first of several like systems, on the second, and so on.

    Examples:
        >>> n1, n2 = machines.on_each(machines.NUMBER, 2)
        >>> print(np.diag(n1 + n2))
        [0. 1. 1. 2.]
    """
    levels, count = len(matrix := as_array("operator", operator)), whole_number("count", count, 1)
    if not is_traced(matrix):
        _require_room(levels**count, count, matrix.dtype)
    each = [tensor(levels**i, matrix, levels ** (count - 1 - i)) for i in range(count)]
    return committed(each, commitment(operator))


def _require_room(levels: int, matrices: int, dtype: np.dtype) -> None:
    """Raise ValueError unless so many square matrices fit the memory, and one more to work in."""
    what = f"{'an operator' if matrices == 1 else f'a list of {matrices} operators'} on {levels:,} levels"
    advice = f"A machine may have up to {MAX_LEVELS:,} levels"
    room.require_if_large(what, (matrices + 1) * levels**2 * max(dtype.itemsize, 8), advice)


def fermions(count: int) -> list[Float[np.ndarray, "levels levels"]]:
    """The annihilation operators of so many fermionic modes, which anticommute. Level 0 is the empty state.

    They are Jordan and Wigner's: `lowering()` on one mode, and `SIGMA_Z` on those before it.

    Examples:
        >>> c1, c2 = machines.fermions(2)
        >>> print(np.diag(c1.T @ c1), abs(c1 @ c2 + c2 @ c1).max())
        [0. 0. 1. 1.] 0.0
    """
    require_square("each operator of so many modes", (2 ** whole_number("count", count, 1),) * 2)
    return [np.asarray(tensor(*[SIGMA_Z] * i, lowering(), 2 ** (count - 1 - i))) + 0.0 for i in range(count)]

"""Why a result has not converged, and what to try."""

from collections.abc import Iterator
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Int8
from numpy.typing import DTypeLike

# A status's code is its position here. Sweeps store the codes, so new ones go at the end.
ADVICE = {
    "converged": "",
    "not converged": "The cause was not recorded. Solve it again.",
    "bad input": (
        "A value is NaN or outside its range, or a matrix is not Hermitian. "
        "Solve this point alone, outside jit and vmap, for an error that names it."
    ),
    "not unique": (
        "There is more than one steady state, as far as rounding can tell. Look for a dark state, a "
        "conserved quantity, a part that no bath reaches, or two states between which it jumps too rarely. "
        "Add a weak bath, or evolve from your own state."
    ),
    "too stiff": (
        "Rounding has used up the digits: the scales differ too widely, or the currents are small "
        "differences of large flows. Use float64 or a rotating frame, or raise tolerance."
    ),
    "not resolved": (
        "The time steps did not suffice. Raise max_steps or tolerance, or use a rotating frame. "
        'In a large machine the iterations may have stalled: try fewer levels, or method="dense".'
    ),
    "underflow": "A result is too small for its float type. Use float64, or units in which H is near 1.",
    "plateau": (
        "The objective does not change near this cycle, so it may be no maximum. "
        "Narrow the bounds, or give a working cycle as initial."
    ),
    "infeasible": (
        "No cycle was found that meets the constraints. Relax them, widen the bounds, or raise starts."
    ),
    "not a maximum": (
        "Newton's method did not confirm a maximum. Smooth any kink in the objective, "
        "or search again with this result as initial."
    ),
    "overflow": "A result is too large for its float type. Use float64, or units in which H is near 1.",
    "unbounded": (
        "The oscillators gain energy for ever, so they have no steady state or limit cycle. Detune the cycle "
        "from parametric resonance, add damping, or follow the growth with evolve."
    ),
}
WORDS = tuple(ADVICE)


@jax.tree_util.register_pytree_with_keys_class
class Status:
    """Why a result has not converged: one cause, or an array of them for a grid.

    `str` gives the words, and `advice` what to try. It passes through `jit` and `vmap`, and compares with
    words there too. As an array, and in a sweep, it is the code.

    | Code | Words | Cause |
    |--:|---|---|
    | 0 | converged | |
    | 1 | not converged | None was recorded, as in a result that was built by hand |
    | 2 | bad input | A value is NaN or outside its range |
    | 3 | not unique | There are several steady states or limit cycles |
    | 4 | too stiff | Rounding errors exceed the tolerance |
    | 5 | not resolved | The time steps or iterations did not suffice |
    | 6 | underflow | A result is too small for its float type |
    | 7 | plateau | A search ended where the objective is flat |
    | 8 | infeasible | A search found no cycle within the constraints |
    | 9 | not a maximum | A search ended on a kink, or was still climbing |
    | 10 | overflow | A result is too large for its float type |
    | 11 | unbounded | Oscillators are pumped faster than they are damped |

    Args:
        code: Words, a code, or an array of codes.

    Examples:
        >>> status = machines.Status([0, 3])
        >>> print(status[1], status == "converged")
        not unique [ True False]
    """

    words: ClassVar[tuple[str, ...]] = WORDS
    code: Int8[Array | np.ndarray, "..."]

    def __init__(self, code: "str | ArrayLike | list[int] | Status") -> None:
        if isinstance(code, Status):
            self.code = code.code
        elif isinstance(code, str):
            if code not in WORDS:
                raise ValueError(f"{code!r} is not a status. There are: {', '.join(WORDS)}")
            self.code = np.asarray(WORDS.index(code), np.int8)
        else:
            self.code = code if isinstance(code, Array) else np.asarray(code, np.int8)

    @classmethod
    def first(cls, faults: dict[str, Bool[ArrayLike, "..."]]) -> "Status":
        """For each element, the first of these faults that it has, or else "converged"."""
        code = jnp.int8(0)
        for words, found in reversed(faults.items()):
            code = jnp.where(found, cls(words).code, code)
        return cls(code)

    @property
    def text(self) -> str | np.ndarray:
        """The words, or an array of them for a grid. They are not available under `jit`."""
        return self._looked_up(WORDS)

    @property
    def advice(self) -> str | np.ndarray:
        """What to try, likewise."""
        return self._looked_up(tuple(ADVICE.values()))

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the grid."""
        return np.shape(self.code)

    def _looked_up(self, table: tuple[str, ...]) -> str | np.ndarray:
        found = np.array(table)[np.asarray(self.code)]
        return found if found.ndim else str(found)

    def _is_readable(self) -> bool:
        """JAX also puts tracers, shapes and tangents in a pytree's leaves."""
        try:
            codes = np.asarray(self.code)
        except TypeError:
            return False
        return codes.dtype.kind in "iu" and bool(((codes >= 0) & (codes < len(WORDS))).all())

    def __str__(self) -> str:
        return str(self.text) if self._is_readable() else repr(self)

    def __format__(self, specification: str) -> str:
        return format(str(self), specification)

    def __repr__(self) -> str:
        if not self._is_readable():
            return f"Status({self.code!r})"
        return f"<Status: {self}>" if self.shape or not self.advice else f"<Status: {self}. {self.advice}>"

    def __eq__(self, other: object) -> Bool[Array | np.ndarray, "..."]:  # type: ignore[override]
        if not isinstance(other, str | int | list | np.integer | np.ndarray | Array | Status):
            return NotImplemented
        codes = Status(other).code
        return self.code == codes.astype(self.code.dtype)

    def __ne__(self, other: object) -> Bool[Array | np.ndarray, "..."]:  # type: ignore[override]
        equal = self.__eq__(other)
        return equal if equal is NotImplemented else ~equal

    def __hash__(self) -> int:
        return hash(str(self))

    def __bool__(self) -> bool:
        raise TypeError("a status is neither true nor false; test converged, or compare it with words")

    def __int__(self) -> int:
        return int(self.code)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.code, dtype, copy=copy)

    def __len__(self) -> int:
        return len(self.code)

    def __iter__(self) -> Iterator["Status"]:
        return map(Status, self.code)

    def __getitem__(self, index: int | slice | tuple[int | slice, ...] | np.ndarray | Array) -> "Status":
        return Status(self.code[index])

    def tree_flatten_with_keys(self) -> tuple[list[tuple[jax.tree_util.GetAttrKey, ArrayLike]], None]:
        """For JAX."""
        return [(jax.tree_util.GetAttrKey("code"), self.code)], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: list[Array]) -> "Status":
        """For JAX."""
        status = object.__new__(cls)
        (status.code,) = leaves
        return status

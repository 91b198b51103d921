"""What baths and strokes share: their fields are checked as they are given, and are a pytree's leaves."""

import copy
import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Self

import jax
import numpy as np
from jaxtyping import ArrayLike, Num

from ottojax.arguments.checks import Domain, as_real, is_traced
from ottojax.arguments.forms import Form, forms_in, require_real
from ottojax.arguments.operators import Dims, Matrix, hermitian, is_function, members, several, shared_dims
from ottojax.compiler.meshes import commitment, committed
from ottojax.machines.shapes import Number

Check = Callable[[str, object], Matrix]  # takes a name for messages, and what the user gave
# For each operator that came with a tensor structure: its field, the array that it became, and its dims.
StatedDims = tuple[tuple[str, Matrix, Dims], ...]
# The fields that are no leaves, with their values, and the dims that fields state.
Structure = tuple[tuple[tuple[str, object], ...], tuple[tuple[str, Dims], ...]]


@dataclasses.dataclass(frozen=True, eq=False)
class Described:
    """A dataclass whose numbers are leaves. Names, dims and plain functions are structure.

    JAX's copies skip the checks, since their leaves may be tracers, batches or shapes.
    """

    _: dataclasses.KW_ONLY
    _dims: dataclasses.InitVar[StatedDims] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    @classmethod
    def field_names(cls) -> list[str]:
        """In order."""
        return [field.name for field in dataclasses.fields(cls)]

    def stated_dims(self, field: str) -> Dims:
        """The tensor structure that the operator in this field came with, if it is a matrix."""
        return next((dims for name, _, dims in vars(self).get("_dims", ()) if name == field), ())

    def unchecked(self, **changes: object) -> Self:
        """A copy with other values, and with no dims."""
        other = copy.copy(self)
        vars(other).update(changes, _dims=())
        return other

    def _read_operators(self, earlier: StatedDims, checks: Mapping[str, tuple[str, Check]]) -> None:
        """Check the operators in these fields, which have these names in messages, and note their dims."""
        stated = []
        for field, (name, check) in checks.items():
            given = getattr(self, field)
            if not isinstance(given, list | tuple) and is_function(name, given):
                continue
            if forms := forms_in(given):
                _require_sound(name, forms, check)
                vars(self)[field] = given if isinstance(given, Form) else tuple(forms)
                continue
            matrix = vars(self)[field] = committed(check(name, given), commitment(given))
            # `dataclasses.replace` hands back the arrays that it does not change, and these keep their dims.
            kept = next((dims for _, array, dims in earlier if array is given), ())
            if dims := shared_dims(name, given) or kept:
                stated.append((field, matrix, dims))
        vars(self)["_dims"] = tuple(stated)

    def _flatten(self) -> tuple[list[tuple[jax.tree_util.GetAttrKey, object]], Structure]:
        values = {name: getattr(self, name) for name in self.field_names()}
        fixed = {name: value for name, value in values.items() if _is_structure(value)}
        leaves = [(jax.tree_util.GetAttrKey(name), values[name]) for name in values if name not in fixed]
        dims = tuple((field, dims) for field, _, dims in vars(self).get("_dims", ()))
        return leaves, (tuple(fixed.items()), dims)

    @classmethod
    def _unflatten(cls, structure: Structure, leaves: Iterable[object]) -> Self:
        self = object.__new__(cls)
        fixed, dims = dict(structure[0]), structure[1]
        others = [name for name in cls.field_names() if name not in fixed]
        vars(self).update(fixed, **dict(zip(others, leaves, strict=False)))  # the last may keep its default
        vars(self)["_dims"] = tuple((field, getattr(self, field), sizes) for field, sizes in dims)
        return self


def _require_sound(name: str, forms: list[Form], check: Check) -> None:
    """What a form must be in its place is checked when the machine is assembled."""
    for form in forms:
        if not is_traced(form) and np.isinf(form.coefficients).any():
            raise ValueError(f"{name} has an infinite coefficient")
        if check is hermitian:
            require_real(name, form)


def _is_structure(value: object) -> bool:
    return isinstance(value, str) or (callable(value) and jax.tree_util.all_leaves([value]))


def sequence(name: str, items: object, kinds: tuple[type, ...], noun: str) -> tuple:
    """One item of these kinds, or several, as a tuple."""
    found = tuple(items) if np.iterable(items) and not isinstance(items, kinds) else (items,)
    for item in found:
        if not isinstance(item, kinds):
            raise ValueError(f"{name} holds {type(item).__name__} where a {noun} belongs")
    return found


def as_one_function(name: str, operators: object) -> object:
    """A list of operators with a function of time among them, or one function, as a function for a stack."""
    given = members(operators)
    varies = [not isinstance(item, list | tuple) and is_function(name, item) for item in given]
    if isinstance(operators, _Stacked) or not any(varies):
        return operators
    # A function that is a pytree, as a frozen one is, gives a stack already or must stay as it is.
    if callable(operators) and not jax.tree_util.all_leaves([operators]):
        return operators
    return _Stacked(name, given, varies)


@dataclasses.dataclass(frozen=True, eq=False)
class _Stacked:
    name: str
    items: list
    varies: list[bool]

    def __call__(self, time: jax.Array) -> Matrix | tuple[Form, ...]:
        now = [item(time) if varies else item for item, varies in zip(self.items, self.varies, strict=True)]
        every = [operator for item in now for operator in members(item)]
        return tuple(forms_in(every)) or several(self.name, every)


def real(name: str, value: object) -> float | Num[ArrayLike, "..."]:
    """Real numbers. A Python number stays one, since it has no precision."""
    array = as_real(name, value)
    return float(array) if type(value) in (int, float) else array


def scalar(name: str, value: object, domain: Domain) -> Number:
    """One real number in its domain."""
    number = real(name, value)
    if shape := np.shape(number):
        raise ValueError(f"{name} has shape {shape}, but must be one number; use jax.vmap for a grid")
    domain.require(name, number)
    return number

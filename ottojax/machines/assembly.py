"""From a user's strokes to arrays alone, with like strokes stacked, which is what gets compiled."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ottojax.arguments.checks import Domain, common_dtype, is_traced
from ottojax.arguments.functions import evaluate
from ottojax.arguments.operators import Dims, TensorStructure, require_square
from ottojax.compiler import stacks
from ottojax.compiler.formula import Formula, trace
from ottojax.machines.baths.base import AbstractBath
from ottojax.machines.description import Steps, Stroke
from ottojax.machines.fields import Described, sequence
from ottojax.machines.shapes import Flag, Operator, PerAccount, Rate, Scalar

Order = Int[Array | np.ndarray, " strokes"]
Strokes = Stroke | Steps | Iterable[Stroke | Steps]

MAX_STROKE_LEVELS = 36  # a propagator takes some thirty products of the size that a steady state solves once
SAME_TEMPERATURE = 8  # in roundings, so that 1 / 0.3 is 10 / 3


class Contact(NamedTuple):
    """A bath in a stroke.

    Attributes:
        bath: With a `Formula` for each function, and with no name.
        account: The position of its name.
        weights: Its share in each account, once `Machine.counted` has set them.
    """

    bath: AbstractBath
    account: Int[Array, ""] | int
    weights: PerAccount | None = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stage:
    """A stroke, with a `Formula` for each function. In a stack, each array has one more axis in front."""

    duration: Scalar
    hamiltonian: Operator
    contacts: tuple[Contact, ...]

    def operators(self) -> list[Operator]:
        """The Hamiltonian, and those of the baths."""
        baths = [contact.bath for contact in self.contacts]
        return [
            self.hamiltonian,
            *(getattr(bath, field) for bath in baths for field in bath.operator_fields()),
        ]

    @property
    def constant(self) -> bool:
        """Whether nothing in it depends on time."""
        return not any(isinstance(operator, Formula) for operator in self.operators())


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["groups", "order"],
    meta_fields=["accounts", "levels", "dtype"],
    drop_fields=["names", "structure"],
)
@dataclasses.dataclass(frozen=True)
class Machine:
    """A cycle of strokes. Compiled code does not see the last two attributes.

    Attributes:
        groups: Stacks of like strokes.
        order: For each stroke of the cycle, its position when the groups are laid end to end.
        accounts: The number of names.
        levels: The size of the matrices.
        dtype: The real type to compute in.
        names: Of the baths.
        structure: The dims that its operators state, to check a state against.
    """

    groups: tuple[Stage, ...]
    order: Order
    accounts: int
    levels: int
    dtype: np.dtype
    names: tuple[str, ...] = ()
    structure: TensorStructure | None = None

    @property
    def constant(self) -> bool:
        """Whether no stroke depends on time."""
        return all(group.constant for group in self.groups)

    @property
    def is_small(self) -> bool:
        """Whether its propagators take milliseconds, even in code that is not optimised."""
        return self.levels <= (4 if self.constant else 2) and len(self.order) <= 64

    @property
    def durations(self) -> Float[Array, " strokes"]:
        """Of each stroke."""
        return in_order([jnp.asarray(group.duration, self.dtype) for group in self.groups], self.order)

    @property
    def betas(self) -> Float[Array, " contacts"]:
        """Of every bath in every stroke."""
        betas = [contact.bath.beta for group in self.groups for contact in group.contacts]
        return jnp.concatenate([jnp.zeros(0, self.dtype), *(jnp.asarray(x, self.dtype) for x in betas)])

    def temperatures(self) -> tuple[PerAccount, Flag]:
        """The first β of each name, and whether each name has only one."""
        contacts = [contact for group in self.groups for contact in group.contacts]
        if not contacts:
            return jnp.zeros(0, self.dtype), jnp.array(True)
        accounts = jnp.concatenate([contact.account for contact in contacts])
        betas = self.betas
        first = betas[(accounts == np.arange(self.accounts)[:, None]).argmax(axis=1)]
        near = SAME_TEMPERATURE * np.finfo(self.dtype).eps
        return first, jnp.isclose(betas, first[accounts], rtol=near, atol=0).all()

    def counted(self, *extra: Callable[[Array], Array]) -> "Machine":
        """With each bath's weight in each account: 1 in its name's, and a function of β in each extra one."""

        def weighted(contact: Contact) -> Contact:
            own = jnp.asarray(contact.account)[:, None] == np.arange(self.accounts)
            beta = jnp.asarray(contact.bath.beta, self.dtype)
            columns = [own, *(weight(beta)[:, None] for weight in extra)]
            return contact._replace(weights=jnp.concatenate(columns, axis=1, dtype=self.dtype))

        groups = [dataclasses.replace(g, contacts=tuple(map(weighted, g.contacts))) for g in self.groups]
        return dataclasses.replace(self, groups=tuple(groups))


def in_order(parts: list[Array], order: Order) -> Array:
    """One array for each group, joined in the order of the cycle. A lone group is in that order already."""
    return parts[0] if len(parts) == 1 else jnp.concatenate(parts)[order]


def assemble(strokes: Strokes) -> Machine:
    """Check strokes against one another, trace their functions, and stack them."""
    reader = _Reader()
    items = sequence("strokes", strokes, (Stroke, Steps), "Stroke")
    if not items:
        raise ValueError("strokes is empty")
    stages = [
        reader.read(item, f" in strokes[{i}]" if len(items) > 1 else "") for i, item in enumerate(items)
    ]
    counts = [math.prod(np.shape(stage.duration)) for stage in stages]
    starts, groups, positions = np.cumsum([0, *counts]), [], []
    for members in stacks.alike(stages):
        group = stacks.stack([stages[i] for i in members])
        if group.duration.ndim > 1:  # runs of steps, end to end
            group = jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]), group)
        groups.append(group)
        positions += [np.arange(starts[i], starts[i + 1]) for i in members]
    order = np.argsort(np.concatenate(positions))
    names, dtype = tuple(reader.names), common_dtype(reader.types)
    return Machine(tuple(groups), order, len(names), reader.levels, dtype, names, reader.structure)


def require_stroke_size(machine: Machine) -> None:
    """Raise ValueError if a machine is too large to propagate."""
    if machine.levels > MAX_STROKE_LEVELS:
        raise ValueError(
            f"the machine has {machine.levels} levels, but the limit for strokes is {MAX_STROKE_LEVELS}"
        )


def require_period(machine: Machine, domain: Domain) -> None:
    """Raise ValueError if concrete durations add up to something outside the domain."""
    durations = [group.duration for group in machine.groups]
    if not is_traced(durations):
        domain.require("the sum of the durations", sum(map(np.sum, durations)))


def require_temperatures(machine: Machine) -> None:
    """Raise ValueError if one name has two concrete temperatures."""
    first: dict[int, float] = {}
    for contact in (contact for group in machine.groups for contact in group.contacts):
        if is_traced((contact.account, contact.bath.beta)):
            continue
        accounts, betas = np.ravel(contact.account).tolist(), np.ravel(contact.bath.beta).tolist()
        for account, beta in zip(accounts, betas, strict=True):
            other = first.setdefault(account, beta)
            near = SAME_TEMPERATURE * np.finfo(machine.dtype).eps
            if not (math.isclose(beta, other, rel_tol=near) or math.isnan(beta + other)):
                raise ValueError(
                    f"bath {machine.names[account]!r} has two temperatures, beta = {other!r} and {beta!r}. "
                    "Give each its own name"
                )


class _Reader:
    """Reads strokes, and notes their baths' names, their size, their dims and their precision."""

    def __init__(self) -> None:
        self.names: dict[str, int] = {}
        self.levels = 0
        self.types: list[jax.ShapeDtypeStruct] = []
        self.structure = TensorStructure()
        self._place = ""
        self._formulas: dict[int, tuple[object, Formula, Dims]] = {}

    def read(self, item: Stroke | Steps, place: str) -> Stage:
        self._place = place
        if isinstance(item, Steps):
            return jax.vmap(lambda i: self._stage(item[i]))(np.arange(len(item)))
        if np.ndim(item.duration) > 1:
            raise ValueError("strokes holds a batch of cycles; map over it with jax.vmap")
        return jax.vmap(self._stage)(item) if np.ndim(item.duration) else self._stage(item)

    def _stage(self, stroke: Stroke) -> Stage:
        hamiltonian = self._operator("the hamiltonian", stroke, "hamiltonian")
        duration = self._number("duration", stroke.duration)
        assert not isinstance(duration, Formula)
        return Stage(duration, hamiltonian, tuple(map(self._contact, stroke.baths)))

    def _contact(self, bath: AbstractBath) -> Contact:
        fields: dict[str, object] = {"name": ""}
        for field in bath.field_names():
            if field in bath.operator_fields():
                fields[field] = self._operator(bath.called(field), bath, field)
            elif field not in ("name", "hamiltonian"):
                fields[field] = self._number(bath.called(field), getattr(bath, field))
        return Contact(bath.unchecked(**fields), self.names.setdefault(bath.name, len(self.names)))

    def _number(self, name: str, given: Rate) -> Array | Formula:
        value, like = self._traced(name, given)
        if like.shape or np.issubdtype(like.dtype, np.complexfloating):
            raise ValueError(f"{name} must be one real number, not {like.dtype} of shape {like.shape}")
        return value

    def _operator(self, name: str, owner: Described, field: str) -> Array | Formula:
        given = getattr(owner, field)
        value, like = self._traced(name, given)
        dims = self._formulas[id(given)][2] if callable(given) else owner.stated_dims(field)
        self.structure.require(name + self._place, dims)
        require_square(name, like.shape)
        self.levels = self.levels or like.shape[0]
        if like.shape[0] != self.levels:
            raise ValueError(f"{name} has shape {like.shape}, but the machine has {self.levels} levels")
        return value

    def _traced(self, name: str, given: Rate | Operator) -> tuple[Array | Formula, jax.ShapeDtypeStruct]:
        """The value, or a function as a formula. And the shape and type that it stands for."""
        value: Array | Formula = given  # type: ignore[assignment]
        like: object = given
        if callable(given):
            if id(given) not in self._formulas:
                self._formulas[id(given)] = given, *_trace(name, given)  # kept alive, or its id could return
            value = self._formulas[id(given)][1]
            (like,) = value.types
        dtype = getattr(like, "dtype", None)  # a Python number has no precision
        if dtype is not None and jnp.issubdtype(dtype, jnp.inexact):
            weak = getattr(like, "weak_type", False)
            self.types.append(jax.ShapeDtypeStruct((), jnp.finfo(dtype).dtype, weak_type=weak))
        return value, jax.ShapeDtypeStruct(getattr(like, "shape", ()), dtype or np.result_type(type(like)))


def _trace(name: str, function: Callable[[Array], object]) -> tuple[Formula, Dims]:
    """The function as a formula, and the tensor structure of what it returns."""
    stated: list[Dims] = []

    def numbers(x: Array) -> Array:
        value, dims = evaluate(name, function, x)
        stated.append(dims)
        return value

    # A Python number, so that the function's own numbers set its precision.
    return trace(numbers, 1.0), stated[0]

"""From a user's strokes to arrays alone, with like strokes stacked, which is what gets compiled."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ottojax.arguments.checks import Domain, common_dtype, is_traced
from ottojax.arguments.functions import evaluate
from ottojax.arguments.operators import Dims, TensorStructure, require_square
from ottojax.compiler import stacks
from ottojax.compiler.formula import Formula, trace
from ottojax.machines.description import Bath, Steps, Stroke, sequence

MAX_STROKE_LEVELS = 36  # a propagator takes some thirty products of the size that a steady state solves once
SAME_TEMPERATURE = 8  # in roundings, so that 1 / 0.3 is 10 / 3


class Contact(NamedTuple):
    """A bath. `account` is the position of its name, until `Machine.counted` makes it a row of weights."""

    account: Any
    beta: Any
    coupling: Any
    rate: Any
    hamiltonian: Any


class Stage(NamedTuple):
    """A stroke."""

    duration: Any
    hamiltonian: Any
    baths: tuple[Contact, ...]

    @property
    def constant(self) -> bool:
        """Whether nothing in it depends on time."""
        operators = [self.hamiltonian, *(x for bath in self.baths for x in (bath.coupling, bath.hamiltonian))]
        return not any(isinstance(operator, Formula) for operator in operators)


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["groups", "order"],
    meta_fields=["names", "levels", "dtype"],
    drop_fields=["structure"],
)
@dataclasses.dataclass(frozen=True)
class Machine:
    """A cycle of strokes.

    Attributes:
        groups: Stacks of like strokes.
        order: For each stroke of the cycle, its position when the groups are laid end to end.
        names: Of the baths.
        levels: The size of the matrices.
        dtype: The real type to compute in.
        structure: The dims that its operators state, to check a state against. None in compiled code.
    """

    groups: tuple[Stage, ...]
    order: Any
    names: tuple[str, ...]
    levels: int
    dtype: np.dtype
    structure: TensorStructure | None = None

    def in_order(self, parts: list[Array]) -> Array:
        """One array for each group, joined in the order of the cycle."""
        return parts[0] if len(parts) == 1 else jnp.concatenate(parts)[self.order]

    @property
    def durations(self) -> Array:
        """Of each stroke."""
        return self.in_order([jnp.asarray(group.duration, self.dtype) for group in self.groups])

    def temperatures(self) -> tuple[Array, Array]:
        """The first β of each name, and whether each name has only one."""
        baths = [bath for group in self.groups for bath in group.baths]
        if not baths:
            return jnp.zeros(0, self.dtype), jnp.array(True)
        accounts = jnp.concatenate([bath.account for bath in baths])
        betas = jnp.concatenate([jnp.asarray(bath.beta, self.dtype) for bath in baths])
        first = betas[(accounts == jnp.arange(len(self.names))[:, None]).argmax(axis=1)]
        near = SAME_TEMPERATURE * np.finfo(self.dtype).eps
        return first, jnp.isclose(betas, first[accounts], rtol=near, atol=0).all()

    def counted(self, *extra: Callable[[Array], Array]) -> "Machine":
        """With each bath's weight in each account: 1 in its name's, and a function of β in each extra one."""

        def weighted(bath: Contact) -> Contact:
            own = jax.nn.one_hot(bath.account, len(self.names), dtype=self.dtype)
            beta = jnp.asarray(bath.beta, self.dtype)
            return bath._replace(account=jnp.column_stack([own, *(weight(beta) for weight in extra)]))

        groups = tuple(group._replace(baths=tuple(map(weighted, group.baths))) for group in self.groups)
        return dataclasses.replace(self, groups=groups)


def assemble(strokes: Any) -> Machine:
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
    return Machine(
        tuple(groups), order, tuple(reader.names), reader.levels, common_dtype(reader.types), reader.structure
    )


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
    for bath in (bath for group in machine.groups for bath in group.baths if not is_traced(bath[:2])):
        for account, beta in zip(bath.account.tolist(), bath.beta.tolist(), strict=True):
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
        self.types: list[Any] = []
        self.structure = TensorStructure()
        self._place = ""
        self._formulas: dict[int, tuple[Any, Formula, Dims]] = {}

    def read(self, item: Stroke | Steps, place: str) -> Stage:
        self._place = place
        if isinstance(item, Steps):
            return jax.vmap(lambda i: self._stage(item[i]))(np.arange(len(item)))
        if np.ndim(item.duration) > 1:
            raise ValueError("strokes holds a batch of cycles; map over it with jax.vmap")
        return jax.vmap(self._stage)(item) if np.ndim(item.duration) else self._stage(item)

    def _stage(self, stroke: Stroke) -> Stage:
        hamiltonian = self._operator("the hamiltonian", stroke, "hamiltonian")
        return Stage(
            self._number("duration", stroke.duration), hamiltonian, tuple(map(self._bath, stroke.baths))
        )

    def _bath(self, bath: Bath) -> Contact:
        of = f"of bath {bath.name!r}"
        return Contact(
            self.names.setdefault(bath.name, len(self.names)),
            self._number(f"beta {of}", bath.beta),
            self._operator(f"the coupling {of}", bath, "coupling"),
            self._number(f"the rate {of}", bath.rate),
            None
            if bath.hamiltonian is None
            else self._operator(f"the hamiltonian {of}", bath, "hamiltonian"),
        )

    def _number(self, name: str, value: Any) -> Any:
        value, like = self._traced(name, value)
        if np.ndim(like) or np.iscomplexobj(like):
            raise ValueError(f"{name} must be one real number, not {like.dtype} of shape {like.shape}")
        return value

    def _operator(self, name: str, owner: Bath | Stroke, field: str) -> Any:
        given = getattr(owner, field)
        value, like = self._traced(name, given)
        dims = self._formulas[id(given)][2] if callable(given) else owner.stated_dims(field)
        self.structure.require(name + self._place, dims)
        require_square(name, like.shape)
        self.levels = self.levels or like.shape[0]
        if like.shape[0] != self.levels:
            raise ValueError(f"{name} has shape {like.shape}, but the machine has {self.levels} levels")
        return value

    def _traced(self, name: str, value: Any) -> tuple[Any, Any]:
        """The value, or a function as a formula. And something of the shape and type that it stands for."""
        like = value
        if callable(value):
            if id(value) not in self._formulas:
                self._formulas[id(value)] = value, *_trace(name, value)  # kept alive, or its id could return
            value = self._formulas[id(value)][1]
            (like,) = value.types
        if hasattr(like, "dtype") and jnp.issubdtype(like.dtype, jnp.inexact):
            weak = getattr(like, "weak_type", False)
            self.types.append(jax.ShapeDtypeStruct((), jnp.finfo(like.dtype).dtype, weak_type=weak))
        return value, like


def _trace(name: str, function: Callable[[Any], Any]) -> tuple[Formula, Dims]:
    """The function as a formula, and the tensor structure of what it returns."""
    stated: list[Dims] = []

    def numbers(x: Array) -> Array:
        value, dims = evaluate(name, function, x)
        stated.append(dims)
        return value

    # A Python number, so that the function's own numbers set its precision.
    return trace(numbers, 1.0), stated[0]

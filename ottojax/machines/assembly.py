"""From a user's strokes to a `Machine`: they are checked against one another, traced and stacked."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ottojax.arguments.checks import Domain, common_dtype, is_traced
from ottojax.arguments.forms import MIXED, Form, forms_in
from ottojax.arguments.functions import evaluate
from ottojax.arguments.operators import Dims, TensorStructure, hermitian, require_square
from ottojax.compiler import stacks
from ottojax.compiler.internals.formula import Formula, trace
from ottojax.compiler.meshes import commitment
from ottojax.machines.baths.base import AbstractBath
from ottojax.machines.baths.kraus import Kraus
from ottojax.machines.description import Channel, Step, Steps, Stroke, steps_in
from ottojax.machines.equations.base import AbstractEquation
from ottojax.machines.equations.choice import equation_named
from ottojax.machines.equations.secular import Floquet
from ottojax.machines.fields import Described, sequence
from ottojax.machines.machine import SAME_VALUE, Contact, Machine, Stage
from ottojax.machines.shapes import Operator, Rate

Strokes = Step | Steps | Iterable[Step | Steps]
ShapeCheck = Callable[[tuple[int, ...]], None]


def assemble(strokes: Strokes, equation: str = "secular") -> Machine:
    """Check strokes against one another, trace their functions, and stack them."""
    reader = _Reader(equation_named(equation))
    items = sequence("strokes", strokes, (Stroke, Channel, Steps), "Stroke")
    if not items:
        raise ValueError("strokes is empty")
    stages: list[Stage] = []
    places: list[np.ndarray] = []  # of each stage's strokes in the cycle
    for i, item in enumerate(items):
        turns = reader.read(item, f" in strokes[{i}]" if len(items) > 1 else "")
        start, count = sum(map(len, places)), math.prod(np.shape(turns[0].duration))
        places += [start + turn + len(turns) * np.arange(count) for turn in range(len(turns))]
        stages += turns

    groups, positions = [], []
    for members in stacks.alike(stages):
        group = stacks.stack([stages[i] for i in members])
        if group.duration.ndim > 1:  # runs of steps, end to end
            group = jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]), group)
        groups.append(group)
        positions += [places[i] for i in members]
    order = np.argsort(np.concatenate(positions))
    if len(groups) == 1 and (np.diff(order) < 0).any():  # a lone group is in the order of the cycle
        groups, order = jax.tree.map(lambda x: x[order], groups), np.arange(len(order))

    names, dtype, counting = tuple(reader.names), common_dtype(reader.types), tuple(sorted(reader.counting))
    kind = reader.levels, dtype, reader.modes, reader.is_displaced
    device = commitment([stages, [vars(item) for item in items if isinstance(item, Steps)]])
    return Machine(tuple(groups), order, len(names), counting, *kind, names, reader.structure, device)


def require_period(machine: Machine, domain: Domain) -> None:
    """Raise ValueError if concrete durations add up to something outside the domain."""
    durations = [group.duration for group in machine.groups]
    if not is_traced(durations):
        domain.require("the sum of the durations", sum(map(np.sum, durations)))


def require_temperatures(machine: Machine) -> None:
    """Raise ValueError if one name has two concrete temperatures, or two chemical potentials."""
    contacts = machine.contacts
    _require_one_each(machine, "temperatures, beta", [(c, c.bath.beta) for c in contacts])
    potentials = [(c, mu) for c in contacts if (mu := c.bath.chemical_potential()) is not None]
    _require_one_each(machine, "chemical potentials, mu", potentials)


def _require_one_each(machine: Machine, what: str, given: Sequence[tuple[Contact, object]]) -> None:
    near = SAME_VALUE * np.finfo(machine.dtype).eps

    def agree(a: float | None, b: float | None) -> bool:
        if a is None or b is None:
            return a is b
        return math.isclose(a, b, rel_tol=near) or math.isnan(a + b)

    first: dict[int, float | None] = {}
    for contact, values in given:
        if is_traced((contact.account, values)):
            continue
        accounts, numbers = np.broadcast_arrays(np.ravel(np.asarray(contact.account)), np.array(values))
        for account, value in zip(accounts.tolist(), numbers.tolist(), strict=True):
            if not agree(other := first.setdefault(account, value), value):
                raise ValueError(
                    f"bath {machine.names[account]!r} has two {what} = {other!r} and {value!r}. "
                    "Give each its own name"
                )


class _Reader:
    """Reads strokes, and notes their baths' names, their size, their dims and their precision."""

    def __init__(self, equation: AbstractEquation) -> None:
        self.names: dict[str, int] = {}
        self.counting: set[int] = set()
        self.levels = 0
        self.modes = 0
        self.is_displaced = False
        self.types: list[jax.ShapeDtypeStruct] = []
        self.structure = TensorStructure()
        self._equation = equation
        self._place = ""
        self._formulas: dict[tuple[int, bool], tuple[object, Formula, _Kind]] = {}
        self._first_operator = ""

    def read(self, item: Step | Steps, place: str) -> list[Stage]:
        """One stage, or for `Steps` one stack for each stroke and channel of a step."""
        self._place = place
        if isinstance(item, Steps):
            return jax.vmap(lambda i: list(map(self._stage, steps_in(item[i]))))(np.arange(len(item)))
        stack = np.ndim(item.duration) if isinstance(item, Stroke) else np.ndim(cast(Array, item.kraus)) - 3
        if stack > 1:
            raise ValueError("strokes holds a batch of cycles; map over it with jax.vmap")
        return [jax.vmap(self._stage)(item) if stack else self._stage(item)]

    def _stage(self, step: Step) -> Stage:
        if isinstance(step, Channel):
            return self._channel(step)
        hamiltonian = self._operator("the hamiltonian", step, "hamiltonian")
        duration = self._number("duration", step.duration)
        assert not isinstance(duration, Formula)
        # Baths that must be the same in every stroke may be listed in any order.
        is_floquet = isinstance(self._equation, Floquet)
        baths = sorted(step.baths, key=lambda bath: bath.name) if is_floquet else step.baths
        stage = Stage(duration, hamiltonian, tuple(map(self._contact, baths)), self._equation)
        if stage.constant or step.breakpoints is None:
            return stage
        return dataclasses.replace(stage, breakpoints=cast(Array, step.breakpoints))

    def _channel(self, channel: Channel) -> Stage:
        fields: dict[str, object] = {"name": "", "counts": None, "beta": None, "hamiltonian": None}
        fields["operators"] = self._operator(
            channel.called("the Kraus operators"), channel, "kraus", _any, False
        )
        if channel.hamiltonian is not None:
            fields["hamiltonian"] = self._operator(channel.called("the hamiltonian"), channel, "hamiltonian")
        if channel.beta is not None:
            fields["beta"] = self._number(channel.called("beta"), channel.beta)
        account = None if channel.name is None else self._account(channel.name)
        contact = Contact(object.__new__(Kraus).unchecked(**fields), account)
        nothing = np.zeros((self.levels, self.levels), np.float32)
        return Stage(0.0, nothing, (contact,), self._equation, is_channel=True)  # type: ignore[arg-type]

    def _contact(self, bath: AbstractBath) -> Contact:
        fields: dict[str, object] = {"name": ""}
        for field in bath.field_names():

            def check(shape: tuple[int, ...], field: str = field) -> None:
                bath.require_shape(field, shape)

            if field in bath.operator_fields():
                is_hermitian = bath.operator_fields()[field] is hermitian
                fields[field] = self._operator(bath.called(field), bath, field, check, is_hermitian)
            elif field != "name" and getattr(bath, field) is not None:
                fields[field] = self._number(bath.called(field), getattr(bath, field), check)
        account = self._account(bath.name)
        if bath.particles() is not None:
            self.counting.add(account)
        return Contact(bath.unchecked(**fields), account)

    def _account(self, name: str) -> int:
        return self.names.setdefault(name, len(self.names))

    def _number(self, name: str, given: Rate, check: ShapeCheck | None = None) -> Array | Formula:
        value, like, kind = self._traced(
            name, given, sets_precision=not getattr(given, "shape", ())
        )  # not counts
        if kind.modes:
            raise ValueError(f"{name} must be one real number, not a form of quadratures")
        if (like.shape and check is None) or np.issubdtype(like.dtype, np.complexfloating):
            raise ValueError(f"{name} must be one real number, not {like.dtype} of shape {like.shape}")
        if check is not None:
            check(like.shape)
        return value

    def _operator(
        self,
        name: str,
        owner: Described,
        field: str,
        check: ShapeCheck | None = None,
        is_hermitian: bool = True,
    ) -> Array | Formula:
        given = getattr(owner, field)
        value, like, kind = self._traced(name, given, is_hermitian=is_hermitian)
        self.structure.require(name + self._place, kind.dims if callable(given) else owner.stated_dims(field))
        self._require_like_others(name + self._place, kind, is_hamiltonian=field == "hamiltonian")
        if check is None:
            require_square(name, like.shape)
        else:
            check(like.shape)
        self.levels = self.levels or like.shape[-1]
        if like.shape[-1] != self.levels:
            raise ValueError(f"{name} has shape {like.shape[-2:]}, but the machine has {self.levels} levels")
        return value

    def _require_like_others(self, name: str, kind: "_Kind", is_hamiltonian: bool) -> None:
        """All operators are matrices, or all are forms of the same oscillators, with linear couplings."""
        if not self._first_operator:
            self._first_operator, self.modes = name, kind.modes
        if kind.modes != self.modes:
            own, other = (f"a form of {n} modes" if n else "a matrix" for n in (kind.modes, self.modes))
            advice = "take all from one call of quadratures" if kind.modes and self.modes else MIXED
            raise ValueError(f"{name} is {own}, but {self._first_operator} is {other}: {advice}")
        if not is_hamiltonian and 2 in kind.degrees:
            raise ValueError(
                f"{name} has a quadratic term, but must be linear in q and p. For dephasing or two-photon "
                "processes use matrices, from machines.lowering"
            )
        self.is_displaced |= (1 if is_hamiltonian else 0) in kind.degrees

    def _traced(
        self, name: str, given: Rate | Operator, sets_precision: bool = True, is_hermitian: bool = False
    ) -> tuple[Array | Formula, jax.ShapeDtypeStruct, "_Kind"]:
        """The value, or a function as a formula. And the shape, type and kind that it stands for."""
        value: Array | Formula
        like: object
        if callable(given):
            if (key := (id(given), is_hermitian)) not in self._formulas:
                # It is kept alive, or its id could return.
                self._formulas[key] = given, *_trace(name, given, is_hermitian)
            _, value, kind = self._formulas[key]
            (like,) = value.types
        else:
            value, kind = _as_array(name, given, is_hermitian)
            like = value
            sets_precision &= not (kind.modes and isinstance(value, np.ndarray))  # as Python's numbers do not
        dtype = getattr(like, "dtype", None)  # a Python number has no precision
        if sets_precision and dtype is not None and jnp.issubdtype(dtype, jnp.inexact):
            weak = getattr(like, "weak_type", False)
            self.types.append(jax.ShapeDtypeStruct((), jnp.finfo(dtype).dtype, weak_type=weak))
        shape = getattr(like, "shape", ())
        return value, jax.ShapeDtypeStruct(shape, dtype or np.result_type(type(like))), kind


def _any(shape: tuple[int, ...]) -> None:
    """For what has been checked as it was given."""


class _Kind(NamedTuple):
    """What an array does not show: the tensor structure of a matrix, or the modes and degrees of a form."""

    dims: Dims = ()
    modes: int = 0
    degrees: frozenset[int] = frozenset()


def _as_array(name: str, value: object, is_hermitian: bool) -> tuple[Array, _Kind]:
    """A form as its matrix on z, or several as a stack. Anything else stays as it is."""
    if not (forms := forms_in(value)):
        return cast(Array, value), _Kind()
    if len({form.modes for form in forms}) > 1:
        raise ValueError(f"{name} differ in their number of modes: take all from one call of quadratures")
    matrices = [form.matrix() for form in forms]
    if is_hermitian:  # the matrix is then Hermitian if the operator is
        matrices = [(matrix + matrix.T) / 2 for matrix in matrices]
    kind = _Kind((), forms[0].modes, frozenset().union(*(form.degrees for form in forms)))
    return cast(Array, matrices[0] if isinstance(value, Form) else stacks.stack(matrices)), kind


def _trace(name: str, function: Callable[[Array], object], is_hermitian: bool) -> tuple[Formula, _Kind]:
    """The function as a formula, and the kind of what it returns."""
    stated: list[_Kind] = []

    def numbers(x: Array) -> Array:
        value, dims = evaluate(name, function, x)
        array, kind = _as_array(name, value, is_hermitian)
        stated.append(kind._replace(dims=dims))
        return jnp.asarray(array)

    # A Python number, so that the function's own numbers set its precision.
    return trace(numbers, 1.0), stated[0]

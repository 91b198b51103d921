"""A stroke function as it was at one moment, so that no later change of a global reaches a result."""

import contextlib
import dataclasses
import functools
import inspect
import pickle
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike

from ottojax import machines
from ottojax.arguments.checks import is_traced
from ottojax.arguments.functions import evaluate, written_for_jax
from ottojax.compiler.internals.formula import Formula, trace
from ottojax.compiler.promotion import with_standard_promotion

Step = machines.Stroke | Sequence[machines.Stroke | machines.Channel]
StrokeFunction = Callable[..., Step]
Part = TypeVar("Part")

NOT_PICKLED = "the stroke function could not be pickled; use machines.Steps with it and the controls"


class ChangedError(ValueError):
    """A pickled result's stroke function no longer does what it did in the search."""

    def __init__(self) -> None:
        super().__init__(
            "the stroke function has changed since the search, so it would not give this result's cycle. "
            "Restore it, or use machines.Steps with the new one and the controls"
        )


class Record(NamedTuple):
    """What a pickle holds of a formula: digests of its operations, and its numbers."""

    operations: tuple[str, ...]
    numbers: list[np.ndarray]


def the_stroke(step: object) -> machines.Stroke:
    """The one stroke of a step, without its channels. Raises ValueError if it is not like that."""
    items = step if isinstance(step, list | tuple) else [step]
    strokes = [item for item in items if not isinstance(item, machines.Channel)]
    if len(strokes) != 1:
        raise ValueError(
            f"the stroke function must give one Stroke, and any channels, but gave {len(strokes)}"
        )
    if not isinstance(strokes[0], machines.Stroke):
        raise ValueError(f"the stroke function gave {type(strokes[0]).__name__}, not a Stroke")
    return strokes[0]


class FrozenStroke:
    """Gives what the function gave when this was made, with the rate functions and H(t) that it had then.

    A trace holds its float type, so there is one for each of JAX's modes.

    Args:
        function: Makes one step, as `function(duration, **controls)`.
        names: Of the controls.
        records: For each width of float, what an earlier trace held, whose numbers are put back.

    Attributes:
        formula: In float64. It takes the controls in order, and then the duration.
        has_dims: Whether a function within the stroke states a tensor structure, which a trace does not keep.
    """

    def __init__(
        self, function: StrokeFunction, names: Sequence[str], records: dict[int, Record] | None = None
    ) -> None:
        self._function, self._names, self.has_dims = function, tuple(names), False
        self._positional = _positional_controls(function)
        with jax.enable_x64(True):
            self.formula = self._trace()
        # What goes wrong in 32-bit mode concerns only someone who goes on to use that mode.
        self._narrow: Formula | Exception
        with jax.enable_x64(False), warnings.catch_warnings(record=True) as self._narrow_warnings:
            warnings.simplefilter("always")
            try:
                self._narrow = self._trace()
            except Exception as error:
                self._narrow = error
        if records is not None:
            self.formula = _with_numbers(self.formula, records.get(64))
            if isinstance(self._narrow, Formula):
                try:
                    self._narrow = _with_numbers(self._narrow, records.get(32))
                except ChangedError as error:
                    self._narrow = error

    @property
    def is_driven(self) -> bool:
        """Whether a matrix in the stroke depends on time."""
        return any(formula.types[0].shape for formula in _inner_formulas(self.formula))

    def __call__(self, duration: ArrayLike, *values: ArrayLike, **controls: ArrayLike) -> Step:
        given = [*zip(self._positional, values, strict=False), *controls.items()]
        if len(values) > len(self._positional) or sorted(name for name, _ in given) != sorted(self._names):
            raise TypeError(
                f"this stroke function takes a duration and the controls {', '.join(self._names)}"
            )
        arguments = [*(dict(given)[name] for name in self._names), duration]
        if any(np.ndim(argument) for argument in arguments):
            raise ValueError("a stroke takes one number for each control; use machines.Steps for several")
        if is_traced(arguments):
            stroke = (self.formula if jax.enable_x64.value else self._in_32_bits())(*arguments)
            return _with_functions(stroke, lambda _, formula: _Function(formula, formula))

        # Matrices and numbers are NumPy's in float64 in either mode, and functions follow the mode of a call.
        stroke = _on_host(self.formula, arguments, 64)
        narrow = _on_host(self._narrow, arguments, 32) if isinstance(self._narrow, Formula) else stroke
        twins = iter(_formulas_in(narrow))
        return _with_functions(stroke, lambda _, formula: _Function(formula, next(twins, formula)))

    def __reduce__(self) -> tuple[type["SavedStroke"], tuple[object, ...]]:
        formulas = {64: self.formula, 32: self._narrow}
        records = {bits: _record(one) for bits, one in formulas.items() if isinstance(one, Formula)}
        return SavedStroke, (pickled(self._function), self._names, records)

    def __deepcopy__(self, _: object) -> "FrozenStroke":
        return self

    def _in_32_bits(self) -> Formula:
        while self._narrow_warnings:
            warnings.warn(self._narrow_warnings.pop(0).message, stacklevel=1)
        if isinstance(self._narrow, Exception):
            raise ValueError("this stroke function needs JAX's 64-bit mode") from self._narrow
        return self._narrow

    @with_standard_promotion
    def _trace(self) -> Formula:
        def freeze(name: str, function: Callable[[Array], object]) -> Formula:
            def numbers(x: Array) -> object:
                value, dims = evaluate(name, function, x)
                self.has_dims |= bool(dims)
                return value

            return trace(numbers, 1.0)

        def whole(*arguments: Array) -> Step:
            *controls, duration = arguments
            with written_for_jax(
                "the stroke function", self._function, f"a duration and, by name, {', '.join(self._names)}"
            ):
                stroke = self._function(duration, **dict(zip(self._names, controls, strict=True)))
            the_stroke(stroke)
            return _with_functions(tuple(stroke) if isinstance(stroke, list) else stroke, freeze)

        number = jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(float))
        return trace(whole, *[number] * (len(self._names) + 1))


@dataclasses.dataclass(frozen=True, eq=False)
class SavedStroke:
    """A frozen stroke in a pickle, which cannot hold a trace.

    The function is traced again when it is needed. If its operations are the same, it gets back the numbers
    that it had, whatever its globals hold now. It is pickled apart, so that a result opens without it.
    """

    function: bytes | None
    names: tuple[str, ...]
    records: dict[int, Record]

    @functools.cached_property
    def as_it_was(self) -> FrozenStroke:
        """Raises ChangedError if the operations differ, as they also may in another version of JAX."""
        return FrozenStroke(self._loaded(), self.names, self.records)

    def as_it_is(self) -> FrozenStroke:
        """The function with today's numbers."""
        return FrozenStroke(self._loaded(), self.names)

    def __call__(self, duration: ArrayLike, *values: ArrayLike, **controls: ArrayLike) -> Step:
        return self.as_it_was(duration, *values, **controls)

    def __reduce__(self) -> tuple[type["SavedStroke"], tuple[object, ...]]:
        return SavedStroke, (self.function, self.names, self.records)

    def _loaded(self) -> StrokeFunction:
        if self.function is None:
            raise ValueError(NOT_PICKLED)
        try:
            return pickle.loads(self.function)
        except (AttributeError, ImportError) as error:
            raise ValueError(
                f"the stroke function of this result must be defined here too: {error}"
            ) from error


def pickled(function: StrokeFunction | None) -> bytes | None:
    """None for a lambda or the like, which must not cost the user the result."""
    with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError):
        return pickle.dumps(function)
    return None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _Function:
    """A frozen function of time or frequency, in JAX's 64-bit and 32-bit modes. It also takes arrays."""

    wide: Formula
    narrow: Formula

    def __call__(self, x: ArrayLike) -> Array:
        function: Callable[..., Array] = self.wide if jax.enable_x64.value else self.narrow
        for _ in range(np.ndim(x)):
            function = jax.vmap(function)
        return function(jnp.asarray(x) if np.ndim(x) else x)


def _with_functions(part: Part, change: Callable[..., object], name: str = "") -> Part:
    """A stroke, or a part of one, with each function in it replaced by `change(its name, function)`."""
    if isinstance(part, tuple):
        return tuple(_with_functions(item, change, name) for item in part)  # type: ignore[return-value]
    if callable(part):
        return change(name, part)  # type: ignore[return-value]
    if not dataclasses.is_dataclass(part) or isinstance(part, type):
        return part
    owner = f" of bath {part.name!r}" if hasattr(part, "name") else ""
    fields = {
        field.name: _with_functions(getattr(part, field.name), change, f"the {field.name}{owner}")
        for field in dataclasses.fields(part)
    }
    return dataclasses.replace(part, **fields)


def _formulas_in(stroke: Step) -> list[Formula]:
    parts = jax.tree.leaves(stroke, is_leaf=lambda part: isinstance(part, Formula))
    return [part for part in parts if isinstance(part, Formula)]


def _on_host(formula: Formula, arguments: list[ArrayLike], bits: int) -> Step:
    with jax.enable_x64(bits == 64), jax.ensure_compile_time_eval():
        return jax.tree.map(np.array, formula(*arguments))


def _positional_controls(function: StrokeFunction) -> list[str]:
    """The parameters that follow the duration."""
    with contextlib.suppress(TypeError, ValueError):
        return list(inspect.signature(function).parameters)[1:]
    return []


def _inner_formulas(formula: Formula) -> list[Formula]:
    """The functions in the stroke that a formula gives, without their numbers."""
    results = formula.program.results
    return _formulas_in(results.unflatten([0] * results.num_leaves))


def _record(formula: Formula) -> Record:
    digests = [one.program.key.digest for one in (formula, *_inner_formulas(formula))]
    return Record((*digests, str(formula.program.results)), [np.array(number) for number in formula.numbers])


def _with_numbers(formula: Formula, record: Record | None) -> Formula:
    if record is None or _record(formula).operations != record.operations:
        raise ChangedError
    return Formula(list(record.numbers), formula.program)

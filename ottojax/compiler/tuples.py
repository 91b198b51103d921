"""Named tuples that gain attributes and still unpack to the same fields, as SciPy's results do."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Self

import jax


class WithExtras:
    """A base to put before a named tuple. The extras are keyword arguments, attributes and pytree leaves.

    Attributes:
        _extras: For each extra's name, what gives its value if the tuple is built from its fields alone.
    """

    _fields: ClassVar[tuple[str, ...]]
    _extras: ClassVar[dict[str, Callable[..., object]]]

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)
        fields = inspect.signature(super().__new__)
        extras = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None) for name in cls._extras
        ]
        parameters = [*list(fields.parameters.values())[1:], *extras]
        cls.__signature__ = fields.replace(parameters=parameters)  # type: ignore[attr-defined]

    def __new__(cls, *fields: object, **named: object) -> Self:
        given = {name: named.pop(name, None) for name in cls._extras}
        self = super().__new__(cls, *fields, **named)
        for name, default in cls._extras.items():
            vars(self)[name] = default(self) if given[name] is None else given[name]
        return self

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"cannot set {name}; use _replace")

    @classmethod
    def _make(cls, iterable: Iterable[object]) -> Self:
        return cls(*iterable)

    def _replace(self, **changes: Any) -> Self:
        whole = {name: getattr(self, name) for name in (*self._fields, *self._extras)}
        if unknown := [name for name in changes if name not in whole]:
            raise ValueError(f"Got unexpected field names: {unknown!r}")
        return self._unflatten(None, (whole | changes).values())

    __replace__ = _replace

    def _flatten(self) -> tuple[list[tuple[jax.tree_util.GetAttrKey, object]], None]:
        names = (*self._fields, *self._extras)
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], None

    @classmethod
    def _unflatten(cls, _: None, children: Iterable[object]) -> Self:
        values, count = list(children), len(cls._fields)
        self = super().__new__(cls, *values[:count])
        vars(self).update(zip(cls._extras, values[count:], strict=True))
        return self

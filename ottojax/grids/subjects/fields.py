"""The stored variables: how a result's parts are named, and which of them are kept."""

import math
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath
from jaxtyping import PyTree

from ottojax.compiler.tuples import WithExtras
from ottojax.status import Status


class Field(NamedTuple):
    """A stored variable.

    Attributes:
        long_name: Its meaning.
        dtype: Real, whole or boolean.
        shape: Of its value at one point.
        dims: The names of those further dimensions.
        groups: The names, besides its own, by which `variables` chooses it.
        is_status: Whether it holds the codes of a `Status`.
        is_extra: Whether its result gained it after being released, so that older sweeps lack it.
    """

    long_name: str
    dtype: np.dtype
    shape: tuple[int, ...] = ()
    dims: tuple[str, ...] = ()
    groups: tuple[str, ...] = ()
    is_status: bool = False
    is_extra: bool = False

    @property
    def bytes(self) -> int:
        """At one point."""
        return self.dtype.itemsize * math.prod(self.shape)

    @property
    def attributes(self) -> dict[str, str | list[int]]:
        """A status names its codes as the CF conventions do, for readers that have no ottojax."""
        if not self.is_status:
            return {"long_name": self.long_name}
        return {
            "long_name": self.long_name,
            "flag_values": list(range(len(Status.words))),
            "flag_meanings": " ".join(words.replace(" ", "_") for words in Status.words),
        }

    def blank(self, cause: str) -> np.number | np.bool_:
        """Its value where there is none: NaN, 0 or false. A status gives the cause, since 0 is success."""
        return self.dtype.type(
            int(Status(cause)) if self.is_status else np.nan if self.dtype.kind == "f" else 0
        )


CONVERGED = Field("whether the point can be trusted", np.dtype(bool))


class Part(NamedTuple):
    """A variable, the number and path of the result's leaf that holds it, and which half of a complex one."""

    field: Field
    leaf: int
    path: KeyPath
    imaginary: bool


def parts_of(
    result: PyTree[jax.ShapeDtypeStruct], axes: Collection[str], dtype: str
) -> tuple[dict[str, Part], list[int]]:
    """The variables in a pytree of shapes, by name, and the leaves that say whether it converged."""
    parts: dict[str, Part] = {}
    flags = []
    extras = _extras(result)
    leaves = list(enumerate(jax.tree.leaves_with_path(result, lambda node: isinstance(node, Status))))
    # The extras come last, so that the others keep the names and places that they had without them.
    for number, (path, node) in sorted(leaves, key=lambda item: item[1][0] in extras):
        is_status = isinstance(node, Status)
        leaf = node.code if is_status else node
        words = [re.sub(r"\W", "_", jax.tree_util.keystr((key,), simple=True)) for key in path]
        meaning = f"result{jax.tree_util.keystr(path)}"
        if words[-1:] == ["converged"] and leaf.dtype == bool:
            flags.append(number)
            if len(words) == 1:
                continue
        if not leaf.size:
            continue
        if not words or not words[0][:1].isalpha():
            words.insert(0, "status" if is_status and not words else "value")
        name = "_".join(words)
        groups = tuple("_".join(words[: count + 1]) for count in range(len(words)))
        if name in (*axes, "converged") or (path in extras and name in parts):
            name = f"result_{name}"
        dims = tuple(f"{name}_dim_{position}" for position in range(leaf.ndim))
        stored = np.dtype(
            "int8" if is_status else dtype if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf.dtype
        )
        for suffix in ("real", "imag") if jnp.iscomplexobj(leaf) else ("",):
            long_name, full = (f"{meaning}.{suffix}", f"{name}_{suffix}") if suffix else (meaning, name)
            field = Field(long_name, stored, leaf.shape, dims, groups, is_status, path in extras)
            require_new(full, field, {name: part.field for name, part in parts.items()}, axes)
            parts[full] = Part(field, number, path, suffix == "imag")
    return parts, flags


def _extras(result: PyTree) -> set[KeyPath]:
    """The paths of the leaves that named tuples have gained as attributes."""
    return {
        (*path, *within)
        for path, node in jax.tree.leaves_with_path(result, lambda node: isinstance(node, WithExtras))
        if isinstance(node, WithExtras)
        for within, _ in jax.tree.leaves_with_path(node, lambda node: isinstance(node, Status))
        if within[0].name in node._extras
    }


def require_new(name: str, field: Field, others: dict[str, Field], axes: Collection[str]) -> None:
    """Raise ValueError if a variable's name, or that of a dimension of it, is taken."""
    taken = dict.fromkeys(axes, "an axis") | {key: other.long_name for key, other in others.items()}
    clash = next((key for key in (name, *field.dims) if key in taken), None)
    taken |= {dim: f"a dimension of {other.long_name}" for other in others.values() for dim in other.dims}
    if clash := clash or (name if name in taken else None):
        raise ValueError(f"{field.long_name} and {taken[clash]} would both be stored as {clash}. Rename one")


def chosen(fields: dict[str, Field], wanted: Sequence[str]) -> dict[str, Field]:
    """The variables that are named, by their own name or a group's, in their usual order."""
    known = {key for name, field in fields.items() for key in (name, *field.groups)} | {"converged"}
    unknown = [name for name in wanted if name not in known]
    if unknown or not wanted:
        problem = f"names {unknown[0]!r}" if unknown else "is empty"
        raise ValueError(f"variables {problem}. There are: {', '.join(fields)}")
    return {name: field for name, field in fields.items() if {name, *field.groups} & set(wanted)}

"""What a sweep computes at each point: an engine's optimum, or a user's function."""

from collections.abc import Collection, Iterable
from types import ModuleType
from typing import TYPE_CHECKING, Any

from ottojax.grids.subjects.engine import EngineSubject

if TYPE_CHECKING:
    from ottojax.grids.subjects.function import FunctionSubject


def subject_of(
    what: Any,
    axes: Collection[str],
    method: str | None,
    dtype: str,
    derivatives: bool,
    variables: str | Iterable[str] | None,
) -> "EngineSubject | FunctionSubject":
    """The subject for an engine's name, an engine's module or a function, over axes of these names."""
    wanted = None if variables is None else (variables,) if isinstance(variables, str) else tuple(variables)
    if callable(what):
        # It reads jaxprs, which a sweep of an engine must not depend on.
        from ottojax.grids.subjects.function import FunctionSubject

        if method is not None:
            raise ValueError(
                f"method = {method!r} is for engines. Give it to a function by functools.partial"
            )
        return FunctionSubject(what, tuple(axes), dtype, derivatives, wanted)
    if isinstance(what, ModuleType) and hasattr(what, "ENGINE"):
        what = what.ENGINE.name
    return EngineSubject(what, axes, method, dtype, derivatives, wanted)

"""Whether stored numbers are those of a new computation."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float

from ottojax.grids.subjects.accuracy import Values

if TYPE_CHECKING:
    from ottojax.grids.subjects.function import FunctionSubject

# An error δ that changes over a length L of an axis has the slope δ/L. The length is taken as the value on
# the axis over this, since an error may oscillate with a drive's phase where the result does not.
_STEEPNESS = 100


def agree(kept: np.ndarray, fresh: np.ndarray) -> bool:
    """Whether two arrays differ only in the last digits, as they may between processors."""
    return bool(_close(kept, fresh, 0).all())


def same_function(subject: "FunctionSubject", axes: Values, kept: Values, fresh: Values) -> bool:
    """Whether values that other versions of ottojax or JAX stored are those of this function.

    Args:
        subject: The function.
        axes: The values along each axis.
        kept: The stored variables on that grid.
        fresh: The same and the subject's references, computed now.
    """
    allowed: dict[str, np.ndarray] = {}
    verdicts: list[str] = []
    for solution in subject.solutions:
        allowed |= solution.allowances(fresh, kept)
        verdicts += [name for field in ("converged", "status") for name in solution.parts.get(field, ())]
    errors = [name for solution in subject.solutions for name in solution.parts.get("error", ())]
    solved = [name for name in kept if name in allowed or subject.slopes.get(name, [None])[0] in allowed]
    # Where neither version converged, a solver's numbers mean nothing. But something must be compared.
    meaningless = ~kept["converged"] & ~fresh["converged"]
    meaningless &= not meaningless.all()

    for name, old in kept.items():
        new = fresh[name]
        of, position = subject.slopes.get(name, (name, None))
        if name not in solved:
            # A new estimate of the error may tip a verdict, and the values then tell whether more changed.
            if not (solved and name in ("converged", *verdicts)) and not _close(old, new, _noise(new)).all():
                return False
            continue
        if position is None:
            close = _close(old, new, _spread(allowed[name], new))
        elif of in errors:
            continue  # the slope of rounding
        else:
            length = np.expand_dims(
                _lengths(list(axes.values())[position]), [i for i in range(len(axes)) if i != position]
            )
            close = _close(old, new, _spread(_STEEPNESS * allowed[of] / length, new))
            close |= np.isnan(old) ^ np.isnan(new)  # one version could not follow it
        if not (close | _spread(meaningless, new)).all():
            return False
    return True


def _close(kept: np.ndarray, fresh: np.ndarray, allowance: np.ndarray | float) -> Bool[np.ndarray, "..."]:
    """Equal to half the digits, or within the allowance."""
    if kept.dtype.kind != "f":
        return kept == fresh
    close = np.isclose(kept, fresh, np.sqrt(np.finfo(kept.dtype).eps), 0, equal_nan=True)
    with np.errstate(invalid="ignore", over="ignore"):
        close |= abs(kept - fresh) <= allowance
    # The format lets NaN stand for an infinite curvature.
    return close | np.isnan(kept) & np.isinf(fresh)


def _noise(values: np.ndarray) -> float:
    """The last digits of the largest value, which are all that is left where a variable passes through 0."""
    if values.dtype.kind != "f":
        return 0.0
    return 16 * np.finfo(values.dtype).eps * abs(values[np.isfinite(values)]).max(initial=0)


def _lengths(axis: Float[np.ndarray, " values"]) -> Float[np.ndarray, " values"]:
    """The size of each value. Zero has none, and takes the least of the others, or else 1."""
    sizes = abs(axis)
    usable = np.isfinite(sizes) & (sizes > 0)
    return np.where(usable, sizes, sizes[usable].min() if usable.any() else 1)


def _spread(per_point: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Over the further dimensions of a vector or a matrix."""
    return per_point.reshape(per_point.shape + (1,) * (like.ndim - per_point.ndim))

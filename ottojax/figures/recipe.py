"""What a figure is made of: its data first, then a drawing and files of that data."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Named arrays that broadcast together. In a CSV each element is a row.
Columns = Mapping[str, Any]


@dataclass(frozen=True)
class Recipe:
    """One entry of the registry. Every function after the first takes what `compute` returned.

    Attributes:
        compute: Gives the data. It runs in float64.
        draw: Gives the figure for NAME.png and NAME.pdf. It runs inside `style.context()`.
        tables: Gives columns by suffix, for NAME + suffix + ".csv". By default the data are one table.
        markdown: Gives the text of NAME.md.
        remark: Gives a line for the run to print.
        slow: Whether `compute` takes so long that it should run in a second process. Its data must pickle.
        rounding: The relative change of a number that does not count as a new result.
    """

    compute: Callable[[], Any]
    draw: Callable[[Any], "Figure"] | None = None
    tables: Callable[[Any], Mapping[str, Columns]] = lambda data: {"": data}
    markdown: Callable[[Any], str] | None = None
    remark: Callable[[Any], str] | None = None
    slow: bool = False
    rounding: float = 1e-10


def converged(what: str, result: Any) -> Any:
    """A result with NumPy arrays for fields, or ArithmeticError if any of its points failed to converge."""
    good = np.asarray(result.converged)
    if not good.all():
        raise ArithmeticError(f"{what}: {np.count_nonzero(~good)} of {good.size} points did not converge")
    return type(result)(*map(np.asarray, result))


def subsample(columns: Columns, *strides: int) -> Columns:
    """Every nth point along each axis, which keeps the CSV of a dense map small."""
    chosen = tuple(slice(None, None, stride) for stride in strides)
    return {name: x[chosen] for name, x in zip(columns, np.broadcast_arrays(*columns.values()), strict=True)}


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table in Markdown, ending in a newline."""
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |\n" for line in lines)

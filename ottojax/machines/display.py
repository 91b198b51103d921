"""A result as a small table, in text and for a notebook."""

import html

import numpy as np
from jaxtyping import ArrayLike

Table = list[list[str]]


def number(values: ArrayLike) -> str:
    """One number, or the range of a grid."""
    array = np.asarray(values)
    known = array[~np.isnan(array)]
    if not known.size:
        return "nan"
    low, high = f"{known.min():.6g}", f"{known.max():.6g}"
    return low if low == high else f"{low} to {high}"


def words(values: str | np.ndarray) -> str:
    """One word, or how often each occurs in a grid."""
    if isinstance(values, str):
        return values
    return ", ".join(
        f"{count:,} {word}" for word, count in zip(*np.unique(values, return_counts=True), strict=True)
    )


def as_text(title: str, table: Table, notes: list[str]) -> str:
    """With its columns aligned."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    rows = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
    return "\n".join([title, *rows, *notes])


def as_html(title: str, table: Table, notes: list[str]) -> str:
    """The first row is the header. A notebook would take a pair of dollar signs in a name for a formula."""

    def element(tag: str, text: str) -> str:
        return f"<{tag}>{html.escape(text).replace('$', '<span>$</span>')}</{tag}>"

    rows = ["".join(element("td" if i else "th", cell) for cell in row) for i, row in enumerate(table)]
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return f"{element('strong', title)}<table>{body}</table>" + "".join(element("p", note) for note in notes)

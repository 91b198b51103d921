"""The files of one figure."""

import csv
import io
import re
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.image import imread

from ottojax.figures.recipe import Columns, Recipe
from ottojax.plots import style

ZERO, SHADE = 1e-14, 0.01  # what rounding leaves of a number that vanishes, and changes in a pixel's colour
_NUMBER = re.compile(rb"(-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)")


def write(recipe: Recipe, data: Any, stem: Path) -> list[Path]:
    """Write everything that a recipe makes of its data, and return the paths.

    A file stays as it was if only rounding would change it, since that differs from one machine to the next.
    """
    earlier = {
        path: path.read_bytes()
        for path in stem.parent.glob(f"{stem.name}*")
        if path.suffix in (".png", ".csv", ".md") and path.is_file()
    }
    paths = _write(recipe, data, stem)
    for path in earlier.keys() & paths:
        old, new = earlier[path], path.read_bytes()
        if _same_picture(old, new) if path.suffix == ".png" else _same_text(old, new, recipe.rounding):
            path.write_bytes(old)
    return paths


def _same_text(old: bytes, new: bytes, rounding: float) -> bool:
    before, after = _NUMBER.split(old), _NUMBER.split(new)  # words and numbers in turn
    if before[::2] != after[::2]:
        return False
    return np.allclose(np.array(before[1::2], float), np.array(after[1::2], float), rounding, ZERO)


def _same_picture(old: bytes, new: bytes) -> bool:
    try:
        before, after = (imread(io.BytesIO(picture)) for picture in (old, new))
    except (OSError, SyntaxError):  # the old file is no picture
        return False
    return before.shape == after.shape and abs(before - after).max() < SHADE


def _write(recipe: Recipe, data: object, stem: Path) -> list[Path]:
    paths = []
    if recipe.draw:
        with style.context():
            figure = recipe.draw(data)
            # Settle the layout once. Left to itself, each save would draw the figure twice more.
            if layout := figure.get_layout_engine():
                layout.execute(figure)
                figure.set_layout_engine(None)
        for suffix in (".png", ".pdf"):
            paths.append(stem.with_suffix(suffix))
            style.save(figure, paths[-1])
    if recipe.markdown:
        paths.append(stem.with_suffix(".md"))
        paths[-1].write_text(recipe.markdown(data), encoding="utf-8", newline="\n")
    for suffix, columns in recipe.tables(data).items():
        paths.append(stem.with_name(f"{stem.name}{suffix}.csv"))
        _write_csv(columns, paths[-1])
    return paths


def _write_csv(columns: Columns, path: Path) -> None:
    arrays = np.broadcast_arrays(*map(np.asarray, columns.values()))
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        for row in zip(*(array.ravel().tolist() for array in arrays), strict=True):
            writer.writerow(f"{cell:.12g}" if isinstance(cell, float) else cell for cell in row)

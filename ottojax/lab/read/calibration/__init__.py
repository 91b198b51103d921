"""Frequencies, T1 and T2 from a processor's calibration, whose format is recognised by its content."""

import json
import os
import re
from pathlib import Path

from ottojax.lab.read.calibration import braket, ibm, qibolab, quam
from ottojax.lab.read.calibration.document import Document, Format, Node, load
from ottojax.lab.read.calibration.table import Table
from ottojax.lab.read.files import read_text

FORMATS: tuple[Format, ...] = (ibm, braket, qibolab, quam)
SIZE_LIMIT = 20_000_000  # bytes; a hundred qubits take up to 500 000 in UTF-8 without indentation

_LIKE_JSON = re.compile(r"""^[ "[]*\{\s*(\\|["'“/#]|\Z)""", re.MULTILINE)


def open_calibration(path: str | os.PathLike[str]) -> Table | Document:
    """The file, ready to be asked for a qubit's values."""
    name, text = os.fspath(path), read_text(path, SIZE_LIMIT).text
    try:
        root = load(name, text)
    except json.JSONDecodeError as error:
        try:
            return Table(name, text)
        except ValueError:
            if not _LIKE_JSON.search(text[:2000]):
                raise
        place = f"line {error.lineno}, column {error.colno}"
        raise ValueError(f"{name}, {place}: not valid JSON ({error.msg}); export it again") from None
    for each in FORMATS:
        try:
            qubits = each.qubits(root)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
        if qubits:
            if companion := getattr(each, "COMPANION", None):
                root = _completed(root, Path(name).with_name(companion))
            return Document(name, root, each, qubits)
    raise ValueError(
        f"{name}: this JSON holds no qubits in a known format; the formats are "
        f"{', '.join(each.NAME for each in FORMATS)}, and tables in CSV"
    )


def _completed(root: Node, companion: Path) -> Node:
    """A document with the entries of another added. If that cannot be read, what needs it will say so."""
    try:
        more = (
            load(str(companion), read_text(companion, SIZE_LIMIT).text).value if companion.is_file() else {}
        )
    except (OSError, ValueError):
        return root
    return Node(more | root.value) if isinstance(more, dict) else root

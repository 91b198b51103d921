"""Calibrations in JSON. A format only says where the values are, and this reads and checks them."""

import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from ottojax.lab.read.calibration.qubits import ECHO, KEYS, Reading, qubit_label, some_labels
from ottojax.lab.read.values import Measurement, parse
from ottojax.lab.text import printable, quoted

DEEPEST = 40  # levels of nesting; real files have about ten

# In SI units. Where a file states no unit, a value beyond these is a failed fit or in another unit.
PLAUSIBLE = {"frequency": (1e6, 1e12), "time": (1e-10, 1e2)}
_TWICE = object()
_STEPS = bytes(1 if byte in b"[{" else 255 if byte in b"]}" else 0 for byte in range(256))  # of the depth


@dataclass(frozen=True)
class Node:
    """A place in a document. Whatever is missing or of another shape has the value None."""

    value: Any
    path: str = ""

    def __getitem__(self, key: str | int) -> "Node":
        if isinstance(key, int):
            found = self.value[key] if isinstance(self.value, list) and key < len(self.value) else None
            return Node(found, f"{self.path}[{key}]")
        found = self.value.get(key) if isinstance(self.value, dict) else None
        return Node(self.value if self.value is _TWICE else found, f"{self.path}.{key[:60]}".lstrip("."))

    def __iter__(self) -> Iterator["Node"]:
        return (self[index] for index in range(len(self.value) if isinstance(self.value, list) else 0))

    def entries(self) -> dict[str, "Node"]:
        """An object's members by name."""
        return {key: self[key] for key in self.value} if isinstance(self.value, dict) else {}


class Field(NamedTuple):
    """Where a value may stand.

    Attributes:
        number: The value.
        unit: Where the file states its unit, or else the unit that the format implies.
        error: Its standard error, in the same unit.
        echo: Whether it is a T2 from an echo.
        plausible: The range in SI units that a value without a stated unit must be in, if not the usual one.
        absence: Why there is no value, where more can be said than that it is missing.
    """

    number: Node
    unit: Node | str
    error: Node = Node(None)
    echo: bool = False
    plausible: tuple[float, float] | None = None
    absence: str = ""


class Format(Protocol):
    """What the module of a format holds. It may name a `COMPANION`, a file that completes the first."""

    NAME: str

    def qubits(self, root: Node) -> Mapping[str, Node]:
        """Each qubit by its label. There are none if the document is in another format.

        Raises ValueError with the reason if it is in this format, but describes no qubits.
        """

    def fields(self, root: Node, label: str, qubit: Node) -> Mapping[str, Sequence[Field]]:
        """The places of a qubit's `frequency`, `t1` and `t2`, best first, and perhaps of `operational`."""


def _members(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members: dict[str, Any] = {}
    for key, value in pairs:
        members[key] = _TWICE if key in members and members[key] != value else value
    return members


def _loads(path: str, text: str) -> Any:
    if re.match(r"\s*[\[{]", text):
        outside = re.sub(r'"(?:[^"\\]++|\\.)*+"?', "", text).encode("ascii", "ignore")
        if np.frombuffer(outside.translate(_STEPS), np.int8).cumsum(dtype=np.int32).max() > DEEPEST:
            raise ValueError(
                f"{path}: brackets are nested beyond the limit of {DEEPEST}; is it the right file?"
            )
    return json.loads(text, parse_int=float, object_pairs_hook=_members)


def load(path: str, text: str) -> Node:
    """The document, or `json.JSONDecodeError`."""
    value = _loads(path, text)
    # Braket's interface hands over JSON as a string, alone or among a device's details.
    inner = value.get("deviceCapabilities", value) if isinstance(value, dict) else value
    return Node(_loads(path, inner) if isinstance(inner, str) and inner.lstrip()[:1] == "{" else inner)


class Document:
    """A calibration in JSON. Only what is asked for is interpreted, so dead qubits elsewhere do no harm."""

    def __init__(self, path: str, root: Node, layout: Format, qubits: Mapping[str, Node]) -> None:
        self.path, self._root, self._layout, self._qubits = path, root, layout, qubits

    def _fields(self, qubit: object) -> Mapping[str, Sequence[Field]]:
        labels = [label for label in self._qubits if qubit_label(label) == qubit_label(qubit)]
        if not labels:
            known = some_labels(sorted(self._qubits, key=lambda label: (len(label), label)))
            raise ValueError(f"{self.path}: there is no qubit {quoted(qubit)}; the file has {known}")
        if len(labels) > 1:
            raise ValueError(
                f"{self.path}: qubit {quoted(qubit)} is both {some_labels(labels[:2])}; keep one"
            )
        return self._layout.fields(self._root, labels[0], self._qubits[labels[0]])

    def _place(self, node: Node) -> str:
        return f"{self.path}, {printable(node.path)}"

    def warnings(self, qubit: object) -> list[str]:
        """Doubts about a qubit that do not stop it from being read."""
        flags = [field.number for field in self._fields(qubit).get("operational", ())]
        dead = f"qubit {quoted(qubit)} is marked as not operational"
        return [f"{self._place(flag)}: {dead}" for flag in flags if flag.value == 0]

    def read(self, qubit: object, key: str) -> Reading:
        """A qubit's frequency, t1 or t2, from the first field that holds one."""
        fields, passed = self._fields(qubit)[key], list[str]()
        if twice := [
            x for x in fields[1:] if x.number.path == fields[0].number.path and x.number != fields[0].number
        ]:
            raise ValueError(f"{self._place(twice[0].number)}: this is given twice; keep one")
        for field in fields:
            try:
                reading = self._read(field, key)
            except ValueError as error:
                raise ValueError(f"{self._place(field.number)}: {error}") from None
            if reading.measurement:
                doubts = (*passed, *reading.doubts)
                return reading._replace(doubts=tuple(f"{reading.place}: {doubt}" for doubt in doubts))
            passed += [reading.place] * bool(reading.place)
        reasons = f" ({'; '.join(passed)})" if passed else ""
        return Reading(None, f"{self.path} has no {key} for qubit {quoted(qubit)}{reasons}")

    def _read(self, field: Field, key: str) -> Reading:
        number, error, kind = field.number.value, field.error.value, KEYS[key]
        unit = field.unit if isinstance(field.unit, str) else field.unit.value
        if any(x is _TWICE for x in (number, error, unit)):
            raise ValueError("this is given twice; keep one")
        if number is None or (isinstance(number, float) and (number == 0 or math.isnan(number))):
            return Reading(None, field.absence)
        if not isinstance(number, float):
            raise ValueError(f"{quoted(number)} is not a number; correct it, or give {key} in the device")
        if not (isinstance(unit, str) and unit):
            raise ValueError(f"the value has no unit; add one, or give {key} in the device")
        scale = parse("1", kind, unit).value
        low, high = (field.plausible or PLAUSIBLE[kind]) if isinstance(field.unit, str) else (1e-30, 1e30)
        if not low <= number * scale <= high:
            return Reading(None, f"{printable(field.number.path)} = {number:g} {unit} is not plausible")
        doubts = [ECHO] * field.echo
        if not (error is None or (isinstance(error, float) and 0 <= error * scale <= 1e30)):
            error, doubts = None, [*doubts, f"its error {quoted(error)} is not usable, and is left out"]
        value = Measurement(parse(repr(number), kind, unit).value, (error or 0.0) * scale)
        return Reading(value, self._place(field.number), tuple(doubts))

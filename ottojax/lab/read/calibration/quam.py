"""The state.json of Quantum Machines' QUAM. Its qubit classes define their units as Hz and s."""

import re

from ottojax.lab.read.calibration.document import PLAUSIBLE, Field, Node
from ottojax.lab.text import printable

NAME = "QUAM's state.json"

COMPANION = "wiring.json"  # QUAM saves apart which port or converter drives each qubit

_MOST_REFERENCES = 20  # for one value, since they may form a circle
_MOST_STEPS = 10  # in one reference

Keys = list[str]


def qubits(root: Node) -> dict[str, Node]:
    """A T1 alone does not show that a file is QUAM's, and so in seconds."""
    found = root["qubits"].entries()
    return (
        found if any({"f_01", "T2ramsey", "T2echo", "xy"} & set(x.entries()) for x in found.values()) else {}
    )


def fields(root: Node, label: str, qubit: Node) -> dict[str, list[Field]]:
    """Without `f_01` the drive's frequency stands in. The resonator's `f_01` is that of the readout."""
    own = ["qubits", label]
    return {
        "frequency": [_frequency(root, [*own, "f_01"]), _frequency(root, [*own, "xy", "RF_frequency"])],
        "t1": [Field(_at(root, [*own, "T1"]), "s")],
        "t2": [Field(_at(root, [*own, "T2ramsey"]), "s"), Field(_at(root, [*own, "T2echo"]), "s", echo=True)],
    }


def _frequency(root: Node, path: Keys) -> Field:
    """A channel that stores no `RF_frequency` plays at its oscillator's plus its intermediate frequency."""
    keys, stored = _follow(root, path)
    if stored.value is not None or keys[-1:] not in (["RF_frequency"], ["inferred_RF_frequency"]):
        return Field(stored, "Hz")
    channel = keys[:-1]
    oscillator, intermediate = _oscillator(root, channel), _at(root, [*channel, "intermediate_frequency"])
    if intermediate.value is None:
        return Field(stored, "Hz")
    if oscillator.value is None:
        wiring = "" if root["wiring"].value else f"; is QUAM's {COMPANION} beside this file, and intact?"
        return Field(stored, "Hz", absence=f"{printable(intermediate.path)} has no LO frequency{wiring}")
    # A part that is at fault is handed on alone, for the reader to name. In the sum it could hide.
    if not (isinstance(oscillator.value, float) and oscillator.value >= PLAUSIBLE["frequency"][0]):
        return Field(oscillator, "Hz")
    if not isinstance(intermediate.value, float):
        return Field(intermediate, "Hz")
    return Field(
        Node(oscillator.value + intermediate.value, f"{oscillator.path} + {intermediate.path}"), "Hz"
    )


def _oscillator(root: Node, channel: Keys) -> Node:
    """A channel's `LO_frequency`. QUAM works it out from the hardware where it is not stored."""
    keys, stored = _follow(root, [*channel, "LO_frequency"])
    if stored.value is not None or keys[-1:] not in (["LO_frequency"], ["upconverter_frequency"]):
        return stored
    owner = keys[:-1]  # the channel, or what it refers to: another channel, a converter or a port
    upconverter = _at(root, [*owner, "upconverter"]).value
    number = f"{upconverter:g}" if isinstance(upconverter, float) else str(upconverter or 1)
    places = (
        "frequency_converter_up/LO_frequency",  # an Octave
        "frequency_converter_up/local_oscillator/frequency",  # a mixer and its source
        "local_oscillator/frequency",
        "opx_output/upconverter_frequency",  # an MW-FEM's port with one upconverter
        f"opx_output/upconverters/{number}/frequency",  # or with two
    )
    found = (_at(root, [*owner, *place.split("/")]) for place in places)
    return next((node for node in found if node.value is not None), stored)


def _at(root: Node, path: Keys) -> Node:
    return _follow(root, path)[1]


def _follow(root: Node, path: Keys) -> tuple[Keys, Node]:
    """Where a path leads, and what is there.

    A value on the way may refer to another: "#/a" from the root, "#./a" from its object, "#../a" from above.
    """
    keys, ahead, node, references = list[str](), list(path), root, 0
    while ahead:
        step = ahead.pop(0)
        if step == "..":
            keys = keys[:-1]
        elif step not in ("", "."):
            keys = [*keys, step]
        node = root
        for key in keys:
            is_index = isinstance(node.value, list) and re.fullmatch("[0-9]{1,9}", key)
            node = node[int(key) if is_index else key]
        if isinstance(node.value, str) and node.value.startswith("#"):
            if (references := references + 1) > _MOST_REFERENCES:
                return [], Node(None)
            steps = node.value[1:].split("/")[:_MOST_STEPS]
            keys, ahead = keys[:-1] if steps[0] else [], [*steps, *ahead]
    return keys, node

"""What `AwsDevice(arn).properties.json()` gives for Rigetti, IQM, OQC, IonQ and AQT. `S` is seconds."""

import re

from ottojax.lab.read.calibration.document import Field, Node
from ottojax.lab.text import printable

NAME = "Amazon Braket device properties"

# The frame that drives a qubit's lowest transition: at OQC, and on Rigetti's Ankaa and Aspen chips.
_DRIVES = ("q{}_drive", "Transmon_{}_charge_tx", "q{}_rf_frame")
# An ion's T1 reaches hours. The microseconds in the example of IonQ's schema are still beyond this.
_ION_TIMES = (1e-10, 1e5)
# The units of a provider's own table, which states none.
_OWN_UNITS = {"iqm": "s", "oqc": "us"}
_MOST_QUBITS = 10_000


def qubits(root: Node) -> dict[str, Node]:
    """The vendor's own labels, which IQM counts from 1. Rigetti's older files have no standardized part."""
    standardized, provider = _standardized(root), root["provider"]
    listed = standardized["oneQubitProperties"].entries() or provider["specs"]["1Q"].entries()
    if not listed and _vendor(root) in _OWN_UNITS:
        listed = provider["properties"]["one_qubit"].entries()
    if not listed and any(time.number.value is not None for time in _of_all_ions(root, "T1")):
        count = root["paradigm"]["qubitCount"].value
        if not (isinstance(count, float) and 1 <= count <= _MOST_QUBITS):
            raise ValueError(
                f"these {NAME} have a T1 for all qubits, but no paradigm.qubitCount; export all of the "
                "properties, or give t1 and t2 in the device"
            )
        listed = {str(index): Node(None) for index in range(int(count))}
    if not listed and (vendor := _vendor(root)):
        raise ValueError(
            f"these {NAME} ({printable(vendor)}) hold no T1 or T2 of a gate-based processor's qubits; "
            "give the values in the device, without --calibration"
        )
    return listed


def _standardized(root: Node) -> Node:
    return root["standardized"] if root["standardized"].value else root


def _vendor(root: Node) -> str:
    """As the schema's name has it, such as ionq. Empty if this is not one of Braket's devices."""
    name = re.match(r"braket\.device_schema\.(\w{1,30})\.", str(root["braketSchemaHeader"]["name"].value))
    return name[1] if name else ""


def _of_all_ions(root: Node, name: str) -> list[Field]:
    """IonQ and AQT give one T1 and one T2 for the whole trap."""
    stated, provider = _standardized(root)[name], root["provider"]
    aqt = provider["properties"][{"T1": "t1_s", "T2": "t2_coherence_time_s"}[name]]
    return [
        Field(stated["value"], stated["unit"], stated["standardError"]),
        Field(provider["timing"][name], "s", plausible=_ION_TIMES),
        Field(aqt["value"], "s", aqt["uncertainty"], plausible=_ION_TIMES),
    ]


def _time(root: Node, label: str, time: Node, name: str) -> Field:
    if isinstance(time.value, float):
        return Field(time, _OWN_UNITS.get(_vendor(root), "s"))
    # Rigetti states its errors only among its own benchmarks.
    stated = (
        each["error"]
        for benchmark in root["provider"]["specs"]["benchmarks"]
        for site in benchmark["sites"]
        if label.isdecimal() and site["node_ids"].value == [float(label)]
        for each in site["characteristics"]
        if (each["name"].value, each["value"].value) == (name, time["value"].value)
    )
    error = time["standardError"]
    return Field(time["value"], time["unit"], next(stated, error) if error.value is None else error)


def fields(root: Node, label: str, qubit: Node) -> dict[str, list[Field]]:
    """A frame's `centerFrequency` is that of the electronics, so only its `frequency` counts."""
    frames, iqm = root["pulse"]["frames"], root["provider"]["properties"]["one_qubit"][label]
    echo = Field(iqm["T2_echo"], "s", iqm["T2_echo_std_err"], echo=True)
    return {
        "frequency": [Field(frames[name.format(label)]["frequency"], "Hz") for name in _DRIVES],
        "t1": [_time(root, label, qubit["T1"], "T1"), *_of_all_ions(root, "T1")],
        "t2": [_time(root, label, qubit["T2"], "T2"), *_of_all_ions(root, "T2"), echo],
    }

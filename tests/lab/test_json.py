"""Calibrations in JSON. The files are made up, in the structure of each format."""

import copy
import json

import pytest

from ottojax.lab.read.calibration import FORMATS, SIZE_LIMIT
from tests.lab.test_calibration import BATHS, CLEAN, VALUES, read

# GHz, µs and µs. The errors are a tenth of the values.
QUBITS = [(5.312, 71.5, 90.25), (4.125, 82.75, 40.5)]


def braket(unit, scale, frame, errors=False):
    def time(value):
        return {"value": value * scale, "standardError": value * scale / 10 if errors else None, "unit": unit}

    frames = {}
    for i, (f, *_) in enumerate(QUBITS):
        frames[f"q{i}_second_state"] = {"frequency": 3e9, "qubitMappings": [i]}
        frames[frame.format(i)] = {"frequency": f * 1e9, "centerFrequency": 4e9, "qubitMappings": [i]}
    times = {str(i): {"T1": time(t1), "T2": time(t2)} for i, (_, t1, t2) in enumerate(QUBITS)}
    return {"standardized": {"oneQubitProperties": times}, "pulse": {"frames": frames}}


def ibm_qubit(f, t1, t2):
    entries = [("T1", "us", t1), ("T2", "ns", 1000 * t2), ("frequency", "GHz", f), ("readout_error", "", 0.1)]
    return [dict(zip(("name", "unit", "value"), entry, strict=True)) for entry in entries]


def qibolab_qubit(f, t1, t2):
    times = {"t1": [t1 * 1e3, t1 * 100], "t2": [t2 * 1e3, t2 * 100], "t2_spin_echo": [99e3, None]}
    return {"resonator": {"bare_frequency": 7e9}, "qubit": {"frequency_01": f * 1e9}, **times}


def quam_qubit(f, t1, t2):
    times = {"T1": t1 * 1e-6, "T2echo": 99e-6, "T2ramsey": t2 * 1e-6}
    return {"resonator": {"f_01": 7e9}, "xy": {"RF_frequency": 6e9}, "f_01": f * 1e9, **times}


SITES = [
    {"node_ids": [i], "characteristics": [{"name": name, "value": t * 1e-6, "error": t * 1e-7}]}
    for i, (_, *times) in enumerate(QUBITS)
    for name, t in zip(("T1", "T2"), times, strict=True)
]
FILES = {
    "ibm": {"backend_name": "made_up", "qubits": [*(ibm_qubit(*q) for q in QUBITS), []]},
    "oqc": braket("uS", 1, "q{}_drive"),
    "iqm": json.dumps(braket("S", 1e-6, "q{}_drive", errors=True)),
    "rigetti": braket("S", 1e-6, "Transmon_{}_charge_tx")
    | {"provider": {"specs": {"benchmarks": [{"sites": SITES}]}}},
    "aspen": {
        "pulse": braket("S", 1, "q{}_rf_frame")["pulse"],
        "provider": {
            "specs": {"1Q": {i: {"T1": q[1] * 1e-6, "T2": q[2] * 1e-6} for i, q in enumerate(QUBITS)}}
        },
    },
    "details": {"deviceName": "made up", "deviceCapabilities": json.dumps(braket("us", 1, "q{}_drive"))},
    "qibolab": {"single_qubits": {str(i): qibolab_qubit(*q) for i, q in enumerate(QUBITS)}},
    "quam": {"qubits": {f"q{i}": quam_qubit(*q) for i, q in enumerate(QUBITS)}},
}
COLD = {"ibm": ("qubits", 1), "qibolab": ("single_qubits", "1"), "quam": ("qubits", "q1")}


def changed(name, key, value):
    """A file in which one entry of the cold qubit is replaced."""
    document = copy.deepcopy(FILES[name])
    document[COLD[name][0]][COLD[name][1]][key] = value
    return json.dumps(document)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_same_values(tmp_path, name, encoding):
    device = read(tmp_path, json.dumps(FILES[name], indent=1).replace("\n", "\r\n").encode(encoding))
    assert device.values == pytest.approx(VALUES, rel=1e-15, abs=0)
    share = 0.1 * (name in ("iqm", "rigetti", "qibolab"))
    errors = {key: share * value * (key[-1] in "12") for key, value in VALUES.items()}
    assert device.uncertainties == pytest.approx(errors, rel=1e-15, abs=0)
    assert not device.warnings


@pytest.mark.parametrize(
    ("name", "key", "field"),
    [
        ("ibm", "cold.t1", "qubits[1].T1"),
        ("oqc", "hot.frequency", "pulse.frames.q0_drive.frequency"),
        ("qibolab", "cold.t2", "single_qubits.1.t2"),
        ("quam", "hot.t2", "qubits.q0.T2ramsey"),
    ],
)
def test_each_value_names_its_field(tmp_path, name, key, field):
    assert read(tmp_path, json.dumps(FILES[name])).sources[key].endswith(f"table.csv, {field}")


@pytest.mark.parametrize(
    ("content", "t2", "warning"),
    [
        (changed("qibolab", "t2", [0, 0]), 99e-6, "t2_spin_echo: this T2 is from an echo"),
        (changed("qibolab", "t2", [4e4, float("inf")]), 40e-6, "not usable"),
        (changed("quam", "T2ramsey", -3e-6), 99e-6, "T2ramsey = -3e-06 s is not plausible"),
        (changed("quam", "T2ramsey", float("nan")), 99e-6, "from an echo"),
        (changed("quam", "T2ramsey", "#./T2ramsey"), 99e-6, "from an echo"),
        (changed("ibm", 1, {}), None, "cold.t2 is not given"),
        (changed("ibm", 3, {"name": "operational", "value": 0}), 40.5e-6, "not operational"),
    ],
    ids=range(7),
)
def test_doubts_are_told(tmp_path, content, t2, warning):
    device = read(tmp_path, content)
    assert device.values.get("cold.t2") == t2
    assert warning in device.warnings[0]


@pytest.mark.parametrize(
    ("f_01", "expected"),
    [(None, 6e9), ("#./resonator/f_01", 7e9), ("#../q0/f_01", 5.312e9), ("#/qubits/q0/f_01", 5.312e9)],
)
def test_quam_follows_references(tmp_path, f_01, expected):
    assert read(tmp_path, changed("quam", "f_01", f_01)).values["cold.frequency"] == expected


MIXER = {"local_oscillator": {"frequency": 5e9}}
PORTS = [{"upconverter_frequency": 5e9}, {"upconverters": {"1": {"frequency": 6e9}, "2": {"frequency": 5e9}}}]
DRIVES = [
    {"LO_frequency": 5e9},
    {"LO_frequency": 5e9, "RF_frequency": "#./inferred_RF_frequency"},
    {"frequency_converter_up": MIXER},
    {"frequency_converter_up": "#/mixer", "LO_frequency": "#./frequency_converter_up/LO_frequency"},
    {"frequency_converter_up": "#/octaves/one/RF_outputs/2", "RF_frequency": None},
    {"opx_output": "#/ports/0", "LO_frequency": "#./upconverter_frequency"},
    {"opx_output": "#/ports/1", "upconverter": 2},
    {"opx_output": "#/ports/1", "LO_frequency": "#/other/LO_frequency"},
    {"opx_output": "#/wiring/q1/opx_output"},
]


def driven(**drive):
    """A QUAM state whose cold qubit has no frequency but its drive's."""
    document = json.loads(changed("quam", "xy", {"intermediate_frequency": -125e6, **drive}))
    del document["qubits"]["q1"]["f_01"]
    octaves = {"one": {"RF_outputs": {"2": {"LO_frequency": 5e9}}}}
    hardware = {"mixer": MIXER, "ports": PORTS, "octaves": octaves, "other": {"opx_output": "#../ports/0"}}
    return json.dumps(document | hardware)


@pytest.mark.parametrize("drive", DRIVES)
def test_quam_adds_the_intermediate_frequency_to_the_oscillators(tmp_path, drive):
    (tmp_path / "wiring.json").write_text(json.dumps({"wiring": {"q1": {"opx_output": "#/ports/0"}}}))
    device = read(tmp_path, driven(**drive))
    assert device.values["cold.frequency"] == 4.875e9
    assert device.sources["cold.frequency"].endswith("frequency + qubits.q1.xy.intermediate_frequency")


def test_a_broken_wiring_file_harms_only_what_needs_it(tmp_path):
    (tmp_path / "wiring.json").write_text("{")
    assert read(tmp_path, driven(LO_frequency=5e9, intermediate_frequency=0)).values["cold.frequency"] == 5e9
    with pytest.raises(ValueError, match=r"has no LO frequency; is QUAM's wiring\.json beside this file"):
        read(tmp_path, driven(opx_output="#/wiring/q1/opx_output"))


def of_vendor(vendor, qubits=2, **parts):
    header = {"name": f"braket.device_schema.{vendor}.{vendor}_device_capabilities", "version": "1"}
    return json.dumps({"braketSchemaHeader": header, "paradigm": {"qubitCount": qubits}, **parts})


TIMING = {"timing": {"T1": 200, "T2": 1.5, "1Q": 1e-4}}
STATED = {"T1": {"value": 200, "standardError": 20, "unit": "s"}, "T2": {"value": 1500, "unit": "ms"}}
AQT = {"t1_s": {"value": 200, "uncertainty": 20}, "t2_coherence_time_s": {"value": 1.5, "uncertainty": 0}}
ONLY_FIDELITIES = {"oneQubitProperties": {label: {"oneQubitFidelity": []} for label in "01"}}


def own_table(t1, t2):
    return {"properties": {"one_qubit": {label: {"T1": t1, "T2": t2} for label in "01"}}}


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (of_vendor("ionq", provider=TIMING), (200, 0, 1.5)),
        (of_vendor("ionq", provider=TIMING, standardized=STATED), (200, 20, 1.5)),
        (of_vendor("aqt", standardized=STATED | ONLY_FIDELITIES), (200, 20, 1.5)),
        (of_vendor("aqt", provider={"properties": AQT}, standardized=ONLY_FIDELITIES), (200, 20, 1.5)),
        (of_vendor("iqm", provider=own_table(4e-5, 2e-5)), (4e-5, 0, 2e-5)),
        (of_vendor("oqc", provider=own_table(40.0, 20.0)), (4e-5, 0, 2e-5)),
    ],
    ids=range(6),
)
def test_brakets_devices_without_frequencies(tmp_path, content, expected):
    device = read(tmp_path, content, {side: BATHS[side] | {"frequency": "12.6 GHz"} for side in BATHS})
    for side in BATHS:
        found = device.values[f"{side}.t1"], device.uncertainties[f"{side}.t1"], device.values[f"{side}.t2"]
        assert found == pytest.approx(expected, rel=1e-15, abs=0)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (changed("ibm", 2, {}), r'no frequency for qubit "1"; add a line .* under \[cold\]'),
        (changed("ibm", 0, {"name": "T1", "value": 80}), r"qubits\[1\].T1: the value has no unit"),
        (changed("ibm", 0, {"name": "T1", "value": 80, "unit": "GHz"}), "not of time"),
        (changed("ibm", 3, {"name": "T1", "value": 80, "unit": "us"}), "given twice"),
        (changed("qibolab", "t1", [0, 0]), "cold.t1 is missing"),
        (changed("qibolab", "t1", [True, 0]), "not a number"),
        (changed("quam", "T1", 20_000), "cold.t1 is missing.*T1 = 20000 s is not plausible"),
        (changed("quam", "f_01", 4.1).replace("RF_", ""), "f_01 = 4.1 Hz is not plausible"),
        (changed("quam", "twin", 1e-6).replace("twin", "T1"), "q1.T1: this is given twice"),
        (FILES["iqm"].replace('"0"', '"2"'), 'no qubit "0"; the file has 1, 2'),
        (FILES["iqm"][:-9], "line 1, column .*not valid JSON"),
        (str(FILES["quam"]), "not valid JSON"),
        ("// mine\n" + json.dumps(FILES["quam"], indent=1), "line 1, column 1: not valid JSON"),
        ("[" * 100_000, "nested beyond the limit of 40"),
        (json.dumps('{"a":' * 41 + "1" + "}" * 41), "nested beyond"),
        ("{}" + " " * SIZE_LIMIT, "limit of 20,000,000 bytes"),
        (driven(LO_frequency=5.0, intermediate_frequency=1e8), "LO_frequency = 5 Hz is not plausible"),
        (
            driven(LO_frequency=5e9, intermediate_frequency="#./inferred_intermediate_frequency"),
            "no frequency",
        ),
        (driven(LO_frequency=5e9, intermediate_frequency="high"), "intermediate_frequency: .* not a number"),
        (driven(opx_output="#./opx_output/a"), "has no LO frequency"),
        (of_vendor("ionq", provider=TIMING), 'has no frequency for qubit "0"; add a line'),
        (of_vendor("ionq", None, provider=TIMING), "a T1 for all qubits, but no paradigm.qubitCount"),
        (of_vendor("quera"), r"Braket device properties \(quera\) hold no T1 or T2"),
    ],
    ids=range(23),
)
def test_refusals_name_the_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize("content", ["{}", "[1, 2]", "null", '"[[["', '{"qubits": {"0": {"T1": 50}}}'])
def test_other_json_gets_the_list_of_formats(tmp_path, content):
    with pytest.raises(ValueError, match=".*".join(each.NAME for each in FORMATS)):
        read(tmp_path, content)


@pytest.mark.parametrize("title", ["[Calibration]", '{"chip": "mine"}'])
def test_a_table_may_begin_with_a_bracket(tmp_path, title):
    assert read(tmp_path, f"{title}\n{CLEAN}").values == VALUES

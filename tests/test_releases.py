"""The two promises: programs written for a release keep working, and what it stored still opens.

Each folder of tests/releases was written by its release, with scripts/record_release.py, and never changes.
"""

import json
import shutil
from collections import namedtuple
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ottojax as oj
from scripts import record_release as recorder
from tests.grids.support import contents

RECORDS = {path.parent: json.loads(path.read_bytes()) for path in recorder.RELEASES.glob("*/record.json")}


@pytest.fixture(params=sorted(RECORDS), ids=lambda folder: folder.name)
def record(request, tmp_path, monkeypatch):
    """A release's record, with a copy of its files as the working directory."""
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / "release"))
    with jax.numpy_dtype_promotion("standard"):
        yield RECORDS[request.param]


def broken_calls(old, new):
    """The ways in which a call that fits one list of parameters may not fit another."""

    def parse(lines):
        heads = [(*head.split(), default) for head, _, default in (line.partition(" = ") for line in lines)]
        return {kind if kind.startswith("var_") else name: (kind, default) for kind, name, default in heads}

    def positions(listed):
        return [name for name, (kind, _) in listed.items() if "positional" in kind]

    old, new = parse(old), parse(new)
    if positions(new)[: len(positions(old))] != positions(old):
        yield f"the positional parameters {positions(old)} became {positions(new)}"
    for name, (kind, default) in old.items():
        if name not in new or new[name][0] not in (kind, "positional_or_keyword"):
            yield f"{name} is no longer {kind}"
        elif default and new[name][1] not in (default, "None"):  # None leaves the choice to the function
            yield f"the default of {name} is no longer {default}"
    for name, (kind, default) in new.items():
        if name not in old and not default and not kind.startswith("var_"):
            yield f"{name} is new and required"


def breaks(old, new, where=""):
    """The incompatible differences between two descriptions."""
    for key, was in old.items():
        if key not in new:
            yield f"{where}/{key} is gone"
        elif isinstance(was, dict):
            yield from breaks(was, new[key], f"{where}/{key}")
        elif isinstance(was, list):
            yield from (f"{where}: {problem}" for problem in broken_calls(was, new[key]))
        elif was != new[key]:
            yield f"{where}/{key} was {was!r} and is {new[key]!r}"


@pytest.mark.parametrize(
    ("changed", "compatible"),
    [
        (lambda a, b=1, *, c=2: 0, True),
        (lambda a=0, b=None, c=2, d=3, *more, e=4, **named: 0, True),
        (lambda x, b=1, *, c=2: 0, False),
        (lambda a, d=3, b=1, *, c=2: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, /, b=1, *, c=2: 0, False),
        (lambda a, b, *, c=2: 0, False),
        (lambda a, b=5, *, c=2: 0, False),
        (lambda a, b=1: 0, False),
        (lambda a, b=1, *, c=2, d: 0, False),
    ],
)
def test_only_an_incompatible_signature_counts_as_a_break(changed, compatible):
    found = list(breaks(recorder.describe(lambda a, b=1, *, c=2: 0), recorder.describe(changed)))
    assert (not found) == compatible


def test_a_new_field_breaks_a_named_tuple():
    old, new = namedtuple("Result", "a b"), namedtuple("Result", "a b c", defaults=[0])
    assert list(breaks(recorder.describe(old), recorder.describe(new))) == ["/tuple was 'a b' and is 'a b c'"]


def test_public_names_keep_their_signatures_and_results(record):
    now = {path: recorder.describe(recorder.resolve(path)) for path in record["names"]}
    assert not list(breaks(record["names"], now))


def test_commands_keep_their_arguments_and_flags(record):
    assert not list(breaks(record["commands"], recorder.command_line()))


def test_json_keeps_its_keys(record):
    for command, keys in record["json"].items():
        assert not set(keys) - set(recorder.json_keys(recorder.printed_json(command))), command


def test_device_files_keep_their_meaning(record):
    for name, then in record["devices"].items():
        now = oj.compare(name).device
        assert now.name == then["name"]
        assert now.values == pytest.approx(then["values"], rel=1e-12, abs=0)
        assert now.uncertainties == pytest.approx(then["uncertainties"], rel=1e-12, abs=0)


@pytest.mark.parametrize("name", recorder.SWEEP_FILES)
def test_a_stored_sweep_opens_whole_and_is_still_the_same_sweep(record, name):
    table = np.genfromtxt("sweep.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")
    datasets = [oj.sweep(**record["sweep"], out=name)]
    if name != "sweep.csv":
        datasets.append(xr.load_dataset(name))
    for dataset in datasets:
        rows = dataset.to_dataframe().reset_index().assign(**dataset.attrs)
        assert sorted(rows) == sorted(table.dtype.names)
        for column in table.dtype.names:
            np.testing.assert_array_equal(rows[column], table[column], column)


FUNCTION_SWEEPS = [(folder, name) for folder in sorted(RECORDS) for name in recorder.function_sweeps(folder)]


@pytest.mark.filterwarnings("ignore:.*(did not converge|32-bit mode)")
@pytest.mark.parametrize(
    ("record", "name"),
    FUNCTION_SWEEPS,
    indirect=["record"],
    ids=[f"{f.name}-{n}" for f, n in FUNCTION_SWEEPS],
)
def test_a_stored_sweep_of_a_machine_is_still_finished(record, name):
    function, arguments = recorder.function_sweeps(Path())[name]
    before = contents(".")
    with pytest.warns(UserWarning, match="They agree"):
        dataset = oj.sweep(function, **arguments, out=name)
    assert contents(".") == before
    if not name.endswith(".csv"):
        xr.testing.assert_identical(dataset, xr.load_dataset(name))
        return
    table = pd.read_csv(name, dtype=str, na_filter=False)
    assert {column.partition("[")[0] for column in table} == {*dataset.variables, *dataset.attrs}
    for variable, values in dataset.items():
        stored = table.filter(regex=rf"^{variable}(\[|$)")
        assert list(map(repr, values.values.ravel().tolist())) == stored.values.ravel().tolist()


@pytest.mark.filterwarnings("ignore:.*32-bit mode")
@pytest.mark.parametrize("record", [recorder.RELEASES / "0.2.0"], indirect=True)
def test_a_stored_sweep_of_another_machine_is_refused(record):
    function, arguments = recorder.function_sweeps(Path())["conductor.csv"]
    with pytest.raises(FileExistsError, match="other values"):
        oj.sweep(partial(function, gain=1.01), **arguments, out="conductor.csv")

import math
import os
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr

import ottojax as oj
from ottojax import room
from tests.grids.support import contents

OUTPUTS = ["a.zarr", "a.nc", "a.csv"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"engine": "diesel"}, "not one of"),
        ({"s": [1, -1]}, r"s = -1.0 is outside its range \[0, inf\)"),
        ({"s": np.inf}, "outside its range"),
        ({"kappa": 1.5}, "kappa = 1.5 is outside"),
        ({"kappa": None}, "kappa is missing"),
        ({"kapa": 1}, "kapa does not apply"),
        ({"s": []}, "s has no values"),
        ({"s": np.ones((2, 2))}, "shape"),
        ({"s": [[1], [1, 2]]}, "ragged"),
        ({"s": "1:2:3"}, "real number"),
        ({"s": [1j]}, "real number"),
        ({"s": 1e60, "dtype": "float32"}, "beyond the range of float32"),
        ({"kappa": 1e-60, "dtype": "float32"}, "beyond the range of float32"),
        ({"dtype": "half"}, "dtype"),
        ({"dtype": "precise"}, "dtype"),
        ({"method": "guess"}, "method"),
        ({"device": "abacus"}, "device"),
        ({"client": 5}, "neither a Dask client"),
        ({"client": ""}, "neither a Dask client"),
        ({"out": "a.txt"}, "must end in"),
        ({"out": "memory://a.zarr"}, "URL"),
        ({"out": "nowhere/a.zarr"}, "No such directory"),
    ],
)
def test_a_bad_request_is_named_and_overwrites_nothing(change, message):
    oj.sweep("always-on", s=1, out="a.zarr")
    before = contents(".")
    request = {"engine": "on-off", "s": 1, "kappa": 1, "out": "a.zarr", "overwrite": True}
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        oj.sweep(**request | change)
    assert contents(".") == before


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="this machine has a GPU")
def test_a_missing_gpu_is_named_and_overwrites_nothing():
    Path("a.nc").write_text("old")
    with pytest.raises(ValueError, match="finds no GPU"):
        oj.sweep("always-on", s=1, out="a.nc", device="gpu", overwrite=True)
    assert contents(".") == {"a.nc": b"old"}


@pytest.mark.parametrize(
    ("cuda", "shown"),
    [("Backend 'cuda' failed to initialize: old driver", "old driver"), ("Unknown backend cuda", "only cpu")],
)
def test_a_gpu_that_does_not_start_gives_the_reason_of_jax(cuda, shown, monkeypatch):
    def local_devices(backend):
        raise RuntimeError(cuda if backend == "cuda" else "only cpu")

    monkeypatch.setattr(jax, "local_devices", local_devices)
    with pytest.raises(ValueError, match=f"{shown}.*cuda12"):
        oj.sweep("always-on", s=1, device="gpu")


@pytest.mark.parametrize("out", OUTPUTS)
def test_another_sweep_is_replaced_only_on_request(out, computed):
    first = oj.sweep("always-on", s=[1, 2], out=out).load()
    before = contents(".")
    xr.testing.assert_identical(oj.sweep("always-on", s=[1, 2], out=out), first)
    computed.clear()
    for change, reason in [
        ({"s": [1, math.nextafter(2, 3)]}, "other axis values"),
        ({"derivatives": True}, "other variables"),
        ({"engine": "floquet"}, "its engine is always-on, not floquet"),
        ({"dtype": "float32"}, "its dtype is float64"),
    ]:
        with pytest.raises(FileExistsError, match=f"{reason}.*--overwrite"):
            oj.sweep(**{"engine": "always-on", "s": [1, 2]} | change, out=out)
    assert not computed
    assert contents(".") == before
    oj.sweep("always-on", s=3, out=out, overwrite=True)
    assert os.listdir() == [out]
    oj.sweep("always-on", s=3, out=f"fresh-{out}")
    assert contents(out) == contents(f"fresh-{out}")


@pytest.mark.parametrize("out", OUTPUTS)
def test_a_foreign_file_is_replaced_only_on_request(out):
    Path(out).write_bytes(b"\xff notes")
    with pytest.raises(FileExistsError, match="not a sweep by ottojax"):
        oj.sweep("always-on", s=0, out=out)
    assert contents(".") == {out: b"\xff notes"}
    assert oj.sweep("always-on", s=0, out=out, overwrite=True)["time"].item() == 1
    assert os.listdir() == [out]


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_an_edited_copy_is_not_taken_for_the_sweep():
    grid = oj.sweep("always-on", s=[1, 2], out="a.csv")
    grid.to_zarr("a.zarr")
    with open("a.csv", "a") as file:
        file.write("my own row\n")
    before = contents(".")
    for out, reason in (("a.zarr", "changed"), ("a.csv", "contents differ")):
        with pytest.raises(FileExistsError, match=reason):
            oj.sweep("always-on", s=[1, 2], out=out)
    assert contents(".") == before
    assert oj.sweep("always-on", s=[1, 2], out="a.zarr", overwrite=True).identical(grid)


@pytest.mark.parametrize("out", [*OUTPUTS, "store.zarr"])
def test_overwrite_never_deletes_a_directory_of_other_things(out):
    if out == "store.zarr":
        oj.sweep("always-on", s=2, out=out)
    Path(out).mkdir(exist_ok=True)
    Path(out, "thesis.tex").write_text("years of work")
    before = contents(".")
    with pytest.raises(FileExistsError, match="never replaced"):
        oj.sweep("always-on", s=1, out=out, overwrite=True)
    assert contents(".") == before


def test_an_empty_directory_may_become_a_store():
    os.mkdir("a.zarr")
    assert oj.sweep("always-on", s=0, out="a.zarr")["time"].item() == 1


@pytest.mark.parametrize("out", [None, *OUTPUTS])
def test_a_grid_that_fits_nowhere_is_refused_with_its_size(out):
    axis = np.broadcast_to(1.0, 10**9)
    with pytest.raises(
        (ValueError, OSError), match=r"1,000,000,000 × 1,000,000,000 points needs about \d+ EB"
    ):
        oj.sweep("on-off", s=axis, kappa=axis, out=out)
    assert not os.listdir()


def test_only_zarr_escapes_a_memory_limit(monkeypatch):
    monkeypatch.setattr(room, "free_memory", lambda: 2000)
    for out in (None, "a.nc", "a.csv"):
        with pytest.raises(ValueError, match=r"2 kB is available.*\.zarr"):
            oj.sweep("always-on", s=np.arange(100), out=out)
    assert oj.sweep("always-on", s=np.arange(100), out="a.zarr")["converged"].all()


def test_resuming_needs_room_for_the_missing_tiles_only(monkeypatch):
    oj.sweep("always-on", s=np.arange(1000), out="a.zarr")
    os.unlink("a.zarr/time/c.0")
    usage = shutil.disk_usage(".")
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage._replace(free=9000))
    with pytest.raises(OSError, match="needs about 25 kB of disk, and 9 kB is available"):
        oj.sweep("always-on", s=np.arange(1000), out="b.zarr")
    assert oj.sweep("always-on", s=np.arange(1000), out="a.zarr")["time"].notnull().all()


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 1024000),
        (
            {  # version 2, with the limit on a parent as under SLURM
                "proc/self/cgroup": "0::/job/step\n",
                "sys/fs/cgroup/job/step/memory.max": "max\n",
                "sys/fs/cgroup/job/memory.max": "9000\n",
                "sys/fs/cgroup/job/memory.current": "5000\n",
                "sys/fs/cgroup/job/memory.stat": "anon 4700\nactive_file 100\ninactive_file 200\n",
            },
            4300,
        ),
        (
            {  # version 1 in a container, which sees its own group at the top
                "proc/self/cgroup": "5:cpu:/other\n4:memory:/docker/abc\n",
                "sys/fs/cgroup/memory/memory.limit_in_bytes": "7000\n",
                "sys/fs/cgroup/memory/memory.usage_in_bytes": "2000\n",
                "sys/fs/cgroup/memory/memory.stat": "total_inactive_file 50\n",
            },
            5050,
        ),
        (
            {
                "proc/self/limits": "Max address space         8192      unlimited      bytes\n",
                "proc/self/status": "Name:\tpython\nVmSize:\t  2 kB\n",
            },
            6144,
        ),
    ],
)
def test_free_memory_is_the_tightest_limit(files, expected):
    for name, text in ({"proc/meminfo": "MemTotal: 9000 kB\nMemAvailable: 1000 kB\n"} | files).items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    assert room.free_memory(Path()) == expected

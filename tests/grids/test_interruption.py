import errno
import itertools
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import ottojax as oj
from ottojax.grids import chunks, moves
from tests.grids.support import COMMAND, GRID, contents, finished_points, python

TWO_TILES = {"s": np.arange(1.0, 20.0)}

pytestmark = pytest.mark.usefixtures("small_tiles")


def before_each_change(patch, action):
    """Call `action` with the name of each operation that is about to change the disk."""
    inside = []

    def wrap(owner, name):
        original = getattr(owner, name)

        def wrapped(*args, **kwargs):
            if not inside:
                inside.append(name)
                try:
                    action(name)
                finally:
                    inside.clear()
            return original(*args, **kwargs)

        patch.setattr(owner, name, wrapped)

    for name in ("mkdir", "replace", "symlink", "link", "unlink", "rmdir", "fsync"):
        wrap(os, name)
    wrap(moves, "exchange")
    wrap(chunks, "write")
    wrap(Path, "write_bytes")


@pytest.mark.slow
@pytest.mark.parametrize("replacing", [False, True])
def test_a_kill_at_any_step_leaves_whole_tiles_and_resumes(replacing, one_thread, tmp_path, computed):
    axes = {"s": [1.0]} if replacing else TWO_TILES
    whole = oj.sweep("always-on", **axes, out=tmp_path / "whole.zarr").load()
    old = oj.sweep("always-on", s=7, out="a.zarr").load() if replacing else None
    states = []  # a kill leaves the disk as it is at that moment

    def photograph(operation):
        states.append(shutil.copytree(".", tmp_path / str(len(states)), symlinks=True))

    with pytest.MonkeyPatch.context() as patch:
        before_each_change(patch, photograph)
        oj.sweep("always-on", **axes, out="a.zarr", overwrite=replacing)

    seen = set()
    for state in states:
        out, done = state / "a.zarr", 0
        if out.exists():
            stored = xr.open_dataset(out, engine="zarr").load()
            if old is None or not stored.identical(old):
                done = finished_points(stored, whole)
                seen.add(done)
        computed.clear()
        oj.sweep("always-on", **axes, out=out, overwrite=replacing)
        assert replacing or sum(values.size for (values,) in computed) == 19 - done
        assert contents(out) == contents(tmp_path / "whole.zarr")
        assert os.listdir(state) == ["a.zarr"]
    assert seen == ({0, 1} if replacing else {0, 10, 19})


def test_a_disk_that_fills_at_any_step_leaves_whole_tiles_and_resumes(one_thread, tmp_path):
    whole = oj.sweep("always-on", **TWO_TILES, out=tmp_path / "whole.zarr").load()
    seen = set()
    for room in itertools.count():
        steps = itertools.count()

        def fill(operation, steps=steps, room=room):
            if operation not in ("replace", "exchange", "unlink", "rmdir") and next(steps) >= room:
                raise OSError(errno.ENOSPC, "No space left on device")

        with pytest.MonkeyPatch.context() as patch:
            before_each_change(patch, fill)
            try:
                oj.sweep("always-on", **TWO_TILES, out="a.zarr")
                break
            except OSError as error:
                failure = error
        assert (failure.errno, failure.filename) == (errno.ENOSPC, "a.zarr")
        assert os.listdir() in ([], ["a.zarr"])
        if os.listdir():
            assert set(contents("a.zarr")) < set(contents(tmp_path / "whole.zarr"))
            seen.add(finished_points(xr.open_dataset("a.zarr"), whole))
            oj.sweep("always-on", **TWO_TILES, out="a.zarr")
            assert contents("a.zarr") == contents(tmp_path / "whole.zarr")
            shutil.rmtree("a.zarr")
    assert seen == {0, 10}


@pytest.mark.parametrize("out", ["a.nc", "a.csv"])
def test_a_file_that_cannot_be_finished_leaves_the_old_one(out):
    resource = pytest.importorskip("resource")
    oj.sweep("always-on", s=1, out=out)
    before, limits = contents("."), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        with pytest.raises(OSError, match="nothing was changed"):
            oj.sweep("always-on", s=np.arange(100), out=out, overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(".") == before


def test_sigkill_in_the_middle_of_a_tile(cli, tmp_path, computed):
    script = """
import itertools
from ottojax.cli import main
from ottojax.grids import chunks
moves, move = itertools.count(), chunks.move_over
chunks.move_over = lambda *paths: os.kill(os.getpid(), signal.SIGKILL) if next(moves) == 27 else move(*paths)
main()
"""
    assert python(script, *COMMAND, "--out", "a.zarr").returncode == -signal.SIGKILL
    whole = oj.sweep("four-stroke", **GRID, out=tmp_path / "whole.zarr")
    stored = xr.open_dataset("a.zarr")
    assert 0 < finished_points(stored, whole) < 19 * 11
    kept = int(stored["converged"][::4, ::4].sum())
    computed.clear()
    status, output, _ = cli(*COMMAND, "--out", "a.zarr")
    assert status == 0
    assert f"{kept} of 15 tiles were already stored" in output
    assert len(computed) == 15 - kept
    assert contents("a.zarr") == contents(tmp_path / "whole.zarr")
    assert os.listdir() == ["a.zarr"]


def test_ctrl_c_ends_quietly_and_overwrite_then_resumes(cli, tmp_path):
    script = """
from ottojax.cli import main
put = chunks.Chunks.put
def interrupt(self, index, arrays):
    put(self, index, arrays)
    if index == (3,):
        os.kill(os.getpid(), signal.SIGINT)
chunks.Chunks.put = interrupt
main()
"""
    command = ["sweep", "always-on", "--s", "1:9:1000", "--out", "a.zarr", "--overwrite"]
    stopped = python(script, *command)
    assert (stopped.returncode, stopped.stderr) == (130, "Interrupted. The same command resumes the sweep.\n")
    oj.sweep("always-on", s=np.geomspace(1, 9, 1000), out=tmp_path / "whole.zarr")
    assert os.listdir() == ["a.zarr"]
    assert set(contents("a.zarr")) < set(contents(tmp_path / "whole.zarr"))
    assert "tiles were already stored" in cli(*command)[1]
    assert contents("a.zarr") == contents(tmp_path / "whole.zarr")


def test_damaged_tiles_alone_are_redone(computed):
    oj.sweep("four-stroke", **GRID, out="a.zarr")
    whole = contents("a.zarr")
    os.unlink("a.zarr/s_hot/c.1.2")
    os.truncate("a.zarr/time/c.4.0", 8)
    computed.clear()
    oj.sweep("four-stroke", **GRID, out="a.zarr")
    assert len(computed) == 2
    assert contents("a.zarr") == whole


def test_a_file_system_without_links_or_locks_still_works(monkeypatch):
    def unsupported(*args):
        raise OSError(errno.EOPNOTSUPP, "Operation not supported")

    oj.sweep("always-on", **TWO_TILES, out="a.zarr")
    monkeypatch.setattr("os.symlink", unsupported)
    monkeypatch.setattr("os.link", unsupported)
    monkeypatch.setattr("fcntl.flock", unsupported)
    with pytest.warns(UserWarning, match="no locks"):
        oj.sweep("always-on", **TWO_TILES, out="b.zarr")
    assert contents("a.zarr") == contents("b.zarr")


def test_a_second_run_is_refused_and_the_first_is_unharmed(monkeypatch, one_thread):
    oj.sweep("always-on", **TWO_TILES, out="whole.zarr")
    os.symlink("a.zarr", "alias.zarr")
    put = chunks.Chunks.put

    def intrude(self, index, arrays):
        for out in ("a.zarr", "alias.zarr"):
            with pytest.raises(OSError, match="another sweep is writing"):
                oj.sweep("always-on", s=5, out=out, overwrite=True)
        put(self, index, arrays)

    monkeypatch.setattr(chunks.Chunks, "put", intrude)
    oj.sweep("always-on", **TWO_TILES, out="a.zarr")
    assert contents("a.zarr") == contents("whole.zarr")

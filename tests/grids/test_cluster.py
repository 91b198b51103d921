import importlib
import os
import signal
import socket
import threading
from contextlib import contextmanager

import jax
import numpy as np
import pytest
import xarray as xr

import ottojax as oj
from ottojax.grids import chunks, cluster, gpus, run
from tests.grids.support import GRID, contents

distributed = pytest.importorskip("distributed")

pytestmark = pytest.mark.usefixtures("small_tiles")


@contextmanager
def loopback(directory, **options):
    with (
        distributed.LocalCluster(
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            threads_per_worker=1,
            local_directory=str(directory),
            **options,
        ) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    """Two worker processes, whose JAX is in 32-bit mode."""
    environment = {"JAX_NUM_CPU_DEVICES": "1", "JAX_ENABLE_X64": "0"}
    with loopback(tmp_path_factory.mktemp("dask"), n_workers=2, env=environment) as client:
        yield client


def after_tile(monkeypatch, number, action):
    @contextmanager
    def bar(*args):
        finished = []
        yield lambda: (finished.append(1), action() if len(finished) == number else None)

    monkeypatch.setattr(run, "bar", bar)


@pytest.mark.slow
def test_workers_return_the_same_bits(client, computed):
    remote = oj.sweep("four-stroke", **GRID, client=client)
    assert not computed
    xr.testing.assert_identical(remote, oj.sweep("four-stroke", **GRID))


def test_the_command_line_uses_a_scheduler(client, cli, computed):
    command = ["sweep", "always-on", "--s", "1:9:40", "--out"]
    assert cli(*command, "remote.zarr", "--scheduler", client.scheduler.address)[0] == 0
    assert not computed
    assert cli(*command, "local.zarr")[0] == 0
    assert contents("remote.zarr") == contents("local.zarr")


def test_workers_of_another_version_overwrite_nothing(client, monkeypatch):
    oj.sweep("always-on", s=1, out="a.zarr")
    before = contents(".")
    monkeypatch.setattr(cluster, "__version__", "99")
    with pytest.raises(ValueError, match=f"worker has ottojax {oj.__version__}, and this is 99"):
        oj.sweep("always-on", s=2, out="a.zarr", overwrite=True, client=client)
    assert contents(".") == before


def test_workers_that_cannot_see_the_output_are_refused(client, tmp_path):
    with (
        pytest.raises(OSError, match="file system that they share"),
        cluster.workers(client, None, tmp_path / "absent"),
    ):
        pass


def test_workers_write_their_own_tiles_and_one_may_die(client, monkeypatch):
    axes = {"s": np.geomspace(0.1, 10, 40), "kappa": np.geomspace(0.1, 1, 20)}
    oj.sweep("four-stroke", **axes, out="local.zarr")
    before = set(client.run(os.getpid).values())
    victim = min(before)
    after_tile(monkeypatch, 5, lambda: os.kill(victim, signal.SIGKILL))
    monkeypatch.setattr(chunks.Chunks, "put", lambda *args: pytest.fail("the client wrote a tile"))
    oj.sweep("four-stroke", **axes, out="remote.zarr", client=client)
    assert victim not in client.run(os.getpid, on_error="ignore").values()
    assert contents("remote.zarr") == contents("local.zarr")
    assert sorted(os.listdir()) == ["local.zarr", "remote.zarr"]


def test_a_lost_scheduler_is_an_error_and_the_sweep_resumes(tmp_path, monkeypatch):
    axes = {"s": np.arange(800)}
    with (
        loopback(tmp_path, n_workers=1, processes=False, protocol="tcp") as client,
        monkeypatch.context() as patch,
    ):
        after_tile(patch, 3, client.shutdown)
        with pytest.raises(ConnectionError, match="scheduler was lost"):
            oj.sweep("always-on", **axes, out="a.zarr", client=client)
    oj.sweep("always-on", **axes, out="a.zarr")
    oj.sweep("always-on", **axes, out="b.zarr")
    assert contents("a.zarr") == contents("b.zarr")


def test_an_unreachable_scheduler_is_one_message_and_overwrites_nothing(cli, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    oj.sweep("always-on", s=1, out="a.zarr")
    before = contents(".")
    with socket.socket() as reserved:  # bound but not listening, so the port is ours and refuses
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        result = cli("sweep", "always-on", "--s", 2, "--out", "a.zarr", "--overwrite", "--scheduler", address)
    assert result == (2, "", f"Error: no Dask scheduler answered at {address} in 0.3 s\n")
    assert contents(".") == before


@pytest.mark.slow
def test_a_function_from_a_notebook_runs_on_workers(client, computed):
    cell = {"__name__": "__main__", "jnp": jax.numpy, "weights": jax.numpy.array([0.1, 0.7])}
    exec("def f(s, kappa): return {'v': jnp.sin(s * weights) / kappa}", cell)
    oj.sweep(cell["f"], **GRID, derivatives=True, out="remote.zarr", client=client)
    assert not computed
    oj.sweep(cell["f"], **GRID, derivatives=True, out="local.zarr")
    assert contents("remote.zarr") == contents("local.zarr")


def test_a_function_that_workers_lack_or_see_otherwise_is_refused(client, monkeypatch, tmp_path):
    (tmp_path / "only_here.py").write_text("def f(x): return x")
    monkeypatch.syspath_prepend(tmp_path)
    lock = threading.Lock()
    for function, message in [
        (importlib.import_module("only_here").f, "worker cannot load the function.*only_here"),
        (lambda x: x * os.getpid(), "something else on a Dask worker"),
        (lambda x: x + int(lock.locked()), "cannot be sent"),
    ]:
        with pytest.raises(ValueError, match=message):
            oj.sweep(function, x=1, out="a.zarr", client=client)
    assert not os.listdir()


def test_workers_on_one_node_divide_its_gpus(client):
    def pretend(gpus):
        from ottojax.grids.gpus import _settled

        _settled.clear()
        os.environ["CUDA_VISIBLE_DEVICES"] = gpus

    client.wait_for_workers(2)
    client.run(pretend, "0,1,2,3")
    oj.sweep("always-on", s=np.arange(800), client=client, device="cpu")
    names = ("CUDA_VISIBLE_DEVICES", "XLA_PYTHON_CLIENT_PREALLOCATE")
    found = client.run(lambda: [os.environ.get(name) for name in names])
    assert sorted(found.values()) == [["0,2", "false"], ["1,3", "false"]]
    assert [gpus.share(["1", "0"], rank, 3) for rank in range(3)] == [["0"], ["1"], ["0"]]

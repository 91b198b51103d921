import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ottojax.cli.app import COMMANDS
from tests import reference


def test_optimize_prints_json_with_the_field_names(cli):
    status, out, _ = cli("optimize", "four-stroke", "--s", 1, "--kappa", 0.1, "--json")
    found = json.loads(out)
    assert (status, found["converged"]) == (0, True)
    expected = np.array(reference.optimum("four-stroke", 1.0, 0.1), float)
    assert_allclose([found[key] for key in ("time", "excess", "s_hot", "s_cold")], expected, rtol=1e-12)


def test_optimize_prints_a_table_with_sensitivities(cli):
    status, out, _ = cli("optimize", "on-off", "--s", 1, "--kappa", 0.1, "--sensitivity")
    rows = dict(line.strip().rsplit(None, 1) for line in out.splitlines()[2:])
    assert status == 0
    assert_allclose(float(rows["time"]), float(reference.optimum("on-off", 1.0, 0.1)[0]), rtol=1e-11)
    assert_allclose(
        sum(float(value) for name, value in rows.items() if name.startswith("d ln")), 1, rtol=1e-10
    )


def test_optimize_takes_lists_and_closed_forms(cli):
    found = json.loads(cli("optimize", "always-on", "--s", f"0,{np.pi!r}", "--json")[1])
    assert_allclose(found["time"], [1, 2])
    assert len(cli("optimize", "floquet", "--s", "1:100:3")[1].splitlines()) == 2 + 3


def test_a_narrow_terminal_keeps_every_number_whole(cli):
    args = "optimize", "four-stroke", "--s", "1e-5,1e5", "--kappa", 0.1, "--sensitivity"
    assert set(cli(*args, columns=50)[1].split()) >= {x for x in cli(*args)[1].split() if x[0].isdigit()}


def test_an_unconverged_point_is_null_with_a_warning(cli):
    _, out, err = cli("optimize", "four-stroke", "--s", "1e300", "--kappa", 1, "--json")
    assert (json.loads(out)["time"], json.loads(out)["converged"]) == (None, False)
    assert "did not converge" in err


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ("diesel --s 1", "not one of four-stroke, floquet"),
        ("on-off --s 1", "kappa is missing"),
        ("on-off --s -1 --kappa 1", "s = -1.0 is outside"),
        ("floquet --s 1 --kappa 2", "kappa = 2.0 is outside"),
        ("floquet --s 1 --sensitivity", "needs --kappa"),
        ("floquet --s 1 --method optax", "method = 'optax'"),
        ("on-off --s abc --kappa 1", "abc"),
        ("on-off --s nan --kappa 1", "nan"),
        ("on-off --s 1:2:500 --kappa 0.1:1:500", "ottojax sweep"),
    ],
)
def test_bad_input_gives_one_message_and_status_2(cli, args, message):
    status, out, err = cli("optimize", *args.split())
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


@pytest.mark.parametrize("command", COMMANDS)
def test_every_help_has_an_example(cli, command):
    status, out, _ = cli(command, "--help")
    assert status == 0
    assert f"ottojax {command}" in out.split("Example")[1]


def test_help_imports_no_jax():
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "ottojax", "--help"], capture_output=True, text=True
    )
    imported = {line.split("|")[-1].strip() for line in run.stderr.splitlines()}
    assert "optimize" in run.stdout
    assert "typer" in imported
    assert not {"jax", "matplotlib", "xarray", "pint"} & imported


@pytest.fixture
def foreground():
    """A shell starts a background job with Ctrl-C ignored, and the processes of a test would inherit that."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
@pytest.mark.usefixtures("foreground")
def test_ctrl_c_leaves_no_traceback(tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "ottojax", "figures", "--out", tmp_path]
    with subprocess.Popen(command, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True) as process:
        next(line for line in process.stderr if "jax._src" in line)  # in the middle of importing JAX
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == 130


@pytest.mark.parametrize(
    "body",
    [
        "gc.callbacks.append(lambda *_: (gc.callbacks.clear(), press())); gc.collect(); work()",
        "try: press()\n    except KeyboardInterrupt: raise ImportError('initialization failed')",
    ],
    ids=["dropped by the garbage collector", "turned into another error"],
)
@pytest.mark.usefixtures("foreground")
def test_ctrl_c_cannot_be_lost(body):
    script = f"""
import gc, signal, time
from ottojax.cli.interrupts import exit_on_ctrl_c
press = lambda: signal.raise_signal(signal.SIGINT)
work = lambda: [time.sleep(0.1) for _ in range(600)]
with exit_on_ctrl_c():
    {body}
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (130, "")

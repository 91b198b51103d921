"""Every example in the README, the manual and the docstrings."""

import doctest
import importlib
import json
import math
import re
import runpy
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ottojax as oj
from tests import examples

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FIRST_PAGES = ("README.md", "tutorial.md", "machines.md")
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "ottojax").rglob("*.py"))
    if ">>>" in path.read_text(encoding="utf-8")
]


@pytest.fixture(autouse=True)
def as_a_user(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.numpy_dtype_promotion("standard"), warnings.catch_warnings():
        warnings.simplefilter("error", oj.machines.SecularWarning)
        warnings.simplefilter("error", oj.machines.FastDriveWarning)
        yield


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[] if page.name in FIRST_PAGES else pytest.mark.slow) for page in PAGES],
    ids=lambda page: page.name,
)
def test_page(page, cli):
    def command(arguments):
        status, _, error = cli(*arguments)
        assert status == 0, error

    text = page.read_text(encoding="utf-8")
    blocks, skipped = text.count("```") // 2, len(re.findall("^<!-- not run", text, re.MULTILINE))
    assert examples.run_page(page, command) == blocks - skipped


@pytest.mark.parametrize("name", MODULES)
def test_docstrings(name):
    namespace = {"jax": jax, "jnp": jnp, "np": np, "oj": oj, "control": oj.control, "machines": oj.machines}
    failed, attempted = doctest.testmod(importlib.import_module(name), extraglobs=namespace, verbose=False)
    assert not failed
    assert attempted == Path(sys.modules[name].__file__).read_text(encoding="utf-8").count(">>>")


@pytest.mark.slow
def test_a_fifth_engine_is_one_module_and_one_name():
    shutil.copytree(ROOT / "ottojax", "ottojax")
    examples.run_page(ROOT / "docs" / "contributing.md")
    names = Path("ottojax/engines/__init__.py")
    names.write_text(names.read_text().replace('"on-off")', '"on-off", "toy-engine")'))
    device = (ROOT / "ottojax/lab/examples/superconducting.toml").read_text(encoding="utf-8")
    Path("device.toml").write_text(
        device.split("[drive]")[0].replace("t2 =", "#") + '[drive]\ndelay = "0 s"', "utf-8"
    )
    script = """
import json, ottojax as oj
result = oj.compare("device.toml")
oj.figures.make(".", "table1")
print(json.dumps([
    float(oj.toy_engine.optimize(2.0).time),
    oj.sweep("toy-engine", s=[2.0], derivatives=True)["d_s"].item(),
    float(oj.sensitivity("toy-engine", s=3.0, kappa=1.0)["t_delay"]),
    result.engines["toy-engine"].time / (result.device.values["hot.t1"] + result.device.values["cold.t1"]),
]))
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert json.loads(run.stdout) == pytest.approx([3, 1, 0.75, 1])
    assert "Toy" in Path("table1_times.md").read_text(encoding="utf-8")


def test_a_new_kind_of_bath_is_one_file():
    """A qubit between that bath and a cold one is a process of four jumps, whose flows are known."""
    examples.run_page(ROOT / "docs" / "contributing.md")
    squeezed = runpy.run_path("ottojax/machines/baths/squeezed.py")["Squeezed"]
    x, cold = oj.machines.SIGMA_X, oj.machines.Bath("cold", math.inf, oj.machines.SIGMA_X, 0.3)

    def flows(r):
        return oj.machines.steady_state(2 * oj.machines.NUMBER, [squeezed("hot", 0.5, x, 0.1, r), cold], True)

    def cumulant_rate(field, r):
        quanta = jnp.cosh(2 * r) / math.expm1(1) + jnp.sinh(r) ** 2
        up, down = 0.1 * quanta, 0.1 * (quanta + 1)
        exchange = up * (down + 0.3 * jnp.exp(2 * field))
        return jnp.sqrt((up - down - 0.3) ** 2 / 4 + exchange) - (up + down + 0.3) / 2

    current = jax.grad(cumulant_rate)
    found = (
        flows(0.4).currents["hot"],
        flows(0.4).variances["hot"],
        jax.grad(lambda r: flows(r).currents["hot"])(0.4),
    )
    expected = current(0.0, 0.4), *jax.grad(current, (0, 1))(0.0, 0.4)
    np.testing.assert_allclose(found, expected, rtol=1e-12)
    # Squeezing breaks detailed balance. Without it, the heat that enters the cold bath has infinite entropy.
    assert np.isnan(flows(0.4).entropy_rate)
    assert flows(0.0).entropy_rate == math.inf


def test_the_citation_has_the_version():
    assert f"\nversion: {oj.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")

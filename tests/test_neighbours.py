"""ottojax beside other JAX code: what it imports, what it leaves alone, and which settings it follows."""

import ast
import cProfile
import gc
import re
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import astropy.units as astropy
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ottojax as oj
from ottojax import dynamics, machines
from ottojax.compiler import interrupts
from ottojax.machines import NUMBER, SIGMA_X, Bath, Stroke, steady_state

SOURCES = sorted(Path(oj.__file__).parent.rglob("*.py"))
# JAX's private modules, and what changes the whole process.
FORBIDDEN = re.compile(
    r"jax(lib)?(\.\w+)*\._[a-z]|gc\b|.*\.(clear_caches?|clear_backends|setprofile|settrace|monitoring)\b"
)


def dotted_names(source):
    """What a module imports, and the attributes that it reads."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Attribute):
            yield ast.unparse(node)


def forbidden_in(source):
    return set(filter(FORBIDDEN.match, dotted_names(source)))


@pytest.mark.parametrize(
    "line", ["from jax import _src", "import jax._src.core", "import gc", "jax.clear_caches()"]
)
def test_a_forbidden_name_would_be_noticed(line):
    assert forbidden_in(line)


def test_nothing_uses_private_jax_or_changes_the_whole_process():
    found = {str(path): forbidden_in(path.read_text(encoding="utf-8")) for path in SOURCES}
    assert {path: names for path, names in found.items() if names} == {}


@pytest.mark.slow
def test_the_main_job_runs_without_the_part_that_rests_on_jaxs_internals(tmp_path):
    script = """
import sys
sys.modules["ottojax.compiler.internals"] = None  # so that importing it fails
import ottojax as oj
print(oj.minimize(lambda x: x + 9 / x, 1.0, steps=0).converged)
print(all(oj.sweep(name, s=[2.0])["converged"] for name in ("always-on", "floquet")))
print(oj.four_stroke.optimize(1.0, 0.1).converged & oj.on_off.optimize(1.0, 0.1).converged)
from ottojax.cli import main
main()
"""
    command = [sys.executable, "-c", script, "figures", "--only", "table1", "--out", tmp_path]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert run.stdout.split()[:3] == ["True"] * 3
    assert list(tmp_path.rglob("table1*"))


def baths(rate=0.3):
    return [Bath("hot", 0.5, SIGMA_X, rate), Bath("cold", np.inf, SIGMA_X, 0.3)]


def looping_rate(omega):
    return jax.lax.fori_loop(0, 2, lambda _, rate: rate / 2, omega)


@pytest.mark.parametrize("rate", [machines.ohmic(0.1, 5.0), looping_rate], ids=["ohmic", "with a loop"])
def test_a_users_own_loop_is_not_traced_again_after_a_solve(rate):
    traces = []

    def step(total, x):
        traces.append(x)
        return total + x, None

    for _ in range(2):
        assert jax.lax.scan(step, jnp.zeros(()), jnp.arange(4.0))[0] == 6
        assert steady_state(NUMBER, baths(rate)).converged
    assert len(traces) == 1


def test_a_unit_is_refused_under_a_profiler_and_nothing_is_switched():
    states = []

    def rate(omega):
        states.append((sys.getprofile(), gc.isenabled()))
        return omega * (100 * astropy.MHz)

    with cProfile.Profile():
        before = sys.getprofile(), gc.isenabled()
        with pytest.raises(ValueError, match="MHz"):
            steady_state(NUMBER, baths(rate))
    assert set(states) == {before}


def test_ctrl_c_does_not_reach_a_solve_in_another_thread():
    def heat():
        stroke = Stroke(np.inf, NUMBER, baths()[1:])
        return machines.evolve(stroke, 2.0, [0, 1], method="iterative").heat["cold"]

    def solve_while_the_main_thread_stops():
        found.append(other.submit(heat).result())
        signal.raise_signal(signal.SIGINT)
        while not interrupts.is_interrupted(jnp.int32(0)):
            pass
        found.append(other.submit(heat).result())

    found = []
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with ThreadPoolExecutor(1) as other, pytest.raises(KeyboardInterrupt):
            interrupts.interruptibly(solve_while_the_main_thread_stops)
    finally:
        signal.signal(signal.SIGINT, before)
    assert found == [pytest.approx(np.expm1(-0.3 * 2), rel=1e-8)] * 2


def model(omega):
    return dynamics.build_model("always-on", dynamics.Hardware(omega, 1.0, 1.0, 3.0, 0.5), 0.2, 2.0, 0.1)


# Each takes one array, by way of the function that it is given.
CALLS = {
    "engine": lambda put: oj.always_on.optimize(put(2.0)),
    "minimize": lambda put: oj.minimize(lambda x, a: x + a / x, 1.0, args=(put(9.0),), steps=0),
    "hamiltonian": lambda put: steady_state(put(NUMBER), baths()),
    "number in a rate": lambda put: steady_state(NUMBER, baths(machines.ohmic(put(0.1), 5.0))),
    "initial state": lambda put: machines.evolve(Stroke(1.0, NUMBER, baths()), 0.5, put(np.array([0.0, 1]))),
    "model": lambda put: dynamics.limit_cycle(model(put(2.0))),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_result_is_on_the_device_that_an_argument_is_committed_to(name):
    second = jax.devices()[1]
    result = CALLS[name](lambda x: jax.device_put(x, second))
    assert set().union(*(x.devices() for x in jax.tree.leaves(result))) == {second}


def test_a_machine_gives_its_values_without_jit():
    with jax.disable_jit():
        run = machines.evolve(Stroke(1.0, NUMBER, baths()[1:]), 0.5, [0, 1])
    assert run.converged
    assert run.populations[1] == pytest.approx(np.exp(-0.3 * 0.5), rel=1e-12)


def test_a_machine_has_its_slope_without_jit():
    def population(rate):
        stroke = Stroke(1.0, NUMBER, [Bath("cold", np.inf, SIGMA_X, rate)])
        return machines.one_pass(stroke, [0, 1]).populations[1]

    with jax.disable_jit():
        assert jax.grad(population)(0.3) == pytest.approx(-np.exp(-0.3), rel=1e-10)

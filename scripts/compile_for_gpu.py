"""Compile every public array function for an A100, in both precisions, with no GPU. Nothing is run.

The eager cases of `ottojax check` are compiled too. Fails if one does not compile, if a root solver is more
than one kernel, or if an eager call asks the host whether to go on.
"""

import argparse
import os
import re
import sys
import time
from collections import Counter

os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"  # or the plugin would not load without a driver
os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import numpy as np
from jax.experimental import topologies

from scripts.array_functions import FUNCTIONS, ROOT_SOLVERS, arguments
from scripts.eager_calls import EAGER_CASES, asks_host, programs

POINTS = 2**20

# What XLA would otherwise ask the device.
A100 = {
    "cuda_compute_capability": "{ major: 8 }",
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 2039 * 10**9,
}

# Instructions that launch nothing themselves.
_FREE = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "while", "conditional", "call")


def count(program: str) -> tuple[int, int]:
    """The kernels and loops in a compiled program's text. A kernel inside a loop counts once."""
    bodies = dict(re.findall(r"^(ENTRY|%\S+) .*\{\n((?:.*\n)*?)\}", program, re.MULTILINE))
    found: Counter[str] = Counter()

    def visit(name: str) -> None:
        for operation, rest in re.findall(r" = .*? ([a-z][\w-]*)\((.*)", bodies[name]):
            found[operation] += 1
            if operation in ("while", "conditional", "call"):
                for callee in bodies.keys() & set(re.findall(r"%[\w.-]+", rest)):
                    visit(callee)

    visit("ENTRY")
    return sum(number for operation, number in found.items() if operation not in _FREE), found["while"]


def lowered(name: str, dtype: str, sharding: jax.NamedSharding) -> list[jax.stages.Lowered]:
    """A function's one program under `jit`, or all those of an eager call."""
    if name in EAGER_CASES:
        return [program.lower() for program in programs(EAGER_CASES[name], dtype, sharding)]
    return [jax.jit(FUNCTIONS[name]).lower(*arguments(FUNCTIONS[name], POINTS, dtype, sharding=sharding))]


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/run.py gpu", description=__doc__)
    parser.add_argument("names", nargs="*", help="compile only the functions whose name holds one of these")
    wanted = parser.parse_args().names
    known = [*FUNCTIONS, *EAGER_CASES]
    names = [name for name in known if not wanted or any(part in name for part in wanted)]
    if not names:
        parser.error(f"no function matches. They are: {', '.join(known)}")

    fields = " ".join(f"{key}: {value}" for key, value in A100.items())
    target = f'platform_name: "CUDA" gpu_device_info {{ {fields} }}'
    devices = topologies.get_topology_desc("A100", "cuda", target_config=target, topology="1x1x1").devices
    sharding = jax.NamedSharding(jax.sharding.Mesh(np.array(devices), "device"), jax.P())

    print(f"JAX {jax.__version__}, {POINTS:,} points, compiled for an A100 and not run")
    row = "{:40} {:8} {:>8} {:>6} {:>12} {:>11}".format
    print(row("function", "dtype", "kernels", "loops", "scratch, MB", "compile, s"))
    failures = []
    for name in names:
        for dtype in ("float32", "float64"):
            started = time.perf_counter()
            try:
                with jax.enable_x64(dtype == "float64"):
                    sources = lowered(name, dtype, sharding)
                    compiled = [source.compile() for source in sources]
            except Exception as error:  # whatever it is, the other functions still get their turn
                failures.append(f"{name} does not compile in {dtype}: {error}")
                print(row(name, dtype, "failed", "", "", ""), flush=True)
                continue
            kernels, loops = np.sum([count(program.as_text()) for program in compiled], axis=0)
            most_bytes = max(program.memory_analysis().temp_size_in_bytes for program in compiled)
            scratch = f"{most_bytes / 1e6:,.0f}"
            print(
                row(name, dtype, kernels, loops, scratch, f"{time.perf_counter() - started:.1f}"), flush=True
            )
            if name in ROOT_SOLVERS and (kernels, loops) != (1, 0):
                failures.append(f"{name} in {dtype} is {kernels} kernels and {loops} loops, not one kernel")
            if any(map(asks_host, sources)):
                failures.append(f"{name} in {dtype} asks the host whether to go on")
    sys.exit("\n".join(failures) or None)


if __name__ == "__main__":
    main()

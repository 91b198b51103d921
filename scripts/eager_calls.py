"""The programs that a call outside `jit` starts, for the GPU task and tests/test_lowering.py.

Such a call chooses XLA's options itself, and may listen for Ctrl-C, so a `jit` around it would hide both. It
cannot run where there is no GPU. So it runs on the CPU, and each of its programs is traced again for the GPU.
"""

import re
from unittest import mock

import jax
import numpy as np
from jax.sharding import Sharding

from ottojax.compiler.options import Tuned, is_staged
from ottojax.compiler.tracing import is_traced
from ottojax.grids.check.cases import CASES, Case

EAGER_CASES = {name: case for name, case in CASES.items() if case.is_eager}


def programs(case: Case, dtype: str, sharding: Sharding) -> list[jax.stages.Traced]:
    """Those that a case would start if its arrays had this sharding."""
    calls: list[tuple[Tuned[object], tuple[object, ...]]] = []
    run = Tuned.__call__

    def record(function: Tuned[object], *arguments: object) -> object:
        if not is_traced(arguments) and not is_staged():
            calls.append((function, arguments))
        return run(function, *arguments)

    def placed(leaf: object) -> object:
        if not isinstance(leaf, jax.Array | np.ndarray | np.generic):
            return leaf
        return jax.ShapeDtypeStruct(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), sharding=sharding)

    with mock.patch.object(Tuned, "__call__", record), jax.numpy_dtype_promotion("standard"):
        case.function(*jax.device_put([np.full(case.points, 0.5, dtype)] * 2))

    found = []
    for function, arguments in calls:
        shapes = jax.tree.map(placed, arguments)
        found.append(function.jitted_for(*shapes).trace(*shapes))
    return found


def asks_host(program: jax.stages.Lowered) -> bool:
    """Whether it waits for a yes or no from Python, as a loop that listens for Ctrl-C does."""
    return bool(re.search(r"custom_call @\w*callback.*-> tensor<i1>", program.as_text()))

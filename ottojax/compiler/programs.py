"""What a traced program shows without being compiled: which one it is, and what it costs.

Neither depends on the hardware, so any machine can resume a sweep.
"""

import hashlib
import math
import re
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from ottojax.compiler.lapack import SPLIT_WORK

# Programs are inspected on this many points. A prime, so that an array's size shows if it grows with them.
POINTS = 10_007

_TURNS = 30  # assumed of a loop whose length is not known

# jaxlib counts the work of an n × n matrix as at most these multiples of n³.
_LAPACK = {
    **dict.fromkeys(("cholesky", "lu", "triangular_solve"), 3),
    **dict.fromkeys(("eigh", "qr", "geqrf", "geqp3", "householder_product", "ormqr", "tridiagonal"), 16),
    **dict.fromkeys(("eig", "hessenberg", "schur", "svd"), 80),
}


class Cost(NamedTuple):
    """For each point, the most bytes that are held at once, and all that are written. Fusion is ignored."""

    memory: int
    work: int


def cost(program: Any) -> Cost:
    """Of a program that was traced on `POINTS` points."""
    known: dict[int, Cost] = {}

    def visit(jaxpr: Any) -> Cost:
        if id(jaxpr) in known:
            return known[id(jaxpr)]
        last_use = {id(atom): number for number, step in enumerate(jaxpr.eqns) for atom in step.invars}
        last_use |= {id(atom): len(jaxpr.eqns) for atom in jaxpr.outvars}
        freed = [0] * (len(jaxpr.eqns) + 1)
        held = peak = work = 0
        for number, step in enumerate(jaxpr.eqns):
            inner = [visit(_opened(part)) for part in _programs_in(tuple(step.params.values()))]
            written = sum(map(_bytes, step.outvars))
            for atom in step.outvars:
                freed[last_use.get(id(atom), number)] += _bytes(atom)
            turns = {"scan": step.params.get("length"), "while": _TURNS}.get(step.primitive.name, 1)
            work += turns * sum(part.work for part in inner) if inner else written
            peak = max(peak, held + written + max((part.memory for part in inner), default=0))
            held += written - freed[number]
        return known.setdefault(id(jaxpr), Cost(peak, work))

    return visit(_opened(program))


def digest(program: Any) -> str:
    """Equal for programs with the same operations and numbers, in any process and under any names."""
    known: dict[int, str] = {}

    def describe(part: Any) -> str:
        if _is_program(part):
            if id(part) not in known:
                known[id(part)] = _hash("\n".join(lines(part)).encode())
            return known[id(part)]
        if isinstance(part, tuple | list):
            return f"({','.join(map(describe, part))})"
        if isinstance(part, set | frozenset):
            return describe(sorted(map(describe, part)))
        if hasattr(part, "__array__") and not isinstance(part, type):
            is_key = jax.dtypes.issubdtype(part.dtype, jax.dtypes.prng_key)
            array = np.asarray(jax.random.key_data(part) if is_key else part)
            return f"{array.dtype}{array.shape}{_hash(array.tobytes())}"
        if callable(part) or hasattr(part, "call_wrapped"):
            return ""  # a rule for a transformation, and all have been applied
        return re.sub(r" at 0x\w+", "", repr(part))

    def lines(closed: Any) -> Iterator[str]:
        jaxpr, places = _opened(closed), dict[int, int]()

        def place(atom: Any) -> str:
            if isinstance(atom, core.Literal):
                return describe(atom.val if hasattr(atom.val, "dtype") else np.asarray(atom.val))
            return f"{places.setdefault(id(atom), len(places))}:{atom.aval.str_short()}"

        yield describe(getattr(closed, "consts", ()))
        yield " ".join(map(place, (*jaxpr.constvars, *jaxpr.invars)))
        for step in jaxpr.eqns:
            options = describe([item for item in sorted(step.params.items()) if item[0] != "name"])
            yield " ".join([step.primitive.name, options, *map(place, (*step.invars, *step.outvars))])
        yield " ".join(map(place, jaxpr.outvars))

    return _hash(describe(program).encode())[:16]


def calls_python(program: Any) -> bool:
    """Whether numbers come from a callback, whose code the program does not show."""
    callbacks = [step for step in _steps(program) if "callback" in step.primitive.name and step.outvars]
    functions = [getattr(step.params.get("callback"), "callback_func", None) for step in callbacks]
    # Equinox, and so Diffrax and Optimistix, call back only to raise an error.
    return not all(str(getattr(function, "__module__", "")).startswith("equinox.") for function in functions)


def unsplit_points(program: Any) -> int:
    """The most points at once for which jaxlib splits no call to LAPACK. Zero if it may split one point's.

    On a CPU, a split call holds a thread while it waits for others, so as many calls as cores wait for ever.
    """
    most = sys.maxsize
    for step in _steps(program):
        if factor := _LAPACK.get(step.primitive.name):
            shapes = [atom.aval.shape for atom in step.invars if atom.aval.ndim > 1]
            matrices = math.prod(shapes[0][:-2]) // POINTS
            side = max(max(shape[-2:]) for shape in shapes)
            if work := factor * matrices * side**3:
                most = min(most, max(SPLIT_WORK // work, int(matrices == 1)))
    return most


def _steps(program: Any) -> Iterator[Any]:
    seen, pending = set(), [program]
    while pending:
        jaxpr = _opened(pending.pop())
        for step in () if id(jaxpr) in seen else jaxpr.eqns:
            pending += _programs_in(tuple(step.params.values()))
            yield step
        seen.add(id(jaxpr))


def _hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _is_program(part: Any) -> bool:
    return isinstance(part, core.Jaxpr | core.ClosedJaxpr)


def _opened(program: Any) -> Any:
    return getattr(program, "jaxpr", program)


def _programs_in(part: Any) -> list[Any]:
    if isinstance(part, tuple | list):
        return [program for item in part for program in _programs_in(item)]
    return [part] if _is_program(part) else []


def _bytes(atom: Any) -> int:
    points, rest = divmod(math.prod(getattr(atom.aval, "shape", ())), POINTS)
    return 0 if rest else points * atom.aval.dtype.itemsize

"""A user's function as the subject of a sweep. It is traced once, and only that trace is ever run."""

import functools
import pickle
import re
import uuid
import warnings
from collections.abc import Callable, Collection, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from ottojax.arguments.checks import Domain
from ottojax.compiler.internals import programs
from ottojax.engines.description import Variable
from ottojax.grids import tiles
from ottojax.grids.kernel import Loader, Solver, partial_derivative
from ottojax.grids.subjects.accuracy import Solution
from ottojax.grids.subjects.batches import Batches, Point, rounded_up
from ottojax.grids.subjects.fields import CONVERGED, Field, Part, chosen, parts_of, require_new
from ottojax.grids.subjects.signature import by_position
from ottojax.machines import Evolution, Flows

_BATCH_MEMORY = 2**27  # bytes of intermediate results, for the points that are computed at once
_TILE_BYTES = 2**24  # of a tile's results
_TILE_WORK = 2**35  # bytes written in computing a tile: seconds on a CPU, which is what an interruption loses

_ANY = Domain(includes_lower=True, includes_upper=True)


class FunctionSubject:
    """A function of named scalars. It has the attributes of `EngineSubject`, and these.

    Attributes:
        slopes: For each stored derivative, the variable that it is of and the position of its axis.
        solutions: The machines' results within its own.
    """

    format_version = 2

    def __init__(
        self,
        function: Callable[..., Any],
        axes: tuple[str, ...],
        dtype: str,
        derivatives: bool,
        wanted: tuple[str, ...] | None,
    ) -> None:
        self._request = (function, axes, dtype, derivatives, wanted)
        inner = getattr(function, "func", function)
        self.name = re.sub(r"\W", "", getattr(inner, "__name__", type(inner).__name__))
        names, call = by_position(function, axes)
        self.parameters = tuple(Variable(name, name, name, _ANY) for name in names)
        scalars = [jax.ShapeDtypeStruct((), dtype)] * len(names)
        with jax.enable_x64(dtype == "float64"):
            whole, shapes = _trace(call, scalars)
            parts, flags = parts_of(shapes, names, dtype)
            self.fields, self.slopes, left_out = _stored(parts, names, derivatives, wanted)
            self.solutions = _solutions(shapes, parts)
            steps = [_values(whole, parts, [name for name in self.fields if name in parts], flags)]
            if self.slopes:  # a program of their own, so that asking for them changes no value
                steps.append(_derivatives(whole, parts, self.slopes, scalars))
            self.identity = [dtype, [(name, f.dtype.name, f.shape) for name, f in self.fields.items()]]
            key, memory, work, unsplit = programs.survey(steps, len(names), dtype, repr(self.identity))
        self._digest = key.digest[:16]
        # What Python code computes cannot be known, so such a sweep is never taken for an earlier one.
        program = uuid.uuid4().hex[:16] if key.hidden else self._digest
        self.attributes = {"function": self.name, "program": program}
        self.attributes |= {"left_out": " ".join(left_out)} if left_out else {}

        results = sum(field.bytes for field in self.fields.values())
        self.tile_points = max(1, min(tiles.TILE_POINTS, _TILE_BYTES // results, _TILE_WORK // work))
        self.working_memory = memory if memory > _BATCH_MEMORY else 0
        size = max(1, _BATCH_MEMORY // memory)
        self._on_gpu = Batches(key, size, steps)
        self._on_cpu = Batches(key, max(1, min(size, unsplit)), steps, alone=not unsplit)
        # Batches that small keep only one core busy.
        room = 2 * _BATCH_MEMORY // (unsplit * memory + self.tile_points * results)
        self.cpu_threads = room if unsplit else 0

    def keeping(self, variables: Iterable[str]) -> "FunctionSubject":
        """The same function with other variables."""
        return FunctionSubject(*self._request[:-1], tuple(variables))

    def older_variables(self, stored: Collection[str]) -> list[str]:
        """Its variables, less the extras that are not among these and were not asked for by name."""
        wanted = self._request[-1] or ()
        return [name for name, f in self.fields.items() if not f.is_extra or name in stored or name in wanted]

    def length(self, points: int) -> int:
        """The length of the flat arrays that hold a tile of this many points."""
        return rounded_up(points)

    def loader(self, platform: str, remote: bool) -> Loader:
        """What gives the solver in the process that computes."""
        batches = self._on_cpu if platform == "cpu" else self._on_gpu
        if not remote:
            return lambda: batches.solve
        import cloudpickle  # comes with Dask, and takes a notebook's functions by value

        try:
            parcel = cloudpickle.dumps(self._request)
        except Exception as error:
            raise ValueError(f"the function cannot be sent to Dask workers: {error}") from error
        return functools.partial(_unpacked, parcel, platform, self._digest, self.attributes["program"])


@functools.lru_cache(8)
def _unpacked(parcel: bytes, platform: str, digest: str, program: str) -> Solver:
    """On a worker: the client's function, traced anew. `program` only keeps callbacks out of the cache."""
    try:
        with jax.enable_x64(True):  # or captured arrays would be rounded
            request = pickle.loads(parcel)
    except Exception as error:
        raise ValueError(
            f"a Dask worker cannot load the function: {error!r}. Its modules must be installed there too"
        ) from error
    subject = FunctionSubject(*request)
    if subject._digest != digest:
        raise ValueError(
            "the function computes something else on a Dask worker. The modules and files that it uses, "
            "and JAX's version and settings, must be the same there"
        )
    return subject.loader(platform, remote=False)()


def _trace(call: Callable[..., Any], scalars: list[Any]) -> tuple[Callable[..., list[Array]], Any]:
    """The function as it is now, giving the leaves of its result, and their shapes in its structure."""
    try:
        leaves, shapes, captured = programs.record(call, *scalars)
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            "sweep needs a function that works under jax.jit: use jax.numpy for math and numpy, and "
            f"jnp.where for if. {str(error).splitlines()[0]}"
        ) from error
    if scalars[0].dtype == np.float64 and any(map(_is_rounded, captured)):
        warnings.warn(
            "the function captures float32 arrays, so this float64 sweep has about 7 digits. Make them with "
            'NumPy, or after jax.config.update("jax_enable_x64", True)',
            stacklevel=1,
        )
    return leaves, shapes


def _is_rounded(array: Any) -> bool:
    """Whether an array in single precision uses its last bits, as ±1 and ½ do not."""
    if array.dtype not in (np.float32, np.complex64):
        return False
    values = np.ravel(array).view(np.float32)
    return bool((values[np.isfinite(values)].view(np.uint32) & 0xFF).any())


# These attributes of a machine's result are cautions and no results, so they get no derivatives.
_CAUTIONS = ("secular_ratio", "drive_ratio", "local_power", "current_error")


def _stored(
    parts: dict[str, Part], axes: list[str], derivatives: bool, wanted: tuple[str, ...] | None
) -> tuple[dict[str, Field], dict[str, tuple[str, int]], list[str]]:
    """The variables, what each derivative among them is of and in, and the matrices that are left out."""
    every = {name: part.field for name, part in parts.items()}
    slopes = {}
    for name, part in parts.items() if derivatives else ():
        is_smooth = part.field.dtype.kind == "f" and not (part.field.is_extra and name.endswith(_CAUTIONS))
        for position, axis in enumerate(axes if is_smooth else ()):
            slope = part.field._replace(long_name=f"derivative of {name} in {axis}")
            key = f"d_{name}_d_{axis}"
            require_new(key, slope, every, axes)
            every[key], slopes[key] = slope._replace(groups=(name, *slope.groups)), (name, position)
    if not every:
        raise ValueError("the function returns nothing to store")
    if wanted is not None:
        kept = chosen(every, wanted)
    else:  # a state would be hundreds of times larger than all else
        kept = {name: field for name, field in every.items() if len(field.shape) < 2}
        if all(field.is_extra for field in kept.values()):
            kept = every
    left_out = [name for name in parts if name not in kept] if wanted is None else []
    return kept | {"converged": CONVERGED}, {key: slopes[key] for key in slopes if key in kept}, left_out


def _solutions(result: PyTree, parts: dict[str, Part]) -> list[Solution]:
    found = []
    for path, node in jax.tree.leaves_with_path(result, lambda node: isinstance(node, Flows | Evolution)):
        if isinstance(node, Flows | Evolution):
            by_field: dict[str, list[str]] = {}
            for name, part in parts.items():
                if part.path[: len(path)] == path:
                    by_field.setdefault(part.path[len(path)].name, []).append(name)
            found.append(Solution(by_field))
    return found


def _read(parts: dict[str, Part], leaves: list[Array]) -> dict[str, Array]:
    def read(part: Part) -> Array:
        leaf = jnp.asarray(leaves[part.leaf])
        return (leaf.imag if part.imaginary else leaf.real if jnp.iscomplexobj(leaf) else leaf).astype(
            part.field.dtype
        )

    return {name: read(part) for name, part in parts.items()}


def _blanked(x: Array, field: Field, point: tuple[Array, ...]) -> Array:
    """Blank where a value of an axis is NaN or masked, whatever the function made of it."""
    missing = functools.reduce(jnp.logical_or, map(jnp.isnan, point))
    return jnp.where(missing, jnp.full_like(x, field.blank("bad input")), x)


def _values(
    whole: Callable[..., list[Array]], parts: dict[str, Part], kept: list[str], flags: list[int]
) -> Point:
    def values(*point: Array) -> dict[str, Array]:
        leaves = whole(*point)
        results = _read({name: parts[name] for name in kept}, leaves)
        signs = [leaves[flag] for flag in flags]
        if not flags:
            signs += [~jnp.isnan(x) for x in results.values()]
            signs += [leaves[part.leaf] == 0 for part in parts.values() if part.field.is_status]
        converged = functools.reduce(jnp.logical_and, map(jnp.all, signs), jnp.array(True))
        blanked = {name: _blanked(x, parts[name].field, point) for name, x in results.items()}
        return blanked | {"converged": _blanked(converged, CONVERGED, point)}

    return values


def _derivatives(
    whole: Callable[..., list[Array]],
    parts: dict[str, Part],
    slopes: dict[str, tuple[str, int]],
    scalars: list[Any],
) -> Point:
    def values(*point: Array) -> dict[str, Array]:
        return _read({name: parts[name] for name, _ in slopes.values()}, whole(*point))

    def derivatives(mode: Callable[..., Point], *point: Array) -> dict[str, Array]:
        found = {
            position: mode(values, position)(*point) for position in sorted({p for _, p in slopes.values()})
        }
        return {
            key: _blanked(found[position][name], parts[name].field, point)
            for key, (name, position) in slopes.items()
        }

    forward = functools.partial(derivatives, partial_derivative)
    return forward if programs.runs_forward(forward, *scalars) else functools.partial(derivatives, jax.jacrev)

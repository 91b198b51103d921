"""The strokes that a user writes down. Concrete values are checked here, as they are given."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike

from ottojax.arguments.checks import NON_NEGATIVE, UP_TO_INFINITY, Domain, is_traced
from ottojax.arguments.functions import written_for_jax
from ottojax.machines.baths.base import AbstractBath
from ottojax.machines.baths.secular import Bath as Bath  # the path in released pickles
from ottojax.machines.fields import Described, StatedDims, real, scalar, sequence
from ottojax.machines.shapes import Number, Operator

ABOVE_ZERO = Domain(0.0, math.inf, includes_upper=True)


@dataclasses.dataclass(frozen=True, eq=False)
class Stroke(Described):
    """A stretch of time with one Hamiltonian and one set of baths. Between strokes, both change at once.

    Attributes:
        duration: From 0 to `math.inf`, for a machine that runs continuously.
        hamiltonian: A Hermitian matrix, as an array or a QuTiP object. Or a function of the time since the
            stroke began, written with `jax.numpy`.
        baths: The baths in contact.

    Examples:
        >>> ramp = machines.Stroke(2.0, lambda t: (5 - t) * machines.NUMBER)
    """

    duration: Number
    hamiltonian: Operator
    baths: Sequence[AbstractBath] = ()

    def __post_init__(self, _dims: StatedDims) -> None:
        duration = scalar("duration", self.duration, UP_TO_INFINITY)
        baths: tuple[AbstractBath, ...] = sequence("baths", self.baths, (AbstractBath,), "Bath")
        vars(self).update(duration=duration, baths=baths)
        self._read_operators(_dims, hamiltonian="the hamiltonian")


class Steps:
    """Many like strokes, which are built side by side. Unlike a list, they cost `jit` no more than one.

    Args:
        stroke: Makes one stroke, as `stroke(duration, **controls)` with a number for each control.
        durations: One for each step, or one for all.
        **controls: For each control, its value in each step.

    Examples:
        >>> stroke = lambda duration, u: machines.Stroke(duration, u * machines.SIGMA_Z)
        >>> len(machines.Steps(stroke, 0.1, u=np.linspace(1, 2, 1000)))
        1000
    """

    def __init__(self, stroke: Callable[..., Stroke], durations: ArrayLike, /, **controls: ArrayLike) -> None:
        if not callable(stroke):
            raise ValueError(f"stroke = {stroke!r} is not a function that makes a Stroke")
        self.stroke, self.durations = stroke, real("durations", durations)
        self.controls = {name: real(name, values) for name, values in controls.items()}
        NON_NEGATIVE.require("durations", self.durations)
        shapes = {name: np.shape(x) for name, x in {"durations": self.durations, **self.controls}.items()}
        lengths = set(shapes.values()) - {()}
        if len(lengths) != 1 or len(shape := lengths.pop()) != 1 or shape == (0,):
            given = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
            raise ValueError(f"steps need arrays of one length, but the shapes are: {given}")
        self._count = shape[0]

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int | Array) -> Stroke:
        if not is_traced(index):
            index = range(self._count)[index]
        library = jnp if is_traced(index) else np
        duration, controls = jax.tree.map(
            lambda x: (x if is_traced(x) else library.asarray(x))[index] if np.ndim(x) else x,
            (self.durations, self.controls),
        )
        arguments = " and, by name, ".join(filter(None, ["a duration", ", ".join(controls)]))
        with (
            written_for_jax("the stroke function", arguments)
            if is_traced(index)
            else contextlib.nullcontext()
        ):
            stroke = self.stroke(duration, **controls)
        if not isinstance(stroke, Stroke):
            raise ValueError(f"the stroke function gave {type(stroke).__name__}, not a Stroke")
        return stroke

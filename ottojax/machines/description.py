"""The strokes and channels that a user writes down. Concrete values are checked here, as they are given."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike

from ottojax.arguments.checks import NON_NEGATIVE, UP_TO_INFINITY, Domain, Numbers, as_real, is_traced
from ottojax.arguments.forms import forms_in
from ottojax.arguments.functions import written_for_jax
from ottojax.arguments.operators import OperatorLike, hermitian, is_function, members
from ottojax.machines.baths.base import AbstractBath
from ottojax.machines.baths.heat import Bath as Bath  # the path in released pickles
from ottojax.machines.baths.kraus import trace_preserving
from ottojax.machines.fields import Described, StatedDims, Structure, real, scalar, sequence
from ottojax.machines.shapes import Number, Operator

ABOVE_ZERO = Domain(0.0, math.inf, includes_upper=True)


@dataclasses.dataclass(frozen=True, eq=False)
class Stroke(Described):
    """A stretch of time with one Hamiltonian and one set of baths. Between strokes, both change at once.

    Attributes:
        duration: From 0 to `math.inf`, for a machine that runs continuously.
        hamiltonian: A Hermitian matrix, as an array or a QuTiP object, or a form of `quadratures`. Or a
            function of the time since the stroke began, written with `jax.numpy`.
        baths: The baths in contact.
        breakpoints: Times since the stroke began at which a time step must end, as `jump_ts` is in Diffrax.
            Name the middle of a pulse that is [too narrow for the scan](machines.md#narrow-features), or a
            jump that no formula shows. Derivatives then take that jump to move as its breakpoint does.

    Examples:
        >>> ramp = machines.Stroke(2.0, lambda t: (5 - t) * machines.NUMBER)
    """

    duration: Number
    hamiltonian: Operator
    baths: Sequence[AbstractBath] = ()
    _: dataclasses.KW_ONLY
    breakpoints: ArrayLike | Sequence[ArrayLike] | None = None

    def __post_init__(self, _dims: StatedDims) -> None:
        duration = scalar("duration", self.duration, UP_TO_INFINITY)
        baths: tuple[AbstractBath, ...] = sequence("baths", self.baths, (AbstractBath,), "Bath")
        vars(self).update(duration=duration, baths=baths, breakpoints=_times(self.breakpoints))
        if self.breakpoints is None:
            del vars(self)["breakpoints"]
        self._read_operators(_dims, {"hamiltonian": ("the hamiltonian", hermitian)})

    def _flatten(self) -> tuple[list[tuple[jax.tree_util.GetAttrKey, object]], Structure]:
        """Breakpoints are a leaf only if there are any, so that a saved search still knows its stroke."""
        leaves, structure = super()._flatten()
        return leaves if "breakpoints" in vars(self) else leaves[:-1], structure


def _times(breakpoints: object) -> Numbers | None:
    """Breakpoints as one flat array, or None if there are none. Those past the end do nothing."""
    if breakpoints is None:
        return None
    times = as_real("breakpoints", breakpoints)
    if times.ndim > 1:
        raise ValueError(f"breakpoints has shape {times.shape}, but must be a time or a list of times")
    UP_TO_INFINITY.require("breakpoints", times)
    if not is_traced(times) and np.isnan(times).any():
        raise ValueError("breakpoints holds NaN where a time belongs")
    return 1.0 * times.reshape(-1) if times.size else None


@dataclasses.dataclass(frozen=True, eq=False)
class Channel(Described):
    r"""A step of no duration, $\rho \to \sum_k K_k \rho K_k^\dagger$: a gate, an unread measurement, a reset.

    Attributes:
        kraus: One unitary matrix, or a list of matrices with Σ K†K = 1. That may be off by 1e-9 for each
            level, or by 1e-5 in float32, and the trace is still kept.
        name: Of the account that its heat goes to. Without one, the energy that it changes is work.
        beta: The inverse temperature that it stands for. With a name and without this, the entropy rate is
            NaN.
        hamiltonian: With a name, the matrix whose change is the heat.

    Examples:
        >>> flip = machines.Channel(machines.SIGMA_X)
        >>> ground = [[[1, 0], [0, 0]], [[0, 1], [0, 0]]]
        >>> reset = machines.Channel(ground, "cold", beta=np.inf, hamiltonian=2 * machines.NUMBER)
        >>> flows = machines.limit_cycle([flip, machines.Stroke(4.0, 2 * machines.NUMBER), reset])
        >>> print(f"{flows.currents['cold']:.2f} {flows.mode}")
        -0.50 heater
    """

    kraus: OperatorLike
    name: str | None = None
    _: dataclasses.KW_ONLY
    beta: Number | None = None
    hamiltonian: OperatorLike | None = None

    def __post_init__(self, _dims: StatedDims) -> None:
        if not isinstance(self.name, str | None):
            raise ValueError(f"a channel's name must be text, not {self.name!r}")
        if self.name is None and self.beta is not None:
            raise ValueError("a channel with a beta exchanges heat, so it needs a name for its account")
        if self.name is not None and self.hamiltonian is None:
            raise ValueError(f"channel {self.name!r} needs a hamiltonian, whose change is its heat")
        if self.beta is not None:
            vars(self).update(beta=scalar(self.called("beta"), self.beta, UP_TO_INFINITY))
        checks = {"kraus": (self.called("the Kraus operators"), trace_preserving)}
        if self.hamiltonian is not None:
            checks["hamiltonian"] = self.called("the hamiltonian"), hermitian
        for field, (name, _) in checks.items():
            if forms_in(getattr(self, field)):
                raise ValueError(f"{name} must be matrices. Write a gate on oscillators as a short Stroke")
            if any(is_function(name, item) for item in members(getattr(self, field))):
                raise ValueError(f"{name} cannot depend on time, since a channel takes none")
        self._read_operators(_dims, checks)

    def called(self, what: str) -> str:
        """A field's name in a message."""
        return f"{what} of {'a channel' if self.name is None else f'channel {self.name!r}'}"


Step = Stroke | Channel


class Steps:
    """Many like strokes, which are built side by side. Unlike a list, they cost `jit` no more than one.

    Args:
        stroke: Makes one stroke, as `stroke(duration, **controls)` with a number for each control. It
            may also give a `Channel`, or a list of both.
        durations: One for each step, or one for all.
        **controls: For each control, its value in each step.

    Examples:
        >>> stroke = lambda duration, u: machines.Stroke(duration, u * machines.SIGMA_Z)
        >>> len(machines.Steps(stroke, 0.1, u=np.linspace(1, 2, 1000)))
        1000
    """

    def __init__(
        self, stroke: Callable[..., Step | Sequence[Step]], durations: ArrayLike, /, **controls: ArrayLike
    ) -> None:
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

    def __getitem__(self, index: int | Array) -> Step | Sequence[Step]:
        if not is_traced(index):
            index = range(self._count)[index]
        library = jnp if is_traced(index) else np
        duration, controls = jax.tree.map(
            lambda x: (x if is_traced(x) else library.asarray(x))[index] if np.ndim(x) else x,
            (self.durations, self.controls),
        )
        arguments = " and, by name, ".join(filter(None, ["a duration", ", ".join(controls)]))
        with (
            written_for_jax("the stroke function", self.stroke, arguments)
            if is_traced(index)
            else contextlib.nullcontext()
        ):
            stroke = self.stroke(duration, **controls)
        steps_in(stroke)
        return stroke


def steps_in(made: object) -> tuple[Step, ...]:
    """The strokes and channels that a stroke function gave."""
    found = tuple(made) if isinstance(made, list | tuple) and made else (made,)
    for step in found:
        if not isinstance(step, Step):
            raise ValueError(f"the stroke function gave {type(step).__name__}, not a Stroke")
    return found

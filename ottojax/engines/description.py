"""What grids, figures, the lab and the command line know about an engine."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from jax import Array

from ottojax.arguments.checks import POSITIVE, UP_TO_ONE, Domain, choose, require_names


@dataclass(frozen=True)
class Variable:
    """A parameter or an output.

    Attributes:
        name: Its name as an argument, a result field, a flag and a stored variable.
        meaning: A few words for tables and file attributes.
        symbol: LaTeX, without dollar signs.
        domain: The values that it may take.
        is_time: Whether it is a time in physical units.
    """

    name: str
    meaning: str
    symbol: str
    domain: Domain = POSITIVE
    is_time: bool = False


KAPPA = Variable("kappa", "symmetry of the relaxation times", r"\kappa", UP_TO_ONE)
TAU_HOT = Variable("tau_hot", "hot relaxation time", r"\tau_h", is_time=True)
TAU_COLD = Variable("tau_cold", "cold relaxation time", r"\tau_c", is_time=True)
TIME = Variable("time", "characteristic time T*/(tau_hot + tau_cold)", "S")
EXCESS = Variable("excess", "time minus its floor", r"S - S_\mathrm{floor}")


class Hardware(NamedTuple):
    """A device as one engine sees it. Frequencies are angular, in the inverse of the unit of time."""

    omega_hot: Any
    omega_cold: Any
    tau_hot: Any
    tau_cold: Any
    drive: Any


@dataclass(frozen=True)
class Condition:
    """An assumption of a model: `ratio`, elementwise on NumPy arrays, is much less than 1 where it holds."""

    statement: str
    ratio: Callable[[Hardware], Any]


# Every engine's master equation assumes this.
WEAK_DAMPING = Condition(
    "each qubit relaxes far more slowly than it oscillates",
    lambda device: 1 / np.minimum(device.omega_hot * device.tau_hot, device.omega_cold * device.tau_cold),
)


@dataclass(frozen=True)
class Drive:
    """The value in a device file's `[drive]` table that sets an engine's speed.

    Attributes:
        key: Its key in the table.
        kind: Its dimension.
        operation: Gives the third argument of `optimize_physical`.
    """

    key: str
    kind: Literal["time", "frequency"]
    operation: Callable[[Hardware], Any]


@dataclass(frozen=True)
class Engine:
    """One engine, described once.

    Attributes:
        name: As on the command line.
        title: As at the start of a sentence.
        formula: S in LaTeX.
        definitions: The formula's dimensionless variables in LaTeX.
        parameters: The arguments of `optimize`, in order. The first is `s`.
        durations: The fields of its result besides `time`, `excess` and `converged`.
        methods: The values of its `method` argument, default first. Empty for a closed form.
        optimize: The dimensionless optimum.
        operation: The argument of `optimize_physical` after `tau_hot` and `tau_cold`.
        physical_durations: The fields of its result besides `time` and `converged`.
        optimize_physical: The optimum in physical variables.
        drive: How a device sets the operation.
        conditions: Where the model holds.
        branch: If S has poles, a function of `s` that changes its value at each, so that plots can
            break there. The engine's operation must then be `s` itself.
        with_dephasing: If dephasing slows it, the function of `dynamics` that gives T* and its durations
            from both relaxation times, the drive and the dephasing rate.
        with_best_pulse: Likewise, with the length of its pulse optimised too.
        overtakes: The engine with the same drive that it beats below some Rabi frequency.
    """

    name: str
    title: str
    formula: str
    definitions: str
    parameters: tuple[Variable, ...]
    optimize: Callable[..., Any]
    operation: Variable
    optimize_physical: Callable[..., Any]
    drive: Drive
    durations: tuple[Variable, ...] = ()
    physical_durations: tuple[Variable, ...] = ()
    methods: tuple[str, ...] = ()
    conditions: tuple[Condition, ...] = ()
    branch: Callable[[Any], Any] | None = None
    with_dephasing: str | None = None
    with_best_pulse: str | None = None
    overtakes: str | None = None

    @property
    def outputs(self) -> tuple[Variable, ...]:
        """The numbers in the result of `optimize`, in order."""
        return (TIME, EXCESS, *self.durations)

    @property
    def physical_parameters(self) -> tuple[Variable, ...]:
        """The arguments of `optimize_physical`, in order."""
        return (TAU_HOT, TAU_COLD, self.operation)

    def method(self, requested: str | None = None) -> str:
        """The name of the method that `solve` uses."""
        if self.methods:
            return self.methods[0] if requested is None else choose("method", requested, self.methods)
        if requested not in (None, "closed-form"):
            raise ValueError(
                f"method = {requested!r} does not apply: the {self.name} engine has no duration to optimise"
            )
        return "closed-form"

    def arguments(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """The engine's parameters, in order, out of named values in which None means not given."""
        given = {name: value for name, value in given.items() if value is not None}
        names = [parameter.name for parameter in self.parameters]
        require_names(f"the {self.name} engine takes {' and '.join(names)}", given, names)
        return {name: given[name] for name in names}

    def solve(self, *values: Any, method: str | None = None) -> Any:
        """`optimize`, with one signature for every engine."""
        method = self.method(method)
        return self.optimize(*values, method=method) if self.methods else self.optimize(*values)


class ClosedForm(NamedTuple):
    """The result for an engine with no free duration.

    Attributes:
        time: S.
        excess: S minus its floor.
        converged: Whether the value can be trusted.
    """

    time: Array
    excess: Array
    converged: Array


class PhysicalClosedForm(NamedTuple):
    """The result in physical variables for an engine with no free duration.

    Attributes:
        time: T*.
        converged: Whether the value can be trusted.
    """

    time: Array
    converged: Array

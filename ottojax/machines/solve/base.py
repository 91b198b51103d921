"""What every solver provides, and the one way from a machine to a result."""

import abc
import dataclasses
from typing import Generic, TypeVar

import numpy as np
from jax import Array

from ottojax.compiler.options import jit_long
from ottojax.compiler.promotion import with_standard_promotion
from ottojax.compiler.quick import jit_small
from ottojax.machines.flows import Flows
from ottojax.machines.machine import Machine
from ottojax.machines.shapes import Number, Scalar
from ottojax.machines.solve import diagnosis
from ottojax.machines.solve.options import check_tolerance
from ottojax.machines.trajectories import Evolution

Result = TypeVar("Result", Flows, Evolution)


@dataclasses.dataclass(frozen=True)
class AbstractSolver(abc.ABC, Generic[Result]):
    """A question to a machine. Its fields are the options that change the compiled program."""

    @abc.abstractmethod
    def solve(self, machine: Machine, tolerance: Scalar, *given: Array) -> Result:
        """The result, with each account's position in place of its name. This is compiled."""

    @abc.abstractmethod
    def is_small(self, machine: Machine, *given: Array | np.ndarray) -> bool:
        """Whether one solve is so little work that a user would rather not wait for fast code."""

    def __call__(self, machine: Machine, tolerance: Number | None, *given: Array | np.ndarray) -> Result:
        compiled = _quickly if self.is_small(machine, *given) else _thoroughly
        # Names stay out of the program, so that another name needs no other program.
        checked = check_tolerance(machine, tolerance)
        result = _named(compiled(self, machine, checked, *given), machine.names)
        diagnosis.explain(machine, result, checked)
        return result


def _named(result: Result, names: tuple[str, ...]) -> Result:
    """Every dictionary of a result is by account. JAX would put their names in order too."""
    fields = {field: getattr(result, field) for field in (*result._fields, *result._extras)}
    return result._replace(
        **{
            field: dict(sorted((names[account], x) for account, x in value.items()))
            for field, value in fields.items()
            if isinstance(value, dict)
        }
    )


@with_standard_promotion
def _solve(solver: AbstractSolver[Result], machine: Machine, tolerance: Scalar, *given: Array) -> Result:
    return solver.solve(machine, tolerance, *given)


_quickly = jit_small(_solve)
_thoroughly = jit_long(_solve, static_argnums=0)

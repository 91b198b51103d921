"""What every solver provides, and the one way from a machine to a result."""

import abc
import dataclasses
import functools
from typing import Generic, TypeVar

import jax
from jaxtyping import PyTree

from ottojax.compiler.internals.devices import on_any_mesh
from ottojax.compiler.internals.products import unfolded
from ottojax.compiler.internals.quick import jit_small
from ottojax.compiler.interrupts import interruptibly
from ottojax.compiler.meshes import committed
from ottojax.compiler.options import jit_long, jit_products
from ottojax.compiler.promotion import with_standard_promotion
from ottojax.machines.flows import Flows
from ottojax.machines.machine import Machine
from ottojax.machines.oscillators.units import with_units
from ottojax.machines.shapes import Number, Scalar
from ottojax.machines.solve import diagnosis
from ottojax.machines.solve.options import check_tolerance
from ottojax.machines.trajectories import Evolution
from ottojax.numerics.algebra.krylov import Effort

Result = TypeVar("Result", Flows, Evolution)


@dataclasses.dataclass(frozen=True)
class AbstractSolver(abc.ABC, Generic[Result]):
    """A question to a machine. Its fields are the options that change the compiled program."""

    @abc.abstractmethod
    def solve(self, machine: Machine, tolerance: Scalar, *given: PyTree) -> Result:
        """The result, with each account's position in place of its name. This is compiled."""

    def is_small(self, machine: Machine, *given: PyTree) -> bool:
        """Whether one solve is so little work that a user would rather not wait for fast code."""
        return False

    def iterations(self) -> Effort | None:
        """How a large machine is iterated. None if its generator is built."""
        return None

    def __call__(self, machine: Machine, tolerance: Number | None, *given: PyTree) -> Result:
        tolerance = check_tolerance(machine, tolerance)
        result = self.solved(machine, tolerance, *given)
        diagnosis.explain(machine, result, tolerance)
        return result

    def solved(self, machine: Machine, tolerance: Number, *given: PyTree) -> Result:
        """The result by name, for a checked tolerance, without the errors and warnings that it calls for."""
        effort = self.iterations()
        compiled = _by_products if effort else _quickly if self.is_small(machine, *given) else _thoroughly
        run = functools.partial(compiled, self, machine, committed(tolerance, machine.device), *given)
        # The user's functions are traced by now, so `jax.disable_jit` would show none of their values. It
        # would only make the solver's loops take minutes.
        with jax.disable_jit(False):
            result = interruptibly(run) if effort and effort.interruptible else run()
        # Names stay out of the program, so that another name needs no other program.
        return _named(result, machine.names)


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


@functools.partial(on_any_mesh, static_argnums=(0,))
@with_standard_promotion
def _solve(solver: AbstractSolver[Result], machine: Machine, tolerance: Scalar, *given: PyTree) -> Result:
    if solver.iterations():
        machine = jax.tree.map(unfolded, machine)
    if machine.modes:
        machine = with_units(machine)
    return solver.solve(machine, tolerance, *given)


_quickly = jit_small(_solve)
_thoroughly = jit_long(_solve, static_argnums=0)
_by_products = jit_products(_solve, static_argnums=0)

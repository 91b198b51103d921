"""The limit cycle of the Floquet–Markov equation. In the basis of the modes it is a steady state."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from ottojax.compiler import stacks
from ottojax.compiler.derivatives import differentiated_through
from ottojax.compiler.internals.products import adjoint, product
from ottojax.machines.floquet.modes import Modes, discontinuity
from ottojax.machines.floquet.period import Period
from ottojax.machines.floquet.requirements import are_always_on, spectral_contacts
from ottojax.machines.floquet.resolution import Attempt, Replay, replayed, resolved
from ottojax.machines.large.survey import Survey
from ottojax.machines.machine import Machine
from ottojax.machines.shapes import Flag, Scalar
from ottojax.machines.solve.long_run import LongRun, Solution, excess, is_unique, judged
from ottojax.machines.spaces import coordinates
from ottojax.machines.spaces.balance import Cumulants, balance
from ottojax.machines.spaces.counting import Counting, Parts
from ottojax.machines.spaces.dense import Dense
from ottojax.machines.spaces.rounding import Rounding, rounding_errors


class _Result(NamedTuple):
    """The cumulants with the state in the user's basis, their rounding errors, and what far sidebands add."""

    cumulants: Cumulants
    rounding: Rounding
    unseen: Float[Array, "3"]

    def truncation(self, coarser: "_Result", counting: Counting) -> Cumulants:
        state, mean, variance = jax.tree.map(lambda a, b: abs(a - b), self.cumulants, coarser.cumulants)
        jumps, heat, square = self.unseen
        is_heat = np.arange(counting.accounts) < counting.heats
        mean += jnp.where(is_heat, heat, jumps)
        return Cumulants(
            state, mean, None if variance is None else variance + jnp.where(is_heat, square, jumps)
        )


@dataclasses.dataclass(frozen=True)
class FloquetCycle(LongRun):
    """With at most so many panels in a period."""

    panels: int

    def is_small(self, machine: Machine, *given: PyTree) -> bool:
        # Between strokes H jumps, which takes thousands of harmonics.
        return machine.levels <= 2 and len(machine.order) == 1

    def solution(
        self, machine: Machine, counting: Counting, tolerance: Scalar, *given: Survey
    ) -> tuple[Solution, Scalar]:
        space, period = Dense(machine.levels, counting), Period.of(machine).scanned(tolerance, self.panels)
        contacts = stacks.first(spectral_contacts(machine.groups[0]))

        def result_of(found: Attempt) -> _Result:
            parts = _with_motion(found.total.parts, found.modes)
            solved = balance(parts, space.trace, cyclic=False)
            rounding = rounding_errors(solved, parts, jax.tree.map(abs, parts))
            return _Result(_in_users_basis(solved.cumulants, found.modes), rounding, found.unseen)

        def agree(fine: _Result, coarse: _Result) -> Flag:
            too_large = excess(
                fine.cumulants, fine.truncation(coarse, counting), fine.rounding.errors, counting, tolerance
            )
            return (too_large <= 1) | ~(is_unique(fine.rounding) | is_unique(coarse.rounding))

        found, result, coarser, agrees = resolved(
            contacts, period, counting, tolerance, self.panels, result_of, agree
        )

        def again(arguments: Replay, moving: Replay) -> Cumulants:
            parts, modes = replayed(arguments, moving, counting, self.panels)
            # Coherences arise only if the generator makes them from populations.
            size = abs(jax.lax.stop_gradient(parts.matrix))
            made = jnp.where(~space.trace[:, None] & space.trace[None, :], size, 0).max()
            has_coherences = made > np.finfo(size.dtype).eps ** 0.5 * size.max()
            jump = discontinuity(modes, parts.matrix, has_coherences)
            parts = _with_motion(parts._replace(matrix=parts.matrix + jump), modes)
            return _in_users_basis(balance(parts, space.trace, cyclic=False).cumulants, modes)

        arguments = Replay(contacts, period, found, tolerance)
        is_valid = are_always_on(machine)
        cumulants = jax.tree.map(
            lambda x: x * jnp.where(is_valid, 1, jnp.nan),
            differentiated_through(again, result.cumulants, arguments),
        )

        errors = jax.tree.map(jnp.add, result.rounding.errors, result.truncation(coarser, counting))
        magnitude = jax.tree.map(abs, _with_motion(found.total.parts, found.modes))
        scales, density = found.total.judged(found.modes), space.density_matrix(cumulants.state)
        rounding = result.rounding._replace(errors=errors)
        solution = judged(
            density, cumulants, rounding, magnitude, scales, space.counting, space.trace, tolerance
        )
        faults = solution.faults._replace(
            bad_input=solution.faults.bad_input | ~is_valid, not_resolved=~agrees
        )
        return solution._replace(faults=faults), jnp.ones_like(tolerance)


def _with_motion(parts: Parts, modes: Modes) -> Parts:
    """With −i[ε, ρ]. It turns only coherences that the baths leave apart, and which therefore decay."""
    motion = coordinates.real_matrix(coordinates.drift(-1j * modes.hamiltonian))
    return parts._replace(matrix=parts.matrix + motion)


def _in_users_basis(cumulants: Cumulants, modes: Modes) -> Cumulants:
    density = product(product(modes.vectors, coordinates.matrix(cumulants.state)), adjoint(modes.vectors))
    return cumulants._replace(state=coordinates.vector(density))

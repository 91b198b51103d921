"""The steady state of a machine that does not change in time."""

import dataclasses
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ottojax.arguments.checks import require_flag
from ottojax.arguments.operators import OperatorLike
from ottojax.compiler import stacks
from ottojax.compiler.loops import largest_in_batch
from ottojax.compiler.quick import known_value
from ottojax.compiler.reductions import largest
from ottojax.machines.assembly import assemble, require_temperatures
from ottojax.machines.baths.base import AbstractBath
from ottojax.machines.description import Stroke
from ottojax.machines.equations.secular import Secular
from ottojax.machines.flows import Flows
from ottojax.machines.machine import Machine
from ottojax.machines.shapes import Flag, Number, Scalar
from ottojax.machines.solve.long_run import LongRun, Solution, judged
from ottojax.machines.spaces.balance import balance
from ottojax.machines.spaces.base import AbstractSpace
from ottojax.machines.spaces.counting import Counting
from ottojax.machines.spaces.dense import SMALL, Dense
from ottojax.machines.spaces.populations import Populations
from ottojax.machines.spaces.rounding import rounding_errors
from ottojax.machines.terms import Terms, terms_at
from ottojax.numerics.algebra.eigen import relative_resolution


def steady_state(
    hamiltonian: OperatorLike,
    baths: Sequence[AbstractBath],
    noise: bool = False,
    *,
    equation: str = "secular",
    tolerance: Number | None = None,
) -> Flows:
    r"""The state with $\mathcal L\rho = 0$ and its flows, by a linear solve. For up to 64 levels.

    Args:
        hamiltonian: A Hermitian matrix, as an array or a QuTiP object. For a driven machine, the one in the
            rotating frame, with baths that are given the laboratory's.
        baths: A list of `Bath`, `Lead` and `Jumps`.
        noise: Whether to find the variances too.
        equation: "secular", or "redfield" or "universal" where gaps are close. With no drive, "floquet" is
            the secular equation.
        tolerance: The error that `converged` allows, relative to the largest current or variance. The default
            is 1e-9, and 1e-3 in float32.

    Examples:
        >>> n1, n2 = machines.on_each(machines.NUMBER, 2)
        >>> x1, x2 = machines.on_each(machines.SIGMA_X, 2)
        >>> baths = [machines.Bath("hot", 0.5, x1, 0.1), machines.Bath("cold", 1.0, x2, 0.1)]
        >>> flows = machines.steady_state(n1 + 0.6 * n2 + 0.3 * x1 @ x2, baths, noise=True)
        >>> print(f"{flows.currents['hot']:.6e} {flows.variances['hot']:.6e} {flows.mode}")
        2.025867e-03 8.217387e-03 conductor
    """
    machine = assemble(Stroke(math.inf, hamiltonian, baths), equation)
    if not machine.constant:
        raise ValueError("a steady state needs matrices, not functions of time; use limit_cycle for a drive")
    require_flag("noise", noise)
    require_temperatures(machine)
    return SteadyState(bool(noise), False, populations_suffice(machine))(machine, tolerance)


def populations_suffice(machine: Machine) -> bool | None:
    """Whether all baths are global and secular, and no levels coincide. None if only the run will tell."""
    (stage,) = machine.groups
    baths = [contact.bath for contact in stage.contacts]
    if not baths or not isinstance(stage.equation, Secular):
        return False
    if any(bath.hamiltonian is not None or not bath.is_spectral for bath in baths):
        return False
    hamiltonian = known_value(stage.hamiltonian)
    if hamiltonian is None:
        return None
    if not np.isfinite(hamiltonian).all():
        return False
    # With a margin, since the compiled program rounds otherwise. The whole equation is right in any case.
    energies = np.linalg.eigvalsh(hamiltonian[0].astype(complex))
    return bool(np.diff(energies).min() > 2 * relative_resolution(machine.dtype) * abs(energies).max())


@dataclasses.dataclass(frozen=True)
class SteadyState(LongRun):
    """The null vector of one stroke's generator. `by_populations` is from `populations_suffice`."""

    by_populations: bool | None

    def is_small(self, machine: Machine, *given: Array | np.ndarray) -> bool:
        return machine.levels <= SMALL

    def solution(self, machine: Machine, counting: Counting, tolerance: Scalar) -> tuple[Solution, Scalar]:
        terms = terms_at(stacks.first(machine.groups[0]), jnp.zeros_like(tolerance))
        dense, populations = (
            Dense(machine.levels, counting, in_eigenbasis=True),
            Populations(machine.levels, counting),
        )
        if self.by_populations is not None:
            space = populations if self.by_populations else dense
            return _solution(space, terms, tolerance), jnp.ones_like(tolerance)

        assert terms.shared is not None
        coincide = terms.shared.seen.has_equal_levels
        found = jax.lax.cond(
            largest_in_batch(coincide.astype(jnp.int32)) > 0,
            lambda: _solution(dense, terms, tolerance, has_coherences=coincide),
            lambda: _solution(populations, terms, tolerance),
        )
        return found, jnp.ones_like(tolerance)


def _solution(
    space: AbstractSpace, terms: Terms, tolerance: Scalar, has_coherences: Flag | bool = True
) -> Solution:
    parts, scales, discontinuity = space.generator(terms)
    parts = parts._replace(matrix=parts.matrix + jnp.where(has_coherences, discontinuity, 0))
    magnitude = jax.tree.map(abs, jax.lax.stop_gradient(parts))
    solved = balance(parts, space.trace, cyclic=False)
    rounding = rounding_errors(solved, parts, magnitude)
    density = space.density_matrix(solved.cumulants.state, terms)
    found = judged(density, solved.cumulants, rounding, magnitude, scales, space, tolerance)
    if not isinstance(space, Populations):
        return found

    # The change of basis leaves an error δ in each entry of a coupling, beside its largest. A rate goes as
    # the square of an entry, so one that is a share s of the strongest is off by 2δ/√s. That holds for the
    # slowest decay too, which the bounds from the entries of the generator cannot see.
    slowest_rate = largest(magnitude.matrix) / rounding.condition
    entry_error = 2 * (np.finfo(tolerance.dtype).eps + scales.mixing)
    is_accurate = (entry_error / tolerance) ** 2 * space.strongest_rate(terms) <= slowest_rate
    return found._replace(faults=found.faults._replace(too_stiff=found.faults.too_stiff | ~is_accurate))

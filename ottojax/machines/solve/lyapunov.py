r"""The steady state of oscillators, in the notation of `oscillators.terms`. Its work goes as $N^3$.

The means are where the drift vanishes. Measured from there, the covariance obeys $A\sigma + \sigma A^T + D =
0$, and an account gains $J = \langle z^T V' z\rangle$ in unit time.

For the variance, `spaces.balance` needs $\mathrm{Tr}\,X'\rho'$. Let $O = o \cdot r + r^T P r$ be the heat
that is still to come from the point $r$, beyond the mean: $\dot O = J - z^T V' z$. With $v$ for the first
column of $V'$, that is $A^T o + 2v = 0$ and $A^T P + PA + V' = 0$. Then $\mathrm{Tr}\,X'\rho'$ is the mean of
what the counting terms do to $O$, which Wick's theorem gives, with $b'$ for the first column of $A'$:

$$2v^T\sigma o + 2\,\mathrm{Tr}\,V'\sigma P\sigma
  + b' \cdot o + 2\,\mathrm{Tr}\,PA'\sigma + \mathrm{Tr}\,D'P.$$
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from ottojax.compiler import lapack, stacks
from ottojax.compiler.internals.products import apply, product
from ottojax.compiler.reductions import diagonal
from ottojax.machines.machine import Machine
from ottojax.machines.oscillators.state import GaussianState
from ottojax.machines.oscillators.terms import SIDE_BY_SIDE, Motion, Terms, terms_at
from ottojax.machines.shapes import PerAccount, Scalar
from ottojax.machines.solve.long_run import LongRun, Solution, judged
from ottojax.machines.spaces.balance import Cumulants
from ottojax.machines.spaces.base import Growth
from ottojax.machines.spaces.counting import Counting, Parts
from ottojax.machines.spaces.gaussian import scales_of
from ottojax.machines.spaces.rounding import ROUNDINGS, Rounding
from ottojax.numerics.algebra.lyapunov import Lyapunov

# Errors are estimated from what a few changes of every entry by ε do, with signs at random. A bound that
# ignored the signs would be larger by the number of modes. One sample falls below an eighth of the typical
# size once in ten times, and all three once in a thousand.
SAMPLES, MARGIN = 3, 8


class _Steady(NamedTuple):
    """In the units of the motion."""

    state: GaussianState
    mean: PerAccount
    variance: PerAccount | None


@dataclasses.dataclass(frozen=True)
class GaussianSteadyState(LongRun):
    """The state at which drift and diffusion balance."""

    def is_small(self, machine: Machine, *given: PyTree) -> bool:
        return machine.modes <= SIDE_BY_SIDE

    def solution(
        self, machine: Machine, counting: Counting, tolerance: Scalar, *given: PyTree
    ) -> tuple[Solution, Scalar]:
        stage = stacks.first(machine.groups[0])
        terms = terms_at(stage, jnp.zeros_like(tolerance), counting.accounts, counting.noise)
        motion = terms.motion._replace(drift=terms.motion.drift + terms.discontinuity)
        equation = Lyapunov.of(motion.drift[1:, 1:])
        found = _solved(motion, equation, machine.is_displaced)

        fixed, equation = jax.lax.stop_gradient((motion, equation))
        errors = _errors(fixed, terms, counting, equation, machine.is_displaced)
        means, covariance = jax.lax.stop_gradient(found.state)
        z = jnp.pad(means, (1, 0), constant_values=1)
        moments = (z[:, None] * z[None, :] + jnp.pad(covariance, (1, 0))).ravel()
        rows = [None if x is None else abs(x).reshape(len(x), len(moments)) for x in fixed[2:4]]
        magnitude = Parts._make([abs(fixed.drift) + abs(fixed.diffusion), *rows, None])
        eps = ROUNDINGS * np.finfo(z.dtype).eps
        width = diagonal(covariance).max()
        state_error = jnp.maximum(
            errors.state.covariance.max() / width, errors.state.means.max() / (abs(means).max() + width**0.5)
        )
        # Beside the samples, each sum has the rounding of its own terms.
        mean_error = errors.mean + eps * apply(magnitude.heat, abs(moments))
        variance_error = None
        if magnitude.square is not None and errors.variance is not None:
            variance_error = errors.variance + eps * apply(magnitude.square, abs(moments))
        condition = jnp.exp2(equation.powers.squarings.astype(z.dtype))
        rounding = Rounding(Cumulants(state_error[None], mean_error, variance_error), condition)

        assert stage.units is not None
        units = stage.units[1:]
        state = GaussianState(
            found.state.means * units, found.state.covariance * units[:, None] * units[None]
        )
        # A force adds large terms that cancel. Beside them any current would pass for zero.
        cumulants = Cumulants(jnp.pad(covariance, (1, 0)).ravel(), found.mean, found.variance)
        solution = judged(state, cumulants, rounding, magnitude, scales_of(terms), counting, None, tolerance)
        growth = Growth(is_unbounded=equation.powers.grow, is_forgotten=equation.powers.vanish)
        return solution.with_growth(growth), jnp.ones_like(tolerance)


def _solved(motion: Motion, equation: Lyapunov, is_displaced: bool) -> _Steady:
    drift = motion.drift[1:, 1:]
    equation = equation._replace(matrix=drift)
    (covariance,) = equation.solve(motion.diffusion[None, 1:, 1:])
    covariance = (covariance + covariance.T) / 2
    means = -lapack.solve(drift, motion.drift[1:, 0]) if is_displaced else jnp.zeros_like(drift[0])
    centre = jnp.pad(means, (1, 0), constant_values=1)

    def mean_of(potential: Float[Array, "size size"]) -> Scalar:
        return (centre * apply(potential, centre)).sum() + (potential[1:, 1:] * covariance).sum()

    state, mean = GaussianState(means, covariance), jax.vmap(mean_of)(motion.heat)
    if motion.square is None or motion.tilted_drift is None or motion.tilted_diffusion is None:
        return _Steady(state, mean, None)

    def correlation(heat: Array, to_come: Array, tilted_drift: Array, tilted_diffusion: Array) -> Scalar:
        spread = product(to_come, covariance)
        total = 2 * (product(covariance, heat[1:, 1:]) * spread).sum()
        total += 2 * (spread * tilted_drift[1:, 1:]).sum() + (tilted_diffusion[1:, 1:] * to_come).sum()
        if not is_displaced:
            return total
        v, b = apply(heat, centre)[1:], apply(tilted_drift, centre)[1:]
        return total - 2 * ((2 * apply(covariance, v) + b) * lapack.solve(drift.T, v)).sum()

    to_come = equation.T.solve(motion.heat[:, 1:, 1:])
    each = jax.vmap(correlation)(motion.heat, to_come, motion.tilted_drift, motion.tilted_diffusion)
    return _Steady(state, mean, jax.vmap(mean_of)(motion.square) + 2 * each)


def _errors(
    motion: Motion, terms: Terms, counting: Counting, equation: Lyapunov, is_displaced: bool
) -> _Steady:
    """An estimate of what rounding has done to each value."""
    size, eps = len(motion.drift), ROUNDINGS * np.finfo(motion.drift.dtype).eps
    patterns = np.random.default_rng(0).integers(0, 2, (SAMPLES, len(motion), size, size), bool)
    # The rates that cancel in the damping have left their rounding in the drift, and in the heat.
    damping = terms.cancelled * np.diag(np.arange(size) > 0)
    quanta = jnp.where(np.arange(counting.accounts) < counting.heats, terms.quantum, 1)
    sizes = motion._replace(
        drift=abs(motion.drift) + damping, heat=abs(motion.heat) + quanta[:, None, None] * damping[None]
    )

    def sample(pattern: Array) -> _Steady:
        changes = (
            None if x is None else jnp.where(jnp.broadcast_to(up, x.shape), eps, -eps) * x
            for x, up in zip(sizes, pattern, strict=True)
        )
        return jax.jvp(
            lambda moved: _solved(moved, equation, is_displaced), (motion,), (Motion._make(changes),)
        )[1]

    return jax.tree.map(lambda x: MARGIN * abs(x).max(axis=0), jax.vmap(sample)(jnp.asarray(patterns)))

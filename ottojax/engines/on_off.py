r"""The on-off engine: two qubits, swapped by a π-pulse and then left with their baths.

$$S = \frac{\kappa}{2}(s + s_{hc})\,F(\sigma s_{hc}, s_{hc}/\sigma), \qquad
F(a, b) = \tfrac12\left[\coth\tfrac a2 + \coth\tfrac b2\right]$$

Here $s$ is the π-pulse and $s_{hc}$, called `s_therm`, the wait. Give each bath $x = t_{hc}/2\tau$, and let
$\langle\cdot\rangle$ be the mean over both with weights $\tau/(\tau_h + \tau_c)$. With
$P = \langle x\coth x\rangle$ and $Q = \langle x^2/\sinh^2 x\rangle$, $S = (1 + s/s_{hc})P$.
The minimum has

$$s_{hc}\,(P - Q) = s\,Q.$$
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ottojax.arguments.checks import NON_NEGATIVE, POSITIVE, UP_TO_ONE, checked
from ottojax.compiler.derivatives import differentiated_as
from ottojax.compiler.fusion import after, div, single, sqrt, stored, widened
from ottojax.engines import exchange, strokes
from ottojax.engines.description import KAPPA, Engine, Variable
from ottojax.engines.scales import scales_of, sigma_of
from ottojax.engines.strokes import large_s, small_kappa
from ottojax.numerics.optimisation.roots import rough_power
from ottojax.numerics.special.arcsinh import arcsinh
from ottojax.numerics.special.conjugates import Conjugates
from ottojax.numerics.special.cusps import FROM_CUSP, in_units, power, times, with_cusp
from ottojax.numerics.special.elementary import (
    NEAR,
    CothTerms,
    by_precision,
    complement,
    coth_core,
    coth_mean,
    coth_mean_even,
    coth_terms,
    coth_terms_from,
    horner,
    select,
)

__all__ = ["floor", "large_s", "optimize", "optimize_physical", "small_kappa", "small_s", "time"]


class Optimum(NamedTuple):
    """The best schedule, in dimensionless form.

    Attributes:
        time: The smallest S.
        excess: S − 1, computed directly.
        s_therm: The wait between pulses.
        converged: Whether the residual test was met. If not, the numbers are NaN.
    """

    time: Array
    excess: Array
    s_therm: Array
    converged: Array


class PhysicalOptimum(NamedTuple):
    """The best schedule, in the unit of the arguments.

    Attributes:
        time: The smallest T*.
        t_therm: The wait between pulses.
        converged: Whether the residual test was met. If not, the numbers are NaN.
    """

    time: Array
    t_therm: Array
    converged: Array


@checked(s=NON_NEGATIVE, kappa=UP_TO_ONE, s_therm=POSITIVE)
def time(s: Array, kappa: Array, s_therm: Array) -> Array:
    """S at a given wait.

    Examples:
        >>> print(f"{oj.on_off.time(1.0, 1.0, 2.0):.4f}")
        1.9696
    """
    return kappa / 2 * (s + s_therm) * _f(s_therm, kappa)


@checked(kappa=UP_TO_ONE)
def floor(kappa: Array) -> Array:
    """The optimised S at s = 0, which is 1 for every κ."""
    return 1 + 0 * kappa


@checked(s=NON_NEGATIVE, kappa=UP_TO_ONE)
def small_s(s: Array, kappa: Array) -> Array:
    """The limit s ≪ κ³ of the optimised S: 1 + (9/16)^(1/3) s^(2/3)."""
    return floor(kappa) + (9 / 16) ** (1 / 3) * power(s, 2 / 3)


@checked(s=FROM_CUSP, kappa=UP_TO_ONE)
def optimize(s: Array, kappa: Array, method: str = "root", *, optimizer: Any = None) -> Optimum:
    """Minimise S over the wait.

    Args:
        s: The π-pulse, s ≥ 0. Any shape.
        kappa: κ in (0, 1]. Any shape that broadcasts with `s`.
        method: `"root"` solves the one-variable equation. `"optax"` descends on S itself.
        optimizer: An optax optimiser for `method="optax"`, in place of Adam.

    Examples:
        >>> best = oj.on_off.optimize(1.0, 1.0)
        >>> print(f"{best.time:.4f} {best.s_therm:.4f} {best.converged}")
        1.9533 1.7291 True
    """
    solve = strokes.solver(method, optimizer, _by_root, _by_descent)
    excess, s_therm = with_cusp(solve, _partials, 0, lambda _: [(0, 0)], _mixed_at_zero)(s, kappa)
    return Optimum(1 + excess, excess, s_therm, jnp.isfinite(excess))


@checked(tau_hot=POSITIVE, tau_cold=POSITIVE, t_pulse=FROM_CUSP)
def optimize_physical(
    tau_hot: Array, tau_cold: Array, t_pulse: Array, method: str = "root", *, optimizer: Any = None
) -> PhysicalOptimum:
    """`optimize` from the relaxation times and the π-pulse, in any one unit.

    Either bath may be the faster, and all derivatives are smooth through equal relaxation times.

    Examples:
        >>> best = oj.on_off.optimize_physical(20.0, 60.0, 10.0)
        >>> print(f"{best.time:.3f}")
        110.547
    """
    solve = strokes.solver(method, optimizer, _by_root, _by_descent)

    def rescaled(tau_hot: Array, tau_cold: Array, t_pulse: Array) -> tuple[Array, ...]:
        unit, kappa, sigma = scales_of(tau_hot, tau_cold)
        excess, s_therm = solve(in_units(t_pulse, unit), kappa, sigma)
        return (tau_hot + tau_cold) * (1 + excess), unit * s_therm

    solution = with_cusp(rescaled, _physical_partials, 2, lambda *_: [(1, 0)] * 2, _physical_mixed_at_zero)
    value, t_therm = solution(tau_hot, tau_cold, t_pulse)
    return PhysicalOptimum(value, t_therm, jnp.isfinite(value))


ENGINE = Engine(
    name="on-off",
    title="On-off",
    formula=(
        r"\frac{\kappa}{2}\frac{(s_\pi + s_{hc})(1 - e^{-2 s_{hc}/\kappa})}"
        r"{(1 - e^{-\sigma s_{hc}})(1 - e^{-s_{hc}/\sigma})}"
    ),
    definitions=r"(s_\pi, s_{hc}) = (t_\pi, t_{hc})/\sqrt{\tau_h\tau_c}",
    parameters=(exchange.S_PULSE, KAPPA),
    durations=(Variable("s_therm", "wait over sqrt(tau_hot tau_cold)", "s_{hc}"),),
    methods=strokes.METHODS,
    optimize=optimize,
    operation=exchange.T_PULSE,
    physical_durations=(Variable("t_therm", "wait", "t_{hc}", is_time=True),),
    optimize_physical=optimize_physical,
    drive=exchange.RABI,
    conditions=exchange.CONDITIONS,
    with_dephasing="best_wait",
    with_best_pulse="best_pulse",
    overtakes="always-on",
)


# Below, t is s_therm, and R = P − Q is the mean of `rise`. θ is t d/dt.


def _f(t: Array, kappa: Array) -> Array:
    sigma, m = sigma_of(kappa), t / kappa
    # σ has an infinite slope at κ = 1. The mean and the squared half-difference of a and b avoid it there.
    return coth_mean_even(sigma * t, t / sigma, m, (1 - kappa) * (1 + kappa) * m * m)


def _baths(t: Array, kappa: Array, sigma: Array) -> list[tuple[Array, CothTerms]]:
    """The weight and the terms of the hot bath, then of the cold one."""
    inverse = div(1 + 0 * t, sigma)  # tied to t, or XLA would store 1/σ for all of its passes
    return [
        (kappa / 2 * inverse, coth_terms(t * sigma / 2)),
        (kappa / 2 * sigma, coth_terms(t * inverse / 2)),
    ]


def _excess_at(s: Array, kappa: Array, sigma: Array, t: Array) -> Array:
    """S − 1 at any wait, as a sum of positive terms."""
    lift = sum(weight * terms.lift for weight, terms in _baths(t, kappa, sigma))
    return lift + s / t * (1 + lift)


# ---- Derivatives ----


def _sums_and_gaps(f: Callable[[Any, CothTerms], tuple[Any, ...]], t: Array, kappa: Array) -> Any:
    """For each value of f(weight, terms): hot + cold, and (hot − cold)/√(1 − κ²). Smooth at κ = 1."""
    mu = (1 - kappa) * (1 + kappa)
    near = mu * jnp.maximum(1, t * t) < NEAR * kappa**2

    far_kappa = jnp.where(near, 0.5, kappa)
    rho = complement(far_kappa)
    hot, cold = (f(*bath) for bath in _baths(t, far_kappa, sigma_of(far_kappa)))
    apart = [(h + c, div(h - c, rho)) for h, c in zip(hot, cold, strict=True)]

    # σ and 1/σ are (1 ± √μ)/κ, and the weights are (1 ∓ √μ)/2.
    mu, x = jnp.where(near, mu, 0), div(t, 2 * jnp.where(near, kappa, 1))
    pairs = f(Conjugates(0.5, -0.5, mu), Conjugates(x, x, mu).coth_terms())
    return select(near, [(2 * pair.even, 2 * pair.odd) for pair in pairs], apart)


def _partials(optimum: tuple[Array, ...], s: Array, kappa: Array) -> list[tuple[Array, ...]]:
    excess, t = optimum

    def per_bath(weight: Any, terms: CothTerms) -> tuple[Any, ...]:
        lift, rise, bend = terms
        residual = rise * t - bend * s
        turn = rise * t + bend * lift * (2 * (t + s))  # θ of the residual, through x alone
        # For any g, κ ∂⟨g⟩/∂κ is the gap of (κ²/2) g − weight θg.
        return (
            lift * (kappa**2 / 2) - weight * rise,
            residual * (kappa**2 / 2) - weight * turn,
            weight * (turn + rise * t),
            weight * bend,
        )

    (_, p_by_kappa), (_, residual_by_kappa), (slope, _), (q, _) = _sums_and_gaps(per_bath, t, kappa)
    # Two forms of ∂S/∂s: the first is cheap, and the derivatives of the second do not cancel.
    by_s = differentiated_as((1 + excess) / (s + t), kappa / 2 * _f(t, kappa))
    return [
        (by_s, t * (q / slope)),
        ((s + t) / (t * kappa) * p_by_kappa, -t / kappa * (residual_by_kappa / slope)),
    ]


def _physical_partials(
    optimum: tuple[Array, ...], tau_hot: Array, tau_cold: Array, t_pulse: Array
) -> list[tuple[Array, ...]]:
    value, t = optimum
    ratio = t_pulse / t
    hot, cold = coth_terms(t / (2 * tau_hot)), coth_terms(t / (2 * tau_cold))
    # The residual is Σ τ (rise − ratio bend). It has this θ, and these slopes in τ.
    pull_hot, pull_cold = (2 * (1 + ratio) * terms.bend * terms.lift for terms in (hot, cold))
    slope = tau_hot / t * (2 * hot.rise + pull_hot) + tau_cold / t * (2 * cold.rise + pull_cold)
    return [
        ((1 + ratio) * hot.bend, (pull_hot + ratio * hot.bend) / slope),
        ((1 + ratio) * cold.bend, (pull_cold + ratio * cold.bend) / slope),
        (value / (t + t_pulse), (tau_hot / t * hot.bend + tau_cold / t * cold.bend) / slope),
    ]


def _mixed_at_zero(kappa: Array) -> list[tuple[Any, ...]]:
    # κ enters S only at order s^(4/3), and t = (6s)^(1/3) + (4/15κ² − 11/30) s + …
    return [(0, -8 / (15 * kappa**3))]


def _physical_mixed_at_zero(*taus: Array) -> list[tuple[Any, ...]]:
    # T* rises as (τ_h + τ_c) t_pulse^(2/3)/(τ_h τ_c)^(1/3), and the wait as (τ_h τ_c t_pulse)^(1/3).
    return [(times(jnp.inf, 2 * own - other), jnp.inf) for own, other in (taus, taus[::-1])]


# ---- The root method ----


def _halves(t: Array, sigma: Array) -> list[tuple[Array, Array]]:
    """The weight over κ/2 and the x of each bath."""
    inverse = div(1, sigma)
    return [(inverse, t / 2 * sigma), (sigma, t / 2 * inverse)]


def _cores(t: Array, sigma: Array) -> list[Array]:
    return [stored(coth_core(x)) for _, x in _halves(t, after(t, sigma))]


def _moments(t: Array, sigma: Array, cores: list[Array]) -> list[Array]:
    """P − 1, R, Q, u and v over κ/2, where θQ = −2u, θR = R + 2u and θu = v."""
    parts = []
    for (weight, x), core in zip(_halves(*after(cores[1], (t, sigma))), cores, strict=True):
        lift, rise, bend = coth_terms_from(x, core)
        q = weight * bend
        parts.append((weight * lift, weight * rise, q, q * lift, q * (rise - 2 * lift * lift)))
    return [hot + cold for hot, cold in zip(*parts, strict=True)]


def _halley(t: Array, s: Array, moments: list[Array]) -> Array:
    """Halley's relative step in t on h = ln(t R/s Q), which is close to linear."""
    _, r, q, u, v = moments
    z = div(t * r - s * q, t * r + s * q)
    h = z * horner([2, 2 / 3, 2 / 5, 2 / 7], z * z)  # 2 atanh z; the start keeps z small
    over_r, over_q = div(1, r), div(1, q)
    ur, uq = u * over_r, u * over_q
    first = 2 * (1 + ur + uq)
    second = 2 * v * (over_r + over_q) - 2 * ur * (1 + 2 * ur) + 4 * uq * uq - first
    return div(h * first, h * second / 2 - first * first)


def _by_root(s: Array, kappa: Array, sigma: Array) -> tuple[Array, ...]:
    # The start is sinh²(t/2σ). It joins the cube-root, square-root and logarithmic regimes, with constants
    # fitted to minimise the worst error after one step, on s in [1e-12, 1e12] and κ in [1e-8, 1].
    s32, sigma32 = single(s), single(sigma)
    inverse = div(1, sigma32)
    y = s32 * inverse * jnp.sqrt(0.190 + 2.52 * (rough_power(6 * s32, -1 / 3) * inverse) ** 2)
    y *= (1 + 1.336 * (1 + 1.160 / (sigma32 + inverse)) * y) / (1 + 2.672 * y)
    t = stored(2 * sigma32 * arcsinh(sqrt(y)))
    # It is within 9 %. One step in float32 leaves 1e-4, and one more leaves 1e-13.
    t = widened(t + t * _halley(t, s32, _moments(t, sigma32, _cores(t, sigma32))), s.dtype)
    cores = _cores(t, sigma)
    # The excess comes first, since it is often all that is used. S is flat at its minimum, so Newton's step
    # on t R − s Q is enough for it, and Taylor's series carries P over that step.
    lift, r, q, u, v = _moments(t, sigma, cores)
    step = div(s * q - t * r, 2 * (t * r + u * (t + s)))
    lift = kappa / 2 * (lift + step * (r + step * (u + step * (v - 2 * u) * (1 / 3))))
    # In float32, terms underflow for a tiny s or t/σ, and their exponentials for a large t/σ.
    whole = by_precision(s, True, (s > 1e-30) & (t > 1e-15 * sigma) & (t < 70 * sigma))
    excess = lift + s / (t + t * step) * (1 + lift)
    excess = stored(strokes.accepted(excess, (abs(step) < 1.51e-4) & whole, s, kappa))
    best = t + t * _halley(t, s, _moments(t, sigma, after(excess, cores)))
    return excess, stored(jnp.where(excess > 0, best, excess))


# ---- The optax method ----


def _objective(s: Array, kappa: Array, sigma: Array, t: Array) -> Array:
    return kappa / 2 * (s + t) * coth_mean(sigma * t, t / sigma)


def _start(s: Array, kappa: Array, sigma: Array) -> tuple[Array, ...]:
    # t = (6s)^(1/3) for small s, and sinh²(t/2σ) is about s/2σ beyond.
    return (2 * sigma * arcsinh(jnp.maximum((6 * s) ** (1 / 3) / (2 * sigma), jnp.sqrt(s / (2 * sigma)))),)


_by_descent = strokes.descent(_objective, _start, _excess_at)

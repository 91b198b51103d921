r"""The four-stroke engine: one qubit that meets each bath in turn.

$$S = \frac{\kappa}{2}(s + s_h + s_c)\,F(\sigma s_h, s_c/\sigma), \qquad
F(a, b) = \tfrac12\left[\coth\tfrac a2 + \coth\tfrac b2\right]$$

Here $s$ is the time of both frequency ramps together. With $a = \sigma s_h$ and $b = s_c/\sigma$, the
minimum has $\sinh^2(a/2)/\sigma = \sigma\sinh^2(b/2) = w$, where

$$\frac{\sinh a - a}{\sigma} + \sigma(\sinh b - b) = s, \qquad
S = 1 + \kappa w + \sqrt{\kappa^2 + 2\kappa w + \kappa^2 w^2}.$$
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ottojax.arguments.checks import NON_NEGATIVE, POSITIVE, UP_TO_ONE, checked
from ottojax.compiler.fusion import after, div, single, sqrt, stored, widened
from ottojax.engines import strokes
from ottojax.engines.description import KAPPA, WEAK_DAMPING, Drive, Engine, Variable
from ottojax.engines.scales import scales_of, sigma_of
from ottojax.engines.strokes import large_s, small_kappa
from ottojax.numerics.optimisation.roots import revert, rough_power
from ottojax.numerics.special.arcsinh import arcsinh, arcsinh_and_gap, arcsinhc_minus_one, atanh_gap
from ottojax.numerics.special.cusps import FROM_CUSP, in_units, power, times, with_cusp
from ottojax.numerics.special.elementary import (
    by_precision,
    complement,
    coth_mean,
    coth_mean_even,
    coth_terms,
)

__all__ = ["floor", "large_s", "optimize", "optimize_physical", "small_kappa", "small_s", "time"]


class Optimum(NamedTuple):
    """The best schedule, in dimensionless form.

    Attributes:
        time: The smallest S.
        excess: S − (1 + κ), computed directly.
        s_hot: The time with the hot bath, which is the faster one.
        s_cold: The time with the cold bath.
        converged: Whether the residual test was met. If not, the numbers are NaN.
    """

    time: Array
    excess: Array
    s_hot: Array
    s_cold: Array
    converged: Array


class PhysicalOptimum(NamedTuple):
    """The best schedule, in the unit of the arguments.

    Attributes:
        time: The smallest T*.
        t_hot: The time with the hot bath.
        t_cold: The time with the cold bath.
        converged: Whether the residual test was met. If not, the numbers are NaN.
    """

    time: Array
    t_hot: Array
    t_cold: Array
    converged: Array


@checked(s=NON_NEGATIVE, kappa=UP_TO_ONE, s_hot=POSITIVE, s_cold=POSITIVE)
def time(s: Array, kappa: Array, s_hot: Array, s_cold: Array) -> Array:
    """S at given durations.

    Examples:
        >>> print(f"{oj.four_stroke.time(1.0, 0.5, 1.0, 2.0):.4f}")
        2.4350
    """
    sigma, rho = sigma_of(kappa), complement(kappa)
    a, b = sigma * s_hot, s_cold / sigma
    # σ has an infinite slope at κ = 1. The mean and the squared half-difference of a and b avoid it there.
    both, gap, near = s_hot + s_cold, s_hot - s_cold, kappa > 0.9
    m = (both + rho * gap) / (2 * kappa)
    d2 = (gap**2 + 2 * rho * gap * both + (1 - kappa) * (1 + kappa) * both**2) / (2 * kappa) ** 2
    return kappa / 2 * (s + both) * coth_mean_even(a, b, m, jnp.where(near, d2, 1))


@checked(kappa=UP_TO_ONE)
def floor(kappa: Array) -> Array:
    """The optimised S at s = 0: 1 + κ."""
    return 1 + kappa


@checked(s=NON_NEGATIVE, kappa=UP_TO_ONE)
def small_s(s: Array, kappa: Array) -> Array:
    """The limit s ≪ κ of the optimised S: 1 + κ + (9κ(1 + κ)²/32)^(1/3) s^(2/3)."""
    return 1 + kappa + times(jnp.cbrt(9 * kappa * (1 + kappa) ** 2 / 32), power(s, 2 / 3))


@checked(s=FROM_CUSP, kappa=UP_TO_ONE)
def optimize(s: Array, kappa: Array, method: str = "root", *, optimizer: Any = None) -> Optimum:
    """Minimise S over both durations.

    Args:
        s: The time of both ramps, s ≥ 0. Any shape.
        kappa: κ in (0, 1]. Any shape that broadcasts with `s`.
        method: `"root"` solves the one-variable equation. `"optax"` descends on S itself.
        optimizer: An optax optimiser for `method="optax"`, in place of Adam.

    Examples:
        >>> best = oj.four_stroke.optimize(1.0, 1.0)
        >>> print(f"{best.time:.4f} {best.s_hot:.4f} {best.converged}")
        3.1438 1.3963 True
    """
    solve = strokes.solver(method, optimizer, _by_root, _by_descent)
    solution = with_cusp(solve, _partials, 0, lambda _: [(0, 0, 0)], lambda _: [(jnp.inf, jnp.inf, -jnp.inf)])
    excess, s_hot, s_cold = solution(s, kappa)
    return Optimum(1 + kappa + excess, excess, s_hot, s_cold, jnp.isfinite(excess))


@checked(tau_hot=POSITIVE, tau_cold=POSITIVE, t_ramp=FROM_CUSP)
def optimize_physical(
    tau_hot: Array, tau_cold: Array, t_ramp: Array, method: str = "root", *, optimizer: Any = None
) -> PhysicalOptimum:
    """`optimize` from the relaxation times and the time of both ramps, in any one unit.

    Either bath may be the faster, and all derivatives are smooth through equal relaxation times.

    Examples:
        >>> best = oj.four_stroke.optimize_physical(20.0, 60.0, 0.2)
        >>> print(f"{best.time:.3f} {best.t_hot:.3f} {best.t_cold:.3f}")
        151.726 6.709 11.657
    """
    solve = strokes.solver(method, optimizer, _by_root, _by_descent)

    def rescaled(tau_hot: Array, tau_cold: Array, t_ramp: Array) -> tuple[Array, ...]:
        unit, kappa, sigma = scales_of(tau_hot, tau_cold)
        excess, fast, slow = solve(in_units(t_ramp, unit), kappa, sigma)
        hot, cold = jnp.where(tau_hot <= tau_cold, fast, slow), jnp.where(tau_hot <= tau_cold, slow, fast)
        return (tau_hot + tau_cold) * (1 + kappa + excess), unit * hot, unit * cold

    solution = with_cusp(rescaled, _physical_partials, 2, _slopes_at_zero, _mixed_at_zero)
    value, t_hot, t_cold = solution(tau_hot, tau_cold, t_ramp)
    return PhysicalOptimum(value, t_hot, t_cold, jnp.isfinite(value))


ENGINE = Engine(
    name="four-stroke",
    title="Four-stroke",
    formula=(
        r"\frac{\kappa}{2}\frac{(s_\mathrm{LT} + s_h + s_c)(1 - e^{-\sigma s_h - s_c/\sigma})}"
        r"{(1 - e^{-\sigma s_h})(1 - e^{-s_c/\sigma})}"
    ),
    definitions=r"(s_\mathrm{LT}, s_h, s_c) = (t_\mathrm{LT}, t_h, t_c)/\sqrt{\tau_h\tau_c}",
    parameters=(
        Variable("s", "both ramps over sqrt(tau_hot tau_cold)", r"s_\mathrm{LT}", NON_NEGATIVE),
        KAPPA,
    ),
    durations=(
        Variable("s_hot", "hot stroke over sqrt(tau_hot tau_cold)", "s_h"),
        Variable("s_cold", "cold stroke over sqrt(tau_hot tau_cold)", "s_c"),
    ),
    methods=strokes.METHODS,
    optimize=optimize,
    operation=Variable("t_ramp", "both ramps", r"t_\mathrm{LT}", NON_NEGATIVE, is_time=True),
    physical_durations=(
        Variable("t_hot", "hot stroke", "t_h", is_time=True),
        Variable("t_cold", "cold stroke", "t_c", is_time=True),
    ),
    optimize_physical=optimize_physical,
    drive=Drive("ramp_time", "time", lambda device: device.drive),
    conditions=(WEAK_DAMPING,),
)


# ---- From w to the results, and back ----


def _excess(w: Array, kappa: Array) -> Array:
    above = kappa * w * (2 + kappa * w)
    below = sqrt(kappa**2 + above) + kappa
    return (kappa * w * below + above) / below


def _strokes(w: Array, sigma: Array, above: Any = 1, below: Any = 1) -> tuple[Array, Array]:
    """The durations at w × above/below. They share no quotient, since XLA would store it."""
    hot, cold = sqrt(w * (above / below) * sigma), sqrt(w * (above / (below * sigma)))
    return 2 * arcsinh(hot) / sigma, 2 * sigma * arcsinh(cold)


def _w_over_excess(excess: Array, kappa: Array) -> tuple[Array, Array]:
    """As a numerator and a denominator."""
    return excess + 2 * kappa, 2 * kappa * (1 + (kappa + excess))  # not S itself, which XLA would wait for


def _durations(excess: Array, kappa: Array, sigma: Array) -> tuple[Array, Array]:
    return _strokes(excess, sigma, *_w_over_excess(excess, kappa))


# ---- Derivatives ----


def _partials(optimum: tuple[Array, ...], s: Array, kappa: Array) -> list[tuple[Array, ...]]:
    # With g = κ(s + s_h + s_c)/2 and z = sinh((a − b)/2), the envelope theorem gives
    # ∂S/∂s = κS/2g and ∂S/∂κ = sS/2g + asinh(z)/z. Neither needs σ, so both are smooth at κ = 1.
    excess = optimum[0]
    square = 1 + (2 + (1 + kappa) ** 2 / excess) / (excess + 2 * kappa)  # (S/g)²
    ratio, z2 = jnp.sqrt(square), div((1 - kappa) * (1 + kappa), kappa**2 * square)
    by_s, by_kappa = kappa * ratio / 2, s * ratio / 2 + arcsinhc_minus_one(z2)
    _, linear = jax.linearize(lambda e, k: _durations(e, k, sigma_of(k)), excess, kappa)
    return [(by_s, *linear(by_s, jnp.zeros_like(s))), (by_kappa, *linear(by_kappa, jnp.ones_like(s)))]


def _physical_partials(
    optimum: tuple[Array, ...], tau_hot: Array, tau_cold: Array, t_ramp: Array
) -> list[tuple[Array, ...]]:
    # Each stroke has τ sinh²x = W with x = t/2τ, and Σ τ (sinh 2x − 2x) = t_ramp.
    value, t_hot, t_cold = optimum
    f = value / (t_ramp + t_hot + t_cold)
    a, b = t_hot / tau_hot, t_cold / tau_cold
    hot, cold = coth_terms(a / 2), coth_terms(b / 2)
    tanh_a, tanh_b = a / (2 + 2 * hot.lift), b / (2 + 2 * cold.lift)
    # dt/dW = tanh(x)/sinh²x for each stroke, and dW = (dt_ramp + Σ 2(x − tanh x) dτ)/(2 Σ tanh x).
    hot_rate, cold_rate = (
        terms.bend / (x * (1 + terms.lift) * (tanh_a + tanh_b)) for x, terms in ((a, hot), (b, cold))
    )
    push_a, push_b = 2 * tanh_a * hot.lift, 2 * tanh_b * cold.lift
    return [
        (f * a, a - tanh_a + hot_rate * push_a, cold_rate * push_a),
        (f * b, hot_rate * push_b, b - tanh_b + cold_rate * push_b),
        (f, hot_rate, cold_rate),
    ]


def _slopes_at_zero(tau_hot: Array, tau_cold: Array) -> list[tuple[Any, ...]]:
    sigma = jnp.sqrt(tau_cold) / jnp.sqrt(tau_hot)  # T* = (√τ_h + √τ_c)² there
    return [(1 + sigma, 0, 0), (1 + 1 / sigma, 0, 0)]


def _mixed_at_zero(*taus: Array) -> list[tuple[Any, ...]]:
    # T* rises as (√τ_h + √τ_c)^(4/3) t_ramp^(2/3)/(τ_h τ_c)^(1/6), and both strokes faster with either τ.
    return [(times(jnp.inf, 9 * own - other), jnp.inf, jnp.inf) for own, other in (taus, taus[::-1])]


# ---- The root method ----


_LONG = 1e30  # a sinh²x beyond which sinh x cosh x − x is the same in float32. It may go on to overflow


def _rough(s: Array, sigma: Array) -> Array:
    """w within 1e-5, in float32."""
    # The start joins the limits s^(2/3), s/2 and s/4, with constants fitted to its worst error, 9 %.
    cusp = rough_power(s * (sigma + 2 + 1 / sigma), -1 / 3)
    w = stored(s * jnp.sqrt(0.0731 + 0.1427 * sigma / (sigma + 2.25 * s) + 0.618 * cusp * cusp))
    # At w(1 + e), the equation reads e + a e² + b e³ + … = n.
    sums: list[Any] = [0] * 4
    inverse = div(1, after(w, sigma))
    for stretch, weight in ((sigma, inverse), (inverse, sigma)):
        square = jnp.minimum(w * stretch, _LONG)
        sinh, cosh = sqrt(square), sqrt(1 + square)
        sech = div(1, cosh)
        tanh, v = sinh * sech, sech * sech
        # The slope in w is 2 Σ tanh, and tanh at w(1 + e) is tanh √(1 + v e/(1 + (1 − v) e)).
        gap = jnp.where(square < _LONG, weight * arcsinh_and_gap(sinh, cosh)[1], w)
        terms = gap, tanh, tanh * v / 4, tanh * v * (v / 8 - 1 / 6)
        sums = [total + term for total, term in zip(sums, terms, strict=True)]
    half, slope, a, b = sums
    scale = div(1, slope * w)
    return w * (1 + revert((s / 2 - half) * scale, a * w * scale, b * w * scale))


class _Stroke(NamedTuple):
    """A stroke of x = a/2 or b/2 that is close to the best. Expansions about it need no other logarithm."""

    growth: Array  # (e^(2x) − 1)/16, which fits float32 with its inverse wherever sinh²x does
    gap: Array  # x − tanh x

    @classmethod
    def near(cls, sinh: Array, dtype: Any) -> "_Stroke":
        """From sinh x in float32. Its rounding only chooses the point of the expansion."""
        growth = widened(sinh / 8 * (sinh + jnp.minimum(sqrt(1 + sinh * sinh), 1 + sinh)), dtype)
        return cls(growth, stored(atanh_gap(growth)))

    @property
    def tanh(self) -> Array:
        return div(self.growth, 1 / 8 + self.growth)

    def offset(self, square: Array) -> Array:
        """square/sinh²x − 1."""
        inverse = div(1, self.growth)
        return square * inverse * (1 / 4 + inverse / 64) - 1

    def length(self, square: Array) -> Array:
        """2 asinh √square, to second order in the offset."""
        tanh, e = self.tanh, self.offset(square)
        return 2 * (tanh + self.gap) + tanh * e * (1 - (1 + tanh * tanh) * e / 4)


def _by_root(s: Array, kappa: Array, sigma: Array) -> tuple[Array, ...]:
    sigma32 = single(sigma)
    # An extreme s leaves the range of float32. There w goes as s^(2/3) or as s, and follows from a milder s.
    s32 = single(s)
    is_tiny, is_huge = (s32 < 1e-26) & (sigma32 < 1e6), s32 > 1e30
    milder = s32 * jnp.where(is_tiny, 2.0**33, jnp.where(is_huge, 2.0**-8, 1))
    root = stored(sqrt(_rough(milder, sigma32)) * jnp.where(is_tiny, 2.0**-11, jnp.where(is_huge, 2.0**4, 1)))
    both = [_Stroke.near(root * stretch, s.dtype) for stretch in (sqrt(sigma32), lax.rsqrt(sigma32))]
    hot, cold = after(both[1].gap, both)
    # Newton's step in w lands on a ratio of positive sums, which is too large by the squares of the offsets.
    inverse, share = div(1, sigma), div(1, hot.tanh + cold.tanh)
    w = (s / 2 + hot.gap * inverse + cold.gap * sigma) * share
    offsets = hot.offset(w * sigma), cold.offset(w * inverse)
    bends = (x.tanh * (1 - x.tanh**2) * e * e for x, e in zip((hot, cold), offsets, strict=True))
    w -= w * share / 4 * sum(bends)
    # In float32, b/2 − tanh(b/2) underflows for a tiny s/σ.
    converged = (abs(offsets[0]) < 2e-5) & (abs(offsets[1]) < 2e-5) & by_precision(s, True, s > 1e-30 * sigma)
    excess = stored(strokes.accepted(_excess(w, kappa), converged, s, kappa))
    hot, cold = after(excess, both)
    above, below = _w_over_excess(excess, kappa)
    s_hot = hot.length(excess * (above / below) * sigma) / sigma
    s_cold = cold.length(excess * (above / (below * sigma))) * sigma
    return excess, *(jnp.where(excess == 0, 0, duration) for duration in (s_hot, s_cold))


# ---- The optax method ----


def _objective(s: Array, kappa: Array, sigma: Array, s_hot: Array, s_cold: Array) -> Array:
    return kappa / 2 * (s + s_hot + s_cold) * coth_mean(sigma * s_hot, s_cold / sigma)


def _start(s: Array, kappa: Array, sigma: Array) -> tuple[Array, ...]:
    cusp = jnp.exp(jnp.log(0.75 * s * jnp.sqrt(sigma) / (1 + sigma)) * (2 / 3))  # a power is slower
    return _strokes(jnp.maximum(s / 4, cusp), sigma)


def _excess_at(s: Array, kappa: Array, sigma: Array, s_hot: Array, s_cold: Array) -> Array:
    """S − (1 + κ) at any durations, as a sum of positive terms."""
    a, b = sigma * s_hot, s_cold / sigma
    beyond = coth_terms(a / 2).lift / a + coth_terms(b / 2).lift / b  # F − 1/a − 1/b
    imbalance = (s_cold - a) / a * ((s_cold - a) / s_cold)
    return kappa / 2 * (imbalance + s * (1 / a + 1 / b) + (s + s_hot + s_cold) * beyond)


_by_descent = strokes.descent(_objective, _start, _excess_at)

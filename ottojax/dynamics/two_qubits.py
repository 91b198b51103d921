r"""T* of the two-qubit engines with dephasing and real pulses, for grids.

Three expectation values obey closed equations. In units of $\delta p$, let $u$ be how far the hot qubit's
population is below its bath's, $v$ how far the cold one's is above, and $\Omega Y/2$ the flow between them:

$$\dot u = \Omega Y/2 - u/\tau_h, \quad \dot v = \Omega Y/2 - v/\tau_c, \quad
  \dot Y = \Omega(1 - u - v) - gY, \quad g = 1/(2\tau_h) + 1/(2\tau_c) + 2\gamma_\varphi.$$

No temperature appears. T* is the inverse of the mean flow in the steady state or limit cycle.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ottojax.arguments.checks import NON_NEGATIVE, POSITIVE, checked, require_flag
from ottojax.compiler.batches import in_blocks
from ottojax.compiler.fusion import div
from ottojax.dynamics import oscillator
from ottojax.dynamics.oscillator import decayed
from ottojax.numerics.algebra import exponential, matrices
from ottojax.numerics.special.elementary import bose, coth_terms, select

_BLOCK = 1000  # this many 4 × 4 matrices fit in a CPU's cache, which makes their loops six times faster


class Performance(NamedTuple):
    """The speed of an engine in its steady state or limit cycle.

    Attributes:
        time: T*, in the unit of the relaxation times.
        converged: Whether the value is finite and can be trusted.
    """

    time: Array
    converged: Array


@checked(tau_hot=POSITIVE, tau_cold=POSITIVE, rabi=POSITIVE, dephasing=NON_NEGATIVE)
def always_on(tau_hot: Array, tau_cold: Array, rabi: Array, dephasing: Array | float = 0.0) -> Performance:
    r"""The always-on engine with dephasing.

    $$T^* = \tau_h + \tau_c + (1/\tau_h + 1/\tau_c + 4\gamma_\varphi)/\Omega^2$$

    Args:
        tau_hot: The hot qubit's relaxation time.
        tau_cold: The cold qubit's relaxation time.
        rabi: The angular Rabi frequency Ω.
        dephasing: The rate 1/T₂ − 1/(2T₁), averaged over the two qubits.

    Returns:
        `.time` and `.converged`, in the broadcast shape of the arguments.

    Examples:
        >>> print(f"{oj.dynamics.always_on(1.0, 2.0, 0.5, dephasing=0.1).time:.4f}")
        10.6000
    """
    # The steady state, solved by substitution for a unit flow. It needs a bias of u + v + (1 − u − v) = T*.
    u, v, y = tau_hot, tau_cold, 2 / rabi
    difference = ((1 / tau_hot + 1 / tau_cold) / 2 + 2 * dephasing) / rabi * y
    time = u + v + difference
    return Performance(time, jnp.isfinite(time))


@checked(
    tau_hot=POSITIVE,
    tau_cold=POSITIVE,
    rabi=POSITIVE,
    t_pulse=NON_NEGATIVE,
    t_therm=NON_NEGATIVE,
    dephasing=NON_NEGATIVE,
)
def pulsed(
    tau_hot: Array,
    tau_cold: Array,
    rabi: Array,
    t_pulse: Array,
    t_therm: Array,
    dephasing: Array | float = 0.0,
    baths_on: bool = False,
) -> Performance:
    r"""The on-off engine with dephasing and a pulse of any length, in its limit cycle.

    $$T^* = (t_\mathrm{pulse} + t_\mathrm{therm})\,\delta p / (\text{excitations moved by one pulse})$$

    The drive keeps its phase between pulses, so the coherence that one pulse leaves meets the next.

    Args:
        tau_hot: The hot qubit's relaxation time.
        tau_cold: The cold qubit's relaxation time.
        rabi: The angular Rabi frequency Ω. A π-pulse lasts π/Ω.
        t_pulse: How long the drive is on.
        t_therm: How long the drive is off.
        dephasing: The rate 1/T₂ − 1/(2T₁), averaged over the two qubits. It acts at all times.
        baths_on: Whether the baths also act during the pulse. One value for the whole grid.

    Returns:
        `.time` and `.converged`, in the broadcast shape of the arguments. A schedule that moves nothing has
        an infinite time. It is not converged, nor is a pulse so long that rounding loses its phase.

    Examples:
        >>> print(f"{oj.dynamics.pulsed(1.0, 2.0, 0.5, 2 * np.pi, 3.0, dephasing=0.1).time:.4f}")
        15.3228
    """
    require_flag("baths_on", baths_on)
    # Times in units of 1/Ω, so that float32 has the same range in any units.
    hot, cold, noise = 1 / (rabi * tau_hot), 1 / (rabi * tau_cold), dephasing / rabi
    angle, wait = rabi * t_pulse, rabi * t_therm
    if baths_on:
        flat = (x.ravel() for x in (hot, cold, noise, angle, wait))
        time = (t_pulse + t_therm) / in_blocks(_moved_with_baths, _BLOCK, *flat).reshape(angle.shape)
    else:
        time = tau_hot + tau_cold + excess(hot, cold, noise, angle, wait) / rabi
    # The phase of the Rabi oscillation must keep half of its digits, unless it has died away.
    ringing = angle * jnp.exp(-angle * (noise + (hot + cold) / 4 if baths_on else noise))
    return Performance(time, jnp.isfinite(time) & (ringing < 1 / math.sqrt(jnp.finfo(time.dtype).eps)))


def excess(hot: Array, cold: Array, noise: Array, angle: Array, wait: Array) -> Array:
    """Ω(T* − τ_h − τ_c) with the baths off during the pulse, from rates in units of Ω and times in 1/Ω.

    The limit cycle solves by elimination to T* = (t_pulse + t_therm)(F + R). F is the price of incomplete
    relaxation and R that of an incomplete swap. Every term is positive, so short cycles lose no digits.
    """
    return excess_and_slopes(hot, cold, noise, angle, wait)[0]


@jax.jit  # a search traces it several times
def excess_and_slopes(hot: Array, cold: Array, noise: Array, angle: Array, wait: Array) -> tuple[Array, ...]:
    """`excess`, and its derivatives in the angle and in the wait.

    They are written out because JAX's second derivatives of the value take five times as long to compile as
    its first derivatives of these.
    """
    damping, cycle = noise * angle, angle + wait
    drop, swing, coherence = oscillator.propagator(angle, damping)
    fade = (hot + cold) / 2 + 2 * noise
    kept, lost = jnp.exp(-fade * wait), decayed(fade * wait)
    turn, friction = angle * swing, 2 * damping * swing
    # R = above/below, and each is a mean of its values with the coherence lost and kept.
    above_kept, below_kept = decayed(2 * damping) + friction, drop * (drop + friction) + turn**2
    over = div(1, lost * drop + kept * below_kept)
    swap = (lost * (2 - drop) + kept * above_kept) * over
    above_slope = kept * 2 * noise * (jnp.exp(-2 * damping) + coherence) - lost * turn
    below_slope = lost * turn + kept * (
        2 * turn * (drop + coherence) + 2 * noise * (turn**2 + drop * coherence)
    )
    by_angle = (above_slope - swap * below_slope) * over
    by_wait = fade * kept * (2 - drop - above_kept - swap * (drop - below_kept)) * over

    # With x = t_therm/2τ for each bath, F = Σ coth(x)/2 and t_therm F − τ_h − τ_c = Σ τ (x coth x − 1).
    rates = jnp.stack([hot, cold])
    span = rates * wait[None]
    n, terms = bose(span), coth_terms(span / 2)
    pull = div(terms.rise, span) - angle[None] * rates * n * (1 + n)
    relaxation, lift = 1 + n[0] + n[1], div(terms.lift, rates)
    value = cycle * swap + angle * relaxation + lift[0] + lift[1]
    return value, swap + relaxation + cycle * by_angle, swap + cycle * by_wait + pull[0] + pull[1]


def _affine_product(x: Array, y: Array) -> Array:
    # The last row of x and y is a running sum and the last column a source, so neither is summed over.
    return x[:, :1] * y[:1] + x[:, 1:2] * y[1:2] + x[:, 2:3] * y[2:3]


def _moved_with_baths(hot: Array, cold: Array, noise: Array, angle: Array, wait: Array) -> Array:
    """The excitations moved in a cycle, over δp, with the baths on during the pulse.

    The equations are symmetric in the qubits, so let u belong to the faster one. The variables are u,
    n = v − u and Y. The drive leaves n alone, so the slowest mode is n whichever rate is the largest, and
    it is never a small difference of large entries.
    """
    fast, slow = select(hot > cold, (hot, cold), (cold, hot))
    coherence = (fast + slow) / 2 + 2 * noise
    zero, one = jnp.zeros_like(fast), jnp.ones_like(fast)
    generator = jnp.array(
        [
            [-fast, zero, one / 2, zero],
            [fast - slow, -slow, zero, zero],
            [-2 * one, -one, -coherence, one],
            [slow, slow, zero, zero],  # what the slower bath takes
        ]
    )
    pulse = exponential.expm1(
        generator * angle[None, None], ((1 + fast + coherence) * angle)[None, None], _affine_product
    )

    e_fast, e_slow = decayed(fast * wait), decayed(slow * wait)
    pause = jnp.array(
        [
            [-e_fast, zero, zero, zero],
            [e_fast - e_slow, -e_slow, zero, zero],
            [zero, zero, -decayed(coherence * wait), zero],
            [e_slow, e_slow, zero, zero],
        ]
    )
    cycle = matrices.compose(pulse, pause, _affine_product)
    state = matrices.solve_three(cycle[:3, :3], -cycle[:3, 3])
    return jnp.sum(cycle[3, :3] * state, axis=0) + cycle[3, 3]

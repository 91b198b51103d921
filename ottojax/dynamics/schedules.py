r"""The fastest schedule of the on-off engine: the best wait, and the best pulse with it.

Two results settle the edges of the search.

With the baths on during the pulse, no pause helps. In the variables of `two_qubits`, the period mean of
$d(u^2 + v^2 + Y^2/2)/dt$ is zero, so the mean flow is
$J = \langle u^2\rangle/\tau_h + \langle v^2\rangle/\tau_c + g\langle Y^2\rangle/2$. Since
$\langle u\rangle = J\tau_h$, $\langle v\rangle = J\tau_c$ and $J = \langle\Omega Y\rangle/2$, the
Cauchy–Schwarz inequality gives $T^* \ge \tau_h + \tau_c + 2g/\langle\Omega^2\rangle$ for any drive
$\Omega(t)$. The always-on engine reaches that bound.

With the baths off, a pause always helps. T* diverges as the wait alone shrinks. As both durations shrink
together it tends to a finite value, but from below: the first correction is at most
$-(t_\mathrm{pulse} + t_\mathrm{therm})\,t_\mathrm{therm}(1/\tau_h + 1/\tau_c)/12$.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ottojax.arguments.checks import NON_NEGATIVE, POSITIVE, checked, require_flag
from ottojax.dynamics.two_qubits import always_on, excess_and_slopes
from ottojax.numerics.optimisation.newton import LONGEST_STEP, tolerance
from ottojax.numerics.optimisation.stationary import grid_minimum

# Without dephasing the best angle lies between 0.74π and 0.88π. Angles past 2π only repeat a shorter pulse.
START_ANGLE = 0.8 * math.pi
_SHORT_STEP = 0.5  # in the logarithm; too short to jump a whole Rabi period


class BestPulse(NamedTuple):
    """The result of `best_pulse`.

    Attributes:
        time: The smallest T*.
        t_pulse: How long the drive is on. Infinite if `no_pause`.
        t_therm: How long the drive is off. Zero if `no_pause`.
        no_pause: Whether it is best never to switch the drive off, as in the always-on engine.
        converged: Whether the residual test was met.
    """

    time: Array
    t_pulse: Array
    t_therm: Array
    no_pause: Array
    converged: Array


class BestWait(NamedTuple):
    """The result of `best_wait`.

    Attributes:
        time: The smallest T*.
        t_therm: The wait between pulses.
        converged: Whether the residual test was met.
    """

    time: Array
    t_therm: Array
    converged: Array


@checked(tau_hot=POSITIVE, tau_cold=POSITIVE, rabi=POSITIVE, dephasing=NON_NEGATIVE)
def best_wait(tau_hot: Array, tau_cold: Array, rabi: Array, dephasing: Array | float = 0.0) -> BestWait:
    r"""The on-off engine with dephasing: a pulse of length π/Ω with the baths off, and the best wait.

    $$\min_{t_\mathrm{therm}} T^*(\pi/\Omega, t_\mathrm{therm})$$

    Args:
        tau_hot: The hot qubit's relaxation time.
        tau_cold: The cold qubit's relaxation time.
        rabi: The angular Rabi frequency Ω.
        dephasing: The rate 1/T₂ − 1/(2T₁), averaged over the two qubits.

    Returns:
        `.time`, `.t_therm` and `.converged`, in the broadcast shape of the arguments.

    Examples:
        >>> print(f"{oj.dynamics.best_wait(1.0, 1.0, np.pi / 30).time / 2:.4f}")
        17.6205
    """
    rates = _rates(tau_hot, tau_cold, rabi, dephasing)
    (value, wait), converged = grid_minimum(_with_pi_pulse, _first_wait, LONGEST_STEP, *rates)
    time = tau_hot + tau_cold + value / rabi
    return BestWait(time, wait / rabi, converged & jnp.isfinite(time))


@checked(tau_hot=POSITIVE, tau_cold=POSITIVE, rabi=POSITIVE, dephasing=NON_NEGATIVE)
def best_pulse(
    tau_hot: Array, tau_cold: Array, rabi: Array, dephasing: Array | float = 0.0, baths_on: bool = False
) -> BestPulse:
    r"""The pulse length and the wait that together make `pulsed` fastest.

    $$\min_{t_\mathrm{pulse},\,t_\mathrm{therm}} T^*(t_\mathrm{pulse}, t_\mathrm{therm})$$

    Args:
        tau_hot: The hot qubit's relaxation time.
        tau_cold: The cold qubit's relaxation time.
        rabi: The angular Rabi frequency Ω.
        dephasing: The rate 1/T₂ − 1/(2T₁), averaged over the two qubits.
        baths_on: Whether the baths also act during the pulse. If so, no pause is ever best, and the result
            is that of `always_on`.

    Returns:
        `.time`, `.t_pulse`, `.t_therm`, `.no_pause` and `.converged`, in the arguments' broadcast shape.

    Examples:
        >>> best = oj.dynamics.best_pulse(1.0, 1.0, np.pi / 30)
        >>> print(f"S = {best.time / 2:.3f} at {best.t_pulse / 30:.3f} pi")
        S = 15.898 at 0.762 pi
    """
    require_flag("baths_on", baths_on)
    if baths_on:
        time, converged = always_on(tau_hot, tau_cold, rabi, dephasing)
        return BestPulse(time, 0 * time + jnp.inf, 0 * time, converged, converged)

    rates = _rates(tau_hot, tau_cold, rabi, dephasing)
    (value, angle, wait), converged = grid_minimum(excess_and_slopes, _first_schedule, _SHORT_STEP, *rates)
    time = tau_hot + tau_cold + value / rabi
    # Strong dephasing adds a constant 4γ/Ω² to T*, whose rounding blurs the durations by up to 40 eps γ/Ω.
    converged &= (40 * jnp.finfo(time.dtype).eps * rates[2] < tolerance(time)) & jnp.isfinite(time)
    return BestPulse(time, angle / rabi, wait / rabi, jnp.zeros_like(converged), converged)


def _rates(tau_hot: Array, tau_cold: Array, rabi: Array, dephasing: Any) -> tuple[Array, ...]:
    """The three rates in units of Ω."""
    return 1 / (rabi * tau_hot), 1 / (rabi * tau_cold), dephasing / rabi


def _with_pi_pulse(hot: Array, cold: Array, noise: Array, wait: Array) -> tuple[Array, ...]:
    return excess_and_slopes(hot, cold, noise, jnp.full_like(wait, math.pi), wait)[::2]


def _first_wait(hot: Array, cold: Array, noise: Array) -> list[Array]:
    """Joins the wait for fast π-pulses, (6π/(hot cold))^(1/3), to that for slow ones, ln(π slow)/slow."""
    slow = jnp.minimum(hot, cold)
    return [jnp.log1p(jnp.cbrt(6 * math.pi / hot) / jnp.cbrt(cold) * slow + math.pi * slow) / slow]


def _first_schedule(hot: Array, cold: Array, noise: Array) -> list[Array]:
    return [jnp.full_like(hot, START_ANGLE), *_first_wait(hot, cold, noise)]

r"""The always-on engine: two qubits, driven and damped at the same time.

$$S = 1 + s^2/\pi^2$$

Here $s = t_\pi/\sqrt{\tau_h\tau_c}$, and $t_\pi = \pi/\Omega$ is the π-pulse at Rabi frequency $\Omega$.
"""

import math

import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike

from ottojax.arguments.checks import NON_NEGATIVE, POSITIVE, checked
from ottojax.engines import exchange
from ottojax.engines.description import ClosedForm, Engine, PhysicalClosedForm

FLOOR = 1.0


@checked(s=NON_NEGATIVE)
def time(s: ArrayLike) -> Array:
    """S = 1 + s²/π².

    Examples:
        >>> print(f"{oj.always_on.time(3.0):.4f}")
        1.9119
    """
    return FLOOR + large_s(s)


@checked(s=NON_NEGATIVE)
def small_s(s: Array) -> Array:
    """The limit s → 0 of S, which is the floor, 1."""
    return FLOOR + 0 * s


@checked(s=NON_NEGATIVE)
def large_s(s: Array) -> Array:
    """The limit s → ∞ of S, s²/π². It is also the exact excess."""
    return (s / math.pi) ** 2


@checked(s=NON_NEGATIVE)
def optimize(s: ArrayLike) -> ClosedForm:
    """S and its excess in the form that the other engines give. There is no duration to choose."""
    value = time(s)
    return ClosedForm(value, large_s(s), jnp.isfinite(value))


@checked(tau_hot=POSITIVE, tau_cold=POSITIVE, t_pulse=NON_NEGATIVE)
def optimize_physical(tau_hot: Array, tau_cold: Array, t_pulse: Array) -> PhysicalClosedForm:
    """T* = τ_h + τ_c + (1/τ_h + 1/τ_c)/Ω², from the relaxation times and the π-pulse `t_pulse` = π/Ω."""
    inverse_rabi = t_pulse / math.pi
    value = tau_hot + tau_cold + inverse_rabi * (inverse_rabi / tau_hot + inverse_rabi / tau_cold)
    return PhysicalClosedForm(value, jnp.isfinite(value))


ENGINE = Engine(
    name="always-on",
    title="Always-on",
    formula=r"1 + \frac{s_\pi^2}{\pi^2}",
    definitions=r"s_\pi = t_\pi/\sqrt{\tau_h\tau_c}",
    parameters=(exchange.S_PULSE,),
    optimize=optimize,
    operation=exchange.T_PULSE,
    optimize_physical=optimize_physical,
    drive=exchange.RABI,
    conditions=exchange.CONDITIONS,
    with_dephasing="always_on",
)

"""Elasticities: by how many per cent T* moves when a parameter moves by one."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike

from ottojax import engines
from ottojax.arguments.checks import prepare
from ottojax.engines.description import KAPPA, Engine
from ottojax.engines.scales import sigma_of
from ottojax.numerics.special.cusps import times


def sensitivity(engine: str, *values: ArrayLike, method: str | None = None, **named: Any) -> dict[str, Array]:
    """∂ln T*/∂ln x for each physical parameter x of an engine, with the durations kept optimal.

    The elasticities of the parameters that are times sum to 1. The largest marks what limits the engine.

    Args:
        engine: The engine's name.
        *values: The arguments of its `optimize_physical`: `tau_hot`, `tau_cold`, and `t_ramp` (four-stroke),
            `t_pulse` (always-on, on-off) or `s` (Floquet). They broadcast.
        method: As in `optimize`.
        **named: The same by name. Or give `s` and `kappa`, which mean that the hot bath is the faster.

    Returns:
        The elasticities by the names of the physical parameters.

    Examples:
        >>> found = oj.sensitivity("four-stroke", tau_hot=20.0, tau_cold=60.0, t_ramp=0.2)
        >>> print({name: round(float(value), 3) for name, value in found.items()})
        {'tau_hot': 0.361, 'tau_cold': 0.628, 't_ramp': 0.011}
    """
    described = engines.get(engine)
    physical = described.physical_parameters
    dimensionless = not values and set(named) == {"s", "kappa"}
    variables = (described.parameters[0], KAPPA) if dimensionless else physical
    names = [variable.name for variable in variables]
    if len(values) > len(names) or sorted(named) != sorted(names[len(values) :]):
        wanted = ", ".join(variable.name for variable in physical)
        raise ValueError(
            f"the sensitivity of the {described.name} engine needs {wanted}, or else s and kappa"
        )
    given = {**dict(zip(names, values, strict=False)), **named}
    arrays = prepare({name: given[name] for name in names}, {v.name: v.domain for v in variables})
    found = _elasticities(described, described.method(method), *arrays.values())
    return {variable.name: value for variable, value in zip(physical, found, strict=True)}


@functools.partial(jax.jit, static_argnums=(0, 1))
def _elasticities(engine: Engine, method: str, *values: Array) -> list[Array]:
    if len(values) == 2:  # s and κ, in the unit √(τ_h τ_c)
        sigma = sigma_of(KAPPA.domain.spoil(values[1]))
        values = (1 / sigma, sigma, values[0])
    values = tuple(jnp.broadcast_arrays(*values))
    options = {"method": method} if engine.methods else {}
    time, pull_back = jax.vjp(lambda *x: engine.optimize_physical(*x, **options).time, *values)
    slopes = pull_back(jnp.ones_like(time))
    # A slope can be infinite at zero, where the elasticity vanishes.
    return [times(slope, x / time) for x, slope in zip(values, slopes, strict=True)]

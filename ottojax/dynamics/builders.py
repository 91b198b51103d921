"""From an engine's name and hardware to its master equation."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike

from ottojax import engines
from ottojax.arguments.checks import (
    NON_NEGATIVE,
    POSITIVE,
    UP_TO_INFINITY,
    Domain,
    prepare,
    require_flag,
    require_names,
)
from ottojax.arguments.wrappers import has_unit, unwrap_together
from ottojax.compiler.internals.devices import on_any_mesh
from ottojax.compiler.tracing import is_traced
from ottojax.dynamics import sidebands
from ottojax.dynamics.model import MeasuredModel, Model
from ottojax.engines.cycle import ideal_cycle, over_temperature
from ottojax.engines.description import Hardware
from ottojax.numerics.special.bessel import j1

Values = dict[str, Array]

_DOMAINS = {
    **dict.fromkeys(("omega_hot", "omega_cold", "tau_hot", "tau_cold", "drive"), POSITIVE),
    **{"beta_hot": UP_TO_INFINITY, "beta_cold": UP_TO_INFINITY, "dephasing": NON_NEGATIVE},
    **dict.fromkeys(("t_hot", "t_cold", "t_pulse", "t_therm"), POSITIVE),
}


def build_model(
    engine: str,
    hardware: Hardware,
    beta_hot: ArrayLike,
    beta_cold: ArrayLike,
    dephasing: ArrayLike = 0.0,
    **options: Any,
) -> Model:
    r"""The master equation of one engine, for `evolve`, `limit_cycle` and `to_qutip`.

    All numbers are scalars, in units with $\hbar = k_B = 1$. Use `jax.vmap` for a grid.

    | Engine | `hardware.drive` | Required | Optional |
    |---|---|---|---|
    | four-stroke | both ramps together | `t_hot`, `t_cold` | |
    | floquet | the modulation amplitude | | `spectra`, `sidebands` |
    | always-on | the Rabi frequency | | |
    | on-off | the Rabi frequency | `t_therm` | `t_pulse` (π/Ω), `baths_on` (False) |

    `spectra` is a pair of functions, hot and then cold. Each takes an array of frequencies ω ≥ 0 and gives
    the relaxation rate there in units of 1/τ. Without it, each bath sees only its own first sideband.
    `sidebands` is the highest order kept. By default it is as high as the amplitude needs. If the amplitude
    or a frequency is traced the default is 64, and the model is NaN where that is too few.

    Args:
        engine: The engine's name.
        hardware: The two angular frequencies, the two relaxation times and the drive.
        beta_hot: The hot bath's inverse temperature.
        beta_cold: The cold bath's inverse temperature. Either may be infinite, for zero temperature.
        dephasing: The rate 1/T₂ − 1/(2T₁) of each qubit.
        **options: The durations and options in the table.

    Examples:
        >>> hardware = oj.dynamics.Hardware(5.0, 3.0, tau_hot=20.0, tau_cold=60.0, drive=4.0)
        >>> model = oj.dynamics.build_model("four-stroke", hardware, 0.1, 1.0, t_hot=10.0, t_cold=16.0)
        >>> print(model.durations)
        [10.  2. 16.  2.]
    """
    name = engines.get(engine).name
    if name not in _BUILDERS:
        raise ValueError(f"the {name} engine has no master equation; these have one: {', '.join(_BUILDERS)}")
    if not isinstance(hardware, Hardware):
        raise ValueError(f"hardware = {hardware!r} is not a Hardware({', '.join(Hardware._fields)})")
    build, required, optional = _BUILDERS[name]
    options = {key: value for key, value in options.items() if value is not None}
    takes = ", ".join(required + optional) or "no options"
    require_names(f"the {name} model takes {takes}", options, required, optional)
    shared = {**hardware._asdict(), "beta_hot": beta_hot, "beta_cold": beta_cold, "dephasing": dephasing}
    numbers = {key: value for key, value in (shared | options).items() if key in _DOMAINS}
    model = build(options | unwrap_together(numbers))
    if any(map(has_unit, numbers.values())):
        model = MeasuredModel(*model)
        model.quantities = {key: value for key, value in numbers.items() if has_unit(value)}
    return model


def _assemble(build: Callable[..., Model], given: dict[str, Any], *static: Any, **domains: Domain) -> Model:
    """Check the numbers, then run a builder compiled."""
    domains = _DOMAINS | domains
    values = prepare(given, domains)
    for name, value in values.items():
        if value.ndim:
            raise ValueError(
                f"{name} has shape {value.shape}, but a model takes scalars; use jax.vmap for a grid"
            )
    return _compiled(values, build, tuple(domains.items()), static)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
@functools.partial(on_any_mesh, static_argnums=(1, 2, 3))
def _compiled(values: Values, build: Callable[..., Model], domains: Any, static: tuple[Any, ...]) -> Model:
    return build(
        {name: dict(domains)[name].spoil(jnp.asarray(x, x.dtype)) for name, x in values.items()}, *static
    )


def _model(
    v: Values, durations: list[Any], frequencies: list[Any], rabi: list[Any], contact: list[Any]
) -> Model:
    """A model whose baths act at the qubits' own frequencies, each scaled by `contact` in each stroke."""
    array = functools.partial(jnp.array, dtype=v["drive"].dtype)
    betas, omegas = array([v["beta_hot"], v["beta_cold"]]), array([v["omega_hot"], v["omega_cold"]])
    ideal, zeros = ideal_cycle(*omegas, *betas), array([0, 0])
    return Model(
        durations=array(durations),
        frequencies=array(frequencies),
        rabi=array(rabi),
        rates=array(contact) / array([[v["tau_hot"], v["tau_cold"]]]),
        populations=jax.nn.sigmoid(-over_temperature(omegas, betas)),
        bias=ideal.delta_p,
        betas=betas,
        dephasing=v["dephasing"],
        ideal_work=ideal.work,
        modulation=zeros,
        quanta=omegas,
        leak=zeros,
    )


def _four_stroke(v: Values) -> Model:
    hot, cold, ramp = [v["omega_hot"]], [v["omega_cold"]], v["drive"] / 2
    frequencies = [[hot, hot], [hot, cold], [cold, cold], [cold, hot]]
    contact = [[1, 0], [0, 0], [0, 1], [0, 0]]
    return _model(v, [v["t_hot"], ramp, v["t_cold"], ramp], frequencies, [0, 0, 0, 0], contact)


def _floquet(v: Values) -> Model:
    middle, split = [(v["omega_hot"] + v["omega_cold"]) / 2], (v["omega_hot"] - v["omega_cold"]) / 2
    weight = j1(v["drive"] / split) ** 2
    model = _model(v, [math.inf], [[middle, middle]], [0], [[weight, weight]])
    return model._replace(modulation=jnp.stack([v["drive"], split]))


def _always_on(v: Values) -> Model:
    both = [v["omega_hot"], v["omega_cold"]]
    return _model(v, [math.inf], [[both, both]], [v["drive"]], [[1, 1]])


def _on_off(v: Values, baths_on: bool) -> Model:
    both, durations = (
        [v["omega_hot"], v["omega_cold"]],
        [v.get("t_pulse", math.pi / v["drive"]), v["t_therm"]],
    )
    return _model(v, durations, [[both, both]] * 2, [v["drive"], 0], [[int(baths_on)] * 2, [1, 1]])


def _build_floquet(given: dict[str, Any]) -> Model:
    spectra, count = given.pop("spectra", None), given.pop("sidebands", None)
    narrow = _assemble(_floquet, given)
    drive, hot, cold = (
        math.nan if is_traced(given[key]) else float(given[key])
        for key in ("drive", "omega_hot", "omega_cold")
    )
    if hot == cold:
        raise ValueError(
            f"omega_hot = omega_cold = {hot!r} leaves the floquet engine no modulation frequency"
        )
    if spectra is None:
        if count is not None:
            raise ValueError("sidebands needs spectra: without them each bath sees one sideband")
        return narrow
    taus = jnp.array([given["tau_hot"], given["tau_cold"]], narrow.bias.dtype)
    return sidebands.broaden(narrow, taus, spectra, count, 2 * drive / (hot - cold))


def _build_on_off(given: dict[str, Any]) -> Model:
    baths_on = given.pop("baths_on", False)
    require_flag("baths_on", baths_on)
    # With no wait and no baths during the pulse, nothing would relax.
    return _assemble(_on_off, given, bool(baths_on), t_therm=NON_NEGATIVE if baths_on else POSITIVE)


# For each engine: its builder, its required options, and its other options.
_BUILDERS: dict[str, tuple[Callable[[dict[str, Any]], Model], tuple[str, ...], tuple[str, ...]]] = {
    "four-stroke": (functools.partial(_assemble, _four_stroke, drive=NON_NEGATIVE), ("t_hot", "t_cold"), ()),
    "floquet": (_build_floquet, (), ("spectra", "sidebands")),
    "always-on": (functools.partial(_assemble, _always_on), (), ()),
    "on-off": (_build_on_off, ("t_therm",), ("t_pulse", "baths_on")),
}

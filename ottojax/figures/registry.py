"""The one list of figures and tables."""

from collections.abc import Iterable
from importlib import import_module

from ottojax.figures.recipe import Recipe

# The stem of the files, and the module of this package with the name of the Recipe in it.
_RECIPES: dict[str, str] = {
    "fig1_one_qubit_engines": "paper.schematics:FIGURE_1",
    "fig2_two_qubit_engines": "paper.schematics:FIGURE_2",
    "fig3_always_on_floquet": "paper.closed_forms:FIGURE_3",
    "fig4_four_stroke_on_off": "paper.stroke_engines:FIGURE_4",
    "fig5_ratio": "paper.ratio:FIGURE_5",
    "fig6_four_stroke": "paper.power_laws:FIGURE_6",
    "fig7_floquet": "paper.power_laws:FIGURE_7",
    "fig8_always_on": "paper.power_laws:FIGURE_8",
    "fig9_on_off": "paper.power_laws:FIGURE_9",
    "table1_times": "paper.formulas:TABLE_1",
    "claims": "paper.claims_table:CLAIMS",
    "winner_map": "beyond.maps:WINNER",
    "duration_maps": "beyond.maps:DURATIONS",
    "sensitivity_map": "beyond.limits_map:LIMITS",
    "floquet_width": "beyond.floquet_width:WIDTH",
    "best_pulse": "beyond.pulses:GAIN",
    "dephasing_boundary": "beyond.pulses:BOUNDARY",
}
_ON_REQUEST: dict[str, str] = {
    "outlook_friction": "beyond.friction:FRICTION",
    "outlook_memory": "beyond.memory:MEMORY",
    "outlook_noise": "beyond.noise:NOISE",
    "outlook_equations": "beyond.equations:EQUATIONS",
    "cycle_refrigerator": "beyond.cooling_front:FRONT",
    "cycle_winner_map": "beyond.free_map:WINNER",
    "cycle_oscillator": "beyond.speed_limit:SPEED_LIMIT",
}

NAMES = tuple(_RECIPES)
"""The names of the figures and tables that are made by default, which are also the stems of their files."""

ON_REQUEST = tuple(_ON_REQUEST)
"""The names of those that take up to minutes, and are made only if they are asked for."""


def get(name: str) -> Recipe:
    """The recipe of one of `NAMES` or `ON_REQUEST`."""
    module, attribute = (_RECIPES | _ON_REQUEST)[name].split(":")
    return getattr(import_module(f"{__package__}.{module}"), attribute)


def select(wanted: str | Iterable[str] | None) -> list[str]:
    """The names that start with any of the wanted ones, in the order above. None selects `NAMES`."""
    if wanted is None:
        return list(NAMES)
    starts = tuple(wanted) if isinstance(wanted, Iterable) and not isinstance(wanted, str) else (wanted,)
    names = NAMES + ON_REQUEST
    for start in starts or ("",):
        if not (isinstance(start, str) and start and any(name.startswith(start) for name in names)):
            raise ValueError(f"only = {start!r} is not the start of any of {', '.join(names)}")
    return [name for name in names if name.startswith(starts)]

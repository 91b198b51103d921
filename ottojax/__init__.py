"""A differentiable optimiser for quantum thermal machines.

Names load on first use, so importing the package is instant and changes no JAX setting.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ottojax import engines
from ottojax._version import __version__ as __version__

if TYPE_CHECKING:
    from ottojax import control as control
    from ottojax import dynamics as dynamics
    from ottojax import figures as figures
    from ottojax import lab as lab
    from ottojax import machines as machines
    from ottojax import plots as plots
    from ottojax.engines import always_on as always_on
    from ottojax.engines import floquet as floquet
    from ottojax.engines import four_stroke as four_stroke
    from ottojax.engines import on_off as on_off
    from ottojax.engines.cycle import ideal_cycle as ideal_cycle
    from ottojax.engines.cycle import max_work as max_work
    from ottojax.engines.cycle import power as power
    from ottojax.engines.elasticity import sensitivity as sensitivity
    from ottojax.engines.rivalry import crossover as crossover
    from ottojax.engines.rivalry import ratio as ratio
    from ottojax.engines.scales import asymmetry as asymmetry
    from ottojax.grids import sweep as sweep
    from ottojax.lab import compare as compare
    from ottojax.numerics.optimisation.descent import minimize as minimize
    from ottojax.plots import plot as plot

# Every public name, with the module that is it or holds it.
_MODULES = {
    "control": "ottojax.control",
    "dynamics": "ottojax.dynamics",
    "figures": "ottojax.figures",
    "lab": "ottojax.lab",
    "machines": "ottojax.machines",
    "plots": "ottojax.plots",
    **{engines.module_name(name): f"ottojax.engines.{engines.module_name(name)}" for name in engines.NAMES},
}
_FUNCTIONS = {
    "asymmetry": "ottojax.engines.scales",
    "compare": "ottojax.lab",
    "crossover": "ottojax.engines.rivalry",
    "ideal_cycle": "ottojax.engines.cycle",
    "max_work": "ottojax.engines.cycle",
    "minimize": "ottojax.numerics.optimisation.descent",
    "plot": "ottojax.plots",
    "power": "ottojax.engines.cycle",
    "ratio": "ottojax.engines.rivalry",
    "sensitivity": "ottojax.engines.elasticity",
    "sweep": "ottojax.grids",
}

__all__ = ["engines", *_MODULES, *_FUNCTIONS]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        value = import_module(_MODULES[name])
    elif name in _FUNCTIONS:
        value = getattr(import_module(_FUNCTIONS[name]), name)
    else:
        raise AttributeError(f"module 'ottojax' has no attribute {name!r}")
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])

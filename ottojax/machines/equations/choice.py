"""The equations by name."""

from ottojax.arguments.checks import choose
from ottojax.machines.equations.base import AbstractEquation
from ottojax.machines.equations.redfield import Redfield
from ottojax.machines.equations.secular import Floquet, Secular
from ottojax.machines.equations.universal import Universal

EQUATIONS = {"secular": Secular(), "redfield": Redfield(), "universal": Universal(), "floquet": Floquet()}


def equation_named(name: str) -> AbstractEquation:
    """Raises ValueError if there is none."""
    return EQUATIONS[choose("equation", name, EQUATIONS)]

"""Whether the units of a call's arguments may be dropped. No library of units is imported.

Results are plain numbers. They can be read in the caller's unit only if all arguments share that one unit,
so a mixture is refused and never converted.
"""

import enum
import itertools
import math
import re
import sys
import warnings
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

Powers = dict[str, float]

_TIME: Powers = {"s": 1}
# What may stand for an energy: a frequency, a temperature, a wavenumber, or an energy.
_ENERGIES: list[Powers] = [{"s": -1}, {"K": 1}, {"m": -1}, {"kg": 1, "m": 2, "s": -2}]
_PINT_BASES = {"[time]": "s", "[temperature]": "K", "[length]": "m", "[mass]": "kg"}


class Kind(enum.Enum):
    """What an argument measures, in words for a message."""

    NUMBER = "a pure number"
    TIME = "a time"
    RATE = "a rate"
    FREQUENCY = "an angular frequency"
    INVERSE_ENERGY = "an inverse temperature"
    FACTOR = "a factor of the result, whose unit is independent of the others"


# The names of arguments follow this scheme. Any other name may have any dimension.
_NAMES = {
    Kind.NUMBER: r"s|s_\w+|kappa",
    Kind.TIME: r"times?|durations?|t_\w+|tau_\w+",
    Kind.RATE: r"dephasing",
    Kind.FREQUENCY: r"omega(_\w+)?|rabi|drive|center|width",
    Kind.INVERSE_ENERGY: r"beta(_\w+)?",
    Kind.FACTOR: r"work",
}
_DIMENSIONS = {
    Kind.NUMBER: (1, []),
    Kind.TIME: (1, [_TIME]),
    Kind.RATE: (-1, [_TIME]),
    Kind.FREQUENCY: (1, _ENERGIES),
    Kind.INVERSE_ENERGY: (-1, _ENERGIES),
}


class Unit(NamedTuple):
    """A unit that has a dimension.

    Attributes:
        text: As its library prints it.
        size: In that library's base units.
        powers: Of the base units, without the radian. None for a library that is not known here.
    """

    text: str
    size: float = 1.0
    powers: Powers | None = None

    @property
    def in_hertz(self) -> bool:
        """Libraries take Hz for 1/s, but people mean cycles, which are 2π radians."""
        return bool(re.search("Hz|hertz", self.text))


def split(value: object) -> tuple[object, Unit | None] | None:
    """A quantity's magnitude and unit, or None for anything else. Percent or µs/ns is multiplied out."""
    if (pint := sys.modules.get("pint")) and isinstance(value, pint.facets.plain.PlainQuantity):
        if value.dimensionless:
            return value.m_as(""), None
        powers = {_PINT_BASES.get(base, base): power for base, power in value.dimensionality.items()}
        size = type(value)(1.0, value.units).to_root_units().magnitude
        return value.magnitude, Unit(f"{value.units:D}", float(size), powers)
    if (astropy := sys.modules.get("astropy.units")) and isinstance(value, astropy.Quantity):
        if value.unit.is_equivalent("", angles := astropy.dimensionless_angles()):
            return value.to_value("", angles), None
        si = value.unit.decompose()
        powers = {str(base): power for base, power in zip(si.bases, si.powers, strict=True) if base != "rad"}
        return value.value, Unit(str(value.unit), si.scale, powers)
    if isinstance(value, np.ndarray | np.timedelta64) and value.dtype.kind == "m":
        tick = np.ones((), value.dtype)
        return value / tick, Unit(str(value.dtype), float(tick / np.timedelta64(1, "s")), _TIME)
    if (unit := getattr(value, "units", None)) is not None and not isinstance(unit, str):
        return np.asarray(value), None if str(unit).endswith("dimensionless") else Unit(str(unit))
    return None


def conversion(name: str, unit: str = "...") -> str:
    """How to get a plain number."""
    name = name if name.isidentifier() else "value"
    return f'{name}.m_as("{unit}") with Pint, or {name}.to_value("{unit}") with Astropy'


def require_coherent(
    found: Collection[tuple[str, Unit]], plain: Collection[str], names: Collection[str]
) -> None:
    """Raise ValueError unless the magnitudes alone give the right result.

    Args:
        found: The units, each with the name of the argument that has it.
        plain: The arguments that hold numbers without a unit, other than zero and infinity.
        names: All the arguments.
    """
    kinds = {name: _kind(name, names) for name in names}
    for name, unit in found:
        _require_dimension(name, unit, kinds[name])
    tied = [(name, unit) for name, unit in found if kinds[name] != Kind.FACTOR]
    cyclic = {(name, unit.text) for name, unit in tied if unit.in_hertz and kinds[name] != Kind.RATE}
    for (name, unit), (other_name, other) in itertools.combinations(tied, 2):
        power = _power(unit, other)
        if power is None and None in (kinds[name], kinds[other_name]):
            continue  # unrelated, as far as can be known
        hertz = cyclic & {(name, unit.text), (other_name, other.text)}
        if power is not None and len(hertz) == 1:
            raise _hertz_error(*hertz.pop())
        # The sizes are products of a few rounded prefixes, and unlike units differ by far more than 1e-12.
        if power is None or not math.isclose(unit.size**power, other.size, rel_tol=1e-12):
            raise ValueError(
                f"{name} is in {unit.text} and {other_name} in {other.text}, but the result is a plain "
                "number, so all must be in one unit or its inverse, such as us and rad/us. "
                f"Convert with {conversion(other_name)}"
            )
    unitless = [name for name in plain if kinds[name] not in (Kind.NUMBER, Kind.FACTOR)]
    if tied and unitless:
        if cyclic:
            raise _hertz_error(*min(cyclic))
        name, unit = tied[0]
        warnings.warn(
            f"{name} is in {unit.text}, so the plain numbers in {' and '.join(unitless)} are taken to be "
            f"in the matching unit. To be sure, give every value a unit, or none: {conversion(name)}",
            stacklevel=1,
        )


def _kind(name: str, names: Collection[str]) -> Kind | None:
    if name == "drive" and "t_hot" in names:  # between bath strokes, the drive is a ramp
        return Kind.TIME
    return next((kind for kind, pattern in _NAMES.items() if re.fullmatch(pattern, name)), None)


def _require_dimension(name: str, unit: Unit, kind: Kind | None) -> None:
    if kind not in _DIMENSIONS or (unit.powers is None and kind != Kind.NUMBER):
        return
    sign, allowed = _DIMENSIONS[kind]
    if {base: sign * power for base, power in (unit.powers or {}).items()} not in allowed:
        raise ValueError(
            f"{name} is in {unit.text}, but it is {kind.value}. Convert it to one, or to a plain number with "
            f"{conversion(name)}"
        )


def _power(unit: Unit, other: Unit) -> float | None:
    """The power of one unit that has the dimension of the other, if there is one."""
    if unit.powers is None or other.powers is None:
        return 1 if unit.text == other.text else None
    if unit.powers.keys() != other.powers.keys():
        return None
    ratios = {other.powers[base] / power for base, power in unit.powers.items()}
    return ratios.pop() if len(ratios) == 1 else None


def _hertz_error(name: str, text: str) -> ValueError:
    return ValueError(
        f"{name} is in {text}, which counts cycles, but frequencies here are angular. Multiply it by 2 pi "
        f'radians and convert, as in (2 * np.pi * u.rad * {name}).to("rad/us") if times are in us'
    )

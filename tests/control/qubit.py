"""One qubit between two baths, and its closed forms.

A search compiles for seconds, and is shared by problems that differ only in numbers. So all functions of the
flows have one form here.
"""

import mpmath

from ottojax import control
from ottojax.machines import NUMBER, SIGMA_X, Bath, Stroke

BOUNDS = {"gap": (0.75, 2.5), "hot": (0.0, 1.0)}
FEW = {"starts": 64, "rounds": 4}


def qubit(duration, gap, hot, beta=1.0, cold_rate=1.0):
    baths = [Bath("$hot^", beta, SIGMA_X, hot), Bath("cold", 2 * beta, SIGMA_X, cold_rate * (1 - hot))]
    return Stroke(duration, gap * NUMBER, baths)


def linear(power=0, efficiency=0, constant=0):
    return lambda flows: float(power) * flows.power + float(efficiency) * flows.efficiency + float(constant)


def search(gap=BOUNDS["gap"], duration=0.5, **options):
    """For the most power in two steps."""
    return control.maximize(linear(power=1), qubit, BOUNDS | {"gap": gap}, 2, duration, **options)


def otto_power(hot, cold):
    """Of two steps of 0.5 at unit rate, with these gaps."""
    return mpmath.tanh(0.25) * (hot - cold) * (1 / (1 + mpmath.exp(hot)) - 1 / (1 + mpmath.exp(2 * cold)))


def most(function, start):
    return float(function(mpmath.findroot(lambda x: mpmath.diff(function, x), start)))


def power_at(efficiency):
    return most(lambda gap: otto_power(gap, gap * (1 - efficiency)), 2)


def _slopes(hot, cold):
    return [mpmath.diff(otto_power, (hot, cold), order) for order in ((1, 0), (0, 1))]


POWER = float(otto_power(*mpmath.findroot(_slopes, (2, 1.4))))
WORK = POWER / float(mpmath.tanh(0.25))  # of a cycle that thermalises fully

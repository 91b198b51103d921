r"""One Magnus step of sixth order, for $\dot y = L(t)\,y$.

The formula is that of Blanes, Casas and Ros, BIT 40, 434 (2000). Over a step of length $h$, let $a_1$, $a_2$
and $a_3$ be $hL$, $h^2 L'$ and $h^3 L''/2$ at its middle. With $c_1 = [a_1, a_2]$ and
$c_2 = -[a_1, 2a_3 + c_1]/60$, the propagator is the exponential of

$$a_1 + a_3/12 + [c_1 - 20a_1 - a_3,\; a_2 + c_2]/240.$$
"""

import math
from typing import NamedTuple

import numpy as np

from ottojax.compiler.fusion import kept
from ottojax.numerics.algebra.matrices import Matrices, Product

# As fractions of a step.
LOBATTO_NODES = 0.5 + np.array([-0.5, -0.5 / math.sqrt(5), 0.5 / math.sqrt(5), 0.5])
LOBATTO_WEIGHTS = np.array([1, 5, 5, 1]) / 12
GAUSS_NODES = 0.5 + np.array([-1, 0, 1]) * math.sqrt(15) / 10


class Series(NamedTuple):
    """a₁, a₂ and a₃."""

    a1: Matrices
    a2: Matrices
    a3: Matrices


def from_lobatto(first: Matrices, second: Matrices, third: Matrices, fourth: Matrices) -> Series:
    """From hL at Lobatto's four nodes."""
    outer, inner = first + fourth, second + third
    a2 = (fourth - first + math.sqrt(5) * (third - second)) / 2
    return Series((5 * inner - outer) / 8, a2, 2.5 * (outer - inner))


def from_gauss(first: Matrices, second: Matrices, third: Matrices) -> Series:
    """From hL at Gauss's three nodes."""
    return Series(second, math.sqrt(15) / 3 * (third - first), 10 / 3 * (first - 2 * second + third))


def exponent(series: Series, commutator: Product) -> Matrices:
    """The formula above."""
    a1, a2, a3 = series
    c1 = kept(commutator(a1, a2))
    c2 = commutator(a1, 2 * a3 + c1) / -60
    return kept(a1 + a3 / 12 + commutator(c1 - 20 * a1 - a3, a2 + c2) / 240)

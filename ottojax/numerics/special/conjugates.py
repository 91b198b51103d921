"""Pairs of numbers even ± odd √μ, computed together without taking the root.

A sum f(x₊) + f(x₋) and a divided difference (f(x₊) − f(x₋))/√μ are smooth in μ at zero. Computed from x₊
and x₋ they cancel there and their derivatives are NaN. This arithmetic carries both exactly.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

from ottojax.compiler import fusion
from ottojax.numerics.special import elementary
from ottojax.numerics.special.elementary import Grid


@dataclass(frozen=True)
class Conjugates:
    """The two numbers even ± odd √μ. In a mixed sum or product, write the pair first."""

    even: Grid | float
    odd: Grid | float
    mu: Grid

    @property
    def dtype(self) -> np.dtype:
        return self.mu.dtype

    def __add__(self, other: "Conjugates | Grid | float") -> "Conjugates":
        if isinstance(other, Conjugates):
            return Conjugates(self.even + other.even, self.odd + other.odd, self.mu)
        return Conjugates(self.even + other, self.odd, self.mu)

    def __mul__(self, other: "Conjugates | Grid | float") -> "Conjugates":
        if isinstance(other, Conjugates):
            even = self.even * other.even + self.mu * self.odd * other.odd
            return Conjugates(even, self.even * other.odd + self.odd * other.even, self.mu)
        return Conjugates(self.even * other, self.odd * other, self.mu)

    def __sub__(self, other: "Conjugates | Grid | float") -> "Conjugates":
        return self + other * -1

    def __rsub__(self, other: Grid | float) -> "Conjugates":
        return self * -1 + other

    def __truediv__(self, other: "Conjugates") -> "Conjugates":
        norm = other.even**2 - self.mu * other.odd**2
        return self * Conjugates(other.even, -other.odd, self.mu) * fusion.div(1, norm)

    def exp(self) -> "Conjugates":
        """The exponential, e^even (cosh d ± sinh d) with d = odd √μ, for d² ≤ `elementary.NEAR`."""
        d2 = self.odd**2 * self.mu
        pair = Conjugates(1 + elementary.cosh_minus_one(d2), self.odd * elementary.sinhc(d2), self.mu)
        return pair * fusion.exp(jnp.asarray(self.even))

    def where(self, condition: Bool[Array, "*grid"], other: "Conjugates") -> "Conjugates":
        """This pair where the condition holds, and the other elsewhere."""
        even, odd = elementary.select(condition, (self.even, self.odd), (other.even, other.odd))
        return Conjugates(even, odd, self.mu)

    def coth_terms(self) -> "elementary.CothTerms[Conjugates]":
        """`elementary.coth_terms` of two numbers that are within about a tenth of each other."""
        small = jnp.asarray(self.even) < elementary.COTH_SERIES_LIMIT
        low, high = (
            self.where(small, Conjugates(0, 0, self.mu)),
            self.where(~small, Conjugates(1, 0, self.mu)),
        )
        series = elementary.coth_terms_small(low)
        closed = elementary.coth_terms_large(high, (high * -2).exp())
        return elementary.CothTerms(*(a.where(small, b) for a, b in zip(series, closed, strict=True)))

"""An Astropy unit that JAX would drop is found, however the function comes by it."""

import dataclasses
import functools
from typing import NamedTuple

import astropy.units as u
import jax
import jax.numpy as jnp
import pytest

from ottojax.arguments.functions import evaluate

WIDTH = 100 * u.MHz
WIDTHS = {"hot": WIDTH, 1: WIDTH, "plain": 0.5}


@dataclasses.dataclass(slots=True)
class Line:
    _width: u.Quantity

    @property
    def width(self):
        return self._width

    def rate(self, omega):
        return jnp.exp(-omega / self.width)


class Pair(NamedTuple):
    width: u.Quantity
    plain: float


def importing(omega):
    from astropy.units import MHz

    return jnp.exp(-omega) * (3 * MHz)


LINE, PAIR = Line(WIDTH), Pair(WIDTH, 0.5)
DROPPING = {
    "computed key": lambda w: jnp.exp(-w) * WIDTHS[1],
    "property of a slot": lambda w: jnp.exp(-w) * LINE.width,
    "method": LINE.rate,
    "call of a method": lambda w: 2 * LINE.rate(w),
    "named tuple": lambda w: jnp.exp(-w / PAIR.width),
    "local import": importing,
    "beside a conversion": lambda w: jnp.exp(-w / WIDTH) * WIDTH.value,
    "comparison": lambda w: jnp.where(w > WIDTH, 1.0, 0.0),
    "list": lambda w: jnp.array([w, WIDTH]),
    "cast to float": lambda w: w * jnp.asarray(WIDTH, float),
    "jit": jax.jit(lambda w: jnp.exp(-w / WIDTH)),
    "partial": functools.partial(lambda width, w: jnp.exp(-w / width), WIDTH),
}
# Each is half its argument.
CONVERTING = {
    "value": lambda w: 50 * jnp.abs(w) / WIDTH.value,
    "to_value": lambda w: 5 * jnp.abs(w) * WIDTH.to_value(u.GHz),
    "ratio": lambda w: jnp.abs(w) * (WIDTH / (2 * WIDTH)),
    "factor of two units": lambda w: 500 * jnp.abs(w) * u.MHz.to(u.GHz),
    "other key": lambda w: jnp.abs(w) * WIDTHS["plain"],
    "other field": lambda w: jnp.abs(w) * PAIR.plain,
}


@pytest.mark.parametrize("name", DROPPING)
def test_a_unit_is_refused(name):
    with pytest.raises(ValueError, match="hands JAX a value in MHz"):
        evaluate("the rate", DROPPING[name], jnp.ones(()))


@pytest.mark.parametrize("name", CONVERTING)
def test_a_unit_that_never_meets_jax_is_no_fault(name):
    assert evaluate("the rate", CONVERTING[name], jnp.ones(()))[0] == pytest.approx(0.5, rel=1e-15)

"""A derivative that is NaN along some directions and zero along the others. Every version of JAX needs this.

That is not linear in the direction, so no ordinary operation can give it in a rule for a derivative. Forward
mode has the direction and tests it. Reverse mode has none: it finds every direction's derivative at once, and
a NaN there would reach the sound ones too. So its transpose is zero.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array

from ottojax.compiler.internals.primitives import Mapped, linear_primitive
from ottojax.compiler.promotion import with_standard_promotion

Test = Callable[..., Array]


def alarm(test: Test, like: Array, *operands: Array) -> Array:
    """A tangent for the real scalar `like`: NaN if `test(*operands)`, and zero if not."""
    return _alarm(like, *operands, test=test)


@with_standard_promotion
def _sounded(like: Array, *operands: Array, test: Test) -> Array:
    return jnp.where(test(*operands), jnp.nan, jnp.zeros_like(like))


def _jvp(operands: Sequence[Array], _: object, test: Test) -> tuple[Array, Array]:
    return alarm(test, *operands), jnp.zeros_like(operands[0])


_alarm = linear_primitive(
    "ottojax_alarm",
    _sounded,
    jvp=_jvp,
    transpose=lambda cotangent, *operands, test: [None] * len(operands),
    stacked=lambda *operands, test: alarm(Mapped(test), *operands),
    static=["test"],
)

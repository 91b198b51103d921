"""The general optimiser: optax descent on logarithms, Newton refinement, and implicit derivatives."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from ottojax.arguments.functions import explaining_foreign_objects
from ottojax.compiler.derivatives import differentiated_as
from ottojax.compiler.fusion import stored
from ottojax.compiler.tracing import afresh
from ottojax.numerics.algebra.linear import matrix_of
from ottojax.numerics.optimisation.minimum import minimum
from ottojax.numerics.optimisation.newton import Box, Objective, Point, expand, limits, refine
from ottojax.numerics.optimisation.variables import Variables, problem
from ottojax.numerics.special.elementary import select

STEPS = 20


class Minimum(NamedTuple):
    """The result of `minimize`.

    Attributes:
        x: The minimiser, in the structure of `start`. The best point found if `converged` is false.
        value: The objective there, which is never above that at the start.
        converged: Whether `x` is a local minimum and `value` is right to working precision.
    """

    x: Any
    value: Array
    converged: Array


def _descend(objective: Objective, start: Point, first: Array, box: Box, optimizer: Any, steps: int) -> Point:
    """The best point that an optax optimiser visits. Its parameters are ln(x/start)."""
    if not steps:
        return start
    if optimizer is None:
        optimizer = optax.adam(optax.cosine_decay_schedule(0.1, steps), b1=0.5)
    optimizer = optax.with_extra_args_support(optimizer)
    scale = 1 / jnp.where(first == 0, 1, abs(first))  # so that learning rates need not know the units

    def place(logs: Point) -> Point:
        return box.move(start, [jnp.where(jnp.isfinite(log), log, 0) for log in logs])

    def loss(logs: Point) -> Array:
        return scale * objective(place(logs))

    def step(_: Array, state: Any) -> Any:
        logs, memory, best = state
        value, gradient = jax.tree.map(stored, jax.value_and_grad(loss)(logs))
        best = select(jnp.isfinite(value) & (value < best[0]), (value, logs), best)
        updates, memory = optimizer.update(gradient, memory, logs, value=value, grad=gradient, value_fn=loss)
        return optax.apply_updates(logs, updates), memory, best

    zeros = [jnp.zeros_like(x) for x in start]
    with jax.numpy_dtype_promotion("standard"):  # optax mixes its integer step count with floats
        state = (zeros, optimizer.init(zeros), (jnp.full_like(first, jnp.inf), zeros))
        return place(lax.fori_loop(0, steps, step, state)[2][1])


def search(objective: Objective, start: Point, optimizer: Any = None) -> tuple[Point, Array]:
    """Descend, then `refine`, for a grid of problems. Returns the point and whether it converged.

    The start should be within a factor of about 2, which the default optimiser covers in half of its usual
    steps. Not for differentiating.
    """
    box = limits(start)
    x = box.clip(start)
    x = _descend(objective, x, objective(x), box, optimizer, STEPS // 2 if optimizer is None else STEPS)
    return refine(functools.partial(expand, objective), x)[:2]


def _implicit_minimum(objective: Objective, start: Point, box: Box, optimizer: Any, steps: int) -> Any:
    """A local minimum, differentiable through the conditions that hold there, and its value and status."""
    fixed_start, fixed_box = lax.stop_gradient((start, box))
    fixed_box = Box(*map(limits(start).clip, fixed_box))

    def solve(_: Any, guess: Point) -> tuple[Point, tuple[Array, Array]]:
        first = objective(guess)
        x = _descend(objective, guess, first, fixed_box, optimizer, steps)
        x, converged = minimum(objective, x, fixed_box, first)
        value = objective(x)
        # From a start at the minimum, rounding may put the refined point's value above the first.
        worse = value > first
        status = converged.astype(value.dtype)  # custom_root wants a tangent for this too
        return select(worse & ~converged, guess, x), (jnp.where(worse, first, value), status)

    # A variable pressed against a bound follows that bound. The others keep a zero slope.
    def conditions(x: Point) -> Point:
        return [
            jnp.where((v <= low) & (g > 0), v - low, jnp.where((v >= high) & (g <= 0), v - high, g))
            for v, g, low, high in zip(x, jax.grad(objective)(x), *box, strict=True)
        ]

    def solve_linear(linear: Callable[[Point], Point], vector: Point) -> Point:
        return matrix_of(linear, start).solve(vector)

    return lax.custom_root(conditions, fixed_box.clip(fixed_start), solve, solve_linear, has_aux=True)


def minimize(
    objective: Callable[..., Any],
    start: Any,
    args: Any = (),
    lower: Any = None,
    upper: Any = None,
    *,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = STEPS,
) -> Minimum:
    """Find a local minimum of a smooth function of positive variables.

    Works under `jit` and `vmap`. The result is differentiable in `args`, in the bounds and in whatever the
    objective closes over, at a cost that does not depend on the number of iterations. Each call compiles,
    so wrap repeated calls in `jax.jit`.

    Args:
        objective: `objective(x, *args)`, a real scalar. It is never evaluated outside the bounds.
        start: Positive numbers: a scalar, an array, or a pytree of these. `x` has the same structure,
            except that a list or tuple of scalars becomes an array. A start outside the bounds is moved in.
        args: Further arguments of the objective, as a tuple.
        lower: Lower bounds: one number, or the structure of `start`. None or 0 is no bound.
        upper: Upper bounds, likewise. None or infinity is no bound.
        optimizer: Any optax optimiser. It acts on the logarithms. The default is Adam with a cosine decay.
        steps: The number of optax steps before Newton's method takes over.

    Returns:
        The minimum. `converged` is false at a maximum, a saddle or an inflection, and if the objective is
        NaN, unbounded, flat in a variable, or falls all the way to zero or infinity.

    Examples:
        >>> best = oj.minimize(lambda x, a: x + a / x, 1.0, args=(9.0,))
        >>> print(f"{best.x:.4f} {best.value:.4f} {best.converged}")
        3.0000 6.0000 True
        >>> print(f"{oj.minimize(lambda x: x + 9 / x, 1.0, upper=2.0).x}")
        2.0
    """
    if not isinstance(steps, int | np.integer) or steps < 0:
        raise ValueError(f"steps = {steps!r} is not a whole number in the range [0, inf)")
    args = tuple(args) if isinstance(args, tuple | list) else (args,)
    variables = Variables(start, lower, upper, args)

    @jax.jit  # so that the objective is traced once
    def scalar(x: Point) -> Array:
        with explaining_foreign_objects("the objective"):
            value = jnp.asarray(objective(variables.pack(x), *args))
        if value.size != 1 or jnp.iscomplexobj(value):
            raise ValueError(
                f"the objective must return one real number, not {value.dtype}{list(value.shape)}"
            )
        return value.reshape(()).astype(variables.dtype)

    # Compiled anew for each call: a cache keyed on the objective would miss changes to its globals.
    @jax.jit
    def run(*flat: Array) -> Minimum:
        point, box, validity = problem(*flat)
        x, (value, converged) = _implicit_minimum(scalar, point, box, optimizer, int(steps))
        value = differentiated_as(value, scalar(x)) * validity
        return Minimum(
            variables.pack([v * validity for v in x]), value, (converged > 0) & jnp.isfinite(value)
        )

    # A GPU would round the objective's products to 10 bits.
    with jax.default_matmul_precision("highest"), afresh():
        return run(*variables.flat)

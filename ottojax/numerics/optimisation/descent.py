"""The general optimiser: optax descent on logarithms, Newton refinement, and implicit derivatives."""

import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, PyTree

from ottojax.arguments.functions import explaining_foreign_objects
from ottojax.compiler import flow
from ottojax.compiler.derivatives import differentiated_as
from ottojax.compiler.fusion import single
from ottojax.compiler.meshes import commitment, committed, explicit_mesh, with_automatic_axes
from ottojax.compiler.options import jit_long
from ottojax.compiler.tracing import afresh, is_traced, may_be_stale
from ottojax.numerics.algebra.linear import matrix_of
from ottojax.numerics.optimisation.expansions import (
    MOST_FOR_FORWARD_MODE,
    Expander,
    Flat,
    by_forward_mode,
    by_reverse_mode,
    expand,
)
from ottojax.numerics.optimisation.first_order import Descent, Optimizer
from ottojax.numerics.optimisation.minimum import Found
from ottojax.numerics.optimisation.newton import Box, Flag, Objective, Point, Scalar, limits, refine
from ottojax.numerics.optimisation.stages import in_one_loop, in_two_loops
from ottojax.numerics.optimisation.variables import Variables, problem

STEPS = 20


class Minimum(NamedTuple):
    """The result of `minimize`.

    Attributes:
        x: The minimiser, in the structure of `start`. The best point found if `converged` is false.
        value: The objective there, which is never above that at the start.
        converged: Whether `x` is a local minimum and `value` is right to working precision.
    """

    x: PyTree[Array]
    value: Scalar
    converged: Flag


def search(
    objective: Objective, start: Point, optimizer: Optimizer = None, rough: Objective | None = None
) -> tuple[Point, Flag]:
    """Descend, then `refine`, for a grid of problems. Returns the point and whether it converged.

    The start should be within a factor of about 2, which the default optimiser covers in half of its usual
    steps. It ends within a few percent, so it descends on `rough`, the objective in float32, if there is one.
    Not for differentiating.
    """
    box = limits(start)
    x = near = box.clip(start)
    descended = objective
    if optimizer is None and rough is not None:
        descended, near = rough, [single(part) for part in x]
    descent = Descent(descended, near, limits(near), optimizer, STEPS // 2 if optimizer is None else STEPS)
    logs = [log.astype(x[0].dtype) for log in descent.best_logs(descended(near))]
    return refine(functools.partial(expand, objective), box.move(x, logs))[:2]


def _differentiable(
    objective: Objective, start: Point, box: Box, find: Callable[[Point, Box], Found]
) -> Found:
    """A local minimum, with derivatives from the conditions that hold there and none through the search."""
    fixed_start, fixed_box = _within_limits(*lax.stop_gradient((start, box)))

    def solve(_: object, guess: Point) -> tuple[Point, tuple[Scalar, Scalar]]:
        x, value, converged = find(guess, fixed_box)
        return x, (value, converged.astype(value.dtype))  # custom_root wants a tangent for this too

    def conditions(x: Point) -> Point:
        """Zero at the minimum. A variable pressed against a bound follows it. The others keep no slope."""
        return [
            jnp.where((v <= low) & (g > 0), v - low, jnp.where((v >= high) & (g <= 0), v - high, g))
            for v, g, low, high in zip(x, jax.grad(objective)(x), *box, strict=True)
        ]

    def solve_linear(linear: Callable[[Point], Point], vector: Point) -> Point:
        return matrix_of(linear, start).solve(vector)

    x, (value, converged) = lax.custom_root(conditions, fixed_start, solve, solve_linear, has_aux=True)
    return Found(x, differentiated_as(value, objective(x)), converged > 0)


def _traced(
    objective: Objective, variables: Variables, optimizer: Optimizer, steps: int, captured: list[Array]
) -> Minimum:
    """The minimum of a problem that may be one of a batch, or be differentiated.

    The arrays that the objective has captured say on which devices it lives.
    """
    searched = objective
    if (mesh := explicit_mesh((variables.flat, captured))) is not None:  # it stays on the explicit axes
        searched = jax.sharding.explicit_axes(objective, axes=mesh.explicit_axes, in_sharding=jax.P())

    # Only the search leaves those axes. The slope in a captured array could not find its way back to them.
    @with_automatic_axes
    def find(start: Point, box: Box, _: list[Array]) -> Found:
        return in_two_loops(searched, start, box, optimizer, steps)

    @jax.jit
    def run(flat: tuple[Flat, ...], captured: list[Array]) -> Minimum:
        start, box, validity = problem(*flat)
        found = _differentiable(objective, start, box, lambda start, box: find(start, box, captured))
        return _result(variables, found, validity)

    with contextlib.nullcontext() if mesh is None else jax.sharding.use_abstract_mesh(mesh):
        return run(*flow.varying_alike((variables.flat, captured)))


def _concrete(objective: Objective, variables: Variables, optimizer: Optimizer, steps: int) -> Minimum:
    """The minimum of one problem whose numbers are all known, with as little compiling as possible."""

    def solve(expander: Expander) -> tuple[Minimum, Flag]:
        @jit_long
        def run(*flat: Flat) -> tuple[Minimum, Flag]:
            start, box, validity = problem(*flat)
            start, box = _within_limits(start, box)
            found, lost_a_slope = in_one_loop(objective, start, box, optimizer, steps, expander)
            return _result(variables, found, validity), lost_a_slope & ~found.converged

        return run(*variables.flat)

    # Forward mode is tried first. Where it fails, in one of the two ways that it can, reverse mode follows.
    if variables.flat[0].size <= MOST_FOR_FORWARD_MODE:
        with contextlib.suppress(TypeError, NotImplementedError):
            result, failed = solve(by_forward_mode)
            if not failed:
                return result
    return solve(by_reverse_mode)[0]


def _result(variables: Variables, found: Found, validity: Scalar) -> Minimum:
    value = found.value * validity
    x = variables.pack([part * validity for part in found.x])
    return Minimum(x, value, found.converged & jnp.isfinite(value))


def _within_limits(start: Point, box: Box) -> tuple[Point, Box]:
    box = Box(*map(limits(start).clip, box))
    return box.clip(start), box


def minimize(
    objective: Callable[..., ArrayLike],
    start: PyTree[ArrayLike],
    args: PyTree = (),
    lower: PyTree[ArrayLike | None] = None,
    upper: PyTree[ArrayLike | None] = None,
    *,
    optimizer: Optimizer = None,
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

    def scalar(x: Point) -> Scalar:
        with explaining_foreign_objects("the objective"):
            value = jnp.asarray(objective(variables.pack(x), *args))
        if value.size != 1 or jnp.iscomplexobj(value):
            raise ValueError(
                f"the objective must return one real number, not {value.dtype}{list(value.shape)}"
            )
        return value.reshape(()).astype(variables.dtype)

    # Compiled anew for each call: a cache keyed on the objective would miss changes to its globals.
    with jax.default_matmul_precision("highest"):  # a GPU would round the objective's products to 10 bits
        once = jax.jit(scalar)  # so that the objective is traced once
        program = once.trace(variables.example()).jaxpr
        if may_be_stale(program, scalar, variables.example()):
            once = jax.jit(afresh(scalar))
        captured = jax.make_jaxpr(once)(variables.example()).consts
        # Under an outer `jit` even the result of a constant is traced.
        traced = is_traced((captured, variables.flat, jax.device_put(0)))
        if traced or explicit_mesh(captured) is not None:
            return _traced(once, variables, optimizer, int(steps), captured)
        variables.flat = committed(variables.flat, commitment((start, lower, upper, args, captured)))
        return _concrete(once, variables, optimizer, int(steps))

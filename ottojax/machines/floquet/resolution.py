"""The Floquet–Markov generator, with as many time steps and harmonics as a result needs.

Both are doubled until the result agrees with the one before. That search is never differentiated. Derivatives
come from a second pass, in which their numbers are fixed.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ottojax.compiler import stacks
from ottojax.compiler.internals.loops import counted
from ottojax.compiler.internals.warning import warn_when_run
from ottojax.compiler.reductions import largest
from ottojax.machines.baths.base import operator_at
from ottojax.machines.floquet.far import Tail, far_sidebands, orders_for_slopes
from ottojax.machines.floquet.harmonics import SIDE, Sidebanded, Sum
from ottojax.machines.floquet.modes import Modes, modes_of, phase_resolution
from ottojax.machines.floquet.period import Period
from ottojax.machines.machine import Contact, in_order
from ottojax.machines.shapes import Flag, Matrix, Scalar
from ottojax.machines.spaces.counting import Counting, Parts
from ottojax.numerics.special.cusps import undefined_along
from ottojax.numerics.special.elementary import by_precision, select

Result = TypeVar("Result")

_TOO_FAR = (
    "a derivative of a rate reaches sideband {:.0f}, beyond the harmonics that max_steps allows, so "
    "derivatives are NaN. Raise max_steps or tolerance"
)


class Attempt(NamedTuple):
    """The generator at one resolution.

    Attributes:
        total: Of all its blocks of harmonics.
        modes: Its basis.
        unitary: U(T).
        panels: That were asked for in a period.
        missing: The largest share of a coupling that its harmonics lack, beyond rounding. It is infinite if
            the meshes had no room.
        exhaustive: Whether further harmonics would add nothing.
        tail: What is known of them.
        unseen: What they could add where a rate rises again: jumps, heat and its square, in unit time.
    """

    total: Sum
    modes: Modes
    unitary: Matrix
    panels: Int[Array, ""]
    missing: Scalar
    exhaustive: Flag
    tail: Tail
    unseen: Float[Array, "3"]


class Replay(NamedTuple):
    """What derivatives are found from: the baths, the scanned period, and the attempt that gave the value."""

    contacts: list[Contact]
    period: Period
    found: Attempt
    tolerance: Scalar


def resolved(
    contacts: list[Contact],
    period: Period,
    counting: Counting,
    tolerance: Scalar,
    most: int,
    result_of: Callable[[Attempt], Result],
    agree: Callable[[Result, Result], Flag],
) -> tuple[Attempt, Result, Result, Flag]:
    """The last attempt, its result, one that differs from it by its error, and whether the two agree."""
    contacts, period = jax.lax.stop_gradient((contacts, period))

    @jax.jit  # so that it is traced once, for its shapes and for the loop
    def attempt(panels: Int[Array, ""]) -> tuple[Attempt, Result]:
        found = _attempt(contacts, period.cut(panels, most), counting, tolerance, panels)
        return found, result_of(found)

    def again(carry: tuple[Attempt, Result, Result, Flag]) -> tuple[Attempt, Result, Result, Flag]:
        before, coarser, *_ = carry
        found, result = attempt(jnp.maximum(2 * before.panels, 1))
        # Equal quasi-energies must come out as equal. Half the steps have 64 times the error.
        is_exact = abs(found.unitary - before.unitary).max() <= 8 * phase_resolution(tolerance)
        # If harmonics are lacking in neither, that is also all the error. Then 1/16 of the difference counts.
        share = jnp.where(before.exhaustive & found.exhaustive, 1 / 16, 1)
        coarser = jax.tree.map(lambda fine, coarse: fine + share * (coarse - fine), result, coarser)
        # A jump in H(t) leaves a tail that halves three times with each doubling, and whose effect the
        # results show. Anything else that is missing may be a far sideband that neither has seen.
        is_tail = (4 * found.missing < before.missing) & (before.missing < 16 * found.missing)
        is_complete = found.missing <= jnp.where(is_tail, jnp.sqrt(tolerance), tolerance)
        return found, result, coarser, is_complete & is_exact & agree(result, coarser)

    def is_unfinished(carry: tuple[Attempt, Result, Result, Flag]) -> Flag:
        found, *_, agrees = carry
        has_bad_rate = (found.missing <= tolerance) & jnp.isnan(found.total.parts.matrix).any()
        return ~agrees & (found.panels < most) & jnp.isfinite(found.unitary).all() & ~has_bad_rate

    blank, nothing = stacks.zeros(attempt.eval_shape(jnp.int32(0)))
    return jax.lax.while_loop(is_unfinished, again, (blank, nothing, nothing, jnp.array(False)))


def sidebanded(contacts: list[Contact], period: Period) -> tuple[Sidebanded, Matrix]:
    """For a period that has been cut. And U(T)."""
    starts, unitary = period.unitaries()
    whole = period.durations.sum()
    at_start = [
        jax.vmap(operator_at)(stack.hamiltonian, 0 * stack.duration).astype(unitary.dtype)
        for stack in period.stacks
    ]
    modes = modes_of(unitary, whole, in_order(at_start, period.order)[0])
    return Sidebanded(contacts, period, starts, modes), unitary


def replayed(arguments: Replay, moving: Replay, counting: Counting, most: int) -> tuple[Parts, Modes]:
    """The generator again, in a form that can be differentiated in the numbers that are True in `moving`."""
    contacts, period, found, tolerance = arguments
    orders = orders_for_slopes(
        jax.lax.stop_gradient(contacts), moving.contacts, found.modes, found.tail, tolerance
    )
    blocks = jnp.ceil(orders / SIDE).astype(jnp.int32)
    is_too_far = blocks > most
    blocks = jnp.minimum(blocks, most)
    period = period.cut(jnp.maximum(found.panels, blocks), most)  # each block needs a panel
    finer = period.refined(moving.period, tolerance)
    baths, _ = sidebanded(contacts, finer)
    # A drive of zero amplitude has sidebands only in derivatives. It takes three more panels for each block.
    added = (finer.resolution - period.resolution) / 3
    blocks += jnp.ceil(jnp.nan_to_num(added, posinf=0)).astype(blocks.dtype)
    block = jax.jit(Sidebanded.block, static_argnums=2)

    def one_more(number: Array, total: Sum) -> Sum:
        return select(number < blocks, total.plus(block(baths, number, counting)), total)

    parts = counted(one_more, stacks.zeros(block.eval_shape(baths, blocks, counting)), blocks, most).parts
    if any(jax.tree.leaves(moving.contacts)):
        warn_when_run([_TOO_FAR], jnp.where(is_too_far, orders, 0)[None])
        numbers = [x for x in jax.tree.leaves(contacts) if jnp.issubdtype(x.dtype, jnp.inexact)]
        parts = jax.tree.map(lambda x: x + undefined_along(numbers, is_too_far, x.dtype), parts)
    return parts, baths.modes


def _attempt(
    contacts: list[Contact], period: Period, counting: Counting, tolerance: Scalar, panels: Int[Array, ""]
) -> Attempt:
    baths, unitary = sidebanded(contacts, period)
    block = jax.jit(Sidebanded.block, static_argnums=2)
    # What U has lost of its norm by rounding is missing from Parseval's sum too, four times over.
    defect = abs((abs(unitary) ** 2).sum(axis=0) - 1).max()
    rounding = 8 * defect + 64 * np.finfo(defect.dtype).eps * panels

    def one_more(carry: tuple[Array, Sum, Flag]) -> tuple[Array, Sum, Flag]:
        number, total, _ = carry
        total = total.plus(block(baths, number, counting))
        # A filter may pick out a sideband that is too weak for Parseval's sum to show. And those of a jump
        # fall only as 1/k⁴, which the heat and its square make up for.
        is_faint = total.rim * (number + 1.0) ** 4 <= by_precision(defect, 1e-16, 1e-10)
        needs_more = ~(is_faint | jnp.isnan(total.rim)) | (1 - total.strengths > rounding).any()
        return number + 1, total, needs_more

    start = jnp.int32(0), stacks.zeros(block.eval_shape(baths, panels, counting)), jnp.array(True)
    # Each block needs one more panel to be integrated.
    blocks, total, needs_more = jax.lax.while_loop(
        lambda carry: carry[2] & (carry[0] < panels), one_more, start
    )
    missing = jnp.where(
        period.resolved, largest(jnp.maximum(abs(1 - total.strengths) - rounding, 0)), jnp.inf
    )
    missing = jnp.nan_to_num(missing)
    tail = Tail.of(blocks, jnp.minimum(missing, 1), total.rim, is_exhausted=~needs_more)
    unseen = far_sidebands(contacts, baths.modes, tail)
    return Attempt(total, baths.modes, unitary, panels, missing, ~needs_more, tail, unseen)

"""From a stroke at one instant to its `Action`."""

import functools
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from ottojax.compiler import stacks
from ottojax.compiler.internals.alarms import alarm
from ottojax.compiler.internals.products import adjoint, product, rotated
from ottojax.compiler.reductions import largest
from ottojax.machines.baths.base import operator_at
from ottojax.machines.equations.eigenbasis import Eigenbasis, commutator, exceeds_rounding
from ottojax.machines.equations.redfield import Redfield
from ottojax.machines.equations.universal import Universal
from ottojax.machines.large.action import Action, Pairs, Rows, by_account
from ottojax.machines.large.jumps import ByLines, Plain, Spectrum
from ottojax.machines.large.sectors import BlockOperator, Blocks, Sectors, is_diagonal, with_adjoint
from ottojax.machines.large.survey import Known, Survey, keeps_energy
from ottojax.machines.machine import Contact, Stage
from ottojax.machines.shapes import Flag, Matrix, Operators, Scalar
from ottojax.machines.spaces.base import Scales
from ottojax.machines.spaces.counting import Counting
from ottojax.machines.spaces.dissipation import discontinuity
from ottojax.machines.terms import Dissipator, dissipator
from ottojax.numerics.algebra.eigen import resolution

Tree = TypeVar("Tree")


class Built(NamedTuple):
    """A master equation.

    Attributes:
        action: Its generator.
        scales: Of its baths.
        discontinuity: As in `spaces.base.Generator`.
        vectors: The basis that it is written in, or None for the user's.
        remainder: What rounding has left of H off its diagonal there.
        height: Each gap there may be off by ε times this, which is the largest energy.
    """

    action: Action
    scales: Scales
    discontinuity: Scalar
    vectors: Matrix | None = None
    remainder: BlockOperator | None = None
    height: Blocks | None = None


class _UsersBasis(Eigenbasis):
    """For Lindblad operators as they are, which need no eigenbasis. Its frequencies only set a scale."""

    @classmethod
    def of(cls, hamiltonian: Matrix) -> "_UsersBasis":
        energies = jax.lax.stop_gradient(jnp.diagonal(hamiltonian).real)
        identity = jnp.eye(len(energies), dtype=energies.dtype)
        return cls(hamiltonian, energies, identity, energies[:, None] - energies, jnp.zeros_like(energies[0]))

    @property
    def is_secular(self) -> bool:
        return False

    def within(self, operator: Matrix) -> Matrix:
        return operator

    def weighted(self, function: Partial, operator: Matrix) -> Matrix:
        return function(self.frequencies) * operator

    def times_heat(self, operator: Matrix) -> Matrix:
        return commutator(self.hamiltonian, operator)


class _Frame(NamedTuple):
    """The basis of the state or None for the user's, its blocks, and what the global baths see."""

    vectors: Matrix | None
    sectors: Sectors
    seen: Eigenbasis | None


def in_eigenbasis(stage: Stage, survey: Survey, counting: Counting, is_steady: bool = False) -> Built:
    """Of a constant stroke. There weak baths lose no digits beside H.

    A steady state under global secular baths keeps only the entries between equal levels.
    """
    time, sectors = jnp.zeros_like(stage.duration), survey.sectors
    hamiltonian = operator_at(stage.hamiltonian, time)
    if sectors.members is not None:  # the user may have said that H conserves what it does not
        hamiltonian += _unless_zero(
            hamiltonian - sectors.whole(sectors.blocks(hamiltonian), len(hamiltonian))
        )
    seen = _seen_by_global_baths(stage, stage.contacts, hamiltonian)
    if seen is not None and sectors.members is None:
        energies, vectors = jax.lax.stop_gradient(seen.energies), seen.vectors
    else:
        energies, vectors = sectors.eigenbasis(jax.lax.stop_gradient(hamiltonian))
    frame = _Frame(vectors, sectors, seen)
    baths = _baths(stage, stage.contacts, survey.baths, frame, hamiltonian, time, counting, is_steady)

    in_basis = rotated(vectors, hamiltonian)
    remainder = jax.lax.stop_gradient(in_basis) - jnp.diag(energies)
    coincide = abs(energies[:, None] - energies) <= resolution(energies)
    height = jnp.where(is_diagonal(len(energies)), 0, largest(abs(energies)))
    if seen is not None and seen.is_secular:
        # What that equation takes for equal levels is made so, or its rounding would compete with weak baths.
        energies, remainder = (
            jnp.where(coincide, energies, jnp.inf).min(axis=1),
            jnp.where(coincide, 0, remainder),
        )
        height = jnp.where(coincide, 0, height)
    by_energy = is_steady and keeps_energy(stage)
    kept = coincide if by_energy else None if sectors.members is None else jnp.ones_like(coincide)
    action = Action(
        baths.action.pairs,
        baths.action.rows,
        frequencies=sectors.blocks(energies[:, None] - energies),
        perturbation=sectors.blocks(in_basis - jax.lax.stop_gradient(in_basis)),
        kept=None if kept is None else sectors.blocks(kept),
    )
    return baths._replace(
        action=action, vectors=vectors, remainder=sectors.blocks(remainder), height=sectors.blocks(height)
    )


def in_users_basis(
    stage: Stage, positions: Sequence[int], survey: Survey, counting: Counting, time: Scalar
) -> Built:
    """Of the baths at these positions alone, without the motion under H."""
    contacts, known = [stage.contacts[i] for i in positions], [survey.baths[i] for i in positions]
    hamiltonian = operator_at(stage.hamiltonian, time)
    frame = _Frame(None, survey.sectors, _seen_by_global_baths(stage, contacts, hamiltonian))
    return _baths(stage, contacts, known, frame, hamiltonian, time, counting, False)


def joined(one: Built, other: Built) -> Built:
    """The baths of both."""
    rows = jax.tree.map(jnp.add, one.action.rows, other.action.rows)
    action = Action(one.action.pairs + other.action.pairs, rows)
    return Built(action, one.scales.joined(other.scales), one.discontinuity + other.discontinuity)


def _seen_by_global_baths(
    stage: Stage, contacts: Sequence[Contact], hamiltonian: Matrix
) -> Eigenbasis | None:
    has_one = any(contact.bath.hamiltonian is None and contact.bath.is_spectral for contact in contacts)
    return stage.equation.basis(hamiltonian) if has_one else None


def _baths(
    stage: Stage,
    contacts: Sequence[Contact],
    known: Sequence[Known],
    frame: _Frame,
    hamiltonian: Matrix,
    time: Scalar,
    counting: Counting,
    is_steady: bool,
) -> Built:
    by_energy = is_steady and keeps_energy(stage)
    drift = frame.sectors.blocks(jnp.zeros(hamiltonian.shape, time.dtype))
    zeros = jnp.zeros((counting.accounts, *drift.shape), time.dtype)
    rows = Rows(drift, zeros, *[zeros if counting.noise else None] * 2)
    nothing = Built(Action((), rows), Scales.none(time.dtype), jnp.zeros_like(time))

    def pairs(contact: Contact) -> Dissipator:
        bath = contact.bath
        own = hamiltonian if bath.hamiltonian is None else operator_at(bath.hamiltonian, time)
        if not bath.is_spectral:  # with γ = 1 Redfield's pair is a Lindblad operator as it is
            return dissipator(Redfield(), _UsersBasis.of(own), [contact], time)
        if bath.hamiltonian is None and frame.seen is not None:
            return dissipator(stage.equation, frame.seen, [contact], time)
        return dissipator(stage.equation, stage.equation.basis(own), [contact], time)

    def one(item: tuple[Contact, Known]) -> tuple[Built, Dissipator | None]:
        """With its pairs if it is global, since such baths broaden one another's lines."""
        (contact, known), baths = item, pairs(item[0])
        is_lindblad = not contact.bath.is_spectral or isinstance(stage.equation, Universal)
        action = _action(baths, known, frame, counting.noise, is_lindblad, by_energy, is_steady)
        jump = discontinuity(baths, _splits_a_line)
        if by_energy:  # without equal levels there is only a rate equation
            jump = jnp.where(baths.seen.has_equal_levels, jump, 0)
        if baths.seen is frame.seen:
            return Built(action, nothing.scales, jump), baths._replace(seen=None)  # type: ignore[arg-type]
        return Built(action, Scales.of(baths), jump), None

    items = stacks.stacked(list(zip(contacts, known, strict=True)))
    found = [stacks.each(one, like, together=True) for like in items]
    total = functools.reduce(joined, [_summed(built) for built, _ in found], nothing)
    if not (shared := [_end_to_end(baths) for _, baths in found if baths is not None]):
        return total
    together = jax.tree.map(lambda *parts: jnp.concatenate(parts), *shared)._replace(seen=frame.seen)
    return total._replace(scales=total.scales.joined(Scales.of(together)))


def _end_to_end(stack: Tree) -> Tree:
    """The pairs of several baths as those of one."""
    return jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]), stack)


def _summed(stack: Built) -> Built:
    """A stack of like baths as one. Those that go by lines each keep their own."""
    (pairs,) = stack.action.pairs
    if isinstance(pairs.jumps, Plain):
        each = [_end_to_end(pairs)]
    else:
        each = [jax.tree.map(lambda x, i=i: x[i], pairs) for i in range(len(pairs.x))]
    rows = jax.tree.map(lambda x: x.sum(axis=0), stack.action.rows)
    return Built(Action(tuple(each), rows), stack.scales.largest(), stack.discontinuity.sum())


def _action(
    baths: Dissipator,
    known: Known,
    frame: _Frame,
    noise: bool,
    is_lindblad: bool,
    by_energy: bool,
    is_steady: bool,
) -> Action:
    """Of one bath."""
    seen, sectors = baths.seen, frame.sectors
    turn: Matrix | None = None if isinstance(seen, _UsersBasis) else seen.vectors
    if turn is frame.vectors:
        turn = None
    elif frame.vectors is not None:
        turn = adjoint(frame.vectors) if turn is None else product(adjoint(frame.vectors), turn)

    def turned(operators: Operators) -> Operators:
        return operators if turn is None else product(product(turn, operators), adjoint(turn))

    def loss(x: Operators, y: Operators) -> BlockOperator:  # Y†X, for each pair
        whole = product(adjoint(y), x)
        return sectors.blocks(turned(jnp.where(seen.equal_levels, whole, 0) if seen.is_secular else whole))

    x, y, weights, counts = baths.x, baths.y, baths.weights, baths.counts
    x_heat, y_heat, lost = baths.times_heat(x), baths.times_heat(y), loss(x, y)
    heat, square, tilt = by_account(weights, with_adjoint(carried := loss(x, y_heat))), None, None
    if noise:
        square = by_account(weights**2, with_adjoint(loss(x_heat, y_heat)))
        tilt = by_account(weights / 2, carried - loss(x_heat, y))
    if counts is not None:
        heat += by_account(counts, with_adjoint(lost))
        square = None if square is None else square + by_account(counts**2, with_adjoint(lost))
    rows = Rows(-lost.sum(axis=0), heat, square, tilt)

    operators = [x, y, *([x_heat, y_heat] if noise else [None, None])]
    shares = [weights, counts] if noise else [None, None]
    if seen.is_secular and not by_energy and known.frequencies is None:
        blocks = jax.tree.map(lambda operator: operator[:, None], operators)
        return Action((Pairs(ByLines.of(seen, y, turn, every_line=is_steady), *blocks, *shares),), rows)
    if known.frequencies is not None:  # one pair for each line
        belongs = abs(seen.frequencies - known.frequencies[:, None, None]) <= resolution(seen.energies)
        operators = jax.tree.map(lambda operator: jnp.where(belongs, operator[known.couplings], 0), operators)
        shares, is_lindblad = jax.tree.map(lambda share: share[known.couplings], shares), True
    blocks = jax.tree.map(lambda operator: sectors.blocks(turned(operator), known.sources), operators)
    return Action((Pairs(Plain(known.sources, known.targets, is_lindblad), *blocks, *shares),), rows)


@jax.custom_jvp
def _unless_zero(matrix: Matrix) -> Scalar:
    """NaN unless the matrix is zero, and in forward mode likewise for its derivative."""
    return jnp.where((matrix != 0).any(), jnp.nan, jnp.zeros((), matrix.real.dtype))


@_unless_zero.defjvp
def _unless_zero_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Scalar, Scalar]:
    value = _unless_zero(*primals)
    return value, alarm(_has_entries, value, *tangents)


def _has_entries(matrix: Matrix) -> Flag:
    return (matrix != 0).any()


def _splits_a_line(change: Matrix, x: Operators, y: Operators, *basis: Array) -> Flag:
    """A line stays whole if [dE, X(ω)] is a multiple of X(ω), with dE the part of dH that commutes with H.

    Unlike the test for a small machine, this needs no table of n⁴ entries.
    """
    seen = Eigenbasis(*basis)
    spectrum, size = Spectrum.of(seen), abs(change).max()
    shift = seen.splitting(change / jnp.where(size > 0, size, 1))

    def misfit(x: Matrix) -> Scalar:
        x = x / jnp.where(abs(x).max() > 0, abs(x).max(), 1)
        moved, strengths = commutator(shift, x), spectrum.totals(abs(x) ** 2)
        multiples = spectrum.totals(x.conj() * moved) / jnp.where(strengths > 0, strengths, 1)
        return largest(abs(moved - multiples[spectrum.labels] * x))

    return exceeds_rounding(jax.vmap(misfit)(x), jnp.ones_like(size))

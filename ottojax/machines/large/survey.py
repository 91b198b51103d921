r"""What can be seen of a machine's structure before it is compiled: secular lines, and conserved numbers.

Only operators that are concrete are read, so no derivative can break what is found here.

A number $q$ for each level is conserved if $H$ joins only levels of equal $q$, and each jump $k$ changes it
by its own $\Delta_k$. A path to a level gives its $q$ as a sum of the $\Delta_k$, and each closed loop sets
such a sum to zero. A random solution of those equations parts the levels by all conserved numbers at once.
The steady state then has no coherence between unequal $q$. A parity would make blocks too, but could hide a
second steady state between them.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Inexact, Int

from ottojax.arguments.checks import is_traced
from ottojax.compiler.internals.formula import Formula
from ottojax.compiler.options import is_staged, jit_quick
from ottojax.compiler.promotion import with_standard_promotion
from ottojax.machines.baths.base import AbstractBath, is_coupled
from ottojax.machines.equations.secular import Secular
from ottojax.machines.large.sectors import Partners, Sectors
from ottojax.machines.machine import Machine, Stage
from ottojax.machines.shapes import Operator, Operators, Scalar
from ottojax.numerics.algebra.eigen import relative_resolution

MOST_LINES = 16  # of one bath, each with operators of its own; more would take too much memory
MOST_LINKS = 2**22  # entries times jumps, in a search for sectors; operators so full have none worth it
MOST_STROKES = 64  # likewise
NO_BLOCK = np.iinfo(np.int32).max

Concrete = Inexact[np.ndarray, "*stack levels levels"]
Pattern = Bool[np.ndarray, "*stack levels levels"]


class Known(NamedTuple):
    """What is known of one bath. Each field is None where it is not.

    Attributes:
        couplings: For each secular line, the position of the coupling that drives it.
        frequencies: Of those lines. NaN pads a stack.
        sources: For each line, or else each coupling, the block from which it reaches each block.
        targets: The reverse.
    """

    couplings: Int[Array | np.ndarray, " lines"] | None = None
    frequencies: Float[Array | np.ndarray, " lines"] | None = None
    sources: Partners | None = None
    targets: Partners | None = None


class Survey(NamedTuple):
    """Of one stroke."""

    sectors: Sectors
    baths: tuple[Known, ...]


def is_secular(stage: Stage, bath: AbstractBath) -> bool:
    """Whether a bath's terms that join unequal frequencies are dropped."""
    return bath.is_spectral and isinstance(stage.equation, Secular)


def keeps_energy(stage: Stage) -> bool:
    """Whether all baths are global and secular, so that they commute with the motion under H."""
    baths = [contact.bath for contact in stage.contacts]
    return bool(baths) and all(bath.hamiltonian is None and is_secular(stage, bath) for bath in baths)


def of_steady_state(machine: Machine, conserved: Float[np.ndarray, " levels"] | None) -> Survey:
    """A number that the user says H conserves stands in for H itself."""
    stage = _member(machine.groups[0], 0)
    if keeps_energy(stage):  # the state is then block diagonal in energy, which needs no lines
        return Survey(Sectors(), (Known(),) * len(stage.contacts))
    joined = _joined([stage.hamiltonian]) if conserved is None else conserved[:, None] == conserved
    return _surveys([stage], joined, machine.dtype)[0]


def of_cycle(machine: Machine, *initial: Operator) -> list[Survey]:
    """For each stack of strokes, with one more axis in front. An initial state must lie within the blocks."""
    groups = [[_member(group, i) for i in range(len(group.duration))] for group in machine.groups]
    stages = [stage for group in groups for stage in group]
    joined = _joined([*initial, *(stage.hamiltonian for stage in stages)])
    surveys = iter(_surveys(stages, joined if len(stages) <= MOST_STROKES else None, machine.dtype))
    return [_stacked([next(surveys) for _ in group]) for group in groups]


def _member(group: Stage, i: int) -> Stage:
    """Traced numbers need only be seen as such, so they stay as they are."""
    return jax.tree.map(lambda x: x if is_traced(x) else np.asarray(x)[i], group)


def _stacked(surveys: list[Survey]) -> Survey:
    """Strokes with fewer lines get more that are empty."""

    def of_bath(*each: Known) -> Known:
        if any((known.frequencies is None) != (each[0].frequencies is None) for known in each):
            return Known()
        return Known(*map(padded, zip(*each, strict=True), (0, np.nan, NO_BLOCK, NO_BLOCK)))

    def padded(arrays: tuple[np.ndarray, ...], filler: float) -> np.ndarray | None:
        if arrays[0] is None:
            return None
        stack = np.full((len(arrays), max(map(len, arrays)), *arrays[0].shape[1:]), filler, arrays[0].dtype)
        for row, array in zip(stack, arrays, strict=True):
            row[: len(array)] = array
        return stack

    sectors = jax.tree.map(lambda *members: np.stack(members), *(survey.sectors for survey in surveys))
    return Survey(sectors, tuple(map(of_bath, *(survey.baths for survey in surveys))))


def _joined(operators: list[Operator]) -> Pattern | None:
    """The levels that any of these joins, or None if one is not known."""
    joined = np.False_
    for operator in operators:
        if (matrix := _concrete(operator)) is None:
            return None
        joined = joined | (matrix != 0)
    return np.asarray(joined)


def _surveys(stages: list[Stage], joined: Pattern | None, dtype: np.dtype) -> list[Survey]:
    """The lines of each stroke, and sectors for all if they save work. These must not part joined levels."""
    known: list[Known] = []
    jumps: list[Pattern] = []
    for stage in stages:
        for bath in (contact.bath for contact in stage.contacts):
            lines, operators = _lines(stage, bath, dtype)
            known.append(lines)
            if joined is not None and not is_secular(stage, bath):
                operators = _couplings(bath, dtype)
                # X and the heat are made with what it sees.
                own = joined if bath.hamiltonian is None else _joined([bath.hamiltonian])
                joined = None if own is None else joined | own
            if joined is None or operators is None:
                joined = None
            else:
                jumps.append(
                    is_coupled(operators, np.dtype(float)) if is_secular(stage, bath) else operators != 0
                )

    sectors = Sectors()
    if joined is not None and jumps and (found := _blocks(joined, jumps)):
        sectors, partners = found
        known = [Known(*lines[:2], *both) for lines, both in zip(known, partners, strict=True)]
    each = iter(known)
    return [Survey(sectors, tuple(next(each) for _ in stage.contacts)) for stage in stages]


def _blocks(joined: Pattern, jumps: list[Pattern]) -> tuple[Sectors, list[tuple[Partners, Partners]]] | None:
    """The sectors, and the partners of each bath's jumps in them. None unless they halve the work."""
    patterns = np.concatenate(jumps)
    if (joined.sum() + patterns.sum()) * len(patterns) > MOST_LINKS:
        return None
    sector = _sectors(joined, patterns)
    sizes = np.bincount(sector)
    partners = [both for patterns in jumps if (both := _partners(sector, patterns))]
    is_sound = len(partners) == len(jumps) and not (joined & (sector[:, None] != sector)).any()
    if not is_sound or 2 * len(sizes) * sizes.max() ** 3 > len(sector) ** 3:
        return None
    members = np.full((len(sizes), max(sizes.max(), 2)), len(sector), np.int32)
    for block, size in enumerate(sizes):
        members[block, :size] = np.flatnonzero(sector == block)
    return Sectors(members), partners


def _concrete(operator: Operator) -> Concrete | None:
    if isinstance(operator, Formula) or is_traced(operator):
        return None
    matrix = np.asarray(operator)
    return matrix.astype(np.result_type(matrix, float)) if np.isfinite(matrix).all() else None


def _couplings(bath: AbstractBath, dtype: np.dtype) -> Concrete | None:
    own = [getattr(bath, field) for field in bath.operator_checks]
    if any(isinstance(operator, Formula) or is_traced(operator) for operator in own):
        return None
    time: Scalar = np.zeros((), dtype)  # type: ignore[assignment]
    if not (is_traced(bath) or is_staged()):
        return _concrete(_compiled_at_start(bath, time))
    with jax.ensure_compile_time_eval():  # step by step, so that a traced rate does not make it traced
        return _concrete(_at_start(bath, time))


@with_standard_promotion
def _at_start(bath: AbstractBath, time: Scalar) -> Operators:
    return bath.couplings(time)


_compiled_at_start = jit_quick(_at_start)


def _lines(stage: Stage, bath: AbstractBath, dtype: np.dtype) -> tuple[Known, Concrete | None]:
    """The lines that a secular bath drives, if they are few and stand clear. And their operators A(ω)."""
    seen = _concrete(stage.hamiltonian if bath.hamiltonian is None else bath.hamiltonian)
    if not is_secular(stage, bath) or seen is None or (couplings := _couplings(bath, dtype)) is None:
        return Known(), None
    energies, vectors = np.diagonal(seen).real, None
    if np.count_nonzero(seen) > np.count_nonzero(energies):
        energies, vectors = np.linalg.eigh(seen)
        couplings = vectors.conj().T @ couplings @ vectors
    omega, width = energies[:, None] - energies, relative_resolution(dtype) * abs(energies).max()

    positions: list[int] = []
    frequencies: list[float] = []
    operators: list[Concrete] = []
    for position, (coupling, left) in enumerate(zip(couplings, is_coupled(couplings, dtype), strict=True)):
        while left.any():
            frequency = omega[left].min()
            distance = abs(omega - frequency)
            belongs = distance <= width / 2
            # The compiled program rounds otherwise, and must find the same entries within one width.
            if len(frequencies) == MOST_LINES or (~belongs & (distance < 2 * width)).any():
                return Known(), None
            positions.append(position)
            frequencies.append(frequency)
            operators.append(np.where(belongs, coupling, 0))
            left = left & ~belongs
    if not frequencies:  # a coupling of zero
        return Known(np.zeros(1, np.int32), np.full(1, np.nan, dtype)), 0 * couplings[:1]
    stack = np.stack(operators) if vectors is None else vectors @ np.stack(operators) @ vectors.conj().T
    return Known(np.array(positions, np.int32), np.array(frequencies, dtype)), stack


def _sectors(joined: Pattern, jumps: Pattern) -> Int[np.ndarray, " levels"]:
    """For each level, the position of its q among those that occur."""
    # Each link leads from one level to another, by a jump or, with the last of these positions, by H.
    kinds, ends, starts = np.nonzero(np.concatenate([jumps, joined[None]]))
    steps = np.eye(len(jumps) + 1, len(jumps))[kinds]
    starts, ends, steps = np.r_[starts, ends], np.r_[ends, starts], np.r_[steps, -steps]
    random = np.random.default_rng(0)
    paths, origins = np.zeros((len(joined), len(jumps))), np.full(len(joined), np.nan)
    while (is_new := np.isnan(origins)).any():
        onward = ~is_new[starts] & is_new[ends]
        if not onward.any():  # a part that nothing joins to the rest has an origin of its own
            origins[is_new.argmax()] = random.normal()
        paths[ends[onward]], origins[ends[onward]] = (
            paths[starts[onward]] + steps[onward],
            origins[starts[onward]],
        )
    loops = paths[starts] + steps - paths[ends]
    values, vectors = np.linalg.eigh(np.einsum("lj,lk->jk", loops, loops))
    free = vectors[:, values < 1e-12 * values.max(initial=1)]
    charges = origins + paths @ (free @ random.normal(size=free.shape[1]))
    rising = np.sort(charges)
    return np.searchsorted(rising[1:][np.diff(rising) > 1e-8], charges, side="right")


def _partners(sector: Int[np.ndarray, " levels"], patterns: Pattern) -> tuple[Partners, Partners] | None:
    """The sources and targets of `Known`. None unless each jump takes one block to one block."""
    sources, targets = np.full((2, len(patterns), sector.max() + 1), NO_BLOCK, np.int32)
    pair, row, column = np.nonzero(patterns)
    sources[pair, sector[row]], targets[pair, sector[column]] = sector[column], sector[row]
    is_sound = (sources[pair, sector[row]] == sector[column]) & (targets[pair, sector[column]] == sector[row])
    return (sources, targets) if is_sound.all() else None

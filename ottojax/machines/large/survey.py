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
from ottojax.compiler.formula import Formula
from ottojax.compiler.options import is_staged, jit_quick
from ottojax.compiler.promotion import with_standard_promotion
from ottojax.machines.baths.base import AbstractBath
from ottojax.machines.equations.secular import Secular
from ottojax.machines.large.sectors import Partners, Sectors
from ottojax.machines.machine import Machine, Stage
from ottojax.machines.shapes import Operator, Operators, Scalar
from ottojax.numerics.algebra.eigen import relative_resolution

MOST_LINES = 16  # of one bath, each with operators of its own; more would take too much memory
MOST_LINKS = 2**22  # entries times jumps, in a search for sectors; operators so full have none worth it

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


def of_cycle(machine: Machine) -> list[Survey]:
    """The lines of each bath, in one block. For each stack of strokes, with one more axis in front."""
    return [_of_stack(group, machine.dtype) for group in machine.groups]


def _member(group: Stage, i: int) -> Stage:
    """Traced numbers need only be seen as such, so they stay as they are."""
    return jax.tree.map(lambda x: x if is_traced(x) else np.asarray(x)[i], group)


def _of_stack(group: Stage, dtype: np.dtype) -> Survey:
    count = len(group.duration)
    stages = [_member(group, i) for i in range(count)]
    each = [[_lines(stage, contact.bath, dtype)[0] for contact in stage.contacts] for stage in stages]

    def stacked(baths: tuple[Known, ...]) -> Known:
        if any(bath.frequencies is None for bath in baths):
            return Known()
        most = max(len(np.asarray(bath.frequencies)) for bath in baths)
        couplings, frequencies = np.zeros((count, most), np.int32), np.full((count, most), np.nan, dtype)
        for i, bath in enumerate(baths):
            lines = len(np.asarray(bath.frequencies))
            couplings[i, :lines], frequencies[i, :lines] = bath.couplings, bath.frequencies
        return Known(couplings, frequencies)

    return Survey(Sectors(), tuple(map(stacked, zip(*each, strict=True))))


def of_steady_state(machine: Machine, conserved: Float[np.ndarray, " levels"] | None) -> Survey:
    """With sectors too, if they save work. A number that the user says H conserves stands in for H itself."""
    stage, dtype = _member(machine.groups[0], 0), machine.dtype
    if keeps_energy(stage):  # the state is then block diagonal in energy, which needs no lines
        return Survey(Sectors(), (Known(),) * len(stage.contacts))
    found = [_lines(stage, contact.bath, dtype) for contact in stage.contacts]
    plain = Survey(Sectors(), tuple(known for known, _ in found))
    hamiltonian = _concrete(stage.hamiltonian)
    if (hamiltonian is None and conserved is None) or not found:
        return plain

    joined = conserved[:, None] == conserved if conserved is not None else hamiltonian != 0
    jumps: list[Pattern] = []
    for contact, (_, lines) in zip(stage.contacts, found, strict=True):
        bath = contact.bath
        operators = lines if is_secular(stage, bath) else _couplings(bath, dtype)
        if operators is None:
            return plain
        if not is_secular(stage, bath) and bath.hamiltonian is not None:  # X and the heat are made with it
            if (own := _concrete(bath.hamiltonian)) is None:
                return plain
            joined = joined | (own != 0)
        jumps.append(_is_coupled(operators, np.dtype(float)) if is_secular(stage, bath) else operators != 0)

    patterns = np.concatenate(jumps)
    if (joined.sum() + patterns.sum()) * len(patterns) > MOST_LINKS:
        return plain
    sector = _sectors(joined, patterns)
    sizes = np.bincount(sector)
    partners = [_partners(sector, patterns) for patterns in jumps]
    saves_work = 2 * len(sizes) * sizes.max() ** 3 <= len(sector) ** 3
    if not saves_work or None in partners or (joined & (sector[:, None] != sector)).any():
        return plain
    members = np.full((len(sizes), max(sizes.max(), 2)), len(sector), np.int32)
    for block, size in enumerate(sizes):
        members[block, :size] = np.flatnonzero(sector == block)
    baths = [Known(*known[:2], *both) for known, both in zip(plain.baths, partners, strict=True) if both]
    return Survey(Sectors(members), tuple(baths))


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


def _is_coupled(operators: Concrete, dtype: np.dtype) -> Pattern:
    """As `baths.base.is_coupled`, which would have to be compiled."""
    size = abs(operators)
    return size > (1e-12 if dtype == np.float64 else 1e-5) * size.max(axis=(-2, -1), keepdims=True)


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

    positions, frequencies, operators = [], [], []
    for position, (coupling, left) in enumerate(zip(couplings, _is_coupled(couplings, dtype), strict=True)):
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
    blocks = sector.max() + 1
    sources, targets = np.full((2, len(patterns), blocks), blocks, np.int32)
    pair, row, column = np.nonzero(patterns)
    sources[pair, sector[row]], targets[pair, sector[column]] = sector[column], sector[row]
    is_sound = (sources[pair, sector[row]] == sector[column]) & (targets[pair, sector[column]] == sector[row])
    return (sources, targets) if is_sound.all() else None

r"""What the baths do between the Floquet modes, summed over the sidebands.

With $V$ the modes at the start, $\tilde A(t) = V^\dagger U(t)^\dagger A U(t) V$ is a sum of terms
$A_{ac,k}\,e^{i\omega t}$ with $\omega = \varepsilon_a - \varepsilon_c + k\Omega$. Each is a jump that draws
the energy $\omega$, also where $a = c$, and

$$A_{ac,k} = \frac 1 T \int_0^T e^{-i\omega t} \tilde A_{ac}(t)\,dt.$$

By Parseval's theorem $\sum |A_{ac,k}|^2 = \sum |A_{ac}|^2$, which shows how much is still missing. The
harmonics are taken in blocks, from the middle outwards, since their number is known only at run time.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float, Int

from ottojax.compiler import stacks
from ottojax.compiler.derivatives import differentiated_as
from ottojax.compiler.internals.products import product, rotated
from ottojax.compiler.reductions import largest
from ottojax.machines.equations.eigenbasis import Eigenbasis
from ottojax.machines.equations.secular import Floquet
from ottojax.machines.floquet.modes import Modes
from ottojax.machines.floquet.period import Panel, Period, Unitaries, followed
from ottojax.machines.machine import Contact, Stage
from ottojax.machines.shapes import Entries, Matrix, Operators, Scalar
from ottojax.machines.spaces.base import Scales
from ottojax.machines.spaces.counting import Counting, Parts
from ottojax.machines.spaces.dissipation import dissipation
from ottojax.machines.steps.mesh import Mesh
from ottojax.machines.terms import Dissipator, dissipator
from ottojax.machines.unitary import NODES, WEIGHTS
from ottojax.numerics.special.elementary import by_precision

Harmonics = Complex[Array, "couplings harmonics levels levels"]

SIDE = 12  # harmonics on each side of a block. The last turns by 24π in a period, which one panel integrates


class Sidebands(Eigenbasis):
    """The modes, with one matrix of `frequencies` for each harmonic.

    Here `mixing` is no angle, but the frequency below which their errors could mix two of them.
    """

    @property
    def equal_levels(self) -> Entries:
        return self.energies[:, None] == self.energies[None, :]

    def same_frequency(self) -> Array:
        omega = self.frequencies[0]
        return abs(omega[:, None, :, None] - omega[None, :, None, :]) <= self.mixing


class Sum(NamedTuple):
    """What some blocks of harmonics add up to.

    Attributes:
        parts: Of the generator, in the basis of the modes.
        strengths: For each coupling, their share of Σ |A|².
        rim: The largest such share of the four outermost harmonics, in the last block.
        scales: The largest quantum, and the largest flow.
        overlaps: Σ 2|X_ac| |Y_bd|, the rate of the term that joins two lines: in one harmonic, and from each
            harmonic to the next two. A symmetric drive has only every other one.
    """

    parts: Parts
    strengths: Float[Array, " couplings"]
    rim: Scalar
    scales: Float[Array, "2"]
    overlaps: Float[Array, "3 entries entries"]

    def plus(self, other: "Sum") -> "Sum":
        """With another block."""
        total = jax.tree.map(jnp.add, self, other)
        return total._replace(rim=other.rim, scales=jnp.maximum(self.scales, other.scales))

    def judged(self, modes: Modes) -> Scales:
        """The secular ratio is the largest rate of a dropped term over the frequency at which it turns."""
        gaps = modes.gaps.ravel()
        apart = abs(gaps[:, None] - gaps[None, :] - modes.frequency * np.arange(3)[:, None, None])
        ratios = jnp.where(apart > modes.resolution, self.overlaps / apart, 0)
        # Quasi-energies that count as equal must be so beside the rates, which a fast drive in float32 fails.
        merged = modes.merged / largest(abs(self.parts.matrix))
        error = jnp.where((merged > 0.01) & jnp.isfinite(merged), jnp.minimum(merged**2, 0.01), 0)
        return Scales.given(self.scales[0], self.scales[1], error, largest(ratios))


class Sidebanded(NamedTuple):
    """Baths, and all that their harmonics are found from.

    Attributes:
        contacts: The baths.
        period: With its meshes.
        starts: U at the start of each stroke.
        modes: From U at the end.
    """

    contacts: list[Contact]
    period: Period
    starts: list[Unitaries]
    modes: Modes

    def block(self, number: Int[Array, ""], counting: Counting) -> Sum:
        """The harmonics k with SIDE × number ≤ |k + 1/2| < SIDE × (number + 1)."""
        modes, zero = self.modes, jnp.zeros_like(self.modes.period)
        rising = (SIDE * number + np.arange(SIDE)).astype(zero.dtype)
        shifts = modes.frequency * jnp.concatenate([-1 - rising[::-1], rising])
        couplings = [contact.bath.couplings(zero) for contact in self.contacts]
        operators = jnp.concatenate(couplings)
        harmonics = self._harmonics(operators, shifts)

        norms = jax.lax.stop_gradient((abs(operators) ** 2).sum(axis=(1, 2)))
        squares = jax.lax.stop_gradient(harmonics.real**2 + harmonics.imag**2)
        shares = squares.sum(axis=(2, 3)) / jnp.where(norms > 0, norms, 1)[:, None]
        strengths = jnp.where(norms > 0, shares.sum(axis=1), number == 0)
        rim = jnp.maximum(largest(shares[:, :2]), largest(shares[:, -2:]))
        # A rate need not be sound at a frequency that only rounding reaches.
        is_noise = squares < by_precision(zero, 1e-26, 1e-14) * norms[:, None, None, None]
        harmonics = differentiated_as(jnp.where(is_noise, 0, harmonics), harmonics)

        omega = modes.gaps + shifts[:, None, None]
        omega = differentiated_as(jnp.where(abs(omega) <= modes.resolution, 0, omega), omega)
        vectors = jnp.eye(len(modes.energies), dtype=modes.vectors.dtype)
        seen = Sidebands(modes.hamiltonian, modes.energies, vectors, omega, modes.resolution)
        each = jnp.split(harmonics, np.cumsum([len(c) for c in couplings[:-1]], dtype=int))
        by_harmonic = dissipator(Floquet(), seen, self.contacts, zero, each)

        baths = _as_pairs(by_harmonic)
        parts = dissipation(baths, counting.noise).by_account(baths.shares)
        baths, by_harmonic = jax.lax.stop_gradient((baths, by_harmonic))
        quanta = abs(baths.quanta)
        scales = largest(jnp.where(baths.x != 0, quanta, 0)), largest(quanta * baths.jump_rates)
        return Sum(parts, strengths, rim, jnp.stack(scales), _overlaps(by_harmonic))

    def _harmonics(self, operators: Operators, shifts: Float[Array, " harmonics"]) -> Harmonics:
        modes, dtype = self.modes, shifts.dtype
        count, levels, _ = operators.shape

        def stroke(total: Array, item: tuple[Stage, Mesh, Matrix, Scalar]) -> tuple[Array, None]:
            stage, mesh, unitary, beginning = item

            def add(total: Array, panel: Panel) -> Array:
                length = panel.end - panel.start
                times = beginning + panel.start + length * NODES.astype(dtype)
                # The modes come back after a period only if the Floquet Hamiltonian is taken out whole.
                joined = panel.unitaries[:-1] + 1j * times[:, None, None] * product(
                    panel.unitaries[:-1], modes.joining
                )
                turning = rotated(joined[:, None], operators[None])
                periodic = turning * _phases(times[:, None, None] * modes.gaps)[:, None]
                weights = _phases(shifts[:, None] * times) * (length * WEIGHTS.astype(dtype))
                return total + product(weights, periodic.reshape(len(times), -1))

            return followed(stage, mesh, product(unitary, modes.vectors), add, total)[1], None

        total = jnp.zeros((len(shifts), count * levels**2), modes.vectors.dtype)
        period = self.period
        for stack in zip(period.stacks, period.meshes, self.starts, period.beginnings(), strict=True):
            is_alone = len(stack[3]) == 1
            total, _ = stroke(total, stacks.first(stack)) if is_alone else jax.lax.scan(stroke, total, stack)
        return (total / modes.period).reshape(len(shifts), count, levels, levels).swapaxes(0, 1)


def _phases(angles: Float[Array, "..."]) -> Complex[Array, "..."]:
    return jax.lax.complex(jnp.cos(angles), -jnp.sin(angles))


def _as_pairs(baths: Dissipator) -> Dissipator:
    """With each harmonic of each pair as a pair of its own."""
    count, harmonics = baths.x.shape[:2]
    seen = baths.seen._replace(frequencies=jnp.tile(baths.seen.frequencies, (count, 1, 1)))
    x, y = (operator.reshape(count * harmonics, *operator.shape[2:]) for operator in (baths.x, baths.y))
    return Dissipator(seen, x, y, *jax.tree.map(lambda rows: jnp.repeat(rows, harmonics, axis=0), baths[3:]))


def _overlaps(baths: Dissipator) -> Float[Array, "3 entries entries"]:
    entries = math.prod(baths.x.shape[2:])
    x, y = 2 * abs(baths.x), abs(baths.y)

    def summed(first: Array, second: Array) -> Array:
        return product(first.reshape(-1, entries).T, second.reshape(-1, entries))

    apart = [jnp.maximum(summed(x[:, :-k], y[:, k:]), summed(y[:, :-k], x[:, k:])) for k in (1, 2)]
    return jnp.stack([summed(x, y), *apart])

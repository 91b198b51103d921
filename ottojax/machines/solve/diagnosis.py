"""What a concrete call says beyond its result. It looks into a machine only if the result gives it cause."""

import itertools
import math
import sys
import traceback
import warnings
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from ottojax.arguments.checks import is_traced
from ottojax.arguments.operators import hermitian
from ottojax.compiler import stacks
from ottojax.compiler.internals.formula import Formula
from ottojax.compiler.internals.quick import jit_small
from ottojax.compiler.promotion import with_standard_promotion
from ottojax.machines.baths.base import AbstractBath, operator_at
from ottojax.machines.equations.redfield import Redfield
from ottojax.machines.fields import Check
from ottojax.machines.floquet.harmonics import SIDE
from ottojax.machines.floquet.requirements import needs_modes
from ottojax.machines.flows import Flows
from ottojax.machines.machine import Machine, Stage
from ottojax.machines.oscillators.requirements import require_sound_bath
from ottojax.machines.oscillators.terms import overlaps_at
from ottojax.machines.shapes import Number, Operator, Scalar
from ottojax.machines.terms import terms_at
from ottojax.machines.trajectories import Evolution
from ottojax.machines.validity import (
    LARGEST_RATIO,
    FastDriveWarning,
    LocalBathWarning,
    Overlap,
    PositivityWarning,
    SecularWarning,
    worst_overlap,
)

SAMPLES = 33  # times in a stroke

_CLOSE_SIDEBANDS = (
    "between Floquet modes, the drive frequency and the differences of unequal quasi-energy gaps must be "
    'much more than the rates. For a slow drive use equation="secular", and for a weak one a rotating frame'
)
_FAST_DRIVE = (
    "a global bath follows H(t) at each instant, and so misses sidebands at which its rates differ. If the "
    'baths are always on, use equation="floquet"'
)
DENSE_RETRY = (
    "iteration has not converged, so these {:.0f} levels are solved again by the dense method, which may "
    'take minutes. method="iterative" returns the first result, and a larger tolerance may accept it'
)
_NO_DRIVE = (
    "They neglect the energy of the coupling between the parts. For heats that add up to zero, leave out "
    'their hamiltonian, and use equation="redfield" or "universal" if gaps are close'
)
_NEGATIVE = 'The baths are too strong for this equation. equation="universal" keeps every state positive'


def explain(machine: Machine, result: Flows | Evolution, tolerance: Number) -> None:
    """Raise ValueError if a function gave a bad value, and warn where the equation does not apply."""
    if is_traced((machine, result)):
        return
    horizon = _largest(result.times) if isinstance(result, Evolution) else 1.0
    if (np.asarray(result.status) == result.status.words.index("bad input")).any():
        _name_bad_value(machine, horizon)
    if (ratio := _largest(result.secular_ratio)) > LARGEST_RATIO:
        cause = _CLOSE_SIDEBANDS if needs_modes(machine) else _close_gaps(machine, horizon)
        _warn(f"the secular equation may not apply (secular_ratio = {ratio:.3g}): {cause}", SecularWarning)
    if (ratio := _largest(result.drive_ratio)) > LARGEST_RATIO:
        _warn(f"the drive may be too fast (drive_ratio = {ratio:.3g}): {_FAST_DRIVE}", FastDriveWarning)
    if isinstance(result, Flows) and abs(power := np.asarray(result.local_power)) > 0:
        _warn(f"local baths make the power {power:.3g} with no drive. {_NO_DRIVE}", LocalBathWarning)
    if isinstance(machine.equation, Redfield):
        lowest = -_largest(np.where(result.converged, -result.lowest_population, 0))
        if lowest < -np.asarray(tolerance):
            _warn(
                f"the Redfield state has a negative population, {lowest:.3g}. {_NEGATIVE}", PositivityWarning
            )


def announce_retry(levels: int) -> None:
    """Warn that the dense method is about to take over, which is slow at so many levels."""
    _warn(DENSE_RETRY.format(levels), RuntimeWarning)


def _largest(values: ArrayLike) -> float:
    return float(np.fmax.reduce(np.asarray(values), axis=None, initial=0))


def _warn(message: str, kind: type[Warning]) -> None:
    """At the user's own line."""
    frames = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe()))
    inner = sum(1 for _ in itertools.takewhile(lambda module: module.startswith("ottojax.machines"), frames))
    warnings.warn(message, kind, stacklevel=inner + 1)


def _times(stage: Stage, horizon: Scalar | float) -> Float[Array, " times"]:
    fractions = np.zeros(1) if stage.constant else (np.arange(SAMPLES) + 0.5) / SAMPLES
    return jnp.where(jnp.isinf(stage.duration), horizon, stage.duration) * fractions


def _stages(machine: Machine) -> Iterator[Stage]:
    for group in jax.device_get(machine.groups):
        yield from (jax.tree.map(lambda x, i=i: x[i], group) for i in range(np.size(group.duration)))


@with_standard_promotion
def _name_bad_value(machine: Machine, horizon: float) -> None:
    """A function's values can be checked only when they are concrete, so that is done last."""
    sidebands: Array | int = 0
    if needs_modes(machine):  # about the gaps of each instant, which is near enough to find a bad rate
        orders = np.array(sorted(range(-SIDE, SIDE + 1), key=abs), machine.dtype)
        sidebands = 2 * math.pi / machine.durations.sum() * orders[:, None, None]
    for stage in _stages(machine):
        parts = jax.tree.leaves(stage, lambda part: isinstance(part, Formula))
        if (
            stage.is_channel
            or np.isnan(stage.duration)
            or not (machine.modes or any(isinstance(part, Formula) for part in parts))
        ):
            continue  # NaN in gives NaN out, and plain numbers have been checked
        for time in _times(stage, horizon).astype(machine.dtype):
            _require(hermitian, "the hamiltonian", stage.hamiltonian, time)
            for contact in stage.contacts:
                assert contact.account is not None
                bath = contact.bath.unchecked(name=machine.names[int(contact.account)])
                for field, check in bath.operator_fields().items():
                    _require(check, bath.called(field), getattr(bath, field), time)
                with bath.advising_on_frames():
                    if machine.modes:
                        require_sound_bath(bath, stage, time)
                    else:
                        _require_sound_rates(bath, stage, time, sidebands)


def _require_sound_rates(bath: AbstractBath, stage: Stage, time: Scalar, sidebands: Array | int) -> None:
    seen = operator_at(stage.hamiltonian if bath.hamiltonian is None else bath.hamiltonian, time)
    if not np.isnan(seen).any():
        basis = stage.equation.basis(seen)
        bath.explain(basis._replace(frequencies=basis.frequencies + sidebands), time)


def _require(check: Check, name: str, operator: Operator, time: Scalar) -> None:
    if isinstance(operator, Formula):
        check(f"{name} at t = {float(time):g}", operator(time))


def _close_gaps(machine: Machine, horizon: float) -> str:
    found = jax.device_get(_worst_overlap(None, machine, np.asarray(horizon, machine.dtype)))
    gaps = sorted([float(found.gap), float(found.other_gap)])
    # Enough digits to tell them apart.
    digits = next((n for n in range(6, 17) if f"{gaps[0]:.{n - 1}g}" != f"{gaps[1]:.{n - 1}g}"), 17)
    when = "" if machine.constant else "at or near some time, "
    return (
        f"{when}bath {machine.names[int(found.account)]!r} drives the gaps {gaps[0]:.{digits}g} and "
        f"{gaps[1]:.{digits}g} at the rate {float(found.rate):.3g}. They differ by {gaps[1] - gaps[0]:.3g}, "
        f"which should be much more than their linewidth {float(found.linewidth):.3g}. Use "
        'equation="redfield" or "universal". If a weak coupling between parts splits them, you may instead '
        "give each bath the hamiltonian of its own part"
    )


@jit_small
@with_standard_promotion
def _worst_overlap(_: None, machine: Machine, horizon: Scalar) -> Overlap:
    """Among all baths, strokes and sampled times."""

    def worst(candidates: Overlap) -> Overlap:
        return jax.tree.map(lambda x: x.ravel()[jnp.nan_to_num(candidates.ratio).argmax()], candidates)

    def at(stage: Stage, time: Scalar) -> Overlap:
        if machine.modes:
            return worst(overlaps_at(stage, time))
        terms = terms_at(stage, time)
        shared = [] if terms.shared is None else [stacks.stack([terms.shared])]
        secular = [like for like in (*terms.local, *shared) if like.seen.is_secular]
        return worst(stacks.stack([worst(jax.vmap(worst_overlap)(like)) for like in secular]))

    def of_stage(stage: Stage) -> Overlap:
        found = worst(
            stacks.each(lambda time: at(stage, time), _times(stage, horizon).astype(machine.dtype), False)
        )
        return found._replace(ratio=jnp.where(stage.duration > 0, found.ratio, 0))

    groups = [group for group in machine.counted().groups if any(c.bath.is_spectral for c in group.contacts)]
    return worst(stacks.stack([worst(stacks.each(of_stage, group, False)) for group in groups]))

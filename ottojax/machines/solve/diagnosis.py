"""What a concrete call says beyond its result. It looks into a machine only if the result gives it cause."""

import warnings
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ottojax.arguments.checks import is_traced
from ottojax.arguments.operators import hermitian
from ottojax.compiler import stacks
from ottojax.compiler.formula import Formula
from ottojax.compiler.promotion import with_standard_promotion
from ottojax.compiler.quick import jit_small
from ottojax.machines.assembly import Machine, Stage
from ottojax.machines.baths.base import operator_at
from ottojax.machines.baths.eigenbasis import diagonalised
from ottojax.machines.equation import Dissipator, equation_at
from ottojax.machines.flows import Flows
from ottojax.machines.shapes import Operator, Scalar
from ottojax.machines.trajectories import Evolution
from ottojax.machines.validity import LARGEST_RATIO, Overlap, SecularWarning, worst_overlap

SAMPLES = 33  # times in a stroke


def explain(machine: Machine, result: Flows | Evolution) -> None:
    """Raise ValueError if a function gave a bad value, and warn if the secular equation does not apply."""
    if is_traced((machine, result)):
        return
    has_bad_input = (np.asarray(result.status) == result.status.words.index("bad input")).any()
    overlaps = (np.asarray(result.secular_ratio) > LARGEST_RATIO).any()
    if has_bad_input or overlaps:
        horizon = float(np.nanmax(result.times, initial=0)) if isinstance(result, Evolution) else 1.0
        if has_bad_input:
            _name_bad_value(machine, horizon)
        if overlaps:
            _warn_of_overlap(machine, horizon, float(np.nanmax(result.secular_ratio)))


def _times(stage: Stage, horizon: Scalar | float) -> Float[Array, " times"]:
    fractions = np.zeros(1) if stage.constant else (np.arange(SAMPLES) + 0.5) / SAMPLES
    return jnp.where(jnp.isinf(stage.duration), horizon, stage.duration) * fractions


def _stages(machine: Machine) -> Iterator[Stage]:
    for group in jax.device_get(machine.groups):
        yield from (jax.tree.map(lambda x, i=i: x[i], group) for i in range(np.size(group.duration)))


@with_standard_promotion
def _name_bad_value(machine: Machine, horizon: float) -> None:
    """A function's values can be checked only when they are concrete, so that is done last."""
    for stage in _stages(machine):
        parts = jax.tree.leaves(stage, lambda part: isinstance(part, Formula))
        if np.isnan(stage.duration) or not any(isinstance(part, Formula) for part in parts):
            continue  # NaN in gives NaN out, and plain numbers have been checked
        for time in _times(stage, horizon).astype(machine.dtype):
            _require_hermitian("the hamiltonian", stage.hamiltonian, time)
            for contact in stage.contacts:
                bath = contact.bath.unchecked(name=machine.names[int(contact.account)])
                for field in bath.operator_fields():
                    _require_hermitian(bath.called(field), getattr(bath, field), time)
                seen = operator_at(stage.hamiltonian if bath.hamiltonian is None else bath.hamiltonian, time)
                if not np.isnan(seen).any():
                    bath.explain(diagonalised(seen), time)


def _require_hermitian(name: str, operator: Operator, time: Scalar) -> None:
    if isinstance(operator, Formula):
        hermitian(f"{name} at t = {float(time):g}", operator(time))


def _warn_of_overlap(machine: Machine, horizon: float, ratio: float) -> None:
    found = jax.device_get(_worst_overlap(None, machine, np.asarray(horizon, machine.dtype)))
    gaps = sorted([float(found.gap), float(found.other_gap)])
    # Enough digits to tell them apart.
    digits = next((n for n in range(6, 17) if f"{gaps[0]:.{n - 1}g}" != f"{gaps[1]:.{n - 1}g}"), 17)
    when = "" if machine.constant else "at or near some time, "
    warnings.warn(
        f"the secular equation may not apply: {when}bath {machine.names[int(found.account)]!r} drives the "
        f"gaps {gaps[0]:.{digits}g} and {gaps[1]:.{digits}g} at the rate {float(found.rate):.3g}. They "
        f"differ by {gaps[1] - gaps[0]:.3g}, which should be much more than their linewidth "
        f"{float(found.linewidth):.3g} (secular_ratio = {ratio:.3g}). If a weak coupling between parts "
        "splits them, give each bath the hamiltonian of its own part",
        SecularWarning,
        stacklevel=5,  # past explain, the solver and the public function
    )


@jit_small
@with_standard_promotion
def _worst_overlap(_: None, machine: Machine, horizon: Scalar) -> Overlap:
    """Among all baths, strokes and sampled times."""

    def worst(candidates: Overlap) -> Overlap:
        return jax.tree.map(lambda x: x.ravel()[jnp.nan_to_num(candidates.ratio).argmax()], candidates)

    def at(stage: Stage, time: Scalar) -> Overlap:
        equation = equation_at(stage, time)
        found: list[Overlap] = [worst(jax.vmap(worst_overlap)(like)) for like in equation.local]
        shared: list[Dissipator] = [] if equation.shared is None else [equation.shared]
        return worst(stacks.stack([*found, *map(worst_overlap, shared)]))

    def of_stage(stage: Stage) -> Overlap:
        found = worst(
            stacks.each(lambda time: at(stage, time), _times(stage, horizon).astype(machine.dtype), False)
        )
        return found._replace(ratio=jnp.where(stage.duration > 0, found.ratio, 0))

    groups = [group for group in machine.counted().groups if group.contacts]
    return worst(stacks.stack([worst(stacks.each(of_stage, group, False)) for group in groups]))

"""What a bath of oscillators needs, and the errors that say so."""

import numpy as np
from jaxtyping import Float

from ottojax.machines.baths.base import AbstractBath
from ottojax.machines.equations.secular import Secular
from ottojax.machines.machine import Stage
from ottojax.machines.oscillators.modes import NormalModes, normal_modes
from ottojax.machines.oscillators.terms import seen_by, vectors_of
from ottojax.machines.shapes import Scalar


def require_sound_bath(bath: AbstractBath, stage: Stage, time: Scalar) -> None:
    """Raise ValueError if a bath sees no frequencies, or has a bad rate at one. All values are concrete."""
    h = seen_by(bath, stage, time)
    vectors = np.asarray(vectors_of(bath, time))
    if not bath.is_spectral or np.isnan(h).any() or np.isnan(vectors).any():
        return
    seen = normal_modes(h, isinstance(stage.equation, Secular))
    when = "" if stage.constant else f" at t = {float(time):g}"
    remedy = "Give the bath a stable hamiltonian of its own, or write it as Jumps"
    if np.isnan(seen.raising).any():
        raise ValueError(
            f"bath {bath.name!r} sees an unstable hamiltonian{when}: its energy has no lower bound, "
            f"since its quadratic part has the eigenvalue {np.linalg.eigvalsh(h[1:, 1:])[0]:.3g}. {remedy}"
        )
    particles = [None] * len(vectors) if (n := bath.particles()) is None else np.ravel(n).tolist()
    for vector, gained in zip(vectors, particles, strict=True):
        parts = seen.within(vector)
        if np.isnan(parts).any():
            raise ValueError(
                f"bath {bath.name!r} sees an unstable hamiltonian{when}: its coupling pushes a free "
                f"particle, which has no frequency. {remedy}"
            )
        _require_rates(bath, seen, np.asarray(seen.coupled(parts)), gained)


def _require_rates(bath: AbstractBath, seen: NormalModes, coupled: np.ndarray, gained: float | None) -> None:
    omega: Float[np.ndarray, " lines"] = np.asarray(seen.frequencies)
    rates = np.asarray(bath.guarded(seen, coupled).gamma(seen.frequencies, gained))  # type: ignore[arg-type]
    if np.isnan(bath.beta):  # type: ignore[arg-type]
        return
    for frequency in omega[coupled & np.isnan(rates)]:
        raise ValueError(
            f"{bath.called('rate')} at frequency {abs(frequency):g} is negative, infinite or NaN"
        )

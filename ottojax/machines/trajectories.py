"""What `evolve` returns."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Complex, Float

from ottojax.compiler.tuples import WithExtras
from ottojax.machines.flows import BY_HAND, lowest_population
from ottojax.machines.oscillators.state import GaussianState
from ottojax.status import Status


class _Fields(NamedTuple):
    times: Float[Array, "*times"]
    states: Complex[Array, "*times levels levels"] | GaussianState
    heat: dict[str, Float[Array, "*times"]]
    converged: Bool[Array, "*times"]


class Evolution(WithExtras, _Fields):  # type: ignore[misc]
    """A machine at a set of times.

    Attributes:
        times: The times. Their shape leads every other field's.
        states: The density matrices. For oscillators, one `GaussianState` whose fields have the times in
            front.
        heat: For each bath's name, the heat that has left it since time zero.
        converged: Whether the time steps and the rounding keep each time's values within the tolerance.
        status: Why a time has not converged. This and those below are attributes, and no part of the tuple.
        secular_ratio: As in `Flows`, and the same at every time.
        drive_ratio: Likewise.
        particles: For each lead's name, the particles that have entered the machine since time zero. For
            `Jumps` with `counts`, their counted jumps.
    """

    status: Status
    secular_ratio: Float[Array, "*times"]
    drive_ratio: Float[Array, "*times"]
    particles: dict[str, Float[Array, "*times"]]
    _extras = BY_HAND

    @property
    def lowest_population(self) -> Float[Array, "*times"]:
        """The smallest eigenvalue of each state. The Redfield equation can make it negative."""
        return lowest_population(self.states)

    @property
    def populations(self) -> Float[Array, "*times levels"]:
        """The diagonal of each state."""
        if isinstance(self.states, GaussianState):
            raise ValueError(
                "oscillators have no list of levels: read states.covariance, or states.expect(form)"
            )
        return jnp.diagonal(self.states, axis1=-2, axis2=-1).real

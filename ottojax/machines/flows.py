"""What a machine does in the long run, and the figures of merit that follow."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float

from ottojax.arguments.checks import choose, is_traced
from ottojax.compiler import lapack
from ottojax.compiler.tuples import WithExtras
from ottojax.machines import display
from ottojax.machines.oscillators.state import GaussianState, lowest_occupation
from ottojax.machines.validity import LARGEST_RATIO
from ottojax.status import Status

Values = Float[Array, "*grid"]


def _status_of(result: "Flows") -> object:
    """For a result that was built from its fields alone. A tree of axes or shapes repeats `converged`."""
    if not isinstance(result.converged, Array | np.ndarray | np.bool_ | bool):
        return result.converged
    return Status.first({"not converged": jnp.logical_not(result.converged)})


def _filled(result: "Flows", value: float) -> object:
    """Likewise, with one value at each point."""
    if not isinstance(result.converged, Array | np.ndarray | np.bool_ | bool):
        return result.converged
    return np.full(np.shape(result.converged), value, np.float32)


BY_HAND = {
    "status": _status_of,
    "secular_ratio": lambda result: _filled(result, np.nan),
    "drive_ratio": lambda result: _filled(result, np.nan),
    "particles": lambda result: {},
}


def lowest_population(states: Complex[Array, "*grid levels levels"] | GaussianState) -> Values:
    """The smallest eigenvalue of each density matrix, or the fewest quanta in any mode of oscillators."""
    if isinstance(states, GaussianState):
        return lowest_occupation(states.covariance)
    if is_traced(states):
        return lapack.eigh(states)[0][..., 0]
    # NumPy spares the wait for a compiled program.
    is_known = np.asarray(np.isfinite(states).all(axis=(-2, -1)))
    lowest = np.linalg.eigvalsh(np.where(is_known[..., None, None], states, 0))[..., 0]
    return cast(Values, np.where(is_known, lowest, np.nan)[()])


class _Fields(NamedTuple):
    state: Complex[Array, "*grid levels levels"] | GaussianState
    currents: dict[str, Values]
    power: Values
    entropy_rate: Values
    converged: Bool[Array, "*grid"]
    error: Values
    betas: dict[str, Values]
    variances: dict[str, Values] | None = None
    power_variance: Values | None = None


class Flows(WithExtras, _Fields):  # type: ignore[misc]
    """A machine in its steady state or limit cycle. Currents are means over a cycle.

    Attributes:
        state: The density matrix, at the start of the first stroke. For oscillators, a `GaussianState`.
        currents: For each bath's name, the heat that leaves it in unit time: the energy, less μ for each
            particle.
        power: Delivered by the machine, electrical power included: the sum of the currents.
        entropy_rate: −Σ βJ. Infinite if heat enters a bath at zero temperature. It is NaN if an account
            has no β, if a bath's rates break detailed balance at its β, or if a channel without one is not
            unital, as a reset is not.
        converged: Whether the state is unique, and every value is within the tolerance.
        error: An estimate of the largest error in a current, the power, a count or a variance, on the safe
            side.
        betas: For each bath's name, its inverse temperature.
        variances: With `noise=True`, the variance that each bath's heat gains in unit time.
        power_variance: The same for the work. Both are long-run rates, the limit of Var/t, so they include
            the correlations between cycles. Times the period, neither is the variance of one cycle.
        status: Why it has not converged. This and those below are attributes, and no part of the tuple.
        secular_ratio: The largest ratio of a linewidth to the difference between two unequal gaps that one
            bath drives. The secular equation needs it to be small, and above 0.25 a concrete call warns.
        drive_ratio: How fast H(t) changes, beside its gaps and beside the features of a global bath's rate.
            That bath can follow it only if this is small, and above 0.25 a concrete call warns.
        particles: For each lead's name, the particles that enter the machine in unit time. For `Jumps` with
            `counts`, their counted jumps.
        particle_variances: With `noise=True`, the variance that each of those gains in unit time.
        current_error: As `error`, for the heat currents and the power alone. Smaller ones count as zero.
        local_power: The part of `power` that [local baths make](machines.md#power-with-no-drive) though
            nothing drives the machine. `mode` leaves it out, and a concrete call warns. It has no derivative.
    """

    status: Status
    secular_ratio: Values
    drive_ratio: Values
    particles: dict[str, Values]
    particle_variances: dict[str, Values] | None
    current_error: Values
    local_power: Values
    _extras = BY_HAND | {
        "particle_variances": lambda flows: None if flows.variances is None else {},
        "current_error": lambda flows: flows.error,
        "local_power": lambda flows: _filled(flows, 0.0),
    }

    @property
    def lowest_population(self) -> Values:
        """The smallest eigenvalue of `state`. The Redfield equation can make it negative.

        For oscillators it is the smallest symplectic eigenvalue less 1/2, which is negative in the same
        cases.
        """
        return lowest_population(self.state)

    @property
    def efficiency(self) -> Values:
        """The power over the heat taken in.

        It is an efficiency only where `mode` is "engine". Elsewhere it is a stand-in, so that an optimiser
        can climb out of that region: the power over the heat given off, from −1 to 0.
        """
        taken = sum((jnp.maximum(current, 0) for current in self.currents.values()), 0 * self.power)
        return self._ratio(self.power, taken + jnp.maximum(-self.power, 0))

    @property
    def cop(self) -> Values:
        """The coefficient of performance: the heat from the coldest bath, over the power and heat spent.

        It is one only where `mode` is "refrigerator". If that bath is heated, it is a stand-in from −1 to 0.
        """
        cooling, others = self._cooling()
        return self._ratio(cooling, jnp.maximum(-self.power, 0) + others)

    @property
    def mode(self) -> str | np.ndarray:
        """The mode of operation as text, or an array of text for a grid. It is not available under `jit`.

        | Mode | The machine |
        |---|---|
        | engine | delivers power, beyond `local_power` |
        | refrigerator | draws heat from the coldest bath |
        | accelerator | spends power while heat flows from a hotter bath |
        | heater | spends power, and heats every bath |
        | conductor | passes heat on with no work |
        | idle | does nothing that is larger than `current_error` |
        | unknown | has not `converged` |
        """
        if is_traced(self):
            raise ValueError("mode is text, so read it from the result outside jit, vmap and grad")
        cooling, others = self._cooling()
        power, error = np.asarray(self.power) - np.asarray(self.local_power), np.asarray(self.current_error)
        spends, heated = power < -error, np.asarray(others) > error
        modes = {
            "unknown": ~self.converged,
            "engine": power > error,
            "refrigerator": np.asarray(cooling) > error,
            "accelerator": spends & heated,
            "heater": spends,
            "conductor": heated,
        }
        return np.select([np.asarray(case) for case in modes.values()], list(modes), "idle")[()]

    def uncertainty_ratio(self, bath: str | None = None) -> Values:
        """Q = entropy rate × variance / mean², of the power or of one bath's current.

        It is at least 2 for a classical steady state. It is NaN where the mean is zero within its error, as
        the power of an absorption refrigerator is. Name a bath there.
        """
        if self.variances is None or self.power_variance is None:
            raise ValueError("the uncertainty ratio needs the variances: solve with noise=True")
        if bath is None:
            mean, variance = self.power, self.power_variance
        else:
            mean, variance = self.currents[choose("bath", bath, self.currents)], self.variances[bath]
        is_zero = abs(mean) <= self.current_error
        mean = jnp.where(is_zero, 1, mean)  # or its NaN would reach the derivatives at other points
        return jnp.where(is_zero, jnp.nan, self.entropy_rate / mean * (variance / mean))

    def __repr__(self) -> str:
        return display.as_text(*self._summary()) if self._holds_numbers() else super().__repr__()

    def _repr_html_(self) -> str | None:
        return display.as_html(*self._summary()) if self._holds_numbers() else None

    def _holds_numbers(self) -> bool:
        """JAX also fills a result with tracers, shapes and derivatives, and a user may with anything."""
        arrays = all(isinstance(x, Array | np.ndarray | np.generic) for x in jax.tree.leaves(self))
        if not arrays or is_traced(self) or not isinstance(self.status, Status):
            return False
        shapes = {np.shape(x) for x in (self.converged, self.power, self.error, *self.currents.values())}
        return self.converged.dtype == bool and self.status.code.dtype == np.int8 and len(shapes) == 1

    def _summary(self) -> tuple[str, display.Table, list[str]]:
        """A title, a row for each bath and for the power, and notes."""
        grid = f" on a grid of shape {self.power.shape}" if self.power.ndim else ""
        title = f"Flows{grid}. Mode: {display.words(self.mode)}. Status: {display.words(self.status.text)}."
        table = [["Heat from", "beta", "current", "variance"]]
        for name, current in self.currents.items():
            variance = "" if self.variances is None else display.number(self.variances[name])
            table.append([name, display.number(self.betas[name]), display.number(current), variance])
        variance = "" if self.power_variance is None else display.number(self.power_variance)
        table.append(["Power delivered", "", display.number(self.power), variance])
        for name, current in self.particles.items():
            variance = display.number(self.particle_variances[name]) if self.particle_variances else ""
            table.append([f"Count of {name}", "", display.number(current), variance])

        notes = [
            f"Entropy rate {display.number(self.entropy_rate)}. Error {np.max(self.error, initial=0):.0e}."
        ]
        notes += [str(advice) for advice in np.unique(self.status.advice) if advice]
        if np.any(self.secular_ratio > LARGEST_RATIO):
            notes.append(
                f"The secular equation may not apply: secular_ratio is {display.number(self.secular_ratio)}."
            )
        if np.any(self.drive_ratio > LARGEST_RATIO):
            notes.append(f"The drive may be too fast: drive_ratio is {display.number(self.drive_ratio)}.")
        if np.any(abs(np.asarray(self.local_power)) > 0):
            notes.append(f"Nothing drives it: local baths make {display.number(self.local_power)} of power.")
        return title, [row[:3] for row in table] if self.variances is None else table, notes

    def _cooling(self) -> tuple[Array, Array]:
        """The heat from the coldest bath, and the heat taken in from the others."""
        if not self.currents:
            return self.power, self.power
        return _split_at_coldest(
            [self.betas[name] for name in self.currents], [*self.currents.values()], self.current_error
        )

    def _ratio(self, part: Array, whole: Array) -> Values:
        """0 for a machine that does nothing, where it would be a ratio of rounding errors."""
        idle = whole <= self.current_error
        return jnp.where(idle, 0, part) / jnp.where(idle, 1, whole)


@jax.jit
def _split_at_coldest(
    each_beta: list[Values], each_current: list[Values], error: Values
) -> tuple[Values, Values]:
    betas, currents = jnp.stack(each_beta), jnp.stack(each_current)
    # One of no known temperature counts as the coldest if it takes heat up, and else as the hottest.
    takes_up = currents < -jnp.expand_dims(error, 0)
    betas = jnp.where(jnp.isnan(betas), jnp.where(takes_up, jnp.inf, -1).astype(betas.dtype), betas)
    coldest = betas == betas.max(axis=0, keepdims=True)
    taken_from_others = jnp.where(coldest, 0, jnp.maximum(currents, 0))
    return jnp.where(coldest, currents, 0).sum(axis=0), taken_from_others.sum(axis=0)

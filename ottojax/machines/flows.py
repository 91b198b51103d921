"""What a machine does in the long run, and the figures of merit that follow."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ottojax.arguments.checks import choose, is_traced
from ottojax.compiler.tuples import WithExtras
from ottojax.status import Status


def status_of(result: "Flows") -> object:
    """For a result that was built from its fields alone. A tree of axes or shapes repeats `converged`."""
    if not isinstance(result.converged, Array | np.ndarray | np.bool_ | bool):
        return result.converged
    return Status.first({"not converged": jnp.logical_not(result.converged)})


def unknown_ratio(result: "Flows") -> object:
    """Likewise."""
    if not isinstance(result.converged, Array | np.ndarray | np.bool_ | bool):
        return result.converged
    return jnp.full(np.shape(result.converged), jnp.nan)


class _Fields(NamedTuple):
    state: Array
    currents: dict[str, Array]
    power: Array
    entropy_rate: Array
    converged: Array
    error: Array
    betas: dict[str, Array]
    variances: dict[str, Array] | None = None
    power_variance: Array | None = None


class Flows(WithExtras, _Fields):  # type: ignore[misc]
    """A machine in its steady state or limit cycle. Currents are means over a cycle.

    Attributes:
        state: The density matrix, at the start of the first stroke.
        currents: For each bath's name, the heat that leaves it in unit time.
        power: Delivered by the machine: the sum of the currents.
        entropy_rate: −Σ βJ. Infinite if heat enters a bath at zero temperature.
        converged: Whether the state is unique, and every value is within the tolerance.
        error: An estimate of the largest error in a current or the power, on the safe side.
        betas: For each bath's name, its inverse temperature.
        variances: With `noise=True`, the variance that each bath's heat gains in unit time.
        power_variance: The same for the work.
        status: Why it has not converged. This and the next are attributes, and no part of the tuple.
        secular_ratio: The largest ratio of a bath's rate to the difference between two of its frequencies.
            The secular equation needs it to be small.
    """

    status: Status
    secular_ratio: Array
    _extras = {"status": status_of, "secular_ratio": unknown_ratio}  # noqa: RUF012

    @property
    def efficiency(self) -> Array:
        """The power over the heat taken in.

        A machine that consumes power has the power over the heat given off, from −1 to 0, so that an
        optimiser can climb out of that region.
        """
        taken = sum((jnp.maximum(current, 0) for current in self.currents.values()), 0 * self.power)
        return self._ratio(self.power, taken + jnp.maximum(-self.power, 0))

    @property
    def cop(self) -> Array:
        """The coefficient of performance: the heat from the coldest bath, over the power and heat spent.

        It is from −1 to 0 if that bath is heated.
        """
        cooling, others = self._cooling()
        return self._ratio(cooling, jnp.maximum(-self.power, 0) + others)

    @property
    def mode(self) -> Any:
        """The mode of operation as text, or an array of text for a grid. It is not available under `jit`.

        | Mode | The machine |
        |---|---|
        | engine | delivers power |
        | refrigerator | draws heat from the coldest bath |
        | accelerator | spends power while heat flows from a hotter bath |
        | heater | spends power, and heats every bath |
        | conductor | passes heat on with no work |
        | idle | does nothing that is larger than `error` |
        | unknown | has not `converged` |
        """
        if is_traced(self):
            raise ValueError("mode is text, so read it from the result outside jit, vmap and grad")
        cooling, others = self._cooling()
        spends, heated = self.power < -self.error, others > self.error
        modes = {
            "unknown": ~self.converged,
            "engine": self.power > self.error,
            "refrigerator": cooling > self.error,
            "accelerator": spends & heated,
            "heater": spends,
            "conductor": heated,
        }
        return np.select([np.asarray(case) for case in modes.values()], list(modes), "idle")[()]

    def uncertainty_ratio(self, bath: str | None = None) -> Array:
        """Q = entropy rate × variance / mean², of the power or of one bath's current.

        It is at least 2 for a classical steady state.
        """
        if self.variances is None or self.power_variance is None:
            raise ValueError("the uncertainty ratio needs the variances: solve with noise=True")
        if bath is None:
            mean, variance = self.power, self.power_variance
        else:
            mean, variance = self.currents[choose("bath", bath, self.currents)], self.variances[bath]
        return self.entropy_rate / mean * (variance / mean)

    def _cooling(self) -> tuple[Array, Array]:
        """The heat from the coldest bath, and the heat taken in from the others."""
        if not self.currents:
            return self.power, self.power
        betas, currents = (
            jnp.stack([field[name] for name in self.currents]) for field in (self.betas, self.currents)
        )
        coldest = betas == betas.max(axis=0, keepdims=True)
        return jnp.where(coldest, currents, 0).sum(axis=0), jnp.where(
            coldest, 0, jnp.maximum(currents, 0)
        ).sum(axis=0)

    def _ratio(self, part: Array, whole: Array) -> Array:
        """0 for a machine that does nothing, where it would be a ratio of rounding errors."""
        idle = whole <= self.error
        return jnp.where(idle, 0, part) / jnp.where(idle, 1, whole)

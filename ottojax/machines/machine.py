"""A machine as arrays alone, with like strokes stacked, which is what gets compiled."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Sharding
from jaxtyping import Float, Inexact, Int

from ottojax.arguments.operators import TensorStructure
from ottojax.compiler.internals.formula import Formula
from ottojax.machines.baths.base import AbstractBath
from ottojax.machines.baths.kraus import Kraus
from ottojax.machines.equations.base import AbstractEquation
from ottojax.machines.shapes import Flag, Operator, Packed, PerAccount, Scalar

Order = Int[Array | np.ndarray, " strokes"]

SAME_VALUE = 8  # in roundings, so that a temperature of 1 / 0.3 is 10 / 3


class Contact(NamedTuple):
    """A bath in a stroke.

    Attributes:
        bath: With a `Formula` for each function, and with no name.
        account: The position of its name, or None if what it exchanges is work.
        weights: The share of its heat in each account, once `Machine.counted` has set them.
        counts: The same for its particles, if it has any.
    """

    bath: AbstractBath
    account: Int[Array, ""] | int | None
    weights: PerAccount | None = None
    counts: PerAccount | None = None


class Dressing(NamedTuple):
    """Baths that act between the Floquet modes, for one stroke. `machines.floquet` finds them.

    Attributes:
        packed: Their part of the generator at the start of the period. It turns with U(t).
        edges: Places in the stroke, as fractions of it. Those past the last are infinite.
        unitaries: U from the start of the period to each.
    """

    packed: Packed
    edges: Float[Array, " edges"]
    unitaries: Inexact[Array, "edges levels levels"]


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["duration", "hamiltonian", "contacts", "dressing", "units", "breakpoints"],
    meta_fields=["equation", "is_channel"],
)
@dataclasses.dataclass(frozen=True)
class Stage:
    """A stroke, with a `Formula` for each function. In a stack, each array has one more axis in front.

    A channel has no duration and no Hamiltonian, and its Kraus operators are its one contact. Oscillators,
    and only they, are given `units` when they are solved: a typical size of 1, of each q and of each p.
    """

    duration: Scalar
    hamiltonian: Operator
    contacts: tuple[Contact, ...]
    equation: AbstractEquation
    is_channel: bool = False
    dressing: Dressing | None = None
    units: Float[Array, " size"] | None = None
    breakpoints: Float[Array, " times"] | None = None

    def operators(self) -> list[Operator]:
        """The Hamiltonian, and those of the baths."""
        baths = [contact.bath for contact in self.contacts]
        return [
            self.hamiltonian,
            *(getattr(bath, field) for bath in baths for field in bath.operator_fields()),
        ]

    @property
    def constant(self) -> bool:
        """Whether nothing in it depends on time."""
        has_function = any(isinstance(operator, Formula) for operator in self.operators())
        return not has_function and self.dressing is None


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["groups", "order", "shifts"],
    meta_fields=["accounts", "counting", "levels", "dtype", "modes", "is_displaced"],
    drop_fields=["names", "structure", "device"],
)
@dataclasses.dataclass(frozen=True)
class Machine:
    """A cycle of strokes. Compiled code does not see its names, structure and device.

    Attributes:
        groups: Stacks of like strokes.
        order: For each stroke of the cycle, its position when the groups are laid end to end.
        accounts: The number of names.
        counting: The positions of the names that count particles.
        levels: The size of the matrices.
        dtype: The real type to compute in.
        modes: How many oscillators it is made of. Zero if its matrices are between levels.
        is_displaced: Whether a force may move their means from zero.
        names: Of the baths.
        structure: The dims that its operators state, to check a state against.
        device: Where the user has put any of its arrays, and where it is then solved.
        shifts: The s of `frames` for each name, if it has been found before compiling.
    """

    groups: tuple[Stage, ...]
    order: Order
    accounts: int
    counting: tuple[int, ...]
    levels: int
    dtype: np.dtype
    modes: int = 0
    is_displaced: bool = False
    names: tuple[str, ...] = ()
    structure: TensorStructure | None = None
    device: Sharding | None = None
    shifts: PerAccount | None = None

    @property
    def equation(self) -> AbstractEquation:
        """That of every stroke."""
        return self.groups[0].equation

    @property
    def constant(self) -> bool:
        """Whether no stroke depends on time."""
        return all(group.constant for group in self.groups)

    @property
    def is_static(self) -> bool:
        """Whether it is one constant stroke, so that it has a steady state."""
        return self.constant and len(self.order) == 1 and not self.groups[0].is_channel

    @property
    def is_small(self) -> bool:
        """Whether its propagators take milliseconds, even in code that is not optimised."""
        levels = 2 * self.modes or self.levels
        return levels <= (4 if self.constant else 2) and len(self.order) <= 64

    @property
    def durations(self) -> Float[Array, " strokes"]:
        """Of each stroke."""
        return in_order([jnp.asarray(group.duration, self.dtype) for group in self.groups], self.order)

    @property
    def contacts(self) -> list[Contact]:
        """Those that have an account, as stacks."""
        return [contact for group in self.groups for contact in group.contacts if contact.account is not None]

    @property
    def betas(self) -> Float[Array, " contacts"]:
        """Of every bath in every stroke. NaN for one that has none."""
        return jnp.concatenate([jnp.zeros(0, self.dtype), *map(self._beta, self.contacts)])

    @property
    def has_entropy(self) -> Flag | bool:
        """Whether the entropy that it gives off is known: −βQ for each account, and none for a gate."""
        known: Flag | bool = all(contact.bath.beta is not None for contact in self.contacts)
        for contact in (contact for group in self.groups for contact in group.contacts):
            if contact.account is None:
                known &= jax.vmap(Kraus.is_unital)(cast(Kraus, contact.bath)).all()
            elif (bath := contact.bath).beta is not None and bath.is_spectral and not bath.is_thermal:
                known &= jax.vmap(lambda one: one.obeys_detailed_balance(self.dtype))(bath).all()
        return known

    def temperatures(self) -> tuple[PerAccount, Flag]:
        """The first β of each name, and whether each name has only one, and one chemical potential."""
        if not self.contacts:
            return jnp.zeros(0, self.dtype), jnp.array(True)
        betas, is_consistent = self._one_each(self.contacts, self.betas)
        return betas, is_consistent & self.chemical_potentials()[1]

    def chemical_potentials(self) -> tuple[PerAccount, Flag]:
        """The first μ of each name, or zero if it is no lead's. And whether each has only one."""
        leads = [contact for contact in self.contacts if contact.bath.chemical_potential() is not None]
        if not leads:
            return jnp.zeros(self.accounts, self.dtype), jnp.array(True)
        potentials = [jnp.asarray(lead.bath.chemical_potential(), self.dtype) for lead in leads]
        return self._one_each(leads, jnp.concatenate(potentials))

    def counted(self, *extra: Callable[[Array], Array]) -> "Machine":
        """With each bath's weight in each account.

        First come the heats of the names. Each extra account weights all heats by a function of β. Last come
        the particles of the names that count them.
        """
        heats, particles = self.accounts + len(extra), len(self.counting)

        def weighted(contact: Contact, strokes: int) -> Contact:
            if contact.account is None:
                return contact._replace(weights=jnp.zeros((strokes, heats + particles), self.dtype))
            account = jnp.asarray(contact.account)[:, None]
            columns = [account == np.arange(self.accounts), *(f(self._beta(contact))[:, None] for f in extra)]
            weights = jnp.concatenate(columns, axis=1, dtype=self.dtype)
            if not particles:
                return contact._replace(weights=weights)
            counts = jnp.pad((account == np.array(self.counting)).astype(self.dtype), [(0, 0), (heats, 0)])
            return contact._replace(weights=jnp.pad(weights, [(0, 0), (0, particles)]), counts=counts)

        groups = [
            dataclasses.replace(g, contacts=tuple(weighted(c, len(g.duration)) for c in g.contacts))
            for g in self.groups
        ]
        return dataclasses.replace(self, groups=tuple(groups))

    def _beta(self, contact: Contact) -> Float[Array, " strokes"]:
        if contact.bath.beta is None:
            return jnp.full(np.shape(contact.account), jnp.nan, self.dtype)  # type: ignore[arg-type]
        return jnp.asarray(contact.bath.beta, self.dtype)

    def _one_each(self, contacts: list[Contact], values: Array) -> tuple[PerAccount, Flag]:
        """The first value of each name, or zero if it has none. And whether the others equal it."""
        accounts = jnp.concatenate([jnp.asarray(contact.account) for contact in contacts])
        is_own = accounts == np.arange(self.accounts)[:, None]
        first = jnp.where(is_own.any(axis=1), values[is_own.argmax(axis=1)], 0)
        near = SAME_VALUE * np.finfo(self.dtype).eps
        unknown = any(contact.bath.beta is None for contact in contacts)
        return first, jnp.isclose(values, first[accounts], rtol=near, atol=0, equal_nan=unknown).all()


def in_order(parts: list[Array], order: Order) -> Array:
    """One array for each group, joined in the order of the cycle. A lone group is in that order already."""
    return parts[0] if len(parts) == 1 else jnp.concatenate(parts)[order]

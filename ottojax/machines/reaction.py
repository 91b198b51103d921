r"""Strong coupling to a bath with a peaked spectrum: its one collective mode becomes part of the machine.

A mode of the frequency $\Omega$ that an Ohmic bath damps at the rate $\Gamma$ answers a force on
$a + a^\dagger$ with the susceptibility $\chi = 2\Omega/(\Omega^2 - \omega^2 - i\Gamma\omega)$. A system that
couples to it by $gA(a + a^\dagger)$ sees a bath of bosons with $J = 2g^2\,\mathrm{Im}\,\chi$, and a bath of
bosons is fixed by J and β. So the mapping is exact. What is approximate is the truncation of the mode, and
the master equation for the Ohmic bath, which is of first order in Γ and of every order in g.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import ArrayLike, Float, Inexact, Num, PyTree

from ottojax.arguments import operators
from ottojax.arguments.checks import NON_NEGATIVE, POSITIVE, is_traced, require_flag, whole_number
from ottojax.arguments.operators import Dims, Matrix, OperatorLike, TensorStructure
from ottojax.compiler.internals.products import product
from ottojax.compiler.meshes import commitment, committed, with_automatic_axes
from ottojax.compiler.promotion import with_standard_promotion
from ottojax.machines.assembly import assemble
from ottojax.machines.baths.base import AbstractBath, operator_at
from ottojax.machines.baths.heat import Bath
from ottojax.machines.description import ABOVE_ZERO, Stroke
from ottojax.machines.fields import Described, StatedDims, scalar, sequence
from ottojax.machines.operators import kron, lowering, tensor
from ottojax.machines.shapes import Number, Operator, Scalar
from ottojax.machines.spectra import bosonic, ohmic
from ottojax.machines.states import require_state

Matrices = Num[Array | np.ndarray, "*stack levels levels"]
Populations = Float[Array | np.ndarray, "*stack levels"]

_DOMAINS = {"beta": ABOVE_ZERO, "strength": NON_NEGATIVE, "center": POSITIVE, "width": POSITIVE}


@dataclasses.dataclass(frozen=True, eq=False)
class PeakedBath(Described):
    r"""A bath of bosons with the underdamped Brownian spectral density, for `reaction_coordinates`.

    $$J(\omega) = \frac{4g^2\,\Omega\,\Gamma\omega}{(\Omega^2 - \omega^2)^2 + \Gamma^2\omega^2}.$$

    This is the J of `bosonic`: at weak coupling a qubit relaxes at $J(n + 1)$. It is twice that of QuTiP's
    `UnderDampedEnvironment(T=1/β, lam=g√(2Ω), gamma=Γ, w0=Ω)`, which is the same bath.

    Attributes:
        name: Of its account of heat. Several peaks of one bath share a name.
        beta: The inverse temperature, above 0 and up to `math.inf`.
        coupling: The Hermitian A, as an array or a QuTiP object, or a function of the time in a stroke.
        strength: g, an energy. The reorganisation energy is g²/Ω.
        center: Ω, the frequency of the peak.
        width: Γ, the full width of the peak, and the rate at which its mode loses energy.

    Examples:
        >>> hot = machines.PeakedBath("hot", 0.5, machines.SIGMA_X, strength=0.1, center=2.0, width=0.4)
        >>> print(f"{hot.density(2.0):.2f}")
        0.10
    """

    name: str
    beta: Number
    coupling: Operator
    _: dataclasses.KW_ONLY
    strength: Number
    center: Number
    width: Number

    def __post_init__(self, _dims: StatedDims) -> None:
        if not isinstance(self.name, str):
            raise ValueError(f"a bath's name must be text, not {self.name!r}")
        for field, domain in _DOMAINS.items():
            vars(self)[field] = scalar(f"the {field} of bath {self.name!r}", getattr(self, field), domain)
        called = f"the coupling of bath {self.name!r}"
        self._read_operators(_dims, {"coupling": (called, operators.hermitian)})

    def density(self, omega: ArrayLike) -> ArrayLike:
        """J(ω)."""
        return _density(self.strength, self.center, self.width, omega)

    def weakly_coupled(self) -> Bath:
        """The `Bath` with the same spectral density. It needs no mode, and holds only as g vanishes."""
        rate = bosonic(Partial(_density, self.strength, self.center, self.width), self.beta)
        return Bath(self.name, self.beta, self.coupling, rate, _dims=vars(self)["_dims"])


@with_standard_promotion
def reaction_coordinates(
    hamiltonian: Operator,
    baths: Sequence[PeakedBath | AbstractBath],
    levels: int | Sequence[int],
    *,
    counter_term: bool = False,
) -> "Enlarged":
    r"""Add a mode to the machine for each `PeakedBath`, so that its coupling may be strong.

    $$H' = H + \sum_\mathrm{peaks} \Omega\,a^\dagger a + g\,A\,(a + a^\dagger).$$

    What is left of each bath is `Bath(name, β, a + a†, bosonic(ohmic(Γ/Ω), β))`, which sees all of H′. It has
    no cutoff, and its own counter-term has cancelled the static shift that it would give the mode. Solve the
    result with `equation="redfield"`.

    Args:
        hamiltonian: The system's, in the laboratory frame: a Hermitian matrix, as an array or a QuTiP object,
            or a function of time.
        baths: At least one `PeakedBath`. Any `Bath`, `Lead` or `Jumps` stays on the system. A global one then
            sees H′, and a local one its own Hamiltonian as before.
        levels: Of each mode: one whole number for all, or one for each `PeakedBath` in order.
        counter_term: Whether to add (g²/Ω) A² for each peak, which undoes the bath's static pull on the
            system. QuTiP's HEOM solver adds none. For a Pauli matrix it is a constant.

    Examples:
        >>> hot = machines.PeakedBath("hot", 0.5, machines.SIGMA_X, strength=1.0, center=4.0, width=0.2)
        >>> machine = machines.reaction_coordinates(machines.NUMBER, [hot], levels=6)
        >>> flows = machines.steady_state(machine.hamiltonian, machine.baths, equation="redfield")
        >>> print(machine.sizes, machine.reduce(flows.state).real.diagonal().round(3))
        (2, 6) [0.614 0.386]
    """
    require_flag("counter_term", counter_term)
    given = sequence("baths", baths, (PeakedBath, AbstractBath), "PeakedBath or a Bath")
    modes = _levels_of_modes(levels, len(_peaks(given)))
    # At weak coupling this is an ordinary machine, whose sizes, dims and precision are read as any other's.
    weak = [bath.weakly_coupled() if isinstance(bath, PeakedBath) else bath for bath in given]
    stroke = Stroke(math.inf, hamiltonian, weak)
    system = assemble(stroke)
    dims = system.structure.dims if system.structure else ()
    layout = _Layout((system.levels, *modes), dims, system.dtype, bool(counter_term))
    return _enlarge(_as_pytree(stroke.hamiltonian), given, layout)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Layout:
    """What is fixed before `jit`."""

    sizes: tuple[int, ...]
    dims: Dims  # that the system's operators state
    dtype: np.dtype
    counter_term: bool


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Enlarged:
    """A system with the modes of its peaked baths, from `reaction_coordinates`.

    Attributes:
        hamiltonian: H′. It is a function of time if H or the coupling of a `PeakedBath` is one.
        baths: In the order given, on the enlarged space. They go with H′ into `steady_state` or a `Stroke`.
    """

    hamiltonian: Operator
    baths: tuple[AbstractBath, ...]
    _system: Operator = dataclasses.field(repr=False)
    _given: tuple[PeakedBath | AbstractBath, ...] = dataclasses.field(repr=False)
    _layout: _Layout = dataclasses.field(repr=False)

    @property
    def sizes(self) -> tuple[int, ...]:
        """The levels of the system and then of each mode, in the order of the tensor product."""
        return self._layout.sizes

    def lift(self, operator: OperatorLike) -> Matrices:
        """An operator of the system on the enlarged space. Or a list of them, such as a channel's."""
        self._structure().require("operator", operators.shared_dims("operator", operator))
        is_one = next(iter(operators.members(operator)), None) is operator
        matrices = (
            operators.square("operator", operator) if is_one else operators.several("operators", operator)
        )
        if matrices.shape[-1] != self.sizes[0]:
            raise ValueError(
                f"operator has shape {matrices.shape}, but the system has {self.sizes[0]} levels"
            )
        return _lifted(matrices, np.eye(math.prod(self.sizes[1:]), dtype=bool))

    @with_standard_promotion
    def initial(self, state: OperatorLike) -> Matrix:
        """For `evolve`: a ket or density matrix of the system, times each mode in equilibrium by itself."""
        dtype = self._layout.dtype
        system = require_state(state, self.sizes[0], dtype, self._structure())
        modes = zip(_peaks(self._given), self.sizes[1:], strict=True)
        return tensor(system, *(_thermal(peak, levels, dtype) for peak, levels in modes))

    def reduce(self, state: OperatorLike) -> Matrices:
        """The system's density matrix, from `flows.state` or `run.states`. The modes are traced out."""
        return _without_modes(self.sizes[0], self._states(state))

    def mode_populations(self, state: OperatorLike) -> list[Populations]:
        """For each mode, the population of each of its levels.

        A full top level shows that there are too few. An empty one does not show that there are enough.
        """
        return _populations_of_modes(self.sizes, self._states(state))

    def truncation_changes(
        self, result: Callable[["Enlarged"], PyTree[ArrayLike]], extra: int = 2
    ) -> PyTree[Array]:
        """By how much a result changes as each mode in turn gets more levels.

        Args:
            result: Solves an `Enlarged`, and gives a number, an array or a dict of them, such as its currents
                or its reduced state. It is called once, and once more for each mode.
            extra: The levels to add. One alone can mislead: a result may pause, and then move on.

        Returns:
            The new result less the present one, with a first axis for the modes.
        """
        extra = whole_number("extra", extra, 1)
        if not callable(result):
            raise ValueError(
                f"result must be a function of the enlarged machine, not {type(result).__name__}"
            )
        larger = []  # all are built first, so that one which is too large is refused at once
        for mode in range(1, len(self.sizes)):
            sizes = tuple(size + extra * (i == mode) for i, size in enumerate(self.sizes))
            larger.append(_enlarge(self._system, self._given, dataclasses.replace(self._layout, sizes=sizes)))
        return jax.tree.map(_differences, result(self), *map(result, larger))

    def _structure(self) -> TensorStructure:
        structure = TensorStructure()
        structure.require("the system", self._layout.dims)
        return structure

    def _states(self, state: OperatorLike) -> Matrices:
        rho, levels = operators.as_array("state", state), math.prod(self.sizes)
        if rho.shape[-2:] != (levels, levels):
            raise ValueError(
                f"state must be a {levels} x {levels} density matrix of the enlarged machine, or a stack of "
                f"them, not {rho.dtype} of shape {rho.shape}"
            )
        return rho


@functools.partial(with_automatic_axes, static_argnums=(0,))
def _without_modes(system: int, rho: Matrices) -> Matrices:
    modes = rho.shape[-1] // system
    return rho.reshape(*rho.shape[:-2], system, modes, system, modes).trace(axis1=-3, axis2=-1)


@functools.partial(with_automatic_axes, static_argnums=(0,))
def _populations_of_modes(sizes: tuple[int, ...], rho: Matrices) -> list[Populations]:
    diagonal = rho.diagonal(axis1=-2, axis2=-1).real
    joint = diagonal.reshape(*diagonal.shape[:-1], *sizes)
    axes = range(-len(sizes), 0)
    return [joint.sum(tuple(axis for axis in axes if axis != mode)) for mode in axes[1:]]


def _peaks(baths: Sequence[PeakedBath | AbstractBath]) -> list[PeakedBath]:
    return [bath for bath in baths if isinstance(bath, PeakedBath)]


def _levels_of_modes(levels: int | Sequence[int], count: int) -> list[int]:
    if not count:
        raise ValueError("baths holds no PeakedBath, so there is no mode to add")
    if is_traced(levels):
        raise ValueError("levels sets the size of the matrices, so it cannot be traced; make it static")
    each = list(levels) if np.iterable(levels) and not isinstance(levels, str) else [levels] * count
    if len(each) != count:
        raise ValueError(f"levels has {len(each)} entries, but baths holds {count} of the kind PeakedBath")
    return [whole_number("levels", number, 2) for number in each]


@with_standard_promotion
def _enlarge(system: Operator, given: tuple[PeakedBath | AbstractBath, ...], layout: _Layout) -> Enlarged:
    total, peaks = math.prod(layout.sizes), _peaks(given)
    operators.require_square(f"the machine of the sizes {layout.sizes}", (total, total))  # before it is built

    hamiltonian: Operator
    if callable(system) or any(callable(peak.coupling) for peak in peaks):
        hamiltonian = Partial(_hamiltonian, layout, system, peaks)
    else:
        hamiltonian = committed(_hamiltonian(layout, system, peaks, 0.0), commitment((system, peaks)))

    residual = (_residual_bath(peak, mode, layout) for mode, peak in enumerate(peaks))
    baths = tuple(
        next(residual) if isinstance(bath, PeakedBath) else _lifted_bath(bath, total // layout.sizes[0])
        for bath in given
    )
    return Enlarged(hamiltonian, baths, system, given, layout)


@with_standard_promotion
def _hamiltonian(layout: _Layout, system: Operator, peaks: list[PeakedBath], time: Number) -> Matrix:
    """H + Σ Ω a†a + g A (a + a†), and with the counter-term + (g²/Ω) A²."""
    levels, modes, dtype = layout.sizes[0], math.prod(layout.sizes[1:]), layout.dtype
    total = tensor(_hermitian_at(system, time, dtype), modes)
    for mode, peak in enumerate(peaks):
        g, center = _number(peak, "strength", dtype), _number(peak, "center", dtype)
        coupling = _hermitian_at(peak.coupling, time, dtype)
        number, position = _mode_operators(mode, layout)
        total = total + center * tensor(levels, number) + g * tensor(coupling, position)
        if layout.counter_term:
            square = product(coupling, coupling) if isinstance(coupling, Array) else coupling @ coupling
            total = total + g**2 / center * tensor(square, modes)
    return total


def _residual_bath(peak: PeakedBath, mode: int, layout: _Layout) -> Bath:
    """J = Γω/Ω on a + a†, so that the mode alone loses its energy at J(Ω) = Γ."""
    beta, center, width = (_number(peak, field, layout.dtype) for field in ("beta", "center", "width"))
    _, position = _mode_operators(mode, layout)
    return Bath(peak.name, beta, tensor(layout.sizes[0], position), bosonic(ohmic(width / center), beta))


def _mode_operators(mode: int, layout: _Layout) -> tuple[Matrix, Matrix]:
    """a†a and a + a† of one mode, on the space of all the modes."""
    sizes = layout.sizes[1:]
    before, after = math.prod(sizes[:mode]), math.prod(sizes[mode + 1 :])
    number, a = np.diag(np.arange(sizes[mode])), lowering(sizes[mode])
    return (
        tensor(before, number.astype(layout.dtype), after),
        tensor(before, (a + a.T).astype(layout.dtype), after),
    )


def _thermal(peak: PeakedBath, levels: int, dtype: np.dtype) -> Matrix:
    """The Gibbs state of a truncated mode."""
    beta, center = _number(peak, "beta", dtype), _number(peak, "center", dtype)
    library = jnp if is_traced((beta, center)) else np
    frozen = library.isinf(beta)  # kept out of the product, where it would meet the zero of level 0
    quanta = np.arange(levels, dtype=dtype)
    weights = library.exp(-library.where(frozen, 0 * center, beta) * center * quanta)
    weights = library.where(frozen, quanta == 0, weights)
    return library.diag(weights / weights.sum())


def _density(strength: Number, center: Number, width: Number, omega: ArrayLike) -> ArrayLike:
    return 4 * strength**2 * center * width * omega / ((center**2 - omega**2) ** 2 + (width * omega) ** 2)


def _number(peak: PeakedBath, field: str, dtype: np.dtype) -> Float[Array | np.ndarray, ""]:
    """In the machine's precision. A concrete one stays on the host, and a traced one is NaN if it is bad."""
    value = getattr(peak, field)
    return _DOMAINS[field].spoil(jnp.asarray(value, dtype)) if is_traced(value) else np.asarray(value, dtype)


def _hermitian_at(operator: Operator, time: Number, dtype: np.dtype) -> Matrix:
    """The same for a matrix, or for a function of time."""
    matrix = _value_at(operator, time)
    if is_traced(matrix):
        return with_automatic_axes(operator_at)(matrix, jnp.zeros((), dtype))
    return np.asarray(matrix, np.result_type(dtype, np.complex64) if np.iscomplexobj(matrix) else dtype)


def _value_at(operator: Operator, time: Number) -> Matrices:
    return operators.as_array("an operator", operator(cast(Scalar, time)) if callable(operator) else operator)


def _lifted_bath(bath: AbstractBath, modes: int) -> AbstractBath:
    """A bath of any kind, with each of its operators on the enlarged space."""
    identity = np.eye(modes, dtype=bool)

    def lift(given: Matrices | Callable[[Scalar], OperatorLike]) -> Operator:
        return (
            Partial(_lifted_at, identity, _as_pytree(given)) if callable(given) else _lifted(given, identity)
        )

    return bath.unchecked(**{field: lift(getattr(bath, field)) for field in bath.operator_fields()})


def _lifted_at(identity: Matrix, function: Operator, time: Scalar) -> Matrices:
    return _lifted(_value_at(function, time), identity)


def _lifted(matrices: Matrices, identity: Matrix) -> Matrices:
    return committed(kron(matrices, identity), commitment(matrices))


def _as_pytree(operator: Operator) -> Operator:
    """A plain function is no array, and so cannot be a leaf."""
    return Partial(operator) if callable(operator) and jax.tree_util.all_leaves([operator]) else operator


def _differences(present: ArrayLike, *larger: ArrayLike) -> Inexact[Array, " modes *shape"]:
    kind = jnp.result_type(present)
    if not jnp.issubdtype(kind, jnp.inexact) or any(np.shape(x) != np.shape(present) for x in larger):
        raise ValueError(
            "result must give real or complex numbers whose shape does not depend on the levels, such as "
            "flows.currents or machine.reduce(flows.state), and not the whole of the flows"
        )
    return jnp.stack([jnp.subtract(x, present) for x in larger])

"""A model's master equation as real matrices, with three more rows that keep the accounts.

A state is held as expectation values. For one qubit these are of 1, n − r, σx and σy, where r is a bath's
population, so a state close to equilibrium is a small vector and heat currents never cancel. For two qubits
they are of the products, recombined so that the slowest mode is never a difference of large entries.

A vector holds, in order: 1, the coordinates that fix heat and work, the other coordinates, the excitations
taken from the hot and from the cold bath, and the work.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ottojax.dynamics.model import Model
from ottojax.machines.spaces.coordinates import complex_dtype
from ottojax.numerics.algebra import exponential, matrices
from ottojax.numerics.algebra.matrices import matmul

LEDGER = 3

# The operators 1, n, σx, σy, and the matrices that their expectation values multiply in ρ.
_OPERATORS = np.array([[[1, 0], [0, 1]], [[0, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])
_DUALS = np.array([[[1, 0], [0, 0]], [[-1, 0], [0, 1]], _OPERATORS[2] / 2, _OPERATORS[3] / 2])
# The decay rates of the four, at unit relaxation rate and at unit dephasing rate.
_RELAXATION, _DEPHASING = np.array([0, 1, 0.5, 0.5]), np.array([0.0, 0, 1, 1])

# Places among the 16 products, whose first factor is the hot qubit's.
_N_HOT, _N_COLD, _XY, _YX = 4, 1, 11, 14


def _products(single: np.ndarray, qubits: int) -> np.ndarray:
    return single if qubits == 1 else np.array([np.kron(a, b) for a in single for b in single])


@functools.cache
def _exchange() -> np.ndarray:
    """−i[V, ·] at Ω = 1, on the unshifted products."""
    v = np.zeros((4, 4))
    v[1, 2] = v[2, 1] = 0.5
    duals = _products(_DUALS, 2)
    return np.einsum("iab,jba->ij", _products(_OPERATORS, 2), -1j * (v @ duals - duals @ v)).real


def _ordering(faster: int, slower: int) -> tuple[np.ndarray, np.ndarray]:
    """From the products to 1, the two populations, the exchange coherence and the rest. And back."""
    e = np.eye(16)
    rest = [e[i] for i in range(16) if i not in (0, _N_HOT, _N_COLD, _XY, _YX)]
    order = np.array([e[0], e[faster], e[slower], e[_XY] - e[_YX], e[_XY] + e[_YX], *rest])
    return order, np.linalg.inv(order)


class _Frame(NamedTuple):
    """A choice of coordinates, and the terms of the master equation in it at unit rate."""

    from_plain: Array
    to_plain: Array
    baths: Array
    dephasing: Array
    drive: Array
    targets: Array  # for each bath, the row that gives n − r of its qubit


def _shift(reference: Array) -> Array:
    return jnp.eye(4, dtype=reference.dtype).at[1, 0].set(-reference)


def _one_qubit(model: Model, hot_leads: Array) -> _Frame:
    constant = functools.partial(jnp.asarray, dtype=model.bias.dtype)
    reference = jnp.where(hot_leads, model.populations[0], model.populations[1])
    sources = model.bias * jnp.where(hot_leads, constant([0, -1]), constant([1, 0]))
    baths = constant(np.array([-np.diag(_RELAXATION)] * 2)).at[:, 1, 0].set(sources)
    dephasing, targets = constant(-np.diag(_DEPHASING)), constant(np.eye(4)[[1, 1]])
    return _Frame(_shift(reference), _shift(-reference), baths, dephasing, 0 * dephasing, targets)


def _two_qubits(model: Model, hot_leads: Array, saturated: Array) -> _Frame:
    constant = functools.partial(jnp.asarray, dtype=model.bias.dtype)
    order, unorder = (
        jnp.where(hot_leads, constant(hot), constant(cold))
        for hot, cold in zip(_ordering(_N_HOT, _N_COLD), _ordering(_N_COLD, _N_HOT), strict=True)
    )
    # The slower qubit's population gives way to the total, which the drive conserves. Or, if the drive
    # saturates, to the difference, which is then small and must not carry the rounding of either.
    sign = jnp.where(saturated, constant(-1), 1)
    offset = jnp.where(saturated, jnp.where(hot_leads, model.bias, -model.bias), 0)
    identity = constant(np.eye(16))
    mix = matmul(identity.at[2, :3].set(jnp.array([offset, constant(1), sign])), order)
    unmix = matmul(unorder, identity.at[2, :3].set(sign * jnp.array([-offset, constant(-1), constant(1)])))

    shift, unshift = (jnp.kron(_shift(p[0]), _shift(p[1])) for p in (model.populations, -model.populations))
    drive = matmul(matmul(shift, constant(_exchange())), unshift)
    # These two entries are multiples of p_h − p_c, which the model holds to more digits.
    drive = drive.at[[_XY, _YX], 0].set(constant(_exchange()[[_XY, _YX], _N_HOT]) * model.bias)
    rates = [np.repeat(_RELAXATION, 4), np.tile(_RELAXATION, 4), np.add.outer(_DEPHASING, _DEPHASING).ravel()]
    decays = -matmul(mix[None] * constant(np.array(rates))[:, None], unmix)
    drive, targets = matmul(matmul(mix, drive), unmix), unmix[np.array([_N_HOT, _N_COLD])]
    return _Frame(matmul(mix, shift), matmul(unshift, unmix), decays[:2], decays[2], drive, targets)


class Generator:
    """The coordinates and the matrices of one model. Make it inside the function that is compiled.

    Attributes:
        closed: How many leading coordinates, with the 1, obey equations of their own and fix heat and work.
        hot_leads: Whether the hot bath does more of the relaxing than the cold one.
        numbers: Each qubit's population, as a row that acts on the coordinates.
        matrices: The generator of each stroke times its duration, or times 1 for a continuous engine.
        norms: A bound on the rates in each of them.
    """

    def __init__(self, model: Model) -> None:
        # These arrays have the strokes on their first axis.
        spans = jnp.ones_like(model.durations) if model.continuous else model.durations
        rates, rabi, dephasing = model.rates * spans[:, None], model.rabi * spans, model.dephasing * spans
        start, end = model.frequencies[:, 0], model.frequencies[:, 1]
        fading = rates.sum(axis=1) + 2 * dephasing

        exposure = rates.sum(axis=0)
        self._qubits, self.closed, self.hot_leads = model.qubits, 2 * model.qubits, exposure[0] > exposure[1]
        if model.qubits == 1:
            frame = _one_qubit(model, self.hot_leads)
            self.numbers = frame.to_plain[1:2]
        else:
            # A pause can take the coherence away only once.
            lost = jnp.where(rabi > 0, fading, jnp.minimum(fading, 1)).sum()
            frame = _two_qubits(model, self.hot_leads, rabi.sum() / exposure.max() > lost / rabi.sum())
            self.numbers = frame.to_plain[np.array([_N_HOT, _N_COLD])]
        self._frame = frame

        state = (rates[:, :, None, None] * frame.baths[None]).sum(axis=1)
        state += dephasing[:, None, None] * frame.dephasing[None] + rabi[:, None, None] * frame.drive[None]
        absorbed = rates[:, :, None] * matmul(frame.targets[:, None], frame.baths)[None, :, 0]
        # The drive takes work from sidebands, from the exchange and from ramps.
        work = ((model.quanta[None] - start)[:, :, None] * absorbed).sum(axis=1)
        work = work.at[:, 0].add(model.leak.sum() * spans)
        work -= (rabi * (start[:, 0] - start[:, -1]))[:, None] * matmul(frame.targets[:1], frame.drive)
        work -= matmul(end - start, self.numbers)

        rows = jnp.concatenate([state, absorbed, work[:, None]], axis=1)
        self.matrices, self.norms = jnp.pad(rows, [(0, 0), (0, 0), (0, LEDGER)]), fading + rabi

    def vector(self, rho: Array) -> Array:
        """A density matrix as a state vector, with no heat or work yet."""
        operators = jnp.asarray(_products(_OPERATORS, self._qubits), rho.dtype)
        plain = (operators * rho.T[None]).sum(axis=(1, 2)).real
        return jnp.pad(matmul(self._frame.from_plain, plain / plain[0]), (0, LEDGER))

    def density(self, vectors: Array) -> Array:
        """State vectors as density matrices."""
        plain = matmul(vectors[..., :-LEDGER], self._frame.to_plain.T)
        duals = jnp.asarray(_products(_DUALS, self._qubits), complex_dtype(vectors.dtype))
        return jnp.tensordot(plain.astype(duals.dtype), duals, 1, precision="highest")

    def since_start(self) -> Array:
        """The propagator minus 1 from the start of a cycle to the start of each stroke, and to its end."""
        total = [jnp.zeros_like(self.matrices[0])]
        for stroke in exponential.expm1(self.matrices, self.norms[:, None, None]):
            total.append(matrices.compose(stroke, total[-1]))
        return jnp.stack(total)

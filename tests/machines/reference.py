"""The master equation as a textbook has it, with a list of jump operators. It shares no code with ottojax.

Constant strokes are solved in mpmath, where a finite difference in the counting field loses nothing.
Time-dependent ones are integrated by SciPy, and the field goes round a contour. States in time are QuTiP's.
"""

import functools
import math
from typing import NamedTuple

import mpmath
import numpy as np
import qutip
from scipy.integrate import solve_ivp
from scipy.linalg import expm

DIGITS, FIELD = 150, mpmath.mpf(2) ** -100


class Expected(NamedTuple):
    state: np.ndarray
    currents: dict
    variances: dict  # the power's is under None


def at(operator, time):
    return np.asarray(operator(time) if callable(operator) else operator, complex)


def precise(matrix):
    return np.vectorize(mpmath.mpc, otypes=[object])((matrix + matrix.conj().T) / 2)


def eigh(matrix):
    if matrix.dtype != object:
        return np.linalg.eigh(matrix)
    values, vectors = mpmath.eighe(mpmath.matrix(matrix.tolist()))
    return np.array(list(values)), np.array(vectors.tolist())


def jumps(stroke, time=0.0, convert=np.asarray):
    """For each bath and each of its frequencies: the name, ω, γ(ω) and A(ω)."""
    for bath in stroke.baths:
        seen = stroke.hamiltonian if bath.hamiltonian is None else bath.hamiltonian
        energies, vectors = eigh(convert(at(seen, time)))
        coupling = vectors.conj().T @ convert(at(bath.coupling, time)) @ vectors
        gaps, near = energies[:, None] - energies[None, :], 1e-12 * abs(energies).max()
        frequencies = [0]
        for gap in gaps.ravel():
            frequencies += [gap] * all(abs(gap - other) > near for other in frequencies)
        for omega in frequencies:
            part = np.where(abs(gaps - omega) <= near, coupling, 0)
            if abs(part).max() > 1e-14 * abs(coupling).max():
                rate = bath.rate(max(abs(float(omega)), 1e-100)) if callable(bath.rate) else bath.rate
                share = 1 / (1 + mpmath.exp(float(bath.beta) * omega)) if omega else 0.5
                gamma = float(rate) * (share if part.dtype == object else float(share))
                yield bath.name, omega, gamma, vectors @ part @ vectors.conj().T


def equation(stroke, time=0.0, convert=np.asarray):
    """The generator on ρ row by row, as a function of the counted name (None for all) and the field."""
    h = convert(at(stroke.hamiltonian, time))
    drift, terms, one = -1j * h, [], np.eye(len(h))
    for name, omega, gamma, a in jumps(stroke, time, convert):
        drift = drift - a.conj().T @ a * gamma / 2
        terms.append((name, omega, np.kron(a, a.conj()) * gamma))
    rest, exp = np.kron(drift, one) + np.kron(one, drift.conj()), mpmath.exp if h.dtype == object else np.exp
    return lambda counted, field: sum(
        (jump * exp(field * omega * (counted in (name, None))) for name, omega, jump in terms), rest
    )


def names(strokes):
    return list(dict.fromkeys(bath.name for stroke in strokes for bath in stroke.baths))


def exact(strokes, noise=True):
    """The steady state of one constant stroke, or the limit cycle of several."""
    with mpmath.workdps(DIGITS):
        equations = [equation(stroke, convert=precise) for stroke in strokes]
        levels, period = len(strokes[0].hamiltonian), sum(float(stroke.duration) for stroke in strokes)
        trace = mpmath.matrix(np.eye(levels).ravel().tolist())

        def leading(name, field):
            matrices = [mpmath.matrix(generator(name, field).tolist()) for generator in equations]
            matrix = matrices[0]
            if len(strokes) > 1:
                factors = [mpmath.expm(m * float(s.duration)) for m, s in zip(matrices, strokes, strict=True)]
                matrix = math.prod(factors[::-1]) - mpmath.eye(levels**2)
            lu, order = mpmath.mp.LU_decomp(matrix - FIELD**4 * mpmath.eye(levels**2))
            state = trace
            for _ in range(6):  # inverse iteration
                state = mpmath.mp.U_solve(lu, mpmath.mp.L_solve(lu, state, order))
                state /= mpmath.fdot(trace, state)
            value = mpmath.fdot(trace, matrix * state).real
            return state, mpmath.log1p(value) / period if len(strokes) > 1 else value

        currents, variances = {}, {}
        for name in names(strokes) + [None] * noise:
            state, up = leading(name, FIELD)
            down = leading(name, -FIELD)[1] if noise else -up
            currents[name], variances[name] = float((up - down) / (2 * FIELD)), float((up + down) / FIELD**2)
    currents.pop(None, None)
    return Expected(np.array(state.tolist(), complex).reshape(levels, levels), currents, variances)


def integrated(strokes, radius=0.02):
    """The limit cycle of any strokes."""
    counted, circle = [*names(strokes), None], np.exp(2j * np.pi * np.arange(8) / 8)
    fields = np.append(radius * circle, 0)[:, None, None]
    levels, period = len(at(strokes[0].hamiltonian, 0.0)), sum(stroke.duration for stroke in strokes)
    total = np.tile(np.eye(levels**2, dtype=complex), (len(counted), len(fields), 1, 1))
    for stroke in strokes:

        def slope(time, flat, stroke=stroke, shape=total.shape):
            generator = equation(stroke, time)
            tilted = [np.broadcast_to(generator(name, fields), shape[1:]) for name in counted]
            return (np.array(tilted) @ flat.reshape(shape)).ravel()

        run = solve_ivp(slope, (0, stroke.duration), total.ravel(), "DOP853", rtol=1e-12, atol=1e-14)
        total = run.y[:, -1].reshape(total.shape)
    values, vectors = np.linalg.eig(total)
    leading = np.take_along_axis(values, abs(values).argmax(axis=-1)[..., None], -1)[:, :-1, 0]
    series = np.fft.fft(np.log(leading) / period).real / len(circle)
    state = vectors[0, -1, :, abs(values[0, -1]).argmax()].reshape(levels, levels)
    currents = dict(zip(counted[:-1], series[:-1, 1] / radius, strict=True))
    return Expected(
        state / state.trace(), currents, dict(zip(counted, 2 * series[:, 2] / radius**2, strict=True))
    )


def to_qutip(stroke):
    """A constant stroke's Hamiltonian and collapse operators."""
    return qutip.Qobj(at(stroke.hamiltonian, 0)), [qutip.Qobj(g**0.5 * a) for _, _, g, a in jumps(stroke)]


def trajectory(strokes, time, state):
    """The state and each bath's heat at one time."""
    counted, size = names(strokes), state.size
    row = np.concatenate([state.ravel(), np.zeros(len(counted))]).astype(complex)

    @functools.cache
    def matrix(stroke, t):
        result = np.zeros((len(row), len(row)), complex)
        result[:size, :size] = equation(stroke, t)(None, 0)
        for name, omega, gamma, a in jumps(stroke, t):
            result[size + counted.index(name), :size] += omega * gamma * (a.conj().T @ a).T.ravel()
        return result

    while time > 0:
        for stroke in strokes:

            def slope(t, row, stroke=stroke):
                return matrix(stroke, t if callable(stroke.hamiltonian) else 0.0) @ row

            if (span := min(time, stroke.duration)) > 0:
                row = solve_ivp(slope, (0, span), row, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
            time -= span
    return row[:size].reshape(state.shape), dict(zip(counted, row[size:].real, strict=True))


def cumulants(flows):
    """A result's currents and variances, laid out as in `Expected`."""
    variances = {} if flows.variances is None else {**flows.variances, None: flows.power_variance}
    return [{name: float(value) for name, value in field.items()} for field in (flows.currents, variances)]


def error(flows, expected):
    """The largest error: in the state, or relative to the largest current or variance."""
    errors = [
        abs(value - wanted[name]) / max(map(abs, wanted.values()))
        for found, wanted in zip(cumulants(flows), expected[1:], strict=True)
        for name, value in found.items()
    ]
    return np.max([*errors, abs(np.asarray(flows.state) - expected.state).max()])


def derivatives(function, step=2e-3):
    """The first and second derivative at zero, by sixth-order differences."""
    values = np.array([function(k * step) for k in range(-3, 4)])
    first, second = (
        np.array([[-3, 27, -135, 0, 135, -27, 3], [2, -27, 270, -490, 270, -27, 2]]) @ values / 180
    )
    return first / step, second / step**2


def cycle_power(strokes):
    """The power of constant strokes, in float64: the sum of what H loses at each sudden change."""
    maps = [expm(equation(stroke)(None, 0) * stroke.duration) for stroke in strokes]
    values, vectors = np.linalg.eig(functools.reduce(lambda total, step: step @ total, maps))
    state, levels, work = vectors[:, abs(values - 1).argmin()], len(strokes[0].hamiltonian), 0
    state = state / state.reshape(levels, levels).trace()
    for step, stroke, following in zip(maps, strokes, [*strokes[1:], strokes[0]], strict=True):
        state = step @ state
        work += np.trace((stroke.hamiltonian - following.hamiltonian) @ state.reshape(levels, levels)).real
    return work / sum(stroke.duration for stroke in strokes)

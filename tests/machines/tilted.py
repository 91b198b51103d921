"""Leads, jumps, channels and every equation, from their definitions. It shares no code with ottojax.

Each bath is a list of pairs (X, Y), built from projectors. Its terms are tilted with matrix exponentials,
and the counting field goes round a contour. Floquet modes come from H in the space of harmonics.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.special import expit

from ottojax.machines import Channel, Jumps, Lead

CIRCLE = np.exp(2j * np.pi * np.arange(12) / 12)
RADIUS = 0.02


class Expected(NamedTuple):
    """Each dictionary has ("heat", name), ("particles", name) and ("power", None)."""

    state: np.ndarray
    means: dict
    variances: dict


def at(operator, time):
    return np.asarray(operator(time) if callable(operator) else operator, complex)


def gamma(bath, omega, gained):
    if isinstance(bath, Lead):
        rate = bath.rate(gained * omega) if callable(bath.rate) else bath.rate
        entering = expit(-bath.beta * (gained * omega - bath.mu))
        return float(rate) * (entering if gained == 1 else 1 - entering)
    rate = bath.rate(max(abs(omega), 1e-30)) if callable(bath.rate) else bath.rate
    return float(rate) * expit(-bath.beta * omega)


def couplings(bath, time):
    a = at(bath.coupling, time)
    return [(a.conj().T, 1), (a, -1)] if isinstance(bath, Lead) else [(a, 0)]


def by_frequency(terms, near):
    """Matrices with their frequencies, added up where those agree."""
    found = []
    for omega, matrix in sorted(terms, key=lambda term: term[0]):
        if found and omega - found[-1][0] <= near:
            found[-1][1] += matrix
        elif abs(matrix).max() > 1e-14:
            found.append([omega, matrix.copy()])
    return found


def pairs(bath, seen, time, equation):
    """Each X and Y, with the particles that it brings."""
    if isinstance(bath, Jumps):
        operators = at(bath.operators, time)
        counts = np.zeros(len(operators)) if bath.counts is None else np.ravel(bath.counts)
        yield from ((jump / 2, jump, count) for jump, count in zip(operators, counts, strict=True))
        return
    energies, vectors = np.linalg.eigh(seen)
    levels = [(energy, np.outer(v, v.conj())) for energy, v in zip(energies, vectors.T, strict=True)]
    for a, gained in couplings(bath, time):
        terms = [(high - low, after @ a @ before) for high, after in levels for low, before in levels]
        parts = [(gamma(bath, omega, gained), part) for omega, part in by_frequency(terms, 1e-13)]
        if equation == "redfield":
            yield sum(g * part for g, part in parts) / 2, a, gained
        elif equation == "universal":
            jump = sum(math.sqrt(g) * part for g, part in parts)
            yield jump / 2, jump, gained
        else:
            yield from ((g * part / 2, part, gained) for g, part in parts)


def between(left, right):
    """ρ → left ρ right, on ρ row by row."""
    return (left[:, None, :, None] * right.T[None, :, None, :]).reshape(left.size, -1)


def dissipator(x, y, factor):
    one, x_dagger, y_dagger = np.eye(len(x)), x.conj().T, y.conj().T
    jumps = between(x, y_dagger) + between(y, x_dagger)
    return factor * jumps - between(y_dagger @ x, one) - between(one, x_dagger @ y)


def fields(owner, account, field):
    """χ and ξ of one bath or channel."""
    kind, name = account
    is_heat = owner.name is not None and (kind == "power" or account == ("heat", owner.name))
    return field * is_heat, field * (kind == "particles" and name == owner.name)


def tilt(superoperator, hamiltonian, chi):
    energies, vectors = np.linalg.eigh(hamiltonian)
    half, back = (vectors * np.exp(sign * chi * energies / 2) @ vectors.conj().T for sign in (1, -1))
    return between(half, half) @ superoperator @ between(back, back)


def generator(stroke, time, equation, baths=None):
    """As a function of the account and its field."""
    h = at(stroke.hamiltonian, time)
    one, terms = np.eye(len(h)), []
    for bath in stroke.baths if baths is None else baths:
        seen = h if bath.hamiltonian is None else at(bath.hamiltonian, time)
        terms.append((bath, seen, list(pairs(bath, seen, time, equation))))

    def tilted(account, field):
        total = -1j * (between(h, one) - between(one, h))
        for bath, seen, own in terms:
            chi, xi = fields(bath, account, field)
            exponent = xi - getattr(bath, "mu", 0) * chi
            plain = sum(dissipator(x, y, np.exp(exponent * gained)) for x, y, gained in own)
            total = total + (tilt(plain, seen, chi) if chi else plain)
        return total

    return tilted


def accounts(steps):
    owners = [owner for step in steps for owner in ([step] if isinstance(step, Channel) else step.baths)]
    counting = [x for x in owners if isinstance(x, Lead) or getattr(x, "counts", None) is not None]
    found = [("heat", x.name) for x in owners if x.name is not None] + [
        ("particles", x.name) for x in counting
    ]
    return [*dict.fromkeys(found), ("power", None)]


def integrated(matrices, duration):
    """The propagator of each of a stack of generators that depend on time."""
    shape = matrices(0.0).shape
    start = np.broadcast_to(np.eye(shape[-1], dtype=complex), shape).ravel()
    slope = lambda t, flat: (matrices(t) @ flat.reshape(shape)).ravel()  # noqa: E731
    return solve_ivp(slope, (0, duration), start, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1].reshape(shape)


def propagators(step, cases, equation):
    if isinstance(step, Channel):
        plain = sum(between(k, k.conj().T) for k in step.kraus)
        chis = [fields(step, *case)[0] for case in cases]
        return np.array([tilt(plain, step.hamiltonian, chi) if chi else plain for chi in chis])

    def matrices(time):
        tilted = generator(step, time, equation)
        return np.array([tilted(*case) for case in cases])

    varies = any(map(callable, [step.hamiltonian, *(getattr(bath, "operators", 0) for bath in step.baths)]))
    return integrated(matrices, step.duration) if varies else expm(matrices(0.0) * step.duration)


def cumulants(names, matrices_of, period=None):
    """From generators, or from propagators over a period."""
    cases = [(account, RADIUS * z) for account in names for z in CIRCLE] + [(names[0], 0.0)]
    values, vectors = np.linalg.eig(matrices_of(cases))
    leading = (values.real if period is None else abs(values)).argmax(axis=1)
    rates = values[np.arange(len(cases)), leading][:-1].reshape(len(names), -1)
    series = np.fft.fft(rates if period is None else np.log(rates) / period).real / len(CIRCLE)
    state = vectors[-1, :, leading[-1]].reshape(math.isqrt(values.shape[1]), -1)
    means, variances = series[:, 1] / RADIUS, 2 * series[:, 2] / RADIUS**2
    return Expected(state / state.trace(), *(dict(zip(names, x, strict=True)) for x in (means, variances)))


def steady_state(stroke, equation="secular"):
    tilted = generator(stroke, 0.0, equation)
    return cumulants(accounts([stroke]), lambda cases: np.array([tilted(*case) for case in cases]))


def whole(steps, cases, equation):
    return functools.reduce(
        lambda total, step: propagators(step, cases, equation) @ total,
        steps[1:],
        propagators(steps[0], cases, equation),
    )


def limit_cycle(steps, equation="secular"):
    period = sum(getattr(step, "duration", 0) for step in steps)
    return cumulants(accounts(steps), lambda cases: whole(steps, cases, equation), period)


def passed(steps, state, equation="secular"):
    """The state after some steps, and what each account has gained."""
    names = accounts(steps)
    cases = [(account, RADIUS * z) for account in names for z in CIRCLE] + [(names[0], 0.0)]
    states = (whole(steps, cases, equation) @ state.ravel()).reshape(-1, *state.shape)
    traces = np.trace(states[:-1], axis1=1, axis2=2).reshape(len(names), -1)
    return states[-1], dict(zip(names, np.fft.fft(traces).real[:, 1] / len(CIRCLE) / RADIUS, strict=True))


def floquet(stroke, harmonics=24):
    """The limit cycle of one smooth stroke. Its jumps, if any, are integrated in the laboratory's frame."""
    period, samples = stroke.duration, 8 * harmonics
    omega, times = 2 * np.pi / period, np.arange(samples) * period / samples
    series = np.fft.fft([at(stroke.hamiltonian, t) for t in times], axis=0) / samples
    levels, orders = series.shape[1], np.arange(-harmonics, harmonics + 1)
    extended = np.block(
        [[series[p - q] + (p == q) * p * omega * np.eye(levels) for q in orders] for p in orders]
    )
    values, vectors = np.linalg.eigh(extended)
    inside = (values >= -0.43 * omega) & (values < 0.57 * omega)
    energies, modes = values[inside], vectors[:, inside].reshape(len(orders), levels, levels)

    def modes_at(time):
        return np.tensordot(np.exp(1j * omega * orders * time), modes, 1)

    sampled, terms = np.array([modes_at(t) for t in times]), []
    for bath in (bath for bath in stroke.baths if not isinstance(bath, Jumps)):
        for a, gained in couplings(bath, 0.0):
            parts = np.fft.fft(sampled.conj().mT @ a @ sampled, axis=0) / samples
            lines = [
                (energies[i] - energies[j] + q * omega, parts[q, i, j] * np.outer(*np.eye(levels)[[i, j]]))
                for q in orders
                for i in range(levels)
                for j in range(levels)
            ]
            for frequency, jump in by_frequency(lines, 1e-10):
                rate = gamma(bath, frequency, gained)
                gain = rate * between(jump, jump.conj().T)
                terms.append((bath, frequency, gained, gain, rate * dissipator(jump / 2, jump, 0)))

    def dressed(account, field):
        total = 0
        for bath, frequency, gained, gain, loss in terms:
            chi, xi = fields(bath, account, field)
            total += gain * np.exp(chi * (frequency - getattr(bath, "mu", 0) * gained) + xi * gained) + loss
        return total

    def over_a_period(cases):
        constant = np.array([dressed(*case) for case in cases])
        jumps = [bath for bath in stroke.baths if isinstance(bath, Jumps)]

        def frame(time):
            states = modes_at(time) * np.exp(-1j * energies * time)
            return between(states, states.conj().T)

        def matrices(time):
            tilted = generator(stroke, time, None, jumps)
            return np.array([tilted(*case) for case in cases]) + frame(time) @ constant @ frame(time).conj().T

        if jumps:
            return integrated(matrices, period)
        return frame(period) @ expm(constant * period) @ frame(0.0).conj().T

    return cumulants(accounts([stroke]), over_a_period, period)


def found_in(flows):
    """A result, laid out as in `Expected`."""

    def laid_out(heats, particles, power):
        keyed = {("heat", name): x for name, x in heats.items()} | {("power", None): power}
        return {
            key: float(x) for key, x in (keyed | {("particles", k): x for k, x in particles.items()}).items()
        }

    variances = {}
    if flows.variances is not None:
        variances = laid_out(flows.variances, flows.particle_variances, flows.power_variance)
    return Expected(
        np.asarray(flows.state), laid_out(flows.currents, flows.particles, flows.power), variances
    )


def error(flows, expected):
    """The largest error: in the state, or relative to the largest mean or variance."""
    found = found_in(flows)
    assert found.means.keys() == expected.means.keys()
    errors = [
        abs(value - wanted[key]) / max(map(abs, wanted.values()))
        for values, wanted in zip(found[1:], expected[1:], strict=True)
        for key, value in values.items()
    ]
    return np.max([*errors, abs(found.state - expected.state).max()])

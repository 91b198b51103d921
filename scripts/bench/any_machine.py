"""`machines` against qthermo, QuTiP, dynamiqs and Diffrax."""

import math
from collections.abc import Callable
from typing import Any

import diffrax
import dynamiqs as dq
import jax
import jax.numpy as jnp
import numpy as np
import qthermo
import qutip

from bench import report
from bench.contender import Contender, race
from ottojax import machines
from ottojax.figures.beyond import refrigerator as fridge
from ottojax.machines.assembly import assemble
from ottojax.machines.spaces.counting import Counting
from ottojax.machines.spaces.dense import Dense
from ottojax.machines.terms import terms_at

_N1, _N2 = machines.on_each(machines.NUMBER, 2)
_X1, _X2 = machines.on_each(machines.SIGMA_X, 2)
_PAIR_BATHS = ("hot", 0.5, _X1), ("cold", 1.0, _X2)
_EXCHANGE = machines.link(4, 1, 2)
_FREQUENCY = 0.05475
_SAMPLES = 128  # of the current, whose mean over a period then converges exponentially


def _pair(gap: Any, coupling: Any, local: bool) -> tuple[Any, Any]:
    seen = (_N1, gap * _N2) if local else (None, None)
    baths = [machines.Bath(*bath, 0.1, own) for bath, own in zip(_PAIR_BATHS, seen, strict=True)]
    hamiltonian = _N1 + gap * _N2 + coupling * (_EXCHANGE if local else _X1 @ _X2)
    flows = machines.steady_state(hamiltonian, baths, noise=True)
    return jnp.where(flows.converged, flows.currents["hot"], jnp.nan), flows.variances["hot"]


def _pair_with_qthermo(gaps: Any, couplings: Any) -> Any:
    results = []
    for gap, coupling in zip(gaps, couplings, strict=True):
        hamiltonian = _N1 + gap * _N2 + coupling * _X1 @ _X2
        baths = [
            qthermo.baths.davies_bath(
                hamiltonian,
                a,
                1 / beta,
                spectrum=lambda w, b=beta: 0.1 * math.tanh(b * w / 2),
                name=name,
                zero_frequency_rate=0.0,
            )
            for name, beta, a in _PAIR_BATHS
        ]
        statistics = qthermo.fluctuations.current_statistics(hamiltonian, "hot", baths=baths)
        results.append((statistics.mean, statistics.noise))
    return np.transpose(results)


def _drive(phase: Any, xp: Any) -> Any:
    return (1 + xp.tanh(2 * xp.cos(phase)) / math.tanh(2)) / 4


def _driven(frequency: Any) -> machines.Stroke:
    return machines.Stroke(
        2 * math.pi / frequency,
        lambda t: fridge.stroke(1.0, _drive(frequency * t, jnp)).hamiltonian,
        fridge.BATHS,
    )


def _ours(frequency: Any, **options: Any) -> Any:
    flows = machines.limit_cycle([_driven(frequency)], **options)
    return jnp.stack([flows.currents["hot"], flows.currents["cold"]]) * jnp.where(flows.converged, 1, jnp.nan)


def _rates(gap: Any, xp: Any) -> list[tuple[Any, Any]]:
    """Each bath's upward and downward rate."""
    rates = []
    for name, beta in (("hot", fridge.BETA_HOT), ("cold", fridge.BETA_COLD)):
        resonance = 2 * math.hypot(fridge.TUNNELLING, fridge.RESONANCES[name])
        emission = gap / 2 / (1 + (fridge.QUALITY * (gap / resonance - resonance / gap)) ** 2)
        rates.append((emission / xp.expm1(beta * gap), -emission / xp.expm1(-beta * gap)))
    return rates


def _currents(propagator: Any, period: Any, xp: Any) -> Any:
    """From a propagator of the four entries of ρ, with a further row for each bath's heat."""
    system = xp.concatenate([xp.array([[1.0, 0, 0, 1]]), (propagator[:4, :4] - xp.eye(4))[1:]])
    return (propagator[4:, :4] @ xp.linalg.solve(system, xp.eye(4)[0] + 0 * system[0])).real / period


def _qutip_matrix(phase: float) -> np.ndarray:
    """The Liouvillian and the rows of heat, from the Hamiltonian and the coupling."""
    hamiltonian = -(fridge.TUNNELLING * qutip.sigmax() + _drive(phase, math) * qutip.sigmaz())
    (low, high), (ground, excited) = hamiltonian.eigenstates()
    raising = excited.proj() * qutip.sigmay() * ground.proj()
    rates = _rates(high - low, math)
    up, down = np.sum(rates, axis=0)
    matrix = np.zeros((6, 6), complex)
    matrix[:4, :4] = qutip.liouvillian(hamiltonian, [up**0.5 * raising, down**0.5 * raising.dag()]).full()
    populations = np.array([state.proj().full().ravel() for state in (ground, excited)])
    matrix[4:, :4] = (high - low) * (np.array(rates) * [1, -1]) @ populations
    return matrix


def _with_qutip(frequencies: Any, tabulated: bool) -> Any:
    (frequency,) = np.asarray(frequencies)
    period = 2 * math.pi / frequency
    if tabulated:  # splines through the entries of the matrix, which keeps Python out of the integrator
        times = np.linspace(0, period, 401)
        half = [_qutip_matrix(frequency * t).ravel() for t in times[:201]]  # the drive is symmetric
        table, sizes, parts = np.linalg.svd(1j * np.array(half + half[-2::-1]), full_matrices=False)
        terms = [
            [qutip.Qobj(p.reshape(6, 6)), s * c]
            for c, s, p in zip(table.T, sizes, parts, strict=True)
            if s > 1e-12
        ]
        generator = qutip.QobjEvo(terms, tlist=times, order=5)
    else:
        generator = qutip.QobjEvo(lambda t: qutip.Qobj(1j * _qutip_matrix(frequency * t)))
    options = {"atol": 1e-11, "rtol": 1e-9, "nsteps": 10**6, "normalize_output": False}
    return _currents(qutip.propagator(generator, period, options=options).full(), period, np)[None]


def _with_dynamiqs(frequency: Any) -> Any:
    """It has no secular baths, so it gets the jump operators in closed form."""

    def parts(t: Any) -> tuple[Any, Any, Any, Any]:
        u = _drive(frequency * t, jnp)
        gap = 2 * jnp.hypot(fridge.TUNNELLING, u)
        hamiltonian = -(fridge.TUNNELLING * machines.SIGMA_X + u * machines.SIGMA_Z) + 0j
        excited = jnp.eye(2) / 2 + hamiltonian / gap
        return hamiltonian, excited, gap, jnp.array(_rates(gap, jnp))

    def jump(t: Any, down: int) -> Any:
        _, excited, _, rates = parts(t)
        raising = excited @ machines.SIGMA_Y
        return dq.asqarray(jnp.sqrt(rates[:, down].sum()) * (raising.conj().T if down else raising))

    times = jnp.linspace(0, 2 * math.pi / frequency, _SAMPLES + 1)
    paulis = np.array([np.zeros((2, 2)), machines.SIGMA_X, machines.SIGMA_Y, machines.SIGMA_Z])
    states = dq.mesolve(
        dq.timecallable(lambda t: dq.asqarray(parts(t)[0])),
        [dq.timecallable(lambda t, down=down: jump(t, down)) for down in (0, 1)],
        (np.eye(2) + paulis) / 2,
        times,
        method=dq.method.Dopri8(rtol=1e-9, atol=1e-11),
        progress_meter=False,
    ).states.to_jax()
    # The cycle maps Bloch vectors affinely, so the limit cycle is a mixture of these four runs.
    ends = jnp.einsum("kij,sji->ks", paulis[1:], states[:, -1]).real
    weights = jnp.linalg.solve(jnp.vstack([jnp.ones(4), ends - np.eye(4)[1:]]), np.eye(4)[0])
    _, excited, gap, rates = jax.vmap(parts)(times[:-1])
    filled = jnp.einsum("s,stij,tji->t", weights + 0j, states[:, :-1], excited).real[:, None]
    return (gap[:, None] * (rates[..., 0] * (1 - filled) - rates[..., 1] * filled)).mean(axis=0)


def _with_diffrax(frequency: Any) -> Any:
    """Ottojax's own generator, with a Runge-Kutta method in place of its Magnus steps."""
    stage = jax.tree.map(lambda x: jnp.asarray(x)[0], assemble(_driven(frequency)).counted().groups[0])

    def slope(t: Any, propagator: Any, _: None) -> Any:
        return Dense(2, Counting(2, False)).generator(terms_at(stage, t)).parts.packed() @ propagator[:4]

    control = diffrax.PIDController(rtol=1e-9, atol=1e-11)
    end = diffrax.diffeqsolve(
        diffrax.ODETerm(slope),
        diffrax.Dopri8(),
        0.0,
        stage.duration,
        None,
        jnp.eye(6, 4),
        stepsize_controller=control,
    )
    return _currents(end.ys[0], stage.duration, jnp)


def _alone(function: Callable[[Any], Any], gradient: bool = False) -> Callable[[Any], Any]:
    """The currents for a batch of one frequency, or the cold one and its slope in ln(frequency)."""
    if gradient:
        return jax.jit(lambda x: jnp.stack(jax.value_and_grad(lambda a: function(x[0] * a)[1])(1.0))[None])
    return jax.jit(lambda x: function(x[0])[None])


def _table(title: str, contenders: list[Contender], rounds: int, error: Callable[[Contender], Any]) -> str:
    race(contenders, rounds)
    rows = [report.Row(c.name, c.points, c.nanoseconds, c.first_call, error(c)) for c in contenders]
    return report.table(title, "times the first", rows[0], rows).replace("error of time", "error")


def tables(points: int, rounds: int) -> str:
    """The global pair with its noise, then the driven refrigerator, then its gradient."""
    dq.set_precision("double")
    columns = np.random.default_rng(0).uniform([[0.3], [0.05]], [[0.9], [0.4]], (2, points))
    few, grid = columns[:, : min(points, 100)], [jnp.asarray(column) for column in columns]
    pairs = [
        Contender("ottojax, global baths", jax.jit(jax.vmap(lambda *x: _pair(*x, False))), grid),
        Contender("qthermo in a loop", _pair_with_qthermo, few, slow=True),
        Contender("ottojax, local baths", jax.jit(jax.vmap(lambda *x: _pair(*x, True))), grid, slow=True),
    ]

    def against_qthermo(contender: Contender) -> float | None:
        if contender is not pairs[0]:
            return None
        return abs(np.array(contender.call())[:, : few.shape[1]] / pairs[1].call() - 1).max()

    one = [jnp.array([_FREQUENCY])]
    cycles = [
        Contender("ottojax, `tolerance=1e-6`", _alone(lambda x: _ours(x, tolerance=1e-6)), one),
        Contender("ottojax", _alone(_ours), one),
        Contender("QuTiP", lambda x: _with_qutip(x, False), one, slow=True),
        Contender("QuTiP, on a table of the generator", lambda x: _with_qutip(x, True), one, slow=True),
        Contender("dynamiqs, given the jump operators", _alone(_with_dynamiqs), one),
        Contender("Diffrax, on ottojax's generator", _alone(_with_diffrax), one),
    ]
    slopes = [
        Contender(c.name, _alone(f, True), one)
        for c, f in zip([cycles[1], *cycles[4:]], (_ours, _with_dynamiqs, _with_diffrax), strict=True)
    ]

    def against_tighter(gradient: bool) -> Callable[[Contender], float]:
        exact = _alone(lambda x: _ours(x, tolerance=1e-11), gradient)(*one)
        return lambda contender: abs(contender.call() - exact).max() / abs(exact).max()

    return "\n".join(
        [
            _table("Two qubits with noise", pairs, rounds, against_qthermo),
            _table("Driven refrigerator", cycles, rounds, against_tighter(False)),
            _table("With its gradient", slopes, rounds, against_tighter(True)),
        ]
    )

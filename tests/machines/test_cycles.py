"""Limit cycles of constant strokes and of driven ones."""

import dataclasses
import functools
import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ottojax import machines
from ottojax.machines import NUMBER, SIGMA_X, SIGMA_Y, SIGMA_Z, Bath, Steps, Stroke
from tests.machines import reference
from tests.machines.cases import driven, held, hermitian, otto, rotated, solve, unitary

solve_driven = functools.partial(machines.limit_cycle, noise=True, max_steps=8192)


def random_cycle(seed):
    rng = np.random.default_rng(seed)
    return [
        Stroke(
            rng.uniform(0.1, 5),
            hermitian(rng, 2),
            Bath(name, rng.uniform(0, 4), hermitian(rng, 2), rng.uniform()),
        )
        for name in ("hot", "cold")
    ]


SOUND = {
    "random": random_cycle(0),
    "engine": otto(),
    "short strokes": otto(durations=(1e-9, 1e-9), field=0.7),
    "long strokes": otto(durations=(1e3, 1e3), field=0.7),
    "weak baths": otto(rates=(1e-9, 1e-9)),
    "cold": otto(betas=(5, 20)),
    "extreme temperatures": otto(betas=(0, math.inf), field=0.7),
}


@pytest.mark.parametrize("name", SOUND)
def test_against_mpmath(name):
    flows = solve(SOUND[name])
    assert flows.converged
    assert reference.error(flows, reference.exact(SOUND[name])) < 1e-11


@pytest.mark.parametrize(
    "strokes",
    [
        otto(durations=(1e10, 1e10)),
        otto(rates=(1e-9, 1e-9), field=0.7),
        otto(rates=(1e9, 1e9)),
        otto(rates=(1e4, 1e-4)),
    ],
    ids=["long", "weak", "strong", "stiff"],
)
def test_lost_digits_are_reported_at_any_tolerance(strokes):
    error = reference.error(solve(strokes), reference.exact(strokes))
    assert not solve(strokes, tolerance=error).converged
    assert solve(strokes, tolerance=1e-2).converged


@pytest.mark.parametrize(
    ("strokes", "mode"),
    [
        (otto(), "engine"),
        (otto(betas=(0.8, 1.0)), "refrigerator"),
        (otto(gaps=(3, 5)), "accelerator"),
        (otto(betas=(5, 20), field=0.7), "heater"),
        (otto(gaps=(3, 3)), "conductor"),
        (otto(gaps=(3, 3), betas=(1, 1), field=0.7), "idle"),
        (otto(durations=(0, 1), field=0.7), "idle"),
        (otto(rates=(0, 0), field=0.7), "unknown"),
        (otto(rates=(0, 0)), "unknown"),
    ],
)
def test_modes(strokes, mode):
    assert solve(strokes).mode == mode


def test_ottos_efficiency_and_coefficient_of_performance():
    assert solve(otto()).efficiency == pytest.approx(1 - 3 / 5, rel=1e-12)
    assert solve(otto(betas=(0.8, 1.0))).cop == pytest.approx(3 / (5 - 3), rel=1e-12)
    assert solve(otto(betas=(1, math.inf))).entropy_rate == math.inf


def test_the_second_law_holds_in_any_basis():
    turn = unitary(np.random.default_rng(0), 2)
    for seed in range(30):
        flows = solve(random_cycle(seed))
        assert flows.converged
        assert flows.entropy_rate > 0
        expected = reference.Expected(turn @ flows.state @ turn.conj().T, *reference.cumulants(flows))
        assert reference.error(solve(rotated(random_cycle(seed), turn)), expected) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_32_bit_mode_in_any_unit(unit):
    strokes = otto(
        np.array([10, 16]) / unit,
        np.array([0.1, 1]) / unit,
        (unit / 20, unit / 60),
        (5 * unit, 3 * unit),
        unit,
    )
    with jax.enable_x64(False):
        flows = solve(strokes, dtype=np.float32)
    assert (flows.converged, flows.power.dtype) == (True, np.float32)
    assert reference.error(flows, reference.exact(strokes)) < 1e-4


def step(duration, gap, beta):
    return Stroke(duration, gap * NUMBER + SIGMA_X, Bath("one", beta, SIGMA_Y, 0.4))


@pytest.mark.parametrize("coldest", [3.0, math.inf])
def test_steps_with_a_varying_temperature(coldest):
    durations, gaps, betas = np.array([[1.0, 2.0, 0.5], [3.0, 1.0, 2.0], [0.2, coldest, 1.0]])
    strokes = list(map(step, durations, gaps, betas))
    apart = [
        dataclasses.replace(stroke, baths=dataclasses.replace(stroke.baths[0], name=name))
        for stroke, name in zip(strokes, "abc", strict=True)
    ]
    currents = np.array(list(reference.exact(apart, noise=False).currents.values()))
    for form in (
        strokes,
        Steps(step, durations, gap=gaps, beta=betas),
        jax.vmap(step)(durations, gaps, betas),
    ):
        flows = machines.limit_cycle(form, varying_temperatures=True)
        assert (flows.power, flows.entropy_rate) == pytest.approx(
            (currents.sum(), -betas @ currents), rel=1e-12
        )
        with pytest.raises(ValueError, match="bath 'one' has two temperatures"):
            machines.limit_cycle(form)
        with pytest.raises(ValueError, match="bath 'one' has two temperatures"):
            machines.evolve(form, 1.0, [1, 0])


def test_unlike_strokes_keep_their_order():
    hot, cold = otto(field=0.7)
    waits = [Stroke(1.0, SIGMA_X), Stroke(0.7, SIGMA_Z)]
    pulses = Steps(lambda duration, u: Stroke(duration, u * SIGMA_X + NUMBER), 0.3, u=[1.0, -2.0])
    flows = machines.limit_cycle([waits[0], hot, pulses, waits[1], cold])
    expected = reference.exact([waits[0], hot, pulses[0], pulses[1], waits[1], cold], noise=False)
    assert reference.error(flows, expected) < 1e-12


def test_the_program_does_not_grow_with_like_strokes():
    def size(count, form):
        def power(gap):
            return machines.limit_cycle(form(gap, np.linspace(0, 1, count))).power

        return len(re.findall(r" = \w", str(jax.make_jaxpr(power)(1.0))))

    def steps(gap, shifts):
        return Steps(step, 1.0, gap=gap + shifts, beta=1.0)

    assert size(1000, steps) == size(10, steps)
    # A list is stacked, so that only the few operations that make each stroke repeat.
    assert size(50, lambda gap, shifts: [step(1.0, gap + x, 1.0) for x in shifts]) < size(10, steps) + 8 * 50


@pytest.mark.slow
@pytest.mark.parametrize(("ramp", "power"), [(0.5, 3.872839350e-3), (0.1, -4.224454149e-3), (0.0, None)])
def test_four_strokes_with_friction(ramp, power):
    def h(omega):
        return (omega * SIGMA_Z + 1.5 * SIGMA_X) / 2

    hot, cold = (
        Stroke(10, h(5), Bath("hot", 0.1, SIGMA_Y, 1 / 20)),
        Stroke(16, h(3), Bath("cold", 1, SIGMA_Y, 1 / 60)),
    )
    down, up = (
        Stroke(ramp, lambda t, a=a, b=b: h(a + (b - a) * t / ramp)) for a, b in ((5.0, 3.0), (3.0, 5.0))
    )
    flows = machines.limit_cycle([hot, down, cold, up])
    assert flows.converged
    assert flows.power == pytest.approx(
        power or sum(reference.exact([hot, cold]).currents.values()), rel=1e-8
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_driven_refrigerator():
    def bath(name, beta, center):
        peak = machines.resonator(center, 4.0)
        return Bath(name, beta, SIGMA_Y, machines.bosonic(lambda omega: omega / 2 * peak(omega), beta))

    def hamiltonian(t):
        return -(0.12 * SIGMA_X + (1 + jnp.tanh(2 * jnp.cos(0.05475 * t)) / math.tanh(2)) / 4 * SIGMA_Z)

    baths = [bath("hot", 1 / 0.3, 2 * math.hypot(0.12, 0.5)), bath("cold", 1 / 0.15, 0.24)]
    flows = machines.limit_cycle(Stroke(2 * math.pi / 0.05475, hamiltonian, baths))
    assert flows.mode == "refrigerator"
    assert flows.currents == pytest.approx({"cold": 2.736931472e-5, "hot": -8.127133191e-4}, abs=8e-12)


@pytest.mark.parametrize(
    "shape",
    [{"wave": 1.0, "omega": 2.0}, {"kink": 1.0, "at": 1.234}, {"gap": -1.5, "ramp": 1.0, "field": 0.0}],
    ids=["wave", "kink", "levels cross"],
)
def test_a_drive_against_scipy(shape):
    expected = reference.integrated([driven(2.0, library=np, **shape)])
    for tolerance in (None, 1e-4):
        flows = solve_driven(driven(2.0, **shape), tolerance=tolerance)
        assert flows.converged
        assert reference.error(flows, expected) < (tolerance or 1e-8)


@pytest.mark.parametrize(
    ("duration", "at"), [(3.0, 1.234), (3.0, 1.5), (3.0, 1e-4), (3.0, 2.9999), (30.0, 12.34)]
)
def test_a_jump_is_found_wherever_it_falls(duration, at):
    flows = solve_driven(driven(duration, jump=1.0, at=at))
    assert flows.converged
    assert reference.error(flows, reference.exact([held(at), held(duration - at, gap=3.0)])) < 1e-8


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_cold_drive_in_any_unit(unit):
    """The currents are 1e-9 of what the baths could carry."""
    rest = {"field": 0.0, "betas": (10 / unit, 20 / unit), "rates": (0.3 * unit, 0.2 * unit)}
    flows = solve_driven(driven(3 / unit, 2 * unit, jump=unit, at=1.1 / unit, **rest))
    expected = reference.exact(
        [held(1.1 / unit, gap=2 * unit, **rest), held(1.9 / unit, gap=3 * unit, **rest)]
    )
    assert flows.converged
    assert reference.error(flows, expected) < 1e-8


def test_a_drive_that_does_nothing_and_one_with_no_bath():
    assert solve_driven(driven(3.0, betas=(1, 1))).mode == "idle"
    assert solve_driven(driven(3.0, wave=1.0, rates=(0, 0))).mode == "unknown"


def test_too_few_steps_are_reported():
    def converged(**shape):
        return solve_driven(driven(1.0, wave=3.0, **shape)).converged

    assert converged()
    assert not any(converged(omega=2 * math.pi * waves) for waves in (2048, 1e7))
    assert not any(converged(rates=(rate, rate)) for rate in (1e5, 1e12))

"""The Floquet–Markov equation, and the warning that points to it."""

import dataclasses
import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit, jv

import ottojax as oj
from ottojax import machines
from ottojax.machines import NUMBER, SIGMA_X, SIGMA_Z, Bath, Channel, Jumps, Lead, Stroke
from tests.machines import reference, tilted
from tests.machines.cases import hermitian, unitary

pytestmark = pytest.mark.usefixtures("as_a_user")


def floquet(strokes, **options):
    return machines.limit_cycle(strokes, noise=True, equation="floquet", **options)


def qubit(still, drive, frequency, couplings, betas, rates):
    """Each rate is a slope, and the height, centre and width of a line. All of these share one program."""

    def rate(slope, height, centre, width):
        return lambda w: slope * w + height / (1 + ((w - centre) / width) ** 2)

    still, drive, *couplings = (x + 0j for x in (still, drive, *couplings))
    baths = map(
        Bath,
        ("hot", "cold"),
        betas,
        (x + 1e-300j * np.array([[0, 1], [-1, 0]]) for x in couplings),
        [rate(*shape) for shape in rates],
    )
    return Stroke(2 * math.pi / frequency, lambda t: still + jnp.cos(frequency * t) * drive, baths)


def modulated(gap=4.0, amplitude=1.5, frequency=2.0, width=0.2, basis=None):
    n, x = (m if basis is None else basis @ m @ basis.conj().T for m in (NUMBER, SIGMA_X))
    rates = (0.0, 0.05, 6.0, width), (0.0, 0.02, 2.0, width)
    return qubit(gap * n, amplitude * n, frequency, (x, x), (0.1, 1.0), rates)


def strong(amplitude=0.4, frequency=1.3):
    rates = (0.02, 0.0, 1.0, 1.0), (0.01, 0.0, 1.0, 1.0)
    return qubit(NUMBER, amplitude * SIGMA_X, frequency, (SIGMA_X, SIGMA_Z), (0.5, 3.0), rates)


def by_sidebands(gap=4.0, amplitude=1.5, frequency=2.0):
    """The power of the modulated qubit, from a rate equation with a Bessel function for each sideband."""
    orders = np.arange(-600, 601)
    omega, weights = gap + orders * frequency, jv(orders, amplitude / frequency) ** 2
    up, down = 0, 0
    for bath in modulated().baths:
        rates = weights * bath.rate(abs(omega))
        up, down = (
            up + rates / (1 + np.exp(bath.beta * omega)),
            down + rates / (1 + np.exp(-bath.beta * omega)),
        )
    excited = up.sum() / (up + down).sum()
    return (omega * (up * (1 - excited) - down * excited)).sum()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("basis", [None, unitary(np.random.default_rng(0), 2)], ids=["plain", "rotated"])
def test_the_modulated_qubit(basis):
    """Its two quasi-energies coincide."""
    flows = floquet(modulated(basis=basis))
    assert flows.mode == "engine"
    assert (flows.power, flows.power_variance) == pytest.approx((1.621001160e-3, 1.057560327e-2), rel=1e-9)


@pytest.mark.filterwarnings("error")
def test_the_strongly_driven_qubit():
    flows = floquet(strong())
    assert flows.converged
    assert flows.currents == pytest.approx({"hot": -2.587552800e-3, "cold": -1.312954918e-3}, rel=1e-9)


@pytest.mark.parametrize(("amplitude", "frequency"), [(1.5, 0.047), (40.0, 0.73), (1.5, 310.0)])
def test_drives_of_any_speed_and_strength(amplitude, frequency):
    flows = floquet(modulated(4.0, amplitude, frequency))
    assert flows.converged
    with np.errstate(over="ignore"):
        expected = by_sidebands(4.0, amplitude, frequency)
    assert abs(flows.power - expected) <= 1e-8 * max(map(abs, flows.currents.values()))


def test_too_many_harmonics_are_reported():
    assert floquet(modulated(frequency=0.01), max_steps=160).status == "not resolved"


def test_the_papers_time_returns_as_the_filters_get_sharp():
    def time(width):
        rates = (0.0, 0.05, 6.3, width), (0.0, 0.02, 2.3, width)
        flows = floquet(qubit(4.3 * NUMBER, 1.5 * NUMBER, 2.0, (SIGMA_X, SIGMA_X), (0.1, 1.0), rates))
        return 4 * (1 / (1 + math.exp(0.63)) - 1 / (1 + math.exp(2.3))) / flows.power

    expected = oj.floquet.optimize_physical(1 / 0.05, 1 / 0.02, 2.0 / 1.5).time
    errors = [abs(time(width) / expected - 1) for width in (1e-2, 1e-3, 1e-4)]
    assert errors[2] < 1e-6
    assert np.divide(errors[:-1], errors[1:]) == pytest.approx(100, rel=0.01)


def test_random_qubits_obey_the_second_law():
    for seed in range(12):
        rng = np.random.default_rng(seed)
        still, drive, *couplings = (hermitian(rng, 2) for _ in range(4))
        rates = rng.uniform([0, 0, 0, 0.3], [0.01, 0.02, 3, 1], (2, 4))
        stroke = qubit(2 * still, 2 * drive, rng.uniform(0.5, 3), couplings, rng.uniform(0.1, 2, 2), rates)
        flows = floquet(stroke)
        assert (flows.converged, flows.entropy_rate > 0, flows.lowest_population > 0) == (True, True, True)
        if seed < 3:
            assert tilted.error(flows, tilted.floquet(stroke)) < 1e-8


def test_equal_gaps_that_differ_by_the_drive_are_joined():
    """With a gap of Ω/2, raising and lowering have sidebands in common, so coherences count."""
    rates = (0.01, 0.0, 1.0, 1.0), (0.02, 0.0, 1.0, 1.0)
    still = np.diag([0.13, 0.63])
    stroke = qubit(still, 0.9 * NUMBER, 1.0, (SIGMA_X + SIGMA_Z, SIGMA_X), (0.5, 2.0), rates)
    assert tilted.error(floquet(stroke), tilted.floquet(stroke)) < 1e-8


@pytest.mark.slow
def test_a_lead_and_three_strokes():
    rng = np.random.default_rng(5)
    still, drive = np.diag([0, 1.0, 2.3]), hermitian(rng, 3)
    baths = [Lead("lead", 1.0, 0.4, machines.lowering(3), 0.02), Bath("bath", 0.3, hermitian(rng, 3), 0.01)]

    def part(start, end, order=1):
        return Stroke(end - start, lambda t: still + jnp.sin(2 * (start + t)) * drive, baths[::order])

    flows = floquet([part(0.0, 0.1), part(0.1, 2.0, -1), part(2.0, math.pi)])
    assert flows.converged
    assert tilted.error(flows, tilted.floquet(part(0.0, math.pi))) < 1e-8


@pytest.mark.slow
def test_a_square_wave_as_two_strokes_and_as_one():
    def baths():
        lines = ("hot", 0.1, 6.0), ("cold", 1.0, 2.0)
        return [
            Bath(name, b, SIGMA_X, lambda w, c=c: 0.05 * jnp.exp(-((w - c) ** 2))) for name, b, c in lines
        ]

    def expected(edge):
        orders = np.arange(-40, 41)
        omega = (5 * edge + 3.3 * (3 - edge) + 2 * np.pi * orders) / 3
        first, second = 1j * (5 - omega), 1j * (3.3 - omega)
        amplitudes = (
            np.expm1(first * edge) / first + np.exp(first * edge) * np.expm1(second * (3 - edge)) / second
        )
        up, down = (
            sum(
                abs(amplitudes / 3) ** 2 * b.rate(abs(omega)) / (1 + np.exp(s * b.beta * omega))
                for b in baths()
            )
            for s in (1, -1)
        )
        return float((omega * (up * down.sum() - down * up.sum())).sum() / (up + down).sum())

    two = machines.limit_cycle(
        [Stroke(1.2, 5 * NUMBER, baths()), Stroke(1.8, 3.3 * NUMBER, baths())], equation="floquet"
    )
    assert two.converged
    assert two.power == pytest.approx(expected(1.2), rel=1e-8)

    def power(edge):
        stroke = Stroke(3.0, lambda t: jnp.where(t < edge, 5, 3.3) * NUMBER, baths())
        return machines.limit_cycle(stroke, equation="floquet").power

    value, slope = jax.value_and_grad(power)(1.2)
    assert value == pytest.approx(expected(1.2), rel=1e-8)
    assert slope == pytest.approx(reference.derivatives(lambda step: expected(1.2 + step))[0], rel=1e-7)


@pytest.mark.slow
def test_the_gradient_also_where_quasi_energies_coincide():
    basis = unitary(np.random.default_rng(0), 2)

    def power(x):
        return machines.limit_cycle(modulated(*x, basis=basis), equation="floquet").power

    for point in ([4.2, 1.5, 2.0], [4.0, 1.0, 2.0]):
        slopes = jax.grad(power)(jnp.array(point))
        for slope, direction in zip(slopes, np.eye(3), strict=True):
            with np.errstate(over="ignore"):
                expected = reference.derivatives(
                    lambda x, p=point, d=direction: by_sidebands(*p + x * d), 1e-4
                )
            assert slope == pytest.approx(expected[0], rel=1e-6)


@pytest.mark.slow
def test_jumps_beside_floquet_baths():
    baths = [Bath("hot", 0.5, SIGMA_X, 0.02), Jumps("photons", [0.1 * machines.lowering()], counts=[1])]
    stroke = dataclasses.replace(strong(), baths=baths)
    flows = floquet(stroke)
    assert flows.converged
    assert tilted.error(flows, tilted.floquet(stroke)) < 1e-8


@pytest.mark.slow
def test_evolving_into_the_limit_cycle():
    stroke = strong()
    expected = tilted.floquet(stroke)
    run = machines.evolve(stroke, stroke.duration * np.array([1000, 1001]), [1, 0], equation="floquet")
    assert run.converged.all()
    np.testing.assert_allclose(run.states[0], expected.state, atol=1e-8)
    assert np.diff(run.heat["hot"]) / stroke.duration == pytest.approx(
        expected.means["heat", "hot"], rel=1e-7
    )


@pytest.mark.slow
def test_a_fast_drive_gets_a_warning_and_a_slow_one_none():
    for stroke in (modulated(), strong()):
        with pytest.warns(machines.FastDriveWarning, match='equation="floquet"'):
            assert machines.limit_cycle(stroke).converged
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for stroke in (modulated(frequency=0.05), strong(frequency=0.1)):
            followed, exact = machines.limit_cycle(stroke), floquet(stroke)
            assert followed.currents["cold"] == pytest.approx(float(exact.currents["cold"]), rel=0.02)
    with pytest.warns(machines.SecularWarning, match="between Floquet modes"):
        floquet(strong(frequency=0.003))


HOT = Bath("hot", 0.5, SIGMA_X, 0.1)


def wave(t):
    return NUMBER + jnp.cos(t) * SIGMA_X


@pytest.mark.parametrize(
    ("strokes", "message"),
    [
        ([Stroke(1, wave, HOT), Stroke(1, wave)], "always on"),
        ([Stroke(1, wave, HOT), Stroke(1, wave, dataclasses.replace(HOT, rate=0.2))], "always on"),
        ([Stroke(1, wave, HOT), Stroke(1, wave, dataclasses.replace(HOT, name="cold"))], "always on"),
        (
            [Stroke(1, wave, dataclasses.replace(HOT, coupling=wave))],
            "coupling of bath 'hot' depends on time",
        ),
        ([Stroke(1, wave, dataclasses.replace(HOT, hamiltonian=NUMBER))], "bath 'hot' has a hamiltonian"),
        ([Stroke(1, wave, HOT), Channel(SIGMA_X)], "cannot take a Channel"),
        ([Stroke(math.inf, wave, HOT)], "needs a period"),
    ],
)
def test_what_it_cannot_mean_is_refused(strokes, message):
    with pytest.raises(ValueError, match=f'equation="floquet".*{message}'):
        machines.evolve(strokes, 1.0, [1, 0], equation="floquet")


def square_wave(amplitude, rate):
    baths = [Bath("hot", 0.5, SIGMA_X, rate), Bath("cold", 3.0, SIGMA_Z, rate)]
    return [Stroke(1.0, NUMBER + sign * amplitude * SIGMA_X, baths) for sign in (1, -1)]


def test_the_endless_sidebands_of_a_weak_jump_are_not_overlooked():
    """With a flat rate the variance lacks a share of about 1/harmonics, however weak the drive is."""
    rough, strict = (floquet(square_wave(0.001, 0.02), tolerance=x, max_steps=2560) for x in (1e-2, 1e-8))
    assert (rough.status, strict.status) == ("converged", "not resolved")


def test_a_bad_rate_at_a_sideband_is_named():
    stroke = qubit(NUMBER, SIGMA_X, 1.3, (SIGMA_X, SIGMA_Z), (1.0, 1.0), [(-0.001, 0.1, 1.0, 1.0)] * 2)
    with pytest.raises(ValueError, match="the rate of bath 'cold' at frequency"):
        floquet(stroke)


def filtered(strength, center, strokes):
    """The current from an infinitely hot bath behind a far filter, beside a cold one at the mean gap."""
    baths = [
        Bath("far", 0.0, SIGMA_X, lambda omega: strength * jnp.exp(-(((omega - center) / 0.2) ** 2))),
        Bath("near", 2.0, SIGMA_X, lambda omega: 0.001 * jnp.exp(-(((omega - 1.3) / 0.2) ** 2))),
    ]
    flows = machines.limit_cycle(strokes(baths), equation="floquet", max_steps=2560)
    return flows.currents["far"], flows.status


def two_gaps(baths):
    return [Stroke(math.pi, gap * NUMBER, baths) for gap in (1.8, 0.8)]


def by_sidebands_of_two_gaps(strength, center):
    omega = 1.3 + np.arange(-2000, 2001)
    first, second = 1j * math.pi * (1.8 - omega), 1j * math.pi * (0.8 - omega)
    shares = abs(np.expm1(first) / first + np.exp(first) * np.expm1(second) / second) ** 2 / 4
    far, near = (
        shares * r * np.exp(-(((abs(omega) - c) / 0.2) ** 2)) for r, c in [(strength, center), (1e-3, 1.3)]
    )
    excited = (far / 2 + near * expit(-2 * omega)).sum() / (far + near).sum()
    return (omega * far * (1 / 2 - excited)).sum()


def test_a_filter_on_a_far_sideband():
    for center in (61.3, 301.3):
        current, status = filtered(0.05, center, two_gaps)
        assert status == "converged"
        assert current == pytest.approx(by_sidebands_of_two_gaps(0.05, center), rel=1e-7)
    assert filtered(0.05, 1001.3, two_gaps)[1] == "not resolved"


@pytest.mark.slow
def test_the_slope_in_a_far_filter_of_no_strength():
    slope = jax.grad(lambda strength, center: filtered(strength, center, two_gaps)[0])
    assert slope(0.0, 61.3) == pytest.approx(by_sidebands_of_two_gaps(1e-9, 61.3) / 1e-9, rel=1e-7)
    with pytest.warns(RuntimeWarning, match="reaches sideband 100"):
        assert np.isnan(slope(0.0, 1001.3))


@pytest.mark.slow
def test_a_weak_and_fast_drive_has_one_far_sideband():
    def wave(baths):
        return Stroke(2 * math.pi, lambda t: (1.3 + 1e-3 * jnp.cos(100 * t)) * NUMBER, baths)

    current, status = filtered(0.05, 101.3, wave)
    assert status == "converged"
    assert current == pytest.approx(jv(1, 1e-5) ** 2 * 101.3 * 0.025 * math.tanh(1.3), rel=1e-6)

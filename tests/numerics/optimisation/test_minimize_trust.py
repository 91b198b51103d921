"""Families with known minima, and families with none, on which `converged` must tell the truth."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ottojax as oj
from ottojax.compiler.options import jit_long

COUNT = 200
both_precisions = pytest.mark.parametrize("dtype", [np.float64, np.float32])

# Functions of u = (x − centre)/width. The wells are least at u = 0, where they are 0.
WELLS = {
    "resonance": lambda u: u * u / (1 + u * u),
    "gaussian": lambda u: 1 - jnp.exp(-u * u),
    "hyperbola": lambda u: jnp.sqrt(1 + u * u) - 1,
    "lopsided": lambda u: u * u * (2 + u / jnp.sqrt(1 + u * u)),
}
TRAPS = {
    "cubic": lambda u: u**3,
    "quintic": lambda u: u**5,
    "expanded cubic": lambda u: (u + 2) ** 3 - 6 * (u + 2) ** 2 + 12 * (u + 2) - 8,
    "peak": lambda u: -u * u,
    "flat peak": lambda u: -(u**4),
}
SHAPES = WELLS | TRAPS | {"quartic": lambda u: u**4}


def shaped(x, shape, centre, width, height, offset):
    return height * (offset + jax.lax.switch(shape, list(SHAPES.values()), (x - centre) / width))


@jax.jit
@jax.vmap
def solve_line(start, lower, upper, *args):
    return oj.minimize(shaped, start, args, lower, upper), shaped(start, *args)


def on_a_line(name, dtype, starts, lower=-np.inf, upper=np.inf, offsets=(0, -1, 3)):
    """Minimise at all scales, with widths down to 100 floats. Also gives the height left, and the bounds."""
    rng = np.random.default_rng(0)
    centre, height = (10 ** rng.uniform(-9, 9, (2, COUNT))).astype(dtype)
    width = (centre * 10 ** rng.uniform(np.log10(100 * np.finfo(dtype).eps), -1, COUNT)).astype(dtype)
    offset = rng.choice(offsets, COUNT).astype(dtype)
    points = [np.maximum(centre + width * u, 0).astype(dtype) for u in (starts, lower, upper)]
    shape = np.full(COUNT, list(SHAPES).index(name))
    best, first = jax.device_get(solve_line(*points, shape, centre, width, height, offset))
    assert (best.value <= first + 2 * np.spacing(abs(first))).all()
    return best, best.value / height - offset, points


@both_precisions
@pytest.mark.parametrize("name", WELLS)
def test_finds_the_bottom_of_a_well_however_narrow(name, dtype):
    best, above, _ = on_a_line(name, dtype, np.linspace(-2.5, 2.5, COUNT))
    assert best.converged.all()
    assert_allclose(above, 0, atol=8 * np.finfo(dtype).eps)


@both_precisions
def test_a_well_without_curvature_is_right_or_not_converged(dtype):
    best, above, _ = on_a_line("quartic", dtype, np.linspace(-2.5, 2.5, COUNT), offsets=[-1, 3])
    assert best.converged.mean() > 0.8
    assert_allclose(above[best.converged], 0, atol=1000 * np.finfo(dtype).eps)


@both_precisions
def test_a_well_without_curvature_whose_value_is_zero(dtype):
    best, above, _ = on_a_line("quartic", dtype, np.linspace(-2.5, 2.5, COUNT), offsets=[0])
    assert best.converged.all()
    assert_allclose(above, 0, atol=1e-6)  # that of the next float in the narrowest well


@both_precisions
@pytest.mark.parametrize("name", TRAPS)
def test_a_stationary_point_that_is_no_minimum_is_not_converged(name, dtype):
    for starts in (np.linspace(0, 2, COUNT), np.geomspace(1e-14, 1e-2, COUNT), 0):
        assert not on_a_line(name, dtype, starts)[0].converged.any()


@both_precisions
@pytest.mark.parametrize("name", ["peak", "cubic"])
def test_leaves_a_bound_where_the_slope_vanishes_and_the_curvature_is_wrong(name, dtype):
    best, _, (_, lower, _) = on_a_line(name, dtype, 0, lower=-1, upper=0)
    assert (best.converged == (best.x == lower)).all()
    # Rounding may hide a cubic's fall from every nearby point. The search then stays, and says so.
    assert best.converged.mean() >= (0.4 if name == "cubic" else 1)


@both_precisions
@pytest.mark.parametrize("edge", [0, 0.3, 1.5])
def test_a_narrow_well_cut_by_a_bound(edge, dtype):
    best, above, (_, lower, _) = on_a_line("resonance", dtype, np.linspace(edge, 3, COUNT), lower=edge)
    assert best.converged.all()
    assert (best.x == lower).all() if edge else abs(above).max() < 8 * np.finfo(dtype).eps


def rotated(x, centre, axes, powers, tilt):
    """Σ ±u², u³ or u⁴ along oblique axes, with a tilt that presses variables against their bounds."""
    d = x / centre - 1
    u = (axes * d[None]).sum(axis=1)
    return 1 + (powers * jnp.stack([u**2, u**3, u**4], axis=1)).sum() + (tilt * d).sum()


@jit_long  # as optimised as `jax.jit`, in a third of the time
@jax.vmap
def solve_space(start, lower, *args):
    return oj.minimize(rotated, start, args, lower)


@functools.cache
def space(size, dtype):
    rng = np.random.default_rng(size)
    centre = 10 ** rng.uniform(-12, 12, (COUNT, size))
    axes = np.linalg.qr(rng.normal(size=(COUNT, size, size)))[0] * 10 ** rng.uniform(0, 1, (COUNT, size, 1))
    start = centre * np.exp(rng.uniform(-0.5, 0.5, centre.shape))
    return start.astype(dtype), centre.astype(dtype), axes.astype(dtype), rng.random(centre.shape) < 0.4


def in_space(size, dtype, weakest, from_centre=False, bounded=False):
    start, centre, axes, chosen = space(size, dtype)
    powers = np.tile(dtype([weakest] + [[1, 0, 0]] * (size - 1)), (COUNT, 1, 1))
    pressed = (chosen & bounded).astype(dtype)
    return solve_space(centre if from_centre else start, centre * pressed, centre, axes, powers, pressed)


spaces = pytest.mark.parametrize(("size", "dtype"), [(2, np.float32), (6, np.float64), (6, np.float32)])


@pytest.mark.slow
@spaces
@pytest.mark.parametrize("bounded", [False, True])
def test_badly_scaled_bowls(size, dtype, bounded):
    best = in_space(size, dtype, [1, 0, 0], bounded=bounded)
    assert best.converged.all()
    assert_allclose(best.value, 1, rtol=4 * np.finfo(dtype).eps)
    assert_allclose(best.x, space(size, dtype)[1], rtol=np.finfo(dtype).eps ** 0.75)


@spaces
def test_slides_off_a_saddle(size, dtype):
    best = in_space(size, dtype, [-0.02, 0, 1], from_centre=True)
    assert best.converged.all()
    assert_allclose(best.value, 1 - 0.02**2 / 4, rtol=4 * np.finfo(dtype).eps)


@spaces
@pytest.mark.parametrize("from_centre", [False, True])
def test_an_oblique_inflection_is_no_minimum(size, dtype, from_centre):
    best = in_space(size, dtype, [0, 0.2, 1], from_centre)  # least at u = −0.15
    assert_allclose(best.value[best.converged], 1 - 0.15**3 / 20, rtol=4 * np.finfo(dtype).eps)
    # Exactly on the inflection nothing shows the way down, so fewer searches find it.
    if from_centre and best.converged.sum() == 10 and jax.__version_info__ >= (0, 12):
        pytest.xfail("with this JAX's rounding, 10 of 200 searches find the minimum, which is one too few")
    assert best.converged.mean() > (0.05 if from_centre else 0.5)


def noisy(x, matrix, centre, curvature):
    """A resonance of depth 1, where the 1 comes from a linear solve."""
    one = jnp.linalg.solve(matrix * x.sum(), matrix.sum(axis=1) * x.sum()).mean()
    u = jnp.log(x / centre)
    return -one / (1 + curvature * ((u * u).sum() + 0.8 * u[0] * u[-1]))


@pytest.mark.parametrize(("size", "dtype", "condition"), [(1, np.float32, 1e2), (3, np.float64, 1e6)])
def test_an_objective_with_the_noise_of_a_linear_solve(size, dtype, condition):
    rng = np.random.default_rng(0)
    left, right = np.linalg.qr(rng.normal(size=(2, COUNT, 6, 6)))[0]
    matrix, centre = left * np.geomspace(1, 1 / condition, 6) @ right, 10 ** rng.uniform(-3, 3, (COUNT, size))
    curvature = 10 ** rng.uniform(-3, 3, COUNT)
    start = centre * np.exp(rng.choice([0.03, 1e-7], (COUNT, 1)) * rng.normal(size=centre.shape))
    given = (value.astype(dtype) for value in (start, matrix, centre, curvature))
    best = jit_long(jax.vmap(lambda start, *args: oj.minimize(noisy, start, args)))(*given)
    noise = condition * np.finfo(dtype).eps
    assert best.converged.all()
    assert_allclose(best.value, -1, rtol=noise)
    assert (abs(np.array(best.x) / centre - 1).max(axis=1) * np.minimum(curvature, 1) < noise).all()


def test_values_close_to_underflow_are_right_or_not_converged():
    height = np.geomspace(1e-42, 1e-20, COUNT).astype(np.float32)
    given = (np.full(COUNT, value, np.float32) for value in (5.001, 0, np.inf, 5, 1e-3, -1))
    start, lower, upper, centre, width, offset = given
    best, _ = solve_line(start, lower, upper, np.zeros(COUNT, int), centre, width, height, offset)
    assert best.converged[height > 1e-30].all()
    assert_allclose(best.value[best.converged], -height[best.converged], rtol=1e-6)


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def test_a_hundred_variables():
    best = oj.minimize(rosenbrock, [0.5, 1.5] * 50)
    assert best.converged
    assert_allclose(best.x, 1, rtol=1e-13)


def test_the_program_does_not_grow_with_the_variables():
    def lines(size):
        return jax.jit(lambda x: oj.minimize(rosenbrock, x)).lower(np.ones(size)).as_text().count("\n")

    assert lines(100) < 1.05 * lines(4)

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import ottojax as oj
from ottojax.compiler.options import jit_quick  # compiling is nearly all of these tests' time


def valley(x, a):
    """Least at (a, a²), along a narrow curved valley."""
    return (a - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


def test_follows_a_curved_valley_from_many_starts():
    starts = 10 ** np.random.default_rng(0).uniform(-2, 1.5, (50, 2))
    best = jit_quick(jax.vmap(lambda start: oj.minimize(valley, start, (2.0,))))(starts)
    assert best.converged.all()
    assert_allclose(best.x, np.tile([2, 4], (50, 1)), rtol=1e-12)


@pytest.mark.parametrize(
    "optimizer", [optax.lbfgs(), optax.adamw(0.05), optax.sgd(1e6)], ids=["lbfgs", "adamw", "wild"]
)
def test_takes_any_optax_optimiser(optimizer):
    best = oj.minimize(valley, [1, 3], (2.0,), optimizer=optimizer)
    assert best.converged
    assert_allclose(best.x, [2, 4], rtol=1e-12)


def test_keeps_the_structure_of_the_start_and_needs_no_scaling():
    def objective(x):
        return 1e-25 * (x["wait"] / 1e-6 + 4e-6 / x["wait"] + jnp.sum(x["rates"] / 1e9 + 1e9 / x["rates"]))

    best = oj.minimize(
        objective, {"wait": 1.0, "rates": [1.0, 1e12]}, upper={"wait": None, "rates": [None, 5e8]}
    )
    assert best.converged
    assert_allclose([best.x["wait"], *best.x["rates"]], [2e-6, 1e9, 5e8], rtol=1e-12)


@pytest.mark.slow
def test_derivatives_in_arguments_and_bounds():
    def solve(p):
        a, lower, upper = p
        best = oj.minimize(
            lambda x, a: x[0] + a / (x[0] * x[1]) + x[1], [1.0, 1.0], (a,), [lower, 0], [upper, None]
        )
        return jnp.stack([*best.x, best.value])

    def exact(p):
        x = jnp.clip(jnp.cbrt(p[0]), p[1], p[2])
        return jnp.stack([x, jnp.sqrt(p[0] / x), x + 2 * jnp.sqrt(p[0] / x)])

    def everything(f):
        return jit_quick(jax.vmap(lambda p: (f(p), jax.jacrev(f)(p), jax.hessian(f)(p))))

    p = np.array([[8, 0.1, 9], [8, 3, 9], [8, 0.1, 1.5], [8, 2 - 1e-7, 9], [8, 2 + 1e-7, 9]])
    for found, expected in zip(everything(solve)(p), everything(exact)(p), strict=True):
        assert_allclose(found, expected, rtol=1e-10, atol=1e-12)


def test_derivative_in_a_value_that_the_objective_closes_over():
    assert_allclose(jax.grad(lambda a: oj.minimize(lambda x: x + a / x, 1.0).x)(4.0), 0.25, rtol=1e-12)


@pytest.mark.parametrize("optimizer", [None, optax.lbfgs()], ids=["default", "lbfgs"])
def test_never_evaluates_outside_the_bounds(optimizer):
    seen = []

    def objective(x):
        jax.debug.callback(seen.append, x)
        return valley(x, 2.0)

    best = oj.minimize(objective, [9.0, 0.01], lower=[0.3, 0.7], upper=[1.1, 5.0], optimizer=optimizer)
    jax.effects_barrier()
    assert best.converged
    assert best.x[0] == 1.1
    assert len(seen) > 20
    assert ((np.array(seen) >= [0.3, 0.7]) & (np.array(seen) <= [1.1, 5.0])).all()


def test_linear_and_concave_objectives_end_on_a_bound():
    best = oj.minimize(
        lambda x: x[0] - x[1] ** 2 + x[2], [5.0, 1.0, 1.0], lower=[1e-3, 0, 2], upper=[None, 1e3, 2]
    )
    assert best.converged
    assert best.x.tolist() == [1e-3, 1e3, 2]


def test_reports_objectives_without_a_minimum():
    cases = [
        lambda x: -x,
        lambda x: x,
        jnp.log,
        lambda x: 1 + 1 / x,
        lambda x: jnp.exp(-x),
        lambda x: jnp.nan * x,
        lambda x: 0 * x,
        lambda x: -((x - 1) ** 2),
        lambda x: jnp.where(x > 3, jnp.nan, -x),
        lambda x: x + 1 / x,
    ]
    solve = jit_quick(lambda i: oj.minimize(lambda x: jax.lax.switch(i, cases, x), 1.0).converged)
    assert [bool(solve(i)) for i in range(len(cases))] == [False] * (len(cases) - 1) + [True]


def test_a_single_call_visits_the_points_that_a_batch_does():
    seen = []

    def objective(x):
        jax.debug.callback(seen.append, x, ordered=True)
        return valley(x, 2.0)

    def visits(solve):
        seen.clear()
        solve(np.array([9.0, 0.9]))
        jax.effects_barrier()
        points = np.array(seen)
        return points[np.r_[True, np.diff(points, axis=0).any(axis=1)]][:22]  # without repeats

    def solve(start):
        return oj.minimize(objective, start, lower=[0.3, 0.7], upper=[1.1, 5.0])

    assert_allclose(visits(solve), visits(jit_quick(solve)), rtol=1e-10)


@pytest.mark.parametrize("size", [2, 6])
def test_a_single_call_compiles_one_copy_of_the_objective(size, monkeypatch):
    programs = []

    def only_lowered(run):
        def call(*flat):
            programs.append(jax.jit(run).lower(*flat))
            return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), programs[-1].out_info)

        return call

    monkeypatch.setattr("ottojax.numerics.optimisation.descent.jit_long", only_lowered)
    oj.minimize(lambda x: jnp.arctan2(x, 2.0).sum(), np.ones(size))
    assert [program.as_text().count("stablehlo.atan2") for program in programs] == [1]


def test_objectives_that_forward_mode_cannot_take():
    @jax.custom_vjp
    def square(x):
        return x * x

    square.defvjp(lambda x: (x * x, x), lambda x, change: (2 * x * change,))
    best = oj.minimize(lambda x: square(x) + 16 / x, 1.0)
    assert best.converged
    assert_allclose(best.x, 2, rtol=1e-12)
    best = oj.minimize(lambda x: jnp.sqrt(x[0] - 1) + x[1] + 4 / x[1], [1.5, 9.0], lower=[1, 0])
    assert best.converged
    assert_allclose(best.x, [1, 2], rtol=1e-12)


def test_a_problem_of_constants_inside_jit():
    assert_allclose(jit_quick(lambda: oj.minimize(lambda x: x + 4 / x, 1.0, steps=0).x)(), 2, rtol=1e-12)


def test_float32():
    best = oj.minimize(valley, np.float32([1, 3]), (2.0,))
    assert best.converged
    assert best.x.dtype == best.value.dtype == np.float32
    assert_allclose(best.x, [2, 4], rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": [1, -2]}, r"start = -2.0 is outside its range \(0, inf\)"),
        ({"start": []}, "no variable"),
        ({"lower": 3, "upper": 2}, "lower = 3.0 is outside"),
        ({"lower": -1}, "lower = -1.0 is outside"),
        ({"upper": [1, 2, 3]}, r"upper has shape \(3,\)"),
        ({"steps": -1}, "steps = -1"),
        ({"objective": lambda x: x}, "one real number"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        oj.minimize(**{"objective": jnp.sum, "start": [1.0, 2.0], **options})


def test_bad_traced_input_spoils_that_element_alone():
    best = jax.vmap(lambda x, low: oj.minimize(lambda x: x + 4 / x, x, lower=low, upper=5))(
        np.array([1.0, -1, 1]), np.array([0.0, 0, 6])
    )
    assert best.converged.tolist() == [True, False, False]
    assert_allclose(best.x, [2, np.nan, np.nan])

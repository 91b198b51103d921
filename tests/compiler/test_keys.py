"""Compiled code is used again for the same computation, and for no other."""

import functools
import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

import ottojax as oj
from ottojax.compiler.internals.formula import trace
from ottojax.machines import NUMBER, SIGMA_X, Bath, steady_state


@functools.partial(jax.jit, static_argnums=1)
def run(formula, order=0):
    """A derivative at 1, from code that is kept under the formula's key, as a machine's is."""
    function = formula.__call__
    for _ in range(order):
        function = jax.grad(function)
    return function(jnp.ones(()))


def with_named_body(kind, gain):
    """x times gain[0], by way of a body that is the same Python function in every call."""

    def scaled(x):
        return gain[0] * x

    def step(x, _):
        return scaled(x), None

    def turn(_, x):
        return scaled(x)

    def counted(state):
        return state[0] + 1, scaled(state[1])

    def unfinished(state):
        return state[0] < 1

    smooth, reverse = jax.custom_jvp(scaled), jax.custom_vjp(scaled)
    smooth.defjvps(lambda tangent, *_: scaled(tangent))
    reverse.defvjp(lambda x: (scaled(x), None), lambda _, slope: (scaled(slope),))
    checkpoint = jax.checkpoint(scaled)
    return {
        "scan": lambda x: lax.scan(step, x, length=1)[0],
        "while": lambda x: lax.while_loop(unfinished, counted, (0, x))[1],
        "fori": lambda x: lax.fori_loop(0, 1, turn, x),
        "fori to a traced end": lambda x: lax.fori_loop(0, (x > 0).astype(int), turn, x),
        "cond": lambda x: lax.cond(x > 0, scaled, jnp.sin, x),
        "switch": lambda x: lax.switch((x > 0).astype(int), [jnp.sin, scaled], x),
        "map": lambda x: lax.map(scaled, x[None])[0],
        "checkpoint": checkpoint,
        "custom_jvp": smooth,
        "custom_vjp": reverse,
        "in a new jit": lambda x: jax.jit(lambda x: lax.scan(step, x, length=1)[0])(x),
    }[kind]


@pytest.mark.parametrize(
    "kind",
    [
        *("scan", "while", "fori", "fori to a traced end", "cond", "switch", "map", "checkpoint"),
        *("custom_jvp", "custom_vjp", "in a new jit"),
    ],
)
def test_a_named_body_is_traced_again(kind):
    gain = [7.0]
    function = with_named_body(kind, gain)
    jax.make_jaxpr(function)(np.float64(1))  # the user's own call leaves a trace too
    for gain[0] in (2.0, 3.0):
        assert run(trace(function, np.float64(1))) == gain[0]


def test_a_sweep_and_minimize_see_a_named_body_as_it_is():
    gain = [2.0]

    def body(x, _):
        return gain[0] * x, None

    def twice(x):
        return lax.scan(body, x, length=2)[0]

    for gain[0] in (2.0, 3.0):
        twice(np.float64(1))  # the user's own call leaves a trace
        assert oj.sweep(twice, x=[1, 2])["value"].values.tolist() == [gain[0] ** 2, 2 * gain[0] ** 2]
    for gain[0] in (2.0, 3.0):
        assert oj.minimize(lambda x: twice(x) + 1 / x, 1.0, steps=0).x == pytest.approx(1 / gain[0], 1e-12)


def test_a_body_that_follows_a_trace_within_a_trace_is_traced_again():
    gain = [1.0]
    inner = with_named_body("scan", gain)
    for gain[0] in (2.0, 3.0, 4.0):
        assert run(trace(lambda x: inner(trace(jnp.abs, x)(x)), np.float64(1))) == gain[0]


def test_a_users_jit_keeps_its_first_globals_as_it_does_anywhere():
    gain = [2.0]
    function = jax.jit(lambda x: gain[0] * x)
    first = trace(function, 1.0)
    gain[0] = 3.0
    second = trace(function, 1.0)
    assert first.program == second.program
    assert run(second) == function(1.0) == 2


def exponential(order, gain):
    """e^x, but its derivative of this order and all above are gain[0] times too large."""
    function = jax.custom_jvp(lambda x: jnp.exp(x))

    @function.defjvp
    def _(primals, tangents):
        slope = gain[0] * jnp.exp(*primals) if order == 1 else exponential(order - 1, gain)(*primals)
        return function(*primals), slope * tangents[0]

    return function


@pytest.mark.parametrize("order", [1, 2, 3, 6])
def test_a_value_that_a_rule_captures_counts_at_any_order(order):
    for gain in (1.0, 5.0):
        assert run(trace(exponential(order, [gain]), 1.0), order) == pytest.approx(gain * np.e, 1e-14)


def growing(gain):
    """e^x with a rule that calls the function itself, so that its nth derivative is gain[0]^n e^x."""
    function = jax.custom_jvp(lambda x: jnp.exp(x))
    function.defjvp(lambda x, dx: (function(*x), (gain[:1] * function(*x) * dx[0]).sum()))
    return function


def test_a_rule_is_fixed_when_the_function_is_traced():
    gain = np.array([2.0])
    first = trace(growing(gain), 1.0)
    run(first)
    gain[0] = 5.0
    second = trace(growing(np.array([2.0])), 1.0)
    assert first.program == second.program != trace(growing(gain), 1.0).program
    assert run(first, 3) == run(second, 3) == pytest.approx(8 * np.e, 1e-14)


def reversed_with(gain):
    function = jax.custom_vjp(lambda x: x)
    function.defvjp(lambda x: (x, None), lambda _, slope: (gain[0] * slope,))
    return function


def test_a_value_that_a_reverse_rule_captures_counts():
    gain = [1.0]
    function = reversed_with(gain)
    for gain[0] in (1.0, 5.0):
        assert run(trace(function, 1.0), 1) == gain[0]


def test_a_sweep_of_a_new_shape_uses_its_own_rules():
    gain = [2.0]
    oj.sweep(reversed_with(gain), x=1, derivatives=True)
    gain[0] = 5.0
    assert oj.sweep(reversed_with([2.0]), x=[1, 2], derivatives=True)["d_value_d_x"].values.tolist() == [2, 2]


def test_a_rule_that_raises_or_captures_a_tracer_does_not_stop_the_value():
    def refuse(*_):
        raise NotImplementedError

    function = jax.custom_jvp(lambda x: 2 * x)
    function.defjvp(refuse)
    assert run(trace(function, 1.0)) == 2
    assert jax.jit(lambda gain: trace(growing(gain), 1.0)(0.0))(jnp.ones(1)) == 1


@pytest.mark.slow
def test_the_slope_of_a_current_follows_the_gain_in_a_rates_rule():
    gain = [1.0]
    rate = jax.custom_jvp(lambda w: w)
    rate.defjvps(lambda tangent, *_: gain[0] * tangent)

    def current(x):
        baths = [Bath("hot", 1.0, SIGMA_X, rate), Bath("cold", 2.0, SIGMA_X, 1.0)]
        return steady_state(x * NUMBER, baths).currents["hot"]

    # J = x b(x) r/(1 + r), where b is the difference of the two Fermi functions and r the rate.
    hot, cold = 1 / (1 + np.e), 1 / (1 + np.e**2)
    at_fixed_rate = (hot - cold - hot * (1 - hot) + 2 * cold * (1 - cold)) / 2
    for gain[0] in (1.0, 5.0):
        slope = jax.jvp(current, (1.0,), (1.0,))[1]
        assert slope == pytest.approx(at_fixed_rate + gain[0] * (hot - cold) / 4, 1e-10)


@pytest.mark.parametrize(
    "function",
    [
        *(jax.nn.sigmoid, jax.nn.relu, jax.nn.softplus, jnp.sinc, jax.scipy.special.logit, jnp.i0),
        lambda x: jnp.logaddexp(x, 1.0),
        lambda x: jax.scipy.special.xlogy(x, x),
        lambda x: jax.vmap(jax.nn.relu)(x * np.ones(2)).sum(),
        lambda x: lax.cond(x > 0, lambda x: np.float64(2) * jax.nn.relu(x), jnp.sin, x),
        lambda x: jnp.interp(x, np.arange(3.0), np.ones(3)),
        lambda x: jax.checkpoint(jnp.sin)(x) + jax.random.uniform(jax.random.key(0)),
        lambda x: jnp.linalg.solve(x * np.eye(2), np.ones(2))[0],
        lambda x: oj.always_on.optimize(x).time,
        lambda x: trace(jax.nn.relu, 1.0)(x),
        growing(np.ones(1)),
    ],
)
def test_the_same_operations_on_other_numbers_share_a_program(function):
    first, second = (trace(lambda x, a=a: a * function(x), 1.0) for a in (2.0, 3.0))
    assert first.program == second.program
    assert hash(first.program) == hash(second.program)


@pytest.mark.parametrize("shape", [(), (1,)])
def test_an_array_that_is_changed_in_place_does_not_reach_an_earlier_trace(shape):
    table = np.full(shape, 2.0)
    functions = [lambda x: (table * x).sum(), lambda x: lax.cond(x > 0, lambda: (table * x).sum(), lambda: x)]
    before = [trace(function, 1.0) for function in functions]
    table[...] = 3.0
    after = [trace(function, 1.0) for function in functions]
    assert [run(formula) for formula in before + after] == [2, 2, 3, 3]


def test_equal_arrays_within_two_jits_may_part():
    def through(table):
        return trace(jax.jit(lambda x: (table * x).sum()), 1.0)

    table = np.array([2.0])
    run(through(table))
    table[0] = 3.0
    assert run(through(np.array([2.0])), 1) == 2


def test_signs_of_zero_and_weak_types_count():
    def inverse(zero):
        return trace(lambda x: lax.cond(x > 0, lambda: x / zero, lambda: x), 1.0)

    assert (run(inverse(0.0)), run(inverse(-0.0))) == (np.inf, -np.inf)
    assert trace(jnp.sin, 1.0).program != trace(jnp.sin, np.float64(1)).program


def test_a_callback_is_the_same_only_if_it_is_the_same_function():
    def through(callback):
        return trace(lambda x: jax.pure_callback(callback, jax.ShapeDtypeStruct((), "f4"), x), 1.0)

    assert through(np.float32).program == through(np.float32).program
    for gain in range(4):  # each is freed, so that the next may get its address
        assert run(through(lambda x, gain=gain: np.float32(gain))) == gain
        gc.collect(0)


@pytest.mark.slow
def test_each_sweep_reports_to_its_own_callback():
    for seen in ([], []):
        oj.sweep(lambda x, seen=seen: (jax.debug.callback(seen.append, x), x), x=2)
        jax.effects_barrier()
        assert seen == [2]


def test_an_object_among_the_parameters_is_never_trusted():
    class Setting:
        def __repr__(self):
            return "a setting"

    scale = Primitive("scale")
    scale.def_abstract_eval(lambda x, setting: x)
    mlir.register_lowering(scale, mlir.lower_fun(lambda x, setting: setting.gain * x, multiple_results=False))
    setting = Setting()
    for setting.gain in (2.0, 3.0):
        assert run(trace(lambda x: scale.bind(x, setting=setting), 1.0)) == setting.gain
        assert (
            oj.sweep(lambda x: x * scale.bind(np.float64(1), setting=setting), x=1)["value"] == setting.gain
        )

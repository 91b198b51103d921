from types import SimpleNamespace

import jax
import jax.numpy as jnp
import pytest

from ottojax.compiler import options


@pytest.mark.parametrize("name", ["jit_wide", "jit_long", "jit_quick"])
def test_an_option_that_xla_no_longer_knows_breaks_no_call(name, monkeypatch):
    jit = getattr(options, name)
    monkeypatch.setitem(jit.args[0], "xla_cpu_an_option_of_the_past", True)
    function = jit(lambda x, power: x**power, static_argnums=1)
    assert function(3.0, 2) == jax.jit(lambda x: function(x, 2))(3.0) == 9


def test_only_the_unknown_options_are_left_out(monkeypatch):
    mixed = {"xla_cpu_an_option_of_the_past": 1, "xla_cpu_enable_fast_min_max": "no", **options.UNOPTIMISED}
    assert options.known(mixed) == options.UNOPTIMISED
    monkeypatch.setattr(jax, "jit", None)  # each is tried once
    assert options.known(mixed) == options.UNOPTIMISED


def test_a_function_can_compile_ahead_of_its_call():
    function = options.jit_long(jnp.negative)
    with function.compiling(jax.ShapeDtypeStruct((), float)) as lowered:
        assert lowered.out_info.shape == ()
    assert function(1.0) == -1


def test_a_call_within_a_jit_that_passes_it_no_tracer_sets_no_options():
    function = options.jit_wide(jnp.negative)
    assert jax.jit(lambda x: x + function(1.0))(3.0) == 2


def test_only_a_call_that_runs_on_a_cpu_gets_the_options(monkeypatch):
    class Gpu:
        platform = "gpu"

    function = options.jit_products(jnp.negative)
    on_gpu = SimpleNamespace(sharding=SimpleNamespace(device_set={Gpu()}))
    on_cpu = jax.device_put(1.0, jax.devices("cpu")[0])
    tuned, plain = function.jitted_for(1.0), function.jitted_for(on_gpu)
    assert plain is not tuned
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert function.jitted_for(1.0) is function.jitted_for(jnp.ones(())) is plain
    assert function.jitted_for(on_cpu) is tuned

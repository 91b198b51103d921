"""Every public array function on two devices. tests/conftest.py makes them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ottojax as oj
from ottojax.machines import NUMBER, SIGMA_X, Bath, steady_state
from scripts.array_functions import FUNCTIONS, arguments
from tests.functions import FUNCTION_NAMES

ROWS = jax.P("rows")


@pytest.fixture(scope="module")
def mesh():
    """Its axis is explicit, so that the type of each array says how it is sharded."""
    return jax.make_mesh((2,), ("rows",))


def spread(arrays, mesh):
    return jax.device_put(arrays, jax.NamedSharding(mesh, ROWS))


def per_device(function, mesh):
    return jax.shard_map(function, mesh=mesh, in_specs=ROWS, out_specs=ROWS)


def points_for(function):
    """Four different points, so that loops end at different turns on the two devices."""
    return [np.linspace(0.5, 2, 4) + i / 8 for i, _ in enumerate(arguments(function, 4, float))]


def assert_halved(result):
    for x in jax.tree.leaves(result):
        assert [len(shard.data) for shard in x.addressable_shards] == [len(x) // 2] * 2


@pytest.mark.parametrize("name", FUNCTION_NAMES)
def test_every_function_takes_shard_map_and_a_sharded_input(name, mesh):
    """JAX checks the shardings while it traces. Compiling all would take minutes, so a few are run below."""
    function = FUNCTIONS[name]
    points = spread(points_for(function), mesh)
    mapped, sharded = (jax.eval_shape(f, *points) for f in (per_device(function, mesh), function))
    for x, y in zip(jax.tree.leaves(mapped), jax.tree.leaves(sharded), strict=True):
        assert (x.shape, x.dtype) == (y.shape, y.dtype)
        assert x.sharding.spec[0] == y.sharding.spec[0] == "rows"


@pytest.mark.parametrize("name", oj.engines.NAMES)
def test_a_sharded_grid_of_a_million_points_equals_the_plain_one(name, mesh):
    engine = oj.engines.get(name)
    axes = np.meshgrid(np.geomspace(1e-3, 1e3, 1024), np.geomspace(1e-3, 1, 1024), indexing="ij")
    grid = axes[: len(engine.parameters)]
    expected = engine.optimize(*grid)
    for function in (engine.optimize, jax.jit(per_device(jax.vmap(engine.optimize), mesh))):
        found = function(*spread(grid, mesh))
        assert_halved(found)
        jax.tree.map(np.testing.assert_array_equal, found, expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "dynamics.evolve four-stroke",
        "machines.steady_state by iteration",
        "machines.limit_cycle driven",
        "machines.one_pass",
    ],
)
def test_a_solver_under_shard_map_gives_the_plain_values(name, mesh):
    function = FUNCTIONS[name]
    points = points_for(function)
    found = jax.jit(per_device(function, mesh))(*spread(points, mesh))
    assert_halved(found)
    for x, y in zip(jax.tree.leaves(found), jax.tree.leaves(jax.jit(function)(*points)), strict=True):
        np.testing.assert_allclose(x, y, rtol=1e-9, atol=1e-12)


def minimum(a, shared):
    return oj.minimize(lambda x: shared * x + a / x, 1.0).value


def current(a, shared):
    baths = [Bath("hot", a, SIGMA_X, shared), Bath("cold", np.inf, SIGMA_X, shared)]
    return steady_state(NUMBER, baths).currents["hot"]


@pytest.mark.parametrize("way", ["shard_map", "sharded input"])
@pytest.mark.parametrize(
    ("point", "exact", "power"),
    [(minimum, lambda a: 2 * np.sqrt(3 * a), 0.5), (current, lambda a: 3 / 2 / (1 + np.exp(a)), 1)],
    ids=["minimize", "steady_state"],
)
def test_the_slope_in_a_shared_number_adds_up_over_the_devices(point, exact, power, way, mesh):
    def total(shared, a):
        grid = jax.vmap(lambda a: point(a, shared))
        values = per_device(grid, mesh)(a) if way == "shard_map" else grid(a)
        return jnp.sum(values), values

    a = np.linspace(0.5, 2, 4)
    with jax.set_mesh(mesh):
        slope, values = jax.jit(jax.grad(total, has_aux=True))(3.0, spread(a, mesh))
    assert_halved(values)
    np.testing.assert_allclose(values, exact(a), rtol=1e-12)
    np.testing.assert_allclose(slope, power * exact(a).sum() / 3, rtol=1e-10)

"""The search and the polish, on functions of a cycle that need no machine."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ottojax.control import proposals
from ottojax.control.ascent import Ascent, Starts
from ottojax.control.goal import Goal
from ottojax.control.inputs import make_space
from ottojax.control.polish import polish
from ottojax.control.search import Search
from ottojax.control.workers import workers

SPACE = make_space({"u": (0, 1)}, 2, 1.0, None)[1]
SHAPES = ["saddle", "kink", "wall", "narrow", "rugged", "disc", "ridge", "quartic", "mesa", "cliff"]


def shapes(cycle, tolerance):
    x, y = cycle[:, 0] - 0.5
    return jnp.stack(
        [
            x**2 - y**2,
            -abs(x - 0.1) - y**2,
            jnp.where(x < 0.2, x - y**2, jnp.nan),
            1 - 1e4 * (y - x**2) ** 2 - (x - 0.3) ** 2,
            jnp.cos(40 * x) * jnp.cos(30 * y) - x**2 - y**2,
            0.01 - x**2 - y**2,
            1 - (x - 0.1) ** 2,
            1 - (x + 0.5) ** 4 - (y + 0.5) ** 4,
            jnp.minimum(1 - x**2 - y**2, 0.9),
            jnp.where(x < 0.2, x, -1) - y**2,
        ]
    )


@pytest.fixture(scope="module")
def ascent():
    with workers() as pool:
        yield Ascent(jax.tree_util.Partial(shapes), SPACE, 32, pool)


def goal(shape, within=None):
    multiplier, penalty = (np.isin(SHAPES, name) * 1.0 for name in (shape, within))
    return Goal.ignoring(len(SHAPES))._replace(multiplier=multiplier, penalty=penalty)


def polished(ascent, shape, within=None, start=0.5):
    cycle = np.array([[start, 1.0], [start, 1.0]])
    result = polish(ascent, cycle, np.asarray(shapes(cycle, None)), goal(shape, within), 1e-9)
    return result.outputs[SHAPES.index(shape)], result.verdict


@pytest.mark.parametrize(
    ("shape", "within", "start", "value"),
    [
        ("saddle", None, 0.5, 0.25),
        ("narrow", None, 0.5, 1),
        ("saddle", "disc", 0.5, 0.01),
        ("ridge", None, 0.5, 1),
        ("quartic", None, 0.0, 1),  # with neither slope nor curvature
    ],
)
def test_the_polish_reaches_the_maximum(ascent, shape, within, start, value):
    assert polished(ascent, shape, within, start) == (pytest.approx(value, rel=2e-8), "converged")


@pytest.mark.parametrize(
    ("shape", "verdict"),
    [("kink", "not a maximum"), ("wall", "not a maximum"), ("cliff", "not a maximum"), ("mesa", "plateau")],
)
def test_converged_needs_a_smooth_maximum(ascent, shape, verdict):
    assert polished(ascent, shape)[1] == verdict


def test_a_seed_fixes_the_search_and_its_memory_is_bounded(ascent):
    def searched(seed):
        search = Search(ascent, ascent, np.random.default_rng(seed), lambda: None)
        search.begin(600, lambda window: goal("rugged"))
        search.improve(4)
        return search.candidates

    one, again, other = map(searched, (0, 0, 1))
    np.testing.assert_array_equal(one.cycles, again.cycles)
    assert not np.array_equal(one.cycles, other.cycles)
    assert len(one.cycles) <= 16
    assert one.outputs[:, 4].max() == pytest.approx(1, abs=1e-4)


def test_the_users_own_cycle_is_never_made_worse(ascent):
    search = Search(ascent, ascent, np.random.default_rng(0), lambda: None)
    search.begin_at(np.array([[0.8, 1.0], [0.59, 1.0]]), lambda window: goal("narrow"))
    assert search.candidates.outputs[0, 3] == pytest.approx(1, abs=1e-14)


def test_every_batch_runs_on_the_chosen_device_with_the_callers_settings(monkeypatch):
    seen = []
    with jax.default_device(jax.devices()[1]), jax.default_matmul_precision("highest"), workers() as pool:
        ascent = Ascent(jax.tree_util.Partial(shapes), SPACE, 32, pool)
        program = ascent._program

        def watched(*arguments):
            reached = program(*arguments)
            seen.append((*reached.outputs.devices(), jax.config.jax_default_matmul_precision))
            return reached

        monkeypatch.setattr(ascent, "_program", watched)
        ascent.evaluate(Starts.at(np.ones((100, 2, 2)), SPACE, goal("saddle")), 1e-9)
    assert seen == [(jax.devices()[1], "highest")] * 4


@pytest.mark.parametrize("duration", [0.7, (0.0, 3.0), (0.05, 20.0), (1.0, 1.5)])
@pytest.mark.parametrize("steps", [1, 2, 3, 4, 17])
def test_proposals_keep_every_limit(steps, duration):
    _, space = make_space(
        {"u": (-1e-3, 0.3), "v": (2, 2), "w": (0, 1)}, steps, duration, {"u": 0.1, "v": 1.0}
    )
    random = np.random.default_rng(steps)
    cycle, other = space.random_steps(random, 2, steps)
    for _ in range(100):
        cycle = space.nearest(proposals.changed(random, space, cycle, other))
        assert cycle.shape == (steps, 4)
        assert ((cycle >= space.low) & (cycle <= space.high)).all()
        jumps, durations = abs(np.roll(cycle[:, 0], -1) - cycle[:, 0]), cycle[:, -1]
        assert (jumps <= 0.1 * np.minimum(durations, np.roll(durations, -1))).all()

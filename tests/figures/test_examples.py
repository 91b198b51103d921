"""The runnable examples, against mpmath. They print eight decimals."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

from tests.figures import exact
from tests.figures.exact import mp

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"


@pytest.fixture
def example(monkeypatch, capsys, tmp_path):
    def run(name, *args):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr("sys.argv", [name, *args])
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        assert imread(Path(*args, f"{name}.png")).std() > 0.05
        return capsys.readouterr().out.splitlines()

    return run


def printed(values):
    return pytest.approx([float(value) for value in values], rel=0, abs=1e-8)


@pytest.mark.slow
def test_minimum_stroke(example):
    def time(hot, cold):
        return exact.four_stroke(0.01, exact.sigma_of(0.5), hot, cold)

    _, *free = exact.stationary(time, 0.15, 0.56)
    rows, bound_counts = np.loadtxt(example("minimum_stroke")[1:]).tolist(), set()
    for (_, *found), least in zip(rows, np.geomspace(0.01, 10, 7).tolist(), strict=True):
        # The problem has one minimum, so the slopes at the bounds settle which of them bind.
        if least < free[0]:
            strokes = free
        elif mp.diff(time, (least, least), (0, 1)) > 0:
            strokes = [least, least]
        else:
            strokes = [least, exact.stationary(lambda cold, hot=least: time(hot, cold), found[1])[1]]
        bound_counts.add(strokes.count(least))
        price = mp.diff(time, strokes, (1, 0)) + mp.diff(time, strokes, (0, 1))
        clipped = time(*(max(stroke, least) for stroke in free))
        assert found == printed([*strokes, time(*strokes), clipped, price])
    assert bound_counts == {0, 1, 2}


def test_switching_cost(example):
    def best(cost, start):
        return exact.stationary(
            lambda t: (exact.share_of_work(2 * t, t / 2) - 2 * cost) * 2.5 / (10 + t), start
        )

    _, *table, last = example("switching_cost", "new")
    assert len(table) == 5
    for cost, wait, power in np.loadtxt(table).tolist():
        assert [power, wait] == printed(best(cost, wait))
    tie = float(last.split()[-2])
    assert best(tie - 1e-8, 5)[0] > 1 / exact.always_on(10) > best(tie + 1e-8, 5)[0]

"""What one run of `ottojax figures` writes, against mpmath."""

import csv
import re

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread
from scipy.optimize import minimize_scalar

from ottojax import engines
from ottojax.figures import NAMES, files, make
from ottojax.figures.recipe import Recipe
from tests.dynamics import exact as dynamics_exact
from tests.figures import exact
from tests.figures.exact import mp

# The files hold 12 digits, of the arguments as well as of the results.
DIGITS = 2e-11


def read(run, name):
    return np.genfromtxt(run.out / f"{name}.csv", delimiter=",", names=True)


def some(table, count=7):
    return table[np.linspace(0, len(table) - 1, count).astype(int)]


def close(found, expected, rel=DIGITS):
    np.testing.assert_allclose(np.array(found, float), np.array(expected, float), rtol=rel)


def best_strokes(s, kappa, *start):
    return exact.stationary(lambda *x: exact.four_stroke(s, exact.sigma_of(kappa), *x), *start)


def test_every_figure_has_its_files(run):
    assert [name[:5] for name in NAMES[:9]] == [f"fig{n}_" for n in range(1, 10)]
    assert set(run.figures) == set(NAMES) - {"table1_times", "claims"}
    for name in run.figures:
        assert imread(run.out / f"{name}.png").std() > 0.05
        assert b"/Type3" not in (run.out / f"{name}.pdf").read_bytes()
        assert list(run.out.glob(f"{name}*.csv"))
        assert name in run.printed
    assert f"Wrote {len(list(run.out.iterdir()))} files" in run.printed


def test_the_tables_are_small_enough_to_commit(run):
    assert not [path.name for path in run.out.glob("*.csv") if path.stat().st_size >= 100_000]


@pytest.mark.slow
def test_the_second_process_changes_no_digit(run, tmp_path):
    make(tmp_path, "floquet_width")
    assert (tmp_path / "floquet_width.csv").read_text() == (run.out / "floquet_width.csv").read_text()


def test_only_more_than_rounding_changes_a_file(tmp_path):
    def draw(data):
        figure = Figure(figsize=(1, 1))
        figure.set_facecolor(str(data["grey"]))
        return figure

    def written(x, zero, grey):
        paths = files.write(Recipe(dict, draw), {"x": [x], "zero": zero, "grey": grey}, tmp_path / "one")
        return [path.read_bytes() for path in paths if path.suffix != ".pdf"]

    (tmp_path / "one.png").write_text("no picture")
    picture, table = written(0.3, 0.0, 0.5)
    assert written(0.3 + 2e-12, -4e-16, 0.5 - 1e-12) == [picture, table]
    assert written(0.3 + 1e-9, 0.0, 0.5)[1] != table
    assert written(0.3, np.nan, 0.5)[1] != table
    assert written(0.3, 0.0, 0.52)[0] != picture


def test_the_best_pulse_beats_the_pi_pulse(run):
    table = read(run, "best_pulse")
    assert (table["time_best_pulse"] < table["time_pi_pulse"]).all()
    for row in some(table):
        sigma, s = exact.sigma_of(row["kappa"]), row["s"]
        schedule = row["angle_over_pi"] * s, row["s_therm"]
        time = dynamics_exact.pulsed(1 / sigma, sigma, mp.pi / s, *schedule, 0, False)
        close(row["time_best_pulse"], time * row["kappa"] / 2)


def test_the_engines_tie_on_the_dephasing_boundary(run):
    for row in some(read(run, "dephasing_boundary"), 4):
        sigma, s, noise = float(exact.sigma_of(row["kappa"])), row["s_pi_pulse"], row["dephasing"]
        always_on = sigma + 1 / sigma + (sigma + 1 / sigma + 4 * noise) * (s / np.pi) ** 2

        def time(log_wait, sigma=sigma, s=s, noise=noise):
            return float(
                dynamics_exact.pulsed(1 / sigma, sigma, np.pi / s, s, np.exp(log_wait), noise, False)
            )

        close(minimize_scalar(time, bounds=(-8, 6), options={"xatol": 1e-7}).fun, always_on, 1e-10)


def test_the_callers_settings_are_left_alone(run):
    assert run.untouched


def test_the_two_methods_agree_without_being_one(run):
    gaps = np.array(re.findall(r"differ by (\S+) in S, (\S+) in durations", run.printed), float)
    assert len(gaps) == 4
    assert (gaps < [1e-12, 1e-8]).all()
    assert gaps[:, 1].min() > 0


def test_a_figure_made_alone_has_the_same_bytes(run, tmp_path):
    paths = make(tmp_path, only="fig8")
    assert sorted(paths) == sorted(tmp_path.iterdir())
    assert [path.suffix for path in paths] == [".png", ".pdf", ".csv"]
    for path in paths:
        assert path.read_bytes() == (run.out / path.name).read_bytes()


def test_the_baths_are_off_while_a_stroke_engine_is_driven(run):
    four = read(run, "fig1_one_qubit_engines_four_stroke")
    assert set(four["control"][four["hot_bath"] == 1]) == {1}
    assert set(four["control"][four["cold_bath"] == 1]) == {-1}
    two = read(run, "fig2_two_qubit_engines_on_off")
    assert set(two["control"][two["hot_bath"] + two["cold_bath"] > 0]) == {0}
    assert two["control"].max() == 1


def test_closed_forms(run):
    for name in ("fig3_always_on_floquet_always_on", "fig8_always_on"):
        table = some(read(run, name))
        close(table["time"], [exact.always_on(s) for s in table["s"]])
    for name in ("fig3_always_on_floquet_floquet", "fig7_floquet"):
        table = read(run, name)
        close(table["large_s"], 1 + 4 * table["s"] ** 2)
        # Beside a pole, the 12 digits of s do not fix S, but they do fix J₁.
        bessel = [float(exact.floquet(s) ** -0.5) for s in table["s"]]
        np.testing.assert_allclose(table["time"] ** -0.5, bessel, rtol=0, atol=DIGITS)


@pytest.mark.parametrize("name", ["fig3_always_on_floquet", "fig7_floquet"])
def test_the_floquet_curve_leaves_the_frame_at_each_pole_and_never_crosses_one(run, name):
    poles = np.array([float(1 / mp.besseljzero(1, n)) for n in range(12, 0, -1)])
    close(read(run, "fig3_always_on_floquet_poles")["s"], poles[-8:])
    for axes in run.figures[name].axes:
        (line,) = (line for line in axes.lines if line.get_label().startswith(("Floquet", "$S")))
        s, time = line.get_data()
        inside = poles[poles > s[0]]
        assert len(inside) >= 3
        for pole in inside:
            nearest = np.argmin(abs(s - pole))
            assert np.isnan(time[nearest])
            assert min(time[nearest - 1], time[nearest + 1]) > axes.get_ylim()[1]


@pytest.mark.parametrize(
    ("suffix", "fixed", "values"), [("s", "kappa", {1, 0.1, 0.01}), ("kappa", "s", {1, 10, 100})]
)
def test_figure_4(run, suffix, fixed, values):
    table = read(run, f"fig4_four_stroke_on_off_against_{suffix}")
    assert set(table[fixed]) == values
    for s, kappa, *found in some(table).tolist():
        close(found, [*best_strokes(s, kappa, *found[1:3]), *exact.best_wait(s, kappa)])


def test_figure_4_draws_what_it_tabulates(run):
    for axes, x in zip(run.figures["fig4_four_stroke_on_off"].axes, ("s", "kappa"), strict=True):
        table = read(run, f"fig4_four_stroke_on_off_against_{x}")
        for line_style, column in (("-", "four_stroke_time"), ("--", "on_off_time")):
            drawn = np.concatenate([line.get_xydata() for line in axes.lines if line.get_ls() == line_style])
            close(drawn.T, [table[x], table[column]])


@pytest.mark.parametrize(
    ("name", "crossovers"), [("fig5_ratio", "_crossovers"), ("winner_map", "_crossover")]
)
def test_ratios_and_crossovers(run, name, crossovers):
    for s, kappa, ratio in some(read(run, name)).tolist():
        close(ratio, exact.ratio(s, kappa))
    for kappa, s in some(read(run, name + crossovers), 4).tolist():
        assert exact.ratio(s * (1 - 1e-10), kappa) > 1 > exact.ratio(s * (1 + 1e-10), kappa)


def test_power_laws(run):
    four, two = read(run, "fig6_four_stroke"), read(run, "fig9_on_off")
    for row in some(four, 3):
        time = best_strokes(row["s"], 1, row["s_hot"], row["s_cold"])[0]
        close([row["time"], row["excess"]], [time, time - 2])
    for row in some(two, 3):
        time = exact.best_wait(row["s"], 1)[0]
        close([row["time"], row["excess"]], [time, time - 1])
    for table, floor, cube in ((four, 2, 9 / 8), (two, 1, 9 / 16)):
        close(table["small_s"], floor + np.cbrt(cube * table["s"] ** 2))
        close(table["large_s"], table["s"] / 2)


def test_duration_maps(run):
    for s, kappa, *found in some(read(run, "duration_maps"), 6).tolist():
        close(found, [*best_strokes(s, kappa, *found[:2])[1:], exact.best_wait(s, kappa)[1]])


def test_sensitivity_map(run):
    table = read(run, "sensitivity_map")
    (row,) = table[np.isclose(table["s"], 10) & np.isclose(table["tau_cold_over_tau_hot"], 10)]
    point = (1 / mp.sqrt(10), mp.sqrt(10), mp.mpf(10))
    _, *strokes = exact.stationary(lambda *x: exact.four_stroke(10, point[1], *x), 1.5, 7)
    _, wait = exact.stationary(lambda x: exact.on_off(10, point[1], x), 5)
    # At a minimum the durations may be held fixed.
    times = {
        "four_stroke": lambda h, c, t: (
            (t + sum(strokes)) / exact.share_of_work(strokes[0] / h, strokes[1] / c)
        ),
        "on_off": lambda h, c, t: (t + wait) / exact.share_of_work(wait / h, wait / c),
        "always_on": lambda h, c, t: (h + c) * exact.always_on(t / mp.sqrt(h * c)),
        "floquet": lambda h, c, s: (h + c) * exact.floquet(s),
    }
    for name, time in times.items():
        found = [row[f"{name}_{x.name}"] for x in engines.get(name).physical_parameters]
        orders = np.eye(3, dtype=int).tolist()
        close(found, [x * mp.diff(time, point, n) / time(*point) for x, n in zip(point, orders, strict=True)])


def test_every_engine_is_in_table_1_and_the_sensitivity_map(run):
    text = (run.out / "table1_times.md").read_text(encoding="utf-8")
    for name, axes in zip(engines.NAMES, run.figures["sensitivity_map"].axes, strict=True):
        engine = engines.get(name)
        assert rf"| {engine.title} | $\displaystyle {engine.formula}$ | ${engine.definitions}$ |" in text
        assert engine.title in axes.get_title("left")


def test_claims_hold_unless_they_name_a_condition(run):
    with (run.out / "claims.csv").open(encoding="utf-8") as file:
        claims = list(csv.DictReader(file))
    plain = [claim for claim in claims if not claim["condition"]]
    assert len(plain) > 50
    assert {claim["holds"] for claim in plain} == {"True"}
    for claim in plain:
        if claim["relation"] == "=":
            assert float(claim["measured"]) == pytest.approx(float(claim["paper"]), rel=2e-4, abs=1e-14)

    equal, unequal, *others = (claim for claim in claims if claim["condition"])
    even = mp.findroot(lambda kappa: kappa * (1 + kappa) ** 2 - 2, 0.7)
    assert equal["condition"] == f"κ > {float(even):.4f}"
    close([equal["measured"], unequal["measured"]], np.cbrt([2 / 4, 2 / (0.5 * 1.5**2)]), 1e-6)
    assert [claim["holds"] for claim in (equal, unequal, *others)] == ["True"] + 5 * ["False"]
    assert (run.out / "claims.md").read_text(encoding="utf-8").count("**no**") == 5
    assert "5 need a condition that the paper omits, 0 fail" in run.printed

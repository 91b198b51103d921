"""`oj.plot` for each kind of result, and the tables that a notebook shows."""

import dataclasses
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import ottojax as oj
from ottojax import lab, machines
from tests.lab.devices import device

NAME = '<script>alert("$x$")</script> & co'
DEVICE = device(drive_ramp_time=None, drive_modulation=None) | {"name": NAME}
PANELS = {"sweep": 2, "comparison": 1, "variation": 3, "simulation": 2, "trajectory": 2}
PANELS |= {"evolution": 2, "flows": 1}
BATH = r"_$\nonsense{$ & co"  # matplotlib hides a label that starts so, and fails on the formula


def evolution(t, levels=2):
    """Level k holds a share that grows with k, and all of it is in the last at t = 0."""
    shares = np.arange(levels) / sum(range(levels)) * t[:, None] / 2
    shares[:, -1] += 1 - t / 2
    return machines.Evolution(t, shares[:, None] * np.eye(levels), {"hot": 3 * t, BATH: -2 * t}, t < 2)


def flows(hot=5.0, cold=-3.0, converged=True):
    currents, betas = (
        {BATH: np.array(cold), "hot": np.array(hot)},
        {BATH: np.array(1.0), "hot": np.array(0.1)},
    )
    return machines.Flows(
        None, currents, np.array(hot + cold), None, np.array(converged), np.array(0.0), betas
    )


@pytest.fixture(scope="module")
def results():
    run = lab.simulate("always-on", DEVICE)
    t = np.array([2.0, 0.0, 1.0])
    return {
        "sweep": oj.sweep("always-on", s=[1.0, 2.0]),
        "comparison": oj.compare(DEVICE),
        "variation": lab.vary(DEVICE, {"drive.rabi": "1kHz:10MHz:200"}),
        "simulation": run,
        "trajectory": oj.dynamics.Trajectory(t, None, t[:, None] / 4, t, 3 * t, -2 * t, t, t),
        "evolution": evolution(t),
        "flows": flows(),
    }


@pytest.mark.parametrize("kind", PANELS)
def test_a_figure_is_returned_and_saved_and_no_setting_changes(results, kind, tmp_path):
    before = dict(matplotlib.rcParams)
    figure = oj.plot(results[kind], tmp_path / "picture.svg")
    assert (isinstance(figure, Figure), len(figure.axes)) == (True, PANELS[kind])
    assert ElementTree.parse(tmp_path / "picture.svg").getroot().tag.endswith("svg")
    assert dict(matplotlib.rcParams) == before


@pytest.mark.parametrize("kind", PANELS)
def test_the_users_axes_are_filled_and_their_neighbours_left_alone(results, kind):
    for count in {1, PANELS[kind]}:
        figure = Figure()
        *given, other = figure.subplots(count + 1)
        assert oj.plot(results[kind], ax=given if count > 1 else given[0]) is figure
        assert [axes.has_data() for axes in figure.axes] == [True] * count + [False]
        assert (figure.get_suptitle(), figure.legends, other.get_xscale()) == ("", [], "linear")


def test_a_trajectory_is_drawn_in_the_order_of_time(results):
    upper, lower = oj.plot(results["trajectory"]).axes
    assert upper.lines[0].get_xydata().tolist() == [[0, 0], [1, 0.25], [2, 0.5]]
    assert {line.get_label(): line.get_ydata()[-1] for line in lower.lines[1:]} == {
        "heat from hot bath": 6,
        "work delivered": 2,
        "heat from cold bath": -4,
    }


def test_an_evolution_shows_each_bath_and_the_times_that_did_not_converge(results):
    upper, lower = oj.plot(results["evolution"]).axes
    assert {line.get_label(): line.get_ydata().tolist() for line in lower.lines[1:]} == {
        "heat from hot": [0, 3, 6],
        f"heat from {BATH}": [0, -2, -4],
    }
    assert [text.get_text() for text in lower.get_legend().texts] == ["heat from hot", f"heat from {BATH}"]
    assert (upper.lines[-1].get_label(), upper.lines[-1].get_xdata().tolist()) == ("not converged", [2])


@pytest.mark.filterwarnings("error")
def test_of_many_levels_all_are_drawn_and_the_fullest_are_named():
    run = evolution(np.array([1.0, 0.0]), levels=36)._replace(heat={})
    upper, _ = oj.plot(run).axes
    assert [text.get_text() for text in upper.get_legend().texts] == [
        *(f"level {k}" for k in range(29, 36)),
        "other levels",
    ]
    np.testing.assert_allclose(sum(line.get_ydata() for line in upper.lines), 1)
    assert upper.lines[6].get_xydata()[0].tolist() == [0, 1]


@pytest.mark.parametrize(
    ("case", "title"),
    [
        ((5.0, -3.0), "Engine, efficiency 0.4"),
        ((-5.0, 3.0), "Refrigerator, coefficient of performance 1.5"),
        ((-5.0, -3.0), "Heater"),
        ((5.0, -3.0, False), "Not converged"),
    ],
)
def test_flows_are_bars_from_the_hottest_bath_to_the_power(case, title):
    (axes,) = oj.plot(flows(*case)).axes
    assert [bar.get_width() for bar in axes.patches] == [*case[:2], sum(case[:2])]
    names = [text.get_text() for text in axes.get_yticklabels()]
    assert names == ["heat from hot", f"heat from {BATH}", "power delivered"]
    assert axes.get_title("left") == title


def test_a_notebook_shows_the_figure_without_pyplot(results):
    assert oj.plot(results["comparison"])._repr_png_().startswith(b"\x89PNG")


def test_refusals(results, tmp_path):
    with pytest.raises(TypeError, match=r"cannot plot a dict.*sweep or comparison"):
        oj.plot({})
    with pytest.raises(TypeError, match="ax is a Figure"):
        oj.plot(results["sweep"], ax=Figure())
    with pytest.raises(ValueError, match="has only 1"):
        oj.plot(results["comparison"], ax=Figure().subplots(2))
    with pytest.raises(ValueError, match="must end in"):
        oj.plot(results["sweep"], tmp_path / "picture.doc")
    with pytest.raises(ValueError, match=r"flows of shape \(2,\); give one machine"):
        oj.plot(flows(np.ones(2), np.ones(2)))
    with pytest.raises(ValueError, match=r"evolution of shape \(1, 3\); give one machine"):
        oj.plot(results["evolution"]._replace(states=results["evolution"].states[None]))
    with pytest.raises(ValueError, match="nothing to draw"):
        oj.plot(dataclasses.replace(results["comparison"], engines={}))


@pytest.mark.parametrize("kind", ["comparison", "variation", "simulation"])
def test_a_notebook_shows_tables_in_which_a_name_stays_text(results, kind):
    page = ElementTree.fromstring(results[kind]._repr_html_())
    assert {element.tag for element in page.iter()} == {"div", "table", "tr", "th", "td"}
    assert page[0].text == NAME
    assert "always-on" in [cell.text for cell in page.iter("td")]
    assert any(cell.text.startswith("T*") for cell in page.iter("th") if cell.text)

"""The solver for the paper's engines and the one for any machine check each other."""

import numpy as np
import pytest

from ottojax import dynamics, machines
from tests.dynamics import cases


def both(name):
    model = cases.model(name)
    return model, dynamics.to_strokes(model, cases.SETTINGS[name][2].get("spectra"))


@pytest.mark.slow
@pytest.mark.parametrize("name", cases.SETTINGS)
def test_limit_cycle(name):
    model, strokes = both(name)
    own, flows = dynamics.limit_cycle(model), machines.limit_cycle(strokes)
    assert flows.converged
    found = flows.currents["hot"], flows.currents["cold"], flows.power, flows.entropy_rate
    np.testing.assert_allclose(
        found, (own.current_hot, own.current_cold, own.power, own.entropy_rate), rtol=1e-11
    )
    np.testing.assert_allclose(flows.state, own.state, rtol=0, atol=1e-13)


def test_evolve():
    model, strokes = both("on-off")
    times, start = np.linspace(0, 30, cases.TIMES), cases.random_state(np.random.default_rng(0), 4, 2)
    own, run = dynamics.evolve(model, times, start), machines.evolve(strokes, times, start)
    np.testing.assert_allclose(run.states, own.states, rtol=0, atol=1e-13)
    np.testing.assert_allclose([run.heat["hot"], run.heat["cold"]], [own.heat_hot, own.heat_cold], atol=1e-12)


def test_spectra_cannot_be_left_out():
    with pytest.raises(ValueError, match="needs the spectra and sidebands that this model was built with"):
        dynamics.to_strokes(cases.model("broad floquet"))

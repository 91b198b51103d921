"""Why a result has not converged, whether its equation applies, and how it carries both."""

import copy
import math
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ottojax import machines
from ottojax.machines import NUMBER, SIGMA_X, SIGMA_Z, Bath, Evolution, Flows, Status, Stroke
from tests.machines.cases import N1, N2, X1, X2, driven, otto, solve, two_baths

PAIR = N1 + 0.6 * N2 + 0.3 * X1 @ X2


def qubit(unit=1.0, betas=(1, 2), rates=(1.0, 3.0)):
    return two_baths(unit * NUMBER, (SIGMA_X, SIGMA_X), np.divide(betas, unit), rates)


@pytest.mark.parametrize(
    ("strokes", "words"),
    [
        (two_baths(PAIR), "converged"),
        (two_baths(N1 + N2, (X1 + X2, X1 + X2)), "not unique"),
        (two_baths(PAIR, rates=(0, 0)), "not unique"),
        (two_baths(PAIR, rates=(1, 1e-9)), "too stiff"),
        (two_baths(PAIR, betas=(np.nan, 1)), "bad input"),
        (two_baths(PAIR, betas=(2000, 3000)), "underflow"),
        (two_baths(PAIR, betas=(2000, 2000)), "converged"),
        (two_baths(PAIR * 1e-160, betas=(1e160, 2e160)), "underflow"),
        (two_baths(PAIR * 1e160, betas=(1e-160, 2e-160)), "overflow"),
        (otto(rates=(0, 0)), "not unique"),
        (otto(durations=(1e10, 1e10)), "too stiff"),
        (otto(durations=(1e30, 1e30)), "too stiff"),
        (otto(gaps=(5e-160, 3e-160), betas=(1e159, 1e160)), "underflow"),
    ],
)
def test_the_cause_is_named(strokes, words):
    flows = solve(strokes)
    assert (str(flows.status), flows.converged) == (words, words == "converged")
    assert bool(flows.status.advice) != flows.converged


def test_too_few_steps_are_named():
    flows = machines.limit_cycle(driven(1.0, wave=3.0, omega=1e7), noise=True, max_steps=8192)
    assert flows.status == "not resolved"
    assert "max_steps" in repr(flows.status)


def test_a_variance_that_underflows_in_float32():
    assert solve(qubit(3e-24, rates=(1e5, 3e5)), np.float32).status == "underflow"
    # The square of the gap underflows here too, but not the variance, which goes as that times the rates.
    small, plain = solve(qubit(3e-24, rates=(1e15, 3e15)), np.float32), solve(qubit(), np.float32)
    assert small.converged
    assert small.variances["hot"] == pytest.approx(9e-33 * float(plain.variances["hot"]), rel=1e-5, abs=0)


@pytest.mark.parametrize(("beta", "dtype"), [(80, np.float32), (6000, np.float64)])
def test_dephasing_by_a_rate_that_is_noise_near_zero(beta, dtype):
    bath = Bath("b", beta, SIGMA_Z.astype(dtype), lambda w: 0.01 * w * (1 + 2 / (jnp.exp(beta * w) - 1)))
    run = machines.evolve(Stroke(math.inf, NUMBER.astype(dtype), bath), beta / 0.02, np.full((2, 2), 0.5))
    assert abs(run.states[0, 1]) == pytest.approx(0.5 / math.e, rel=1e-3 if dtype == np.float32 else 1e-9)


def test_each_point_of_a_grid_has_its_own_status_and_ratio():
    def point(coupling, mix, rate):
        return machines.limit_cycle(
            two_baths(N1 + N2 + coupling * X1 @ X2, (X1 + mix * X2, X2 + mix * X1), rates=(rate, rate))
        )

    points = np.array([[0.4, 0, 0.01], [1e-4, 0, 0.1], [0, 1, 0.1], [0.4, 0, -1]])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        flows = jax.jit(jax.vmap(point))(*points.T)
    assert flows.status.text.tolist() == ["converged", "converged", "not unique", "bad input"]
    assert [str(status) for status in flows.status[2:]] == ["not unique", "bad input"]
    assert (flows.secular_ratio[:2] > 0.25).tolist() == [False, True]
    assert jax.jit(lambda flows: flows.status == "not unique")(flows).tolist() == [False, False, True, False]
    assert "not unique" in flows._repr_html_()


def test_close_gaps_get_one_warning_that_names_them():
    with pytest.warns(
        machines.SecularWarning, match=r"gaps 0\.9999 and 1\.0001 at the rate 0\.1\."
    ) as caught:
        flows = solve(two_baths(N1 + N2 + 1e-4 * X1 @ X2))
    assert [warning.filename.endswith("cases.py") for warning in caught] == [True]
    assert flows.converged
    assert flows.currents["hot"] == pytest.approx(5.43e-3, abs=5e-6)


@pytest.mark.filterwarnings("error")
def test_separated_and_equal_gaps_get_none():
    for strokes in (two_baths(PAIR), two_baths(N1 + N2), otto(rates=(50, 50))):
        assert solve(strokes).secular_ratio < 0.25


def test_results_unpack_as_they_did_and_keep_their_status():
    flows = solve(two_baths(PAIR, rates=(0, 0)))
    _state, _currents, _power, _entropy, converged, _error, _betas, _variances, _of_power = flows
    assert not converged
    copies = [pickle.loads(pickle.dumps(flows)), copy.deepcopy(flows), jax.jit(lambda x: x)(flows)]
    for other in [*copies, flows._replace(error=1.0)]:
        assert (type(other), len(other), str(other.status)) == (Flows, 9, "not unique")
    by_hand = Flows(*flows)
    assert by_hand.status == "not converged"
    assert jax.tree.structure(by_hand) == jax.tree.structure(flows)
    assert len(Evolution(0.0, np.eye(2), {}, True)) == 4


def test_a_notebook_shows_a_table_in_which_names_stay_text():
    baths = [Bath("<b>hot", 0.5, X1 + 0j, 0.1), Bath("cold", 1.0, X2 + 0j, 0.1)]
    flows = solve(Stroke(math.inf, PAIR, baths))
    assert all(
        part in flows._repr_html_() for part in ("&lt;b&gt;hot", "conductor", "converged", "0.00202587")
    )
    assert "<b>hot" not in flows._repr_html_()
    assert all(part in repr(flows) for part in ("<b>hot", "conductor", "converged", "0.00202587"))
    assert "power" in repr(jax.eval_shape(lambda x: x, flows))


def test_a_status_compares_with_words_and_codes():
    assert Status("too stiff") == Status(4) == "too stiff"
    assert np.asarray(Status([0, 3])).tolist() == [0, 3]
    with pytest.raises(ValueError, match="'stiff' is not a status"):
        _ = Status(0) == "stiff"

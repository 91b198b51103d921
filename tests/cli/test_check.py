"""`ottojax check`, with a second CPU device in the place of a GPU."""

import jax
import jax.numpy as jnp
import pytest

from ottojax.grids.check.cases import CASES, Case


def results(out):
    return [line.split("  ")[-1].strip() for line in map(str.rstrip, out.splitlines()) if " float" in line][
        1:
    ]


def test_a_second_device_agrees(cli, monkeypatch):
    monkeypatch.setitem(CASES, "on-off", CASES["on-off"]._replace(points=1024))
    with jax.default_device(jax.devices()[1]):
        status, out, _ = cli("check", "--only", "on-off")
    assert (status, results(out)) == (0, ["ok", "ok"])
    assert f"Device: {jax.devices()[1]}" in out
    assert "nothing was run on a GPU" in out


def test_an_eager_case_is_called_outside_jit(cli, monkeypatch):
    places = []

    def function(u, v):
        places.append(u.devices())  # a tracer has none
        return case.function(u, v)

    case = CASES["eager four-stroke"]
    monkeypatch.setitem(CASES, "eager four-stroke", case._replace(function=function, points=8))
    status, out, _ = cli("check", "--device", "cpu:1", "--only", "eager four-stroke")
    assert (status, results(out)) == (0, ["ok", "ok"])
    assert (places[0], places[-1]) == tuple({device} for device in jax.devices())


def refuse(x):
    raise RuntimeError("no kernel for this\nand more")


@pytest.mark.parametrize(
    ("spoil", "expected"),
    [
        (lambda x: (x.at[5].mul(1 + 1e-6), x > 0), ["mismatch", "ok"]),
        (lambda x: (x.at[5].set(jnp.nan), x > 0), ["mismatch", "mismatch"]),
        (lambda x: (x, jnp.arange(8) > 1), ["2 points did not converge"] * 2),
        (refuse, ["failed: no kernel for this"] * 2),
    ],
)
def test_a_device_that_differs_is_an_error(cli, monkeypatch, spoil, expected):
    def function(u, v):
        x = 1 + u * v
        values, converged = spoil(x) if jax.default_device.value == jax.devices()[1] else (x, x > 0)
        return [values], converged

    monkeypatch.setitem(CASES, "product", Case(function, 8))
    status, out, _ = cli("check", "--device", "cpu:1", "--only", "product")
    assert (status, results(out)) == (1, expected)


@pytest.mark.parametrize(
    ("flags", "message"),
    [(("--device", "cpu:7"), "JAX has cpu:0 to cpu:1"), (("--only", "diesel"), "not one of 'four-stroke'")],
)
def test_bad_flags(cli, flags, message):
    status, _, error = cli("check", *flags)
    assert status == 2
    assert message in error

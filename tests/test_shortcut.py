"""A call like an earlier one takes a short path, and loses no check by it."""

import math

import numpy as np
import pytest
from support import LOWERINGS, calls_to, example, load


@pytest.fixture(params=LOWERINGS)
def cart(request):
    module = load(example("cart"), lowering=request.param)
    module.API._shortcuts.clear()
    return module


def arguments(rows=5):
    rng = np.random.default_rng(rows)
    options = {
        "u": rng.normal(size=(rows, 1)),
        "x0": rng.normal(size=2),
        "P0": np.eye(2),
    }
    return options | {"z": rng.normal(size=(rows, 1)), "params": {"q": 0.3}, "dt": 0.2}


def test_the_short_path_gives_the_same_results(cart, monkeypatch):
    keep = ("P", "loglik", "nis", "innovation")
    first = cart.filter(**arguments(), keep=keep)
    kept, batches = first.x.copy(), calls_to(monkeypatch, cart.Batch, "__init__")
    short = cart.filter(**arguments(9), keep=keep)
    assert not batches
    full = cart.filter(**arguments(9) | {"z": arguments(9)["z"].tolist()}, keep=keep)
    assert batches and vars(short).keys() == vars(full).keys()
    for name, value in vars(full).items():
        assert type(getattr(short, name)) is type(value)
        np.testing.assert_array_equal(getattr(short, name), value)
    np.testing.assert_array_equal(first.x, kept)


def test_an_argument_that_was_changed_in_place_is_seen(cart):
    given = arguments()
    logliks = {cart.filter(**given).loglik}
    for change in (
        lambda: given["P0"].fill(1),
        lambda: given["x0"].fill(3),
        lambda: given["params"].update(q=2.0),
    ):
        change()
        logliks.add(found := cart.filter(**given).loglik)
        assert found == cart.filter(**given | {"z": given["z"].tolist()}).loglik
    assert len(logliks) == 4


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("z", np.array([[0], [0], [math.inf], [0], [0]]), "inf in row 2"),
        ("z", np.zeros((5, 2)), "z must have shape"),
        ("u", np.full((5, 1), math.nan), "u must be finite"),
        ("u", np.zeros((4, 1)), "u must have shape"),
        ("u", None, "u is missing"),
        ("x0", np.array([0, math.nan]), "x0 must be finite"),
        ("P0", -np.eye(2), "negative variance"),
        ("params", {"qq": 0.3}, "did you mean"),
        ("dt", -0.2, "not negative"),
    ],
)
def test_no_check_is_lost(cart, name, value, message):
    cart.filter(**arguments())
    with pytest.raises(ValueError, match=message):
        cart.filter(**arguments() | {name: value})

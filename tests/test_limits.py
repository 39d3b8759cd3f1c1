"""Each size in docs/limits.md is refused by name when the model is declared."""

import numpy as np
import pytest
import sympy as sp
from support import ROOT

from kfgen import IMM, Model, ModelError, Rotation, Sensor, interp, series
from kfgen.model import limits

x = sp.Symbol("x")


def still(states=(x,), **options):
    sensor = Sensor("s", {"z": x}, R=1, **options)
    return Model("m", states=states, transition=states, Q=1, sensors=[sensor])


def mixed(count, mode):
    modes = {f"m{i}": mode for i in range(count)}
    return IMM("mixed", modes=modes, switching=np.eye(count))


@pytest.mark.parametrize(
    ("declare", "limit"),
    [
        (lambda: series.seasonal(10**7).model("m"), "300"),
        (lambda: series.arima(1, 1, 1, seasonal=(1, 1, 1, 10**6)).model("m"), "300"),
        (lambda: series.regression([f"u{i}" for i in range(1001)]), "1000"),
        (lambda: still([x, *(Rotation(f"q{i}") for i in range(75))]), "300"),
        (lambda: still(gate=0.99, patience=10**6 + 1), "1,000,000"),
        (lambda: mixed(17, still()), "16"),
        (lambda: mixed(11, still([x, *sp.symbols("y:10")])), "120"),
        (lambda: interp(x, np.arange(100_001), np.arange(100_001)), "100,000"),
    ],
)
def test_too_large(declare, limit):
    with pytest.raises(ModelError, match=limit):
        declare()


def test_the_manual_gives_each_size():
    manual = (ROOT / "docs" / "limits.md").read_text()
    sizes = [size for name, size in vars(limits).items() if name.startswith("MAX_")]
    assert sizes and all(f"| {size:,} |" in manual for size in sizes)

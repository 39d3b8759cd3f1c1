"""Arguments that are valid but may not mean what they seem to get a warning."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from support import assert_close, load

import kfgen
from kfgen import Model, Sensor

pytestmark = pytest.mark.filterwarnings("error")
x, u, r = sp.symbols("x u r")
DATES = pd.date_range("2024-03-01", periods=6, freq="h")


@pytest.fixture(scope="module")
def tide():
    h = x * sp.cos(kfgen.t / 9000) + u
    sensors = [Sensor("s", {"a": h, "b": h}, R=r)]
    return Model(
        "tide",
        states=[x],
        inputs=[u],
        params={r: 1},
        transition=[x],
        Q=0,
        sensors=sensors,
    )


def test_indexes_that_disagree(tide):
    module, rng = load(tide), np.random.default_rng(0)
    z = pd.DataFrame(rng.normal(size=(6, 2)), DATES, ["a", "b"])
    inputs = pd.Series(rng.normal(size=6), DATES)
    wanted = module.filter(z.to_numpy(), u=inputs.to_numpy()).x
    for same in (inputs, inputs.reset_index(drop=True), {"u": inputs}):
        assert_close(module.filter(z, u=same).x, wanted)
    for name, arguments in {
        "u": {"z": z, "u": inputs[::-1]},
        r"u\['u'\]": {"z": z, "u": {"u": inputs.shift(1, freq="h")}},
        r"z\['b'\]": {"z": {"a": z.a, "b": z.b[::-1]}, "u": inputs.to_numpy()},
        "t": {"z": z, "u": inputs, "t": pd.Series(np.arange(6), DATES[::-1])},
    }.items():
        with pytest.warns(UserWarning, match=f"the index of {name} is not") as said:
            module.smooth(**arguments)
        assert said[0].filename == __file__
    with pytest.warns(UserWarning, match="the index of u"):
        kfgen.fit(tide, z, u=inputs[::-1])


def test_a_run_that_goes_on_with_dates(tide):
    module, z, seconds = load(tide), np.ones((6, 2)), 3600.0 * np.arange(6)
    whole = module.filter(z, u=np.zeros(6), t=DATES, x0=[0])
    later = {"u": np.zeros(3), "x0": whole.x[2], "P0": whole.P[2]}
    with pytest.warns(UserWarning, match="kfgen.t starts at 0"):
        module.filter(z[3:], t=DATES[3:], t0=DATES[2], **later)
    with pytest.warns(UserWarning, match="kfgen.t starts at 0"):
        module.forecast(3, t=DATES[3:], t0=DATES[2], **later)
    assert_close(
        module.filter(z[3:], t=seconds[3:], t0=seconds[2], **later).x, whole.x[3:]
    )


def test_a_forecast_with_no_t0_and_times_that_are_periods():
    module = load(Model.linear("walk", F=1, H=1, Q=kfgen.dt, R=1, P0=0))
    with pytest.warns(UserWarning, match="pass the time of x0 as t0"):
        module.forecast(2, t=[1, 2])
    months = pd.period_range("2023-01", periods=4, freq="M")
    for times in (months[1:], pd.Series(months[1:]), list(months[1:])):
        found = module.forecast(3, t=times, t0=months[0])
        assert_close(found.P.ravel(), 86400 * np.cumsum([31, 28, 31]))


def test_degrees_are_not_radians():
    sensor = Sensor("compass", {"course": x}, R=0.01, angles=["course"])
    module = load(Model("boat", states=[x], transition=[x], Q=0.01, sensors=[sensor]))
    noise = np.random.default_rng(0).normal(size=300)
    turning = np.linspace(0, 1500, 300)
    for radians in (np.radians(turning + noise), np.radians(turning % 360)):
        module.filter(radians)
        live = module.Filter()
        assert all(live.step(angle) for angle in radians)
    for degrees in (turning % 360, turning % 360 - 180, turning, 40 + 0.01 * noise):
        with pytest.warns(UserWarning, match="'course' reads .* degrees"):
            module.filter_many([degrees] * 2)
    live = module.Filter(P0=0.01)
    with pytest.warns(UserWarning, match="'course' reads 90, which looks like degrees"):
        assert live.step(90.0)


def compass(wraps=("a",), gate=None, x0=0):
    sensor = Sensor("s", {"a": x + 0.1}, R=1, angles=wraps, gate=gate)
    options = {"transition": [x], "Q": kfgen.dt, "angles": [x], "x0": x0}
    return Model("compass", states=[x], sensors=[sensor], **options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"gate": 0.01}, "did you mean 0.99"),
        ({"wraps": ()}, r"angles=\['a'\]"),
        ({"x0": 90}, "looks like degrees"),
    ],
)
def test_slips_in_a_model(options, words):
    with pytest.warns(UserWarning, match=words):
        compass(**options)


def test_stamps_in_nanoseconds(numpy_machine):
    module, seconds = load(compass()), 1.7e9 + np.arange(5) / 100
    module.filter(np.zeros(5), t=seconds)
    with pytest.warns(Warning, match="nanoseconds"):
        module.filter(np.zeros(5), t=seconds * 1e9)
    live = module.Filter()
    live.observe(seconds[0] * 1e9, 0.0)
    with pytest.warns(Warning, match="nanoseconds"):
        live.observe(seconds[1] * 1e9, 0.0)

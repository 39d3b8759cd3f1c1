"""`fit_many` gives each series what `fit` gives it alone."""

import json

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from running import command
from support import assert_close, calls_to

import kfgen
from kfgen import Model, Sensor, dt
from kfgen.series import arima, constant, noise, trend
from kfgen.tools import loaded
from kfgen.tools.fitting import many

TREND = (trend() + noise()).model("local")
COUNT, ROWS = 70, 90


def assert_as_alone(model, z, fits, chosen, **options):
    for i in chosen:
        own = {k: v[i] if np.ndim(v) == 2 else v for k, v in options.items()}
        alone = kfgen.fit(model, z[i], **own)
        assert fits.loglik[i] == pytest.approx(alone.loglik, abs=1e-6)
        assert (fits.aic[i], fits.bic[i]) == pytest.approx(
            (alone.aic, alone.bic), abs=1e-5
        )
        assert (fits.at_bound[i], fits.notes[i]) == (alone.at_bound, alone.notes)
        assert fits.converged[i] and not fits.failed[i]
        for name, error in alone.stderr.items():
            assert fits.stderr[name][i] == pytest.approx(error, 0.01, nan_ok=True)
            assert not abs(fits.params[name][i] - alone.params[name]) > 1e-3 * error


@pytest.fixture
def left_alone(monkeypatch):
    return calls_to(monkeypatch, many, "fit_pooled")


@pytest.fixture(scope="module")
def trends():
    """In units of all sizes, with gaps, a late start, and four that have no fit."""
    rng = np.random.default_rng(0)
    steps, bends, noises = rng.normal(size=(3, COUNT, ROWS))
    z = (0.5 * steps + 0.05 * bends.cumsum(axis=1)).cumsum(axis=1) + noises
    z *= 10.0 ** rng.integers(-6, 7, (COUNT, 1))
    z[::2, 20:][rng.random((COUNT // 2, ROWS - 20)) < 0.1] = np.nan
    z[1, :30], z[10], z[11, 2:], z[12, 5], z[13] = np.nan, np.nan, np.nan, np.inf, 7.0
    return z


def test_trends_in_lanes(trends, left_alone):
    clean = np.delete(trends, [10, 11, 12, 13], axis=0)
    fits = kfgen.fit_many(TREND, clean, threads=2)
    assert len(left_alone) <= 1
    assert_as_alone(TREND, clean, fits, range(len(clean)))
    assert {(), ("slope_variance",)} <= set(fits.at_bound)
    module = loaded.differentiable(TREND, None)
    batch = loaded.checked_batch(module, clean[..., None], True, {})
    each = loaded.objectives(module, batch, range(3), {}, 0, 1)
    assert each.split[1] > 1
    series, at = np.arange(len(clean)), np.transpose([*fits.params.values()]) * 2
    assert_close(each.totals(series, at)[:, 0, 0], each.alone(series, at)[:, 0, 0])


def test_a_series_that_fails_stops_no_other(trends):
    months = pd.period_range("2000-01", periods=ROWS, freq="M")
    table = pd.DataFrame(trends[8:16].T, months, list("abcdefgh"))
    fits = kfgen.fit_many(TREND, table)
    assert list(fits.failed[:5]) == [False, False, True, True, True]
    assert not fits.converged[2:6].any() and np.isnan(fits.loglik[2:5]).all()
    for notes, words in zip(
        fits.notes[2:], ("no reading", "takes all 2", "inf"), strict=False
    ):
        assert words in notes[0]
    assert_as_alone(TREND, trends[8:16], fits, [0, 1, 6, 7])
    assert "8 series: 4 converged" in repr(fits)
    assert fits.to_pandas().loc["c", ["level_variance", "loglik"]].isna().all()

    ahead, alone = fits.forecast(3), kfgen.fit(TREND, table["h"]).forecast(3)
    assert ahead.loc["h"].index.equals(alone.index)
    assert_close(ahead.loc["h"], alone, 1e-5)
    assert ahead.loc["e"].isna().all(axis=None)
    with pytest.raises(ValueError, match="params names 'nope'"):
        kfgen.fit_many(TREND, table, params={"nope": 1})
    assert kfgen.fit_many(TREND, np.zeros((0, 5, 1))).loglik.shape == (0,)


def test_autoregressions_in_lanes(left_alone):
    model, rng = (arima(2, 0, 0) + constant()).model("ar"), np.random.default_rng(1)
    z = rng.normal(size=(COUNT, ROWS))
    for k in range(2, ROWS):
        z[:, k] += 1.1 * z[:, k - 1] - 0.5 * z[:, k - 2]
    z[:, 40], z = np.nan, z + rng.normal(scale=1e4, size=(COUNT, 1))
    fits = kfgen.fit_many(model, z)
    assert not left_alone
    assert_as_alone(model, z, fits, range(0, COUNT, 7))


def test_a_model_of_ones_own_with_inputs_steps_and_burn(left_alone):
    x, push, rate, gain, q, sd = sp.symbols("x push rate gain q sd")
    model = Model(
        "leak",
        states=x,
        inputs=push,
        transition=sp.exp(-rate * dt) * x + gain * push,
        Q=q * dt,
        sensors=Sensor("s", {"y": x}, R=sd**2),
        params={rate: 0.2, gain: 1.0, q: 1.0, sd: 1.0},
    )
    rng = np.random.default_rng(2)
    u, steps = rng.normal(size=(6, 300)), rng.uniform(0.5, 2, (6, 300))
    x, z = np.zeros(6), np.zeros((6, 300))
    for k in range(300):
        x = np.exp(-0.1 * steps[:, k]) * x + 40 * u[:, k]
        x += rng.normal(scale=20 * steps[:, k] ** 0.5)
        z[:, k] = x + rng.normal(scale=30, size=6)
    fits = kfgen.fit_many(model, z, u=u, dt=steps, burn=2)
    assert not left_alone
    assert_as_alone(model, z, fits, range(6), u=u, dt=steps, burn=2)


def test_on_dask(trends):
    da = pytest.importorskip("dask.array")
    z = trends[6:12]
    lazy = kfgen.dask.fit_many(TREND, da.from_array(z, (4, 50)))
    fits, expected = lazy.compute(scheduler="threads"), kfgen.fit_many(TREND, z)
    assert_close(fits.loglik, expected.loglik)
    assert list(fits.notes) == list(expected.notes) and fits.failed[-2:].all()
    assert lazy.params["noise_variance"].shape == (6,)
    with pytest.raises(ValueError, match="free names 'nope'"):
        kfgen.dask.fit_many(TREND, z, free="nope")


def test_fit_each_and_run_from_the_command_line(trends, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.py").write_text(
        "from kfgen.series import *\nlocal = (trend() + noise()).model('local')\n"
    )
    days = pd.date_range("2024-01-01", periods=ROWS)
    series = {"b": trends[0], "007": trends[2, :80], "none": trends[10], "a": trends[3]}
    parts = [
        pd.DataFrame({"id": k, "day": days[: len(v)], "y": v})
        for k, v in series.items()
    ]
    pd.concat(parts).to_csv("d.csv", index=False)
    common = "m.py", "d.csv", "--time", "day", "--by", "id"
    done = command("fit", *common, "--each")
    assert not done.error and "series 'none': It has no reading" in done.err
    saved = json.loads((tmp_path / "local.params.json").read_text())
    assert saved["format"] == 2 and list(saved["series"]) == list(series)
    alone = kfgen.fit(TREND, parts[1].set_index("day")["y"])
    assert saved["series"]["007"]["loglik"] == pytest.approx(alone.loglik, abs=1e-6)

    more = "--params", "local.params.json", "--forecast", "4", "-o", "o.csv"
    done = command("run", *common, *more, "--plot", "o.png")
    assert not done.error and "series 'none': the file of --params has none" in done.err
    table = pd.read_csv("o.csv", dtype={"id": str}, parse_dates=["day"]).set_index(
        ["id", "day"]
    )
    ahead = table.loc["007"].iloc[-4:, :4]
    assert list(ahead.index) == list(alone.forecast(4).index)
    assert_close(ahead, alone.forecast(4), 1e-5)
    assert table.loc["none"].isna().all(axis=None)
    assert "name their column with --by" in command("run", *common[:4], *more).error
    assert "--each needs" in command("fit", *common[:4], "--each").error


def test_a_start_that_the_model_cannot_take_is_refused_for_all():
    mode = kfgen.Model.linear("mode", F=1, H=1, Q=1, R=sp.Symbol("r"), params={"r": 1})
    mixed = kfgen.IMM("mixed", modes={"a": mode, "b": mode}, switching=np.eye(2))
    with pytest.raises(ValueError, match="modes P0 must be finite"):
        kfgen.fit_many(mixed, np.ones((2, 9)), P0=np.inf)

"""The parts of `kfgen.series`, and their fits, against published values and a peer."""

import dataclasses
import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.signal
import scipy.stats
from support import ROOT, api_of, assert_close

import kfgen
from kfgen import ModelError, plot
from kfgen.series import (
    arima,
    constant,
    cycle,
    level,
    noise,
    regression,
    seasonal,
    trend,
)
from kfgen.tools.fitting.coordinates import coefficients_of, partials_of
from kfgen.tools.tables.calendars import following

AIRLINE = arima(0, 1, 1, seasonal=(0, 1, 1, 12)).model("airline")
ARMAX = (arima(2, 0, 1) + constant() + regression("price")).model("armax")
CYCLICAL = (level() + cycle() + noise()).model("cyclical")


@pytest.fixture(scope="module")
def sm():
    return pytest.importorskip("statsmodels.api")


def quietly(peer):
    with warnings.catch_warnings(action="ignore"):
        return peer.fit(disp=False, maxiter=500)


def polynomial(coefficients, lag=1):
    whole = np.zeros(len(coefficients) * lag + 1)
    whole[0], whole[lag::lag] = 1, coefficients
    return whole


@pytest.mark.parametrize(
    "orders",
    [
        (2, 0, 1, 0, 0, 0),
        (0, 1, 2, 0, 0, 0),
        (1, 2, 1, 0, 0, 0),
        (1, 0, 0, 1, 0, 1),
        (0, 0, 1, 1, 1, 0),
        (2, 1, 1, 0, 1, 2),
        (0, 1, 0, 0, 0, 0),
    ],
    ids=str,
)
def test_an_arimas_likelihood_is_that_of_its_differences(orders, numpy_machine):
    (p, d, q, P, D, Q), rng = orders, np.random.default_rng(0)
    model = (arima(p, d, q, seasonal=(P, D, Q, 3)) + constant()).model("m")
    params = {symbol.name: rng.uniform(0.1, 0.4) for symbol in model.params}

    def own(stem, count):
        return np.array([params[f"{stem}{i + 1}"] for i in range(count)])

    ar = np.convolve(polynomial(-own("ar", p)), polynomial(-own("seasonal_ar", P), 3))
    ma = np.convolve(polynomial(own("ma", q)), polynomial(own("seasonal_ma", Q), 3))
    w = y = rng.normal(size=16)
    for lag in [1] * d + [3] * D:
        w = w[lag:] - w[:-lag]
    psi = scipy.signal.lfilter(ma, ar, np.eye(1, 500)[0])
    covariance = scipy.linalg.toeplitz(
        [psi[k:] @ psi[: 500 - k] for k in range(len(w))]
    )
    mean = params["drift" if d + D else "constant"]
    law = scipy.stats.multivariate_normal(
        0 * w + mean, params["arima_variance"] * covariance
    )
    found = api_of(model, lowering="looped").filter(y, params=params).loglik
    assert found == pytest.approx(law.logpdf(w), abs=1e-9)


def test_one_part_added_twice_has_one_drift(numpy_machine):
    walk = arima(0, 1, 0)
    module = api_of((walk + walk + constant()).model("m", diffuse=1))
    ahead = module.filter([np.nan] * 3, params={"drift": 2}).x.sum(axis=1)
    assert_close(np.diff(ahead), [2, 2])


def test_structural_parts_are_those_of_statsmodels(sm, numpy_machine):
    parts = (
        trend() + seasonal(4) + seasonal(7.5, harmonics=2) + regression("x") + noise()
    )
    rng, values = np.random.default_rng(0), [0.5, 0.3, 0.1, 0.2, 0.05, 1.5]
    y, x = rng.normal(size=(2, 25))
    waves = [{"period": 7.5, "harmonics": 2}]
    options = {
        "seasonal": 4,
        "freq_seasonal": waves,
        "exog": x,
        "use_exact_diffuse": True,
    }
    peer = sm.tsa.UnobservedComponents(y, "lltrend", **options).smooth(values)
    names = [
        f"{n}_variance" for n in ("noise", "level", "slope", "season4", "season7_5")
    ]
    params = dict(zip([*names, "x_coefficient"], values, strict=True))
    found = api_of(parts.model("m"), lowering="looped").smooth(y, u=x, params=params)
    assert found.loglik == pytest.approx(peer.llf + 9 * np.log(2 * np.pi) / 2, abs=1e-7)
    assert_close(found.x, peer.smoothed_state.T, 1e-7)


def test_every_harmonic_spans_what_the_dummies_do(numpy_machine):
    y, fixed = np.random.default_rng(0).normal(size=14), {"season_variance": 0}
    models = [(level() + seasonal(4, h) + noise()).model("m") for h in (None, 2)]
    found = [
        api_of(m).smooth(y, params=fixed, keep="measurement_noise") for m in models
    ]
    assert found[1].x.shape == (14, 4)
    assert_close(found[1].measurement_noise, found[0].measurement_noise)


def test_a_varying_regression_with_no_noise_is_least_squares(numpy_machine):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(12, 2)), rng.normal(size=12)
    module = api_of((regression(["a", "b"], varying=True) + noise()).model("m"))
    found = module.filter(y, u=X, params={"a_variance": 0, "b_variance": 0})
    assert_close(found.x[-1], np.linalg.lstsq(X, y, rcond=None)[0])


def test_the_airline_model_gives_statas_results(cases):
    y = np.log(pd.read_csv(cases / "airline" / "data.csv", index_col=0).iloc[:, 0])
    fit = kfgen.fit(AIRLINE, y)
    a, b, variance = fit.params.values()
    assert_close([a, b, variance**0.5], [-0.4018324, -0.5569342, 0.0367167], 5e-5)
    assert_close(list(fit.stderr.values())[:2], [0.0896442, 0.0731055], 2e-5)
    assert fit.loglik == pytest.approx(244.69651, abs=5e-5)
    assert fit.bic == pytest.approx(3 * np.log(131) - 2 * fit.loglik)
    ends = fit.forecast(12).loc[["1961-01-01", "1961-12-01"]]
    assert_close(
        ends[["y", "y_sd"]].T, [[6.110186, 6.168025], [0.036717, 0.081573]], 1e-6
    )
    outside = kfgen.fit(AIRLINE, y, params={"ma1": -2.49, "seasonal_ma1": -1.8})
    assert_close(list(outside.params.values()), [a, b, variance], 1e-5)


@pytest.fixture(scope="module")
def sunspots(sm):
    y = sm.datasets.sunspots.load_pandas().data["SUNACTIVITY"]
    index = pd.period_range("1700", periods=len(y), freq="Y", name="year")
    return y.set_axis(index), np.cos(np.arange(len(y) + 5) / 15)


def test_an_armax_is_fitted_and_forecast_as_by_statsmodels(sm, sunspots):
    y, price = sunspots
    fit, X = kfgen.fit(ARMAX, y, u=price[:-5]), sm.add_constant(price)
    peer = sm.tsa.SARIMAX(y, X[:-5], order=(2, 0, 1))
    assert fit.converged and fit.loglik > quietly(peer).llf - 1e-7
    names = "constant", "price_coefficient", "ar1", "ar2", "ma1", "arima_variance"
    same = peer.smooth([fit.params[name] for name in names], cov_type="approx")
    assert (fit.loglik, fit.bic) == pytest.approx((same.llf, same.bic), abs=1e-6)
    assert_close([fit.stderr[name] for name in names] / same.bse, np.ones(6), 1e-3)

    table = fit.forecast(5, u=price[-5:], coverage=0.8)
    expected = same.get_forecast(5, exog=X[-5:])
    assert_close(table, expected.summary_frame(alpha=0.2), 1e-8)
    assert list(table) == ["y", "y_sd", "y_lower", "y_upper"]
    assert table.index.equals(pd.period_range("2009", "2013", freq="Y"))
    with pytest.raises(ValueError, match="pass u, with price in the 5 rows"):
        fit.forecast(5)

    box = sm.stats.acorr_ljungbox(
        same.standardized_forecasts_error[0], [10], model_df=3
    )
    theirs = (
        box.iloc[0],
        same.test_normality(None)[0, :2],
        same.test_heteroskedasticity(None)[0],
    )
    assert_close([test[2:] for test in fit.tests], theirs, 1e-7)
    assert "y: Ljung-Box" in str(fit) and "they are correlated" in str(fit)
    assert json.dumps(dataclasses.asdict(fit))
    assert (
        pickle.loads(pickle.dumps(fit))
        .forecast(5, u=price[-5:], coverage=0.8)
        .equals(table)
    )


def test_a_fixed_or_bounded_coefficient_leaves_the_rest_stationary(sm, sunspots):
    y, price = sunspots[0], sunspots[1][:-5]
    free = [p.name for p in ARMAX.params if p.name != "ar2"]
    fixed = kfgen.fit(ARMAX, y, u=price, free=free, params={"ar2": -0.3})
    peer = sm.tsa.SARIMAX(
        y, sm.add_constant(price), order=(2, 0, 1), enforce_stationarity=True
    )
    names = "constant", "price_coefficient", "ar1", "ar2", "ma1", "arima_variance"
    slopes = peer.score(
        np.array([fixed.params[name] for name in names]), transformed=True
    )
    assert fixed.converged and np.abs(np.delete(slopes, 3)).max() < 1e-3
    bounded = kfgen.fit(ARMAX, y, u=price, bounds={"ar2": (-0.3, None)})
    assert bounded.at_bound == ("ar2",)
    assert bounded.loglik == pytest.approx(fixed.loglik, abs=1e-6)


def test_too_many_differences_end_on_the_circle_and_not_past_it():
    y = np.random.default_rng(1).normal(size=120)
    fit = kfgen.fit(AIRLINE, y)
    assert fit.converged and -1 < fit.params["ma1"] < -0.9
    assert -1 < fit.params["seasonal_ma1"] < -0.7


def test_a_cycle_is_found_among_false_maxima(sunspots, tmp_path):
    y = sunspots[0].copy()
    y.iloc[100:104] = np.nan
    fit = kfgen.fit(CYCLICAL, y)
    assert fit.converged and fit.params["cycle_period"] == pytest.approx(10.6, abs=0.3)
    scaled = kfgen.fit(CYCLICAL, 1e6 * y + 1e9)
    assert scaled.params["cycle_period"] == pytest.approx(
        fit.params["cycle_period"], 1e-4
    )
    parts = fit.parts()
    assert parts.index.equals(y.index)
    total = parts["level"] + parts["cycle"] + parts["noise"]
    assert_close(total.where(y.notna()), y)
    assert parts["cycle_sd"].iloc[102] > 2 * parts["cycle_sd"].iloc[50]

    figure = plot.parts(y, parts, path=tmp_path / "parts.png")
    assert [a.get_ylabel() for a in figure.axes] == [
        "SUNACTIVITY",
        "level",
        "cycle",
        "noise",
    ]
    assert_close(figure.axes[2].lines[0].get_ydata(), parts["cycle"])
    table = fit.forecast(20)
    past, *_, ahead = plot.forecast(y, table).axes[0].lines
    assert_close(ahead.get_ydata(), table["y"])
    assert ahead.get_xdata()[0] - past.get_xdata()[-1] == 366
    with pytest.raises(ValueError, match=r"table must be that of Fit\.forecast"):
        plot.forecast(y, parts)
    with pytest.warns(UserWarning, match="jump or go back at 1804"):
        assert "jump or go back at 1804" in kfgen.fit(CYCLICAL, y.dropna()).notes[0]


def test_a_pure_wave_is_a_cycle_with_no_damping():
    noises = np.random.default_rng(0).normal(size=(2, 300))
    y = (
        3 * np.sin(np.arange(300) * 2 * np.pi / 23)
        + 0.2 * noises[0].cumsum()
        + noises[1]
    )
    fit = kfgen.fit(CYCLICAL, y)
    assert fit.converged and fit.params["cycle_damping"] > 0.999
    assert abs(fit.params["cycle_period"] - 23) < 3 * fit.stderr["cycle_period"] < 0.3


def test_partial_autocorrelations_fill_the_stationary_region():
    partials = np.random.default_rng(0).uniform(-1, 1, (50, 5))
    c, J = coefficients_of(partials)
    assert max(np.abs(np.roots([1, *-own])).max() for own in c) < 1
    assert_close(partials_of(c), partials, 1e-8)
    for k, step in enumerate(np.eye(5)):  # each is linear in each
        assert_close(coefficients_of(partials + step)[0] - c, J[..., k])


@pytest.mark.parametrize(
    ("seen", "expected"),
    [
        (["2024-01-31", "2024-02-29"], ["2024-03-31", "2024-04-30"]),
        (["2023-10", "2024-01", "2024-04"], ["2024-07-01", "2024-10-01"]),
        (
            pd.bdate_range("2024-01-01", "2024-01-12").values,
            ["2024-01-15", "2024-01-16"],
        ),
        (
            ["2024-01-01 10:00", "2024-01-01 10:30"],
            ["2024-01-01 11:00", "2024-01-01 11:30"],
        ),
        (["Oct 2023", "Nov 2023", "Dec 2023"], ["2024-01-01", "2024-02-01"]),
        ([1990, 1995, 2000], [2005, 2010]),
        (["north", "south", "east"], [3, 4]),
    ],
    ids=["month ends", "quarters", "working days", "clock", "names", "years", "words"],
)
def test_the_index_goes_on(seen, expected):
    is_dated = isinstance(expected[0], str)
    assert list(following(seen, 2)) == list(
        pd.to_datetime(expected) if is_dated else expected
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: seasonal(52.18),
            r"needs harmonics, as in seasonal\(52.18, harmonics=3\)",
        ),
        (lambda: seasonal(12, 7), "has 6 harmonics, not 7"),
        (lambda: seasonal("12"), "period must be a number"),
        (lambda: seasonal(365).model("m"), "needs 364 states, and the limit is 300"),
        (lambda: arima(1, -1, 0), "d must be a whole number from 0 up"),
        (lambda: arima(0, 1, 1, seasonal=(0, 1, 1)), r"must be \(P, D, Q, s\)"),
        (lambda: level() + noise, r"call it, as in noise\(\)"),
        (lambda: (level() + trend()).model("m"), "would both hold the series' mean"),
        (lambda: (seasonal(4) + seasonal(4, 1)).model("m"), "have the period 4"),
        (lambda: constant().model("m"), r"has nothing random; add noise\(\)"),
        (lambda: regression([]), "names must name inputs"),
        (lambda: kfgen.build(AIRLINE, ROOT / "none", target="c"), "diffuse=1e6"),
    ],
    ids=map(str, range(12)),
)
def test_refusals(make, message):
    with pytest.raises(ModelError, match=message):
        make()


def test_a_fit_needs_a_model_and_readings_to_spare():
    with pytest.raises(
        ValueError, match=r"not level\(\) \+ noise\(\); call its .model"
    ):
        kfgen.fit(sum([level(), noise()]), [1.0])
    with pytest.raises(ValueError, match="takes all 13 readings"):
        kfgen.fit(AIRLINE, np.arange(13.0))


def test_a_forecast_takes_its_inputs_by_their_dates():
    rng, months = np.random.default_rng(0), pd.period_range("2020-01", None, 43, "M")
    price = pd.Series(rng.normal(size=43), months)
    y = 3 * price[:40] + rng.normal(size=40)
    fit = kfgen.fit((regression("price") + noise()).model("m"), y, u=price[:40])
    wanted = fit.params["price_coefficient"] * price[40:]
    stamped = price.rename("price").to_timestamp()[::-1]
    for u in (price[::-1], stamped, stamped.rename_axis("month").reset_index()):
        assert_close(fit.forecast(3, u=u)["y"], wanted)
    with pytest.raises(ValueError, match="no row for 2023-08"):
        fit.forecast(4, u=price)
    with pytest.warns(UserWarning, match="no row for 2023-05"):
        fit.forecast(3, u=price[:3])


def test_saved_params_forecast_from_new_readings(sm):
    months = pd.date_range("2020-01", periods=40, freq="MS")
    y = pd.Series(np.random.default_rng(0).normal(size=40).cumsum(), months)
    params = {"ma1": -0.4, "seasonal_ma1": -0.6, "arima_variance": 2.0}
    orders = {"order": (0, 1, 1), "seasonal_order": (0, 1, 1, 12)}
    peer = sm.tsa.SARIMAX(y, simple_differencing=True, **orders)
    peer = peer.filter(list(params.values()))
    named = y.set_axis(months.strftime("%b %Y"))
    fit = kfgen.fit(AIRLINE, named, params=params, free=[])
    assert fit.params == params and fit.loglik == pytest.approx(peer.llf, 1e-9)
    wanted = peer.forecast(1) + y.iloc[-1] + y.iloc[-12] - y.iloc[-13]
    pd.testing.assert_series_equal(
        fit.forecast(1)["y"], wanted, False, False, check_names=False, check_freq=False
    )
    both = kfgen.fit_many(AIRLINE, [y, -y], params=params, free=[])
    assert_close(both.forecast(1)["y"], [wanted.item(), -wanted.item()], 1e-9)
    with pytest.warns(UserWarning, match="jump or go back"):
        kfgen.fit(AIRLINE, named.sort_index(), params=params, free=[])


def test_white_noise_differenced_has_its_root_at_the_bound():
    fit = kfgen.fit(arima(0, 1, 1).model("m"), np.random.default_rng(1).normal(size=80))
    (name,) = fit.at_bound
    assert fit.params[name] == pytest.approx(-1, abs=1e-3)

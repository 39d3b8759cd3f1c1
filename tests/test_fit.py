"""Maximum likelihood: the compiled gradient, and the estimates."""

import math

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import sympy as sp
from oracle import JointGaussian, random_case
from support import FORMS, ROOT, assert_close, example, seeds

import kfgen
from kfgen import Model, Sensor, dt
from kfgen.runtime.host.readings import as_readings
from kfgen.tools.loaded import checked_batch, differentiable, objective

NILE = pd.read_csv(ROOT / "examples" / "nile.csv")["volume"].to_numpy(float)
a, b, c = sp.symbols("a b c")
q, r, s = sp.symbols("q r s", positive=True)
x, v = sp.symbols("x v")


def gradient(model, z, form=None, burn=0, **options):
    module = differentiable(model, form)
    batch = checked_batch(module, as_readings(module.MODEL, z, False), False, options)
    free = range(len(model.params))
    return objective(module, batch, free, options, burn, 1)(batch.params[0])


@pytest.mark.parametrize("seed", seeds(5))
def test_gradient_equals_high_precision_differences(seed):
    case = random_case(
        300 + seed, n=7 if seed == 4 else 3, m=2, density=1.0, correlated=seed == 3
    )
    z, u = case.data(5)
    tilt, n = np.round(case.rng.normal(size=case.F.shape), 1), len(case.F)
    model = Model.linear(
        "tilted",
        F=sp.Matrix(case.F) + a * sp.Matrix(tilt),
        H=sp.Matrix(case.H) * b,
        Q=sp.Matrix(case.Q) * c,
        R=sp.Matrix(case.R) * c,
        S=None if case.S is None else sp.Matrix(case.S) * c,
        G=case.G,
        B=case.B,
        x0=b,
        P0=c,
        params={a: 0.0, b: 1.0, c: 1.0},
    )

    def exact(a, b, c):
        S = None if case.S is None else case.S * c
        matrices = case.F + a * tilt, case.H * b, case.Q * c, case.R * c
        start = np.full(n, b), np.eye(n) * c
        return JointGaussian(
            z, *matrices, *start, b=u @ case.B.T, G=case.G, S=S, digits=30
        ).loglik()

    at, h = np.array([0.0, 1.0, 1.0]), 2.0**-12
    differences = [
        (
            8 * (exact(*at + e) - exact(*at - e))
            - exact(*at + 2 * e)
            + exact(*at - 2 * e)
        )
        / (12 * h)
        for e in h * np.eye(3)
    ]
    loglik, slopes = gradient(model, z, FORMS[seed % len(FORMS)], u=u)
    assert_close(loglik, exact(*at))
    assert_close(slopes, differences, 1e-9)


def swinging(**options):
    sensor = Sensor(
        "s",
        {"y": sp.atan2(x, 2 + b) + sp.tanh(v) * sp.exp(b)},
        R=r + x**2 / 9,
        iterations=2,
    )
    return Model(
        "swing",
        states=[x, v],
        params={a: 0.7, b: 0.2, r: 0.3},
        sensors=[sensor],
        Q=[r, 0.1],
        dt=0.2,
        **options,
    )


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (
            lambda: swinging(
                transition=[x + sp.sin(a * v * dt) / v, v * sp.sqrt(a)], x0=[b, 0]
            ),
            {},
        ),
        (lambda: swinging(derivative=[v, -a * sp.sin(x)], substeps=2), {"burn": 3}),
        (
            lambda: swinging(derivative=[v, -a * x - b * v], P0="stationary"),
            {"dt": np.linspace(0.1, 2, 12)},
        ),
        (
            lambda: Model.linear(
                "d",
                F=[[1, a], [0, 1]],
                H=[b, 0],
                Q=[r, 0.1],
                R=r,
                params={a: 0.7, b: 0.9, r: 0.3},
                P0=math.inf,
            ),
            {},
        ),
    ],
    ids=["extended", "runge-kutta", "exponential", "diffuse"],
)
def test_gradient_is_that_of_the_filter(make, options):
    model, z = make(), np.random.default_rng(1).normal(size=12)
    z[4] = np.nan
    module, burn = differentiable(model, None), options.get("burn", 0)

    def loglik(values):
        params = dict(zip(module.PARAMS, values, strict=True))
        return (
            module.filter(z, dt=options.get("dt"), params=params, keep="step_loglik")
            .step_loglik[burn:]
            .sum()
        )

    at, h = np.array(list(module.PARAMS.values())), 1e-4
    differences = [
        (
            8 * (loglik(at + e) - loglik(at - e))
            - loglik(at + 2 * e)
            + loglik(at - 2 * e)
        )
        / (12 * h)
        for e in h * np.eye(3)
    ]
    found, slopes = gradient(model, z, **options)
    assert_close(found, loglik(at))
    assert_close(slopes, differences, 1e-8)


@pytest.fixture(scope="module")
def nile():
    return example("nile")


@pytest.mark.parametrize(
    "off", [(50, 50), (0.02, 0.02), (50, 0.02), (0.02, 50), (1e-6, 1e6), (1e-25, 1)]
)
def test_nile_from_far_off(nile, off):
    guess = {"q": 1469.1 * off[0], "r": 15099 * off[1]}
    found = kfgen.fit(nile, NILE, params=guess, P0=np.inf)
    assert found.converged
    assert found.params == pytest.approx({"q": 1469.1, "r": 15099}, rel=1e-3)
    assert found.loglik == pytest.approx(-632.5456, abs=1e-4)
    assert found.aic == pytest.approx(2 * 2 + 2 * 632.5456, abs=2e-4)
    assert not (found.at_bound or found.unidentified or found.notes)


def test_scale_of_the_data_does_not_matter(nile):
    found = kfgen.fit(nile, NILE * 1e-8, params={"q": 1, "r": 1}, P0=np.inf)
    assert found.params == pytest.approx(
        {"q": 1469.1e-16, "r": 15099e-16}, rel=1e-3, abs=0
    )


def test_free_bounds_and_burn(nile):
    found = kfgen.fit(nile, NILE, bounds={"q": (None, 500)}, P0=np.inf)
    assert (found.params["q"], found.at_bound, found.converged) == (500, ("q",), True)
    assert math.isnan(found.stderr["q"])
    assert "q sits on a bound" in str(found)
    alone = kfgen.fit(nile, NILE, free=["r"], params={"q": 500}, P0=np.inf)
    assert alone.params == pytest.approx(found.params, rel=1e-4)
    assert list(alone.stderr) == ["r"]
    burnt = kfgen.fit(nile, NILE, P0=1e13, burn=1)
    assert burnt.loglik == pytest.approx(-632.5456, abs=1e-4)


def test_trend_and_seasons_agree_with_statsmodels():
    level, slope, s1, s2, s3, irregular = sp.symbols("level slope s1 s2 s3 irregular")
    model = Model(
        "seasonal",
        states=[level, slope, s1, s2, s3],
        params={irregular: 1, q: 1, r: 1, s: 1},
        transition=[level + slope, slope, -s1 - s2 - s3, s1, s2],
        Q=[q, r, s, 0, 0],
        sensors=[Sensor("y", {"y": level + s1}, R=irregular)],
        P0=math.inf,
    )
    truth = {"irregular": 1.0, "q": 0.5, "r": 0.0, "s": 0.1}
    z = differentiable(model, None).simulate(300, seed=4, P0=1, params=truth).z[:, 0]
    z[[20, 21, 150]] = np.nan
    peer = sm.tsa.UnobservedComponents(z, "lltrend", seasonal=4, use_exact_diffuse=True)
    theirs = peer.fit(disp=False, pgtol=1e-10, factr=10, maxiter=500)
    found = kfgen.fit(model, z, start="update")
    assert found.converged
    assert_close(list(found.params.values()), theirs.params, 1e-4)
    # statsmodels also counts 2 pi for each diffuse reading.
    assert found.loglik == pytest.approx(
        theirs.llf + 2.5 * math.log(math.tau), abs=1e-5
    )
    assert found.at_bound == ("r",)
    assert found.params["r"] > 0


def test_arma_agrees_with_statsmodels():
    model = Model.linear(
        "arma",
        F=[[a, 1], [b, 0]],
        G=[1, c],
        H=[1, 0],
        Q=s,
        R=0,
        params={a: 0, b: 0, c: 0, s: 1},
        P0="stationary",
    )
    truth = {"a": 1.2, "b": -0.4, "c": 0.5, "s": 2.0}
    z = differentiable(model, None).simulate(500, seed=0, params=truth).z[:, 0]
    theirs = sm.tsa.SARIMAX(z, order=(2, 0, 1)).fit(
        disp=False, pgtol=1e-10, factr=10, cov_type="approx"
    )
    found = kfgen.fit(model, z, bounds={"c": (-1, 1)})
    assert found.converged
    assert found.loglik == pytest.approx(theirs.llf, abs=1e-6)
    assert_close(list(found.params.values()), theirs.params, 1e-4)
    assert list(found.stderr.values()) == pytest.approx(theirs.bse, rel=1e-3)


def test_pooled_series_recover_a_nonlinear_param():
    model, truth = example("pendulum"), {"length": 1.3, "q": 0.05, "r": 0.004}
    z = (
        differentiable(model, None)
        .simulate(300, runs=30, seed=5, params=truth, P0=1e-3)
        .z
    )
    z[np.random.default_rng(0).random(z.shape) < 0.2] = np.nan
    found = kfgen.fit(model, z, P0=1e-3)
    assert found.converged
    for name, value in truth.items():
        assert abs(found.params[name] - value) < 3 * found.stderr[name] < 0.5 * value


def test_params_that_cannot_be_told_apart():
    model = Model.linear(
        "twins", F=1, H=1, Q=q, R=a + b, params={q: 1e3, a: 5e3, b: 1e3, c: 1}, P0=1e7
    )
    found = kfgen.fit(model, NILE)
    assert found.unidentified == ("a", "b", "c")
    assert found.converged
    assert found.params["a"] + found.params["b"] == pytest.approx(15099, rel=2e-3)
    assert math.isfinite(found.stderr["q"])
    assert "cannot identify a, b, c" in str(found)


def test_invalid_trial_points_do_not_end_the_fit():
    model = Model.linear(
        "tied",
        F=0 * np.eye(2),
        H=np.eye(2),
        Q=0,
        R=[[a, c], [c, b]],
        params={a: 1, b: 1, c: 0},
    )
    z = np.random.default_rng(0).multivariate_normal(
        [0, 0], [[4, 1.99], [1.99, 1]], 400
    )
    found, exact = kfgen.fit(model, z), z.T @ z / len(z)
    assert found.converged
    assert_close(list(found.params.values()), exact.flat[[0, 3, 1]], 1e-5)


def test_gates_leave_outliers_out():
    sensor = Sensor("y", {"y": x}, R=r, gate=0.99999)
    model = Model(
        "gated",
        states=[x],
        transition=[x],
        Q=q,
        params={q: 1e3, r: 1e4},
        sensors=[sensor],
        P0=1e7,
    )
    spiked, holed = NILE.copy(), NILE.copy()
    spiked[60], holed[60] = 1e4, np.nan
    found, wanted = kfgen.fit(model, spiked), kfgen.fit(model, holed)
    assert found.params == pytest.approx(wanted.params, rel=1e-3)
    assert len(found.tests) == len(wanted.tests) > 0
    for test, other in zip(found.tests, wanted.tests, strict=True):
        assert test.p_value == pytest.approx(other.p_value, abs=0.01)
    assert found.notes == ("Readings that the gates left out: 1.",)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": ["qq"]}, "free names 'qq'"),
        ({"bounds": {"q": (2, 1)}}, "bounds of 'q'"),
        ({"bounds": {"q": (-2, -1)}}, "cannot be negative"),
        ({"burn": 100}, "no reading after"),
        ({"params": {"q": 0}}, "first guess"),
        ({"P0": -1}, "P0 has the negative variance"),
    ],
)
def test_bad_options(nile, options, message):
    with pytest.raises(ValueError, match=message):
        kfgen.fit(nile, NILE, **options)

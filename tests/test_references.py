"""Published results, and other people's filters."""

import json
import math

import filterpy.kalman
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import sympy as sp
from oracle import random_case
from support import FORMS, LOWERINGS, ROOT, assert_close, example, load

from kfgen import Model, Sensor


def read(folder, name):
    if name.endswith(".json"):
        return json.loads((folder / name).read_text())
    return pd.read_csv(folder / name)


def linear(matrices, **options):
    given = {name: matrices[name] for name in ("F", "H", "Q", "R", "x0", "P0")}
    return Model.linear("reference", **given | options)


def within(actual, expected, error):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=error)


@pytest.mark.parametrize("form", FORMS)
def test_nile(form):
    module, flow = load(example("nile"), form), read(ROOT / "examples", "nile.csv")
    within(module.filter(flow, start="update").loglik, -641.5856, 5e-5)
    estimate = module.filter(flow, P0=math.inf, keep=("loglik", "nis"))
    within(estimate.loglik, -632.5456, 5e-5)
    assert estimate.x[0] == flow["volume"][0]


@pytest.mark.parametrize("lowering", LOWERINGS)
@pytest.mark.parametrize("form", ["joseph", "standard", "sqrt"])
def test_clark1989(cases, form, lowering):
    folder = cases / "clark1989"
    matrices, data = read(folder, "model.json"), read(folder, "data.csv")
    expected = read(folder, "expected.json")
    from_r = read(folder, "results_clark1989_R.csv")
    module = load(linear(matrices), form, lowering)
    keep = ("loglik", "predictor_gain")
    complete = module.filter(data, start="update", keep=keep)
    gauss = read(folder, "expected_filtered.csv").to_numpy()[:, 1:]
    within(complete.x[16:, [0, 1, 4, 5]], gauss, 5.6e-5)
    within(complete.loglik, expected["loglik_complete"], 2.5e-5)
    within(complete.predictor_gain.sum(axis=(1, 2)), from_r["V1"], 1e-5)
    partial = module.filter(
        data[["z1", "z2_missing"]].to_numpy(), start="update", keep=keep
    )
    within(partial.x @ np.transpose(matrices["F"]), from_r.to_numpy()[:, 1:], 1e-9)
    within(partial.loglik, expected["loglik_missing"], 5e-7)


@pytest.mark.parametrize("form", FORMS)
def test_robot(cases, form):
    folder = cases / "robot"
    matrices, data = read(folder, "model.json"), read(folder, "data.csv")
    x, b = sp.Matrix(sp.symbols("x:5")), sp.Matrix(sp.symbols("b:5"))
    h = sp.Matrix(matrices["H"]) * x + sp.Matrix(matrices["d"])
    sensor = Sensor("s", {"z0": h[0], "z1": h[1]}, R=matrices["R"])
    transition = sp.Matrix(matrices["F"]) * x + b
    model = Model(
        "robot",
        states=x,
        inputs=b,
        transition=transition,
        Q=matrices["Q"],
        sensors=[sensor],
    )
    module = load(model, form)
    for run, name in ((module.filter, "filtered"), (module.smooth, "smoothed")):
        estimate = run(data, u=data, start="update")
        expected = read(folder, f"expected_{name}.csv")
        within(estimate.x, expected.to_numpy()[:, :5], 1e-12)
        assert_close(estimate.P.reshape(-1, 25), expected.to_numpy()[:, 5:], 2e-14)
        within(estimate.loglik, -3189.452518, 1e-6)


def test_kfas_missing(cases):
    folder = cases / "kfas_missing"
    module, data = load(linear(read(folder, "model.json"))), read(folder, "data.csv")
    kfas = read(folder, "results_smoothing_R.csv")
    within(module.filter(data, start="update").x, kfas[["a1", "a2", "a3"]], 5e-10)
    smoothed = module.smooth(data, start="update")
    within(smoothed.x, kfas[["alphahat1", "alphahat2", "alphahat3"]], 2.5e-9)
    within(np.linalg.det(smoothed.P) / kfas["detV"], 1, 2.2e-10)
    within(smoothed.loglik, read(folder, "expected.json")["loglik"], 5e-5)


@pytest.mark.parametrize(
    "name", ["local_level", "local_linear_trend", "local_linear_trend_missing"]
)
def test_kfas_diffuse(cases, name):
    folder = cases / "kfas_diffuse"
    module = load(linear(read(folder, f"model_{name}.json"), P0=math.inf))
    z = read(folder, "data.csv")[name]
    kfas = read(folder, f"results_exact_initial_{name}_R.csv")
    kfas = kfas[:10]  # its last row is a forecast
    filtered = module.filter(z, start="update", keep=("P_prior", "loglik"))
    smoothed = module.smooth(z, start="update")
    within(filtered.x, kfas.filter(like="att_"), 1e-12)
    within(smoothed.x, kfas.filter(like="alphahat_"), 1e-12)
    within(smoothed.P.sum(axis=(1, 2)), kfas["sumV"], 1e-12)
    unknown = kfas["sumPinf"].fillna(0).to_numpy() > 0
    assert (np.isinf(filtered.P_prior).any(axis=(1, 2)) == unknown).all()
    within(filtered.P_prior[~unknown].sum(axis=(1, 2)), kfas["sumP"][~unknown], 1e-12)
    within([filtered.loglik, smoothed.loglik], kfas["llf"][0], 1e-12)


@pytest.fixture(scope="module")
def case():
    case = random_case(11, n=4, m=2, density=1.0)
    case.G, case.Q = None, np.diag([0.3, 0.2, 0.5, 0.1])
    return case


def test_filterpy(case):
    z, u = case.data(40, gaps=0)
    z[::7] = np.nan
    peer = filterpy.kalman.KalmanFilter(4, 2, 2)
    peer.x = np.zeros(4)
    peer.F = case.F
    peer.H = case.H
    peer.Q = case.Q
    peer.R = case.R
    peer.B = case.B
    estimate = load(case.model()).filter(z, u=u)
    for k in range(len(z)):
        peer.predict(u[k])
        peer.update(None if k % 7 == 0 else z[k])
        assert_close(estimate.x[k], peer.x)
        assert_close(estimate.P[k], peer.P)


def test_statsmodels(case):
    z, u = case.data(40)
    peer = sm.tsa.statespace.MLEModel(z, k_states=4).ssm
    peer["transition"], peer["design"], peer["selection"] = case.F, case.H, np.eye(4)
    peer["state_cov"], peer["obs_cov"] = case.Q, case.R
    peer["state_intercept"] = case.B @ np.roll(u, -1, axis=0).T
    peer.initialize_known(np.zeros(4), np.eye(4))
    peer.tolerance = 0
    theirs, module = peer.smooth(), load(case.model())
    ours = module.filter(
        z, u=u, start="update", keep=("P", "step_loglik", "predictor_gain")
    )
    assert_close(ours.x, theirs.filtered_state.T)
    assert_close(ours.P, theirs.filtered_state_cov.T)
    assert_close(ours.step_loglik, theirs.llf_obs)
    assert_close(ours.predictor_gain, theirs.kalman_gain.transpose(2, 0, 1))
    smoothed = module.smooth(z, u=u, start="update")
    assert_close(smoothed.x, theirs.smoothed_state.T)
    assert_close(smoothed.P, theirs.smoothed_state_cov.T)

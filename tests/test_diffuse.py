"""The exact diffuse start and the stationary one."""

import math
import pickle

import numpy as np
import pytest
import scipy.linalg
import statsmodels.api as sm
import sympy as sp
from oracle import random_case
from support import FORMS, assert_close, load, seeds

from kfgen import Model, ModelError, Sensor, dt

KAPPA = 1e40


def limit_of(P):
    return np.where(np.abs(P) > math.sqrt(KAPPA), np.sign(P) * np.inf, P)


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("seed", seeds(3))
def test_equals_the_limit_of_a_huge_start(seed):
    case = random_case(
        400 + seed, n=3, m=1 + seed % 2, density=1.0, correlated=seed % 5 == 4
    )
    module, (z, u) = load(case.model(), FORMS[seed % len(FORMS)]), case.data(9)
    P0 = np.array([math.inf, math.inf, (2.0, math.inf)[seed % 2]])
    exact = case.oracle(z, u, P0=np.diag(np.minimum(P0, KAPPA)), digits=120)
    expected, filtered = exact.estimates(), module.filter(z, u=u, P0=P0)
    assert_close(filtered.x, expected.x, 1e-9)
    assert_close(filtered.P, limit_of(expected.P), 1e-9)
    constant = np.isinf(P0).sum() / 2 * math.log(math.tau * KAPPA)
    assert_close(filtered.loglik, exact.loglik() + constant, 1e-9)
    for lag in (None, 1):
        smoothed = module.smooth(z, u=u, P0=P0, lag=lag)
        wanted = exact.estimates(lag or 9)
        assert_close(smoothed.x, wanted.x, 1e-9)
        assert_close(smoothed.P, limit_of(wanted.P), 1e-9)
    if seed % 5:
        return
    point = module.smooth_point(z, 0, u=u, P0=P0)
    for j in range(9):
        assert_close(point.P[j], limit_of(exact.given(exact.states[0], j + 1)[1]), 1e-9)
    joint = module.filter(
        z, u=u, P0=P0, keep=("gain", "innovation", "innovation_cov", "x_prior")
    )
    assert_close(
        joint.innovation_cov, limit_of(exact.estimates(-1, exact.readings).P), 1e-9
    )
    assert_close(
        joint.x_prior
        + np.einsum("kij,kj->ki", joint.gain, np.nan_to_num(joint.innovation)),
        joint.x,
    )
    live = module.Filter(P0=P0)
    for k in range(9):
        live.step(z[k], u[k])
        live = pickle.loads(pickle.dumps(live))
        assert_close(live.x, filtered.x[k])
        assert_close(live.P, filtered.P[k])


def test_monthly_seasons_with_gaps_agree_with_statsmodels():
    z = np.random.default_rng(0).normal(size=60).cumsum()
    z[[2, 5, 14, 30]] = np.nan
    peer = sm.tsa.UnobservedComponents(
        z, "lltrend", seasonal=12, use_exact_diffuse=True
    )
    theirs = peer.smooth([1.0, 0.5, 0.01, 0.1])
    matrices = {"F": peer["transition"], "H": peer["design"], "G": peer["selection"]}
    module = load(
        Model.linear("months", **matrices, Q=peer["state_cov"], R=1, P0=math.inf)
    )
    ours = module.smooth(z, start="update")
    assert_close(ours.x, theirs.smoothed_state.T, 1e-9)
    assert_close(ours.P, theirs.smoothed_state_cov.T, 1e-9)
    assert_close(
        module.filter(z, start="update").loglik, theirs.llf + 6.5 * math.log(math.tau)
    )


def test_a_state_that_is_never_seen_stays_unknown():
    module = load(Model.linear("unseen", F=np.eye(2), H=[1, 0], Q=1, R=1, P0=math.inf))
    for estimate in (module.filter([1.0, 2.0]), module.smooth([1.0, 2.0])):
        assert_close(estimate.P[1], [[2 / 3, 0], [0, math.inf]])


@pytest.mark.parametrize("time", ["discrete", "continuous-discrete", "continuous"])
def test_stationary_start(time):
    a = sp.Symbol("a")
    sign = 1 if time == "discrete" else -1
    F = sp.Matrix([[sign * a, 0.3], [0, sign * 0.5]])
    module = load(
        Model.linear(
            "calm",
            F=F,
            H=[1, 0],
            Q=[1, 2],
            R=1,
            params={a: 0.9},
            P0="stationary",
            time=time,
        )
    )
    for value in (0.9, 0.2):
        numbers, Q = np.array(F.subs(a, value), float), np.diag([1.0, 2.0])
        if time == "discrete":
            expected = scipy.linalg.solve_discrete_lyapunov(numbers, Q)
        else:
            expected = scipy.linalg.solve_continuous_lyapunov(numbers, -Q)
        step = {} if time == "discrete" else {"dt": 0.3}
        assert_close(
            module.filter([np.nan] * 3, params={"a": value}, **step).P[-1], expected
        )
    with pytest.raises(ValueError, match="do not decay: x1;"):
        module.filter([1.0], params={"a": 1.0 if time == "discrete" else 0.0}, **step)


def test_stationary_needs_linear_dynamics():
    x = sp.Symbol("x")
    model = Model(
        "bent",
        states=[x],
        transition=[sp.sin(x)],
        Q=1,
        sensors=[Sensor("s", {"y": x}, R=1)],
        P0="stationary",
    )
    with pytest.raises(ModelError, match="needs linear dynamics"):
        load(model)


def test_a_stationary_start_follows_each_series_own_step():
    module = load(Model.linear("decay", F=sp.exp(-dt), H=1, Q=1, R=1, P0="stationary"))
    found = module.filter_many(np.full((2, 3), np.nan), dt=[[1] * 3, [0.1] * 3])
    assert_close(found.P[:, 0, 0, 0], -1 / np.expm1([-2, -0.2]))

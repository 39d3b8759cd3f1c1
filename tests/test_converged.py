"""A covariance that has converged is left alone, and no result shows it."""

from types import SimpleNamespace

import numpy as np
import pytest
import sympy as sp
from oracle import random_case
from support import (
    FORMS,
    LOWERINGS,
    api_of,
    assert_in_deviations,
    calls_to,
    load,
    seeds,
)

from kfgen import Model, Sensor, dt
from kfgen.runtime.kernels.converging import SteadyTrack


def recursion(z, F, H, Q, R, P):
    """In extended precision where there is any. F and Q are functions of the row."""
    x, P, loglik, rows = np.zeros(len(P), np.longdouble), P.astype(np.longdouble), 0, []
    for k, readings in enumerate(z):
        x, P = F(k) @ x, F(k) @ P @ F(k).T + Q(k)
        if (seen := ~np.isnan(readings)).any():
            e, S = readings[seen] - H[seen] @ x, (H @ P @ H.T + R)[seen][:, seen]
            inverse = 1 / S if len(S) == 1 else np.linalg.inv(S.astype(float))
            K = P @ H[seen].T @ inverse
            kept = np.eye(len(P)) - K @ H[seen]
            x, P = x + K @ e, kept @ P @ kept.T + K @ R[seen][:, seen] @ K.T
            loglik -= (
                e @ inverse @ e + np.log(np.linalg.det(2 * np.pi * S.astype(float)))
            ) / 2
        rows.append((x, P))
    x, P = (np.array(part, float) for part in zip(*rows, strict=True))
    return SimpleNamespace(x=x, P=P, loglik=float(loglik))


@pytest.mark.usefixtures("numpy_machine")
@pytest.mark.parametrize("seed", seeds(10))
def test_it_stops_and_resumes_at_each_gap(seed, monkeypatch):
    case = random_case(300 + seed)
    case.F, case.B = 0.6 * case.F, 0 * case.B
    api = api_of(case.model(), FORMS[seed % len(FORMS)], LOWERINGS[seed % 2])
    z, u = case.data(rows=300, gaps=0)
    z[140], z[290, 0] = np.nan, np.nan
    Q = case.Q if case.G is None else case.G @ case.Q @ case.G.T
    Q = Q + 0 * case.F
    starts = calls_to(monkeypatch, SteadyTrack, "take_over")
    found = api.filter(z, u=u, keep=("P", "loglik", "P_prior", "gain"))
    exact = recursion(z, lambda k: case.F, case.H, lambda k: Q, case.R, np.eye(len(Q)))
    np.testing.assert_allclose(found.x, exact.x, rtol=0, atol=1e-10)
    np.testing.assert_allclose(found.P, exact.P, rtol=0, atol=1e-10)
    assert found.loglik == pytest.approx(exact.loglik, abs=1e-9)
    prior = case.F @ exact.P[-21] @ case.F.T + Q
    np.testing.assert_allclose(found.P_prior[-20], prior, rtol=0, atol=1e-10)
    gain = exact.P[-20] @ case.H.T @ np.linalg.inv(case.R)
    np.testing.assert_allclose(found.gain[-20], gain, rtol=0, atol=1e-9)
    # A variance that decays for ever never converges in its own unit.
    assert len(starts) == 2 or np.diag(prior).min() < 1e-20


@pytest.mark.parametrize(
    ("q", "P0"), [(1e-8, 1.0001e-4), (1e-15, 1e-13), (1e-5, 1), (0, 1)]
)
def test_a_filter_that_creeps_for_50000_rows(q, P0):
    x, level = sp.symbols("x level")
    sensors = [Sensor("gauge", {"y": x}, R=1)]
    model = Model(
        "creeping",
        states=[x],
        transition=[x],
        Q=level,
        params={level: 1},
        sensors=sensors,
    )
    z, one = np.random.default_rng(0).normal(size=(50_000, 1)), np.ones((1, 1))
    found = load(model).filter(z, P0=P0, params={"level": q})
    mean, P, rows = 0.0, P0, []
    for (reading,) in z.tolist():
        P = (P + q) / (P + q + 1)
        rows.append((mean := mean + P * (reading - mean), P))
    x, P = np.transpose(rows)
    assert_in_deviations(found, SimpleNamespace(x=x[:, None], P=P[:, None, None] * one))


@pytest.mark.parametrize("lowering", LOWERINGS)
def test_a_change_of_step_is_seen(lowering):
    x, v = sp.symbols("x v")
    model = Model(
        "stepping",
        states=[x, v],
        transition=[x + v * dt, v],
        Q=[dt, 2 * dt],
        sensors=[Sensor("gps", {"y": x}, R=0.5)],
    )
    steps = np.repeat([0.5, 0.25, 0.25 + 1e-7, 1.0], 300)
    steps[700] = 0
    z = np.random.default_rng(1).normal(size=(len(steps), 1))
    exact = recursion(
        z,
        lambda k: np.array([[1, steps[k]], [0, 1]]),
        np.eye(1, 2),
        lambda k: np.diag([1, 2]) * steps[k],
        np.array([[0.5]]),
        np.eye(2),
    )
    module = load(model, lowering=lowering)
    assert_in_deviations(module.filter(z, dt=steps), exact)
    assert_in_deviations(module.filter(z, t=steps.cumsum(), t0=0), exact)
    assert any(job.converges for job in module.KERNELS)


def test_a_covariance_that_cycles_has_not_converged():
    """Two states that no sensor sees swap places, so P repeats every second row."""
    F = np.array([[0.5, 0, 0], [0, 0, 1], [0, 1, 0]])
    H = np.eye(1, 3)
    Q = np.diag([1, 0, 0])
    z, P0 = np.random.default_rng(2).normal(size=(600, 1)), np.diag([1.0, 2, 3])
    found = load(Model.linear("swapping", F=F, H=H, Q=Q, R=1)).filter(z, P0=P0)
    assert_in_deviations(
        found, recursion(z, lambda k: F, H, lambda k: Q, np.eye(1), P0)
    )

"""Forecasts, gains, the steady state, fixed gains and simulation."""

import sys

import numpy as np
import pytest
import sympy as sp
from oracle import random_case
from support import FORMS, LOWERINGS, assert_close, assert_estimates, example, load

from kfgen import Model


@pytest.fixture(scope="module")
def cart():
    return load(example("cart"))


def test_the_cart_settles_at_the_published_values(cart):
    steady, schedule = cart.steady_state(), cart.gains(200)
    prior = [[0.35364946, 0.09239315], [0.09239315, 0.04827659]]
    np.testing.assert_allclose(steady.P_prior, prior, atol=1e-8)
    np.testing.assert_allclose(steady.gain[:, 0], [0.41427949, 0.10823313], atol=1e-8)
    for name in schedule._fields:
        assert_close(getattr(schedule, name)[-1], getattr(steady, name))
    closed = (np.eye(2) - steady.gain @ [[1, 0]]) @ [[1, 1], [0, 1]]
    assert_close(
        np.sort_complex(steady.poles), np.sort_complex(np.linalg.eigvals(closed))
    )
    assert cart.steady_state(dt=2, params={"r": 5}).P[0, 0] > steady.P[0, 0]


def test_the_carts_errors_have_the_covariance_it_claims(cart):
    u = np.sin(np.arange(40))
    runs = cart.simulate(40, runs=40_000, seed=1, u=u)
    estimate = cart.filter_many(runs.z, u=u)
    error, P = (runs.x - estimate.x)[:, -1], estimate.P[0, -1]
    assert (np.abs(error.mean(axis=0)) < 4 * np.sqrt(P.diagonal() / 40_000)).all()
    np.testing.assert_allclose(np.cov(error.T), P, rtol=0.03)
    np.testing.assert_allclose(
        (error**2 < P.diagonal()).mean(axis=0), 0.683, atol=0.008
    )


def test_simulation_is_seeded(cart):
    first, again, other = (
        cart.simulate(5, seed=seed, u=np.zeros(5)) for seed in (1, 1, 2)
    )
    assert (first.x.shape, first.z.shape) == ((5, 2), (5, 1))
    assert (first.z == again.z).all()
    assert (first.z != other.z).all()
    # The position gets no noise of its own.
    assert_close(np.diff(first.x[:, 0]), first.x[:-1, 1], 1e-14)


def test_simulation_with_correlated_noise():
    case = random_case(3, n=2, m=2, density=1.0, correlated=True)
    runs = load(case.model()).simulate(2, runs=200_000, seed=0, u=np.zeros((2, 2)))
    exact = case.oracle(np.zeros((2, 2)), np.zeros((2, 2)))
    loads = np.concatenate([part[1] for part in (*exact.states, *exact.readings)])
    drawn = np.hstack([runs.x.reshape(-1, 4), runs.z.reshape(-1, 4)])
    assert_close(np.cov(drawn.T), loads @ exact.noise @ loads.T, 0.01)


def test_forecast():
    case = random_case(8, n=3, m=2)
    (_, u), x0 = case.data(4), np.array([1.0, 2, 3])
    exact = case.oracle(np.full((4, 2), np.nan), u, x0)
    found = load(case.model()).forecast(4, u=u, x0=x0)
    readings = exact.estimates(0, exact.readings)
    assert_estimates(found, exact.estimates())
    assert_close(found.z, readings.x)
    assert_close(found.z_cov, readings.P)


@pytest.mark.parametrize("lowering", LOWERINGS)
@pytest.mark.parametrize("correlated", [False, True])
def test_a_schedule_of_gains_gives_the_filter(correlated, lowering):
    case = random_case(9, n=3, m=2, density=1.0, correlated=correlated)
    module = load(case.model(), FORMS[2 + correlated], lowering)
    z, u = case.data(60, gaps=0)
    schedule, optimal = module.gains(60), module.filter(z, u=u)
    fixed = module.filter(z, u=u, gain=schedule.gain)
    assert_estimates(fixed, optimal)
    assert_close(fixed.loglik, optimal.loglik)
    assert_close(
        module.filter_many([z, z], u=u, gain=schedule.gain, keep=()).x[1], optimal.x
    )
    steady = module.steady_state()
    assert_close(module.gains(600).predictor_gain[-1], steady.predictor_gain)
    options = {"u": u, "P0": steady.P_prior, "start": "update"}
    assert_estimates(
        module.filter(z, gain="steady", **options), module.filter(z, **options)
    )


def test_any_gain_has_its_true_covariance(cart):
    K, F, H = np.array([[0.9], [0.5]]), np.array([[1, 1], [0, 1]]), np.eye(1, 2)
    z, x, P = np.array([1.0, np.nan, 2.0, 4.0]), np.zeros(2), np.eye(2)
    estimate = cart.filter(z, u=np.zeros(4), gain=K, keep=("P", "gain"))
    for k, reading in enumerate(z):
        x, P = F @ x, F @ P @ F.T + np.diag([0, 0.01])
        if not np.isnan(reading):
            kept = np.eye(2) - K @ H
            x, P = x + K[:, 0] * (reading - x[0]), kept @ P @ kept.T + 0.5 * K @ K.T
        assert_close(estimate.x[k], x)
        assert_close(estimate.P[k], P)
        assert_close(estimate.gain[k], K * (not np.isnan(reading)))
    with pytest.raises(ValueError, match="equal steps"):
        cart.filter(z, u=np.zeros(4), gain="steady", dt=[1, 2, 1, 1])
    with pytest.raises(
        ValueError, match=r"gain must have shape \(2, 1\) or \(4, 2, 1\)"
    ):
        cart.filter(z, u=np.zeros(4), gain=np.ones((3, 2, 1)))


def test_steady_states_that_are_hard_or_absent():
    f, h, q = sp.symbols("f h q")
    module = load(
        Model.linear(
            "edge",
            F=[[f, 0], [0, 0]],
            H=[h, 1],
            Q=[q, 1],
            R=1,
            params={f: 2, h: 1, q: 0},
        )
    )
    assert_close(module.steady_state().P_prior, [[6, 0], [0, 1]])
    with pytest.raises(ValueError, match=r"unobservable.*x1|x1.*unobservable"):
        module.steady_state(params={"f": 1, "h": 0, "q": 1})
    with pytest.raises(module.FilterError, match="x1"):
        module.steady_state(params={"f": 1})


def test_pairings_with_no_meaning_are_refused(cart):
    pendulum = load(example("pendulum"))
    for call in (
        lambda: pendulum.gains(3),
        pendulum.steady_state,
        lambda: pendulum.filter([1], gain="steady"),
    ):
        with pytest.raises(ValueError, match="needs a linear model"):
            call()
    with pytest.raises(ValueError, match="riccati needs continuous sensors"):
        cart.riccati([1.0])
    with pytest.raises(ValueError, match="infinite P0"):
        cart.simulate(3, u=np.zeros(3), P0=np.inf)


def test_a_steady_state_without_scipy_says_what_to_install(monkeypatch):
    module = load(Model.linear("lone", F=0.25, H=1, Q=1, R=1))
    monkeypatch.setitem(sys.modules, "scipy.linalg", None)
    with pytest.raises(ImportError, match="pip install scipy"):
        module.steady_state()

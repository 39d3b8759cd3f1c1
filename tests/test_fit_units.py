"""A fit finds the same maximum in any units, from plain guesses, or says it has not."""

import functools
import math

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.signal
import sympy as sp
from support import seeds

import kfgen
from kfgen import Model, Sensor, dt

pytestmark = pytest.mark.filterwarnings("error")
x, v, u, a, b, c, mean, phi, theta = sp.symbols("x v u a b c mean phi theta")
tau, omega = sp.symbols("tau omega", positive=True)
ROWS = 200
LAGS = np.abs(np.arange(ROWS)[:, None] - np.arange(ROWS))
WHITE = Model.linear("white", F=0, H=1, Q=0, R=a**2, params={a: 1})


def reading(h, R):
    return [Sensor("meter", {"y": h}, R=R)]


@functools.cache
def models():
    """By name: the model, true params, and each one's powers of the two units."""
    return {
        "noisy AR": (
            Model.linear(
                "ar",
                F=phi,
                H=1,
                Q=a,
                R=b,
                params={phi: 0.5, a: 1, b: 1},
                P0="stationary",
            ),
            {"phi": (0.8, 0, 0), "a": (1, 2, 0), "b": (1, 2, 0)},
        ),
        "regression": (
            Model(
                "regression",
                states=[x],
                inputs=[u],
                params={phi: 0, mean: 0, c: 0, a: 1},
                transition=[phi * x],
                Q=a**2,
                sensors=reading(x + mean + c * u, 0),
                P0="stationary",
            ),
            {"phi": (0.7, 0, 0), "mean": (300, 1, 0), "c": (2, 1, -1), "a": (1, 1, 0)},
        ),
        "ARMA": (
            Model.linear(
                "arma",
                F=[[phi, 1], [0, 0]],
                G=[1, theta],
                H=[1, 0],
                Q=a,
                R=0,
                params={phi: 0, theta: 0, a: 1},
                P0="stationary",
            ),
            {"phi": (0.7, 0, 0), "theta": (0.4, 0, 0), "a": (1, 2, 0)},
        ),
        "deviations": (
            Model(
                "deviations",
                states=[x, v],
                params={a: 1, b: 1, c: 1},
                transition=[x + v * dt, v],
                Q=[a**2 * dt, b**2 * dt],
                sensors=reading(x, c**2),
                P0=math.inf,
            ),
            {"a": (0.5, 1, -0.5), "b": (0.05, 1, -1.5), "c": (2, 1, 0)},
        ),
        "time constant": (
            Model(
                "relaxing",
                states=[x],
                params={tau: 1, a: 1, b: 1, mean: 0},
                derivative=[-x / tau],
                Q=2 * a / tau,
                sensors=reading(x + mean, b),
                P0=a,
            ),
            {"tau": (5, 0, 1), "a": (3, 2, 0), "b": (1, 2, 0), "mean": (50, 1, 0)},
        ),
        "oscillator": (
            Model(
                "spring",
                states=[x, v],
                params={omega: 1, c: 1, a: 1, b: 1},
                derivative=[v, -(omega**2) * x - c * v],
                Q=[0, a],
                sensors=reading(x, b),
                P0="stationary",
            ),
            {"omega": (0.5, 0, -1), "c": (0.1, 0, -1), "a": (1, 2, -3), "b": (1, 2, 0)},
        ),
    }


def fitted(name, seed, size, time, guess=None):
    """The fit of one series in other units, with its params in the first ones."""
    model, params = models()[name]
    truth = {key: value[0] for key, value in params.items()}
    units = {key: size**p * time**q for key, (_, p, q) in params.items()}
    is_timed = name in ("deviations", "time constant", "oscillator")
    inputs = np.random.default_rng(seed).normal(size=ROWS)

    def options(time):
        given = {"u": inputs * time} if model.inputs else {}
        return given | ({"dt": time} if is_timed else {})

    start = {"P0": 1} if name == "deviations" else {}
    module = kfgen.load(model)
    z = module.simulate(ROWS, seed=seed, params=truth, **options(1.0), **start).z
    found = kfgen.fit(model, z * size, params=truth if guess else None, **options(time))
    # A diffuse state has no reading's unit to its name, but a speed has that of time.
    jacobian = ROWS * math.log(size)
    if name == "deviations":
        jacobian += math.log(time) - 2 * math.log(size)
    return (
        found,
        found.loglik + jacobian,
        {key: found.params[key] / unit for key, unit in units.items()},
        {key: found.stderr[key] / unit for key, unit in units.items()},
    )


@pytest.mark.parametrize("seed", seeds(3))
@pytest.mark.parametrize("name", models())
def test_units_change_a_fit_by_their_scale_alone(name, seed):
    size, time = 10 ** np.random.default_rng([seed, len(name)]).uniform(-6, 6, 2)
    plain, loglik, params, stderr = fitted(name, seed, 1.0, 1.0, guess="true")
    found, *others = fitted(name, seed, size, time)
    assert plain.converged
    assert found.converged
    assert others[0] == pytest.approx(loglik, abs=1e-5)
    assert others[1] == pytest.approx(params, rel=1e-3, abs=1e-5)
    assert others[2] == pytest.approx(stderr, rel=1e-2, nan_ok=True)
    assert (found.at_bound, found.unidentified) == (plain.at_bound, ())


def test_the_maximum_is_that_of_the_joint_density():
    def cost(values):
        mean, (tau, a, b) = values[0], np.exp(values[1:])
        covariance = a * np.exp(-LAGS / tau) + b * np.eye(ROWS)
        root = np.linalg.cholesky(math.tau * covariance)
        white = scipy.linalg.solve_triangular(root, z - mean, lower=True)
        return math.pi * white @ white + np.log(root.diagonal()).sum()

    draws = np.random.default_rng(0).normal(size=(2, ROWS))
    z = 1e4 + scipy.signal.lfilter([1], [1, -0.8], draws[0]) + draws[1]
    best = scipy.optimize.minimize(cost, [1e4, 1.5, 1, 0], method="Powell", tol=1e-10)
    days = np.datetime64("2021-01-01") + np.arange(ROWS)
    found = kfgen.fit(models()["time constant"][0], z, t=days)
    assert found.loglik == pytest.approx(-best.fun, abs=1e-6)
    assert found.params["tau"] == pytest.approx(86400 * math.exp(best.x[1]), rel=1e-3)


@pytest.mark.parametrize("guess", [-3.0, 0.0, 1e-12])
def test_a_standard_deviation_comes_back_positive(guess):
    z = np.random.default_rng(0).normal(size=ROWS) * 1e-3
    found = kfgen.fit(WHITE, z, params={"a": guess})
    assert found.params["a"] == pytest.approx(np.sqrt(np.mean(z**2)), rel=1e-6)
    assert found.stderr["a"] == pytest.approx(found.params["a"] / 20, rel=1e-3)


def test_a_likelihood_with_no_maximum_is_not_called_converged():
    still = Model.linear("still", F=1, H=1, Q=a, R=b, params={a: 1, b: 1}, P0=math.inf)
    # The search for a standard deviation stops at a floor, which looks like a bound.
    for model, z in (still, np.full(50, 3.0)), (WHITE, np.zeros(50)):
        found = kfgen.fit(model, z)
        assert not found.converged
        assert "did not converge, since the likelihood has no maximum" in str(found)
    assert kfgen.fit_many(WHITE, [z]).notes[0] == found.notes
    assert kfgen.fit(WHITE, z, bounds={"a": (1e-12, 1)}).converged

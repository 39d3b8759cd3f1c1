"""Other units of states, readings and time change results by their scale alone."""

import math

import numpy as np
import pytest
import sympy as sp
from support import assert_close, assert_in_deviations, load, seeds

import kfgen
from kfgen import Model, Sensor

N, ROWS = 3, 60
A, H = sp.Matrix(N, N, sp.symbols("a:9")), sp.Matrix(2, N, sp.symbols("h:6"))
Q, R = sp.symbols("q:3"), sp.symbols("r:2")
STATES = sp.Matrix(sp.symbols("x:3"))
MODEL = Model(
    "any",
    states=STATES,
    params=dict.fromkeys([*A, *H, *Q, *R], 1.0),
    derivative=A * STATES,
    Q=list(Q),
    sensors=[Sensor("s", dict(zip("yz", H * STATES, strict=True)), R=list(R))],
)


def random_powers(seed):
    """Of ten, for the states, the readings and time. A third are at their limits."""
    return np.random.default_rng([1, seed]).uniform(-9, 9, N + 3).clip(-6, 6)


def call(seed, diffuse, powers):
    """The arguments for one system and series, in units of 10 ** powers."""
    rng, (x, y, (time,)) = np.random.default_rng(seed), np.split(10.0**powers, [N, -1])
    motion = np.eye(N, k=1) + 0.2 * rng.normal(size=(N, N)) - 0.7 * np.eye(N)
    values = [
        motion * x[:, None] / x / time,
        rng.normal(size=(2, N)) * y[:, None] / x,
        x**2 / time,
        y**2,
    ]
    z = rng.normal(size=(ROWS, 2)) + 0.5 * rng.normal(size=(ROWS, 2)).cumsum(axis=0)
    z[rng.random(z.shape) < 0.2] = np.nan
    return {
        "z": z * y,
        "dt": rng.uniform(0.2, 1, ROWS) * time,
        "x0": rng.normal(size=N) * x,
        "P0": np.where(diffuse, math.inf, x**2),
        "params": dict(zip(MODEL.params, np.concatenate(values, None), strict=True)),
    }


def jacobian(plain, diffuse, powers):
    """What the log-likelihood loses. A flat prior has its states' units."""
    readings = (~np.isnan(plain["z"])).sum(axis=0)
    return math.log(10) * (readings @ powers[N:-1] - powers[:N] @ diffuse)


@pytest.mark.parametrize("form", ["joseph", "sqrt"])
def test_filter_and_smooth(form):
    module = load(MODEL, form)
    for seed in seeds(150):
        powers, diffuse = random_powers(seed), [seed >> i & 1 for i in range(N)]
        units = 10.0 ** powers[:N]
        plain, scaled = call(seed, diffuse, 0 * powers), call(seed, diffuse, powers)
        for function in (module.filter, module.smooth):
            wanted, found = function(**plain), function(**scaled)
            back = module.Estimate(
                x=found.x / units, P=found.P / np.outer(units, units)
            )
            assert (np.isinf(back.P) == np.isinf(wanted.P))[:, range(N), range(N)].all()
            assert_in_deviations(back, wanted, 1e-7)
            assert_close(found.loglik + jacobian(plain, diffuse, powers), wanted.loglik)


@pytest.mark.parametrize("seed", seeds(4))
def test_fit(seed):
    """The first guesses are the same numbers in all units."""
    powers, diffuse, free = random_powers(seed), [seed % 2] * N, [Q[2], *R]
    plain, scaled = call(seed, diffuse, 0 * powers), call(seed, diffuse, powers)
    units = [scaled["params"].pop(symbol) for symbol in free]
    wanted, found = (kfgen.fit(MODEL, free=free, **given) for given in (plain, scaled))
    assert wanted.converged
    assert found.converged
    assert_close(found.loglik + jacobian(plain, diffuse, powers), wanted.loglik, 1e-7)
    for symbol, unit in zip(free, units, strict=True):
        value = wanted.params[symbol.name]
        assert found.params[symbol.name] / unit == pytest.approx(
            value, rel=1e-3, abs=1e-6
        )

"""Runge-Kutta across gaps in a log, against scipy's solvers."""

import functools

import numpy as np
import pytest
import scipy.integrate
import sympy as sp
from support import assert_close, load
from test_continuous import solved
from test_fit import gradient

from kfgen import Model, Sensor, t

x, v, a = sp.symbols("x v a")
TERMINAL = (9.81 / 0.06) ** 0.5
MOTIONS = {
    "drag": ([v, 9.81 - a * v**2], [0, 9], 5),
    "at rest in the drag": ([v, 9.81 - a * v**2], [0, TERMINAL], 20),
    "pendulum": ([v, -9.81 * sp.sin(x) - a * v], [2, 0], 7),
    "hanging still": ([v, -9.81 * sp.sin(x) - a * v], [0, 0], 3),
    "a forcing in time with the step": ([v, a * sp.sin(2 * sp.pi * t)], [300, 0], 4),
    "stiff": ([-500 * (x - sp.cos(v)), a + 0 * v], [0, 0], 2),
    "from rest": ([v, a * t**2 + x**3], [0, 0], 1),
}


def model_of(derivative, Q=(0, 0.01), **options):
    sensors = [Sensor("s", {"y": x}, R=1)]
    return Model(
        "m",
        states=[x, v],
        params={a: 0.06},
        derivative=derivative,
        Q=Q,
        sensors=sensors,
        **options,
    )


@functools.cache
def wanted(name):
    derivative, x0, gap = MOTIONS[name]
    f = sp.Matrix(derivative).subs(a, 0.06)
    numbers = sp.lambdify([t, [x, v]], [list(f), f.jacobian([x, v])])

    def slope(time, state, P):
        rate, A = numbers(time, state)
        return rate, A @ P + P @ A.T + np.diag([0, 0.01])

    return solved(slope, x0, np.eye(2), (0, gap))


@pytest.mark.parametrize("name", MOTIONS)
def test_a_gap_follows_the_differential_equation(name):
    derivative, x0, gap = MOTIONS[name]
    found = load(model_of(derivative)).forecast(1, dt=gap, x0=x0)
    mean, P = wanted(name)
    sd = np.sqrt(P.diagonal())
    assert np.abs((found.x[0] - mean) / sd).max() < 1e-4
    assert np.abs((found.P[0] - P) / np.outer(sd, sd)).max() < 1e-3


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_each_series_has_steps_of_its_own(dtype):
    module = load(model_of(MOTIONS["drag"][0]), dtype=dtype)
    steps = np.array([[0.01, 5, 0.2], [3, 0.01, 0.01], [0.01, 0.01, 0.01]] * 3)
    z = np.random.default_rng(0).normal(size=(9, 3))
    many = module.smooth_many(z, dt=steps, x0=[0, 9])
    for i in range(3):
        alone, live = module.smooth(z[i], dt=steps[i], x0=[0, 9]), module.Filter([0, 9])
        assert_close(many.x[i], alone.x, 1e4 * np.finfo(dtype).eps)
        for reading, step in zip(z[i], steps[i], strict=True):
            live.step(reading, dt=step)
        assert_close(live.P, alone.P[-1], 1e4 * np.finfo(dtype).eps)


def test_a_short_step_is_still_one_step():
    derivative = MOTIONS["pendulum"][0]
    z, options = np.sin(0.1 * np.arange(200)), {"dt": 0.02, "x0": [1, 0]}
    found = load(model_of(derivative)).filter(z, **options)
    assert_close(
        found.x, load(model_of(derivative, substeps=1)).filter(z, **options).x, 1e-14
    )


def test_a_chain_too_long_for_one_step_to_cross():
    s = sp.symbols("s:7")
    rates = [-sp.sin(s[0]), *(s[i] - s[i + 1] for i in range(6))]
    sensors = [Sensor("s", {"y": s[6]}, R=1)]
    module = load(Model("chain", states=s, derivative=rates, Q=0, sensors=sensors))
    found = module.forecast(1, dt=6.0, x0=np.eye(7)[0], P0=1e-8 * np.eye(7)[0])
    f = sp.lambdify([t, s], rates)
    low, high = (
        scipy.integrate.solve_ivp(
            f, (0, 6), x0 * np.eye(7)[0], rtol=1e-12, atol=1e-14
        ).y[:, -1]
        for x0 in (1 - 5e-5, 1 + 5e-5)
    )
    assert_close(found.x[0], (low + high) / 2, 1e-5)
    assert_close(found.P[0], np.outer(high - low, high - low), 1e-4)


def test_friction_that_chatters_and_a_motion_that_has_no_end():
    sliding = load(model_of([v, -sp.sign(v)])).forecast(1, dt=3.0, x0=[0, 1])
    assert sliding.x[0] == pytest.approx([0.5, 0], abs=0.01)
    module = load(model_of([x**2, -v]))
    with pytest.raises(module.FilterError, match="row 0: the motion.*shorter steps"):
        module.forecast(1, dt=2.0, x0=[1, 0])


def test_the_gradient_across_a_gap():
    model, z = model_of(MOTIONS["drag"][0]), [0.9, 70.0, 71.0]
    options = {"dt": [0.1, 5, 0.1], "x0": [0, 9]}
    low, high = (
        load(model).filter(z, params={a: 0.06 + h}, **options).loglik
        for h in (-1e-7, 1e-7)
    )
    assert gradient(model, z, **options)[1][0] == pytest.approx(
        (high - low) / 2e-7, rel=1e-5
    )


@pytest.mark.filterwarnings("error")
def test_given_substeps_hold_and_warn_when_too_few():
    module = load(model_of([v, -a * v**2], substeps=1))
    module.filter_many(np.zeros((9, 3)), dt=0.1, x0=[0, 9])
    with pytest.warns(RuntimeWarning, match="substeps=1 is too few .* row 1") as said:
        found = module.filter([np.nan] * 2, dt=[0.0, 2.0], x0=[0, 9])
    assert said[0].filename == __file__
    k1 = -0.06 * 81
    k2 = -0.06 * (9 + k1) ** 2
    k3 = -0.06 * (9 + k2) ** 2
    k4 = -0.06 * (9 + 2 * k3) ** 2
    assert found.x[1, 1] == pytest.approx(9 + (k1 + 2 * k2 + 2 * k3 + k4) / 3)
    bank = module.Bank()
    bank.add([0, 9])
    for call in (
        lambda: module.smooth_many(np.zeros((9, 1)), dt=2.0, x0=[0, 9]),
        lambda: module.simulate(1, dt=2.0, x0=[0, 9], P0=0),
        lambda: module.Filter([0, 9]).step(0.0, dt=2.0),
        lambda: bank.predict(dt=2.0),
    ):
        with pytest.warns(RuntimeWarning, match="too few"):
            call()

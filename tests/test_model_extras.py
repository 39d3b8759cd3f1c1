"""Input noise, bounds, tables and a gate's patience."""

import math
import pickle
import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import sympy as sp
from oracle import random_covariance
from support import FORMS, LOWERINGS, api_of, assert_close, example, load, seeds

import kfgen
from kfgen import Model, ModelError, Sensor, Vector, dt, interp

x, v, push, level = sp.symbols("x v push level")
GAUGE = Sensor("gauge", {"y": x}, R=0.5)


@pytest.mark.parametrize("drag", [0, 0.7])
def test_input_noise_is_held_over_a_continuous_step(drag):
    model = Model(
        "pushed",
        states=[x, v],
        inputs=[push],
        params={level: 0.3},
        derivative=[v, push - drag * v],
        input_noise={push: level},
        sensors=[GAUGE],
        P0=0,
    )
    B = scipy.linalg.expm(np.array([[0, 1, 0], [0, -drag, 1], [0, 0, 0]]) * 1.5)[:2, 2]
    found = load(model).forecast(1, u=[2.0], dt=1.5, params={"level": 0.2})
    assert_close(found.x[0], 2 * B)
    assert_close(found.P[0], 0.2 * np.outer(B, B))


def test_input_noise_is_fitted_as_the_same_noise_in_q():
    options = {
        "states": [x, v],
        "inputs": [push],
        "params": {level: 0.3},
        "sensors": [GAUGE],
    }
    options |= {"transition": [x + v + push / 2, v + push]}
    short = Model("short", input_noise={"push": level}, **options)
    u = np.random.default_rng(0).normal(size=200)
    z = load(short).simulate(200, u=u, seed=0).z
    long = Model("long", G=[0.5, 1], Q=level, **options)
    found, expected = (
        kfgen.fit(m, z, u=u, params={"level": 50}) for m in (short, long)
    )
    assert found.converged and found.params == pytest.approx(expected.params, rel=1e-6)


@pytest.mark.usefixtures("numpy_machine")
@pytest.mark.parametrize("seed", seeds(10))
def test_bounds_give_the_nearest_point_in_the_metric_of_p(seed):
    rng, s = np.random.default_rng(seed), Vector("s", 5)
    bounds = {s[0]: (-0.3, 0.4), s[1]: (0, None), s[3]: (None, 0.1), "s_5": (-0.1, 0.1)}
    sensors = [Sensor("sum", {"y": sum(s)}, R=0.5)]
    model = Model(
        "boxed", states=[s], transition=[s], Q=0, sensors=sensors, bounds=bounds
    )
    api = api_of(model, FORMS[seed % len(FORMS)], LOWERINGS[seed % 2])
    box = [-0.3, 0, -np.inf, -np.inf, -0.1], [0.4, np.inf, np.inf, 0.1, 0.1]

    def nearest(x, P):
        root = np.linalg.cholesky(np.linalg.inv(P)).T
        return scipy.optimize.lsq_linear(root, root @ x, box, "bvls", tol=1e-14).x

    for _ in range(8):
        x0 = 2 * rng.normal(size=5)
        P0 = random_covariance(rng, 5, rank=5) + 0.01 * np.eye(5)
        found = api.filter([3.0], x0=x0, P0=P0, keep=("P", "x_prior"))
        prior, gain = nearest(x0, P0), P0.sum(1) / (P0.sum() + 0.5)
        P = P0 - np.outer(gain, P0.sum(1))
        assert_close(found.x_prior[0], prior, 1e-9)
        assert_close(found.x[0], nearest(prior + gain * (3 - prior.sum()), P), 1e-9)
        assert_close(found.P[0], P, 1e-9)


def test_a_battery_is_charged_to_its_bound_and_drained():
    module = load(example("battery"))
    current = np.repeat([-5.0, 2.5], 1500)
    truth, z = module.simulate(3000, u=current, x0=[0.7, 0], P0=0, seed=0)
    assert truth[1400, 0] == 1
    for estimate in (module.filter(z, u=current), module.smooth(z, u=current)):
        assert estimate.x[:, 0].max() == 1
        assert np.abs(estimate.x[200:, 0] - truth[200:, 0]).max() < 0.01


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_table_has_numpys_values_and_the_slope_of_its_piece(dtype):
    rng = np.random.default_rng(0)
    xs, ys = np.cumsum(rng.integers(1, 9, 1000) / 8), rng.normal(size=1000).round(3)
    model = Model(
        "curved", states=[x], transition=[interp(x, xs, ys)], Q=0, sensors=[GAUGE]
    )
    points = np.concatenate(
        [rng.uniform(-9, xs[-1] + 9, 300), xs[[0, 1, 500, -2, -1]]]
    ).astype(dtype)
    z = np.full((len(points), 1, 1), np.nan)
    found = load(pickle.loads(pickle.dumps(model)), dtype=dtype).filter_many(
        z, x0=points[:, None]
    )
    pieces = np.searchsorted(xs, points, "right").clip(1, 999) - 1
    slopes = (np.diff(ys) / np.diff(xs))[pieces] * (
        (xs[0] <= points) & (points <= xs[-1])
    )
    tolerance = 100 * np.finfo(dtype).eps
    assert_close(found.x[:, 0, 0], np.interp(points, xs, ys), tolerance)
    assert_close(found.P[:, 0, 0, 0], slopes**2, tolerance)


@pytest.mark.parametrize("form", ["joseph", "sqrt"])
def test_a_param_inside_a_table_is_fitted(form):
    curve = interp(x + level, [-9, -1, 0, 2, 9], [-20, -2, 0, 1, 8])
    sensors = [GAUGE, Sensor("bent", {"b": curve}, R=0.01)]
    model = Model(
        "shifted",
        states=[x],
        params={level: 0.6},
        transition=[x / 2],
        Q=0.01,
        sensors=sensors,
        P0=0.01,
    )
    module = load(model)
    z = module.simulate(200, seed=0).z
    found = kfgen.fit(model, z, params={"level": 1.2}, form=form)
    best = scipy.optimize.minimize_scalar(
        lambda a: -module.filter(z, params={"level": a}).loglik, bounds=(0.3, 1)
    )
    assert found.params["level"] == pytest.approx(best.x, abs=1e-4)


def gated(patience):
    sensor = Sensor("gauge", {"y": x}, R=1, gate=0.99, patience=patience)
    return load(Model("jumping", states=[x], transition=[x], Q=0.1, sensors=[sensor]))


JUMP = np.array([0.0] * 5 + [50, 0, 9, 9, np.nan, *[9] * 20, 90, 9])


def test_a_gate_opens_after_its_patience_until_a_reading_passes():
    module = gated(3)
    with warnings.catch_warnings(action="error"):
        found = module.filter(JUMP, keep=("rejected", "P"))
    assert np.flatnonzero(found.rejected).tolist() == [5, 7, 8, 10, 30]
    plain = load(
        Model(
            "plain",
            states=[x],
            transition=[x],
            Q=0.1,
            sensors=[Sensor("g", {"y": x}, R=1)],
        )
    )
    kept = np.where(found.rejected[:, 0], np.nan, JUMP)
    assert_close(found.x, plain.filter(kept).x)
    assert_close(module.smooth(JUMP).x, plain.smooth(kept).x)
    assert_close(module.filter_many(np.array([JUMP[::-1], JUMP])).x[1], found.x)
    live = module.Filter()
    mean, P = (np.zeros(1), np.eye(1))
    carry = np.zeros(module.CARRY_SIZE)
    for reading in JUMP[:, None]:
        live.distance(reading)
        live = pickle.loads(pickle.dumps(live))
        live.step(reading)
        module.predict_kernel(mean, P, carry=carry)
        module.update_kernel(mean, P, reading, carry=carry)
    assert_close([live.x, mean], found.x[[-1, -1]])


def test_a_run_that_ends_locked_out_warns():
    module, z = gated(None), JUMP[:, None].copy()
    with warnings.catch_warnings(action="error"):
        module.filter(np.vstack([z, [[0.0]]]))
    for run in (module.filter, module.smooth):
        with pytest.warns(
            RuntimeWarning, match="'gauge' rejected the last 24 readings"
        ):
            run(z)
    with pytest.warns(RuntimeWarning, match="in 1 series, first series 1"):
        module.filter_many(np.array([0 * z, z]))


def plain(**options):
    return Model(
        "m",
        states=[x],
        inputs=[push],
        transition=[x + push * dt],
        sensors=[GAUGE],
        **options,
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (plain, "Q is missing"),
        (lambda: plain(input_noise={x: 1}), "not one of the inputs"),
        (lambda: plain(input_noise={push: -1}), "negative variance"),
        (lambda: plain(input_noise=0.1), "must be a dict"),
        (lambda: plain(Q=1, bounds={push: (0, 1)}), "not one of the states"),
        (lambda: plain(Q=1, bounds={x: (1, 0)}), "low below high"),
        (lambda: plain(Q=1, bounds={x: (0, level)}), "two numbers"),
        (lambda: Sensor("s", {"y": x}, R=1, patience=3), "needs a gate"),
        (lambda: Sensor("s", {"y": x}, R=1, gate=0.9, patience=0), "1 or more"),
        (lambda: interp(x, [0, 2, 1], [1, 2, 3]), "must increase"),
        (lambda: interp(x, [0, 1], [1, 2, 3]), "2 xs but 3 ys"),
        (lambda: interp(x, [0, 1], [1, math.nan]), "ys.1. of interp is nan"),
        (lambda: interp(x, [0, 1], [1, level]), "plain numbers"),
    ],
)
def test_faults_are_named(make, message):
    with pytest.raises(ModelError, match=message):
        make()

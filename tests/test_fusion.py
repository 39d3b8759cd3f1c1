"""Several sensors: angles, gates, iterations, and readings that come late."""

import copy
import math
import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import sympy as sp
from oracle import JointGaussian
from support import FORMS, LOWERINGS, assert_close, assert_estimates, load

from kfgen import Model, Sensor, dt

x, v, push = sp.symbols("x v push")
F = np.array([[1, 1], [0, 1.0]])


def compass(angular):
    sensor = Sensor(
        "compass", {"heading": x}, R=0.01, gate=0.999, angles=["heading"] * angular
    )
    return Model(
        "turning",
        states=[x, v],
        transition=[x + v, v],
        Q=1e-3,
        sensors=[sensor],
        angles=[x] * angular,
        P0=0.01,
    )


@pytest.mark.parametrize("lowering", LOWERINGS)
def test_angles_wrap_everywhere(lowering):
    wrapping, straight = load(compass(True), None, lowering), load(compass(False))
    unwrapped = np.radians(
        181 + 5.0 * np.arange(80) + np.random.default_rng(0).normal(size=80)
    )
    z, x0 = np.angle(np.exp(1j * unwrapped)), np.radians([174, 5])
    keep = ("P", "loglik", "innovation", "rejected")
    for name in ("filter", "smooth"):
        found = getattr(wrapping, name)(z, x0=x0, keep=keep)
        expected = getattr(straight, name)(unwrapped, x0=x0, keep=keep)
        assert ((found.x[:, 0] >= -np.pi) & (found.x[:, 0] < np.pi)).all()
        assert_close(np.exp(1j * found.x), np.exp(1j * expected.x))
        assert_close(found.innovation, expected.innovation)
        assert_close(found.loglik, expected.loglik)
        assert not found.rejected.any()
    live = wrapping.Filter(np.radians([179, 0]))
    assert_close(live.distance(np.radians(-179)), np.radians(2) ** 2 / 0.02)
    assert wrapping.filter([np.nan], x0=[np.pi, 0]).x[0, 0] == -np.pi


def gated(probability=0.99):
    pair = Sensor(
        "pair", {"a": x, "b": x + v}, R=[[1, 0.5], [0.5, 2]], gate=probability
    )
    return Model(
        "gated",
        states=[x, v],
        transition=[x + v, v],
        Q=0.1,
        sensors=[pair, Sensor("speed", {"c": v}, R=1)],
    )


@pytest.mark.parametrize(
    ("form", "lowering"), [*zip(FORMS, LOWERINGS * 3, strict=False)]
)
def test_a_rejected_reading_is_a_missing_one(form, lowering):
    module = load(gated(), form, lowering)
    z = np.random.default_rng(0).normal(size=(3, 8, 3)) / 2
    z[0, 3, 0], z[1, 0, 1], z[1, 5, :2] = 1e200, -40, [np.nan, 30]
    many = module.filter_many(z, keep=("P", "loglik", "rejected", "nis"))
    assert np.argwhere(many.rejected).tolist() == [[0, 3, 0], [1, 0, 0], [1, 5, 0]]
    assert many.nis[1, 5, 0] > 100
    R = [[1, 0.5, 0], [0.5, 2, 0], [0, 0, 1]]
    for i, series in enumerate(z):
        holed = np.where(many.rejected[i][:, [0, 0, 1]], np.nan, series)
        exact = JointGaussian(
            holed,
            F,
            [[1, 0], [1, 1], [0, 1]],
            0.1 * np.eye(2),
            R,
            np.zeros(2),
            np.eye(2),
        )
        assert_close(many.x[i], exact.estimates().x)
        assert_close(many.P[i], exact.estimates().P)
        assert_close(many.loglik[i], exact.loglik())
        assert_estimates(module.smooth(series), exact.smoothed())


def test_the_gate_counts_the_components_seen():
    live = load(gated()).Filter()
    edge = math.sqrt(2 * scipy.stats.chi2.ppf(0.99, 1))
    assert_close(live.distance([edge, np.nan], "pair"), scipy.stats.chi2.ppf(0.99, 1))
    assert not live.update([edge * 1.001, np.nan], "pair")
    assert (live.x == 0).all()
    assert copy.copy(live).update([edge * 0.999, np.nan], "pair")
    assert copy.copy(live).update([edge * 1.001, edge * 0.75], "pair")


@pytest.mark.parametrize(
    ("form", "lowering"), [*zip(FORMS, LOWERINGS[::-1] * 3, strict=False)]
)
def test_the_iterated_update_finds_the_most_probable_state(form, lowering):
    sensor = Sensor(
        "s",
        {"range": sp.sqrt(x**2 + v**2), "product": x * v},
        R=[0.01, 0.04],
        iterations=40,
    )
    model = Model(
        "iterated", states=[x, v], transition=[x, v], Q=0, sensors=[sensor], x0=[2, 1]
    )

    def residuals(s):
        return [
            s[0] - 2,
            s[1] - 1,
            (np.sqrt(s @ s) - 3.5) / 0.1,
            (s[0] * s[1] - 2) / 0.2,
        ]

    best = scipy.optimize.least_squares(
        residuals, [2, 1], "cs", xtol=1e-15, ftol=None, gtol=None
    )
    found = load(model, form, lowering).filter([[3.5, 2]])
    assert_close(found.x[0], best.x, 1e-8)
    assert_close(found.P[0], np.linalg.inv(best.jac.T @ best.jac), 1e-8)


@pytest.fixture(scope="module")
def fused():
    sensors = [
        Sensor("range", {"r": sp.sqrt(x**2 + 4)}, R=0.1),
        Sensor("speed", {"s": v}, R=0.2),
    ]
    transition = [x + dt * v, v + dt * push]
    return load(
        Model(
            "fused",
            states=[x, v],
            inputs=[push],
            transition=transition,
            Q=dt,
            sensors=sensors,
            x0=[3, 1],
        )
    )


@pytest.mark.parametrize("lag", [0, 2])
def test_late_readings_are_put_in_their_place(fused, lag):
    rng = np.random.default_rng(0)
    times, kinds = np.sort(rng.uniform(0, 5, 40)), rng.integers(2, size=40)
    times[11], kinds[10:12] = times[10], [0, 1]
    values, pushes = 3 + rng.normal(size=40), rng.normal(size=40)
    pushes[11] = pushes[10]
    z = np.where(np.eye(2, dtype=bool)[kinds], values[:, None], np.nan)
    live = fused.Filter(history=1.0, lag=lag)
    for count, k in enumerate(np.argsort(times + rng.uniform(0, 1, 40))):
        assert live.observe(times[k], values[k], fused.SENSORS[kinds[k]], pushes[k])
        live = pickle.loads(pickle.dumps(live)) if count == 20 else live
    expected = fused.smooth(z, u=pushes, t=times)
    assert_close(live.x, expected.x[-1])
    assert_close(live.P, expected.P[-1])
    assert_close(live.lagged.x, expected.x[-1 - lag])
    assert len(live._history.entries) == (times >= times[-1] - 1).sum()

    before = live.x
    for t, z, message in (
        (times[-1] - 1.01, 1.0, "further back"),
        (times[-1] - 0.5, np.inf, "inf"),
    ):
        with pytest.raises(ValueError, match=message):
            live.observe(t, z, "speed")
        assert (live.x == before).all()
    live.observe(times[-1] - 0.5, None)
    assert np.isfinite(live.x).all()


def test_observe_holds_inputs_and_takes_dates(fused):
    live, start = fused.Filter(), np.datetime64("2024-01-01T00:00:00")
    live.observe(start, 1.0, "speed")
    with pytest.raises(ValueError, match="input 'push' is needed"):
        live.observe(start + 1, 1.0, "speed")
    live.observe(start + 1, 2.0, "speed", u=0.5)
    live.observe(start + 3, [4.0, np.nan])
    with pytest.raises(ValueError, match="history=0"):
        live.observe(start + 2, 1.0, "speed")
    expected = fused.filter(
        [[np.nan, 1], [np.nan, 2], [4, np.nan]], t=[0, 1, 3], u=[0.5] * 3
    )
    assert_close(live.x, expected.x[-1])

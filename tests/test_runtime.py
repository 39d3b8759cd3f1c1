"""The runtime on its own: it is given a `Spec`, and needs no generated file."""

import dataclasses
import math

import numpy as np
import pytest
import sympy as sp
from oracle import random_case
from support import assert_close, assert_estimates

from kfgen import Model, Sensor
from kfgen.algorithms.factors import square_root
from kfgen.algorithms.moments import Moments
from kfgen.algorithms.spaces import Space
from kfgen.compiler import compile_model
from kfgen.machines.functions import atan2, cos, sin
from kfgen.machines.ops import copied, identity, sandwich, scaled_rows, zeros
from kfgen.machines.storage import dense, matrix, vector
from kfgen.runtime.api.binding import Api


def test_two_models_in_one_process(tmp_path, monkeypatch):
    monkeypatch.setenv("KFGEN_CACHE_DIR", str(tmp_path))
    cases = random_case(1, 2, 1), random_case(2, 4, 3, correlated=True)
    apis = [
        Api(compile_model(case.model(), form, dtype).spec)
        for case, form, dtype in zip(
            cases, ("joseph", "sqrt"), ("float64", "float32"), strict=True
        )
    ]
    data, lives = [case.data() for case in cases], [api.Filter() for api in apis]
    for k in range(8):
        for live, (z, u) in zip(lives, data, strict=True):
            live.step(z[k], u[k])
    for i, tolerance in enumerate((1e-10, 1e-4)):
        (z, u), expected = data[i], cases[i].oracle(*data[i]).estimates()
        assert_estimates(apis[i].filter(z, u=u), expected, tolerance)
        assert_close(lives[i].x, expected.x[-1], tolerance)
        assert apis[i].filter(z, u=u).to_pandas().columns[0] == apis[i].spec.states[0]
    assert not list(tmp_path.iterdir())


class Circle(Space):
    """A direction as its cosine and sine: two numbers with one error."""

    def __init__(self):
        self.size, self.errors = 2, 1

    def retract(self, x, error):
        c, s = cos(error[0]), sin(error[0])
        return dense(vector([x[0] * c - x[1] * s, x[0] * s + x[1] * c]))

    def local(self, x, origin):
        across = origin[0] * x[1] - origin[1] * x[0]
        return dense(vector([atan2(across, origin[0] * x[0] + origin[1] * x[1])]))


@pytest.mark.parametrize("function", ["filter", "smooth"])
def test_a_state_may_have_more_numbers_than_errors(function):
    angle, circle = sp.Symbol("angle"), Circle()
    sensor = Sensor("eye", {"c": sp.cos(angle), "s": sp.sin(angle)}, R=0.1)
    model = Model(
        "dial", states=[angle], transition=[angle + 0.9], Q=0.05, sensors=[sensor]
    )
    plain = compile_model(model, lowering="looped").spec

    def dynamics(x, *_):
        return circle.retract(x, vector([0.9])), matrix([[1.0]]), matrix([[0.05]])

    def measure(x, *_):
        return vector([x[0], x[1]]), matrix([[-x[1]], [x[0]]]), vector([0.1, 0.1])

    on_circle = dataclasses.replace(
        plain,
        states=("c", "s"),
        space=circle,
        start=lambda params: (vector([1.0, 0.0]), matrix([[1.0]])),
        dynamics=dynamics,
        groups=(plain.groups[0]._replace(measure=measure),),
    )
    truth = 0.9 * np.arange(1, 21)
    z = np.c_[np.cos(truth), np.sin(truth)] + np.random.default_rng(0).normal(
        0, 0.3, (20, 2)
    )
    expected, found = (getattr(Api(spec), function)(z) for spec in (plain, on_circle))
    assert_close(found.x, np.c_[np.cos(expected.x), np.sin(expected.x)])
    assert_close(found.P, expected.P)
    assert_close(found.loglik, expected.loglik)


def cubature(function, x, prior, image):
    """Moments by a regression on the points x +- sqrt(n) root, for two states."""
    P, at_mean = dense(prior.covariance()), function(x)
    steps = math.sqrt(2) * square_root(P)
    errors = [sign * steps[i] for i in range(2) for sign in (1.0, -1.0)]
    values = [dense(function(prior.space.retract(x, e)).mean) for e in errors]
    mean, size = 0.25 * (values[0] + values[1] + values[2] + values[3]), len(values[0])
    X, Y, inverse = zeros(4, 2), zeros(4, size), zeros(2, 2)
    for i in range(4):
        X[i], Y[i] = errors[i], image.local(values[i], mean)
    inverse[0, 0], inverse[1, 1] = P[1, 1], P[0, 0]
    inverse[0, 1] = inverse[1, 0] = -P[0, 1]
    slopes = (Y.T @ X) @ inverse * (0.25 / (P[0, 0] * P[1, 1] - P[0, 1] * P[0, 1]))
    noise = dense(at_mean.noise)
    noise = noise if len(noise.shape) == 2 else scaled_rows(noise, identity(size))
    left = copied((Y - X @ slopes.T).T)
    return Moments(mean, slopes, sandwich(left, 0.25 * identity(4), noise))


@pytest.mark.parametrize("form", ["joseph", "sqrt"])
def test_sigma_points_need_no_change_to_a_form(form):
    a, w = sp.symbols("a w")
    f, h = sp.Matrix([a + w / 4, w - sp.sin(a) / 4]), sp.Matrix([sp.sin(a) + w**2])
    sensor = Sensor("eye", {"y": h[0]}, R=0.2)
    model = Model("swing", states=[a, w], transition=f, Q=0.1, sensors=[sensor])
    spec = compile_model(model, form, lowering="looped").spec
    z = np.random.default_rng(1).normal(size=6)
    found = Api(dataclasses.replace(spec, moments=cubature)).filter(z)

    def transformed(function, x, P):
        steps = np.linalg.cholesky(2 * P).T
        errors = np.r_[steps, -steps]
        values = np.array([sp.lambdify([a, w], function)(*x + e)[:, 0] for e in errors])
        spread = values - values.mean(axis=0)
        return values.mean(axis=0), spread.T @ spread / 4, errors.T @ spread / 4

    x, P = np.zeros(2), np.eye(2)
    for k, reading in enumerate(z):
        x, P, _ = transformed(f, x, P)
        P = P + 0.1 * np.eye(2)
        expected, S, cross = transformed(h, x, P)
        K = cross / (S + 0.2)
        x, P = x + K @ (reading - expected), P - K @ cross.T
        assert_close(found.x[k], x)
        assert_close(found.P[k], P)

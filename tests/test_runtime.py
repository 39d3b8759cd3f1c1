"""The runtime on its own: it is given a `Spec`, and needs no generated file."""

import dataclasses

import numpy as np
import pytest
import sympy as sp
from oracle import random_case
from support import assert_close, assert_estimates

from kfgen import Model, Sensor
from kfgen.algorithms.spaces import Space
from kfgen.compiler import compile_model
from kfgen.machines.functions import atan2, cos, sin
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

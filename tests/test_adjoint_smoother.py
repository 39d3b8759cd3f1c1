"""Long series of large models: the adjoint smoother, and the rows it hands back."""

import functools
import math
from types import SimpleNamespace

import numpy as np
import pytest
from precise import precisely
from random_models import random_gaps, random_model, random_options
from support import api_of, assert_in_deviations, calls_to, load, seeds

from kfgen import Model
from kfgen.runtime.host import adjoint

ROWS = 400
# A trend and a cycle, read in two ways.
F = np.array([[1, 1, 0, 0], [0, 1, 0, 0], [0, 0, 0.6, 0.7], [0, 0, -0.7, 0.6]])
H, Q = np.array([[1, 0, 1, 0], [0, 0, 1, 0.5]]), np.diag([0.1, 0.01, 0.5, 0.5])


@functools.cache
def module_for(noise):
    return load(Model.linear("cycling", F=F, H=H, Q=Q * noise, R=1), lowering="looped")


def readings(gap=slice(0)):
    z = np.random.default_rng(0).normal(size=(ROWS, 2))
    z[gap], z[330, 1] = np.nan, np.nan
    return z


CASES = {  # the noise, P0, a gap, and whether the adjoint serves for most rows
    "plain": (1, [1, 1, 1, 1], slice(0), True),
    "vague": (1, [1e4, 1e4, 1, 1], slice(0), True),
    "huge": (1, [1e14] * 4, slice(3), True),
    "singular": (1, [0, 1, 0, 0], slice(0), True),
    "diffuse": (1, [math.inf, math.inf, 1, 1], slice(0), True),
    "diffuse, late": (1, [math.inf] * 4, slice(40), True),
    "outage": (1, [1, 1, 1, 1], slice(100, 380), False),
    "no noise": (0, [1e6, 1e6, 1, 1], slice(0), False),
}


@pytest.mark.parametrize("name", CASES)
def test_hard_cases_keep_their_digits(name, monkeypatch):
    noise, P0, gap, serves = CASES[name]
    module, z = module_for(noise), readings(gap)
    exact = precisely(z, F, H, Q * noise, 1, P0, exponent=40)
    tries = calls_to(monkeypatch, module.AdjointSmoothing, "after_head")
    found = module.smooth(z, P0=P0)
    assert_in_deviations(found, exact.smoothed)
    assert found.loglik == pytest.approx(exact.loglik, rel=1e-11)
    assert not serves or isinstance(tries[-1][0].after_head(tries[-1][1]), dict)
    means = module.smooth(z, P0=P0, keep=())
    assert_in_deviations(SimpleNamespace(x=means.x, P=found.P), exact.smoothed)


@pytest.mark.parametrize("keep", [(), ("P", "loglik")])
def test_pieces_and_many_series_change_nothing(keep, monkeypatch):
    module = module_for(1)
    z = np.array([readings(), readings(slice(5, 9)), readings(slice(200, 203))])
    P0 = np.array([np.eye(4) * size for size in (1, 1e4, 1e9)])
    monkeypatch.setattr(module, "LONGEST_TAPE", 500)
    found = module.smooth_many(z, P0=P0, keep=keep)
    for i in range(3):
        exact = precisely(z[i], F, H, Q, 1, np.diag(P0[i]), exponent=40)
        own = SimpleNamespace(x=found.x[i], P=found.P[i] if keep else exact.smoothed.P)
        assert_in_deviations(own, exact.smoothed)
        assert not keep or found.loglik[i] == pytest.approx(exact.loglik, rel=1e-11)


def test_a_failure_is_still_reported():
    z = readings()
    z[200, 0] = math.inf
    with pytest.raises(ValueError, match="inf in row 200"):
        module_for(1).smooth(z)


@pytest.mark.usefixtures("numpy_machine")
@pytest.mark.parametrize("seed", seeds(24))
def test_it_equals_the_square_root_smoother_on_random_models(seed, monkeypatch):
    """With gates, angles, iterations, inputs, uneven steps and correlated readings."""
    rng = np.random.default_rng(900 + seed)
    api = api_of(model := random_model(rng, 5), lowering="looped")
    options = random_options(rng, model, 20, 1, 0)[0]
    params = {p.name: options.pop(p.name) for p in model.params if p.name in options}
    z = api.simulate(20, seed=seed, params=params, **options).z
    z[random_gaps(rng, *z.shape)] = np.nan
    expected = api.smooth(z, params=params, **options)
    monkeypatch.setattr(adjoint, "FEWEST_ROWS", 1)
    tries = calls_to(monkeypatch, adjoint.AdjointSmoothing, "after_head")
    for keep in ("P", ()):
        found = api.smooth(z, params=params, keep=keep, **options)
        found.P = found.P if keep else expected.P
        assert_in_deviations(found, expected, 1e-9)
    assert tries

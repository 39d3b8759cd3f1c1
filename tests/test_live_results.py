"""What a live filter shows of its last update, and inputs that arrive one by one."""

import math
import pickle

import numpy as np
import pytest
import sympy as sp
from support import FORMS, api_of, assert_close, load

from kfgen import Model, Sensor, dt

x, v, push, bias = sp.symbols("x v push bias")
MODEL = Model(
    "steered",
    states=[x, v],
    inputs=[push, bias],
    transition=[x + v * dt, v + push * dt],
    Q=[0.1, 0.2],
    sensors=[
        Sensor("gps", {"y": x + bias}, R=0.5, gate=0.999),
        Sensor("wheel", {"speed": v}, R=0.2),
        Sensor("both", {"sum": x + v}, R=0.3),
    ],
    dt=0.5,
)
NAMES = ("innovation", "innovation_cov", "gain", "nis")


def assert_like_a_series(module, P0, lag=0):
    rng = np.random.default_rng(0)
    z, u = rng.normal(size=(7, 3)), rng.normal(size=(7, 2))
    z[0, 1:], z[3], z[4, 1], z[5, 0] = np.nan, np.nan, np.nan, 99
    whole = module.filter(z, u=u, P0=P0, keep=(*NAMES, "step_loglik"))
    live = module.Filter(P0=P0, lag=lag)
    assert live.loglik == 0 and all(getattr(live, name) is None for name in NAMES)
    for k in range(7):
        live.step(z[k], u[k])
        live.distance([5.0, 5, 5])
        for name in NAMES:
            assert_close(getattr(live, name), getattr(whole, name)[k], 1e-9)
        assert live.loglik == pytest.approx(whole.step_loglik[: k + 1].sum())
    live.predict(u[0])
    live.P = 2 * live.P
    assert_close(live.gain, whole.gain[-1], 1e-9)
    return live


@pytest.mark.usefixtures("numpy_machine")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("P0", "lag"), [(1, 0), (math.inf, 0), (1, 2)])
def test_the_last_update_is_that_of_the_series(form, P0, lag):
    assert_like_a_series(api_of(MODEL, form), P0, lag)


def test_compiled_and_pickled():
    live = assert_like_a_series(load(MODEL), 1)
    twin = pickle.loads(pickle.dumps(live))
    for name in (*NAMES, "loglik"):
        np.testing.assert_array_equal(getattr(twin, name), getattr(live, name))


def test_inputs_that_a_dict_leaves_out_hold_their_values():
    module = load(MODEL)
    events = [
        (0.0, None, {"push": 1.0, "bias": 0.0}),
        (1.0, [1.0, 1, 2], {"bias": 0.5}),
        (2.0, None, {push: -2.0}),
        (3.0, [2.0, 0, 2], {"bias": 0.1}),
    ]
    whole, late, held = module.Filter(), module.Filter(history=5), {}
    for t, z, u in events:
        held |= {str(name): value for name, value in u.items()}
        whole.observe(t, z, u=held)
    for t, z, u in (events[i] for i in (0, 2, 3, 1)):
        late = pickle.loads(pickle.dumps(late))
        late.observe(t, z, u=u)
    assert_close(late.x, whole.x)
    assert late.loglik == pytest.approx(whole.loglik)
    with pytest.raises(ValueError, match="did you mean 'push'"):
        late.predict({"pusch": 1})
    with pytest.raises(ValueError, match="'push' is needed"):
        module.Filter().predict({"bias": 1})
    bank = module.Bank()
    bank.add([[0, 0], [0, 0]])
    bank.predict({"push": [1, 2]})
    bank.predict({"bias": 0})
    assert_close(bank.x[:, 1], [1, 2])

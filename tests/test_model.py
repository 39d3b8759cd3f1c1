"""A wrong model is refused when it is made, by name."""

import copy
import math
import pickle

import numpy as np
import pytest
import sympy as sp
from support import example

import kfgen
from kfgen import Model, ModelError, Sensor, dt

x, v, q, other = sp.symbols("x v q other")


def make(**changes):
    sensors = [Sensor("gps", {"y": x}, R=1)]
    options = {
        "states": [x, v],
        "transition": [x + dt * v, v],
        "Q": 1,
        "sensors": sensors,
    }
    return Model(changes.pop("name", "m"), **options | changes)


def sensed(measures=None, **options):
    return make(sensors=[Sensor("gps", measures or {"y": x}, **{"R": 1} | options)])


def nested(depth):
    expression = x
    for _ in range(depth):
        expression = sp.sin(expression, evaluate=False)
    return expression


def linear(**changes):
    return Model.linear("m", **{"F": np.eye(2), "H": [1, 0], "Q": 1, "R": 1} | changes)


FAULTS = {
    "serve as a module name": lambda: make(name="../up"),
    "no keyword": lambda: make(name="class"),
    "sympy symbols, but holds 'x'": lambda: make(states=["x", "v"]),
    "no order": lambda: make(states={x, v}),
    "'x' is used 2 times": lambda: make(inputs=[sp.Symbol("x", real=True)]),
    "exactly one of transition": lambda: make(derivative=[v, 0]),
    r"each of the 2 states, but has shape \(3,\)": lambda: make(transition=[x, v, 0]),
    "undeclared symbol 'other'": lambda: make(transition=[x, other]),
    "did you mean 'other'": lambda: make(inputs=[other], Q=sp.Symbol("othre")),
    "imaginary unit I": lambda: make(transition=[x, sp.I * v]),
    "uses gamma, which kfgen cannot compile": lambda: make(transition=[x, sp.gamma(v)]),
    "uses sin, which": lambda: make(transition=[x, sp.Function("sin")(v)]),
    "but holds 'v'": lambda: make(transition=[x, "v"]),
    "holds nan": lambda: make(Q=math.nan),
    "holds oo": lambda: make(Q=math.inf),
    r"end it with \(value, True\)": lambda: make(
        transition=[x, sp.Piecewise((v, x > 0))]
    ),
    r"Q must be a scalar, 2 variances .* shape \(3, 3\)": lambda: make(Q=np.eye(3)),
    "rows of Q differ": lambda: make(Q=[[1, 0], [1]]),
    "Q is not symmetric": lambda: make(Q=[[1, 0.5], [0.2, 1]]),
    r"entry \[0, 1\] is dt": lambda: make(Q=[[1, dt], [0, 1]]),
    "Q is not positive semidefinite": lambda: make(Q=[[1e-20, 2], [2, 1e20]]),
    "Q has the negative variance -1": lambda: make(Q=q, params={q: -1}),
    r"G must have shape \(2, any\)": lambda: make(G=np.ones((3, 1))),
    "P0 has the negative": lambda: make(P0=[1, -1]),
    "only on the diagonal": lambda: make(P0=[[1, math.inf], [math.inf, 1]]),
    "or 'stationary'": lambda: make(P0="diffuse"),
    "x0 must be a number, list or matrix, not {x: 1": lambda: make(x0={x: 1, v: 2}),
    "P0 must be a number, list or matrix, not {x: 1": lambda: make(P0={x: 1, v: 2}),
    "R of sensor 'z' is not symmetric": lambda: linear(
        H=np.eye(2), R=[[1, q], [0, 1]], params={q: 0}
    ),
    "x0 uses 'v'": lambda: make(x0=[v, 0]),
    "default of param 'q'": lambda: make(params={q: "1"}),
    "declared positive": lambda: make(params={sp.Symbol("p", positive=True): 0}),
    "also declares a symbol named 'dt'": lambda: make(params={sp.Symbol("dt"): 1}),
    "dt must be greater than 0": lambda: make(dt=0),
    "angles names 'other'": lambda: make(angles=[other]),
    "form must be one of": lambda: make(form="ukf"),
    "substeps needs a derivative": lambda: make(substeps=2),
    "derivative uses dt": lambda: make(transition=None, derivative=[dt, 0]),
    "one or more Sensor": lambda: make(sensors=[]),
    "'y' is used 2 times": lambda: make(
        sensors=[Sensor(n, {"y": x}, R=1) for n in "ab"]
    ),
    "must map component names": lambda: sensed([x]),
    "R of sensor 'gps' must be a scalar": lambda: sensed(R=[1, 2]),
    "gate of sensor 'gps'": lambda: sensed(gate=9.2),
    "iterations of sensor": lambda: sensed(iterations=0),
    "names 'x', which is not one of its": lambda: sensed(angles=["x"]),
    r"S of sensor 'gps' must have shape \(2, 1\)": lambda: sensed(S=[1, 2, 3]),
    "joint noise": lambda: sensed(S=[0, 2]),
    "is continuous, which needs a derivative": lambda: sensed(continuous=True),
    "no meaning for a continuous sensor": lambda: sensed(continuous=True, gate=0.9),
    "S of sensor 'z' has no meaning": lambda: linear(
        S=[0, 0.1], time="continuous-discrete"
    ),
    "F must be square": lambda: linear(F=np.ones((2, 3))),
    r"H must have shape \(any, 2\)": lambda: linear(H=np.ones((1, 3))),
    r"B must have shape \(2, any\)": lambda: linear(B=np.ones((3, 1))),
    "time must be one of": lambda: linear(time="hybrid"),
    "F uses 'x1'": lambda: linear(F=sp.diag(sp.Symbol("x1"), 1)),
    "1 to 300 symbols": lambda: make(states=sp.symbols("s:301")),
    "not 5000": lambda: linear(F=np.broadcast_to(0.0, (5000, 5000))),
    "has 50000 components": lambda: Sensor("s", dict.fromkeys(range(50000), 0), R=1),
    "limit is 1000 a side": lambda: linear(H=np.ones((1001, 2))),
    "nested more than 100 deep": lambda: make(transition=[nested(101), v]),
    "dtype must be one of": lambda: kfgen.load(make(), dtype="int32"),
    "not a finite real": lambda: kfgen.load(
        make(transition=[x * sp.Integer(10) ** 400, v])
    ),
}


@pytest.mark.parametrize("message", FAULTS)
def test_fault_is_named(message):
    with pytest.raises(ModelError, match=message):
        FAULTS[message]()


def test_lists_numpy_and_sympy_mean_the_same():
    spellings = (
        2,
        [2, 2],
        np.array([2, 2]),
        2 * np.eye(2, dtype=np.float32),
        sp.eye(2) * 2,
    )
    for Q in spellings:
        assert np.array(make(Q=Q).Q, float).tolist() == [[2, 0], [0, 2]]


def test_linear_names_its_symbols():
    model = linear(B=[0, 1], H=np.eye(2), inputs=[other], R=other)
    assert [s.name for s in (*model.states, *model.inputs)] == [
        "x1",
        "x2",
        "u1",
        "other",
    ]
    assert list(model.sensors[0].measures) == ["z1", "z2"]


def test_models_are_immutable_and_can_be_copied():
    cart = example("cart")
    with pytest.raises(AttributeError, match="immutable"):
        cart.dt = 2
    with pytest.raises(TypeError):
        cart.params[q] = 2
    for twin in (copy.deepcopy(cart), pickle.loads(pickle.dumps(cart))):
        assert kfgen.load(twin) is kfgen.load(cart)

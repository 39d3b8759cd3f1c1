"""The equations of `kfgen.derive`, evaluated in sympy, give the compiled numbers."""

import numpy as np
import pytest
import sympy as sp
from support import assert_close, example

import kfgen
from kfgen import Model, Sensor, dt, t

a, b, u, q, r = sp.symbols("a b u q r")
STEP = 0.3

MODELS = {
    "linear": lambda: example("cart"),
    "nonlinear": lambda: example("pendulum"),
    "continuous-discrete": lambda: example("singer"),
    "driven oscillator": lambda: Model(
        "oscillator",
        states=[a, b],
        inputs=[u],
        derivative=[b, -5 * a - 2 * b + u],
        Q=[0, 0.3],
        sensors=[Sensor("one", {"y": a}, R=0.2)],
    ),
    "angles and time": lambda: Model(
        "turning",
        states=[a, b],
        transition=[a + 3 + dt * b, b * sp.cos(t) + dt],
        Q=[0.1, b**2],
        angles=[a],
        sensors=[
            Sensor("one", {"y": a - 5, "w": b * t}, R=[0.2, 1 + b**2], angles="y")
        ],
    ),
}


def numbers(matrix, values):
    """With many digits, since the exponentials cancel in float64."""
    long = {symbol: sp.Float(float(value), 50) for symbol, value in values.items()}
    found = np.array(matrix.xreplace(long).doit().evalf(50).tolist(), complex)
    return np.real_if_close(found)


@pytest.mark.parametrize("kind", MODELS)
def test_one_row(kind):
    model, rng = MODELS[kind](), np.random.default_rng(0)
    equations, module = kfgen.derive(model), kfgen.load(model)
    n, m, p = len(module.STATES), len(module.MEASUREMENTS), len(module.INPUTS)
    x0, z, inputs = (rng.uniform(0.3, 1, size) for size in (n, m, p))
    root = rng.normal(size=(n, n))
    P0 = root @ root.T
    values = {**model.params, dt: STEP, t: 2.0}
    for symbols, given in (
        (model.states, x0),
        (model.inputs, inputs),
        (equations.z, z),
        (equations.P_previous, P0.flat),
    ):
        values |= dict(zip(symbols, given, strict=True))

    fields = ["x_prior", "P_prior", "innovation_cov", "gain", "x", "P"]
    options = {"x0": x0, "P0": P0, "dt": STEP, "t0": 2.0, "keep": fields}
    found = module.filter([z], u=[inputs] if p else None, **options)
    for field in fields:
        compiled = getattr(found, field)[0]
        derived = numbers(getattr(equations, field), values)
        assert_close(compiled, derived.reshape(compiled.shape))

    if kind in ("linear", "continuous-discrete", "driven oscillator"):
        priors = module.gains(2, P0=P0, dt=STEP, start="update").P_prior
        assert_close(priors[1], numbers(equations.riccati, values))


def double_integrator():
    F, H = [[0, 1], [0, 0]], [[1, 0]]
    options = {"time": "continuous", "params": {q: 1, r: 1}}
    return Model.linear("integrator", F=F, H=H, Q=[0, q], R=r, **options)


def correlated():
    return Model.linear("tied", F=0.9, H=2, Q=q, R=r, S=0.1, params={q: 1, r: 1})


@pytest.mark.parametrize(
    "make",
    [
        MODELS["linear"],
        lambda: example("kalman_bucy"),
        double_integrator,
        correlated,
    ],
    ids=["cart", "first order", "double integrator", "correlated"],
)
def test_closed_form_steady_state(make):
    model = make()
    closed, module = kfgen.derive(model).steady_state(), kfgen.load(model)
    for params in {"q": 0.7, "r": 0.2}, {"q": 0.02, "r": 30.0}:
        values = {symbol: params[symbol.name] for symbol in model.params}
        values[dt] = model.dt or 1.0
        found = module.steady_state(params=params)
        for field in "P_prior", "P", "gain", "predictor_gain":
            assert_close(getattr(found, field), numbers(getattr(closed, field), values))
        assert_close(np.poly(found.poles), np.poly(numbers(closed.poles, values)[:, 0]))


def test_closed_form_riccati_solution_and_its_slope():
    model, times, nudge = example("kalman_bucy"), [0.01, 0.7, 5.0, 400.0], 1e-5
    equations, module = kfgen.derive(model), kfgen.load(model)
    solution = equations.riccati_solution()
    derived = [numbers(solution, {**model.params, t: time}) for time in times]
    assert_close(module.riccati(times), derived)

    before, now, after = module.riccati([0.7 - nudge, 0.7, 0.7 + nudge])
    values = {**model.params, equations.P_previous[0]: now[0, 0]}
    assert_close(
        (after - before) / (2 * nudge), numbers(equations.riccati, values), 1e-7
    )

"""Expressions as people write them: shifted, through acos, by LUsolve, or of time."""

import mpmath
import numpy as np
import pytest
import sympy as sp
from support import api_of, assert_close, load
from sympy.physics import mechanics

import kfgen
from kfgen import Model, ModelError, Sensor
from kfgen.compiler import compile_model
from kfgen.model.dag import nodes

w, v, s = sp.symbols("w v s")


def value_and_slopes(h, at, params=None, dtype="float64", build=api_of):
    """Of a sensor, from a forecast's reading and a gain that is all but P H' / R."""
    sensors = [Sensor("s", {"y": h}, R=1e30)]
    model = Model(
        "m", states=[w, v], transition=[w, v], Q=0, sensors=sensors, params=params
    )
    module, found = build(model, dtype=dtype), []
    for x0 in at:
        estimate = module.filter([0.0], x0=x0, keep=("innovation", "gain"))
        found.append([-estimate.innovation[0, 0], *estimate.gain[0, :, 0] * 1e30])
    return np.array(found)


def precise(function, at):
    with mpmath.workdps(80):
        points = [(mpmath.mpf(a) - mpmath.mpf("1e-30"), mpmath.mpf(b)) for a, b in at]
        orders, step = [(0, 0), (1, 0), (0, 1)], mpmath.mpf("1e-35")
        return np.array(
            [
                [float(mpmath.diff(function, p, n, h=step).real) for n in orders]
                for p in points
            ]
        )


SHIFTED = {
    "density": lambda m, w, v: v * m.exp(-(w - 6378137.0) / 8500.0),
    "param": lambda m, w, v, s=8500.0: m.exp(-(w - 6378137) / s) + v,
    "switch": lambda m, w, v: v / (1 + m.exp(-(w - 6380000.0) / 1e3)),
    "two": lambda m, w, v: m.exp((6378137.0 - w) / 9e3) * m.exp(v + 900.0 - w / 7090),
    "root": lambda m, w, v: m.sqrt(1.2 * m.exp(-(w - 6378137.0) / 4000.0)) * v,
    "tanh": lambda m, w, v: v * m.tanh((w - 6378137.0) / 100),
}


@pytest.mark.parametrize("name", SHIFTED)
def test_a_shifted_exponential_stays_whole(name, numpy_machine):
    function, at = SHIFTED[name], [(6379000.0, 2.0), (6381500.0, -1.0)]
    h = function(sp, w, v, s) if name == "param" else function(sp, w, v)
    found = value_and_slopes(h, at, {s: 8500.0})
    wanted = precise(lambda w, v: function(mpmath, w, v), at)
    np.testing.assert_allclose(found, wanted, rtol=1e-10)


def test_a_shifted_exponential_in_float32_and_in_the_dynamics():
    h = sp.exp(-(w - 1000.0) / 10)
    found = value_and_slopes(h, [(1003.0, 0.0)], dtype="float32", build=load)
    assert_close(found[0], np.exp(-0.3) * np.array([1, -0.1, 0]), 1e-4)
    drag = -1e-3 * sp.exp(-(w - 6378137.0) / 8500.0) * v
    sensors = [Sensor("s", {"y": w}, R=1)]
    model = Model("m", states=[w, v], transition=[w, v + drag], Q=0, sensors=sensors)
    moved = load(model).filter([np.nan], x0=[6386637.0, 1]).x[0, 1]
    assert moved == pytest.approx(1 - 1e-3 / np.e, rel=1e-14)


ARCS = {
    "quaternion": lambda m, w, v: 2 * m.acos(w) * v / m.sqrt(1 - w**2),
    "half angle": lambda m, w, v: 2 * m.acos(w) * v / m.sin(2 * m.acos(w) / 2),
    "trace": lambda m, w, v: (a := m.acos((3 * w - 1) / 2)) * v / (2 * m.sin(a)),
    "floats": lambda m, w, v: 2.0 * m.acos(w) * v / m.sqrt(1.0 - w * w),
    "square": lambda m, w, v: m.acos(w) ** 2 * v,
    "asin": lambda m, w, v: (m.pi / 2 - m.asin(w)) * v / m.sqrt(1 - w**2),
    "acosh": lambda m, w, v: m.acosh(2 - w) * v / m.sqrt((2 - w) ** 2 - 1),
}


@pytest.mark.parametrize("name", ARCS)
def test_an_arc_function_at_the_end_of_its_domain(name, numpy_machine):
    at = [(1 - e, 0.3) for e in (0, 1e-15, 1e-9, 1e-5, 1e-3, 0.01, 0.1, 0.7, 1.3)]
    found = value_and_slopes(ARCS[name](sp, w, v), at)
    wanted = precise(lambda w, v: ARCS[name](mpmath, w, v), at)
    np.testing.assert_allclose(found, wanted, rtol=1e-9, atol=1e-14)


def chain(lib, q, rates, m, a):
    """The mass matrix and forces of a planar arm with point masses."""
    links = range(len(q))
    inertia = [[sum(m[max(i, j) :]) * a[i] * a[j] for j in links] for i in links]
    M = [[inertia[i][j] * lib.cos(q[i] - q[j]) for j in links] for i in links]
    pull = [sum(m[i:]) * a[i] * 9.81 * lib.sin(q[i]) for i in links]
    swing = [
        sum(inertia[i][j] * lib.sin(q[i] - q[j]) * rates[j] ** 2 for j in links)
        for i in links
    ]
    return M, [-pull[i] - swing[i] for i in links]


def arm(links):
    q, rates, m, a = (sp.symbols(f"{name}:{links}") for name in "qwma")
    M, force = map(sp.Matrix, chain(sp, q, rates, m, a))
    steps = [*rates, *M.LUsolve(force)]
    return Model(
        "arm",
        states=[*q, *rates],
        params=dict(zip([*m, *a], np.linspace(0.5, 1.5, 2 * links), strict=True)),
        transition=[
            x + 0.01 * step for x, step in zip([*q, *rates], steps, strict=True)
        ],
        Q=0,
        sensors=[Sensor("tip", {"angle": q[-1]}, R=1)],
    )


def test_dynamics_from_lusolve():
    model, x0 = arm(5), np.random.default_rng(0).normal(size=10)
    m, a = np.split(np.array(list(model.params.values())), 2)

    def step(x):
        return x + 0.01 * np.append(
            x[5:], np.linalg.solve(*chain(np, x[:5], x[5:], m, a))
        )

    F = np.array([step(x0 + 1e-20j * e).imag * 1e20 for e in np.eye(10)]).T
    found = load(model).filter([np.nan], x0=x0, P0=1)
    assert_close(found.x[0], step(x0))
    assert_close(found.P[0], F @ F.T)


def test_the_code_follows_the_size_of_the_shared_graph():
    model = arm(7)
    size = len(list(nodes(*model.transition)))
    operations = compile_model(model).program.dynamics.operations
    assert operations < 4 * size * len(model.states)


def test_a_model_from_lagranges_equations():
    angle, torque = mechanics.dynamicsymbols("angle torque")
    rate, (mass, length) = angle.diff(), sp.symbols("mass length")
    energy = (
        mass * length * (length * rate**2 / 2 + 9.81 * sp.cos(angle)) + torque * angle
    )
    method = mechanics.LagrangesMethod(energy, [angle])
    method.form_lagranges_equations()
    model = Model(
        "swing",
        states=[angle, rate],
        inputs=[torque],
        params={mass: 2.0, length: 0.5},
        derivative=method.rhs(),
        Q=0,
        sensors=[Sensor("imu", {"gyro": rate, "turning": rate.diff()}, R=1)],
        angles=[angle],
    )
    module = kfgen.load(model)
    assert (module.STATES, module.INPUTS) == (("angle", "angle_dot"), ("torque",))
    found = module.forecast(1, u=[0.3], dt=0.0, x0=[0.4, 0.7])
    assert_close(found.z[0], [0.7, 0.3 / 0.5 - 9.81 / 0.5 * np.sin(0.4)])


def test_functions_of_time_that_mean_nothing_are_named():
    x, y = mechanics.dynamicsymbols("x y")
    options = {"states": [x], "Q": 0, "sensors": [Sensor("s", {"z": x}, R=1)]}
    for wrong, message in (
        ({"transition": [x + y]}, "function of time y"),
        ({"transition": [x + x.diff()]}, "add the derivative itself"),
        ({"derivative": [x.diff() / 2]}, "in terms of itself"),
        ({"transition": [x * y], "params": {y: 1}}, "params are constant"),
    ):
        with pytest.raises(ModelError, match=message):
            Model("m", **options, **wrong)

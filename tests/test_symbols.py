"""Names never matter, and every expression gives sympy's value and slope."""

import importlib.util
import math
import subprocess
import sys

import mpmath
import numpy as np
import pytest
import sympy as sp
from support import assert_close, load, seeds

import kfgen
from kfgen import Model, Sensor, dt

a, b, c = sp.symbols("a b c", real=True)
HOSTILE = [
    ("x0", "t0", "P", "np", "e", "lambda"),
    ("\\theta_{1}", "\u03c6", "\u03d5", "x", "u", "params"),
    ('"""\nraise SystemExit\n"""', "a b", "a_b", "1", "\\", "\ud800"),
    ("sin", "where", "s1", "F", "belief", "math"),
    ("l", "P_l_l", "K_l", "input", "constant", "vector"),
]


def named(names):
    first, second, third, push, gain, noise = (sp.Symbol(name) for name in names)
    bend = sp.Piecewise((sp.sin(second), first > 0), (second, True))
    return Model(
        "named",
        states=[first, second, third],
        inputs=[push],
        params={gain: 0.4, noise: 0.3},
        transition=[first + bend * gain, 0.9 * second + push * third, third * gain],
        Q=noise,
        sensors=[
            Sensor(names[0], {names[1]: first, names[2]: second * third}, R=noise)
        ],
    )


@pytest.mark.parametrize("names", HOSTILE, ids=range(len(HOSTILE)))
def test_names_change_no_number(names, tmp_path):
    rng = np.random.default_rng(0)
    z, u = rng.normal(size=(9, 2)), rng.normal(size=9)
    expected = load(named("ghijkm")).filter(z, u=u, params={"k": 0.5})
    module = kfgen.load(named(names))
    found = module.filter(
        dict(zip(names[1:3], z.T, strict=True)), u={names[3]: u}, params={names[4]: 0.5}
    )
    assert (found.x == expected.x).all()
    assert (found.P == expected.P).all()
    assert names == (*module.STATES, *module.INPUTS, *module.PARAMS)
    if importlib.util.find_spec("ruff"):
        ruff = [sys.executable, "-m", "ruff", "check", "--isolated", "--no-cache"]
        subprocess.run([*ruff, kfgen.build(named(names), tmp_path)], check=True)


def test_symbols_are_matched_by_name():
    plain, own_dt = sp.Symbol("a"), sp.Symbol("dt")
    model = Model(
        "same",
        states=[a],
        transition=[plain * own_dt],
        Q=0,
        sensors=[Sensor("s", {"y": plain}, R=1)],
        dt=3,
    )
    assert load(model).filter([np.nan], x0=1).P[0, 0, 0] == 9
    temperature = sp.Symbol("t", real=True)
    model = Model(
        "warm",
        states=[temperature],
        transition=[2 * temperature],
        Q=0,
        sensors=[Sensor("s", {"y": temperature}, R=1)],
    )
    assert load(model).filter([np.nan], x0=1).x[0, 0] == 2


def compiled_values(expressions, points, step=0.5):
    """Each expression and its gradient at each point (a, b, c), from the module."""
    sensor = Sensor("s", {f"e{i}": e for i, e in enumerate(expressions)}, R=1)
    model = Model(
        "probe",
        states=[a, b, c],
        transition=[a, b, c + 0 * dt],
        Q=0,
        sensors=[sensor],
        dt=step,
    )
    module, z = load(model), np.full((len(points), 1, len(expressions)), np.nan)
    found = module.filter_many(np.zeros_like(z), x0=points, P0=0, keep="innovation")
    assert not found.failed.any()
    with module.running_on(module.NumpyMachine()):
        measure = module.MODEL.groups[0].measure
        slopes = [
            module.dense(
                measure(np.array(p, float), None, np.float64(step), 0.0, None)[1]
            )
            for p in points
        ]
    return -found.innovation[:, 0], np.array(slopes)


def exact_values(expressions, points, step=0.5):
    """By central differences in 200 digits, just beside the point, for any limit."""
    function = sp.lambdify([a, b, c, dt], expressions, "mpmath")
    values, slopes = [], []
    with mpmath.workdps(200):
        h, beside = mpmath.mpf(10) ** -60, mpmath.mpf(10) ** -40

        def at(point):
            return np.array(function(*point, mpmath.mpf(step)), object)

        for point in points:
            point = np.array(
                [mpmath.mpf(float(v)) + beside * (i + 1) for i, v in enumerate(point)]
            )
            values.append(at(point))
            slopes.append(
                np.transpose(
                    [
                        (at(point + h * e) - at(point - h * e)) / (2 * h)
                        for e in np.eye(3, dtype=int).astype(object)
                    ]
                )
            )
    return np.array(values, float), np.array(slopes, float)


def assert_matches(expressions, points, tolerance=1e-12, **options):
    for found, exact in zip(
        compiled_values(expressions, points, **options),
        exact_values(expressions, points, **options),
        strict=True,
    ):
        np.testing.assert_allclose(found, exact, rtol=tolerance, atol=tolerance * 1e-3)


def test_every_function_on_every_branch():
    small, positive = sp.tanh(a) * 0.9, b**2 + 1.5
    expressions = [
        *(
            a * sp.Abs(a),
            sp.sign(a) * b,
            sp.Max(a, b, 0.3),
            sp.Min(a * b, c),
            sp.Heaviside(a) * c,
        ),
        *(
            sp.Mod(a, b),
            sp.Mod(a * c, 0.7),
            sp.floor(3 * a) * b,
            sp.ceiling(a) + c,
            sp.frac(a),
        ),
        sp.Piecewise(
            (a * b, (a > 0) & (b < 0.5)), (sp.exp(c), (a < -1) | ~(c >= b)), (c, True)
        ),
        sp.Piecewise((sp.sqrt(a), a > 0), (sp.log(-a), a <= 0)),
        sp.Piecewise((a, sp.Xor(a > 0, b > 0)), (b, sp.Ne(a, b)), (c, True)),
        *(
            sp.atan2(a, b),
            sp.Abs(sp.log(positive) - 1),
            positive**a,
            2**c,
            positive ** sp.Rational(-3, 2),
        ),
        *(
            positive ** sp.Rational(1, 3),
            a**7 / b**2,
            sp.sinc(a),
            sp.acosh(positive),
            sp.pi * sp.E * a,
        ),
        *(f(small) for f in (sp.asin, sp.acos, sp.atanh)),
        *(
            f(a)
            for f in (sp.tan, sp.cot, sp.sec, sp.csc, sp.atan, sp.acot, sp.erf, sp.erfc)
        ),
        *(f(a) for f in (sp.sinh, sp.cosh, sp.coth, sp.sech, sp.csch, sp.asinh)),
    ]
    assert_matches(expressions, np.random.default_rng(0).normal(size=(25, 3)))


def test_comparisons_that_sympy_turns_round_for_ever():
    expressions = [
        sp.Max(0.7 * a, -2.3 * a),
        sp.Min(0.5 * a + 0.3, 0.2 - 0.7 * a),
        sp.Max(b - a, 2 * a - b),
    ]
    points = np.random.default_rng(0).normal(size=(12, 3))
    assert_matches(expressions, points)
    # This one is harmless until the states are numbered in their declared order.
    bend = sp.Piecewise((a, sp.sin(b) - a > 2 * b - a), (b, True))
    sensor = Sensor("s", {"y": a}, R=1)
    model = Model("bent", states=[b, a], transition=[bend, a], Q=0, sensors=[sensor])
    found = load(model).filter_many(np.full((2, 1, 1), np.nan), x0=[[1, 5], [-1, 5]])
    assert found.x[:, 0, 0].tolist() == [1, 5]


def random_expression(rng, depth):
    if not depth:
        return [a, b, c, sp.Integer(2), sp.Float(rng.normal()), sp.Rational(1, 3)][
            rng.integers(6)
        ]
    left, right = (
        random_expression(rng, depth - 1 - (depth > 1) * rng.integers(2))
        for _ in range(2)
    )
    choices = [
        lambda: left + right,
        lambda: left - right,
        lambda: left * right,
        lambda: -left * right + c,
        lambda: left / (right**2 + 1),
        lambda: sp.sin(left) ** 2 - sp.cos(right),
        lambda: sp.exp(-(left**2)) * right,
        lambda: sp.sqrt(left**2 + 1) - sp.Abs(right + 0.1),
        lambda: sp.Max(left, right + 0.1),
        lambda: sp.atan2(left + 0.1, right + 0.2),
        lambda: sp.Piecewise((left, a - b > c), (right, True)),
    ]
    return choices[rng.integers(len(choices))]()


@pytest.mark.parametrize("seed", seeds(3))
def test_random_expressions(seed):
    rng = np.random.default_rng(seed)
    assert_matches(
        [random_expression(rng, 4) for _ in range(8)], rng.normal(size=(6, 3)), 1e-9
    )


@pytest.mark.parametrize("guarded", [False, True])
def test_removable_singularities(guarded):
    expressions = [
        sp.sin(a * dt) / a,
        (1 - sp.cos(a * dt)) / a,
        b / a * (sp.sin(c + a * dt) - sp.sin(c)),
        (1 - sp.exp(-a * dt)) / a,
    ]
    points = [(w, 2.0, 0.3) for w in (0, 1e-300, 1e-12, -1e-9, 1e-4, 0.19, 0.21, 3)]
    exact = exact_values(expressions, points)
    if guarded:
        limits = [dt, 0, b * dt * sp.cos(c), dt]
        expressions = [
            sp.Piecewise((limit, sp.Eq(a, 0)), (e, True))
            for e, limit in zip(expressions, limits, strict=True)
        ]
    for found, wanted in zip(compiled_values(expressions, points), exact, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-9, atol=1e-30)


def test_arithmetic_is_in_floats_and_constants_round_trip():
    tau = sp.Symbol("tau")
    constants = [
        tau**-2,
        sp.Rational(1, 3),
        1 / sp.factorial(22),
        0.1 + 0.2,
        5e-324,
        sp.sqrt(2),
    ]
    model = Model.linear(
        "constants", F=np.eye(6), H=np.ones(6), Q=0, R=1, x0=constants, params={tau: 2}
    )
    expected = [0.25, 1 / 3, 1 / math.factorial(22), 0.1 + 0.2, 5e-324, math.sqrt(2)]
    assert load(model).filter([np.nan], params={"tau": 2}).x[0].tolist() == expected


def test_time_is_the_steps_start_in_the_motion_and_the_rows_in_a_sensor():
    model = Model(
        "timed",
        states=[a],
        transition=[kfgen.t + 0 * a],
        Q=0,
        dt=2,
        sensors=[Sensor("s", {"y": kfgen.t * dt}, R=1)],
    )
    module = load(model)
    stamps = np.datetime64("2020-01-01") + np.array([0, 1500, 4000], "timedelta64[ms]")
    for options, starts, products in (
        ({}, [0, 2, 4], [4, 8, 12]),
        ({"start": "update", "t0": 1}, [0, 1, 3], [2, 6, 10]),
        ({"t": [1, 2, 5], "t0": -1}, [-1, 1, 2], [2, 2, 15]),
        ({"t": stamps}, [0, 0, 1.5], [0, 2.25, 10]),
    ):
        found = module.filter(np.zeros(3), keep="innovation", **options)
        assert_close(found.x[:, 0], starts)
        assert_close(-found.innovation[:, 0], products)

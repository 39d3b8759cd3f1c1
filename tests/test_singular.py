"""Removable singularities: outputs in plain floats against mpmath."""

import functools
import math
import operator
import os
import subprocess
import sys

import mpmath
import numpy as np
import pytest
import sympy as sp
from sympy import Abs, Eq, Ne, Piecewise, cos, exp, log, sin, sqrt

from kfgen.symbolic.calculus import jacobian
from kfgen.symbolic.singular import regular, regular_with_jacobian

a, b, k, tau, v, w, x, y, z = sp.symbols("a b k tau v w x y z", real=True)
dt = sp.Symbol("dt", nonnegative=True)

TOLERANCE = 1e-9
ORDINARY = {a: 0.7, b: -0.4, k: 0.3, v: 1.3, x: 0.6, y: -0.8, z: 0.5}
EDGES = [0.0125, 0.025, 0.05, 0.1, 0.125, 0.16, 0.2, 0.25, 0.5, 1.0]
SIZES = [0, 1e-300, 1e-12, 1e-9, 1e-4, 3e-3, 2.7]
SIZES += [edge * side for edge in EDGES for side in (0.999, 1.001)]
SIGNED = SIZES + [-size for size in SIZES[1::3]]
STEPS = [1e-5, 1e3]

NUMPY_NAMES = {"Abs": "abs"} | {
    f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "tanh")
}
COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    "==": operator.eq,
    ">": operator.gt,
    ">=": operator.ge,
    "!=": operator.ne,
}


def evaluated(expression, values, kind=np.float64):
    """The tree as sympy holds it, with one rounding an operation."""

    @functools.cache
    def at(node):
        if node.is_Symbol:
            return kind(values[node])
        if node.is_Number or node.is_NumberSymbol:
            return kind(float(node))
        if isinstance(node, Piecewise):
            return next(at(e) for e, c in node.args if c is sp.true or at(c))
        parts = [at(part) for part in node.args]
        if node.is_Add or node.is_Mul:
            return functools.reduce(
                operator.add if node.is_Add else operator.mul, parts
            )
        if node.is_Pow:
            return parts[0] ** parts[1]
        if node.is_Relational:
            return COMPARISONS[node.rel_op](*parts)
        name = type(node).__name__
        special = {
            "And": lambda *p: all(p),
            "cot": lambda p: 1 / np.tan(p),
            "erf": lambda p: kind(math.erf(p)),
        }
        return (special.get(name) or getattr(np, NUMPY_NAMES.get(name, name)))(*parts)

    with np.errstate(all="ignore"):
        return float(at(expression))


def exact(expression):
    floats = expression.atoms(sp.Float)
    return expression.xreplace({f: sp.Rational(f"{float(f):.15g}") for f in floats})


def worst_error(formulas, variables, points, written=None, kind=np.float64):
    """Over the values, the Jacobian, and the slopes of both in those variables.

    Each point comes with the change in a variable that is of order one, and an error
    counts against the largest of the entry and what such changes make of it.
    """
    values, slopes = regular_with_jacobian(written or formulas, variables)
    truth = [exact(formula) for formula in formulas]
    truth += jacobian(truth, variables).flat()
    ours = values.flat() + slopes.flat()
    count, width = len(ours), len(variables)
    ours += jacobian(ours, variables).flat()
    truth += jacobian(truth, variables).flat()
    symbols = sorted(sp.Tuple(*truth, *variables).free_symbols, key=str)
    reference = sp.lambdify(symbols, truth, "mpmath", cse=True, docstring_limit=0)
    worst = 0.0
    for point, units in points:
        point = {s: float(kind(value)) for s, value in (ORDINARY | point).items()}
        with mpmath.workdps(450):
            nudge = mpmath.mpf("1e-50")
            want = reference(
                *(point[s] + nudge * (i + 1) for i, s in enumerate(symbols))
            )
        want = [float(value) for value in want]
        got = [evaluated(entry, point, kind) for entry in ours]
        for i in range(count):
            places = [i, *range(count + i * width, count + (i + 1) * width)]
            weights = [1, *(units.get(s, 1) for s in variables)]
            pairs = list(zip(places, weights, strict=True))
            scale = max(abs(want[j]) * unit for j, unit in pairs)
            for j, unit in pairs:
                assert math.isfinite(got[j]), (point, ours[j])
                worst = max(worst, abs(got[j] - want[j]) * unit / (scale + 1e-25))
    return worst


def rates(symbol, sizes=SIGNED, centre=0.0):
    return [
        ({symbol: (centre + size) / step, dt: step}, {symbol: 1 / step})
        for step in STEPS
        for size in sizes
    ]


def singer(rate):
    u = rate * dt
    return [
        (1 - exp(-2 * u) + 2 * u + 2 * u**3 / 3 - 2 * u**2 - 4 * u * exp(-u)) / rate**5,
        (exp(-2 * u) + 1 - 2 * exp(-u) + 2 * u * exp(-u) - 2 * u + u**2) / rate**4,
        (1 - exp(-2 * u) - 2 * u * exp(-u)) / rate**3,
        (4 * exp(-u) - 3 - exp(-2 * u) + 2 * u) / rate**3,
        (exp(-2 * u) + 1 - 2 * exp(-u)) / rate**2,
        (1 - exp(-2 * u)) / rate,
    ]


def turn(rate):
    return [
        x + v / rate * (sin(a + rate * dt) - sin(a)),
        y + v / rate * (cos(a) - cos(a + rate * dt)),
    ]


def expanded(formulas):
    return [sp.expand(formula, power_exp=False) for formula in formulas]


NORM = sqrt(x**2 + y**2 + z**2)
SINE = sin(w * dt) / w
VERSINE = (1 - cos(w * dt)) / w
DECAY = (1 - exp(-w * dt)) / w

IN_A_RATE = {
    "sine": [SINE, VERSINE, SINE / dt],
    "turn": turn(w),
    "turn expanded": expanded(turn(w)),
    "turn by components": [x + v * SINE - b * VERSINE],
    "half angle": [2 * v / w * sin(w * dt / 2) * cos(a + w * dt / 2)],
    "angle sum": [(sin(a + w * dt) - sin(a) * cos(w * dt)) / w],
    "accelerating turn": [
        ((v * w + b * w * dt) * sin(a + w * dt) - v * w * sin(a)) / w**2
        + b * (cos(a + w * dt) - cos(a)) / w**2
    ],
    "decay": [DECAY, (w * dt - 1 + exp(-w * dt)) / w**2],
    "singer": singer(w),
    "singer expanded": expanded(singer(w)),
    "floats": [(exp(0.1 * 3 * w * dt) - 1 - 0.3 * w * dt) / w**2.0],
    "hyperbolic": [sp.sinh(w * dt) / w, sp.tanh(w * dt) / w, sp.erf(w * dt) / w],
    "nested": [cos(SINE / dt), sin(sin(w * dt)) / w, w / (exp(w * dt) - 1)],
    "absolute": [sin(Abs(w) * dt) / Abs(w)],
    "two spans": [(sin(w * dt) - sin(w * dt * b)) / w],
}


@pytest.mark.parametrize("name", IN_A_RATE)
def test_a_vanishing_rate(name):
    assert worst_error(IN_A_RATE[name], [w], rates(w)) < TOLERANCE


@pytest.mark.parametrize("name", ["sine", "turn", "decay", "singer"])
def test_single_precision(name):
    points = [({w: size / 0.7, dt: 0.7}, {}) for size in SIGNED]
    assert worst_error(IN_A_RATE[name], [w], points, kind=np.float32) < 0.02


def test_the_whole_turn_jacobian():
    assert worst_error(turn(w), [v, a, w], rates(w, SIZES)) < TOLERANCE


@pytest.mark.parametrize(
    "formula",
    [
        w / (exp(w) - 1),
        log(1 + w) / w,
        (w - log(1 + w)) / w**2,
        sp.tan(w) / w,
        sp.atan(w) / w,
        (w - sp.atan(w)) / w**3,
        sp.asin(w / 3) / w,
        (sp.acos(w / 3) - sp.pi / 2 + sp.asinh(w) + sp.atanh(w / 3)) / w,
        (sp.atan(a + w) - sp.atan(a)) / w,
        (sqrt(1 + w) - 1) / w,
        (sqrt(a + w) - sqrt(a)) / w,
        w * sp.cot(w),
        1 / w - 1 / sin(w),
        (a**w - 1) / w,
        sin(sp.pi * w) / (sp.pi * w),
        sp.atan2(w, a) / w,
        (w * a + w**2) / w,
    ],
    ids=str,
)
def test_other_functions(formula):
    points = [({w: size}, {}) for size in SIGNED if size > -0.6]
    assert worst_error([formula], [w], points) < TOLERANCE


def test_a_third_written_as_a_float():
    rounded = (sp.tan(w) - w - (1 / 3) * w**3) / w**5
    assert evaluated(regular(rounded), {w: 1e-9}) == pytest.approx(2 / 15, rel=1e-14)


@pytest.mark.parametrize("form", [list, expanded])
def test_a_long_time_constant(form):
    points = [
        ({tau: step / size, dt: step}, {tau: step / size})
        for step in STEPS
        for size in SIZES[2:]
    ]
    formulas = form(singer(1 / tau))
    written = [regular(formula) for formula in formulas]
    for point, _ in points:
        for formula, ours in zip(formulas, written, strict=True):
            want = formula.xreplace({s: sp.Float(n, 150) for s, n in point.items()})
            assert evaluated(ours, point) == pytest.approx(
                float(want), rel=TOLERANCE, abs=0
            )


def test_the_published_singer_variance():
    got = evaluated(regular(singer(1 / tau)[0] / 2), {tau: 60, dt: 0.01})
    assert got == pytest.approx(4.999537064593e-12, rel=1e-12, abs=0)


@pytest.mark.parametrize("constant", [60, 60.0, 0.37])
def test_a_time_constant_that_is_a_number(constant):
    for formula in singer(1 / tau)[:5]:
        ours = regular(formula.subs(tau, constant), step=dt)
        for size in SIZES[2:]:
            point = {tau: sp.Float(constant, 150), dt: sp.Float(size * constant, 150)}
            want = pytest.approx(float(formula.xreplace(point)), rel=TOLERANCE, abs=0)
            assert evaluated(ours, {dt: size * constant}) == want


@pytest.mark.parametrize(
    "formula", [x * NORM, (x - a) * sqrt((x - a) ** 2 + y**2), x * DECAY.subs(w, NORM)]
)
def test_drag_from_rest(formula):
    centre = 0.7 if formula.has(a) else 0.0
    _, slopes = regular_with_jacobian([formula], [x, y])
    for ours, plain in zip(slopes, jacobian([formula], [x, y]), strict=True):
        for size in SIZES:
            point = {a: centre, x: centre + 0.6 * size, y: 0.8 * size, z: 0.0, dt: 1.0}
            nudged = {s: sp.Float(n, 150) for s, n in point.items()}
            nudged[y] += sp.Float("1e-30", 150)
            want = pytest.approx(float(plain.xreplace(nudged)), abs=TOLERANCE)
            assert evaluated(ours, point) == want


def test_a_time_constant_as_a_state():
    points = [({tau: 1 / size, dt: 1}, {tau: 1 / size}) for size in SIZES[2:]]
    assert worst_error([tau * (1 - exp(-dt / tau))], [tau], points) < TOLERANCE


@pytest.mark.parametrize(
    "formulas",
    [
        [(exp(-k * dt) - exp(-w * dt)) / (w - k)],
        turn(w - k),
        [sin(w * dt - k * dt) / (2 * k - 2 * w)],
    ],
)
def test_two_rates_that_meet(formulas):
    points = [
        (point | {k: 0.3 / point[dt]}, {w: units[w], k: units[w]})
        for point, units in rates(w, SIZES, centre=0.3)
    ]
    assert worst_error(formulas, [w, k], points) < TOLERANCE


def test_two_time_constants_that_meet():
    formulas = [
        (exp(-dt / a) - exp(-dt / b)) / (1 / a - 1 / b),
        (exp(-dt / a) - exp(-dt / b)) / (a - b),
    ]
    points = [({a: 2.0, b: 2.0 + size, dt: 0.7}, {}) for size in SIZES]
    assert worst_error(formulas, [a], points) < TOLERANCE


def test_a_steered_turn():
    points = [({w: size, dt: 0.7}, {}) for size in SIGNED]
    assert worst_error(turn(v * sp.tan(w) / k), [w, v], points) < TOLERANCE


def test_an_oscillator_without_stiffness():
    rate = sqrt(k / a)
    points = [({k: size**2, dt: 0.7}, {}) for size in SIZES]
    assert worst_error([sin(rate * dt) / rate, cos(rate * dt)], [k], points) < TOLERANCE


@pytest.mark.parametrize("form", [list, expanded])
def test_two_singular_variables(form):
    sizes = [0, 1e-9, 0.099, 0.101, 2.0]
    points = [({w: i, k: j, dt: 1.0}, {}) for i in sizes for j in sizes]
    formulas = form([VERSINE * (1 - exp(-k * dt)) / k])
    assert worst_error(formulas, [w, k], points) < TOLERANCE


def damped_turn(angle=0):
    """The integral of exp(-k s) (cos, sin)(angle + w s) over the step."""
    fade, end = exp(-k * dt), angle + w * dt
    along = fade * (w * sin(end) - k * cos(end)) + k * cos(angle) - w * sin(angle)
    across = k * sin(angle) + w * cos(angle) - fade * (k * sin(end) + w * cos(end))
    return [along / (k**2 + w**2), across / (k**2 + w**2)]


def both_rates():
    sizes = [0, 1e-9, -1e-4, 0.099, 0.101, 2.0]
    return [
        ({w: i / step, k: j / step, dt: step}, {w: 1 / step, k: 1 / step})
        for step in STEPS
        for i in sizes
        for j in sizes
    ]


@pytest.mark.parametrize(
    "formulas",
    [damped_turn(), expanded(damped_turn()[:1]), [x + v * damped_turn(a)[0]]],
    ids=["plain", "expanded", "with a heading"],
)
def test_two_variables_that_are_singular_only_together(formulas):
    assert worst_error(formulas, [w, k], both_rates()) < TOLERANCE


def decay(rate):
    return (1 - exp(-rate * dt)) / rate


@pytest.mark.parametrize(
    "formula",
    [
        (decay(k) - decay(w)) / (w - k),
        (cos(k * dt) - cos(w * dt)) / (w**2 - k**2),
        (dt - decay(k) - decay(w) + decay(k + w)) / (k * w),
    ],
    ids=["two lags in a row", "resonance", "covariance of two lags"],
)
def test_zeros_that_cross(formula):
    sizes = [0, 1e-9, 0.09, 0.11, 0.6, 2.0]
    points = [({w: i, k: j, dt: 1.0}, {}) for i in sizes for j in sizes]
    assert worst_error([formula], [w], points) < TOLERANCE


@pytest.mark.parametrize("condition", [k**2 + w**2 < 1e-12, Eq(k, 0) & Eq(w, 0)])
def test_a_guard_on_two_variables(condition):
    formula = damped_turn()[0]
    assert regular(Piecewise((dt, condition), (formula, True))) == regular(formula)
    kept = regular(Piecewise((2 * dt, condition), (formula, True)))
    assert evaluated(kept, {k: 0.0, w: 0.0, dt: 1.0}) == 2


def test_a_step_of_zero():
    assert evaluated(regular(SINE / dt), {w: 3.0, dt: 0.0}) == 1
    assert evaluated(regular(singer(w)[0]), {w: 0.0, dt: 0.0}) == 0


def spins():
    return [
        (
            {
                x: 0.6 * size / step,
                y: -0.8 * size / step,
                z: 1e-3 * size / step,
                dt: step,
            },
            dict.fromkeys((x, y, z), 1 / step),
        )
        for step in STEPS
        for size in (0, 1e-300, 1e-9, 1e-4, 0.099, 0.101, 0.199, 0.201, 0.99, 1.01, 2.7)
    ]


def test_a_quaternion_update():
    c, s = cos(NORM * dt / 2), sin(NORM * dt / 2) / NORM
    formulas = [a * c - (b * x + k * y + v * z) * s, b * c + a * x * s - v * y * s]
    assert worst_error(formulas, [x, y], spins()) < TOLERANCE


def test_the_logarithm_of_a_quaternion():
    points = [({x: 0.6 * size, y: 0.8 * size, z: 0.0}, {}) for size in SIZES]
    assert worst_error([2 * x * sp.atan2(NORM, a) / NORM], [x, a], points) < TOLERANCE


def test_a_squared_norm_that_sympy_has_flattened():
    points = [({x: 0.6 * size, y: 0.8 * size, z: 0.0}, {}) for size in SIZES]
    formula = (NORM**2 / 2 - 1 + cos(NORM)) / NORM**4
    assert worst_error([formula], [x], points) < TOLERANCE


def test_rodrigues():
    cross = sp.Matrix([[0, -z, y], [z, 0, -x], [-y, x, 0]]) / NORM
    rotation = sp.eye(3) + sin(NORM * dt) * cross + (1 - cos(NORM * dt)) * cross**2
    assert worst_error(rotation[:2], [x, y], spins()) < TOLERANCE


def test_an_angle_past_the_branch_cut_keeps_its_pole():
    got = evaluated(regular(sp.atan2(w, a) / w), {w: 1e-3, a: -1.0})
    assert got == pytest.approx(math.atan2(1e-3, -1.0) / 1e-3)


@pytest.mark.parametrize(
    "guard",
    [
        lambda limit, f: Piecewise((limit, Eq(w, 0)), (f, True)),
        lambda limit, f: Piecewise((f, Ne(w, 0)), (limit, True)),
        lambda limit, f: Piecewise((limit, Abs(w) < 1e-6), (f, True)),
        lambda limit, f: Piecewise((f, Abs(w) > 1e-4), (limit, True)),
        lambda limit, f: Piecewise((limit, Abs(w * dt) <= 1e-3), (f, True)),
        lambda limit, f: Piecewise((limit, w**2 < 1e-12), (f, True)),
        lambda limit, f: Piecewise((limit, (w > -1e-6) & (w < 1e-6)), (f, True)),
        lambda limit, f: Piecewise((f, (w < -1e-6) | (w > 1e-6)), (limit, True)),
    ],
)
def test_a_guard_gives_way_to_the_series(guard):
    formulas = [SINE, VERSINE, DECAY, turn(w)[0]]
    limits = [dt, 0, dt - w * dt**2 / 2, x + v * dt * cos(a)]
    guarded = list(map(guard, limits, formulas))
    assert regular_with_jacobian(guarded, [w]) == regular_with_jacobian(formulas, [w])


@pytest.mark.parametrize(
    "condition", [NORM < 1e-8, NORM**2 < 1e-16, Eq(x, 0) & Eq(y, 0) & Eq(z, 0)]
)
def test_a_guard_on_a_norm(condition):
    for limit, formula in [(0, x * sin(NORM * dt) / NORM), (1, cos(NORM * dt))]:
        assert regular(Piecewise((limit, condition), (formula, True))) == regular(
            formula
        )


@pytest.mark.parametrize(
    ("value", "condition"),
    [(0, Abs(w) < 1e-6), (dt, Abs(w) < 0.5), (dt, w < 1e-6), (dt, Eq(v, 0))],
)
def test_any_other_piecewise_keeps_its_meaning(value, condition):
    written = Piecewise((value, condition), (SINE, True))
    ours = regular(written)
    for rate in (-1.0, 1e-7, 1e-5, 0.3, 1.0):
        for speed in (0.0, 1.0):
            point = {w: rate, v: speed, dt: 0.7}
            assert evaluated(ours, point) == pytest.approx(evaluated(written, point))


def test_a_branch_is_mended_inside():
    ours = regular(Piecewise((SINE, v > 0), (sp.Max(0, x), True)))
    assert evaluated(ours, {w: 0.0, v: 1.0, dt: 0.7}) == 0.7


@pytest.mark.parametrize(
    "formula",
    [
        *(1 / x, x / NORM, NORM, sp.atan2(y, x), sp.atan(y / x), x / NORM**3),
        *(dt / tau, exp(-dt / tau), x * exp(-dt / tau), 1 - exp(-2 * dt / tau)),
        *(cos(w) / w, sin(w) / w**2, x / (1 + x), 1 / (1 / a + 1 / b), 1 - cos(w)),
        *(exp(-NORM / a), sp.tan(x) / cos(y), log(x) / x, sp.asin(z / NORM)),
        *(sin(x) / (x**2 - y**2), sin(y) / x + cos(x) / (x - y)),
        (exp(w) - 1.000001) / w,
        Piecewise((0, Eq(x, 0)), (1 / x, True)),
    ],
    ids=str,
)
def test_everything_else_is_unchanged(formula):
    variables = [x, y, w, tau]
    values, slopes = regular_with_jacobian([formula], variables)
    assert values[0] == formula
    assert slopes == jacobian([formula], variables)


def test_a_limit_that_depends_on_the_direction_is_not_invented():
    for formula in (x * y / NORM**2, x * sin(NORM) / NORM**2, x * sin(y) / NORM**2):
        assert math.isnan(evaluated(regular(formula), {x: 0.0, y: 0.0, z: 0.0}))


def test_the_turn_model_is_short_and_has_one_switch():
    values, slopes = regular_with_jacobian(turn(w), [x, y, v, a, w])
    selections = sp.Tuple(*values, *slopes).atoms(Piecewise)
    assert len({selection.args[0].cond for selection in selections}) == 1
    assert sp.degree(regular(SINE).args[0].expr, w) <= 8


def test_work_is_bounded(monkeypatch):
    monkeypatch.setattr("kfgen.symbolic.singular.coefficients.MAX_PRODUCTS", 20_000)
    symbols = sp.symbols("c:12", real=True)
    tangle = sp.Mul(*(sin(c + w * c) + cos(c * w) for c in symbols))
    formula = (tangle - tangle.subs(w, 0)) / w
    assert regular(formula + sin(x) / x) == formula + regular(sin(x) / x)


def test_the_output_does_not_depend_on_the_hash_seed():
    script = """
from sympy import *
from kfgen.symbolic.singular import regular_with_jacobian
a, b, c, t = symbols("a b c t", real=True)
n = sqrt(a**2 + b**2 + c**2)
f = [a * sin(n * t) / n, (exp(-a * t) - exp(-b * t)) / (b - a), sin(a) * sin(b) / a / b]
print(srepr(regular_with_jacobian(f, [a, b])))
"""
    outputs = {
        subprocess.check_output(
            [sys.executable, "-c", script], env=os.environ | {"PYTHONHASHSEED": seed}
        )
        for seed in ("1", "2")
    }
    assert len(outputs) == 1

"""The C and minimal targets give the numbers of the textbook and of the full module."""

from types import SimpleNamespace

import numpy as np
import pytest
import sympy as sp
from playing import OK, CFilter, force_unrolling, minimal, played
from random_cases import draw_data
from random_models import pick, random_model
from support import FORMS, api_of, assert_in_deviations, example, seeds

from kfgen import Model, Rotation, Sensor, Vector, dt, interp, t
from kfgen.machines.source.writer import Unrolling

COMPILED = (1, 4)  # one with loops and one written out


def drawn(rng, monkeypatch, seed, accepts):
    """A random case whose options the target has. Half go by the planner's choice."""
    case = SimpleNamespace(form=FORMS[seed % len(FORMS)], keep=(), lag=None)
    case.dtype, level = pick(rng, "float64", "float64", "float32"), None
    if seed % 2:
        force_unrolling(monkeypatch, level := Unrolling(seed // 2 % 3))
    while True:
        case.model = random_model(rng, 14 if level == Unrolling.VECTORS else 6)
        if draw_data(rng, case, 1, "own", False) and accepts(case.options):
            break
    if "P0" in case.options:  # so that the filter has room for it
        case.model = case.model._replace(P0=sp.ImmutableMatrix(case.options["P0"]))
    print(case.form, case.dtype, level, case.model)
    return case


def assert_textbook(case, found, *names):
    for name in names:
        expected, tolerance = case.expected[name][0], case.tolerances[name]
        value = np.asarray(getattr(found, name), float)
        np.testing.assert_allclose(value, expected, 0, tolerance, err_msg=name)


@pytest.mark.parametrize("seed", seeds(5))
def test_c_on_random_models(seed, tmp_path, monkeypatch):
    def predicts_every_row(options):  # a sensor's dt is that of the last predict
        return not {"t", "start"} & set(options)

    case = drawn(
        np.random.default_rng([15, seed]), monkeypatch, seed, predicts_every_row
    )
    model, options, z = case.model, case.options, case.z[0]
    params = [options.get(p.name, value) for p, value in model.params.items()]
    with CFilter(model, tmp_path, form=case.form, dtype=case.dtype) as live:
        assert (
            live.start(options.get("x0", ()), options.get("P0", live.P), params, 0)
            == OK
        )
        u = options.get("u", np.zeros((len(z), 0)))
        found = played(live, model, z, u, case.clock[0])
    assert_textbook(case, found, "x", "P", "nis", "rejected")


@pytest.mark.parametrize("seed", seeds(5))
def test_minimal_on_random_models(seed, tmp_path, monkeypatch, request):
    if seed not in COMPILED:  # compiling takes seconds, so most run as plain Python
        request.getfixturevalue("numpy_machine")
    rng = np.random.default_rng([16, seed])
    case = drawn(rng, monkeypatch, seed, lambda given: not {"t", "start"} & set(given))
    options, model = dict(case.options), case.model
    params = {p.name: options.pop(p.name) for p in model.params if p.name in options}
    module = minimal(model, tmp_path, form=case.form, dtype=case.dtype)
    with np.errstate(all="ignore"):
        found = module.filter(case.z[0], params=params, **options)
    assert found.x.dtype == found.P.dtype == case.dtype
    assert_textbook(case, found, "x", "P", "loglik")


def rover():
    """A rotation, an angle, input noise, bounds, a table, a patient gate, and t."""
    q = Rotation("q")
    rate = Vector("rate")
    heading, charge, speed, bias = sp.symbols("heading charge speed bias")
    volts = interp(charge, [0, 0.3, 0.8, 1], [3, 3.5, 3.9, 4.2])
    return Model(
        "rover",
        states=[q, heading, charge, speed, bias],
        inputs=[rate],
        transition=[
            q * Rotation.exp(rate * dt),
            heading + 3 * dt + speed * dt,
            charge - 0.02 * dt + 0.01 * speed,
            speed + 0.1 * sp.sin(t),
            bias,
        ],
        input_noise={rate: 1e-3},
        Q=[0, 0, 0, 0.01, 1e-3, 0.02, 1e-4],
        bounds={charge: (0, 1), speed: (-0.2, 0.3)},
        angles=[heading],
        sensors=[
            Sensor("star", {"seen": q}, R=0.01),
            Sensor(
                "compass",
                {"yaw": heading + bias, "up": q.rotate([0, 0, 1])[0]},
                R=[[0.02, 0.01], [0.01, 0.03]],
                angles=["yaw"],
                iterations=2,
            ),
            Sensor(
                "meter",
                {"volts": volts + sp.sin(speed) / speed},
                R=1e-3,
                gate=0.7,
                patience=2,
            ),
        ],
        x0=[1, 0, 0, 0, 0, 0.95, 0, 0],
        P0=0.05,
        dt=0.5,
    )


def spinner():
    """A continuous rotation with a noisy rate."""
    q, rate, bias = Rotation("q"), Vector("rate"), Vector("bias")
    return Model(
        "spinner",
        states=[q, bias],
        inputs=[rate],
        derivative=[rate - bias, -0.1 * bias],
        input_noise={rate: 1e-3},
        Q=1e-4,
        sensors=Sensor("sun", {"ray": q.rotate([1, 0, 0])}, R=0.01),
        P0=0.01,
        dt=0.2,
    )


def correlated():
    F, H = [[0.9, 0.3], [0, 0.7]], [[1, 0.5]]
    return Model.linear(
        "correlated", F=F, H=H, Q=1, R=1, S=[[0.3], [0.2]], P0="stationary"
    )


def exact():
    return Model.linear("exact", F=[[0.9, 0.3], [0.1, 0.7]], H=[[1, 0.5]], Q=1, R=0)


def seasons():
    """Too large to write out, and mostly zeros."""
    F = np.eye(40, k=-1)
    F[0], F[1] = np.eye(40)[0], np.append(0, -np.ones(39))
    return Model.linear("seasons", F=F, H=[[1, 1] + [0] * 38], Q=[1, 1] + [0] * 38, R=1)


def assert_alike(model, *estimates):
    """A rotation's w is left out, so that x has an entry for each row of P."""
    found, expected = (
        SimpleNamespace(x=np.delete(e.x, model._rotations, axis=1), P=e.P)
        for e in estimates
    )
    assert_in_deviations(found, expected, 1e-9)


def functions():
    """The library's functions, a sensor that reads no state, and nothing moving."""
    a, b = sp.symbols("a b", real=True)
    small, plain = sp.tanh(a) / 2, (sp.tan, sp.asin, sp.acos, sp.atanh, sp.erf, sp.erfc)
    values = [f(small) for f in (*plain, sp.sinh, sp.cosh, sp.asinh, sp.sign, sp.Abs)]
    values += [sp.acosh(2 + small), (2 + small) ** sp.cos(b), sp.Mod(b, 0.7)]
    values += [sp.floor(b) + sp.Min(a, b), sp.atan2(b, 3 + small) * dt]
    values += [sp.Piecewise((a, ((a > 0) & (b < 1)) | ~(a * b > -1)), (b, True))]
    measures = {f"y{i}": value for i, value in enumerate(values)}
    sensors = [Sensor("all", measures, R=1), Sensor("blind", {"c": 2}, R=1)]
    return Model(
        "functions",
        states=[a, b],
        transition=[a, b],
        Q=0,
        sensors=sensors,
        x0=[0.3, 0.2],
        dt=1,
    )


FEATURES = [
    (functions, "joseph", None),
    (rover, "joseph", None),
    (rover, "ud", Unrolling.VECTORS),
    (rover, "standard", Unrolling.SPANS),
    (rover, "sqrt", None),
    (spinner, "joseph", None),
    (correlated, "sqrt", None),
    (exact, "joseph", None),
    (seasons, "joseph", None),
    (lambda: example("singer"), "ud", None),
    (lambda: example("pendulum"), "joseph", None),
    (lambda: example("ins"), "joseph", None),
]


@pytest.mark.parametrize(("make", "form", "level"), FEATURES)
def test_features_as_in_the_full_module(
    make, form, level, tmp_path, monkeypatch, numpy_machine
):
    model, rng, rows = make(), np.random.default_rng(0), 16
    if level is not None:
        force_unrolling(monkeypatch, level)
    full, u = api_of(model, form, "looped"), rng.normal(size=(rows, len(model.inputs)))
    # Some steps are long enough to be split, and some repeat the one before.
    steps = (model.dt or 1) * rng.choice([1, 1, 0.5, 8], rows)
    options = {"u": u} if model.inputs else {}
    options |= {"dt": steps} if model.dt else {}
    z = full.simulate(rows, seed=1, **options).z
    z[rng.random(z.shape) < 0.1] = np.nan
    expected = full.filter(z, keep=("P", "loglik", "nis", "rejected"), **options)
    with CFilter(model, tmp_path, form=form) as live:
        found = played(live, model, z, u, steps)
    assert_alike(model, found, expected)
    np.testing.assert_allclose(found.nis, expected.nis, 1e-8, 1e-12)
    assert (found.rejected == expected.rejected).all()
    with np.errstate(all="ignore"):
        found = minimal(model, tmp_path, form=form).filter(z, **options)
    assert_alike(model, found, expected)
    assert found.loglik == pytest.approx(expected.loglik, rel=1e-9)

"""The unscented filter and smoother, against the weighted sums and published cases."""

import json
import math
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from error_state import Manifold
from oracle import random_case
from playing import CFilter, minimal, played
from random_cases import random_readings
from random_models import pick, random_gaps, random_model
from running import command
from scipy.spatial.transform import Rotation as Turn
from sigma_points import UnscentedBook, lower_factor
from support import (
    FORMS,
    LOWERINGS,
    ROOT,
    api_of,
    assert_close,
    assert_estimates,
    example,
    load,
    seeds,
)

import kfgen
from kfgen import Model, ModelError, Rotation, Sensor, Unscented, Vector, dt
from kfgen.compiler import compile_model

angle, rate, px, py, vx, vy, q = sp.symbols("angle rate px py vx vy q")
RANGE = sp.sqrt(px**2 + py**2)


def pendulum(method, **options):
    faster = rate - 0.05 * 9.81 * sp.sin(angle)
    given = {
        "states": [angle, rate],
        "transition": [angle + 0.05 * faster, faster],
        "Q": [[1e-5, 2e-4], [2e-4, q]],
        "params": {q: 1e-2},
        "sensors": Sensor("camera", {"offset": sp.sin(angle)}, R=0.01),
        "x0": [1.3, 0],
        "P0": [[0.1, 0.02], [0.02, 0.25]],
    }
    return Model("pendulum", method=method, **given | options)


def radar(method):
    polar = {"range": RANGE, "bearing": sp.atan2(py, px)}
    return Model(
        "radar",
        states=[px, py, vx, vy],
        transition=[px + vx, py + vy, vx, vy],
        Q=0.05 * np.kron([[1 / 3, 0.5], [0.5, 1]], np.eye(2)),
        sensors=[
            Sensor("radar", polar, R=[[1, 0.01], [0.01, 0.0025]], angles=["bearing"]),
            Sensor("doppler", {"range_rate": (px * vx + py * vy) / RANGE}, R=0.04),
        ],
        x0=[-57, 33, 0, -2],
        P0=[25, 25, 1, 1],
        method=method,
    )


def assert_as_the_book(module, model, z, tolerance=1e-9, **options):
    book = UnscentedBook(model)
    expected = book.filter(z, options)
    found = module.filter(z, keep=("P", "loglik", "nis", "rejected"), **options)
    assert_estimates(found, SimpleNamespace(**expected), tolerance)
    assert_close(found.loglik, expected["step_loglik"].sum(), tolerance)
    assert_close(found.nis, expected["nis"], tolerance)
    assert (found.rejected == expected["rejected"]).all()
    smoothed = SimpleNamespace(**book.smoothed(expected))
    assert_estimates(module.smooth(z, **options), smoothed, tolerance)
    return found


@pytest.mark.parametrize(
    ("case", "make", "scaling"),
    [
        ("ukf_pendulum", pendulum, "wide"),
        ("ukf_pendulum", pendulum, "narrow"),
        ("ukf_radar", radar, "wide"),
    ],
)
def test_the_published_cases(cases, case, make, scaling):
    known = json.loads((cases / case / "expected.json").read_text())
    data, own = pd.read_csv(cases / case / "data.csv"), known[scaling]
    module = load(make(Unscented(own["alpha"], own["beta"], own["kappa"])))
    for name, found in (
        ("filtered", module.filter(data)),
        ("smoothed", module.smooth(data)),
    ):
        assert_close(found.x, own[f"{name}_x"], 1e-12)
        assert_close(found.P[known["P_rows"]], own[f"{name}_P"], 1e-12)
        assert_close(found.loglik, own["loglik"], 1e-12)


@pytest.mark.parametrize("seed", seeds(15))
def test_random_models_follow_the_weighted_sums(seed, numpy_machine):
    rng = np.random.default_rng(seed)
    model = random_model(rng, 4)
    while model.derivative is not None or len(model.sensors) > 3:
        model = random_model(rng, 4)
    method = Unscented(pick(rng, 1, 0.6, 0.1), pick(rng, 2, 0, 3), pick(rng, 0, 1, 2))
    sensors = tuple(sensor._replace(iterations=1) for sensor in model.sensors)
    G = sp.eye(len(model.states)) if model.G is None else model.G
    Q = G * model.Q * G.T + 0.01 * sp.eye(G.rows)  # the book inverts the prior
    model, rows = model._replace(method=method, sensors=sensors, Q=Q, G=None), 6
    options = {"P0": 0.05 * np.array(model.P0, float)}
    options |= {"u": rng.normal(size=(rows, len(model.inputs)))} if model.inputs else {}
    module = api_of(model, FORMS[seed % len(FORMS)], LOWERINGS[seed % 2])
    options |= {"dt": 0.3} if "dt" in module.spec.uses.model else {}
    gaps = random_gaps(rng, rows, sum(len(s.measures) for s in sensors))
    z = random_readings(rng, UnscentedBook(model), rows, options, gaps)
    assert_as_the_book(module, model, z, **options)


@pytest.mark.parametrize("seed", seeds(5))
@pytest.mark.parametrize("is_hidden", [False, True])
def test_a_linear_model_equals_the_joint_gaussian(seed, is_hidden, numpy_machine):
    """Its linearity is hidden in a branch that is never taken, or else it is used."""
    case = random_case(seed, correlated=seed == 2)
    model = case.model()._replace(method=Unscented(0.7, 2, 1))
    if is_hidden:

        def hidden(value):
            return sp.Piecewise((0, sum(model.states) > 1e9), (value, True))

        sensors = [
            s._replace(_measures={k: hidden(h) for k, h in s.measures.items()})
            for s in model.sensors
        ]
        model = model._replace(
            transition=model.transition.applyfunc(hidden), sensors=tuple(sensors)
        )
    else:
        assert compile_model(model).text == compile_model(case.model()).text
    module, (z, u) = api_of(model, FORMS[seed % len(FORMS)]), case.data()
    oracle = case.oracle(z, u)
    assert bool(module.spec.unscented) == is_hidden
    assert_estimates(found := module.filter(z, u=u), oracle.estimates())
    assert_close(found.loglik, oracle.loglik())
    assert_estimates(module.smooth(z, u=u), oracle.smoothed())
    assert_estimates(module.smooth(z, u=u, lag=2), oracle.estimates(2))


def test_points_are_drawn_only_for_what_is_curved():
    transform = compile_model(radar(Unscented())).program.transform
    assert transform.motion is None
    assert transform.sensors == (((0, 1), 2), ((0,), 4))


@pytest.mark.parametrize("form", FORMS)
def test_a_singular_covariance(form, numpy_machine):
    z = np.sin(np.linspace(1, 2, 5))[:, None]
    for P0 in (np.zeros((2, 2)), np.diag([0, 0.2]), np.outer([0.3, 0.1], [0.3, 0.1])):
        model = pendulum(Unscented(), Q=[0, 0], P0=P0, params={})
        found = api_of(model, form).filter(z)
        expected = UnscentedBook(model).filter(z, {})
        for name in "xP":
            np.testing.assert_allclose(getattr(found, name), expected[name], atol=1e-9)


def test_a_model_with_no_slope():
    """A quantiser's is zero, and that of a range at the origin is 0/0."""
    steps = kfgen.interp(py, [-1, 0, 1], [0, 0, 2])
    model = Model(
        "rough",
        states=[px, py],
        transition=[px / 2 + sp.sign(py) / 4, py / 2],
        Q=0.5,
        sensors=Sensor(
            "dial", {"steps": sp.floor(px + 0.4), "far": RANGE + steps}, R=0.1
        ),
        method=Unscented(),
    )
    found = load(model).filter([[2.0, 2.0]], start="update")
    points = math.sqrt(2) * np.vstack([[0, 0], np.eye(2), -np.eye(2)])
    images = np.c_[np.floor(points[:, 0] + 0.4), np.hypot(*points.T)]
    images[:, 1] += np.interp(points[:, 1], [-1, 0, 1], [0, 0, 2])
    apart, weights = images - images[1:].mean(axis=0), np.array([2, *[0.25] * 4])
    S = apart.T * weights @ apart + 0.1 * np.eye(2)
    K = points.T * weights @ apart @ np.linalg.inv(S)
    assert_close(found.x[0], K @ (2 - images[1:].mean(axis=0)))
    assert_close(found.P[0], np.eye(2) - K @ S @ K.T)


def bowls(method, noise):
    x = sp.symbols("x:5")
    return Model(
        "bowls",
        states=x,
        transition=[0.8 * x[0] + 0.1 * sum(v**2 for v in x), *(0.8 * v for v in x[1:])],
        Q=[noise, *[0.3] * 4],
        sensors=Sensor("gauge", {"first": x[0], "second": x[1]}, R=1.0),
        method=method,
    )


@pytest.mark.parametrize("form", FORMS)
def test_a_negative_centre_weight(form, numpy_machine):
    """With Julier's kappa = 3 - n the residual is indefinite, but P need not be."""
    model = bowls(Unscented(1, 0, -2), 1e-3)
    z = np.random.default_rng(0).normal(size=(2, 2))
    module = api_of(model, form)
    assert_as_the_book(module, model, z[:1])
    book = UnscentedBook(model)
    expected = SimpleNamespace(**book.smoothed(book.filter(z, {})))
    assert_close(module.smooth(z).x, expected.x)
    with pytest.raises(ArithmeticError, match=r"row 0: .*negative weight.*raise beta"):
        module.filter(z, P0=[0.01, *[9] * 4])


def test_a_point_outside_the_domain_is_named(numpy_machine):
    sensor = Sensor("root", {"root": sp.sqrt(angle)}, R=0.1)
    module = api_of(pendulum(Unscented(), sensors=sensor))
    with pytest.raises(ArithmeticError, match=r"row 1: .*sigma point.*smaller alpha"):
        module.filter([np.nan, 1.0], P0=4)


@pytest.mark.parametrize(("alpha", "substeps"), [(1, None), (1e-3, None), (1, 40)])
def test_continuous_points_follow_the_flow(alpha, substeps):
    motion = {"derivative": [rate, -9.81 * sp.sin(angle)], "transition": None}
    model = pendulum(Unscented(alpha), **motion, Q=0, dt=0.4, substeps=substeps)
    z = np.sin(1.3 * np.cos(1.1 * np.arange(1, 5)))[:, None]
    # Those of the book's solver would be taken for curvature, if alpha were as small.
    book = UnscentedBook(model._replace(method=Unscented(max(alpha, 0.01))))
    expected = SimpleNamespace(**book.filter(z, {}))
    assert_estimates(load(model).filter(z), expected, 1e-4)


def test_rotations_are_sampled_in_their_errors():
    attitude, spin = Rotation("q"), Vector("spin")
    up = attitude.inverse().rotate([0, 0, 1])
    model = Model(
        "top",
        states=[attitude, spin],
        transition=[attitude * Rotation.exp(spin * dt), spin],
        Q=1e-3,
        sensors=Sensor("level", {"up": up}, R=0.01),
        x0=[0.8, 0.6, 0, 0, 0.5, -1, 2],
        P0=0.1 * np.eye(6) + 0.05,
        dt=0.3,
        method=Unscented(),
    )
    z = np.array([[0.3, 0.8, 0.5]])
    found = load(model).filter(z, keep=("x_prior", "P_prior", "innovation_cov"))
    space, weights = Manifold(4, 3), np.array([2, *[1 / 12] * 12])

    def moments(function, local, x, P):
        offsets = math.sqrt(6) * lower_factor(P).T
        images = [
            function(space.retract(x, e)) for e in (0 * P[0], *offsets, *-offsets)
        ]
        apart = np.array([local(image, images[0]) for image in images])
        shift = apart[1:].mean(axis=0)
        return images[0], shift, (apart - shift).T * weights @ (apart - shift)

    def seen(x):
        return Turn.from_quat(x[:4], scalar_first=True).inv().apply([0, 0, 1])

    def moved(x):
        return space.retract(x, np.append(0.3 * x[4:], [0, 0, 0]))

    start = np.array(model.x0, float).ravel(), np.array(model.P0, float)
    centre, shift, P = moments(moved, space.local, *start)
    x, P = space.retract(centre, shift), P + 1e-3 * np.eye(6)
    assert_close(found.x_prior[0], x)
    assert_close(found.P_prior[0], P)
    S = moments(seen, np.subtract, x, P)[2] + 0.01 * np.eye(3)
    assert_close(found.innovation_cov[0], S)


def test_live_many_float32_and_the_other_targets(tmp_path):
    model = radar(Unscented())
    module = load(model)
    z = module.simulate(20, runs=3, seed=0).z
    z[:, 3, 0] = z[1, 5] = np.nan
    expected = assert_as_the_book(module, model, z[1])
    assert_close(module.filter_many(z).x[1], expected.x)
    live = module.Filter()
    for row in z[1]:
        live.step(row)
    assert_close(live.P, expected.P[-1])
    assert_estimates(load(model, "sqrt", dtype="float32").filter(z[1]), expected, 1e-3)
    with CFilter(model, tmp_path) as native:
        assert_estimates(played(native, model, z[1], [()] * 20, [1] * 20), expected)
    model = pendulum(Unscented())
    expected = SimpleNamespace(**UnscentedBook(model).filter(z[1, :, 2:], {}))
    assert_estimates(minimal(model, tmp_path).filter(z[1, :, 2:]), expected)


def test_a_fit_ends_at_the_books_maximum():
    model = pendulum(Unscented())
    z = load(model).simulate(60, seed=0).z
    found, book = kfgen.fit(model, z), UnscentedBook(model)
    logliks = [
        book.filter(z, {"q": factor * found.params["q"]})["step_loglik"].sum()
        for factor in (0.99, 1, 1.01)
    ]
    assert found.converged
    assert_close(found.loglik, logliks[1])
    assert np.argmax(logliks) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "unscented"}, "method must be kfgen.Unscented"),
        ({"method": Unscented(kappa=-2)}, "kappa must be above -2"),
        ({"P0": [math.inf, 1]}, "diffuse start"),
        ({"sensors": Sensor("s", {"y": angle**2}, R=1, iterations=2)}, "no iterations"),
        (
            {
                "transition": None,
                "derivative": [rate, -sp.sin(angle)],
                "sensors": Sensor("s", {"y": angle}, R=1, continuous=True),
            },
            "no continuous sensors",
        ),
    ],
)
def test_what_has_no_meaning_is_refused(options, message):
    with pytest.raises(ModelError, match=message):
        compile_model(pendulum(**{"method": Unscented()} | options))


def test_bad_scalings_and_starts_are_refused(numpy_machine):
    for options in ({"alpha": 0}, {"beta": math.nan}, {"kappa": "1"}):
        with pytest.raises(ModelError, match=next(iter(options))):
            Unscented(**options)
    with pytest.raises(ModelError, match=r"than float32 can tell; raise it to 0\.026"):
        compile_model(pendulum(Unscented(1e-3)), dtype="float32")
    with pytest.raises(ValueError, match="sigma points or modes P0 must be finite"):
        api_of(pendulum(Unscented())).filter([1.0], P0=math.inf)


def test_check_sets_the_two_filters_side_by_side():
    path = ROOT / "examples" / "reentry.py"
    done = command("check", path, "--method", "both", "--rows", 30, "--json")
    extended, unscented, verdict = json.loads(done.out).values()
    assert not done.error
    assert verdict[-1] == "Only the unscented filter passes."
    nees = [report["findings"][0]["value"] for report in (extended, unscented)]
    assert nees[0] > 2
    assert nees[1] < 1.2
    text = command("explain", path).out
    assert "7 points for height, speed, log_drag" in text
    assert "3 points for range" in text
    assert "sigma" not in command("explain", path, "--method", "extended").out
    assert example("reentry").method == Unscented()

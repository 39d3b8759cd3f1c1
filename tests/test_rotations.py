"""Rotations, against an error-state filter that shares no code with kfgen."""

import functools
import math
import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import sympy as sp
from error_state import (
    Manifold,
    assert_on_manifold,
    filtered,
    parts,
    smoothed_means,
    turn,
)
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation as Turn
from support import FORMS, api_of, load

import kfgen
from kfgen import Model, ModelError, Rotation, Sensor, Vector, dt
from kfgen.machines.contract import running_on
from kfgen.machines.eager import NumpyMachine
from kfgen.machines.storage import dense

p, v, ba, bg, acc, gyro = map(Vector, ["p", "v", "ba", "bg", "acc", "gyro"])
q, mount, known = Rotation("q"), Rotation("mount"), Rotation("known")
GRAVITY, ARM = np.array([0, 0, -9.81]), np.array([0.3, -0.2, 0.5])
INS, ONE, THREE = Manifold(3, 3, 4, 3, 3), Manifold(4), Manifold(3)
R_FIX, R_STAR = np.diag([0.04, 0.04, 0.09]), 0.01 * np.eye(3) + 0.002


def ins(**options):
    a = q.rotate(acc - ba) + sp.Matrix(GRAVITY)
    return Model(
        "tumbling",
        states=[p, v, q, ba, bg],
        inputs=[acc, gyro],
        transition=[
            p + v * dt + a * dt**2 / 2,
            v + a * dt,
            q * Rotation.exp((gyro - bg) * dt),
            ba,
            bg,
        ],
        input_noise={acc: 1e-2, gyro: [1e-2, 2e-2, 3e-2]},
        Q=[0] * 9 + [1e-4 * dt] * 6,
        sensors=[
            Sensor("star", {"seen": q}, R=R_STAR),
            Sensor("gnss", {"fix": p + q.rotate(ARM)}, R=R_FIX),
        ],
        **{"P0": [1] * 6 + [0.1] * 3 + [0.01] * 6} | options,
    )


@functools.cache
def tumbling():
    """Through whole turns, with uneven steps, gaps, and quaternions of either sign."""
    rng, rows = np.random.default_rng(0), 40
    u = rng.normal(size=(rows, 6)) + [0, 0, 9, 3, -2, 4]
    steps = rng.uniform(0.02, 0.2, rows)
    u[5, 3:], steps[9] = 0, math.pi / np.linalg.norm(u[9, 3:])
    module = load(ins())
    z = module.simulate(rows, u=u, dt=steps, seed=1).z
    z[:, :4] *= rng.choice([-1, 1], (rows, 1))
    z[rng.random(rows) < 0.6, :4], z[rng.random(rows) < 0.3, 4:], z[7, 5] = [np.nan] * 3

    def moved(x, u, step):
        p, v, q, ba, bg = INS.split(x)
        a = turn(q).apply(u[..., :3] - ba) + GRAVITY
        q = parts(turn(q) * Turn.from_rotvec((u[..., 3:] - bg) * step))
        return np.hstack([p + v * step + a * step**2 / 2, v + a * step, q, ba, bg])

    def noise(x, k):
        B = Manifold(3, 3).slope(
            lambda u: moved(np.tile(x, (len(u), 1)), u, steps[k]), u[k], INS
        )
        V = np.diag([1e-2] * 4 + [2e-2, 3e-2])
        return B @ V @ B.T + np.diag([0] * 9 + [1e-4 * steps[k]] * 6)

    sensors = [
        (lambda x, k: x[:, 6:10], ONE, R_STAR),
        (lambda x, k: x[:, :3] + turn(x[:, 6:10]).apply(ARM), THREE, R_FIX),
    ]
    start = np.eye(16)[6], np.diag([1] * 6 + [0.1] * 3 + [0.01] * 6)
    exact = filtered(
        INS, lambda x, k: moved(x, u[k], steps[k]), noise, sensors, *start, z
    )
    return SimpleNamespace(
        module=module, z=z, options={"u": u, "dt": steps}, exact=exact
    )


def test_a_tumbling_body_is_filtered_and_smoothed():
    case = tumbling()
    module, keep = case.module, ("P", "loglik", "innovation", "gain", "nis")
    found = module.filter(case.z, **case.options, keep=keep)
    assert_on_manifold(INS, found, case.exact, 1e-8)
    assert found.loglik == pytest.approx(case.exact.loglik, abs=1e-7)
    assert module.ERRORS[6:9] == ("q_ex", "q_ey", "q_ez") and len(module.STATES) == 16
    assert found.gain.shape == (40, 15, 6) and found.nis.shape == (40, 2)
    seen = ~np.isnan(case.z[:, 0])
    apart = ONE.local(case.z[seen, :4], case.exact.x_prior[seen, 6:10])
    np.testing.assert_allclose(found.innovation[seen, :3], apart, atol=1e-8)
    smoothed = module.smooth(case.z, **case.options)
    assert np.abs(INS.local(smoothed.x, smoothed_means(INS, case.exact))).max() < 1e-8
    variances = [np.trace(e.P[:-1], 0, 1, 2) for e in (smoothed, found)]
    assert (variances[0] < variances[1] * (1 + 1e-9)).all()


@pytest.mark.usefixtures("numpy_machine")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_and_every_way_to_run(form):
    case, rows = tumbling(), 12
    api, z = api_of(ins(), form), case.z[:rows]
    u, steps = (case.options[name][:rows] for name in ("u", "dt"))
    exact = SimpleNamespace(
        **{n: a[:rows] for n, a in vars(case.exact).items() if n != "loglik"}
    )
    assert_on_manifold(INS, api.filter(z, u=u, dt=steps), exact, 1e-8)
    live = api.Filter(lag=rows - 1)
    bank = api.Bank()
    x, P = (api.Filter().x.copy(), api.Filter().P.copy())
    track = bank.add()
    for k in range(rows):
        live.step(z[k], u[k], steps[k])
        bank.predict(u[k], steps[k]), bank.update(track, z[k])
        api.predict_kernel(x, P, u[k], steps[k]), api.update_kernel(x, P, z[k], u[k])
    last = SimpleNamespace(x=exact.x[[-1] * 3], P=exact.P[[-1] * 3])
    found = SimpleNamespace(
        x=np.array([live.x, bank.x[0], x]), P=np.array([live.P, bank.P[0], P])
    )
    assert_on_manifold(INS, found, last, 1e-8)
    assert np.abs(INS.local(live.lagged.x, smoothed_means(INS, exact)[0])).max() < 1e-8


@pytest.mark.parametrize(
    ("lowering", "dtype", "tolerance"),
    [("unrolled", "float64", 1e-8), ("looped", "float32", 1e-3)],
)
def test_two_rotations_and_one_as_an_input(lowering, dtype, tolerance):
    model = Model(
        "mounted",
        states=[q, mount],
        inputs=[known],
        transition=[q * known, mount],
        input_noise={known: [1e-3, 2e-3, 3e-3]},
        sensors=[
            Sensor("camera", {"pose": q * mount}, R=0.01),
            Sensor(
                "level", {"tilt": q.euler()[:2, :], "twist": mount.log()[2]}, R=0.02
            ),
        ],
        P0=0.05,
    )
    module = load(model, None, lowering, dtype)
    rng = np.random.default_rng(2)
    space = Manifold(4, 4)
    u = parts(Turn.from_rotvec(0.1 * rng.normal(size=(15, 3)))) * rng.choice(
        [-1.01, 1], (15, 1)
    )
    z = module.simulate(15, u=u, seed=0).z.astype(float)
    z[3, :4] = z[4, 5] = np.nan

    def level(x, k):
        angles = turn(x[:, :4]).as_euler("ZYX")[:, :0:-1]
        return np.hstack([angles, turn(x[:, 4:]).as_rotvec()[:, 2:]])

    exact = filtered(
        space,
        lambda x, k: np.hstack([parts(turn(x[:, :4]) * turn(u[k])), x[:, 4:]]),
        lambda x, k: np.diag([1e-3, 2e-3, 3e-3, 0, 0, 0]),
        [
            (
                lambda x, k: parts(turn(x[:, :4]) * turn(x[:, 4:])),
                ONE,
                0.01 * np.eye(3),
            ),
            (level, THREE, 0.02 * np.eye(3)),
        ],
        np.tile([1.0, 0, 0, 0], 2),
        0.05 * np.eye(6),
        z,
    )
    assert_on_manifold(space, module.filter(z, u=u), exact, tolerance)
    many = module.filter_many(np.array([z[::-1], z, z[::-1]]), u=u)
    assert_on_manifold(
        space, SimpleNamespace(x=many.x[1], P=many.P[1]), exact, tolerance
    )


def test_continuous_time_with_a_body_rate_and_noisy_inputs():
    model = Model(
        "spinning",
        states=[q, v, bg],
        inputs=[gyro],
        derivative=[gyro - bg, q.rotate([1, 0, 0]) - v, -bg],
        input_noise={gyro: 0.01},
        sensors=[Sensor("speed", {"seen": v}, R=0.01)],
        P0=0.1,
    )
    module, rng, space = load(model), np.random.default_rng(3), Manifold(4, 3, 3)
    u, steps = 3 * rng.normal(size=(5, 3)), np.array([0.01, 0.002, 1.0, 0.01, 0.3])
    z = module.simulate(5, u=u, dt=steps, seed=0).z

    def moved(x, u, step):
        def slope(t, flat):
            q, v, bg = space.split(flat.reshape(x.shape))
            w = u - bg
            dq = np.hstack(
                [
                    -(q[:, 1:] * w).sum(1, keepdims=True),
                    q[:, :1] * w + np.cross(q[:, 1:], w),
                ]
            )
            return np.hstack([dq / 2, turn(q).apply([1, 0, 0]) - v, -bg]).ravel()

        ends = solve_ivp(slope, (0, step), x.ravel(), "DOP853", rtol=1e-12, atol=1e-13)
        return ends.y[:, -1].reshape(x.shape)

    def noise(x, k):
        B = THREE.slope(
            lambda u: moved(np.tile(x, (len(u), 1)), u, steps[k]), u[k], space
        )
        return 0.01 * B @ B.T

    sensors = [(lambda x, k: x[:, 4:7], THREE, 0.01 * np.eye(3))]
    start = np.eye(10)[0], 0.1 * np.eye(9)
    exact = filtered(
        space, lambda x, k: moved(x, u[k], steps[k]), noise, sensors, *start, z
    )
    assert_on_manifold(space, module.filter(z, u=u, dt=steps), exact, 1e-4)


def test_a_rotation_that_wanders_gathers_its_density():
    model = Model(
        "walk",
        states=[q],
        inputs=[gyro],
        derivative=[gyro],
        Q=0.2,
        P0=0,
        sensors=[Sensor("s", {"y": q}, R=1)],
    )
    ahead = load(model).forecast(1, u=[[1.0, -2, 2]], dt=1.5)
    np.testing.assert_allclose(ahead.P[0], 0.3 * np.eye(3), atol=1e-6)
    assert (
        np.abs(ONE.local(ahead.z[0], parts(Turn.from_rotvec([1.5, -3, 3])))).max()
        < 1e-5
    )


@pytest.mark.parametrize(
    "angle", [0, 1e-200, 1e-9, 1e-4, 0.4, 0.57, 0.99, 1.01, 2, math.pi - 1e-2]
)
def test_values_and_slopes_at_the_identity_and_elsewhere(angle):
    at = angle * np.array([2, -3, 6]) / 7
    rotation = Rotation.exp(v)
    for expression, reference in (
        (rotation.rotate(ARM), lambda w: Turn.from_rotvec(w).apply(ARM)),
        (rotation.log(), lambda w: w),
        (
            rotation.inverse().matrix()[:, 0],
            lambda w: Turn.from_rotvec(-w).as_matrix()[..., 0],
        ),
        (rotation.euler(), lambda w: Turn.from_rotvec(w).as_euler("ZYX")[..., ::-1]),
    ):
        value, slope = evaluator(expression)(at)
        np.testing.assert_allclose(value, reference(at), 1e-12, 1e-15)
        np.testing.assert_allclose(
            slope, THREE.slope(reference, at, THREE), 1e-7, 1e-10
        )


@functools.cache
def evaluator(expression):
    model = Model(
        "f",
        states=[v],
        transition=[expression],
        Q=0,
        sensors=[Sensor("s", {"y": v}, R=1)],
    )
    spec = api_of(model).spec

    def at(x):
        with running_on(NumpyMachine()):
            return [dense(part) for part in spec.dynamics(x, (), 1.0, 0.0, ())[:2]]

    return at


@pytest.mark.usefixtures("numpy_machine")
def test_half_a_turn():
    model = Model(
        "flip",
        states=[q],
        transition=[q],
        Q=0,
        P0=1,
        sensors=[Sensor("s", {"y": q}, R=1e-12)],
    )
    found = api_of(model).filter([[0, 0, 1, 0]], keep=("innovation", "P"))
    np.testing.assert_allclose(np.abs(found.innovation[0]), [0, math.pi, 0], atol=1e-15)
    np.testing.assert_allclose(np.abs(found.x[0]), [0, 0, 1, 0], atol=1e-11)
    assert Rotation.exp([0, 0, 0]).matrix() == sp.eye(3)
    assert float(Rotation.exp([0, math.pi, 0]).log().norm()) == pytest.approx(math.pi)


def test_a_diffuse_position_beside_a_rotation():
    case = tumbling()
    P0 = np.array([1] * 6 + [0.1] * 3 + [0.01] * 6)
    found, vague = (
        case.module.filter(
            case.z, **case.options, P0=np.where(np.arange(15) < 3, size, P0)
        )
        for size in (math.inf, 1e8)
    )
    last = [SimpleNamespace(x=e.x[20:], P=e.P[20:]) for e in (found, vague)]
    assert_on_manifold(INS, *last, 1e-5)


def test_tables_pickles_and_names_of_vectors():
    case = tumbling()
    module, u = case.module, case.options["u"]
    z = {"seen": case.z[:, :4], "fix": case.z[:, 4:]}
    named = {acc: u[:, :3], "gyro": u[:, 3:]}
    table = module.filter(z, u=named, dt=case.options["dt"]).to_pandas()
    expected = turn(case.exact.x[:, 6:10]).as_euler("ZYX")[:, ::-1]
    np.testing.assert_allclose(
        table[["q_roll", "q_pitch", "q_yaw"]], expected, atol=1e-8
    )
    E = ONE.slope(
        lambda q: turn(q).as_euler("ZYX")[:, ::-1], case.exact.x[-1, 6:10], THREE
    )
    sd = np.sqrt(np.diag(E @ case.exact.P[-1, 6:9, 6:9] @ E.T))
    np.testing.assert_allclose(
        table[["q_roll_sd", "q_pitch_sd", "q_yaw_sd"]].iloc[-1], sd, 1e-6
    )
    assert pickle.loads(pickle.dumps(ins())).transition == ins().transition


def test_derive_gives_the_filters_numbers():
    model = Model(
        "level",
        states=[q],
        inputs=[gyro],
        transition=[q * Rotation.exp(gyro * dt)],
        input_noise={gyro: 0.1},
        sensors=[Sensor("sun", {"height": q.rotate(ARM)[2]}, R=0.1)],
        dt=0.3,
    )
    found, x0 = kfgen.derive(model), [0.5, 0.5, -0.5, 0.5]
    assert found.F.free_symbols == {*gyro, dt}  # as the textbook has it
    values = dict(
        zip(
            [*model.states, *gyro, dt, *found.z], [*x0, 1, 2, -1, 0.3, 0.2], strict=True
        )
    )
    values |= dict(zip(found.P_previous, sp.eye(3), strict=True))
    values = {symbol: sp.Float(value) for symbol, value in values.items()}
    expected = load(model).filter([0.2], u=[[1, 2, -1]], x0=x0)

    @functools.cache
    def at_values(term):
        """`xreplace` would visit a shared part each time that it is used."""
        parts = [at_values(part) for part in term.args]
        return term.func(*parts).doit(deep=False) if parts else values.get(term, term)

    for name in "xP":
        numbers = np.array(at_values(getattr(found, name)).doit().tolist(), float)
        np.testing.assert_allclose(
            numbers.squeeze(), getattr(expected, name)[0], atol=1e-12
        )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ins(x0=[0] * 16), "norm 0"),
        (lambda: ins(P0=[1] * 16), "a rotation has three rows"),
        (lambda: ins(P0=math.inf), "inf for a rotation"),
        (lambda: ins(bounds={q: (0, 1)}), "has no ends"),
        (lambda: ins(angles=["q_z"]), "part of a rotation"),
        (lambda: load(ins(P0="stationary")), "needs linear dynamics"),
        (lambda: q * v, "q.rotate"),
        (lambda: q.rotate([1, 2]), "must have 3 entries"),
        (lambda: Vector("v", 0), "whole number"),
        (
            lambda: Model("m", states=[q, v], transition=[v, q], Q=1, sensors=[]),
            "in the place of each",
        ),
        (
            lambda: Model("m", states=[q], derivative=[q], Q=1, sensors=[]),
            "rate in the body",
        ),
        (
            lambda: Model(
                "m",
                states=[q],
                derivative=[0, 0, 1],
                Q=1,
                sensors=[Sensor("s", {"y": q}, R=1, continuous=True)],
            ),
            "cannot go with rotations",
        ),
    ],
)
def test_faults_of_a_model_are_named(make, message):
    with pytest.raises(ModelError, match=message):
        make()


def test_what_is_no_unit_quaternion_is_refused():
    case = tumbling()
    x0, z = 1.02 * np.eye(16)[6], case.z.copy()
    assert case.module.Filter(x0).x[6] == 1
    with pytest.raises(ValueError, match="x0 gives the rotation 'q' the norm 2"):
        case.module.filter(z, x0=2 * np.eye(16)[6], **case.options)
    z[11, :4] = 0, 10, 20, 30
    with pytest.raises(ValueError, match="z, in row 11, gives the rotation 'seen'"):
        case.module.filter(z, **case.options)

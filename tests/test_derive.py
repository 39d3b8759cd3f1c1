"""kfgen.derive against a plain numpy filter, scipy and published closed forms."""

import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_are, solve_discrete_are

from kfgen import Model, Sensor, dt, t
from kfgen.symbolic.derive import NoClosedFormError, derive

pos, vel, push, q, r, a, b, s = sp.symbols("pos vel push q r a b s")
FIELDS = ("x_prior", "P_prior", "innovation_cov", "gain", "x", "P")

cart = Model(
    "cart",
    states=[pos, vel],
    inputs=[push],
    params={q: 0.01, r: 0.5},
    transition=[pos + dt * vel, vel + push],
    Q=[0, q],
    sensors=[Sensor("gps", {"y": pos}, R=r)],
    dt=1.0,
)


def linear(params=None, **options):
    return derive(Model.linear("linear", params=params, **options))


def numbers(matrix, values, dtype=float):
    values = {symbol: sp.Float(value, 30) for symbol, value in values.items()}
    result = sp.sympify(matrix).xreplace(values)
    result = result if isinstance(result, sp.MatrixBase) else result.doit()
    return np.array(result.as_explicit().evalf(30), dtype=dtype)


def point(found, P, z):
    return dict(zip([*found.P_previous, *found.z], [*np.ravel(P), *z], strict=True))


def covariance(rng, n):
    root = rng.normal(size=(n, n))
    return root @ root.T + np.eye(n)


def assert_is_one_step(found, values, x_prior, F, Q, P, H, R, innovation):
    prior = F @ P @ F.T + Q
    spread = H @ prior @ H.T + R
    gain = prior @ H.T @ np.linalg.inv(spread)
    x, P = x_prior + gain @ innovation, prior - gain @ spread @ gain.T
    for name, expected in zip(
        FIELDS, (x_prior, prior, spread, gain, x, P), strict=True
    ):
        value = numbers(getattr(found, name), values).reshape(expected.shape)
        assert_allclose(value, expected, rtol=1e-10, atol=1e-13, err_msg=name)


def test_cart_in_its_own_symbols():
    found = derive(cart)
    assert sp.Matrix([[1, dt], [0, 1]]) == found.F
    assert sp.Matrix([[1, 0]]) == found.H
    assert sp.diag(0, q) == found.Q
    assert found.x_prior == sp.Matrix([pos + dt * vel, vel + push])
    assert (found.P_previous[1, 0].name, found.z[0].name) == ("P_pos_vel", "y")
    assert found.P == found.P.T
    with pytest.raises(AttributeError, match="immutable"):
        found.gain = 0
    with pytest.raises(TypeError, match="Model"):
        derive("cart")


@pytest.mark.parametrize(("n", "m"), [(1, 3), (2, 2), (3, 1), (2, 4)])
def test_linear_step_and_recursion(n, m):
    rng = np.random.default_rng(n)
    F, H, G = (rng.normal(size=shape) for shape in ((n, n), (m, n), (n, 2)))
    noise, P = covariance(rng, 2 + m), covariance(rng, n)
    Q, S, R = noise[:2, :2], noise[:2, 2:], noise[2:, 2:]
    x, z = rng.normal(size=n), rng.normal(size=m)
    model = Model.linear("dense", F=F, H=H, Q=Q, R=R, G=G, S=S)
    found, Q = derive(model), G @ Q @ G.T
    values = point(found, P, z) | dict(zip(model.states, x, strict=True))
    assert_is_one_step(found, values, F @ x, F, Q, P, H, R, z - H @ F @ x)
    cross = F @ P @ H.T + G @ S
    expected = F @ P @ F.T + Q - cross @ np.linalg.solve(H @ P @ H.T + R, cross.T)
    assert_allclose(numbers(found.riccati, values), expected, rtol=1e-10)
    assert found.gain.has(sp.Inverse) or m <= 3


def test_extended_step_with_two_sensors_and_time():
    model = Model(
        "pendulum",
        states=[pos, vel],
        transition=[pos + dt * vel, vel - dt * sp.sin(pos) + t],
        Q=[0.1, vel**2],
        sensors=[
            Sensor("bob", {"y": sp.sin(pos)}, R=0.2),
            Sensor("drag", {"d": t * vel * abs(vel)}, R=1 + pos**2),
        ],
    )
    found, P, z = derive(model), np.array([[2, 0.3], [0.3, 1]]), np.array([0.4, 0.1])
    assert found.H[0, 0] == sp.cos(pos)
    values = point(found, P, z) | {pos: 0.7, vel: -1.5, dt: 0.1, t: 0.5}
    x = np.array([0.55, -1 - 0.1 * np.sin(0.7)])
    F = np.array([[1, 0.1], [-0.1 * np.cos(0.7), 1]])
    H, R = np.diag([np.cos(x[0]), -1.2 * x[1]]), np.diag([0.2, 1 + x[0] ** 2])
    innovation = z - [np.sin(x[0]), -0.6 * x[1] ** 2]
    assert_is_one_step(found, values, x, F, np.diag([0.1, 2.25]), P, H, R, innovation)
    compiled = sp.lambdify(list(values), found.x)(*values.values())
    assert_allclose(compiled, numbers(found.x, values), rtol=1e-12)


@pytest.mark.parametrize("m", [1, 4])
def test_angles_wrap(m):
    names = [f"heading{i}" for i in range(m)]
    sensor = Sensor("compass", dict.fromkeys(names, pos), R=m, angles=names)
    found = derive(
        Model("turn", states=[pos], transition=[pos], Q=0, sensors=sensor, angles=[pos])
    )
    values = point(found, 3, np.radians([-179] * m)) | {pos: np.radians(179)}
    assert_allclose(np.degrees(numbers(found.x, values)), -179.5)


def test_new_symbols_never_clash():
    states = sp.symbols("a a_b b_a b P_a_a z_a")
    sensor = Sensor("all", {name: states[0] for name in ("a", "P_b_b", "dt")}, R=1)
    found = derive(
        Model("names", states=states, transition=states, Q=1, sensors=sensor)
    )
    symbols = {*found.P_previous, *found.z, *states, dt, t}
    assert len({symbol.name for symbol in symbols}) == 21 + 3 + 6 + 2


def test_kalman_bucy_rates():
    rng = np.random.default_rng(0)
    F, H, P = rng.normal(size=(2, 2)), rng.normal(size=(1, 2)), covariance(rng, 2)
    noise, x = covariance(rng, 3), np.array([[1.0], [2.0]])
    Q, S, R = noise[:2, :2], noise[:2, 2:], noise[2:, 2:]
    found = linear(F=F, H=H, Q=Q, R=R, S=S, time="continuous", states=[pos, vel])
    values, K = point(found, P, [3]) | {pos: 1, vel: 2}, (P @ H.T + S) / R
    assert_allclose(numbers(found.gain, values), K)
    assert_allclose(numbers(found.x, values), F @ x + K * (3 - H @ x))
    assert_allclose(numbers(found.riccati, values), F @ P + P @ F.T + Q - K @ R @ K.T)
    assert "dP/dt" in str(found)


@pytest.mark.parametrize(
    "F",
    [
        [[a]],
        [[0, 1], [0, 0]],
        [[0, 1, 0], [0, 0, 1], [0, 0, -1 / a]],
        [[-a, 1, 0], [0, -a, 0], [0, 0, b]],
        [[0, 1], [-(b**2), 0]],
        [[0, 1], [-a, b]],
        [[-1, 0.5], [2, -3]],
        [[0, 1, 0], [0, -a, b], [0, -b, -a]],
    ],
)
def test_exact_discretisation(F):
    n, params = len(F), {a: 0.7, b: -1.3}
    rng = np.random.default_rng(n)
    Q, B, x = covariance(rng, n), rng.normal(size=(n, 1)), rng.normal(size=n)
    options = {"H": np.eye(1, n), "R": 1, "time": "continuous-discrete"}
    model = Model.linear("flow", F=F, Q=Q, B=B, params=params, **options)
    found = derive(model)
    values = params | {dt: 0.6, model.inputs[0]: 2}
    values |= dict(zip(model.states, x, strict=True))
    A = numbers(sp.Matrix(F), params)
    van_loan = expm(0.6 * np.block([[-A, Q], [0 * A, A.T]]))
    Phi, held = van_loan[n:, n:].T, expm(0.6 * np.block([[A, B], [np.zeros(n + 1)]]))
    assert not found.Q.has(sp.I)
    assert_allclose(numbers(found.F, values), Phi, rtol=1e-12, atol=1e-14)
    assert_allclose(numbers(found.Q, values), Phi @ van_loan[:n, n:], rtol=1e-11)
    assert_allclose(numbers(found.x_prior, values)[:, 0], held[:n] @ [*x, 2])


def test_singer_noise():
    F = [[0, 1, 0], [0, 0, 1], [0, 0, -1 / a]]
    found = linear(
        {a: 60}, F=F, H=[1, 0, 0], Q=[0, 0, 1], R=1, time="continuous-discrete"
    )
    noise = found.Q[0, 0].subs({a: 60, dt: sp.Rational(1, 100)}).evalf()
    assert float(noise) == pytest.approx(4.999537064593e-12, rel=1e-12, abs=0)


@pytest.mark.parametrize("force", [sp.sin(pos), sp.sign(vel), t])
def test_a_step_with_no_closed_form_says_so(force):
    sensor = Sensor("gps", {"y": pos}, R=1)
    found = derive(
        Model("swing", states=[pos, vel], derivative=[vel, -force], Q=1, sensors=sensor)
    )
    assert isinstance(found.F, sp.MatrixSymbol)
    assert "No closed form" in str(found)
    step = {found.F: sp.ImmutableMatrix(sp.eye(2)), found.Q: sp.ZeroMatrix(2, 2)}
    gain = numbers(found.gain.xreplace(step), point(found, np.eye(2), [0]))
    assert_allclose(gain, [[0.5], [0]])


def test_mixed_sensors():
    sensors = [
        Sensor("fix", {"y": pos}, R=1),
        Sensor("wire", {"w": pos}, R=2, continuous=True),
    ]
    found = derive(Model("mix", states=[pos], derivative=[-pos], Q=1, sensors=sensors))
    p = found.P_previous[0]
    assert found.riccati[0] == 1 - 2 * p - p**2 / 2
    assert "discrete sensors" in str(found)
    with pytest.raises(NoClosedFormError, match="mixes"):
        found.steady_state()


def test_text_and_latex():
    text, latex = str(derive(cart)), derive(cart)._repr_latex_()
    assert "P_prior = F P_previous F' + Q" in text
    assert "P_vel_vel + q" in text
    assert r"K &= P^- H^\top R_e^{-1}" in latex
    assert latex.count("{") == latex.count("}")


def test_a_dense_model_stays_unevaluated():
    rng = np.random.default_rng(0)
    found = linear(F=rng.normal(size=(50, 50)), H=rng.normal(size=(10, 50)), Q=1, R=1)
    assert len(str(found)) < 3000
    assert len(found._repr_latex_()) < 3000
    assert isinstance(found.P, sp.MatAdd)
    assert "P_x50_x50" in str(found.riccati)
    with pytest.raises(NoClosedFormError, match="42 more are coupled"):
        found.steady_state()


def test_cart_steady_state():
    steady, values = derive(cart).steady_state(), {q: 0.01, r: 0.5, dt: 1}
    expected = [[0.35364946, 0.09239315], [0.09239315, 0.04827659]]
    assert_allclose(numbers(steady.P_prior, values), expected, rtol=0, atol=5e-9)
    gain = [[0.41427949], [0.10823313]]
    assert_allclose(numbers(steady.gain, values), gain, rtol=0, atol=5e-9)


def test_double_integrator():
    F, fourth = [[0, 1], [0, 0]], sp.Rational(1, 4)
    found = linear({q: 1, r: 1}, F=F, H=[1, 0], Q=[0, q], R=r, time="continuous")
    cross, rate = sp.sqrt(q) * sp.sqrt(r), q**fourth / r**fourth
    expected = [[sp.sqrt(2) * cross / rate, cross], [cross, sp.sqrt(2) * cross * rate]]
    assert sp.Matrix(expected) == found.steady_state().P


@pytest.mark.parametrize("time", ["discrete", "continuous"])
@pytest.mark.parametrize(
    ("F", "H", "Q", "R", "S"),
    [
        ([[a]], [[b]], [[q]], [[r]], [[s]]),
        ([[a]], [[b]], [[0]], [[b**2]], [[0]]),
        ([[a]], [[1], [b]], [[q]], [[r, s], [s, 2]], [[s, 0]]),
        ([[a, b], [0.3, -0.5]], [[b, 0]], [[q, s], [s, 1]], [[r]], [[s], [0.1]]),
        ([[1, 0], [b, 1]], [[0, 1], [0, a]], sp.diag(q, 0), sp.diag(r, 1), sp.zeros(2)),
        (
            [[0, 0, b, 0], [0, a, 0, 0], [0, 0, 0, 0], [0, 0, 0, -0.5]],
            [[0, 1, 0, 0], [0, 0, 0, 0], [1, 0, 0, 0]],
            sp.diag(0, 1, q, q),
            sp.diag(r, 1, 2),
            sp.zeros(4, 3),
        ),
    ],
)
def test_steady_state_is_the_stabilising_root(F, H, Q, R, S, time):
    matrices = dict(zip("FHQRS", map(sp.Matrix, (F, H, Q, R, S)), strict=True))
    params = {a: 0.5, b: 1.0, q: 1.0, r: 1.0, s: 0.0}
    steady = linear(params, time=time, **matrices).steady_state()
    for row in [(1.7, -0.8, 2, 0.5, 0.4), (-1.4, 1.2, 0.6, 3, -0.3)]:
        values = dict(zip(params, row, strict=True))
        F, H, Q, R, S = (numbers(matrix, values) for matrix in matrices.values())
        if time == "continuous":
            P = prior = solve_continuous_are(F.T, H.T, Q, R, s=S)
            gain = predictor = (P @ H.T + S) @ np.linalg.inv(R)
        else:
            prior = solve_discrete_are(F.T, H.T, Q, R, s=S)
            inverse = np.linalg.inv(H @ prior @ H.T + R)
            gain, predictor = prior @ H.T @ inverse, (F @ prior @ H.T + S) @ inverse
            P = prior - gain @ H @ prior
        for field, expected in zip(
            steady[:4], (prior, P, gain, predictor), strict=True
        ):
            assert_allclose(numbers(field, values), expected, rtol=1e-10, atol=1e-12)
        poles = numbers(steady.poles, values, complex)[:, 0]
        assert_allclose(np.poly(poles), np.poly(F - predictor @ H), atol=1e-11)


def test_steady_state_of_a_sampled_derivative():
    F, values = [[0, 1], [0, 0]], {q: 0.3, dt: 0.2}
    found = linear({q: 1}, F=F, H=[1, 0], Q=[0, q], R=2, time="continuous-discrete")
    F, Q = numbers(found.F, values), numbers(found.Q, values)
    expected = solve_discrete_are(F.T, np.eye(2, 1), Q, 2)
    assert_allclose(numbers(found.steady_state().P_prior, values), expected, rtol=1e-10)


def test_steady_state_with_no_noise():
    assert linear({r: 1}, F=2, H=1, Q=0, R=r).steady_state().P_prior[0] == 3 * r
    steady = linear({q: 1}, F=2, H=1, Q=q, R=0).steady_state()
    assert (steady.P_prior[0], steady.P[0], steady.gain[0]) == (q, 0, 1)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"F": np.eye(2), "H": [1, 0], "Q": 1}, "no steady state.*x2.*not measured"),
        ({"F": 1.0, "H": 1, "Q": 0}, "no steady state.*x1.*no process noise"),
        ({"F": [[0, 1], [-1, 0]], "H": [1, 0], "Q": 0}, "no steady state"),
        ({"F": [[1, 1], [0, 1]], "H": [0, 1], "Q": 1}, "do not observe"),
        ({"F": np.eye(2) / 2, "H": [1, 1], "Q": 1}, "more than one of x1, x2"),
        ({"F": np.ones((3, 3)), "H": [1, 0, 0], "Q": 1}, "coupled"),
        ({"F": sp.cos(t), "H": 1, "Q": 1}, "changes with time"),
    ],
)
def test_no_closed_steady_state(options, reason):
    with pytest.raises(
        ValueError, match=rf"no closed form.*{reason}.*steady_state\(\)"
    ):
        linear(R=1, **options).steady_state()


@pytest.mark.parametrize(
    ("values", "early", "limit"),
    [
        ({q: 0.1, r: 0.1}, 0.0751780086, 0.0414213562),
        ({q: 1, r: 0.1}, 0.2351070773, 0.2316624790),
        ({q: 1, r: 1}, 0.4828488205, 0.4142135624),
    ],
)
def test_first_order_system(values, early, limit):
    found = linear({q: 1, r: 1}, F=-1, H=1, Q=q, R=r, time="continuous")
    P = found.riccati_solution()
    results = [numbers(P, values | {t: time}) for time in (0.7, 1e6)]
    results.append(numbers(found.steady_state().P, values))
    assert_allclose(np.ravel(results), [early, limit, limit], rtol=0, atol=5e-11)


def test_riccati_solution_of_decoupled_blocks():
    F, H = np.diag([0.8, 0, -2, 0]), np.eye(2, 4) * -1.5
    Q, S, P0 = np.diag([1, 0, 2, 3]), np.eye(4, 2) * [0.5, 0], np.diag([0, 1, 2, 3.0])
    P = linear(F=F, H=H, Q=Q, R=1, S=S, P0=P0, time="continuous").riccati_solution()

    def rate(_, flat):
        P = flat.reshape(4, 4)
        return (F @ P + P @ F.T + Q - (P @ H.T + S) @ (P @ H.T + S).T).ravel()

    path = solve_ivp(rate, (0, 0.9), P0.ravel(), "DOP853", rtol=1e-12, atol=1e-14)
    assert_allclose(numbers(P, {t: 0.9}).ravel(), path.y[:, -1], rtol=1e-10)


def test_riccati_solution_from_other_starts():
    def solution(P0):
        found = linear(F=-2, H=1, Q=3, R=5, P0=P0, time="continuous")
        return numbers(found.riccati_solution(), {t: 0.3})

    assert_allclose(solution(np.inf), solution(1e15), rtol=1e-12)
    assert_allclose(solution("stationary"), solution(0.75), rtol=1e-12)


def test_no_closed_riccati_solution():
    with pytest.raises(NoClosedFormError, match=r"discrete.*gains\(steps\)"):
        derive(cart).riccati_solution()
    options = {"H": np.eye(2), "Q": 1, "R": 1, "time": "continuous"}
    with pytest.raises(NoClosedFormError, match=r"coupled.*riccati\(t\)"):
        linear(F=[[0, 1], [0, 0]], **options).riccati_solution()
    with pytest.raises(NoClosedFormError, match="P0 couples"):
        linear(F=np.eye(2), P0=[[2, 1], [1, 2]], **options).riccati_solution()


def test_an_unevaluated_inverse_prints_and_compiles():
    H = np.arange(8).reshape(4, 2)
    found = linear(F=[[1, 1], [0, 1]], H=H, Q=1, R=1, states=[pos, vel])
    values = point(found, np.eye(2), [1, 2, 3, 4]) | {pos: 1, vel: 2}
    for field in found.x, found.P, found.riccati:
        assert "**(-1)" in str(field)
        assert "^{-1}" in sp.latex(field)
        compiled = sp.lambdify(list(values), field)(*values.values())
        assert_allclose(compiled, numbers(field, values), rtol=1e-10)
    assert found.gain.doit().has(sp.Inverse)

"""A start of its own kind for each state: diffuse, stationary or known."""

import numpy as np
import pytest
import scipy.linalg
import sympy as sp
from oracle import JointGaussian
from support import api_of, assert_close, assert_estimates, load

import kfgen
from kfgen import Model, ModelError, Rotation, Sensor, Vector, dt
from kfgen.runtime.host import rest
from kfgen.tools import loaded
from kfgen.tools.loaded import differentiable

a, b, c, q = sp.symbols("a b c q")
PARAMS = {"a": 0.5, "b": -0.3, "c": 2.0, "q": 0.7}
MIXED = [np.inf, "stationary", 4.0, "stationary"]
H, HUGE = np.array([[1.0, 1, 1, 0], [0, 0, 1, 0]]), 1e30


def mixed(**options):
    """The states that rest are not neighbours, and they drive the diffuse one."""
    level, u, bias, v = x = sp.symbols("level u bias v")
    return Model(
        "mixed",
        states=x,
        transition=[level + u / 2, c + a * u + b * v, bias, u],
        Q=[0.1, q, 0, 0],
        sensors=Sensor("s", {"y": level + u + bias, "w": bias}, R=1),
        params=dict(zip((a, b, c, q), PARAMS.values(), strict=True)),
        **options,
    )


def oracle(z, a, b, c, q):
    F = np.array([[1, 0.5, 0, 0], [0, a, 0, b], [0, 0, 1, 0], [0, 1, 0, 0]])
    Q = np.diag([0.1, q, 0, 0])
    P0 = np.diag([HUGE, 0, 4, 0])
    own = np.ix_([1, 3], [1, 3])
    P0[own] = scipy.linalg.solve_discrete_lyapunov(F[own], Q[own])
    x0 = np.array([0, 1, 0, 1]) * c / (1 - a - b)
    drift = np.tile([0, c, 0, 0], (len(z), 1))
    return JointGaussian(z, F, H, Q, np.eye(2), x0, P0, b=drift, digits=70)


Z = np.random.default_rng(0).normal(size=(7, 2))


def test_declared_or_in_a_call(numpy_machine):
    model, expected = mixed(x0="stationary", P0=MIXED), oracle(Z, **PARAMS).smoothed()
    assert_estimates(api_of(model).smooth(Z), expected)
    assert_estimates(api_of(mixed(x0=model.x0, P0=model.P0)).smooth(Z), expected)
    plain, names = api_of(mixed()), [state.name for state in model.states]
    for P0 in (MIXED, dict(zip(names, MIXED, strict=True))):
        assert_estimates(plain.smooth(Z, x0="stationary", P0=P0), expected)
        live = plain.Filter(x0="stationary", P0=P0)
        assert_close(live.x, [0, 2.5, 0, 2.5])


@pytest.mark.parametrize(("form", "declared"), [(None, True), ("sqrt", False)])
def test_the_gradient_follows_the_start(form, declared, monkeypatch):
    start = {"x0": "stationary", "P0": MIXED}
    module = differentiable(mixed(**start if declared else {}), form)
    monkeypatch.setattr("numba.config.DISABLE_JIT", not declared)
    options, z = {} if declared else start, np.tile(Z, (2, 1))
    batch = loaded.checked_batch(module, z[None], False, options)
    objective = loaded.objective(module, batch, range(4), options, 0, 1)
    at = np.array([0.3, 0.2, -1.0, 1.5])
    loglik, slopes = objective(at)
    assert (objective.parts is not None) == declared  # which pass it took
    exact = oracle(z, *at).loglik()
    assert loglik == pytest.approx(exact + np.log(2 * np.pi * HUGE) / 2, abs=1e-9)
    ahead = [oracle(z, *at + step).loglik() for step in 1e-7 * np.eye(4)]
    assert_close(slopes, (np.array(ahead) - exact) / 1e-7, 1e-5)


def test_many_series_each_rest_by_their_own_params():
    module = load(mixed(x0="stationary", P0=MIXED))
    slopes = np.linspace(-0.5, 0.5, rest.FEWEST_COMPILED)
    z = np.zeros((len(slopes), 1, 2))
    batch = loaded.checked_batch(module, z, True, {"params": {"a": slopes}})
    assert_close(batch.x0[:, 1], 2 / (1.3 - slopes))
    assert_close(batch.P0[:, 1, 1], 0.7 * 1.3 / (0.7 * (1.3**2 - slopes**2)))
    slopes[7] = 1.5
    with pytest.raises(ArithmeticError, match="do not decay in series 7: u, v"):
        loaded.checked_batch(module, z, True, {"params": {"a": slopes}})


def test_biases_rest_beside_a_rotation(numpy_machine):
    turn, bias, gyro = Rotation("turn"), Vector("bias"), Vector("gyro")
    model = Model(
        "gyro",
        states=[turn, bias],
        inputs=gyro,
        derivative=[gyro - bias, (sp.ones(3, 1) - bias) / 2],
        Q=[0.01] * 3 + [0.3] * 3,
        sensors=Sensor("down", {"g": turn.rotate([0, 0, 1])}, R=1),
        x0="stationary",
        P0=[0.1] * 3 + ["stationary"] * 3,
        dt=0.01,
    )
    live = api_of(model, lowering="looped").Filter()
    assert_close(live.x, [1, 0, 0, 0, 1, 1, 1], 1e-8)
    assert_close(live.P, np.diag([0.1] * 3 + [0.3] * 3), 1e-8)


def test_the_minimal_target_rests_too(tmp_path, monkeypatch):
    model = mixed(x0="stationary", P0=[9.0, *MIXED[1:]])
    monkeypatch.setattr("numba.config.DISABLE_JIT", True)
    names = {}
    exec(kfgen.build(model, tmp_path, target="minimal").read_text(), names)  # noqa: S102
    found = names["filter"](Z, params={"a": 0.1})
    assert_close(found[0], api_of(model).filter(Z, params={"a": 0.1}).x)


def test_refusals(numpy_machine):
    with pytest.raises(
        ModelError, match="'level' cannot be stationary unless that of 'u'"
    ):
        api_of(mixed(P0=["stationary", 1, 1, 1]))
    with pytest.raises(ValueError, match="'u' cannot be stationary unless that of 'v'"):
        api_of(mixed()).filter(Z, P0=[1, "stationary", 1, 1])
    with pytest.raises(ArithmeticError, match="do not decay: bias;"):
        api_of(mixed(P0=[1, 1, "stationary", 1])).filter(Z)
    with pytest.raises(ModelError, match="a covariance or 'stationary', not 'diffuse'"):
        mixed(P0=["diffuse", 1, 1, 1])
    x = sp.Symbol("x")
    options = {"states": x, "Q": 1, "sensors": Sensor("s", {"y": x}, R=1)}
    with pytest.raises(ModelError, match="x0='stationary' needs linear dynamics"):
        api_of(Model("bent", transition=sp.sin(x) * dt, x0="stationary", **options))

"""P_lag, the smoothed noises and drawn paths, against the joint Gaussian."""

import numpy as np
import pytest
import sympy as sp
from oracle import JointGaussian, random_case
from support import api_of, assert_close, example, load, seeds

from kfgen import Model, Sensor, Unscented
from kfgen.machines.contract import running_on
from kfgen.machines.eager import NumpyMachine
from kfgen.machines.storage import dense
from kfgen.runtime.api import posterior

MORE = ("P_lag", "process_noise", "measurement_noise")
HUGE = 1e30


def given_all(oracle, *targets):
    mean, loads = (np.concatenate(parts) for parts in zip(*targets, strict=True))
    return oracle.given((mean, loads), len(oracle.z))


def expected_more(oracle, noises):
    rows, m = oracle.z.shape
    n, unit = len(oracle.states[0][0]), oracle.lift(np.eye(len(oracle.noise)))
    states = [(0 * oracle.states[0][0], unit[:n]), *oracle.states]
    lagged = [given_all(oracle, states[k + 1], states[k])[1] for k in range(rows)]
    means = given_all(oracle, (0 * unit[0], unit))[0][n:]
    return {
        "P_lag": np.array(lagged)[:, :n, n:],
        "process_noise": means[: rows * noises].reshape(rows, noises),
        "measurement_noise": means[rows * noises :].reshape(rows, m),
    }


def assert_more(estimate, expected, tolerance=1e-9):
    for name in MORE:
        assert_close(getattr(estimate, name), expected[name], tolerance)


@pytest.mark.parametrize("seed", seeds(24))
def test_random_models(seed, numpy_machine):
    case = random_case(seed, correlated=seed % 4 == 3)
    (z, u), n = case.data(), len(case.F)
    x0, start = case.rng.normal(size=n), "update" if seed % 5 == 1 else None
    module = api_of(case.model(), lowering="looped")
    found = module.smooth(z, u=u, x0=x0, start=start, keep=MORE)
    oracle = case.oracle(z, u, x0, update_first=bool(start))
    assert_more(found, expected_more(oracle, len(case.Q)))


def trend():
    F, G = [[1, 1, 0], [0, 1, 0], [0, 0, 0.6]], [[0.5, 0], [1, 0], [0, 1]]
    matrices = {"F": F, "G": G, "H": [[1, 0, 1], [0, 1, 0]], "Q": np.diag([0.3, 1])}
    matrices |= {"R": [[1, 0.4], [0.4, 2]], "B": [[0], [1], [0.5]]}
    return Model.linear("trend", **matrices, P0=[np.inf, np.inf, 2]), matrices


def trend_oracle(z, u):
    F, G, H, Q, R, B = map(np.array, trend()[1].values())
    P0 = np.diag([HUGE, HUGE, 2])
    return JointGaussian(z, F, H, Q, R, np.zeros(3), P0, b=u @ B.T, G=G, digits=80)


@pytest.fixture(scope="module")
def diffuse():
    """Long enough for the start to collapse, and for the usual smoother to go on."""
    rng = np.random.default_rng(0)
    z, u = rng.normal(size=(12, 2)), rng.normal(size=(12, 1))
    z[1], z[9, 0], z[6, 1] = np.nan, np.nan, np.nan
    return load(trend()[0]), z, u, trend_oracle(z, u)


def test_a_diffuse_start_with_gaps_and_inputs(diffuse):
    module, z, u, oracle = diffuse
    expected = expected_more(oracle, 2)
    assert_more(module.smooth(z, u=u, keep=MORE), expected)
    many = module.smooth_many(np.stack([2 * z, z]), u=u, keep=MORE)
    for name in MORE:
        assert_close(getattr(many, name)[1], expected[name], 1e-9)


class UnitNormals:
    """Draw 0 has no noise, and each other has one normal of 1."""

    def standard_normal(self, dtype, out):
        rows = 12
        by_draw = out.reshape(rows, -1, out.shape[-1]).swapaxes(0, 1)
        by_draw[:] = np.eye(len(by_draw), by_draw[0].size, -1).reshape(by_draw.shape)


def test_draws_have_the_posteriors_moments_exactly(diffuse, monkeypatch):
    module, z, u, oracle = diffuse
    mean, covariance = given_all(oracle, *oracle.states)
    paths = module.sample(z, 20_000, u=u, seed=1).reshape(20_000, -1)
    sd = np.sqrt(covariance.diagonal())
    assert np.abs((paths.mean(axis=0) - mean) / sd).max() < 4.5 / 20_000**0.5
    assert np.abs((np.cov(paths.T) - covariance) / np.outer(sd, sd)).max() < 0.05
    again = module.sample(z, 20_000, u=u, seed=1)
    assert np.array_equal(again.reshape(paths.shape), paths)

    monkeypatch.setattr(posterior.np.random, "default_rng", lambda _: UnitNormals())
    first, *others = module.sample(z, 1 + 12 * 6, u=u).reshape(-1, 36)
    assert_close(first, mean)
    assert_close((others - first).T @ (others - first), covariance)


def test_what_no_reading_determines(diffuse):
    module, z, u, _ = diffuse
    with pytest.raises(ValueError, match=r"no reading determines 'x1' in row 0"):
        module.sample(np.nan * z, 3, u=u)
    P_lag = module.smooth(np.nan * z, u=u, keep=MORE).P_lag
    assert np.isnan(P_lag[:, :2, :2]).all()
    assert_close(P_lag[0, 2], [0, 0, 1.2])


@pytest.mark.parametrize("method", [None, Unscented()], ids=["extended", "unscented"])
def test_a_nonlinear_model_has_the_textbooks_smoother_gain(method, numpy_machine):
    a, b = sp.symbols("a b")
    model = Model(
        "swing",
        states=[a, b],
        transition=[a + 0.3 * b, b - 0.3 * sp.sin(a)],
        Q=[0.02, 0.05],
        sensors=Sensor("eye", {"y": a}, R=0.1, gate=0.99),
        method=method,
    )
    module = api_of(model, lowering="looped")
    z = module.simulate(10, seed=0).z
    z[4] = 50
    found = module.smooth(z, keep=(*MORE, "P", "x_prior", "P_prior", "rejected"))
    r = np.linalg.solve(found.P_prior, (found.x - found.x_prior)[..., None])[..., 0]
    assert_close(found.process_noise, r * [0.02, 0.05])
    assert found.rejected[4, 0]
    assert_close(found.measurement_noise, ~found.rejected * (z - found.x[:, :1]))
    # With the gain C, the smoother's shift is C P_prior r, and P_lag is P C'.
    gains = np.linalg.solve(found.P, found.P_lag)[1:].swapaxes(1, 2)
    shifts = (gains @ (found.x - found.x_prior)[1:, :, None])[..., 0]
    assert_close(shifts, (found.x - module.filter(z).x)[:-1])


def test_a_rotation_has_three_rows(numpy_machine):
    module = api_of(example("orientation"), lowering="looped")
    u = np.full((6, len(module.spec.inputs)), 0.1)
    options = {"u": u if u.size else None, "dt": 0.1, "P0": 1e-4}
    z = module.simulate(6, seed=0, **options).z
    found = module.smooth(z, keep=(*MORE, "P", "P_prior", "x_prior"), **options)
    gains = np.linalg.solve(found.P, found.P_lag)[1:].swapaxes(1, 2)
    local, x = module.spec.space.local, module.filter(z, **options).x

    with running_on(NumpyMachine()):
        ahead = [
            dense(local(*pair)) for pair in zip(found.x, found.x_prior, strict=True)
        ]
        shifts = [dense(local(*pair)) for pair in zip(found.x, x, strict=True)]
    assert_close((gains @ np.array(ahead)[1:, :, None])[..., 0], shifts[:-1], 0.02)
    assert np.isfinite(found.process_noise).all()


@pytest.mark.parametrize(
    ("name", "call", "message"),
    [
        ("cart", lambda m, z, u: m.filter(z, u=u, keep="P_lag"), "only smooth gives"),
        ("cart", lambda m, z, u: m.smooth(z, u=u, lag=1, keep=MORE), "drop lag"),
        ("cart", lambda m, z, u: m.sample(z, -1, u=u), "draws must be"),
        ("pendulum", lambda m, z, u: m.sample(z, 1), "sample needs a linear model"),
        ("manoeuvre", lambda m, z, u: m.smooth(z, keep=MORE), "one for each mode"),
    ],
    ids=["filter", "lag", "draws", "nonlinear", "modes"],
)
def test_refusals(name, call, message, numpy_machine):
    module = api_of(example(name), lowering="looped")
    z, u = (
        np.ones((3, len(n))) for n in (module.spec.measurements, module.spec.inputs)
    )
    with pytest.raises(ValueError, match=message):
        call(module, z, u)

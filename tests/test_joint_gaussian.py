"""Every form, lowering and way of running, against the conditioned joint Gaussian."""

import numpy as np
import pytest
from oracle import LinearCase, random_case, random_covariance
from scipy.linalg import block_diag
from support import FORMS, LOWERINGS, assert_close, assert_estimates, load, seeds

EVERYTHING = (
    *("P", "x_prior", "P_prior", "innovation", "innovation_cov", "gain"),
    *("predictor_gain", "nis", "rejected", "loglik", "step_loglik"),
)


@pytest.mark.parametrize("lowering", LOWERINGS)
@pytest.mark.parametrize("seed", seeds(6))
def test_filter_in_batch_live_and_many(seed, lowering):
    case = random_case(seed, correlated=seed % 3 == 2)
    module = load(case.model(), FORMS[seed % len(FORMS)], lowering)
    z, u = case.data()
    oracle = case.oracle(z, u)
    expected = oracle.estimates()

    estimate = module.filter(z, u=u)
    assert_estimates(estimate, expected)
    assert_close(estimate.loglik, oracle.loglik())
    assert (estimate.P.transpose(0, 2, 1) == estimate.P).all()

    live = module.Filter()
    for k in range(len(z)):
        assert live.step(z[k], u[k]) == (not np.isnan(z[k]).all())
    assert_close(live.x, expected.x[-1])
    assert_close(live.P, expected.P[-1])

    series = [case.data(gaps=gaps) for gaps in np.linspace(0, 1, 11)]
    starts = case.rng.normal(size=(len(series), len(case.F)))
    zs, us = map(np.array, zip(*series, strict=True))
    many = module.filter_many(zs, u=us, x0=starts, start="update", threads=2)
    assert not many.failed.any()
    for i, (z, u) in enumerate(series):
        oracle = case.oracle(z, u, starts[i], update_first=True)
        assert_close(many.x[i], oracle.estimates().x)
        assert_close(many.P[i], oracle.estimates().P)
        assert_close(many.loglik[i], oracle.loglik())


@pytest.mark.parametrize("lowering", LOWERINGS)
@pytest.mark.parametrize("seed", seeds(4))
def test_smoothers(seed, lowering):
    case = random_case(100 + seed, correlated=seed % 3 == 2)
    module = load(case.model(), FORMS[seed % len(FORMS)], lowering)
    z, u = case.data()
    start = ("predict", "update")[seed % 2]
    oracle = case.oracle(z, u, update_first=start == "update")

    smoothed = module.smooth(z, u=u, start=start)
    assert_estimates(smoothed, oracle.smoothed())
    assert_close(smoothed.loglik, oracle.loglik())
    for lag in (0, 1, 3, 50):
        assert_estimates(
            module.smooth(z, u=u, lag=lag, start=start), oracle.estimates(lag)
        )

    point = module.smooth_point(z, 2, u=u, start=start)
    assert len(point.x) == len(z) - 2
    for j in range(len(point.x)):
        x, P = oracle.given(oracle.states[2], 3 + j)
        assert_close(point.x[j], x)
        assert_close(point.P[j], P)

    live, lagged = module.Filter(lag=3), oracle.estimates(3)
    for k in range(len(z)):
        live.update(z[k], u=u[k]) if start == "update" and not k else live.step(
            z[k], u[k]
        )
        if k < 3:
            assert live.lagged is None
        else:
            assert_close(live.lagged.x, lagged.x[k - 3])
            assert_close(live.lagged.P, lagged.P[k - 3])

    zs = np.array([case.data()[0] for _ in range(5)])
    many = module.smooth_many(zs, u=u)
    for i, z in enumerate(zs):
        expected = case.oracle(z, u).smoothed()
        assert_close(many.x[i], expected.x)
        assert_close(many.P[i], expected.P)


@pytest.mark.parametrize("seed", seeds(4))
def test_every_result_is_the_textbooks(seed):
    case = random_case(200 + seed, m=3, correlated=seed % 2 == 1)
    z, u = case.data()
    estimate = load(case.model(), FORMS[seed % len(FORMS)]).filter(
        z, u=u, keep=EVERYTHING
    )
    oracle = case.oracle(z, u)
    prior, expected = oracle.estimates(-1), oracle.estimates(-1, oracle.readings)
    assert_close(estimate.x_prior, prior.x)
    assert_close(estimate.P_prior, prior.P)
    assert_close(estimate.innovation, z - expected.x)
    assert_close(estimate.innovation_cov, expected.P)
    assert not estimate.rejected.any()
    G = np.eye(len(case.F)) if case.G is None else case.G
    for k, seen in enumerate(~np.isnan(z)):
        inverse = np.zeros((3, 3))
        inverse[np.ix_(seen, seen)] = np.linalg.inv(expected.P[k][np.ix_(seen, seen)])
        cross, e = prior.P[k] @ case.H.T, np.nan_to_num(z[k] - expected.x[k])
        assert_close(estimate.gain[k], cross @ inverse)
        ahead = case.F @ cross + (0 if case.S is None else G @ case.S)
        assert_close(estimate.predictor_gain[k], ahead @ inverse)
        assert_close(estimate.nis[k], [e @ inverse @ e if seen.any() else np.nan])
        partial = case.oracle(z[: k + 1], u[: k + 1]).loglik()
        assert_close(estimate.step_loglik[: k + 1].sum(), partial)


@pytest.mark.parametrize("form", FORMS)
def test_a_start_that_breaks_the_blocks(form):
    case = random_case(1, n=4, m=2)
    case.F = np.diag([1, 0.5, 0.9, 1])
    case.G = None
    case.Q = np.eye(4)
    case.R = np.eye(2)
    case.H = np.eye(4)[:2]
    module, (z, u) = load(case.model(), form), case.data()
    P0 = random_covariance(case.rng, 4)
    oracle = case.oracle(z, u, P0=P0)
    assert_estimates(module.filter(z, u=u, P0=P0), oracle.estimates())
    assert_estimates(module.smooth(z, u=u, P0=P0), oracle.smoothed())
    live = module.Filter()
    live.P = P0
    for row in zip(z, u, strict=True):
        live.step(*row)
    assert_close(live.P, oracle.estimates().P[-1])


@pytest.mark.parametrize(
    ("n", "form"), [(13, "sqrt"), (17, "information"), (26, "standard"), (50, "joseph")]
)
def test_large_dense_models(n, form):
    case = random_case(n, n=n, m=5, density=1.0)
    module, (z, u) = load(case.model(), form), case.data(5)
    assert module.MODEL.filter.usual.blocks is None
    assert_estimates(module.filter(z, u=u), case.oracle(z, u).estimates())
    assert_estimates(module.smooth(z, u=u), case.oracle(z, u).smoothed())


@pytest.mark.parametrize("lowering", LOWERINGS)
@pytest.mark.parametrize("form", FORMS)
def test_float32(form, lowering):
    case = random_case(7, n=3, m=2, density=1.0)
    module = load(case.model(), form, lowering, "float32")
    z, u = case.data()
    many = module.filter_many([z] * 3, u=u)
    assert many.x.dtype == many.P.dtype == np.float32
    assert_close(many.x[2], case.oracle(z, u).estimates().x, 1e-5)
    assert_close(many.P[2], case.oracle(z, u).estimates().P, 1e-5)
    assert_close(many.loglik[2], case.oracle(z, u).loglik(), 1e-5)
    if form == "sqrt":
        assert_estimates(module.smooth(z, u=u), case.oracle(z, u).smoothed(), 1e-5)
        live = module.Filter()
        live.step(z[0], u[0])
        assert_close(live.P, many.P[0, 0], 1e-5)


@pytest.mark.parametrize("seed", seeds(4))
def test_blocks_that_are_alike_share_their_equations(seed):
    count, dtype = (2, 3, 5, 9)[seed % 4], "float32" if seed % 4 == 3 else "float64"
    parts = [random_case(seed * 9 + i, 2, 1 + seed % 2, 1.0) for i in range(count)]
    F, H, R = (block_diag(*(getattr(p, name) for p in parts)) for name in "FHR")
    Q = block_diag(*(random_covariance(p.rng, 2) for p in parts))
    # The blocks' states and components lie interleaved.
    states, components = (
        np.arange(len(a)).reshape(count, -1).T.ravel() for a in (F, H)
    )
    square = np.ix_(states, states)
    case = LinearCase(
        F[square],
        H[np.ix_(components, states)],
        Q[square],
        R[np.ix_(components, components)],
        F[:, :1],
    )
    module = load(
        case.model(), ("joseph", "sqrt", "standard")[seed % 3], "unrolled", dtype
    )
    assert module.MODEL.filter.usual.twins
    (z, u), tolerance = case.data(), 1e-10 if dtype == "float64" else 1e-5
    z[2], z[3] = 1.0, np.nan
    oracle, estimate = case.oracle(z, u), module.filter(z, u=u)
    assert_estimates(estimate, oracle.estimates(), tolerance)
    assert_close(estimate.loglik, oracle.loglik(), tolerance)
    assert_estimates(module.smooth(z, u=u), oracle.smoothed(), tolerance)
    assert_close(module.filter_many([z] * 3, u=u).x[2], oracle.estimates().x, tolerance)


@pytest.mark.parametrize("lowering", LOWERINGS)
def test_smoothing_in_pieces(lowering, monkeypatch):
    case = random_case(102, correlated=True)
    module = load(case.model(), None, lowering)
    monkeypatch.setattr(module, "LONGEST_TAPE", 0)
    for rows in (1, 2, 9, 11):
        z, u = case.data(rows)
        smoothed = module.smooth(z, u=u)
        assert_estimates(smoothed, case.oracle(z, u).smoothed())
        assert_close(smoothed.loglik, case.oracle(z, u).loglik())

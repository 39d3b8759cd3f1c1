"""Many series with one covariance: when it is shared, and that nothing else changes."""

import numpy as np
import pytest
from oracle import random_case
from support import assert_close, assert_estimates, example, load

from kfgen import Model

SERIES = 300  # enough to share, with the widest registers


def watch(module, monkeypatch):
    """The list to which each launch adds how many covariances it computes."""
    counts, launch = [], module.Launch

    def counting(job, arrays, series, *others):
        follows = job.kind is module.MeanPass
        counts.append(0 if follows else series)
        return launch(job, arrays, series, *others)

    monkeypatch.setattr(module, "Launch", counting)
    return counts


def with_the_same_gaps(rng, rows, components):
    z = rng.normal(size=(SERIES, rows, components))
    z[:, rng.random((rows, components)) < 0.3] = np.nan
    z[:, 2] = np.nan
    return z


@pytest.mark.parametrize(("n", "m", "density"), [(5, 3, 0.15), (36, 5, 1.0)])
def test_equals_the_joint_gaussian(n, m, density, monkeypatch):
    case = random_case(n, n, m, density)
    module = load(case.model())
    counts, z = watch(module, monkeypatch), with_the_same_gaps(case.rng, 6, m)
    u, x0 = case.rng.normal(size=(SERIES, 6, 2)), case.rng.normal(size=(SERIES, n))
    filtered = module.filter_many(z, u=u, x0=x0)
    smoothed = module.smooth_many(z, u=u, x0=x0, threads=2)
    assert counts == [1, 0, 1, 0]
    assert filtered.P.flags.writeable
    assert filtered.P.flags.c_contiguous
    for i in (0, 13, SERIES - 1):
        exact = case.oracle(z[i], u[i], x0[i])
        for found, expected in (
            (filtered, exact.estimates()),
            (smoothed, exact.smoothed()),
        ):
            assert_estimates(module.Estimate(x=found.x[i], P=found.P[i]), expected)
            assert found.loglik[i] == pytest.approx(exact.loglik(), rel=1e-10)


def test_a_diffuse_start_is_shared_too(monkeypatch):
    F, H = [[1, 1], [0, 1]], [[1, 0], [1, 0]]
    module = load(Model.linear("trend", F=F, H=H, Q=0.1, R=[1, 2], P0=np.inf))
    z = with_the_same_gaps(np.random.default_rng(0), 7, 2)
    counts = watch(module, monkeypatch)
    many = module.filter_many(z), module.smooth_many(z)
    assert counts == [1, 0, 1, 0]
    for found, alone in zip(many, (module.filter, module.smooth), strict=True):
        expected = alone(z[-1])
        assert_close(found.x[-1], expected.x)
        assert_close(found.P[-1], expected.P)
        assert found.loglik[-1] == pytest.approx(expected.loglik, rel=1e-12)


@pytest.fixture(scope="module")
def tracker():
    return load(example("tracker"))


def test_any_difference_between_series_ends_the_sharing(tracker, monkeypatch):
    z = with_the_same_gaps(np.random.default_rng(1), 5, 2)
    last = 1.0 + (np.arange(SERIES) == SERIES - 1)
    other_gap = z.copy()
    other_gap[-1, 2, 1] = 0.0
    counts = watch(tracker, monkeypatch)
    tracker.filter_many(z, P0=np.tile(np.eye(4), (SERIES, 1, 1)))
    assert counts == [1, 0]
    for options in (
        {"z": other_gap},
        {"z": z, "params": {"r": last}},
        {"z": z, "P0": last[:, None, None] * np.eye(4)},
        {"z": z, "dt": np.outer(last, np.ones(5))},
    ):
        tracker.filter_many(**options)
        assert counts[-1] == SERIES


def test_a_series_still_fails_alone_and_inf_is_still_refused(tracker):
    z = np.ones((SERIES, 4, 2))
    z[7, 1], z[7, 2] = 1.7e308, -1.7e308
    with pytest.warns(RuntimeWarning, match="1 of 300 .* first series 7") as said:
        found = tracker.filter_many(z)
    assert [warning.filename for warning in said] == [__file__]
    assert found.failed.nonzero()[0].tolist() == [7]
    assert np.isnan(found.P[7, 2:]).all()
    assert np.isfinite(np.delete(found.P, 7, axis=0)).all()
    z[9, 3, 1] = np.inf
    for some in (z, z[:10]):
        with pytest.raises(ValueError, match="inf in row 3 of series 9"):
            tracker.filter_many(some)

"""Ten million steps from KFGEN_TEST_SCALE=10 on, and far fewer below that."""

import gc
import mmap
import sys
from pathlib import Path

import numpy as np
import pytest
from oracle import JointGaussian, random_case
from support import FORMS, SCALE, assert_close, load

from kfgen import Model

FULL = SCALE >= 10
STATUS = Path("/proc/self/statm")
BUILDS = [*((form, "float64") for form in FORMS), ("sqrt", "float32")]

# All states are coupled, one noise drives them, and the readings are correlated.
F = np.array([[1, 1, 0.5], [0, 0.7, 1], [-0.01, 0, 0.3]])
G, H = np.array([[0.2], [0.5], [1]]), np.array([[1, 0, 0.1], [0.3, 1, 0]])
Q, R = np.eye(1), np.array([[0.01, 0.005], [0.005, 0.02]])
MODEL = Model.linear("lasting", F=F, G=G, H=H, Q=Q, R=R)


def readings(rng, rows):
    z = rng.normal(size=(rows, 2))
    z[rng.random(z.shape) < 0.2] = np.nan
    return z


def assert_sound(P):
    assert (P.swapaxes(-1, -2) == P).all()
    assert (np.linalg.cholesky(P.astype(float))[..., -1, -1] > 0).all()


def assert_no_drift(x, P, z, dtype):
    """The filter forgets, so that the last rows alone give the answer."""
    exact = JointGaussian(z[-80:], F, H, Q, R, np.zeros(3), np.eye(3), G=G)
    mean, covariance = exact.given(exact.states[-1], 80)
    tolerance = 1e-8 if dtype == "float64" else 1e-5
    assert_close(x, mean, tolerance)
    assert_close(P, covariance, tolerance)


def resident_bytes():
    """Kernels call malloc, which Python's counts miss."""
    return int(STATUS.read_text().split()[1]) * mmap.PAGESIZE if STATUS.exists() else 0


@pytest.mark.parametrize(("form", "dtype"), BUILDS)
def test_a_long_series_stays_symmetric_and_definite(form, dtype):
    module = load(MODEL, form, "unrolled", dtype)
    z = readings(np.random.default_rng(0), 10**7 if FULL else 200_000)
    found = module.filter(z)
    for part in np.array_split(found.P, 20):
        assert_sound(part)
    assert_no_drift(found.x[-1], found.P[-1], z, dtype)
    assert np.isfinite(found.loglik)


@pytest.mark.parametrize(("form", "dtype"), BUILDS if FULL else BUILDS[-1:])
def test_a_live_filter_stays_sound_and_does_not_grow(form, dtype):
    live = load(MODEL, form, "looped", dtype).Filter()
    z = readings(np.random.default_rng(0), 10_000)

    def used_after(rounds):
        for _ in range(rounds):
            for row in z:
                live.step(row)
            assert_sound(live.P)
        gc.collect()
        return np.array([sys.getallocatedblocks(), resident_bytes()])

    before = used_after(1)
    blocks, size = used_after(1000 if FULL else 30) - before
    assert blocks < 1000
    assert size < 2**20
    assert_no_drift(live.x, live.P, z, dtype)


@pytest.mark.skipif(not STATUS.exists(), reason="the resident size is not known here")
def test_a_large_live_filter_gives_its_scratch_memory_back():
    case = random_case(0, n=40, m=2, density=0.15)
    live, (z, u) = load(case.model(), None, "looped").Filter(), case.data(2000)
    live.step(z[0], u[0])
    before = resident_bytes()
    for row in zip(z, u, strict=True):
        live.step(*row)
    assert resident_bytes() - before < 2**22

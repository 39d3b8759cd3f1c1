"""The live filter, the bank of tracks, and the kernels for users' own loops."""

import copy
import gc
import pickle
import tracemalloc

import numba
import numpy as np
import pandas as pd
import pytest
import sympy as sp
from oracle import random_case, random_covariance
from support import LOWERINGS, assert_close, example, load

from kfgen import Model

Z = np.random.default_rng(0).normal(size=(12, 2))
Z[3], Z[7, 0] = np.nan, np.nan


@pytest.fixture(scope="module")
def tracker():
    return load(example("tracker"))


def test_predict_then_update_is_a_step(tracker):
    live = tracker.Filter(params={"r": 2})
    expected = tracker.filter(Z, dt=0.5, params={"r": 2}, keep=("P", "nis"))
    for k, z in enumerate(Z):
        live.predict(dt=0.5)
        assert_close(live.distance(z), np.nan_to_num(expected.nis[k, 0]))
        assert live.update(z, "fix") == (k != 3)
    assert_close(live.x, expected.x[-1])
    assert_close(live.P, expected.P[-1])


def test_every_shape_of_one_reading(tracker):
    expected = tracker.filter([[1, 2]]).x[0]
    strided = np.array([1.0, 0, 2, 0])[::2]
    for z in (
        [1, 2],
        (1.0, 2.0),
        np.array([[1.0], [2]]),
        np.array([1, 2]),
        strided,
        {"north": 2, "east": 1},
    ):
        live = tracker.Filter()
        assert live.step(z) is True
        assert_close(live.x, expected)
    assert tracker.Filter().step(None) is False


def test_after_an_error_it_is_as_it_was(tracker):
    live = tracker.Filter(P0=0, params={"q": 0, "r": 0})
    live.x = [1, 2, 3, 4]
    for call, kind, message in (
        (lambda: live.step(np.ones(3)), ValueError, r"shape \(2,\).* has shape \(3,\)"),
        (lambda: live.step(np.ones(1)), ValueError, r"has shape \(1,\)"),
        (lambda: live.step(np.array([1, np.inf])), ValueError, "z holds inf"),
        (lambda: live.step([1, 2], dt=-1), ValueError, "dt must be"),
        (lambda: live.step([1, 2], u=[1]), ValueError, "has no inputs"),
        (lambda: live.update([1, 2], "gps"), ValueError, "sensor names 'gps'"),
        (lambda: live.step(np.ones(2)), tracker.FilterError, "row 0"),
        (lambda: setattr(live, "P", -np.eye(4)), ValueError, "P has the negative"),
        (lambda: live.x.__setitem__(0, 5), ValueError, "read-only"),
        (lambda: live.P.__imul__(2), ValueError, "read-only"),
    ):
        with pytest.raises(kind, match=message):
            call()
        assert live.x.tolist() == [1, 2, 3, 4]
        assert not live.P.any()


def test_inputs_are_asked_for():
    live = load(example("cart")).Filter()
    with pytest.raises(ValueError, match="u is missing"):
        live.step(1.0)
    with pytest.raises(ValueError, match="'push' is needed"):
        live.step(1.0, np.nan)
    assert live.update(1.0)


@pytest.mark.parametrize(
    "twin_of", [copy.copy, copy.deepcopy, lambda f: pickle.loads(pickle.dumps(f))]
)
def test_copies_go_their_own_way(tracker, twin_of):
    live = tracker.Filter(params={"q": 3})
    live.step(Z[0])
    twin, seen = twin_of(live), live.x
    for z in Z[1:]:
        twin.step(z)
    assert (live.x == seen).all()
    assert_close(twin.x, tracker.filter(Z, params={"q": 3}).x[-1])


def test_a_pickle_outlives_a_change_of_lowering_or_form():
    case = random_case(2, n=3, m=2, correlated=True)
    z, u = case.data(gaps=0)
    live = load(case.model(), "joseph", "unrolled").Filter()
    live.step(z[0], u[0])
    for form in ("joseph", "sqrt"):
        other = object.__new__(load(case.model(), form, "looped").Filter)
        other.__setstate__(live.__getstate__())
        other.step(z[1], u[1])
        assert_close(other.x, case.oracle(z, u).estimates().x[1])
    with pytest.raises(ValueError, match="a model with the states"):
        load(example("cart")).Filter().__setstate__(live.__getstate__())
    with pytest.raises(ValueError, match="has format 2"):
        live.__setstate__(live.__getstate__() | {"format": 2})


def test_memory_does_not_grow(tracker):
    live = tracker.Filter(lag=3, history=0.5)

    def used_after(first, stop):
        for k in range(first, stop):
            live.observe(k / 10, Z[0])
        gc.collect()  # empties Python's free lists
        return tracemalloc.get_traced_memory()[0]

    used_after(0, 50)
    tracemalloc.start()
    try:
        assert -used_after(50, 500) + used_after(500, 3000) < 5000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("lowering", LOWERINGS)
def test_a_bank_is_a_filter_for_each_track(lowering):
    module, rng = load(example("tracker"), None, lowering), np.random.default_rng(0)
    bank, singles = module.Bank(params={"r": 2}), {}
    assert (bank.x.shape, bank.P.shape, bank.distance(Z[:2]).shape) == (
        (0, 4),
        (0, 4, 4),
        (0, 2),
    )
    bank.predict()
    for P0 in (None, 3.0, random_covariance(rng, 4), [np.inf, 1, 1, 1]):
        starts = rng.normal(size=(2, 4))
        for key, x0 in zip(bank.add(starts, P0), starts, strict=True):
            singles[key] = module.Filter(x0, P0, {"r": 2})
        steps, z = rng.uniform(size=len(bank)), rng.normal(size=(3, 2))
        bank.predict(dt=steps)
        for live, step in zip(singles.values(), steps, strict=True):
            live.predict(dt=step)
        assert_close(
            bank.distance(z),
            [[live.distance(r) for r in z] for live in singles.values()],
        )
        chosen = bank.ids[::-2]
        assert bank.update(chosen, z[: len(chosen)]).all()
        for key, reading in zip(chosen, z, strict=False):
            singles[key].update(reading)
        del singles[bank.ids[0]]
        bank.remove(bank.ids[0])
        bank = pickle.loads(pickle.dumps(bank))
        assert bank.ids.tolist() == list(singles)
        assert_close(bank.x, [live.x for live in singles.values()])
        assert_close(bank.P, [live.P for live in singles.values()])
    assert bank.add() == 8


def test_a_bank_is_unchanged_by_an_error(tracker):
    bank = tracker.Bank({"q": 0, "r": 0})
    first, second = bank.add(P0=1), bank.add(P0=0)
    for ids, kind, message in (
        ([first, second], tracker.FilterError, "of track 1"),
        ([first, 7], ValueError, "no track with the id 7"),
        ([first, -1], ValueError, "no track with the id -1"),
        ([first, first], ValueError, "each track once"),
        ([first], ValueError, r"shape \(1, 2\)"),
    ):
        with pytest.raises(kind, match=message):
            bank.update(ids, Z[:2])
        assert not bank.x.any()
    assert bank.update([], []).shape == (0,)


def test_kernels_in_a_fastmath_loop_skip_gaps(tracker):
    predict, update = tracker.predict_kernel, tracker.update_kernel

    @numba.njit(fastmath=True)
    def run(z, x, P):
        used = 0
        for k in range(len(z)):
            predict(x, P)
            used += update(x, P, z[k])
        return used

    for P0 in (np.eye(4), random_covariance(np.random.default_rng(0), 4)):
        x, P, expected = np.zeros(4), P0.copy(), tracker.filter(Z, P0=P0)
        assert run(np.asfortranarray(Z), x, P) == 11
        assert_close(x, expected.x[-1])
        assert_close(P, expected.P[-1])
    with pytest.raises(ValueError, match="model's sizes"):
        run(np.asfortranarray(Z), np.zeros(3), np.eye(4))


def test_kernels_with_inputs_and_correlated_noise():
    case = random_case(2, n=3, m=2, correlated=True)
    module, (z, u) = load(case.model(), "sqrt"), case.data()
    x, P, carry = np.zeros(3), np.eye(3), np.zeros(module.CARRY_SIZE)
    for k in range(len(z)):
        module.predict_kernel(x, P, u[k], carry=carry)
        module.update_kernel(x, P, z[k], carry=carry)
    assert_close(x, case.oracle(z, u).estimates().x[-1])
    with pytest.raises(ValueError, match="carry="):
        module.predict_kernel(x, P, u[0])


def test_distance_takes_a_readings_own_inputs():
    accuracy = sp.Symbol("accuracy")
    module = load(Model.linear("fix", F=1, H=1, Q=1, R=accuracy**2, inputs=[accuracy]))
    live, bank = module.Filter(), module.Bank()
    assert live.distance(10.0, u=2) == pytest.approx(20)
    with pytest.raises(ValueError, match="'accuracy' is needed"):
        live.update(10.0)
    bank.add([[0], [5]])
    assert_close(bank.distance([10, 10], u=[2, 3]), [[20, 10], [5, 2.5]])


def test_a_labelled_start_is_matched_by_name(tracker):
    start = pd.Series([4, 3, 2, 1], index=tracker.STATES[::-1])
    bank = tracker.Bank()
    bank.add(start)
    assert tracker.Filter(start).x.tolist() == bank.x[0].tolist() == [1, 2, 3, 4]

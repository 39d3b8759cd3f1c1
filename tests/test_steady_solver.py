"""The steady-state solver against published cases, closed forms and scipy."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import solve_continuous_are, solve_discrete_are

from kfgen.runtime.errors import NoSteadyStateError
from kfgen.runtime.riccati.solver import solve_steady_state
from kfgen.runtime.riccati.structure import undriven_states, unobservable_states

CV = np.array([[1.0, 1.0], [0.0, 1.0]])
both_times = pytest.mark.parametrize("continuous", [False, True])


def solve(F, H, Q, R, S=None, continuous=False):
    F, H, Q, R = (np.array(M, dtype=float, ndmin=2) for M in (F, H, Q, R))
    S = np.zeros(H.T.shape) if S is None else np.array(S, dtype=float, ndmin=2)
    states = [f"s{i}" for i in range(len(F))]
    return solve_steady_state(F, H, Q, R, S, continuous=continuous, states=states)


def random_model(seed, n=4, m=2):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(n + m, n + m))
    noise = root @ root.T
    F, H = rng.normal(size=(n, n)) / np.sqrt(n), rng.normal(size=(m, n))
    return F, H, noise[:n, :n], noise[n:, n:], noise[:n, n:]


def relative_error(found, expected):
    return np.linalg.norm(found - np.array(expected)) / np.linalg.norm(expected)


@pytest.mark.parametrize("collection", ["darex", "carex"])
def test_published_cases(collection):
    if "KFGEN_CASES" not in os.environ:
        pytest.skip("the KFGEN_CASES environment variable is not set")
    path = Path(os.environ["KFGEN_CASES"], "riccati", f"{collection}.json")
    cases = [c for c in json.loads(path.read_text()) if c["noise_is_covariance"]]
    assert cases
    for case in cases:
        found = solve(*(case[key] for key in "FHQRS"), collection == "carex")
        assert relative_error(found.P_prior, case["P"]) < 1e-14, case["name"]
        if np.any(case["K"]):
            assert relative_error(found.predictor_gain, case["K"]) < 1e-10, case["name"]


def test_cart():
    found = solve(CV, [1, 0], np.diag([0, 0.01]), 0.5)
    expected = [[0.35364946, 0.09239315], [0.09239315, 0.04827659]]
    assert_allclose(found.P_prior, expected, rtol=0, atol=5e-9)
    assert_allclose(found.gain[:, 0], [0.41427949, 0.10823313], rtol=0, atol=5e-9)


@pytest.mark.parametrize(
    ("q", "r", "p"),
    [(0.1, 0.1, 0.0414213562), (1, 0.1, 0.2316624790), (1, 1, 0.4142135624)],
)
def test_first_order_system(q, r, p):
    assert_allclose(solve(-1, 1, q, r, continuous=True).P, p, rtol=0, atol=5e-11)


@pytest.mark.parametrize(("q", "r"), [(2, 3), (1e-20, 1e12), (1e18, 1e-18)])
def test_double_integrator(q, r):
    found = solve([[0, 1], [0, 0]], [1, 0], np.diag([0, q]), r, continuous=True)
    cross, rate = np.sqrt(q * r), (q / r) ** 0.25
    expected = [[np.sqrt(2) * cross / rate, cross], [cross, np.sqrt(2) * cross * rate]]
    assert_allclose(found.P, expected, rtol=1e-14)


@both_times
@pytest.mark.parametrize("n", [1, 4, 30])
def test_every_field_follows_its_definition(n, continuous):
    F, H, Q, R, S = random_model(n, n, m=1 + n // 3)
    found = solve(F, H, Q, R, S, continuous)
    reference = solve_continuous_are if continuous else solve_discrete_are
    prior = reference(F.T, H.T, Q, R, s=S)
    if continuous:
        gain = predictor = (prior @ H.T + S) @ np.linalg.inv(R)
        P = prior
    else:
        inverse = np.linalg.inv(H @ prior @ H.T + R)
        gain, predictor = prior @ H.T @ inverse, (F @ prior @ H.T + S) @ inverse
        P = prior - gain @ H @ prior
    poles = np.sort_complex(np.linalg.eigvals(F - predictor @ H))
    for value, expected in zip(found, (prior, P, gain, predictor, poles), strict=True):
        assert relative_error(value, expected) < 1e-10
    assert_array_equal(found.P_prior, found.P_prior.T)
    assert_array_equal(found.P, found.P.T)


@both_times
@pytest.mark.parametrize(
    ("x", "z"),
    [
        ([1e-8] * 4, [1e-8] * 2),
        ([1, 1e8, 1, 1], [1, 1]),
        ([1e-30, 1e20, 1, 1e-5], [1e25, 1e-25]),
    ],
)
def test_the_answer_scales_with_the_units(x, z, continuous):
    F, H, Q, R, S = random_model(1)
    x, z = np.array(x)[:, None], np.array(z)[:, None]
    plain = solve(F, H, Q, R, S, continuous)
    matrices = F * x / x.T, H * z / x.T, Q * x * x.T, R * z * z.T, S * x * z.T
    scaled = solve(*matrices, continuous)
    assert_allclose(scaled.P, plain.P * x * x.T, rtol=1e-11)
    assert_allclose(scaled.gain, plain.gain * x / z.T, rtol=1e-11)
    assert_allclose(scaled.poles, plain.poles, rtol=1e-11)


@pytest.mark.parametrize("r", [1.0, 1e-16, 1e30])
def test_an_unstable_state_needs_no_noise(r):
    found = solve(2, 1, 0, r)
    assert_allclose([found.P_prior[0, 0], found.poles[0]], [3 * r, 0.5], rtol=1e-15)
    assert_allclose(solve(2, 1, 0, r, continuous=True).P, 4 * r, rtol=1e-15)


def test_exact_readings():
    found = solve(CV, [1, 0], np.diag([0, 0.3]), 0)
    assert_allclose(found.P_prior, [[0.3, 0.3], [0.3, 0.6]], rtol=1e-15)
    assert_allclose(found.P, np.diag([0, 0.3]), rtol=1e-15, atol=1e-30)


def test_singular_transition_and_singular_sensor_noise():
    found = solve([[0, 1], [0, 0]], np.eye(2), np.eye(2), np.diag([0, 1]))
    assert_allclose(found.P_prior, np.diag([1.5, 1]), rtol=1e-15, atol=1e-30)


def test_a_decaying_state_may_be_unseen_or_undriven():
    found = solve(np.diag([0.5, 0.5, 0]), [0, 1, 1], np.diag([3, 0, 1]), 1)
    assert_allclose(found.P_prior, np.diag([4, 0, 1]), rtol=1e-15, atol=1e-30)
    assert not solve(CV / 2, [1, 0], np.zeros((2, 2)), 1).P.any()


@pytest.mark.parametrize("q", [1e-24, 1e-12, 1e12, 1e24])
def test_random_walk_at_extreme_ratios(q):
    prior = q / 2 + np.sqrt(q * q / 4 + q)
    found = solve(1, 1, q, 1)
    assert_allclose(found.P_prior, prior, rtol=1e-14)
    assert_allclose(found.P, prior / (prior + 1), rtol=1e-14)


@both_times
@pytest.mark.parametrize("unit", [1.0, 1e-16])
@pytest.mark.parametrize(
    ("H", "Q", "message"),
    [
        ([[1, 0, 0]], [1, 1, 1], r"unobservable[^:]*: s1 \(add a sensor"),
        ([[1, 1, 0]], [1, 1, 1], r"unobservable[^:]*: s0, s1 \("),
        (np.eye(3), [1, 0, 0], r"undriven[^:]*: s1 \(give each some process noise"),
        ([[1, 0, 0]], [0, 1, 1], r"unobservable[^:]*: s1 .*undriven[^:]*: s0 \("),
    ],
)
def test_the_states_at_fault_are_named(H, Q, message, unit, continuous):
    F = np.diag([0, 0, -1] if continuous else [1, 1, 0.5])
    with pytest.raises(NoSteadyStateError, match=message):
        solve(F, H, unit * np.diag(Q), unit * np.eye(len(H)), None, continuous)


@pytest.mark.parametrize("seed", range(5))
def test_faults_are_found_in_mixed_coordinates(seed):
    T = np.random.default_rng(seed).normal(size=(3, 3))
    F = T @ np.diag([1, 0.9, 0.5]) @ np.linalg.inv(T)
    with pytest.raises(NoSteadyStateError, match="unobservable"):
        solve(F, [0, 1, 1] @ np.linalg.inv(T), np.eye(3), 1)
    with pytest.raises(NoSteadyStateError, match="undriven"):
        solve(F, np.eye(3), T[:, 1:] @ T[:, 1:].T, np.eye(3))


def test_noise_that_the_readings_reveal_drives_nothing():
    with pytest.raises(NoSteadyStateError, match="undriven.*s0"):
        solve(2, 1, 1, 1, S=1)


def test_other_faults_state_a_remedy():
    with pytest.raises(NoSteadyStateError, match="R is singular"):
        solve(-1, 1, 1, 0, continuous=True)
    with pytest.raises(NoSteadyStateError, match="add noise"):
        solve(0.5, [[1], [1]], 1, np.zeros((2, 2)))
    with pytest.raises(NoSteadyStateError, match="not finite"):
        solve(np.nan, 1, 1, 1)


@pytest.mark.parametrize("step", [1.0, 1e-20, 1e20])
def test_names_of_hidden_states(step):
    F, names = np.array([[1, step], [0, 1]]), ("pos", "vel")
    assert unobservable_states(F, np.array([[1.0, 0]]), names) == ()
    assert unobservable_states(F, np.array([[0, 1.0]]), names) == ("pos",)
    assert undriven_states(F, np.diag([0, 1.0]), names) == ()
    assert undriven_states(F, np.diag([1.0, 0]), names) == ("vel",)
    assert undriven_states(F, np.zeros((2, 2)), names) == names

"""The examples that run as scripts, each against something independent."""

import runpy

import numpy as np
import pytest
import scipy.integrate
from support import ROOT, assert_close, example

import kfgen


def printed(name, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    return capsys.readouterr().out.splitlines()


def test_singer_filter_is_that_of_integrated_moments():
    tau, q, r = 60.0, 1.0, 100.0
    A, Q = np.array([[0, 1, 0], [0, 0, 1], [0, 0, -1 / tau]]), np.diag([0, 0, q])

    def slope(_, both):
        P = both[3:].reshape(3, 3)
        return np.concatenate([A @ both[:3], (A @ P + P @ A.T + Q).ravel()])

    rng = np.random.default_rng(0)
    steps, z = rng.exponential(3.0, 20), rng.normal(0, 30, 20)
    found = kfgen.load(example("singer")).filter(z, dt=steps)
    x, P = np.zeros(3), np.diag([1e4, 100, q * tau / 2])
    for k, step in enumerate(steps):
        both = scipy.integrate.solve_ivp(
            slope, (0, step), np.append(x, P), "DOP853", rtol=1e-13, atol=1e-13
        ).y[:, -1]
        x, P = both[:3], both[3:].reshape(3, 3)
        gain = P[0] / (P[0, 0] + r)
        x, P = x + gain * (z[k] - x[0]), P - np.outer(gain, P[0])
        assert_close(found.x[k], x, 1e-9)
        assert_close(found.P[k], P, 1e-9)


def test_singer_script(capsys):
    raw, filtered, smoothed, noise = (
        float(line.split()[-1]) for line in printed("singer", capsys)
    )
    assert raw == pytest.approx(10, rel=0.05)
    assert smoothed < 0.6 * filtered < 0.5 * raw
    assert noise == pytest.approx(4.999537064593e-12, rel=1e-11, abs=0)


def test_kalman_bucy_script(capsys):
    lines = printed("kalman_bucy", capsys)
    table = np.array([line.split() for line in lines[3:6]], float)
    q, r = table[:, :2].T
    b = np.sqrt(1 + q / r)
    sinh, cosh = np.sinh(0.7 * b), np.cosh(0.7 * b)
    early = (q * r * sinh + r * (b * cosh - sinh)) / (r * b * cosh + (r + 1) * sinh)
    assert_close(table[:, 2:], np.transpose([early, early, r * (b - 1)]), 1e-9)
    assert_close(early, [0.0751780086, 0.2351070773, 0.4828488205], 1e-9)
    assert float(lines[-1].split()[-1]) == pytest.approx(0.2316624790, rel=0.06)


def test_every_row_of_least_squares_is_the_batch_fit():
    s, y = np.random.default_rng(0).normal(size=(2, 40))
    found = kfgen.load(example("least_squares")).filter(y, u=s)
    for k in range(2, len(s)):
        A = np.vander(s[: k + 1], 3, increasing=True)
        assert_close(found.x[k], np.linalg.lstsq(A, y[: k + 1], rcond=None)[0], 1e-9)
        assert_close(found.P[k], 0.04 * np.linalg.inv(A.T @ A), 1e-9)


def test_least_squares_script(capsys):
    recursive, batch, error = (
        np.array(line.split("[")[1].rstrip("]").split(), float)
        for line in printed("least_squares", capsys)
    )
    assert_close(recursive, batch, 1e-8)
    assert (np.abs(recursive - [1, -2, 0.5]) < 3 * error).all()


@pytest.fixture(scope="module")
def boxes():
    return runpy.run_path(str(ROOT / "examples" / "boxes.py"))


@pytest.mark.parametrize("seed", range(4))
def test_boxes_keep_their_identities(boxes, seed):
    tracker, pairs, shown = boxes["Tracker"](), [], 0
    for detections, walkers in boxes["scene"](seed):
        pairs += [(walkers[i], track) for i, track in tracker.step(detections).items()]
        shown += sum(walker >= 0 for walker in walkers)
    walkers, tracks = zip(*sorted(set(pairs)), strict=True)
    assert walkers == (0, 1, 2, 3, 4)
    assert len(set(tracks)) == 5
    assert len(pairs) > 0.95 * shown
    assert not set(tracker.bank.ids) & set(tracks)


def test_equal_boxes_keep_their_identities_through_a_hidden_crossing(boxes):
    tracker, rng = boxes["Tracker"](), np.random.default_rng(0)
    for frame in range(60):
        places = [] if 28 <= frame <= 32 else [5.0 * frame, 300 - 5.0 * frame]
        detections = np.array([[x, 0, 0.4, 100] for x in places]).reshape(-1, 4)
        owners = tracker.step(rng.normal(detections, [3, 3, 0.03, 3]))
        assert owners == ({0: 0, 1: 1} if places and frame >= 2 else {})


def test_box_noise_scales_with_height(boxes):
    bank = boxes["Tracker"]().bank
    bank.add([[0, 0, 0.4, height, 0, 0, 0] for height in (50, 200)], P0=0)
    bank.predict()
    assert_close(bank.P[:, 4, 4], (0.002 * np.array([50, 200])) ** 2)
    distances = bank.distance([[3, 0, 0.4, 50], [12, 0, 0.4, 200]])
    assert_close(distances.diagonal(), [4, 4])


def test_boxes_script(capsys):
    first, *walkers = printed("boxes", capsys)
    assert first.endswith(": 0")
    assert [line.count(",") for line in walkers] == [1] * 5

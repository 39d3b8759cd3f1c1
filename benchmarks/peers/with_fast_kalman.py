"""fast-kalman. Its quickest call keeps only the last estimate, and it is let off so."""

from typing import Any

import kalman
import numpy as np

from benchmarks.contest import Answer, Entry
from benchmarks.peers import turning
from benchmarks.problems import Problem, Skipped
from benchmarks.settings import Size

NOTE = "last row only, no likelihood"


def _flat(array: np.ndarray) -> list[float]:
    return array.ravel().tolist()


def _started(problem: Problem) -> Any:
    F, H, Q, R = problem.linear()
    most = max(kalman.supported_dimensions())
    if max(H.shape) > most:
        raise Skipped(f"it takes at most {most} states")
    arrays = map(_flat, (problem.x0, problem.P0, F, Q, H, R))
    return kalman.LinearKalmanFilter(len(F), len(R), *arrays)


def _last(peer: Any) -> Answer:
    states = len(peer.x)
    return Answer(np.array([peer.x]), np.reshape(peer.P, (1, states, states)))


def _linear(problem: Problem) -> Entry:
    peer, z = _started(problem), problem.z
    start = peer.x, peer.P
    # It knows no gaps, so each stretch between two is one call.
    gaps = np.flatnonzero(np.isnan(z[:, 0])).tolist()
    stretches = [
        (z[after + 1 : stop], stop < len(z))
        for after, stop in zip([-1, *gaps], [*gaps, len(z)], strict=True)
    ]

    def call() -> Any:
        peer.x, peer.P = start
        for stretch, ends_in_gap in stretches:
            if len(stretch):
                peer.update_many(stretch)
            if ends_in_gap:
                peer.predict()
        return peer

    return Entry(call, len(z), _last, NOTE)


def _extended(problem: Problem, rows: int) -> Entry:
    # A filter has one size of reading, so two of them pass the estimate to and fro.
    lidar = kalman.ExtendedKalmanFilter(5, 2, R=_flat(turning.LIDAR_R))
    radar = kalman.ExtendedKalmanFilter(5, 3, R=_flat(turning.RADAR_R))
    readings = problem.readings(rows)

    def predict() -> None:
        x, F, root = turning.move(lidar.x)
        lidar.Q = _flat(root.dot(root.T))
        lidar.predict(lambda _: x, lambda _: F)

    def update(z: np.ndarray) -> None:
        lidar.correct(z[:2], lambda x: x[:2], lambda _: turning.LIDAR_H)
        radar.x, radar.P = lidar.x, lidar.P
        expected, H = turning.radar(radar.x)
        unwrapped = expected + turning.radar_innovation(z[2:], expected)
        radar.correct(unwrapped, lambda _: expected, lambda _: H)
        lidar.x, lidar.P = radar.x, radar.P

    def call() -> Any:
        lidar.x, lidar.P = _flat(problem.x0), _flat(problem.P0)
        for z in readings:
            predict()
            if z is not None:
                update(z)
        return lidar

    return Entry(call, len(readings), _last, f"Python callbacks, {NOTE}")


def filter(problem: Problem, size: Size) -> list[Entry]:
    if problem.matrices is None:
        return [_extended(problem, size.python_rows)]
    return [_linear(problem)]


def step(problem: Problem, size: Size) -> list[Entry]:
    peer, rows = _started(problem), problem.readings(size.python_rows)
    readings = [None if z is None else z.tolist() for z in rows]  # lists are quicker

    def call() -> Any:
        predict, update = peer.predict, peer.update
        for z in readings:
            if z is None:
                predict()
            else:
                update(z)
        return peer

    return [Entry(call, len(readings), _last)]

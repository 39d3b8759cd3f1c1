"""filterpy. It is spared the likelihood, which it gets slowly from scipy.stats."""

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter, KalmanFilter

from benchmarks.contest import Answer, Entry
from benchmarks.peers import turning
from benchmarks.problems import Problem
from benchmarks.settings import Size

NOTE = "no likelihood"
Readings = list[np.ndarray | None]


class _Turning(ExtendedKalmanFilter):
    def predict_x(self, u: float = 0) -> None:
        self.x, self.F, root = turning.move(self.x)
        self.Q = root.dot(root.T)

    def observe(self, z: np.ndarray) -> None:
        self.update(z[:2], lambda x: turning.LIDAR_H, lambda x: x[:2], turning.LIDAR_R)
        expected, H = turning.radar(self.x)
        R, residual = turning.RADAR_R, turning.radar_innovation
        self.update(z[2:], lambda x: H, lambda x: expected, R, residual=residual)


def _started(problem: Problem) -> KalmanFilter:
    peer = KalmanFilter(len(problem.x0), problem.z.shape[1])
    peer.x, peer.P = problem.x0, problem.P0
    peer.F, peer.H, peer.Q, peer.R = problem.linear()
    return peer


def _linear(problem: Problem, readings: Readings) -> Answer:
    return Answer(*_started(problem).batch_filter(readings)[:2])


def _extended(problem: Problem, readings: Readings) -> Answer:
    peer = _Turning(len(problem.x0), problem.z.shape[1])
    peer.x, peer.P = problem.x0, problem.P0
    means = np.empty((len(readings), *peer.x.shape))
    covariances = np.empty((len(readings), *peer.P.shape))
    for k, z in enumerate(readings):
        peer.predict()
        if z is not None:
            peer.observe(z)
        means[k], covariances[k] = peer.x, peer.P
    return Answer(means, covariances)


def filter(problem: Problem, size: Size) -> list[Entry]:
    loop = _linear if problem.matrices else _extended
    readings = problem.readings(size.python_rows)
    return [Entry(lambda: loop(problem, readings), len(readings), setting=NOTE)]


def step(problem: Problem, size: Size) -> list[Entry]:
    peer, readings = _started(problem), problem.readings(size.python_rows)

    def call() -> None:
        predict, update = peer.predict, peer.update
        for z in readings:
            predict()
            update(z)

    return [Entry(call, len(readings), lambda _: Answer(peer.x[None], peer.P[None]))]

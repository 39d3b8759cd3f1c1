"""The loop that a careful person writes in numpy, in Joseph form.

It uses `dot`, which is quicker than `@` on small arrays, and leaves the likelihood to
one vectorised pass at the end.
"""

import math

import numpy as np

from benchmarks.contest import Answer, Entry
from benchmarks.peers import turning
from benchmarks.problems import Problem
from benchmarks.settings import Size

Array = np.ndarray


class Sensor:
    def __init__(self, R: Array) -> None:
        self.R = R
        self.innovations: list[Array] = []
        self.inverses: list[Array] = []

    def update(self, x: Array, P: Array, e: Array, H: Array) -> tuple[Array, Array]:
        cross = H.dot(P)
        inverse = np.linalg.inv(cross.dot(H.T) + self.R)
        K = cross.T.dot(inverse)
        self.innovations.append(e)
        self.inverses.append(inverse)
        kept = P - K.dot(cross)
        return x + K.dot(e), kept - (kept.dot(H.T) - K.dot(self.R)).dot(K.T)

    def loglik(self) -> float:
        e, inverses = np.array(self.innovations), np.array(self.inverses)
        surprise = np.einsum("ki,kij,kj->", e, inverses, e)
        spread = e.size * math.log(math.tau) - np.linalg.slogdet(inverses)[1].sum()
        return -0.5 * (surprise + spread)


def _linear(problem: Problem, readings: list[Array | None]) -> Answer:
    F, H, Q, R = problem.linear()
    x, P, sensor, transposed = problem.x0, problem.P0, Sensor(R), F.T.copy()
    means, covariances = (np.empty((len(readings), *a.shape)) for a in (x, P))
    for k, z in enumerate(readings):
        x, P = F.dot(x), F.dot(P).dot(transposed) + Q
        if z is not None:
            x, P = sensor.update(x, P, z - H.dot(x), H)
        means[k], covariances[k] = x, P
    return Answer(means, covariances, sensor.loglik())


def _extended(problem: Problem, readings: list[Array | None]) -> Answer:
    x, P = problem.x0, problem.P0
    lidar, radar = Sensor(turning.LIDAR_R), Sensor(turning.RADAR_R)
    means, covariances = (np.empty((len(readings), *a.shape)) for a in (x, P))
    for k, z in enumerate(readings):
        x, F, root = turning.move(x)
        P = F.dot(P).dot(F.T) + root.dot(root.T)
        if z is not None:
            x, P = lidar.update(x, P, z[:2] - x[:2], turning.LIDAR_H)
            expected, H = turning.radar(x)
            x, P = radar.update(x, P, turning.radar_innovation(z[2:], expected), H)
        means[k], covariances[k] = x, P
    return Answer(means, covariances, lidar.loglik() + radar.loglik())


def filter(problem: Problem, size: Size) -> list[Entry]:
    loop = _linear if problem.matrices else _extended
    readings = problem.readings(size.python_rows)
    return [Entry(lambda: loop(problem, readings), len(readings))]

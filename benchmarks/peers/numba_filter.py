"""A generic matrix filter in numba, in Joseph form.

It imports nothing of kfgen, since a process that compiles it is timed too.
"""

import math

import numba
import numpy as np

from benchmarks.peers import turning
from benchmarks.peers.turning import LIDAR_H, LIDAR_R, RADAR_R

Array = np.ndarray
Result = tuple[Array, Array, float]

move = numba.njit(turning.move)
radar = numba.njit(turning.radar)
radar_innovation = numba.njit(turning.radar_innovation)


@numba.njit
def update(x: Array, P: Array, e: Array, H: Array, R: Array) -> Result:
    cross = H @ P
    S = cross @ H.T + R
    inverse = np.linalg.inv(S)
    K = cross.T @ inverse
    kept = P - K @ cross
    spread = math.log(np.linalg.det(S)) + len(e) * math.log(2 * math.pi)
    loglik = -0.5 * (e @ (inverse @ e) + spread)
    return x + K @ e, kept - (kept @ H.T - K @ R) @ K.T, loglik


@numba.njit
def store(means: Array, covariances: Array, k: int, x: Array, P: Array) -> None:
    # Assigning slices would add seconds of compiling, for their error messages.
    for i in range(len(x)):
        means[k, i] = x[i]
        for j in range(len(x)):
            covariances[k, i, j] = P[i, j]


@numba.njit(cache=True)
def linear(
    z: Array, x: Array, P: Array, F: Array, H: Array, Q: Array, R: Array
) -> Result:
    rows, states, loglik = len(z), len(x), 0.0
    means, covariances = np.empty((rows, states)), np.empty((rows, states, states))
    for k in range(rows):
        x, P = F @ x, F @ P @ F.T + Q
        if not math.isnan(z[k, 0]):
            x, P, gained = update(x, P, z[k] - H @ x, H, R)
            loglik += gained
        store(means, covariances, k, x, P)
    return means, covariances, loglik


@numba.njit(cache=True)
def extended(z: Array, x: Array, P: Array) -> Result:
    rows, states, loglik = len(z), len(x), 0.0
    means, covariances = np.empty((rows, states)), np.empty((rows, states, states))
    # numba types global arrays as read-only, and would compile `update` twice.
    lidar_H, lidar_R, radar_R = LIDAR_H.copy(), LIDAR_R.copy(), RADAR_R.copy()
    for k in range(rows):
        x, F, root = move(x)
        P = F @ P @ F.T + root @ root.T
        if not math.isnan(z[k, 0]):
            x, P, first = update(x, P, z[k, :2] - x[:2], lidar_H, lidar_R)
            expected, H = radar(x)
            e = radar_innovation(z[k, 2:], expected)
            x, P, second = update(x, P, e, H, radar_R)
            loglik += first + second
        store(means, covariances, k, x, P)
    return means, covariances, loglik

"""The ctrv model with its Jacobians written out, as users of the peers must."""

import math

import numpy as np

DT = 0.05
ACCELERATION_SD, YAW_ACCELERATION_SD = 1.0, 0.5
LIDAR_H = np.eye(2, 5)
LIDAR_R = 0.0225 * np.eye(2)
RADAR_R = np.diag([0.09, 0.0009, 0.09])


def move(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The next state, its Jacobian, and a square root of its noise."""
    px, py, v, yaw, w = x[0], x[1], x[2], x[3], x[4]
    half = 0.5 * w * DT
    if abs(half) < 1e-3:
        chord, slope = DT * (1 - half * half / 6), -DT * DT * half / 6
    else:
        chord = DT * math.sin(half) / half
        slope = (DT * math.cos(half) - chord) / w
    c, s = math.cos(yaw + half), math.sin(yaw + half)
    dx, dy = v * chord * c, v * chord * s
    F = np.eye(5)
    F[0, 2], F[0, 3], F[0, 4] = chord * c, -dy, v * slope * c - 0.5 * DT * dy
    F[1, 2], F[1, 3], F[1, 4] = chord * s, dx, v * slope * s + 0.5 * DT * dx
    F[3, 4] = DT
    push, twist = ACCELERATION_SD * DT, YAW_ACCELERATION_SD * DT
    root = np.zeros((5, 2))
    root[0, 0] = 0.5 * DT * push * math.cos(yaw)
    root[1, 0] = 0.5 * DT * push * math.sin(yaw)
    root[2, 0], root[3, 1], root[4, 1] = push, 0.5 * DT * twist, twist
    return np.array((px + dx, py + dy, v, yaw + w * DT, w)), F, root


def radar(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The expected range, bearing and range rate, and their Jacobian."""
    px, py, v, yaw = x[0], x[1], x[2], x[3]
    distance = math.sqrt(px * px + py * py)
    ux, uy = px / distance, py / distance
    c, s = math.cos(yaw), math.sin(yaw)
    along, across = ux * c + uy * s, uy * c - ux * s
    H = np.zeros((3, 5))
    H[0, 0], H[0, 1] = ux, uy
    H[1, 0], H[1, 1] = -uy / distance, ux / distance
    H[2, 0], H[2, 1] = v * uy * across / distance, -v * ux * across / distance
    H[2, 2], H[2, 3] = along, v * across
    return np.array((distance, math.atan2(py, px), v * along)), H


def radar_innovation(z: np.ndarray, expected: np.ndarray) -> np.ndarray:
    e = z - expected
    e[1] = (e[1] + math.pi) % (2 * math.pi) - math.pi
    return e

"""The benchmark models. Their random matrices are seeded."""

import numpy as np
import scipy.linalg
import sympy as sp
from scipy.spatial.transform import Rotation

from kfgen import Model, Sensor, dt

Matrices = dict[str, np.ndarray]


def kinematic(order: int, axes: int, step: float = 0.1) -> Matrices:
    """Position and its derivatives, driven by white noise that differs by axis."""
    chain = scipy.linalg.expm(np.eye(order, k=1) * step)
    left = np.arange(order)[::-1]
    powers = left[:, None] + left + 1
    factorials = np.cumprod(np.maximum(left[::-1], 1))[::-1]
    noise = step**powers / (powers * np.outer(factorials, factorials))
    levels = 1.0 + 0.5 * np.arange(axes)
    return {
        "F": np.kron(np.eye(axes), chain),
        "H": np.kron(np.eye(axes), np.eye(1, order)),
        "Q": np.kron(np.diag(levels), noise),
        "R": np.diag(0.5 / levels),
    }


def inertial(step: float = 0.01) -> Matrices:
    """Errors of position, velocity, attitude and two biases."""
    rng = np.random.default_rng(0)
    attitude = Rotation.from_rotvec(rng.normal(size=3)).as_matrix()
    force = attitude @ (rng.normal(size=3) + np.array([0, 0, 9.81]))
    A = np.zeros((15, 15))
    A[0:3, 3:6], A[3:6, 6:9] = np.eye(3), np.cross(force, np.eye(3))
    A[3:6, 9:12] = A[6:9, 12:15] = -attitude
    return {
        "F": np.eye(15) + A * step,
        "H": np.eye(6, 15),
        "Q": np.diag(np.repeat([1e-6, 1e-3, 1e-5, 1e-7, 1e-9], 3) * step),
        "R": np.diag(np.repeat([1.0, 0.01], 3)),
    }


def dense(states: int, components: int) -> Matrices:
    rng = np.random.default_rng(states)
    F, root = rng.normal(size=(2, states, states))
    return {
        "F": F * 0.95 / np.abs(np.linalg.eigvals(F)).max(),
        "H": rng.normal(size=(components, states)),
        "Q": root @ root.T / states,
        "R": np.eye(components),
    }


LINEAR = {
    "cv2": kinematic(2, 1),
    "cv4": kinematic(2, 2),
    "ca9": kinematic(3, 3),
    "ins15": inertial(),
    "dense6": dense(6, 3),
    "dense12": dense(12, 4),
    "dense24": dense(24, 6),
    "dense50": dense(50, 10),
    "dense100": dense(100, 10),
}


def turning() -> Model:
    """Constant turn rate and velocity, seen by a lidar and a radar."""
    px, py, v, yaw, w = sp.symbols("px py v yaw w")
    distance = sp.sqrt(px**2 + py**2)
    closing = v * (px * sp.cos(yaw) + py * sp.sin(yaw)) / distance
    radar = {"range": distance, "bearing": sp.atan2(py, px), "range_rate": closing}
    half = dt**2 / 2
    return Model(
        "ctrv",
        states=[px, py, v, yaw, w],
        transition=[
            px + v / w * (sp.sin(yaw + w * dt) - sp.sin(yaw)),
            py + v / w * (sp.cos(yaw) - sp.cos(yaw + w * dt)),
            v,
            yaw + w * dt,
            w,
        ],
        G=[
            [half * sp.cos(yaw), 0],
            [half * sp.sin(yaw), 0],
            [dt, 0],
            [0, half],
            [0, dt],
        ],
        Q=[1.0, 0.25],
        sensors=[
            Sensor("lidar", {"lidar_x": px, "lidar_y": py}, R=0.0225),
            Sensor("radar", radar, R=[0.09, 0.0009, 0.09], angles=["bearing"]),
        ],
        x0=[30, 10, 5, 0.5, 0.3],
        P0=0.1,
        dt=0.05,
    )


def pendulum() -> Model:
    """With a sine in its motion and in its sensor."""
    angle, rate = sp.symbols("angle rate")
    new_rate = rate - 9.81 * dt * sp.sin(angle)
    return Model(
        "pendulum",
        states=[angle, rate],
        transition=[angle + dt * new_rate, new_rate],
        Q=[0, 0.01 * dt],
        sensors=[Sensor("camera", {"offset": sp.sin(angle)}, R=0.01)],
        x0=[0.5, 0],
        P0=0.1,
        dt=0.01,
    )


def ranges() -> Model:
    """Constant velocity in space, with the distances to 32 anchors."""
    place, speed = sp.symbols("x y z"), sp.symbols("vx vy vz")
    anchors = np.random.default_rng(0).uniform(-50, 50, (32, 3))
    measures = {
        f"range{i}": sp.sqrt(sum((p - a) ** 2 for p, a in zip(place, own, strict=True)))
        for i, own in enumerate(anchors)
    }
    return Model(
        "ranges",
        states=[*place, *speed],
        derivative=[*speed, 0, 0, 0],
        Q=[0, 0, 0, 1, 1, 1],
        sensors=[Sensor("radio", measures, R=0.01)],
        dt=0.1,
    )


def model(name: str) -> Model:
    return turning() if name == "ctrv" else Model.linear(name, **LINEAR[name])

"""A pendulum, seen only by how far it swings sideways: an extended filter."""

import sympy as sp

from kfgen import Model, Sensor, dt

angle, rate, length, q, r = sp.symbols("angle rate length q r")
new_rate = rate - dt * 9.81 / length * sp.sin(angle)

pendulum = Model(
    "pendulum",
    states=[angle, rate],
    params={length: 1.0, q: 0.01, r: 0.01},
    transition=[angle + dt * new_rate, new_rate],
    Q=[0, q * dt],
    sensors=[Sensor("camera", {"offset": length * sp.sin(angle)}, R=r)],
    x0=[0.5, 0],
    P0=0.1,
    dt=0.01,
)

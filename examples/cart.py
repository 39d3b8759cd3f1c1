"""A cart on a rail: pushed by a known amount, watched by a noisy position sensor."""

import sympy as sp

from kfgen import Model, Sensor, dt

pos, vel, push, q, r = sp.symbols("pos vel push q r")

cart = Model(
    "cart",
    states=[pos, vel],
    inputs=[push],
    params={q: 0.01, r: 0.5},
    transition=[pos + dt * vel, vel + push],
    Q=[0, q],
    sensors=[Sensor("gps", {"y": pos}, R=r)],
    dt=1.0,
)

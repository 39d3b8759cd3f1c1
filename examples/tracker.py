"""A target in the plane at nearly constant velocity. Its two axes never mix."""

import sympy as sp

from kfgen import Model, Sensor, dt

east, north, v_east, v_north, q, r = sp.symbols("east north v_east v_north q r")

tracker = Model(
    "tracker",
    states=[east, north, v_east, v_north],
    params={q: 0.5, r: 4.0},
    transition=[east + dt * v_east, north + dt * v_north, v_east, v_north],
    G=[[dt**2 / 2, 0], [0, dt**2 / 2], [dt, 0], [0, dt]],
    Q=q,
    sensors=[Sensor("fix", {"east": east, "north": north}, R=r)],
    P0=[100, 100, 25, 25],
    dt=0.1,
)

"""An aircraft that flies straight for a while, and then turns at an unknown rate."""

import sympy as sp

from kfgen import IMM, Model, Sensor, Unscented, dt

east, north, v_east, v_north, rate = sp.symbols("east north v_east v_north rate")
calm, lively, to_turn, to_straight = sp.symbols("calm lively to_turn to_straight")
radar = Sensor("radar", {"radar_east": east, "radar_north": north}, R=30.0**2)

straight = Model(
    "straight",
    states=[east, north, v_east, v_north],
    derivative=[v_east, v_north, 0, 0],
    Q=[0, 0, calm, calm],
    sensors=radar,
    params={calm: 0.1},
    x0=[0, 0, 150, 0],
    P0=[100**2, 100**2, 30**2, 30**2],
    dt=1.0,
)

sin, cos = sp.sin(rate * dt), sp.cos(rate * dt)
turning = Model(
    "turning",
    states=[east, north, v_east, v_north, rate],
    transition=[
        east + (sin * v_east - (1 - cos) * v_north) / rate,
        north + ((1 - cos) * v_east + sin * v_north) / rate,
        cos * v_east - sin * v_north,
        sin * v_east + cos * v_north,
        0.98**dt * rate,
    ],
    Q=[0, 0, lively * dt, lively * dt, 1e-4 * dt],
    sensors=radar,
    params={lively: 1.0},
    x0=[0, 0, 150, 0, 0],
    P0=[100**2, 100**2, 30**2, 30**2, 0.05**2],
    method=Unscented(),
)

manoeuvre = IMM(
    "manoeuvre",
    modes={"straight": straight, "turn": turning},
    switching=[[1 - to_turn, to_turn], [to_straight, 1 - to_straight]],
    params={to_turn: 0.03, to_straight: 0.08},
)

"""One target, seen in turn by a lidar and a radar at the origin, under two models.

The noise levels suit the simulated log of Udacity's extended Kalman filter project
(github.com/udacity/CarND-Extended-Kalman-Filter-Project). With that as a table:

    kfgen run examples/lidar_radar.py data.csv --time t --model constant_turn
"""

import sympy as sp

from kfgen import Model, Sensor, dt

px, py, vx, vy = sp.symbols("px py vx vy")
speed, heading, turn_rate = sp.symbols("speed heading turn_rate")
q, q_speed, q_turn = sp.symbols("q q_speed q_turn", positive=True)


def sensors(vx, vy):
    distance = sp.sqrt(px**2 + py**2)
    echo = {
        "range": distance,
        "bearing": sp.atan2(py, px),
        "range_rate": (px * vx + py * vy) / distance,
    }
    return [
        Sensor("lidar", {"px": px, "py": py}, R=0.15**2),
        Sensor("radar", echo, R=[0.3**2, 0.03**2, 0.3**2], angles=["bearing"]),
    ]


constant_velocity = Model(
    "constant_velocity",
    states=[px, py, vx, vy],
    params={q: 9.0},
    transition=[px + dt * vx, py + dt * vy, vx, vy],
    G=[[dt**2 / 2, 0], [0, dt**2 / 2], [dt, 0], [0, dt]],
    Q=q,
    sensors=sensors(vx, vy),
    P0=[1, 1, 1000, 1000],
    dt=0.05,
)

# Dividing by a turn rate of 0 needs no guard: kfgen finds the limit.
radius, new_heading = speed / turn_rate, heading + turn_rate * dt

constant_turn = Model(
    "constant_turn",
    states=[px, py, speed, heading, turn_rate],
    params={q_speed: 1.0, q_turn: 0.3},
    transition=[
        px + radius * (sp.sin(new_heading) - sp.sin(heading)),
        py + radius * (sp.cos(heading) - sp.cos(new_heading)),
        speed,
        new_heading,
        turn_rate,
    ],
    G=[
        [dt**2 / 2 * sp.cos(heading), 0],
        [dt**2 / 2 * sp.sin(heading), 0],
        [dt, 0],
        [0, dt**2 / 2],
        [0, dt],
    ],
    Q=[q_speed, q_turn],
    sensors=sensors(speed * sp.cos(heading), speed * sp.sin(heading)),
    angles=[heading],
    P0=[1, 1, 100, 1, 1],
    dt=0.05,
)

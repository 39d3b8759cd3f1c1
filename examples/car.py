"""A car's position from GNSS, wheel speed and a gyro, each with a clock of its own.

Written for the comma2k19 data set (github.com/commaai/comma2k19), as three tables in
metres, seconds and radians, with the origin at the first fix:

    kfgen run examples/car.py gnss_ublox.csv speed.csv gyro.csv --time t \\
        --column speed=speed.csv:speed

The GNSS file has a speed too, so --column says which is meant.
"""

import sympy as sp

from kfgen import Model, Sensor, dt

east, north, heading, speed, yaw_rate = sp.symbols("east north heading speed yaw_rate")
gnss_sd, wheel_sd, gyro_sd = sp.symbols("gnss_sd wheel_sd gyro_sd", positive=True)

car = Model(
    "car",
    states=[east, north, heading, speed, yaw_rate],
    params={gnss_sd: 1.0, wheel_sd: 0.1, gyro_sd: 0.005},
    transition=[  # the heading runs clockwise from north
        east + dt * speed * sp.sin(heading),
        north + dt * speed * sp.cos(heading),
        heading + dt * yaw_rate,
        speed,
        yaw_rate,
    ],
    Q=dt * sp.diag(0.1, 0.1, 1e-6, 1, 0.01),
    sensors=[
        Sensor("gnss", {"east": east, "north": north}, R=gnss_sd**2),
        Sensor("wheels", {"speed": speed}, R=wheel_sd**2),
        Sensor("gyro", {"rate_down": yaw_rate}, R=gyro_sd**2),
    ],
    angles=[heading],
    P0=[4, 4, 0.01, 100, 0.01],  # near the origin, heading about north
)

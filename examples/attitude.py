"""Roll, pitch and yaw from a gyroscope, an accelerometer and a magnetometer.

The inputs and readings are named as the headers of the example log of x-io's Fusion
library (github.com/xioTechnologies/Fusion), so it is read as it is:

    kfgen run examples/attitude.py sensor_data.csv --time "Time (s)"

Angles are in radians, in a frame of magnetic north, west and up. Euler angles break
down at a pitch of 90 degrees.
"""

import sympy as sp

from kfgen import Model, Sensor

roll, pitch, yaw = sp.symbols("roll pitch yaw")
bias = sp.Matrix(sp.symbols("bias_x bias_y bias_z"))
gyro = sp.Matrix([sp.Symbol(f"Gyroscope {axis} (deg/s)") for axis in "XYZ"])
field_north, field_up = sp.symbols("field_north field_up")

rate = gyro * sp.pi / 180 - bias
sideways = rate[1] * sp.sin(roll) + rate[2] * sp.cos(roll)
to_body = sp.rot_axis1(roll) * sp.rot_axis2(pitch) * sp.rot_axis3(yaw)


def in_body(header, vector):
    seen = to_body * sp.Matrix(vector)
    return {header.format(axis): seen[at] for at, axis in enumerate("XYZ")}


attitude = Model(
    "attitude",
    states=[roll, pitch, yaw, *bias],
    inputs=list(gyro),
    params={field_north: 15.3, field_up: -40.8},  # the local field, in microtesla
    derivative=[
        rate[0] + sideways * sp.tan(pitch),
        rate[1] * sp.cos(roll) - rate[2] * sp.sin(roll),
        sideways / sp.cos(pitch),
        *[0] * 3,
    ],
    # The gyroscope's scale errors make its noise grow with the rate.
    Q=[*[1e-6 + 1e-4 * rate.dot(rate)] * 3, *[1e-10] * 3],
    # The gates drop the readings that shaking or nearby iron has spoilt.
    sensors=[
        Sensor(
            "accelerometer",
            in_body("Accelerometer {} (g)", [0, 0, 1]),
            R=0.05**2,
            gate=0.999,
        ),
        Sensor(
            "magnetometer",
            in_body("Magnetometer {} (uT)", [field_north, 0, field_up]),
            R=5.0**2,  # it is not calibrated, and repeats each value five times
            gate=0.999,
        ),
    ],
    angles=[roll, yaw],
    P0=[0.1, 0.1, 1, 1e-4, 1e-4, 1e-4],
    dt=0.01,
)

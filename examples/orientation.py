"""An attitude from a gyroscope, an accelerometer and a magnetometer, as a quaternion.

The world is east, north, up.

    kfgen run orientation.py log.csv --plot attitude.png

The log needs the columns gyro_x..z in rad/s, acc_x..z in m/s^2 and mag_x..z.
"""

from kfgen import Model, Rotation, Sensor, Vector, dt

q, bias, gyro = Rotation("q"), Vector("bias"), Vector("gyro")
gravity, field = [0, 0, 9.81], [0, 13.3, -39.1]  # the field is local, in microtesla

orientation = Model(
    "orientation",
    states=[q, bias],
    inputs=[gyro],
    transition=[q * Rotation.exp((gyro - bias) * dt), bias],
    input_noise={gyro: 1e-3},
    Q=[0] * 3 + [1e-10 * dt] * 3,  # a rotation has three rows
    sensors=[
        Sensor("accelerometer", {"acc": q.inverse().rotate(gravity)}, R=0.25),
        Sensor("magnetometer", {"mag": q.inverse().rotate(field)}, R=100.0),
    ],
    x0=[0.9998, -0.0180, 0.0125, -0.0040, 0, 0, 0],
    P0=[0.01] * 3 + [1e-4] * 3,
    dt=0.0175,
)

"""An inertial navigation system: 16 states, driven by an IMU and fixed by GNSS.

The world is north, east, down. The IMU's sample covers the step that ends at its row.

    kfgen run ins.py log.csv -o track.csv --smooth

The log needs the columns acc_x..z, gyro_x..z and fix_x..z.
"""

import sympy as sp

from kfgen import Model, Rotation, Sensor, Vector, dt

p, v, ba, bg, acc, gyro = map(Vector, ["p", "v", "ba", "bg", "acc", "gyro"])
q = Rotation("q")
acc_var, gyro_var, fix_var = sp.symbols("acc_var gyro_var fix_var", positive=True)

a = q.rotate(acc - ba) + sp.Matrix([0, 0, 9.797])
antenna = [0, 0, 0]  # from the IMU, in the body's frame

ins = Model(
    "ins",
    states=[p, v, q, ba, bg],
    inputs=[acc, gyro],
    params={acc_var: 1e-2, gyro_var: 1e-4, fix_var: 4e-4},
    transition=[
        p + v * dt + a * dt**2 / 2,
        v + a * dt,
        q * Rotation.exp((gyro - bg) * dt),
        ba,
        bg,
    ],
    # The variance of one sample: a data sheet's noise density, squared, times the rate.
    input_noise={acc: acc_var, gyro: gyro_var},
    Q=[0] * 9 + [1e-6 * dt] * 3 + [1e-8 * dt] * 3,  # the biases wander
    sensors=[Sensor("gnss", {"fix": p + q.rotate(antenna)}, R=fix_var)],
    x0=[0] * 6 + [0.9982, -0.0165, -0.0585, -0.0010] + [0] * 6,
    P0=[0.01] * 6 + [1e-3, 1e-3, 0.04] + [0.04] * 3 + [1e-4] * 3,
    dt=0.05,
)

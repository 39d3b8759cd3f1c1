"""A battery's state of charge, from its current and its voltage.

    kfgen run battery.py log.csv --time seconds

The log needs the columns current, in amperes and positive on discharge, and voltage.
The curve is a rough one for a lithium-ion cell; put your own cell's in its place.
"""

import sympy as sp

from kfgen import Model, Sensor, dt, interp

charge, lag, current = sp.symbols("charge lag current")
capacity, r0, r1, tau = sp.symbols("capacity r0 r1 tau", positive=True)

at_rest = interp(
    charge,
    [0.00, 0.05, 0.10, 0.20, 0.40, 0.60, 0.80, 1.00],
    [3.00, 3.35, 3.48, 3.58, 3.70, 3.84, 4.00, 4.20],
)
kept = sp.exp(-dt / tau)

battery = Model(
    "battery",
    states=[charge, lag],  # the lag is the voltage over one RC pair
    inputs=[current],
    params={capacity: 2.5, r0: 0.05, r1: 0.02, tau: 30.0},  # Ah, ohms and seconds
    transition=[
        charge - current * dt / (3600 * capacity),
        kept * lag + (1 - kept) * r1 * current,
    ],
    input_noise={current: 0.02**2},
    Q=[1e-9 * dt, 1e-8 * dt],
    bounds={charge: (0, 1)},
    # After five rejections in a row, the fault is more likely the filter's.
    sensors=[
        Sensor(
            "meter",
            {"voltage": at_rest - lag - r0 * current},
            R=0.01**2,
            gate=0.9999,
            patience=5,
        )
    ],
    x0=[0.5, 0],
    P0=[0.1**2, 1e-4],
    dt=1.0,
)

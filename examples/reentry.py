"""A body that falls into the atmosphere, watched by a radar that reads only its range.

The air's density grows e-fold in 6 km, and the drag coefficient is unknown. When the
body brakes, the extended filter's linearisation is far off, and it grows too sure of
itself. `kfgen check reentry.py --method both --rows 30` shows the two filters.
"""

import sympy as sp

from kfgen import Model, Sensor, Unscented

height, speed, log_drag = sp.symbols("height speed log_drag")  # km, km/s, log(1/km)
braking = sp.exp(log_drag - height / 6.1) * speed**2

reentry = Model(
    "reentry",
    states=[height, speed, log_drag],
    derivative=[-speed, 0.00981 - braking, 0],
    Q=[0, 1e-6, 1e-4],
    sensors=Sensor("radar", {"range": sp.sqrt(30**2 + height**2)}, R=0.03**2),
    x0=[90, 6, 1.2],
    P0=[0.3**2, 0.6**2, 0.5**2],
    dt=1.0,
    method=Unscented(),
)

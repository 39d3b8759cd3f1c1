"""Singer's manoeuvring target: an acceleration that decays with time constant tau.

The model is continuous, so the filter takes readings at any times. Each step is
discretised exactly, noise included.
"""

import numpy as np
import sympy as sp

import kfgen
from kfgen import Model, Sensor

pos, vel, acc = sp.symbols("pos vel acc")
tau, q, r = sp.symbols("tau q r", positive=True)

singer = Model(
    "singer",
    states=[pos, vel, acc],
    params={tau: 60.0, q: 1.0, r: 100.0},
    derivative=[vel, acc, -acc / tau],
    Q=[0, 0, q],
    sensors=[Sensor("radar", {"range": pos}, R=r)],
    P0=[1e4, 100, q * tau / 2],
    dt=1.0,
)


def main() -> None:
    module = kfgen.load(singer)
    times = np.cumsum(np.random.default_rng(0).exponential(1.0, 2000))
    truth = module.simulate(len(times), t=times, seed=1)
    positions = {
        "readings": truth.z[:, 0],
        "filtered": module.filter(truth.z, t=times).x[:, 0],
        "smoothed": module.smooth(truth.z, t=times).x[:, 0],
    }
    for name, position in positions.items():
        error = np.sqrt(np.mean((position - truth.x[:, 0]) ** 2))
        print(f"position error, {name}: {error:.2f}")

    # The textbook's closed form of this cancels to 0.0 in float64.
    noise = module.forecast(1, dt=0.01, P0=0).P[0, 0, 0]
    print(f"position noise of a step of 0.01: {noise:.12e}")


if __name__ == "__main__":
    main()

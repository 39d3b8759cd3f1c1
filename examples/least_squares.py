"""Recursive least squares: fitting y = a + b s + c s^2 one point at a time.

The coefficients are states that never move, and the regressor s is an input. From a
diffuse start, row k holds the least-squares fit to the points up to k.
"""

import numpy as np
import sympy as sp

import kfgen
from kfgen import Model, Sensor

a, b, c, s, r = sp.symbols("a b c s r")

least_squares = Model(
    "least_squares",
    states=[a, b, c],
    inputs=[s],
    params={r: 0.04},
    transition=[a, b, c],
    Q=0,
    sensors=[Sensor("point", {"y": a + b * s + c * s**2}, R=r)],
    P0=np.inf,
)


def main() -> None:
    rng = np.random.default_rng(0)
    places = rng.uniform(-2, 2, 200)
    y = 1 - 2 * places + 0.5 * places**2 + rng.normal(0, 0.2, len(places))

    estimate = kfgen.load(least_squares).filter(y, u=places)
    batch = np.linalg.lstsq(np.vander(places, 3, increasing=True), y, rcond=None)[0]
    print("recursive:", estimate.x[-1])
    print("lstsq:    ", batch)
    print("std error:", np.sqrt(estimate.P[-1].diagonal()))


if __name__ == "__main__":
    main()

"""A first-order system under a continuous sensor: the Kalman-Bucy filter.

Its Riccati equation has a closed form, which the compiled one is printed beside.
"""

import sympy as sp

import kfgen
from kfgen import Model, Sensor

x = sp.Symbol("x")
q, r = sp.symbols("q r", positive=True)

kalman_bucy = Model(
    "kalman_bucy",
    states=[x],
    params={q: 1.0, r: 0.1},
    derivative=[-x],
    Q=q,
    sensors=[Sensor("meter", {"y": x}, R=r, continuous=True)],
    dt=0.01,
)


def main() -> None:
    module, equations = kfgen.load(kalman_bucy), kfgen.derive(kalman_bucy)
    closed = equations.riccati_solution()[0]
    print("p(t) =", closed)
    print("p(inf) =", equations.steady_state().P[0])

    print("  q    r  p(0.7) closed  p(0.7) compiled  p(inf) compiled")
    for noise, meter in (0.1, 0.1), (1.0, 0.1), (1.0, 1.0):
        params = {"q": noise, "r": meter}
        exact = float(closed.subs({q: noise, r: meter, kfgen.t: 0.7}))
        early = module.riccati(0.7, params=params)[0, 0]
        limit = module.steady_state(params=params).P[0, 0]
        print(f"{noise}  {meter}  {exact:13.10f}  {early:15.10f}  {limit:15.10f}")

    truth = module.simulate(100_000, seed=0)
    error = module.filter(truth.z).x - truth.x
    print(f"variance of the error on simulated readings: {error.var():.4f}")


if __name__ == "__main__":
    main()

"""The public functions that need no readings."""

from typing import Any

import numpy as np

from kfgen.runtime.allocation import allocated
from kfgen.runtime.arguments import as_count, as_params, as_rows, as_seconds, shaped
from kfgen.runtime.batch import Batch
from kfgen.runtime.clock import default_step
from kfgen.runtime.keeping import as_keep
from kfgen.runtime.results import Forecast, Gains, Simulation
from kfgen.runtime.simulation import simulate_task
from kfgen.runtime.slots import MODEL
from kfgen.runtime.start import check_noises
from kfgen.runtime.steady import require_constant, require_linear, steady_state_at
from kfgen.runtime.steady_solver import SteadyState


def uniform_readings(value: float, steps: Any, series: int = 1) -> np.ndarray:
    shape = (series, as_count(steps, "steps"), len(MODEL.measurements))
    z = allocated("z", shape, MODEL.dtype)
    z.fill(value)
    return z


def forecast(
    steps: int,
    *,
    u: Any = None,
    dt: Any = None,
    t: Any = None,
    t0: Any = None,
    x0: Any = None,
    P0: Any = None,
    params: Any = None,
    start: str | None = None,
) -> Forecast:
    """The state and the readings expected at each step after x0 and P0."""
    batch = Batch(
        uniform_readings(0.0, steps), False, u, dt, t, t0, x0, P0, params, start
    )
    batch.z.fill(np.nan)  # only now, so that the sensors' inputs were checked too
    results = batch.filter(None, {"x", "P", "expected", "z_cov"})
    return Forecast(results["x"], results["P"], results["expected"], results["z_cov"])


def gains(
    steps: int,
    *,
    u: Any = None,
    dt: Any = None,
    t: Any = None,
    t0: Any = None,
    x0: Any = None,
    P0: Any = None,
    params: Any = None,
    start: str | None = None,
    gain: Any = None,
) -> Gains:
    """The covariances and gains of a linear model, with every component measured."""
    require_linear("gains")
    z = uniform_readings(0.0, steps)
    batch = Batch(z, False, u, dt, t, t0, x0, P0, params, start, blind=True)
    results = batch.filter(gain, as_keep(Gains._fields))
    return Gains(*(results[name] for name in Gains._fields))


def riccati(
    t: Any, *, u: Any = None, P0: Any = None, params: Any = None, gain: Any = None
) -> np.ndarray:
    """P at each of the times t, from P0 at time 0, under continuous sensors."""
    if not all(group.continuous for group in MODEL.groups):
        raise ValueError(
            f"riccati needs continuous sensors, but {MODEL.name} has sampled ones; "
            "gains gives their Riccati recursion"
        )
    require_linear("riccati")
    given = shaped(as_seconds(t, "t"), "t", (), ("T",))
    if not (np.isfinite(given) & (given >= 0)).all():
        raise ValueError(f"t must be finite and not negative, but is {given}")
    order = np.argsort(given.reshape(-1), kind="stable")
    if u is not None and MODEL.inputs:
        u = as_rows(u, MODEL.inputs, "u", (), (given.size,))
        u = np.broadcast_to(u, (given.size, len(MODEL.inputs)))[order]
    z, times = uniform_readings(0.0, given.size), given.reshape(-1)[order]
    batch = Batch(z, False, u, None, times, 0.0, None, P0, params, None, blind=True)
    P = batch.filter(gain, {"x", "P"})["P"][np.argsort(order)]
    return P if given.ndim else P[0]


def steady_state(*, u: Any = None, dt: Any = None, params: Any = None) -> SteadyState:
    """The limit of the covariances and gains, with the poles of the error.

    `u` (p,) is needed only if the matrices depend on it.
    """
    require_constant()
    step = 1.0 if MODEL.groups[0].continuous else default_step(dt)
    step = float(shaped(as_seconds(step, "dt"), "dt", ()))
    if not 0 < step < np.inf:
        raise ValueError(f"dt must be finite and greater than 0, but is {dt}")
    inputs, values = np.zeros(len(MODEL.inputs)), as_params(params)
    if "u" in MODEL.uses["matrices"]:
        if u is None:
            raise ValueError(f"u is missing; the matrices of {MODEL.name} depend on it")
        inputs = as_rows(u, MODEL.inputs, "u", ())
        if not np.isfinite(inputs).all():
            raise ValueError(f"u must be finite, but is {inputs}")
    check_noises(values, step)
    found = steady_state_at(tuple(values[0].tolist()), step, tuple(inputs.tolist()))
    return SteadyState(*(array.copy() for array in found))


def simulate(
    steps: int,
    *,
    runs: int | None = None,
    seed: Any = None,
    u: Any = None,
    dt: Any = None,
    t: Any = None,
    t0: Any = None,
    x0: Any = None,
    P0: Any = None,
    params: Any = None,
    start: str | None = None,
) -> Simulation:
    """Draw true states and their readings; with `runs`, that many series of them.

    The start is drawn from x0 and P0. `seed` is as for numpy's `default_rng`.
    """
    many = runs is not None
    z = uniform_readings(0.0, steps, as_count(runs, "runs") if many else 1)
    batch = Batch(z, many, u, dt, t, t0, x0, P0, params, start)
    if batch.diffuse:
        raise ValueError(
            "a start cannot be drawn from an infinite P0; pass a finite P0"
        )
    shape = (len(z), batch.rows + 1, len(MODEL.states) + 2 * len(MODEL.measurements))
    normals = np.random.default_rng(seed).standard_normal(shape)
    batch.extra["normals"] = normals.astype(MODEL.dtype, copy=False)
    results = batch.run(simulate_task, "truth", {"x", "expected"}, threads=None)
    return Simulation(results["x"], results["expected"])

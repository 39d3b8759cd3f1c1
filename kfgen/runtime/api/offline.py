"""API: the public functions that need no readings."""

from typing import Any

import numpy as np

from kfgen.runtime.api.base import ModelFunctions
from kfgen.runtime.host.arguments import as_count, as_params, as_rows, shaped
from kfgen.runtime.host.batch import Batch, Options
from kfgen.runtime.host.clock import as_seconds, default_step
from kfgen.runtime.host.doubts import warn
from kfgen.runtime.host.keeping import as_keep
from kfgen.runtime.host.plans import filtered
from kfgen.runtime.host.readings import uniform_readings
from kfgen.runtime.host.results import Forecast, Gains, Simulation
from kfgen.runtime.host.start import check_noises
from kfgen.runtime.kernels.simulation import simulate_modes, simulate_task
from kfgen.runtime.riccati.solver import SteadyState
from kfgen.runtime.riccati.steady import (
    require_constant,
    require_linear,
    steady_state_at,
)
from kfgen.runtime.spec import ANY_GAIN, MEAN_ALONE


class OfflineFunctions(ModelFunctions):
    def forecast(
        self,
        steps: int,
        *,
        u: object = None,
        dt: object = None,
        t: object = None,
        t0: object = None,
        x0: object = None,
        P0: object = None,
        params: object = None,
        start: str | None = None,
    ) -> Forecast:
        """The state and the readings expected at each step after x0 and P0."""
        if t is not None and t0 is None and start != "update":
            warn(
                "without t0, x0 and P0 hold at t[0], so the forecast takes no step to "
                "it; pass the time of x0 as t0"
            )
        z = uniform_readings(self.spec, 0.0, steps)
        batch = Batch(self.spec, z, False, Options(u, dt, t, t0, x0, P0, params, start))
        batch.z.fill(np.nan)  # only now, so that the sensors' inputs were checked too
        results = filtered(batch, None, {"x", "P", "expected", "z_cov"})
        return Forecast(
            results["x"], results["P"], results["expected"], results["z_cov"]
        )

    def gains(
        self,
        steps: int,
        *,
        u: object = None,
        dt: object = None,
        t: object = None,
        t0: object = None,
        x0: object = None,
        P0: object = None,
        params: object = None,
        start: str | None = None,
        gain: object = None,
    ) -> Gains:
        """The covariances and gains of a linear model, with all components measured."""
        spec = self.spec
        require_linear(spec, "gains")
        z = uniform_readings(spec, 0.0, steps)
        options = Options(u, dt, t, t0, x0, P0, params, start)
        batch = Batch(spec, z, False, options, covariance_only=True)
        results = filtered(batch, gain, as_keep(spec, Gains._fields))
        return Gains(*(results[name] for name in Gains._fields))

    def riccati(
        self,
        t: object,
        *,
        u: object = None,
        P0: object = None,
        params: object = None,
        gain: object = None,
    ) -> np.ndarray:
        """P at each of the times t, from P0 at time 0, under continuous sensors."""
        spec = self.spec
        if spec.flow and all(group.continuous for group in spec.groups):
            require_linear(spec, "riccati")
            given = shaped(as_seconds(t, "t"), "t", (), ("T",))
            if not (np.isfinite(given) & (given >= 0)).all():
                raise ValueError(f"t must be finite and not negative, but is {given}")
            order = np.argsort(given.reshape(-1), kind="stable")
            if u is not None and spec.inputs:
                u = as_rows(u, spec.inputs, "u", (), (given.size,), dtype=spec.dtype)
                u = np.broadcast_to(u, (given.size, len(spec.inputs)))[order]
            z = uniform_readings(spec, 0.0, given.size)
            times = given.reshape(-1)[order]
            options = Options(u, t=times, t0=0.0, P0=P0, params=params)
            batch = Batch(spec, z, False, options, covariance_only=True)
            P = filtered(batch, gain, {"x", "P"})["P"][np.argsort(order)]
            return P if given.ndim else P[0]
        raise ValueError(
            f"riccati needs continuous sensors, but {spec.name} has sampled ones; "
            "gains gives their Riccati recursion"
        )

    def steady_state(
        self, *, u: object = None, dt: object = None, params: object = None
    ) -> SteadyState:
        """The limit of the covariances and gains, with the poles of the error.

        `u` (p,) is needed only if the matrices depend on it.
        """
        spec = self.spec
        require_constant(spec)
        given = 1.0 if spec.flow else default_step(spec, dt)
        step = float(shaped(as_seconds(given, "dt"), "dt", ()))
        if not 0 < step < np.inf:
            raise ValueError(f"dt must be finite and greater than 0, but is {dt}")
        inputs, values = np.zeros(len(spec.inputs)), as_params(spec, params)
        if "u" in spec.uses.matrices:
            if u is None:
                raise ValueError(
                    f"u is missing; the matrices of {spec.name} depend on it"
                )
            inputs = as_rows(u, spec.inputs, "u", (), dtype=spec.dtype)
            if not np.isfinite(inputs).all():
                raise ValueError(f"u must be finite, but is {inputs}")
        check_noises(spec, values, step)
        found = steady_state_at(
            spec, tuple(values[0].tolist()), step, tuple(inputs.tolist())
        )
        return SteadyState(*(array.copy() for array in found))

    def simulate(
        self,
        steps: int,
        *,
        runs: int | None = None,
        seed: Any = None,
        u: object = None,
        dt: object = None,
        t: object = None,
        t0: object = None,
        x0: object = None,
        P0: object = None,
        params: object = None,
        start: str | None = None,
    ) -> Simulation:
        """Draw true states and their readings; with `runs`, that many series of them.

        The start is drawn from x0 and P0. `seed` is as for numpy's `default_rng`.
        """
        spec = self.spec
        many = runs is not None
        z = uniform_readings(spec, 0.0, steps, as_count(runs, "runs") if many else 1)
        batch = Batch(spec, z, many, Options(u, dt, t, t0, x0, P0, params, start))
        return simulated(batch, seed)


def simulated(batch: Batch, seed: Any) -> Simulation:
    spec = batch.spec
    if batch.diffuse:
        raise ValueError(
            "a start cannot be drawn from an infinite P0; pass a finite P0"
        )
    task, scheme = simulate_task, MEAN_ALONE
    count = spec.space.errors + 2 * len(spec.measurements)
    if spec.modes:
        task, scheme = simulate_modes, ANY_GAIN
        count += spec.space.errors + 1
    normals = np.random.default_rng(seed).standard_normal(
        (batch.series, batch.rows + 1, count)
    )
    batch.extra["normals"] = normals.astype(spec.dtype, copy=False)
    results = batch.run(task, scheme, {"x", "expected"}, threads=None)
    return Simulation(results["x"], results["expected"])

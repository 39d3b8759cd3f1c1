"""The ways a model moves from one row to the next."""

import math
from typing import Any

from kfgen.runtime.slots import MODEL
from kfgen.runtime.track import Row, readings_of, stacked_sensors, wrap_components
from kfgen.symbolic.algorithms.discretise import exact_step, runge_kutta
from kfgen.symbolic.algorithms.factors import square_root
from kfgen.symbolic.algorithms.kalman_bucy import (
    flow_by_steps,
    flow_exactly,
    riccati_terms,
)
from kfgen.symbolic.algorithms.ops import Array, Scalar, copied, only_if, zeros
from kfgen.symbolic.algorithms.storage import assign, dense


class Stepped:
    """The model's function gives the next state, its Jacobian and its noise."""

    def step(self, x: Array, row: Row) -> Any:
        return MODEL.dynamics(x, row.u, row.dt, row.start, row.params)

    def coupled_step(self, x: Array, row: Row, coupling: Any) -> Any:
        step = self.step(x, row)
        return coupling.release(*map(dense, step)) if coupling else step

    def advance(self, track: Any, row: Row, z: Array, gain: Array) -> None:
        f, F, Q = self.coupled_step(track.belief.x, row, track.coupling)
        assign(track.belief.x, f)
        track.run("predict", F, Q)

    def draw(self, x: Array, row: Row, coupling: Any, normals: Array) -> Array:
        """A random next state, followed by any readings that are taken on the way."""
        f, _, Q = self.coupled_step(x, row, coupling)
        return dense(f) + normals[: len(x)] @ square_root(dense(Q))


def slope_at(x: Array, t: Scalar, row: Row) -> Any:
    return tuple(map(dense, MODEL.dynamics(x, row.u, row.dt, t, row.params)))


class Integrated(Stepped):
    """The model's function gives dx/dt, its Jacobian and its noise density."""

    def step(self, x: Array, row: Row) -> Any:
        return runge_kutta(
            lambda x, t: slope_at(x, t, row),
            dense(x),
            row.start,
            row.dt,
            MODEL.substeps,
        )


class Exponential(Stepped):
    """The model's function gives c, A and Q of dx/dt = A x + c + noise.

    The exponential is kept for as long as dt, A and Q stay the same.
    """

    def __init__(self) -> None:
        n = len(MODEL.states)
        self.dt = zeros(1) + math.nan
        self.A, self.Q, self.F, self.held, self.noise = (zeros(n, n) for _ in range(5))

    def step(self, x: Array, row: Row) -> Any:
        c, A, Q = MODEL.dynamics(x, row.u, row.dt, row.start, row.params)
        changed = self.dt[0] != row.dt
        for kept, new in ((self.A, A), (self.Q, Q)):
            for place, value in new.entries.items():
                if type(value) is not float:
                    changed = changed | (kept[place] != value)
        for _ in only_if(changed, rare=True):
            self.dt[0], self.A[:], self.Q[:] = row.dt, dense(A), dense(Q)
            step = exact_step(self.A, self.Q, row.dt, MODEL.terms)
            self.F[:], self.held[:], self.noise[:] = step
        f = self.F @ dense(x)
        return f + self.held @ dense(c) if c.entries else f, self.F, self.noise


class Flow:
    """Continuous sensors act during the step. The model's function gives dx/dt."""

    def terms(self, track: Any, x: Array, row: Row, z: Array, gain: Array) -> Any:
        f, F, Q = slope_at(x, row.time, row)
        h, H, R, S = stacked_sensors(x, row)
        e, z = wrap_components(dense(z) - h), readings_of(z, continuous=True)
        if track.blind:
            f, e = zeros(len(f)), zeros(len(e))
        return riccati_terms(f, F, Q, (e, H, R, S, z), gain)

    def unobserved(self, x: Array, row: Row) -> Any:
        """The step of linear dynamics, without the sensors."""
        _, A, Q = slope_at(x, row.start, row)
        F, _, noise = exact_step(A, Q, row.dt, MODEL.terms)
        return x, F, noise

    def joint_slope(self, both: Array, t: Scalar, row: Row) -> Any:
        """The states and the integrals of all readings, as one system."""
        n, size = len(MODEL.states), len(both)
        x, slope, A, W = (
            copied(both[:n]),
            zeros(size),
            zeros(size, size),
            zeros(size, size),
        )
        slope[:n], A[:n, :n], W[:n, :n] = slope_at(x, t, row)
        slope[n:], A[n:, :n], W[n:, n:], S = stacked_sensors(x, row._replace(time=t))
        W[:n, n:], W[n:, :n] = S, S.T
        return slope, A, W

    def draw(self, x: Array, row: Row, coupling: Any, normals: Array) -> Array:
        """A continuous sensor's reading is its average over the step."""
        both = zeros(len(x) + len(MODEL.measurements))
        both[: len(x)] = x
        mean, noise = self.integrate(both, row)
        both[:] = mean + normals[: len(both)] @ square_root(noise)
        both[len(x) :] /= row.dt
        return both

    def integrate(self, both: Array, row: Row) -> Any:
        raise NotImplementedError


class ConstantFlow(Flow):
    def advance(self, track: Any, row: Row, z: Array, gain: Array) -> None:
        terms = self.terms(track, track.belief.x, row, z, gain)
        flow_exactly(track.belief, terms, row.dt, MODEL.terms)

    def integrate(self, both: Array, row: Row) -> Any:
        slope, A, W = self.joint_slope(both, row.start, row)
        _, held, noise = exact_step(A, W, row.dt, MODEL.terms)
        return both + held @ slope, noise


class ChangingFlow(Flow):
    def advance(self, track: Any, row: Row, z: Array, gain: Array) -> None:
        def terms_at(x: Array, t: Scalar) -> Any:
            return self.terms(track, x, row._replace(time=t), z, gain)

        flow_by_steps(track.belief, terms_at, row.start, row.dt, MODEL.substeps)

    def integrate(self, both: Array, row: Row) -> Any:
        mean, _, noise = runge_kutta(
            lambda x, t: self.joint_slope(x, t, row),
            both,
            row.start,
            row.dt,
            MODEL.substeps,
        )
        return mean, noise

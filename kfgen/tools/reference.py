"""The filter that one would write in numpy: the yardstick of `kfgen bench`.

It is generic but not slowed down: constant matrices are evaluated once, `dot` spares
the cost of `@`, and the likelihood is one vectorised pass at the end.
"""

import collections
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np
import scipy.integrate
import scipy.linalg
import scipy.special
import sympy as sp

from kfgen.algorithms.integration import integrated, runge_kutta
from kfgen.machines.contract import running_on
from kfgen.machines.eager import NumpyMachine
from kfgen.model import Model
from kfgen.symbolic.structure import analyse, jumps_with
from kfgen.symbolic.system import DT, TIME, Matrix, at_origin, linearise

Array = np.ndarray
Step = tuple[Array, Array, Array]
Function = Callable[[Array, Array, float], Array]


@dataclass(frozen=True)
class _Sensor:
    part: slice
    h: Function
    H: Function
    R: Function
    S: Function | None
    angles: Array
    gate: float | None
    iterations: int
    continuous: bool

    def innovation(self, z: Array, x: Array, u: Array, t: float) -> Array:
        return _wrap(z - self.h(x, u, t), self.angles)


def _wrap(values: Array, angles: Array) -> Array:
    if len(angles):
        values[angles] = (values[angles] + math.pi) % math.tau - math.pi
    return values


class NumpyFilter:
    """The Joseph form, at the model's default params and one step `dt`."""

    def __init__(self, model: Model, dt: float) -> None:
        self.system = system = linearise(model, mend=True)
        self.structure, self.dt = analyse(system, "joseph"), dt
        self.f, self.F = self._vector(system.f, system.F), self._matrix(system.F)
        self.Q = self._matrix(system.noise)
        self.G = self._matrix(
            Matrix.eye(len(system.x)) if system.G is None else system.G
        )
        self.angles = np.array([model.states.index(a) for a in model.angles], int)
        self.sensors, first = [], 0
        for group in self.structure.groups:
            sensor, stop = group.sensors[0], first + group.h.rows
            self.sensors.append(
                _Sensor(
                    slice(first, stop),
                    self._vector(group.h, group.H),
                    self._matrix(group.H),
                    self._matrix(group.R),
                    None if group.S is None else self._matrix(group.S),
                    np.flatnonzero([name in sensor.angles for name in sensor.measures]),
                    sensor.gate,
                    sensor.iterations,
                    sensor.continuous,
                )
            )
            first = stop
        self._exponential: Step | None = None

    def _matrix(self, matrix: Matrix, flat: bool = False) -> Function:
        system = self.system
        values = dict(zip(system.params, system.model.params.values(), strict=True))
        values[DT] = self.dt
        shape = -1 if flat else matrix.shape
        if not matrix.free_symbols:
            constant = np.array(matrix.tolist(), float).reshape(shape)
            return lambda x, u, t: constant
        fixed = [np.float64(value) for value in values.values()]
        arguments = [system.x, system.u, TIME, *values]
        function = sp.lambdify(arguments, list(matrix), ["numpy", "scipy"], cse=True)
        if matrix.free_symbols <= values.keys():
            with np.errstate(all="ignore"):
                constant = np.array(
                    function(system.x, system.u, 0.0, *fixed), float
                ).reshape(shape)
            return lambda x, u, t: constant
        return lambda x, u, t: np.array(function(x, u, t, *fixed), float).reshape(shape)

    def _vector(self, values: Matrix, jacobian: Matrix) -> Function:
        states = self.system.x
        if jacobian.free_symbols & set(states) or jumps_with(values, states):
            return self._matrix(values, flat=True)
        offset = at_origin(values, states)
        slopes, rest = self._matrix(jacobian), self._matrix(offset, flat=True)
        if not offset.todok():
            return lambda x, u, t: slopes(x, u, t).dot(x)
        return lambda x, u, t: slopes(x, u, t).dot(x) + rest(x, u, t)

    def filter(
        self, z: Array, u: Array, x: Array, P: Array
    ) -> tuple[Array, Array, float]:
        """The means, the covariances and the log-likelihood."""
        means, covariances = np.empty((len(z), *x.shape)), np.empty((len(z), *P.shape))
        seen = ~np.isnan(z)
        sampled = [
            (sensor, seen[:, sensor.part].sum(axis=1).tolist())
            for sensor in self.sensors
            if not sensor.continuous
        ]
        self._pending: list[tuple[Array, ...]] = []
        self._used: dict[int, list[tuple[Array, Array]]] = collections.defaultdict(list)
        with np.errstate(all="ignore"):
            for k, (reading, inputs) in enumerate(zip(z, u, strict=False)):
                x, P = self._predict(x, P, inputs, k * self.dt, reading)
                for sensor, counts in sampled:
                    if counts[k]:
                        own, t = reading[sensor.part], (k + 1) * self.dt
                        present = (
                            slice(None) if counts[k] == len(own) else ~np.isnan(own)
                        )
                        x, P = self._update(sensor, x, P, inputs, t, own, present)
                means[k], covariances[k] = _wrap(x, self.angles), P
        deviance = 0.0
        for pairs in self._used.values():
            e, inverses = map(np.array, zip(*pairs, strict=True))
            deviance += np.einsum("ki,kij,kj->", e, inverses, e)
            deviance += (
                e.size * math.log(math.tau) - np.linalg.slogdet(inverses)[1].sum()
            )
        return means, covariances, -0.5 * deviance

    def _predict(
        self, x: Array, P: Array, u: Array, t: float, z: Array
    ) -> tuple[Array, Array]:
        if self.structure.motion.endswith("Flow"):
            return self._flow(x, P, u, t, z)
        f, F, Q = self._step(x, u, t)
        for anchor, e, H, R, S in self._pending:
            pull = self.G(x, u, t) @ S @ np.linalg.pinv(R)
            f, F = f + pull @ (e - H @ (x - anchor)), F - pull @ H
            Q = Q - pull @ R @ pull.T
        self._pending.clear()
        return f, F.dot(P).dot(F.T) + Q

    def _step(self, x: Array, u: Array, t: float) -> Step:
        if self.structure.motion == "Stepped":
            return self.f(x, u, t), self.F(x, u, t), self.Q(x, u, t)

        def slope(x: Array, t: float) -> Step:
            return self.f(x, u, t), self.F(x, u, t), self.Q(x, u, t)

        if self.structure.motion == "Integrated":
            model, timed = self.system.model, "t" in self.structure.uses["model"]
            attempt: Callable = functools.partial(
                runge_kutta, cast("Callable", slope), steps=model.substeps, timed=timed
            )
            integrate: Callable = integrated
            with running_on(NumpyMachine()):
                if model._given_substeps:
                    return attempt(x, t, self.dt)[:3]
                return integrate(attempt, x, t, self.dt)
        f, A, Q = slope(x, t)
        if self._exponential is None or set(self.structure.uses["dynamics"]) & {
            "x",
            "u",
        }:
            self._exponential = _van_loan(A, Q, self.dt)
        F, held, noise = self._exponential
        return x + held @ f, F, noise

    def _update(
        self,
        sensor: _Sensor,
        prior: Array,
        P: Array,
        u: Array,
        t: float,
        z: Array,
        present: Array | slice,
    ) -> tuple[Array, Array]:
        x, R, whole = prior, sensor.R(prior, u, t), isinstance(present, slice)
        R = R if whole else R[present][:, present]
        for iteration in range(sensor.iterations):
            e, H = sensor.innovation(z, x, u, t), sensor.H(x, u, t)
            e, H = (e, H) if whole else (e[present], H[present])
            cross = H.dot(P)
            inverse = np.linalg.inv(cross.dot(H.T) + R)
            if iteration:
                e = e + H.dot(x - prior)
            elif sensor.gate and e @ inverse @ e > scipy.special.chdtri(
                len(e), 1 - sensor.gate
            ):
                return prior, P
            else:
                self._used[len(e)].append((e, inverse))
            K = cross.T.dot(inverse)
            x = prior + K.dot(e)
        if sensor.S is not None:
            left, H_now = sensor.innovation(z, x, u, t), sensor.H(x, u, t)
            S = sensor.S(x, u, t)[:, present]
            self._pending.append((x, left[present], H_now[present], R, S))
        kept = P - K.dot(cross)
        return x, kept - (kept.dot(H.T) - K.dot(R)).dot(K.T)

    def _flow(
        self, x: Array, P: Array, u: Array, t: float, z: Array
    ) -> tuple[Array, Array]:
        n = len(x)

        def slope(t: float, both: Array) -> Array:
            x, P = both[:n], both[n:].reshape(n, n)
            half = self.F(x, u, t) @ P
            dx, dP = self.f(x, u, t), half + half.T + self.Q(x, u, t)
            for sensor in self.sensors:
                if sensor.continuous and not np.isnan(z[sensor.part]).any():
                    cross = P @ sensor.H(x, u, t).T
                    cross += (
                        0 if sensor.S is None else self.G(x, u, t) @ sensor.S(x, u, t)
                    )
                    K = np.linalg.solve(sensor.R(x, u, t), cross.T).T
                    dx, dP = (
                        dx + K @ sensor.innovation(z[sensor.part], x, u, t),
                        dP - K @ cross.T,
                    )
            return np.concatenate([dx, dP.ravel()])

        start = np.concatenate([x, P.ravel()])
        floor = 1e-12 * (np.abs(P).max() + np.abs(self.Q(x, u, t)).max() * self.dt)
        solution = scipy.integrate.solve_ivp(
            slope, (t, t + self.dt), start, "LSODA", rtol=1e-10, atol=floor
        )
        return solution.y[:n, -1], solution.y[n:, -1].reshape(n, n)


def _van_loan(A: Array, Q: Array, dt: float) -> Step:
    """Over a short step, doubled, since expm(-A dt) may overflow."""
    n, halvings = len(A), max(0, math.frexp(np.abs(A).sum(axis=1).max() * dt)[1])
    zero = np.zeros((n, n))
    blocks = np.block([[-A, Q, zero], [zero, A.T, zero], [zero, np.eye(n), zero]])
    exponential = scipy.linalg.expm(blocks * dt / 2**halvings)
    F, held = exponential[n : 2 * n, n : 2 * n].T, exponential[2 * n :, n : 2 * n].T
    noise = F @ exponential[:n, n : 2 * n]
    for _ in range(halvings):
        F, held, noise = F @ F, held + F @ held, noise + F @ noise @ F.T
    return F, held, noise

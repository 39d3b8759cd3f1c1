"""The filter that one would write in numpy: the yardstick of `kfgen bench`.

It is generic but not slowed down: what is shared is evaluated once, `dot` spares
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
import scipy.optimize
import scipy.special

from kfgen.algorithms.embedding import embedded_step
from kfgen.algorithms.integration import SHORT, integrated, runge_kutta
from kfgen.algorithms.unscented import Curved
from kfgen.machines.contract import running_on
from kfgen.machines.eager import NumpyMachine
from kfgen.model import Model, Sensor
from kfgen.model.dag import symbols_in
from kfgen.symbolic.structure import analyse
from kfgen.symbolic.system import DT, Matrix, linearise
from kfgen.tools.lambdified import Arithmetic, arithmetic_of, functions_of, wrap

Array = np.ndarray
Step = tuple[Array, Array, Array]


@dataclass(frozen=True)
class NumpySensor:
    part: slice
    at: Callable[..., list[Array]]  # (x, u, t) -> h, H, R and S
    arithmetic: Arithmetic
    declared: Sensor
    curved: Curved | None

    @functools.cached_property
    def local(self) -> Callable[[Array, Array], Array]:
        return self.arithmetic.local


class NumpyFilter:
    """The Joseph form, at the model's default params and one step `dt`."""

    def __init__(self, model: Model, dt: float, apart: bool = False) -> None:
        self.model, self.dt = model, dt
        self.system = system = linearise(model, mend=True)
        self.structure, self.space = analyse(system, "joseph", apart), model._space
        moving = system.ode or system
        G = Matrix.eye(moving.F.rows) if moving.G is None else moving.G
        is_constant = not symbols_in(G, moving.Q) - {*system.params, DT}
        noise = [G, moving.Q, *[moving.noise] * is_constant]
        self._motion = functions_of(moving, dt, moving.f, moving.F, *noise)
        own = system.Q.rows - (system.input_noises if system.ode else 0)
        self._V = functions_of(system, dt, Matrix([]), Matrix([]), system.Q[own:, own:])
        self.angles = np.array(self.space.angles, int)
        self.arithmetic = arithmetic_of(self.space)
        self.retract, self.reset, self.local = self.arithmetic
        self.sensors, first = [], 0
        for group in self.structure.groups:
            part = slice(first, first + group.h.rows)
            S = (
                Matrix.zeros(moving.Q.rows, group.R.rows)
                if group.S is None
                else group.S
            )
            at = functions_of(system, dt, group.h, group.H, group.R, S)
            arithmetic, sensor = arithmetic_of(group.space), group.sensors[0]
            self.sensors.append(NumpySensor(part, at, arithmetic, sensor, group.curved))
            first = part.stop
        self._exponential: Step | None = None
        self._short_steps: set[tuple[float, bytes, bytes]] = set()

    def motion(self, x: Array, u: Array, t: float) -> Step:
        f, F, G, Q, *whole = self._motion(x, u, t)
        return f, F, whole[0] if whole else G.dot(Q).dot(G.T)

    def filter(
        self, z: Array, u: Array, x: Array, P: Array
    ) -> tuple[Array, Array, float]:
        """The means, the covariances and the log-likelihood."""
        means, covariances = np.empty((len(z), *x.shape)), np.empty((len(z), *P.shape))
        seen = ~np.isnan(z)
        sampled = [
            (sensor, seen[:, sensor.part].sum(axis=1).tolist())
            for sensor in self.sensors
            if not sensor.declared.continuous
        ]
        self.begin()
        with running_on(NumpyMachine()):
            for k, (reading, inputs) in enumerate(zip(z, u, strict=False)):
                x, P = self._predict(x, P, inputs, k * self.dt, reading)
                x = self._bounded(x, P)
                for sensor, counts in sampled:
                    if counts[k]:
                        own, t = reading[sensor.part], (k + 1) * self.dt
                        present: Array | slice = slice(None)
                        if counts[k] < len(own):
                            present = ~np.isnan(sensor.local(own, own))
                        x, P = self._update(sensor, x, P, inputs, t, own, present)
                        x = self._bounded(x, P)
                means[k], covariances[k] = wrap(x, self.angles), P
        return means, covariances, self.loglik()

    def begin(self) -> None:
        self._pending: list[tuple[Array, ...]] = []
        self._used: dict[int, list[tuple[Array, Array]]] = collections.defaultdict(list)
        self._rejections: dict[str, int] = collections.Counter()

    def loglik(self) -> float:
        deviance = 0.0
        for pairs in self._used.values():
            e, inverses = map(np.array, zip(*pairs, strict=True))
            deviance += np.einsum("ki,kij,kj->", e, inverses, e)
            deviance += (
                e.size * math.log(math.tau) - np.linalg.slogdet(inverses)[1].sum()
            )
        return -0.5 * deviance

    def _predict(
        self, x: Array, P: Array, u: Array, t: float, z: Array
    ) -> tuple[Array, Array]:
        if self.structure.motion.endswith("Flow"):
            return self._flow(x, P, u, t, z)
        f, F, Q = self._moved(x, P, u, t)
        for anchor, e, H, R, S in self._pending:
            pull = self._motion(x, u, t)[2] @ S @ np.linalg.pinv(R)
            f, F = self.retract(f, pull @ (e - H @ self.local(x, anchor))), F - pull @ H
            Q = Q - pull @ R @ pull.T
        self._pending.clear()
        return f, F.dot(P).dot(F.T) + Q

    def _bounded(self, x: Array, P: Array) -> Array:
        """By scipy's bounded least squares, in the states that have bounds."""
        bounds = self.model._bounds
        if all(low <= x[i] <= high for i, _, low, high in bounds):
            return x
        places, rows, low, high = map(list, zip(*bounds, strict=True))
        inverse = np.linalg.inv(P[np.ix_(rows, rows)])
        root, box = np.linalg.cholesky(inverse).T, (low - x[places], high - x[places])
        shift = scipy.optimize.lsq_linear(root, np.zeros(len(rows)), box, "bvls").x
        return self.retract(x, P[:, rows] @ inverse @ shift)

    def _step(self, x: Array, u: Array, t: float) -> Step:
        if self.structure.motion == "Stepped":
            return self.motion(x, u, t)
        if not self.system.ode:
            return self._integrated(x, u, t)
        V = self._V(x, u, t)[2]
        step = self._integrated(np.append(x, np.zeros(len(V))), u, t)
        return embedded_step(self.space, x, step, V if len(V) else None)

    def _integrated(self, x: Array, u: Array, t: float) -> Step:
        def slope(x: Array, t: float) -> Step:
            return self.motion(x, u, t)

        if self.structure.motion == "Integrated":
            model, timed = self.system.model, "t" in self.structure.uses["model"]
            attempt: Callable = functools.partial(
                runge_kutta, cast("Callable", slope), steps=model.substeps, timed=timed
            )
            integrate: Callable = integrated
            # A hand-written loop has no error control, so only the first pass has.
            key = t, x.tobytes(), u.tobytes()
            if model._given_substeps or key in self._short_steps:
                return attempt(x, t, self.dt, judged=False)[:3]
            if (first := attempt(x, t, self.dt)).is_within(SHORT):
                self._short_steps.add(key)
                return first[:3]
            return integrate(attempt, x, t, self.dt)
        f, A, Q = slope(x, t)
        uses = self.structure.uses["dynamics"]
        if self._exponential is None or "x" in uses or "u" in uses:
            self._exponential = _van_loan(A, Q, self.dt)
        F, held, noise = self._exponential
        return x + held @ f, F, noise

    def _update(
        self,
        sensor: NumpySensor,
        prior: Array,
        P: Array,
        u: Array,
        t: float,
        z: Array,
        present: Array | slice,
    ) -> tuple[Array, Array]:
        x, declared, whole = prior, sensor.declared, isinstance(present, slice)
        for iteration in range(declared.iterations):
            h, H, noise, S = self._expected(sensor, x, P, u, t)
            e = sensor.local(z, h)
            e, H = (e, H) if whole else (e[present], H[present])
            if not iteration:
                R = noise if whole else noise[present][:, present]
            cross = H.dot(P)
            inverse = np.linalg.inv(cross.dot(H.T) + R)
            if iteration:
                e = e + H.dot(self.local(x, prior))
            elif (
                declared.gate
                and len(e)
                and self._rejects(declared, e @ inverse @ e, len(e))
            ):
                return prior, P
            else:
                self._used[len(e)].append((e, inverse))
            K = cross.T.dot(inverse)
            x = self.retract(prior, correction := K.dot(e))
        kept = P - K.dot(cross)
        P = kept - (kept.dot(H.T) - K.dot(R)).dot(K.T)
        if self.reset:
            P = (J := self.reset(correction)).dot(P).dot(J.T)
        if declared.S is not None:
            h, H, noise, S = self._expected(sensor, x, P, u, t)
            left, R = sensor.local(z, h)[present], noise[present][:, present]
            self._pending.append((x, left, H[present], R, S[:, present]))
        return x, P

    def _moved(self, x: Array, P: Array, u: Array, t: float) -> Step:
        return self._step(x, u, t)

    def _expected(
        self, sensor: NumpySensor, x: Array, P: Array, u: Array, t: float
    ) -> list[Array]:
        return sensor.at(x, u, t)

    def _rejects(self, sensor: Sensor, nis: float, count: int) -> bool:
        is_far = nis > scipy.special.chdtri(count, 1 - (sensor.gate or 1))
        self._rejections[sensor.name] = is_far * (self._rejections[sensor.name] + 1)
        return is_far and self._rejections[sensor.name] <= (sensor.patience or math.inf)

    def _flow(
        self, x: Array, P: Array, u: Array, t: float, z: Array
    ) -> tuple[Array, Array]:
        n = len(x)

        def slope(t: float, both: Array) -> Array:
            x, P = both[:n], both[n:].reshape(n, n)
            dx, F, Q = self.motion(x, u, t)
            dP = (half := F @ P) + half.T + Q
            for sensor in self.sensors:
                if sensor.declared.continuous and not np.isnan(z[sensor.part]).any():
                    h, H, R, S = sensor.at(x, u, t)
                    cross = P @ H.T + self._motion(x, u, t)[2] @ S
                    K = np.linalg.solve(R, cross.T).T
                    dx, dP = dx + K @ sensor.local(z[sensor.part], h), dP - K @ cross.T
            return np.concatenate([dx, dP.ravel()])

        start = np.concatenate([x, P.ravel()])
        floor = 1e-12 * (
            np.abs(P).max() + np.abs(self.motion(x, u, t)[2]).max() * self.dt
        )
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

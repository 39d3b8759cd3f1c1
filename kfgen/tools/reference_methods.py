"""The unscented filter and the IMM as one would write them in numpy."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg
import sympy as sp

from kfgen.algorithms.integration import carried_along
from kfgen.algorithms.unscented import Curved
from kfgen.machines.contract import running_on
from kfgen.machines.eager import NumpyMachine
from kfgen.model import IMM, Model, symbols
from kfgen.tools.lambdified import Arithmetic, arithmetic_of, wrap
from kfgen.tools.reference import Array, NumpyFilter, NumpySensor, Step

Estimate = tuple[Array, Array]


def numpy_filter(model: Model, dt: float, apart: bool = False) -> NumpyFilter:
    return (NumpyUnscented if model.method else NumpyFilter)(model, dt, apart)


def _lower_factor(P: Array) -> Array:
    try:
        return np.linalg.cholesky(P)
    except np.linalg.LinAlgError:
        return np.linalg.cholesky(P + np.diag(1e-13 * P.diagonal() + 1e-100))


class NumpyUnscented(NumpyFilter):
    """The weighted sums, turned into a slope and a further noise."""

    def _transformed(
        self,
        at_centre: Sequence[Array],
        images: Callable[[list[Array]], Sequence[Array]],
        arithmetic: Arithmetic,
        curved: Curved,
        x: Array,
        P: Array,
    ) -> Step:
        method, n, (retract, _, local) = self.model.method, len(P), arithmetic
        assert method
        c, L = method.alpha**2 * (n + method.kappa), _lower_factor(P)
        offsets = math.sqrt(c) * np.vstack([0 * L[0], L.T, -L.T])
        found = images([self.retract(x, offset) for offset in offsets])
        _, J, noise = (part.copy() for part in at_centre[:3])
        rows, shift = list(curved.rows), np.zeros(len(J))
        apart = np.array([local(image, found[0]) for image in found])[:, rows]
        weights = np.append(1 - n / c, np.full(2 * n, 0.5 / c))
        shift[rows] = weights.dot(apart)
        weights[0] += 1 - method.alpha**2 + method.beta
        weighted = (apart - shift[rows]).T * weights
        D = (apart[1 : n + 1] - apart[n + 1 :]) / (2 * math.sqrt(c))
        J[rows] = scipy.linalg.solve_triangular(L.T, D, check_finite=False).T
        noise[np.ix_(rows, rows)] += weighted.dot(apart - shift[rows]) - D.T.dot(D)
        return retract(found[0], shift), J, noise

    def _moved(self, x: Array, P: Array, u: Array, t: float) -> Step:
        def images(points: list[Array]) -> Sequence[Array]:
            if self.system.continuous:
                return self._integrated_together(np.array(points), u, t)
            return [self._motion(point, u, t)[0] for point in points]

        centre, curved = self._step(x, u, t), self.structure.curved
        if not curved:
            return centre
        return self._transformed(centre, images, self.arithmetic, curved, x, P)

    def _integrated_together(self, points: Array, u: Array, t: float) -> list[Array]:
        def rates(points: Array, t: float) -> Array:
            return np.array([self._motion(point, u, t)[0] for point in points])

        size, timed = points.shape[1], "t" in self.structure.uses["model"]
        held = len((self.system.ode or self.system).x) - size
        points, steps = np.pad(points, ((0, 0), (0, held))), self.model._given_substeps
        integrate: Callable = carried_along
        ends = integrate(rates, points, len(points), t, self.dt, steps or 0, timed)
        for end in ends:
            self.space.normalise(end)
        return list(ends[:, :size])

    def _expected(
        self, sensor: NumpySensor, x: Array, P: Array, u: Array, t: float
    ) -> list[Array]:
        def images(points: list[Array]) -> list[Array]:
            return [sensor.at(point, u, t)[0] for point in points]

        centre = sensor.at(x, u, t)
        if not sensor.curved:
            return centre
        found = self._transformed(
            centre, images, sensor.arithmetic, sensor.curved, x, P
        )
        return [*found, centre[3]]


class NumpyIMM:
    """Its modes begin at their own starts, whatever `filter` is given."""

    def __init__(self, model: IMM, dt: float, starts: Sequence[Estimate]) -> None:
        self.model, self.dt, self.starts = model, dt, starts
        self.modes = [numpy_filter(_ungated(mode), dt, True) for mode in model._models]
        self.retract, _, self.local = arithmetic_of(model._space)
        defaults = {**model.params, symbols.dt: dt}
        self.switching = np.array(model.switching.subs(defaults), float)
        if model.probabilities is None:
            lazy = 0.5 * (self.switching + np.eye(len(starts)))
            for _ in range(60):
                lazy = lazy @ lazy / (lazy @ lazy).sum(axis=1, keepdims=True)
            self.first = lazy.mean(axis=0)
        else:
            self.first = np.array(model.probabilities.subs(defaults), float).ravel()

        def among(own: Sequence[sp.Symbol | str], names: Sequence) -> list[int]:
            return [list(map(str, names)).index(str(name)) for name in own]

        self.places = [among(mode.states, model.states) for mode in model._models]
        self.rows = [among(m._error_names, model._error_names) for m in model._models]
        self.has = np.array([np.isin(range(model._space.errors), r) for r in self.rows])
        self.are_alike = (self.has[:, :, None] == self.has[:, None]).all(axis=0)

    def _merged(self, parts: Sequence[Estimate], weights: Array) -> Estimate:
        origin, n = np.zeros(len(self.model.states)), len(self.are_alike)
        for i in np.argsort(weights):
            origin[self.places[i]] = parts[i][0]
        offsets, P = np.zeros(self.has.shape), np.zeros((len(parts), n, n))
        for i, (x, own) in enumerate(parts):
            (whole := origin.copy())[self.places[i]] = x
            offsets[i] = self.local(whole, origin)
            P[i][np.ix_(self.rows[i], self.rows[i])] = own
        weights = weights / weights.sum()
        held = weights.dot(self.has)
        shift = weights.dot(offsets) / held
        spreads = (offsets - shift) * self.has
        total = np.tensordot(weights, P, 1) + (spreads.T * weights).dot(spreads)
        return self.retract(origin, shift), total / np.where(self.are_alike, held, 1)

    def filter(
        self, z: Array, u: Array, x: Array, P: Array
    ) -> tuple[Array, Array, float]:
        means, covariances = np.empty((len(z), *x.shape)), np.empty((len(z), *P.shape))
        parts, chances, loglik = list(self.starts), self.first + 1e-300, 0.0
        gates = self.modes[0]
        for mode in self.modes:
            mode.begin()
        with running_on(NumpyMachine()):
            for k, (reading, inputs) in enumerate(zip(z, u, strict=False)):
                joint, t = chances[:, None] * self.switching + 1e-300, k * self.dt
                mixed = [self._merged(parts, weights) for weights in joint.T]
                for j, (mode, rows) in enumerate(
                    zip(self.modes, self.rows, strict=True)
                ):
                    own = mixed[j][0][self.places[j]], mixed[j][1][np.ix_(rows, rows)]
                    x, P = mode._predict(*own, inputs, t, reading)
                    parts[j] = mode._bounded(x, P), P
                chances = joint.sum(axis=0)
                for index, declared in enumerate(self.model.sensors):
                    sensor = gates.sensors[index]
                    seen = ~np.isnan(sensor.local(*[reading[sensor.part]] * 2))
                    if not seen.any():
                        continue
                    news, nis, logs = self._updated(
                        parts, index, reading, inputs, t, seen
                    )
                    weights = chances * np.exp(logs - logs.max())
                    nis = weights.dot(nis) / weights.sum()
                    if not (
                        declared.gate and gates._rejects(declared, nis, seen.sum())
                    ):
                        loglik += logs.max() + math.log(weights.sum())
                        parts, chances = news, weights / weights.sum() + 1e-300
                x, covariances[k] = self._merged(parts, chances)
                means[k] = wrap(x, np.array(self.model._space.angles, int))
        return means, covariances, loglik

    def _updated(
        self,
        parts: list[Estimate],
        index: int,
        z: Array,
        u: Array,
        t: float,
        seen: Array,
    ) -> tuple[list[Estimate], Array, Array]:
        """Each mode's estimate, NIS and log-density."""
        news, nis, logs = [], [], []
        for mode, part in zip(self.modes, parts, strict=True):
            sensor, present = mode.sensors[index], slice(None) if seen.all() else seen
            x, P = mode._update(sensor, *part, u, t + self.dt, z[sensor.part], present)
            e, inverse = mode._used[seen.sum()].pop()
            news.append((mode._bounded(x, P), P))
            nis.append(e.dot(inverse).dot(e))
            logs.append(0.5 * (np.linalg.slogdet(inverse / math.tau)[1] - nis[-1]))
        return news, np.array(nis), np.array(logs)


def _ungated(mode: Model) -> Model:
    return mode._replace(sensors=tuple(s._replace(gate=None) for s in mode.sensors))

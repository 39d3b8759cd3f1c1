"""The extended Kalman filter and the RTS smoother in plain numpy.

It reads only a model's declared expressions. Its Jacobians are complex steps, so it
shares not even sympy's derivatives with kfgen.
"""

import collections
import math

import numpy as np
import scipy.linalg
import scipy.stats
import sympy as sp
from sympy.core.relational import Relational

import kfgen

TINY = 1e-100


def arctan2(y, x):
    slope = (x.real * y.imag - y.real * x.imag) / (x.real**2 + y.real**2)
    return np.arctan2(y.real, x.real) + 1j * slope


ANALYTIC = {"abs": lambda v: v * np.sign(np.real(v)), "arctan2": arctan2}


class Equations:
    """A function of the states with its Jacobian, and the covariance of its noise."""

    def __init__(self, model, values, covariance, G=None):
        known = [*model.inputs, *model.params, kfgen.dt, kfgen.t]
        G = sp.eye(len(values)) if G is None else G
        switches = [
            *(a.args[0] for a in values.atoms(sp.Abs)),
            *(a - b for m in values.atoms(sp.Max) for a in m.args for b in m.args),
            *(r.lhs - r.rhs for r in values.atoms(Relational)),
        ]
        switches = [switch for switch in switches if not switch.is_number]

        def function(expressions):
            # lambdify would print only 15 digits of a float.
            floats = sp.Tuple(*expressions).atoms(sp.Float)
            longer = {number: sp.Float(number, 20) for number in floats}
            exact = [expression.xreplace(longer) for expression in expressions]
            return sp.lambdify(
                [*model.states, *known], exact, [ANALYTIC, "numpy"], docstring_limit=0
            )

        self.values = function(list(values))
        self.rest = function([*covariance, *G, *switches])
        self.G_shape = G.shape

    def at(self, x, known):
        """The value, Jacobian and noise, and the distance to the nearest branch."""
        # A compound condition needs all its parts in one shape.
        spread = np.outer(known, np.ones(len(x)))
        stepped = self.values(*(x[:, None] + TINY * 1j * np.eye(len(x))), *spread)
        stepped = np.array([value + np.zeros(len(x)) for value in stepped])
        size, noises = self.G_shape
        covariance, G, switches = np.split(
            np.array(self.rest(*x, *known), float),
            [noises**2, noises * (noises + size)],
        )
        G = G.reshape(size, noises)
        noise = G @ covariance.reshape(noises, noises) @ G.T
        margin = np.abs(switches).min(initial=np.inf)
        return stepped[:, 0].real, stepped.imag / TINY, noise, margin


def held(x, slope, A, density, step):
    """The exact step of linear dynamics, by Van Loan's method."""
    n = len(x)
    E = scipy.linalg.expm(step * np.block([[-A, density], [0 * A, A.T]]))
    moved = scipy.linalg.expm(step * np.block([[A, slope[:, None]], [np.zeros(n + 1)]]))
    F = E[n:, n:].T
    return x + moved[:n, n], F, F @ E[:n, n:]


class Textbook:
    """`margin` is the closest that any run has come to a branch, a gate or a wrap."""

    def __init__(self, model):
        self.model, self.margin = model, np.inf
        motion = model.derivative if model.transition is None else model.transition
        self.motion = Equations(model, motion, model.Q, model.G)
        self.sensors, first = [], 0
        for sensor in model.sensors:
            names = list(sensor.measures)
            h = Equations(model, sp.Matrix(list(sensor.measures.values())), sensor.R)
            limits = scipy.stats.chi2.ppf(sensor.gate or 1, range(1, len(names) + 1))
            span = slice(first, first := first + len(names))
            self.sensors.append(
                (sensor, h, span, np.isin(names, sensor.angles), limits)
            )

    def disturbed(self, array):
        """As rounding would, relative to the largest entry."""
        if not self.error:
            return array
        noise = self.rng.uniform(-1, 1, np.shape(array))
        return array + self.error * np.abs(array).max(initial=0) * noise

    def disturbed_covariance(self, P):
        P = self.disturbed(P)
        return (P + P.T) / 2

    def evaluated(self, equations, x, known):
        value, slope, noise, margin = equations.at(
            self.disturbed(x), self.disturbed(known)
        )
        self.margin = min(self.margin, margin)
        noise = self.disturbed_covariance(noise)
        return self.disturbed(value), self.disturbed(slope), noise

    def moved(self, x, P, known, step):
        """The predicted mean and covariance, and F."""
        x, F, Q = moved = self.evaluated(self.motion, (start := x), known)
        if self.model.transition is None:  # expm errs the same way in every row
            x, F, Q = held(start, *moved, step)
            x, F = (1 + self.error) * x, (1 + self.error) * F
        return x, self.disturbed_covariance(F @ P @ F.T + Q), F

    def innovation(self, z, h, angles):
        e = self.disturbed(np.nan_to_num(z)) - h
        e[angles] = (e[angles] + np.pi) % (2 * np.pi) - np.pi
        self.margin = (np.pi - np.abs(e[angles])).min(initial=self.margin)
        return np.where(np.isnan(z), np.nan, e)

    def update(self, index, x, P, z, known):
        """The estimate, the NIS, the log-likelihood, and whether the gate rejects."""
        sensor, equations, span, angles, limits = self.sensors[index]
        seen, point = ~np.isnan(z[span]), x
        if not seen.any():
            return x, P, np.nan, 0.0, False
        for count in range(sensor.iterations):
            h, H, R = self.evaluated(equations, point, known)
            e = (self.innovation(z[span], h, angles) - H @ (x - point))[seen]
            H, R = H[seen], R[np.ix_(seen, seen)]
            S = self.disturbed_covariance(H @ P @ H.T + R)
            K = np.linalg.solve(S, H @ P).T
            point = x + K @ e
            if not count:
                nis, limit = e @ np.linalg.solve(S, e), limits[len(e) - 1]
                loglik = -(nis + np.linalg.slogdet(2 * math.pi * S)[1]) / 2
                self.margin = min(self.margin, abs(nis - limit))
                if nis > limit:
                    return x, P, nis, 0.0, True
        A = np.eye(len(x)) - K @ H
        P = A @ self.disturbed_covariance(P) @ A.T + K @ R @ K.T
        return point, self.disturbed_covariance(P), nis, loglik, False

    def joint(self, x, P, z, known, rejected):
        """The innovation, its covariance and the gain of all components at once."""
        expected, e, H, R, used = [], [], [], [], ~np.isnan(z)
        for (_, equations, span, angles, _), out in zip(
            self.sensors, rejected, strict=True
        ):
            h, slope, noise = self.evaluated(equations, x, known)
            expected += list(-self.innovation(0 * h, h, angles))  # wrapped
            e += list(self.innovation(z[span], h, angles))
            H += list(slope)
            R.append(noise)
            used[span] &= not out
        H = np.array(H)
        S = self.disturbed_covariance(H @ P @ H.T + scipy.linalg.block_diag(*R))
        K = np.zeros(H.T.shape)
        K[:, used] = np.linalg.solve(S[np.ix_(used, used)], H[used] @ P).T
        return {"z": expected, "innovation": e, "innovation_cov": S, "gain": K}

    def clock(self, rows, dt=None, t=None, start=None, **_):
        """Each row's step and time, and whether it predicts."""
        if t is not None:
            steps = np.diff(t, prepend=t[0])
            return steps, t, steps > 0
        moves = (np.arange(rows) > 0) | (start != "update")
        steps = moves * ((self.model.dt or 1.0) if dt is None else dt)
        return steps, steps.cumsum(), moves

    def filter(self, z, options, joint=False, error=0.0, rng=None):
        """Results by name. With `error`, each stage is wrong by about that fraction."""
        self.error, self.rng = error, rng
        model, results = self.model, collections.defaultdict(list)
        x = options.get("x0", np.array(model.x0, float)[:, 0])
        P = options.get("P0", np.array(model.P0, float))
        params = [options.get(p.name, value) for p, value in model.params.items()]
        u = options.get("u", np.zeros((len(z), 0)))
        for k, (step, time, moves) in enumerate(
            zip(*self.clock(len(z), **options), strict=True)
        ):
            F = np.eye(len(x))
            if moves:
                known = np.array([*u[k], *params, step, time - step])
                x, P, F = self.moved(x, P, known, step)
            row = {"x_prior": x, "P_prior": P, "F": F}
            known, verdicts = np.array([*u[k], *params, step, time]), []
            for index in range(len(self.sensors)):
                x, P, *verdict = self.update(index, x, P, z[k], known)
                verdicts.append(verdict)
            nis, logliks, rejected = zip(*verdicts, strict=True)
            row |= {"x": x, "P": P, "nis": nis, "rejected": rejected}
            row["step_loglik"] = sum(logliks)
            if joint:
                row |= self.joint(row["x_prior"], row["P_prior"], z[k], known, rejected)
            for name, value in row.items():
                results[name].append(value)
        return {name: np.array(values, float) for name, values in results.items()}

    def smoothed(self, filtered, lag=None):
        """Row k from the readings up to row k + lag, as rough as the last `filter`."""
        x, P, F = filtered["x"], filtered["P"], filtered["F"]
        x_prior, P_prior = filtered["x_prior"], filtered["P_prior"]
        rows, means, covariances = len(x), x.copy(), P.copy()
        gains = [
            np.linalg.solve(self.disturbed(P_prior[k + 1]), F[k + 1] @ P[k]).T
            for k in range(rows - 1)
        ]
        lag = rows if lag is None else lag
        # Each pass leaves the row `lag` before its last, which no later pass reaches.
        for last in range(min(lag, rows - 1), rows):
            mean, covariance = x[last], P[last]
            for k in reversed(range(max(0, last - lag), last)):
                C = gains[k]
                mean = x[k] + C @ (mean - x_prior[k + 1])
                covariance = P[k] + C @ (covariance - P_prior[k + 1]) @ C.T
                means[k], covariances[k] = mean, covariance
        return filtered | {"x": means, "P": covariances}

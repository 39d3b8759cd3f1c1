"""The unscented filter and smoother by their weighted sums, with all 2n + 1 points."""

import numpy as np
import scipy.integrate
from textbook import Textbook, held


def lower_factor(P):
    """Cholesky's, with a column of zeros where P is singular."""
    L, rest = np.zeros_like(P), P.copy()
    for j in range(len(P)):
        if rest[j, j] > 1e-13 * P[j, j]:
            L[j:, j] = rest[j:, j] / np.sqrt(rest[j, j])
            rest -= np.outer(L[:, j], L[:, j])
    return L


def wrapped(values, angles):
    return np.where(angles, (values + np.pi) % (2 * np.pi) - np.pi, values)


def transformed(method, function, x, P, angles):
    """The mean and covariance of the function, and its covariance with x."""
    n, alpha = len(x), method.alpha
    c = alpha**2 * (n + method.kappa)
    offsets = np.sqrt(c) * lower_factor(P).T
    offsets = np.vstack([0 * x, offsets, -offsets])
    weights = np.append(1 - n / c, np.full(2 * n, 0.5 / c))
    images = np.array([function(x + offset) for offset in offsets])
    apart = wrapped(images - images[0], angles)
    mean, apart = images[0] + weights @ apart, apart - weights @ apart
    weights[0] += 1 - alpha**2 + method.beta
    return mean, apart.T * weights @ apart, offsets.T * weights @ apart


class UnscentedBook(Textbook):
    """For results with no `error`. F is such that the smoother's gain comes right."""

    def moved(self, x, P, known, step):
        def slope(t, x):
            return self.motion.at(x, [*known[:-1], known[-1] + t])[0]

        def solved(x):
            return scipy.integrate.solve_ivp(
                slope, (0, step), x, "DOP853", rtol=1e-11, atol=1e-12
            ).y[:, -1]

        centre = self.motion.at(x, known)[:3]
        is_step = self.model.derivative is None
        Q = centre[2] if is_step else held(x, *centre, step)[2]
        function = (lambda x: slope(0, x)) if is_step else solved
        angles = [state in self.model.angles for state in self.model.states]
        mean, spread, cross = transformed(self.model.method, function, x, P, angles)
        return wrapped(mean, angles), spread + Q, cross.T @ np.linalg.pinv(P)

    def update(self, index, x, P, z, known):
        _, equations, span, angles, limits = self.sensors[index]
        if not (seen := ~np.isnan(z[span])).any():
            return x, P, np.nan, 0.0, False
        h, S, cross = transformed(
            self.model.method, lambda x: equations.at(x, known)[0], x, P, angles
        )
        S = (S + equations.at(x, known)[2])[np.ix_(seen, seen)]
        e, K = wrapped(z[span] - h, angles)[seen], cross[:, seen] @ np.linalg.inv(S)
        if (nis := e @ np.linalg.solve(S, e)) > limits[len(e) - 1]:
            return x, P, nis, 0.0, True
        loglik = -(nis + np.linalg.slogdet(2 * np.pi * S)[1]) / 2
        return x + K @ e, P - K @ S @ K.T, nis, loglik, False

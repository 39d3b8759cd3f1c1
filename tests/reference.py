"""A textbook filter and smoother for any mix of features, sharing nothing with kfgen.

Slopes are differences, and rotations are scipy's. Covariances have 60 digits, so that
a huge variance can stand for an infinite one.
"""

import dataclasses
import itertools
from collections.abc import Callable
from types import SimpleNamespace

import numpy as np
import scipy.special
import scipy.stats
from error_state import Manifold
from precise import lift
from sigma_points import wrapped

# A diffuse variance. A larger one would take the rounding of a slope, 1e-13, for news.
HUGE = 1e12
INFINITE = 1e7  # past this, a variance counts as such


def solved(A, B):
    """inv(A) B and the pivots, for a covariance A."""
    both, pivots = np.hstack([A, B]), np.zeros(len(A))
    for j in range(len(A)):
        pivots[j], row = both[j, j], both[j] / both[j, j]
        both -= np.outer(both[:, j], row)
        both[j] = row
    return both[:, len(A) :], pivots


def through(A, P):
    return lift(A) @ P @ lift(A).T


class Space(Manifold):
    def __init__(self, kinds, angles):
        super().__init__(*kinds)
        self.angles = np.repeat(angles, np.minimum(kinds, 3))
        self.turns = np.repeat(np.equal(kinds, 4), np.minimum(kinds, 3))

    def local(self, x, origin):
        is_missing = np.isnan(x).any() and self.turns.any()
        if is_missing:
            return np.full(self.errors, np.nan)
        return wrapped(super().local(x, origin), self.angles)

    def reset(self, x, correction):
        return super().reset(x, correction) if self.turns.any() else np.eye(self.errors)

    def row_of(self, part):
        return int(np.minimum(self.kinds[:part], 3).sum())


@dataclasses.dataclass
class Mode:
    space: Space
    motion: Callable
    noise: Callable
    sensors: list
    input_noise: dict
    scaling: tuple | None
    bounds: dict  # by row of P

    def moments(self, function, x, P, image):
        """The function's mean, its covariance, and its covariance with x."""
        centre = function(x[None])[0]
        if not self.scaling:
            A = self.space.slope(function, x, image)
            return centre, through(A, P), P @ lift(A).T
        (alpha, beta, kappa), n = self.scaling, len(P)
        c = alpha**2 * (n + kappa)
        offsets = np.sqrt(c) * np.linalg.cholesky(P.astype(float)).T
        offsets = np.vstack([np.zeros(n), offsets, -offsets])
        images = function(self.space.retract(np.tile(x, (len(offsets), 1)), offsets))
        apart = image.local(images, np.tile(centre, (len(offsets), 1)))
        weights = np.append(1 - n / c, np.full(2 * n, 0.5 / c))
        mean, apart = image.retract(centre, weights @ apart), apart - weights @ apart
        weights[0] += 1 - alpha**2 + beta
        return mean, lift(apart.T * weights @ apart), lift(offsets.T * weights @ apart)

    def within_bounds(self, x, P, are_infinite):
        """The nearest point inside, over every choice of the bounds that hold."""
        rows = [i for i in self.bounds if (P[i, i] > INFINITE) == are_infinite]
        values = np.concatenate([part[:3] for part in self.space.split(x)])[rows]
        low, high = np.array([self.bounds[i] for i in rows], float).reshape(-1, 2).T
        best, least = np.zeros(len(P)), np.inf
        for ends in itertools.product(*zip(low, high, np.nan * low, strict=True)):
            is_held = ~np.isnan(ends)
            held, gap = np.array(rows, int)[is_held], lift((ends - values)[is_held])
            pulls = solved(P[np.ix_(held, held)], gap[:, None])[0][:, 0]
            shift = (P[:, held] @ pulls).astype(float)
            moved = values + shift[rows]
            is_inside = not ((moved < low - 1e-12) | (moved > high + 1e-12)).any()
            if is_inside and gap @ pulls < least:
                best, least = shift, gap @ pulls
        return self.space.retract(x, best)

    def bounded(self, x, P):
        return self.within_bounds(self.within_bounds(x, P, False), P, True)

    def predicted(self, x, P, given):
        mean, spread, cross = self.moments(
            lambda points: self.motion(points, given), x, P, self.space
        )
        prior = spread + lift(np.diag(self.noise(given)))
        for name, variance in self.input_noise.items():
            B = Space([1], [False]).slope(
                lambda u, name=name: self.motion(
                    np.tile(x, (len(u), 1)), given | {name: u[:, 0]}
                ),
                np.array([given[name]]),
                self.space,
            )
            prior += lift(B * variance @ B.T)
        # A move along what is wholly unknown tells nothing, so the smoother skips it.
        mean = self.within_bounds(mean, prior, False)
        gain = solved(prior, cross.T)[0].T
        link = SimpleNamespace(x=mean, P=prior, C=gain, J=np.eye(len(P)))
        return self.within_bounds(mean, prior, True), prior, link

    def updated(self, sensor, x, P, z, given):
        def read(points):
            return sensor.read(points, given)[0]

        point, R, space = x, sensor.read(x[None], given)[1], self.space
        for count in range(sensor.iterations):
            h, S, cross = self.moments(read, point, P, sensor.space)
            e = sensor.space.local(z, h)
            if count:
                e += space.slope(read, point, sensor.space) @ space.local(point, x)
            seen = ~np.isnan(e)
            S, e = (S + lift(R))[np.ix_(seen, seen)], lift(e[seen])
            weighed, pivots = solved(S, np.column_stack([e, cross[:, seen].T]))
            correction = (cross[:, seen] @ weighed[:, 0]).astype(float)
            point = space.retract(x, correction)
            if not count:
                nis = float(e @ weighed[:, 0])
                scales = np.where(pivots > INFINITE, 1 / HUGE, 2 * np.pi)
                deviance = nis + np.log(scales * pivots).sum()
        J = space.reset(x, correction)
        P = through(J, P - cross[:, seen] @ weighed[:, 1:])
        return SimpleNamespace(x=point, P=P, J=J, nis=nis, loglik=-deviance / 2)


class Reference:
    """An IMM, perhaps of one mode. `margin` is how near it came to another branch."""

    def __init__(self, modes, switching, gates):
        self.modes, self.switching, self.gates = modes, np.array(switching), gates
        self.space = modes[0].space
        self.margin = np.inf
        self.rows = []
        self.loglik = 0.0

    def mixed(self, weights, estimates):
        if len(weights) == 1:
            return estimates[0]
        origin = estimates[np.argmax(weights)][0]
        offsets = np.array([self.space.local(x, origin) for x, _ in estimates])
        if np.abs(offsets[:, self.space.turns]).max(initial=0) > 1e-9:
            self.margin = min(self.margin, 50 * np.diff(np.sort(weights))[-1])
        apart = offsets - weights @ offsets
        P = sum(lift(w) * P for w, (_, P) in zip(weights, estimates, strict=True))
        P = P + lift(apart.T * weights @ apart)
        return self.space.retract(origin, weights @ offsets), P

    def rejects(self, index, z, nis):
        sensor = self.modes[0].sensors[index]
        if not (self.gates and sensor.gate):
            return False
        count = min(sensor.space.errors, (~np.isnan(z)).sum())
        limit = scipy.stats.chi2.ppf(sensor.gate, count)
        self.margin = min(self.margin, abs(nis - limit))
        self.lockouts[index] = (self.lockouts[index] + 1) * (nis > limit)
        return 0 < self.lockouts[index] <= (sensor.patience or np.inf)

    def filtered(self, starts, z, givens):
        modes, sensors = self.modes, self.modes[0].sensors
        ends = np.cumsum([sum(sensor.space.kinds) for sensor in sensors])[:-1]
        chances = np.linalg.matrix_power(self.switching, 500)[0]
        estimates = [(x, lift(np.diag(np.minimum(P, HUGE)))) for x, P in starts]
        self.lockouts, self.start = [0] * len(sensors), estimates[0]
        for readings, given in zip(z, givens, strict=True):
            joint = chances[:, None] * self.switching
            chances, rejected = joint.sum(axis=0), [False] * len(sensors)
            ahead = [
                mode.predicted(*self.mixed(weights / weights.sum(), estimates), given)
                for mode, weights in zip(modes, joint.T, strict=True)
            ]
            estimates, link = [found[:2] for found in ahead], ahead[0][2]
            for i, own in enumerate(np.split(readings, ends)):
                if np.isnan(own).all() or np.isnan(own).any() and len(own) == 4:
                    continue
                news = [
                    mode.updated(mode.sensors[i], *estimate, own, given)
                    for mode, estimate in zip(modes, estimates, strict=True)
                ]
                logs = np.log(chances) + [new.loglik for new in news]
                after = scipy.special.softmax(logs)
                rejected[i] = self.rejects(i, own, after @ [new.nis for new in news])
                if not rejected[i]:
                    chances, link.J = after, news[0].J @ link.J
                    estimates = [(modes[0].bounded(n.x, n.P), n.P) for n in news]
                    self.loglik += scipy.special.logsumexp(logs)
            x, P = self.mixed(chances, estimates)
            self.rows.append(
                SimpleNamespace(x=x, P=P, link=link, chances=chances, rejected=rejected)
            )
        return self

    def smoothed(self, first, last):
        """Rauch, Tung and Striebel's x, P and P_lag of these rows, given the last."""
        space, rows, found = self.space, self.rows, []
        x, P = rows[last].x, rows[last].P
        for k in range(last, first - 1, -1):
            shift, link = space.local(x, rows[k].x), rows[k].link
            own = through(space.reset(rows[k].x, shift), P)
            found.append((self.modes[0].bounded(x, own), own, P @ link.C.T))
            x_before, P_before = (rows[k - 1].x, rows[k - 1].P) if k else self.start
            x = space.retract(x_before, link.C.astype(float) @ space.local(x, link.x))
            P = through(np.linalg.inv(link.J), P)
            P = P_before + link.C @ (P - link.P) @ link.C.T
        return found[::-1]

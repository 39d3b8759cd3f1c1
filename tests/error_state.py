"""An error-state filter and smoother in numpy, with scipy's rotations and differences.

It shares nothing with kfgen. A point's rotations are quaternions (w, x, y, z).
"""

from types import SimpleNamespace

import numpy as np
from scipy.spatial.transform import Rotation


def turn(q):
    return Rotation.from_quat(np.roll(q, -1, axis=-1))


def parts(rotation):
    return np.roll(rotation.as_quat(), 1, axis=-1)


class Manifold:
    """`kinds` has 4 for a rotation, and else the size of a vector."""

    def __init__(self, *kinds):
        self.kinds, self.errors = kinds, sum(min(kind, 3) for kind in kinds)

    def split(self, x, most=4):
        return np.split(x, np.cumsum(np.minimum(self.kinds, most))[:-1], axis=-1)

    def retract(self, x, error):
        pairs = zip(self.split(x), self.split(error, 3), strict=True)
        return np.hstack(
            [
                parts(turn(a) * Rotation.from_rotvec(e)) if a.shape[-1] == 4 else a + e
                for a, e in pairs
            ]
        )

    def local(self, x, origin):
        pairs = zip(self.split(x), self.split(origin), strict=True)
        return np.hstack(
            [
                (turn(b).inv() * turn(a)).as_rotvec() if a.shape[-1] == 4 else a - b
                for a, b in pairs
            ]
        )

    def slope(self, function, x, image):
        """By differences of fourth order. The function takes rows of points."""
        h, n = 1e-3, self.errors
        steps = np.vstack([np.eye(n) * h * share for share in (1, -1, 2, -2)])
        points = np.tile(x, (len(steps), 1))
        moved = image.local(function(self.retract(points, steps)), function(points))
        a, b, c, d = moved.reshape(4, n, -1)
        return (8 * (a - b) - (c - d)).T / (12 * h)

    def reset(self, x, correction):
        def moved(errors):
            return self.retract(np.tile(x, (len(errors), 1)), correction + errors)

        return Manifold(*[1] * self.errors).slope(moved, 0 * correction, self)


def filtered(space, step, noise, sensors, x, P, z):
    """`step(x, k)` and `h(x, k)` take rows of points; a sensor is (h, image, R)."""
    rows, loglik = [], 0.0
    for k, readings in enumerate(z):
        F = space.slope(lambda x, k=k: step(x, k), x, space)
        x, P = step(x[None], k)[0], F @ P @ F.T + noise(x, k)
        prior, first = (x, P, F), 0
        for h, image, R in sensors:
            own = readings[first : first + sum(image.kinds)]
            first = first + sum(image.kinds)
            if np.isnan(own).all():
                continue
            H = space.slope(lambda x, k=k, h=h: h(x, k), x, image)
            e = image.local(own, h(x[None], k)[0])
            seen = ~np.isnan(e)
            H, e, R = H[seen], e[seen], R[np.ix_(seen, seen)]
            S = H @ P @ H.T + R
            K = np.linalg.solve(S, H @ P).T
            loglik -= (
                e @ np.linalg.solve(S, e) + np.linalg.slogdet(2 * np.pi * S)[1]
            ) / 2
            J, kept = space.reset(x, K @ e), np.eye(len(P)) - K @ H
            x, P = space.retract(x, K @ e), J @ (kept @ P @ kept.T + K @ R @ K.T) @ J.T
        rows.append((x, P, *prior))
    found = map(np.array, zip(*rows, strict=True))
    names = ("x", "P", "x_prior", "P_prior", "F")
    return SimpleNamespace(**dict(zip(names, found, strict=True)), loglik=loglik)


def smoothed_means(space, run):
    means = [run.x[-1]]
    for k in range(len(run.x) - 2, -1, -1):
        C = np.linalg.solve(run.P_prior[k + 1], run.F[k + 1] @ run.P[k]).T
        means.append(
            space.retract(run.x[k], C @ space.local(means[-1], run.x_prior[k + 1]))
        )
    return np.array(means[::-1])


def assert_on_manifold(space, found, expected, tolerance):
    sd = np.sqrt(np.diagonal(expected.P, 0, 1, 2))
    assert np.abs(space.local(found.x.astype(float), expected.x) / sd).max() < tolerance
    assert (
        np.abs((found.P - expected.P) / sd[:, None] / sd[..., None]).max() < tolerance
    )

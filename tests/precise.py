"""The textbook recursions in hundreds of digits, for series too long for the oracle.

An infinite variance is a huge one here, and what it makes huge is given back as inf.
"""

import decimal
import math
from types import SimpleNamespace

import numpy as np
from oracle import per_row

lift = np.vectorize(lambda value: decimal.Decimal(float(value)), [object])


def product(A, B):
    """A @ B for floats A, of which most may be zero."""
    result = 0 * B[: len(A)]
    for i, j in np.argwhere(A):
        result[i] = result[i] + decimal.Decimal(A[i, j]) * B[j]
    return result


def precisely(z, F, H, Q, r, P0, *, exponent=240, smooth=True):
    """`filtered` and `smoothed` estimates and `loglik`. Kappa is 10 ** exponent.

    F, H and Q may have a matrix for each row. The components' noises r are independent.
    """
    z, n = np.reshape(z, (len(z), -1)), len(P0)
    F, H, Q = (per_row(np.asarray(matrix, float), len(z)) for matrix in (F, H, Q))
    with decimal.localcontext(prec=3 * exponent + 100):
        kappa = decimal.Decimal(10) ** exponent
        huge = decimal.Decimal(10) ** (exponent // 2)
        x = lift(np.zeros(n))
        P = np.diag(np.where(np.isinf(P0), kappa, lift(P0))) + lift(np.zeros((n, n)))
        loglik, rows = 0.0, []
        for k, readings in enumerate(z):
            x, P = product(F[k], x), product(F[k], product(F[k], P).T) + lift(Q[k])
            steps = []
            for j in np.flatnonzero(~np.isnan(readings)):
                h = lift(H[k, j])
                Ph, e = P @ h, lift(readings[j]) - h @ x
                s = h @ Ph + lift(np.broadcast_to(r, len(readings))[j])
                x, P = x + Ph * (e / s), P - np.outer(Ph, Ph / s)
                steps.append((h, Ph / s, e, s))
                size = float(decimal.Context(30).ln(s / kappa if s > huge else s))
                loglik -= (
                    size + (s <= huge) * math.log(math.tau) + float(e * e / s)
                ) / 2
            rows.append((x, P, steps))

        def as_floats(estimates):
            x, P = (np.array(part) for part in zip(*estimates, strict=True))
            P = np.where(abs(P) > huge, np.where(P > 0, math.inf, -math.inf), P)
            return SimpleNamespace(x=x.astype(float), P=P.astype(float))

        return SimpleNamespace(
            filtered=as_floats(row[:2] for row in rows),
            smoothed=smooth and as_floats(bryson_frazier(rows, F)),
            loglik=loglik,
        )


def bryson_frazier(rows, F):
    pull, curvature, estimates = 0 * rows[0][0], 0 * rows[0][1], []
    for (x, P, steps), motion in zip(rows[::-1], F[::-1], strict=True):
        estimates.append((x + P @ pull, P - P @ curvature @ P))
        for h, K, e, s in steps[::-1]:
            pull = pull + h * (e / s - K @ pull)
            curvature = curvature - np.outer(h, K @ curvature)
            curvature = curvature - np.outer(curvature @ K - h / s, h)
        pull = product(motion.T, pull)
        curvature = product(motion.T, product(motion.T, curvature).T)
    return estimates[::-1]

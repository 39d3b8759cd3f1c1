"""Riccati: the equations, evaluated in twice the working precision.

A pair is an array of shape (2, rows, columns): a rounded value and what rounding lost.
"""

import numpy as np


def _as_pair(matrix: np.ndarray) -> np.ndarray:
    return np.stack([matrix, np.zeros_like(matrix)])


def _exact_sum(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    total = a + b
    share = total - a
    return total, (a - (total - share)) + (b - share)


def _exact_halves(a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two parts of 26 bits each, whose products do not round."""
    spread = a * (2.0**27 + 1)
    upper = spread - (spread - a)
    return upper, a - upper


def _pair_plus_product(
    start: np.ndarray, left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """start + left @ right, where all but `left` are pairs."""
    total, lost = start[0], start[1] + left @ right[1]
    for column, row in zip(left.T[:, :, None], right[0], strict=True):
        (a1, a2), (b1, b2) = _exact_halves(column), _exact_halves(row)
        product = column * row
        total, error = _exact_sum(total, product)
        lost += error + (a1 * b1 - product + a1 * b2 + a2 * b1 + a2 * b2)
    return np.stack(_exact_sum(total, lost))


def _pair_congruence(start: np.ndarray, M: np.ndarray, P: np.ndarray) -> np.ndarray:
    """start + M P M', where `start` and the symmetric P are pairs."""
    MP = _pair_plus_product(np.zeros((2, *M.shape)), M, P)
    return _pair_plus_product(start, M, MP.swapaxes(1, 2))


def _pair_conditioned(joint: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """A - K C K' and K = B inv(C), for the pair [[A, B], [B', C]] with n rows in A."""
    cross, C = joint[:, n:, :n], joint[0, n:, n:]
    K = np.zeros(cross[0].T.shape)
    for _ in range(3):
        defect = _pair_plus_product(cross.swapaxes(1, 2), -K, joint[:, n:, n:])
        K += np.linalg.solve(C, defect[0].T).T
    # The Joseph form, in which the rounding of K counts only to second order.
    rest = _pair_congruence(np.zeros((2, n, n)), np.hstack([np.eye(n), -K]), joint)[0]
    return (rest + rest.T) / 2, K


def riccati_residual(
    F: np.ndarray, H: np.ndarray, noise: np.ndarray, P: np.ndarray, continuous: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The change of P in a step, or dP/dt, and the predictor gain.

    `noise` is [[Q, S], [S', R]].
    """
    n, stacked, joint = len(F), np.vstack([F, H]), _as_pair(noise)
    if continuous:
        joint[:, :, :n] = _pair_plus_product(joint[:, :, :n], stacked, _as_pair(P))
        joint[:, :n] = _pair_plus_product(joint[:, :n], P, _as_pair(stacked.T))
    else:
        joint[:, :n, :n] = _exact_sum(noise[:n, :n], -P)
        joint = _pair_congruence(joint, stacked, _as_pair(P))
    return _pair_conditioned(joint, n)


def accurate_update(
    H: np.ndarray, R: np.ndarray, P_prior: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """P and the gain of a discrete update."""
    n, stacked = len(P_prior), np.vstack([np.eye(len(P_prior)), H])
    noise = _as_pair(np.pad(R, (n, 0)))
    return _pair_conditioned(_pair_congruence(noise, stacked, _as_pair(P_prior)), n)

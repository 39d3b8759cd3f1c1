"""Damped BFGS in a box, for many problems at once, from the filter's own curvature.

scipy's methods take one problem, and no first Hessian beside bounds. Each step solves

    (H + diag(|g|) / radius) step = g

which is Newton's step near the top, and moves no entry much past the radius.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

FAR = 1.0  # a rise after which the curvature so far is out of date


class Chart(NamedTuple):
    """Places y with value = origin + knee sinh(y).

    That is linear within the knee and logarithmic beyond. So a variance can cross
    orders of magnitude, and still reach 0.
    """

    origin: np.ndarray
    knees: np.ndarray

    def place(self, values: np.ndarray) -> np.ndarray:
        return np.arcsinh((values - self.origin) / self.knees)

    def rates(self, values: np.ndarray) -> np.ndarray:
        """d value / d y."""
        return np.hypot(values - self.origin, self.knees)


class Heights(NamedTuple):
    """With a row for each problem. The log-likelihood is -inf where it is not valid."""

    values: np.ndarray
    loglik: np.ndarray
    gradient: np.ndarray
    parts: np.ndarray | None
    """Of the gradient, by blocks of rows: (problems, blocks, params)."""


def _information(parts: np.ndarray) -> np.ndarray:
    """Berndt, Hall, Hall and Hausman's, in pairs for what neighbouring blocks share."""
    parts = parts - np.add.reduce(parts, 1, keepdims=True) / parts.shape[1]
    pairs = parts[:, 1:] + parts[:, :-1]
    return (pairs.swapaxes(1, 2) @ pairs) * (0.5 + 5e-4 * np.eye(parts.shape[2]))


def _refreshed(H: np.ndarray, step: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """Far from the top the information is too large; the last step says how much."""
    share = _dot(fall, step) / _dot((H @ step[..., None])[..., 0], step)
    return H * np.fmin(np.fmax(share, 0.02), 1.0)[:, None, None]


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.add.reduce(left * right, 1)


def _updated(H: np.ndarray, step: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """By BFGS with Powell's damping, which keeps H positive definite."""
    expected = (H @ step[..., None])[..., 0]
    bend, found = _dot(expected, step) + 1e-300, _dot(fall, step)
    share = np.where(found < 0.2 * bend, 0.8 * bend / (bend - found), 1.0)
    fall = expected + share[:, None] * (fall - expected)
    fall /= np.sqrt(np.maximum(found, 0.2 * bend))[:, None]
    expected /= np.sqrt(bend)[:, None]
    change = fall[..., None] * fall[:, None] - expected[..., None] * expected[:, None]
    return H + np.where(np.isfinite(share + found)[:, None, None], change, 0.0)


def ascend(
    evaluate: Callable[[np.ndarray, np.ndarray], Heights],
    start: Heights,
    units: np.ndarray,
    chart: Chart,
    box: tuple[np.ndarray, np.ndarray],
    tolerance: float,
) -> Heights:
    """`evaluate` takes all values, and which rows of them are still wanted.

    With no parts to tell the curvature, the first steps are about `units` long.
    """
    values, loglik, gradient = (array.copy() for array in start[:3])
    low, high, y, rates = (
        *map(chart.place, box),
        chart.place(values),
        chart.rates(values),
    )
    g, unit = gradient * rates, np.eye(y.shape[1])
    radius, going = np.ones((len(y), 1)), np.isfinite(loglik)
    steepest = np.abs(gradient * units).max(axis=1, keepdims=True, initial=1.0)
    H = unit * (steepest * (rates / units) ** 2)[:, None]
    if start.parts is not None:
        H = _information(start.parts * rates[:, None])
    for _ in range(60 + 6 * len(unit)):
        free = np.where(g < 0, y > low, y < high)
        damping = unit * ((np.abs(g) + 1e-7) / radius + 1e30 * ~free)[:, None]
        step = np.linalg.solve(H + damping, (g * free)[..., None])[..., 0]
        longest = np.maximum.reduce(np.abs(step), 1, keepdims=True)
        going &= _dot(g, step) > tolerance * np.minimum(radius[:, 0], 1.0)
        if not np.count_nonzero(going):
            break
        ahead = y + step * (going[:, None] * np.fmin(1.0, radius / longest))
        ahead = np.minimum(np.maximum(ahead, low), high)
        tried = chart.origin + chart.knees * np.sinh(ahead)
        tried = np.where(ahead > low, np.where(ahead < high, tried, box[1]), box[0])
        _, height, slopes, parts = evaluate(tried, going)
        step, rates, rise = ahead - y, chart.rates(tried), (height - loglik) * going
        turned, is_higher = slopes * rates, (rise > 0)[:, None]
        if parts is not None and np.count_nonzero(is_far := rise > FAR):
            fresh = _refreshed(_information(parts * rates[:, None]), step, g - turned)
            H = np.where(is_far[:, None, None], fresh, H)
        # A fall into a chasm says nothing of the curvature up here.
        is_fair = going & (rise > -10 * _dot(np.abs(g), np.abs(step)))
        H = _updated(H, step, np.where(is_fair[:, None], g - turned, np.nan))
        shorter = 0.3 * np.minimum(longest, radius) + 1e-12
        radius = np.where(is_higher, np.minimum(2.5 * radius, 5.0), shorter)
        going &= radius[:, 0] > 1e-9
        for kept, new in ((y, ahead), (g, turned), (values, tried), (gradient, slopes)):
            np.copyto(kept, new, where=is_higher)
        np.copyto(loglik, height, where=is_higher[:, 0])
    return Heights(values, loglik, gradient, None)

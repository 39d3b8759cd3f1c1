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
    return (
        np.einsum("ij,ij->i", left, right)
        if len(left) > 8
        else np.add.reduce(left * right, 1)
    )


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
) -> tuple[Heights, np.ndarray]:
    """The ends, and how far each param can move there alone for a change near 1.

    `evaluate` takes the numbers of the problems that go on, and their values. With no
    parts to tell the curvature, the first steps are about `units` long.
    """
    values, loglik, gradient = (array.copy() for array in start[:3])
    ends = Heights(values.copy(), loglik.copy(), gradient.copy(), None)
    origin, knees, least, most = (each + 0.0 * values for each in (*chart, *box))
    low, high, y = map(chart.place, (least, most, values))
    rates, unit, widths = chart.rates(values), np.eye(y.shape[1]), units + 0.0 * values
    g, radius, rows = gradient * rates, np.ones((len(y), 1)), np.arange(len(y))
    if start.parts is None:
        steepest = np.abs(gradient * units).max(axis=1, keepdims=True, initial=1.0)
        H = unit * (steepest * (rates / units) ** 2)[:, None]
    else:
        H = _information(start.parts * rates[:, None])
    for left in range(60 + 6 * len(unit), -1, -1):
        free = np.where(g < 0, y > low, y < high)
        damping = unit * ((np.abs(g) + 1e-7) / radius + 1e30 * ~free)[:, None]
        step = _solved(H + damping, g * free)
        needed = tolerance * np.minimum(radius[:, 0], 1.0) if left else np.inf
        going = (_dot(g, step) > needed) & (radius[:, 0] > 1e-9)
        if (count := np.count_nonzero(going)) < len(y):
            done = rows[over := ~going]
            for end, own in zip(ends[:3], (values, loglik, gradient), strict=True):
                end[done] = own[over]
            spans = Chart(origin, knees).rates(values)
            widths[done] = (spans / np.sqrt(H.diagonal(0, 1, 2)))[over]
            if not count:
                break
            kept = np.flatnonzero(going)
            values, loglik, gradient, y, g, H, step, radius = (
                a.take(kept, 0)
                for a in (values, loglik, gradient, y, g, H, step, radius)
            )
            rows = rows[kept]
            origin, knees, least, most, low, high = (
                a.take(kept, 0) for a in (origin, knees, least, most, low, high)
            )
        longest = np.maximum.reduce(np.abs(step), 1, keepdims=True)
        ahead = y + step * np.fmin(1.0, radius / longest)
        ahead = np.minimum(np.maximum(ahead, low), high)
        tried = origin + knees * np.sinh(ahead)
        tried = np.where(ahead > low, np.where(ahead < high, tried, most), least)
        _, height, slopes, parts = evaluate(rows, tried)
        step, rates, rise = ahead - y, knees * np.cosh(ahead), height - loglik
        turned, is_higher = slopes * rates, (rise > 0)[:, None]
        fall = g - turned
        if parts is not None and len(far := (rise > FAR).nonzero()[0]):
            fresh = _information(parts[far] * rates[far, None])
            H[far] = _refreshed(fresh, step[far], fall[far])
        # A fall into a chasm says nothing of the curvature up here.
        is_fair = rise > -10 * _dot(np.abs(g), np.abs(step))
        H = _updated(H, step, np.where(is_fair[:, None], fall, np.nan))
        shorter = 0.3 * np.minimum(longest, radius) + 1e-12
        radius = np.where(is_higher, np.minimum(2.5 * radius, 5.0), shorter)
        for old, new in ((y, ahead), (g, turned), (values, tried), (gradient, slopes)):
            np.copyto(old, new, where=is_higher)
        np.copyto(loglik, height, where=is_higher[:, 0])
    return ends, widths


def _solved(H: np.ndarray, g: np.ndarray) -> np.ndarray:
    """Zero for a problem whose H is singular, which must not stop the others."""
    try:
        return np.linalg.solve(H, g[..., None])[..., 0]
    except np.linalg.LinAlgError:
        if len(H) == 1:
            return 0.0 * g
        halves = zip(np.array_split(H, 2), np.array_split(g, 2), strict=True)
        return np.concatenate([_solved(*half) for half in halves])

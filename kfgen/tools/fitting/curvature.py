"""The Hessian near a maximum, from differences of the exact gradient."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Evaluation = tuple[float, np.ndarray]
Likelihood = Callable[[np.ndarray], Evaluation | None]
"""The log-likelihood and its gradient, or None where the model is not valid."""

FLATTEST = 1e-6  # eigenvalue of the Hessian, scaled to a unit diagonal
NEGLIGIBLE = 1e-7  # in the log-likelihood


@dataclass(frozen=True)
class Curvature:
    scales: np.ndarray
    """How far each param can move alone before the likelihood notices."""
    stderr: np.ndarray
    at_bound: np.ndarray
    unidentified: np.ndarray
    newton_step: np.ndarray
    expected_gain: float
    """What that step would add to the log-likelihood; inf if this is no maximum."""


def _column(
    likelihood: Likelihood,
    at: np.ndarray,
    gradient: np.ndarray,
    i: int,
    size: float,
    low: float,
    high: float,
) -> np.ndarray:
    """With a step near a thousandth of a standard error, one-sided where it must be."""
    step, column = 1e-4 * size, np.zeros(len(at))
    for _ in range(20):
        ends = []
        for offset in (-step, step):
            moved = at.copy()
            moved[i] += offset
            found = likelihood(moved) if low <= moved[i] <= high else None
            ends.append((at[i], gradient) if found is None else (moved[i], found[1]))
        (left, before), (right, after) = ends
        if left == right:
            step /= 100
            continue
        column = (before - after) / (right - left)
        change = step**2 * abs(column[i])
        untouched = not (gradient[i] or column.any()) and step > 1e-2 * size
        if 1e-12 < change < 1e-3 or untouched:
            break
        step *= min(1e-3 / np.sqrt(change), 1e3) if change else 1e3
    return column


def curvature_at(
    likelihood: Likelihood,
    at: np.ndarray,
    gradient: np.ndarray,
    sizes: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
) -> Curvature:
    """`sizes` are the params' rough magnitudes."""
    count = len(at)
    columns = [
        _column(likelihood, at, gradient, i, sizes[i], low[i], high[i])
        for i in range(count)
    ]
    hessian = 0.5 * (np.array(columns) + np.array(columns).T)
    own = np.abs(hessian.diagonal())
    scales = np.where(own > 0, 1 / np.sqrt(np.where(own > 0, own, 1.0)), sizes)
    room = np.where(gradient < 0, at - low, high - at)
    pressed = (
        (gradient != 0)
        & (room <= 1e-3 * scales)
        & (room * np.abs(gradient).clip(1e-300) < NEGLIGIBLE)
    )
    at_bound = pressed | (
        (own > 0) & (np.minimum(at - low, high - at) <= 1e-9 * scales)
    )
    at_bound &= pressed | (np.abs(gradient) * scales < 1e-4)
    inside = np.flatnonzero(~at_bound)
    values, vectors = np.linalg.eigh(
        (hessian * np.outer(scales, scales))[np.ix_(inside, inside)]
    )
    flat = np.abs(values) < FLATTEST
    inverse = (vectors[:, ~flat] / np.abs(values[~flat])) @ vectors[:, ~flat].T
    slope = (gradient * scales)[inside]
    stderr, unidentified, step = (
        np.full(count, np.nan),
        np.zeros(count, bool),
        np.zeros(count),
    )
    unidentified[inside] = (vectors[:, flat] ** 2).sum(axis=1) > 1e-4
    is_maximum = (values > -FLATTEST).all()
    if is_maximum:
        stderr[inside] = np.sqrt(inverse.diagonal()) * scales[inside]
    step[inside] = inverse @ slope * scales[inside]
    gain = 0.5 * slope @ inverse @ slope + np.sum((slope @ vectors[:, flat]) ** 2)
    stderr[unidentified] = np.nan
    return Curvature(
        scales,
        stderr,
        at_bound,
        unidentified,
        step,
        float(gain) if is_maximum else np.inf,
    )

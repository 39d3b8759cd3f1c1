"""Climbing the likelihood, from a guess that may be far off."""

from dataclasses import dataclass

import numpy as np
import scipy.optimize

from kfgen.tools.fitting.curvature import (
    NEGLIGIBLE,
    Curvature,
    Likelihood,
    curvature_at,
)

MOST_ROUNDS = 12


@dataclass(frozen=True)
class Point:
    values: np.ndarray
    loglik: float
    gradient: np.ndarray


class Search:
    """Keeps the best point that was ever tried, within `low` and `high`."""

    def __init__(
        self,
        likelihood: Likelihood,
        start: Point,
        low: np.ndarray,
        high: np.ndarray,
        readings: int,
    ) -> None:
        self.likelihood, self.best, self.readings = likelihood, start, readings
        self.low, self.high = low.copy(), high
        self.sizes = np.where(start.values == 0, 1.0, np.abs(start.values))

    def tried(self, values: np.ndarray) -> Point | None:
        values = np.clip(values, self.low, self.high)
        found = self.likelihood(values) if np.isfinite(values).all() else None
        if found is None:
            return None
        point = Point(values, *found)
        if point.loglik >= self.best.loglik:
            self.best = point
        return point

    def climb(
        self, scales: np.ndarray, logged: np.ndarray, weight: float, tolerance: float
    ) -> None:
        """L-BFGS-B in units of `scales`, or in logarithms where `logged`."""
        origin = self.best.values

        def encoded(values: np.ndarray) -> np.ndarray:
            return np.where(logged, np.log(values / origin), (values - origin) / scales)

        def cost(place: np.ndarray) -> tuple[float, np.ndarray]:
            values = np.where(logged, origin * np.exp(place), origin + place * scales)
            point, best = self.tried(values), self.best
            if (
                point is None
            ):  # a wall of modest height, from which the line search backs off
                rise = abs(
                    best.gradient @ np.nan_to_num(values - best.values, posinf=0.0)
                )
                return (
                    start - best.loglik + min(rise, 1 / weight)
                ) * weight + 1e-9, np.zeros(len(place))
            slopes = point.gradient * np.where(logged, values, scales)
            return (start - point.loglik) * weight, -slopes * weight

        start = self.best.loglik
        with np.errstate(all="ignore"):
            scipy.optimize.minimize(
                cost,
                np.zeros(len(origin)),
                jac=True,
                method="L-BFGS-B",
                bounds=scipy.optimize.Bounds(encoded(self.low), encoded(self.high)),
                options={
                    "ftol": tolerance,
                    "gtol": 1e-6 * weight,
                    "maxiter": 500,
                    "maxls": 40,
                    "maxcor": 25,
                },
            )

    def run(self, positive: np.ndarray) -> tuple[Curvature, bool]:
        """The curvature at the best point, and whether that is a maximum.

        Logarithms reach a variance that is orders of magnitude away, but are flat near
        zero, so the search ends in the params themselves.
        """
        self.climb(
            self.sizes,
            (self.low >= 0) & (self.best.values > 0),
            1 / self.readings,
            1e-9,
        )
        floor = np.minimum(1e-20 * self.sizes, 1e-10 * self.best.values).clip(1e-300)
        self.low = np.where(positive, np.maximum(self.low, floor), self.low)
        for _ in range(MOST_ROUNDS):
            before = self.best
            sizes = np.maximum(
                np.abs(before.values),
                1e-4 * self.sizes * (np.abs(before.values) < 1e-9 * self.sizes),
            )
            found = curvature_at(
                self.likelihood,
                before.values,
                before.gradient,
                sizes,
                self.low,
                self.high,
            )
            rounding = 1e-13 * abs(before.loglik)
            if found.expected_gain < 0.01 * NEGLIGIBLE + rounding:
                return found, True
            self.tried(before.values + found.newton_step)
            if not 0.5 * found.expected_gain < self.best.loglik - before.loglik < 1e-3:
                self.climb(found.scales, np.zeros(len(sizes), bool), 1.0, 1e-12)
            if self.best.loglik <= before.loglik + rounding:
                self.best = before
                return found, found.expected_gain < 100 * NEGLIGIBLE
        best = self.best
        return curvature_at(
            self.likelihood, best.values, best.gradient, sizes, self.low, self.high
        ), False

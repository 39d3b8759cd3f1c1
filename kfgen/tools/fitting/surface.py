"""The log-likelihood as the search sees it.

A param that the model sees only through its square is searched as that square. The
slope in a standard deviation is zero at zero, whether the likelihood rises from there
or falls. The slope in its square tells which.
"""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kfgen.tools.fitting.limits import Limits

Likelihood = Callable[[np.ndarray], tuple | None]
"""The last three fields of a `Point`, or None where the model is not valid."""

ALMOST_ZERO = 1e-30  # of its size: the least value of a square or a positive param
VANISHED = 1e-20  # of its size: a variance that small is rounding
FIRST_POINTS = 8  # are remembered, for the starts are tried again when they are climbed


def is_finite(values: np.ndarray) -> bool:
    return math.isfinite(sum(values.tolist()))


class Point(NamedTuple):
    values: np.ndarray
    loglik: float
    gradient: np.ndarray
    parts: np.ndarray | None = None
    """The gradient in the params by blocks of rows, if the filter gives that."""


class Surface:
    """A likelihood in a box, which remembers the highest point that was tried."""

    def __init__(
        self,
        likelihood: Likelihood,
        limits: Limits,
        ladder: np.ndarray,
        readings: int,
        ascend: Callable,
    ) -> None:
        """`ladder` has the params' natural sizes for fast, medium and slow dynamics."""
        self.likelihood, self.limits, self.even = likelihood, limits, limits.roles.even
        low, high, self.ascend = limits.low, limits.high, ascend
        self.ladder, self.readings = self.values(ladder), readings
        self.sizes = self.ladder[0]
        self.high = np.where(self.even, np.maximum(-low, high) ** 2, high)
        low = self.values(np.where(self.even, np.clip(0.0, low, high), low))
        floor = ALMOST_ZERO * np.minimum(self.sizes, self.high)
        self.low = np.where((limits.positive | self.even) & (low == 0), floor, low)
        self.one_signed = ((low >= 0) | (self.high <= 0)) & ~limits.roles.offset
        self.highest: Point | None = None
        self.has_squares = bool(self.even.any())
        self.known: dict[bytes, Point] = {}

    def of(self, series: np.ndarray) -> "Surface":
        """With a row for each of these, if the ladder has one for each series."""
        if self.ladder.ndim == 2:
            return self
        own = copy.copy(self)
        own.ladder, own.low = self.ladder[:, series], self.low[series]
        return own

    def values(self, params: np.ndarray) -> np.ndarray:
        return np.where(self.even, params**2, params)

    def params(self, values: np.ndarray) -> np.ndarray:
        """With the positive root, where the bounds allow it."""
        low, high = self.limits.low, self.limits.high
        if not self.has_squares:
            return values
        roots = np.sqrt(np.abs(values))
        roots = np.where((roots > high) & (-low > high), -roots, roots)
        return np.minimum(np.maximum(np.where(self.even, roots, values), low), high)

    def stretch(self, values: np.ndarray) -> np.ndarray:
        """d value / d param."""
        return np.where(self.even, 2 * self.params(values), 1.0)

    def at(self, values: np.ndarray) -> Point | None:
        values = np.minimum(np.maximum(values, self.low), self.high)
        if not (point := self.known.get(values.tobytes())):
            params = self.params(values)
            if not (found := is_finite(params) and self.likelihood(params)):
                return None
            loglik, slopes, parts = found
            if self.has_squares:
                slopes = slopes / np.where(self.even, 2 * params, 1.0)
            if not is_finite(slopes):
                return None
            point = Point(values, loglik, slopes, parts)
            if len(self.known) < FIRST_POINTS:
                self.known[values.tobytes()] = point
        if self.highest is None or point.loglik > self.highest.loglik:
            self.highest = point
        return point

    def vanishing(self, values: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The noises in which the likelihood grows without limit towards zero.

        Each reading that is predicted exactly adds -log(variance) / 2 to it. Where it
        has a limit at zero, its slope in that logarithm is zero there.
        """
        is_free_noise = self.limits.roles.noise & (self.limits.low <= 0)
        is_tiny = np.abs(values) < VANISHED * self.sizes
        return is_free_noise & is_tiny & (values * gradient < -0.1)

    def room(self, values: np.ndarray, direction: np.ndarray) -> float:
        """The multiple of the direction that leads to the side of the box."""
        rooms = (np.where(direction > 0, self.high, self.low) - values) / direction
        return np.minimum.reduce(rooms, initial=math.inf, where=direction != 0)


def bend(start: Point, end: Point) -> float:
    """s' H s for the step s, where H is minus the Hessian."""
    return (start.gradient - end.gradient) @ (end.values - start.values)


def change(start: Point, end: Point) -> float:
    return max(abs(end.loglik - start.loglik), abs(bend(start, end)))


def reach(
    surface: Surface, start: Point, step: np.ndarray, wanted: float
) -> Point | None:
    """The point along a line where the log-likelihood has changed by about so much.

    The step's length is only a first try, and may be wrong by any factor. None if a
    bound or an invalid model comes first, or nothing ever changes.
    """
    limit = min(surface.room(start.values, step), 1e30)
    length, near, far, stride = 1.0, 0.0, math.inf, 10.0
    for attempt in range(25):
        if near >= limit or far < 1.001 * near:
            break
        length = min(length, limit)
        point = surface.at(start.values + length * step)
        size = math.inf if point is None else change(start, point)
        if wanted / 30 <= size <= wanted * 10:
            return point
        near, far = (length, far) if size < wanted else (near, length)
        if point and size > 1e-9 * wanted:
            is_linear = abs(bend(start, point)) < 0.5 * size
            length *= (wanted / size) ** (1.0 if is_linear else 0.5)
        if near and far < math.inf and (attempt > 1 or not near < length < far):
            length = math.sqrt(near * far)
        elif not near < length < far:
            stride = min(stride**2, 1e16)
            length = near * stride or far / stride
    return None

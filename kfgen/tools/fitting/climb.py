"""From a start to the maximum above it: BFGS and Newton's method by turns."""

import math
from typing import NamedTuple

import numpy as np

from kfgen.runtime.api.ascents import Course, Heights
from kfgen.tools.fitting.curvature import Curvature, curvature_at
from kfgen.tools.fitting.surface import Point, Surface, reach

NEGLIGIBLE = 1e-5  # in the log-likelihood
EDGE = 0.01  # the change in it at which a plateau has ended
MOST_ROUNDS = 12
KNEE = 1e-3  # of a param's size: below it, steps are no longer in its logarithm


class Summit(NamedTuple):
    """Where a climb ended."""

    point: Point
    curvature: Curvature
    is_maximum: bool
    """Whether no higher point is known or expected nearby."""


def _point_at(surface: Surface, values: np.ndarray) -> Point:
    """Infinitely low where the model is not valid."""
    return surface.at(values) or Point(values, -math.inf, 0 * values)


def heights_at(surface: Surface, values: np.ndarray) -> Heights:
    """Of one likelihood, at each row of the values."""
    return heights_of(surface, [_point_at(surface, own) for own in values])


def heights_of(surface: Surface, points: list[Point]) -> Heights:
    values, loglik, gradient = map(np.array, list(zip(*points, strict=True))[:3])
    like = next((p.parts for p in points if p.parts is not None), None)
    if like is None or len(like) <= 2 * values.shape[1]:
        return Heights(values, loglik, gradient, None)
    parts = np.array([like if p.parts is None else p.parts for p in points])
    if surface.has_squares:
        parts /= surface.stretch(values)[:, None]
    return Heights(values, loglik, gradient, parts)


def first_scales(surface: Surface, values: np.ndarray) -> tuple[np.ndarray, ...]:
    """The natural sizes near these values, the first steps, and the chart's knees."""
    sizes, ladder = np.abs(values), surface.ladder
    natural = np.clip(sizes, ladder.min(axis=0), ladder.max(axis=0))
    knees = KNEE * np.minimum(np.where(sizes > 0, sizes, KNEE * natural), natural)
    knees += 1e-300
    return natural, np.where(surface.one_signed, np.hypot(sizes, knees), natural), knees


def course_from(
    surface: Surface, values: np.ndarray, units: np.ndarray, knees: np.ndarray
) -> Course:
    """A param of either sign takes first steps of at most its unit."""
    origin = np.where(surface.one_signed, 0.0, values)
    knees = np.where(surface.one_signed, knees, units)
    return Course(origin, knees, surface.low, surface.high, units)


def _quasi_newton(
    surface: Surface,
    start: Point,
    units: np.ndarray,
    knees: np.ndarray,
    tolerance: float,
) -> Point:
    best, course = start, course_from(surface, start.values, units, knees)

    def evaluate(_: np.ndarray, values: np.ndarray) -> Heights:
        nonlocal best
        point = _point_at(surface, values[0])
        best = point if point.loglik > best.loglik else best
        return heights_of(surface, [point])

    surface.ascend(evaluate, heights_of(surface, [start]), course, tolerance)
    return best


def _newton(surface: Surface, point: Point, curvature: Curvature) -> Point:
    """Steps with one Hessian, for as long as it serves."""
    while (gain := curvature.gain(point)) > 1e-13:
        step = curvature.newton_step(point)
        step *= min(1.0, (1 + 1e-9) * surface.room(point.values, step))
        for share in (1.0, 0.3, 0.1, 0.01):
            found = surface.at(point.values + share * step)
            if found and found.loglik > point.loglik:
                break
            # Next to the top, rounding hides the rise long before it spoils the slope.
            if found and gain < NEGLIGIBLE and curvature.gain(found) < 0.1 * gain:
                break
            if gain < 1e-9:
                return point
        else:
            return point
        point = found
        if curvature.gain(point) >= 0.1 * gain:
            break
    return point


def _look_around(surface: Surface, point: Point, curvature: Curvature) -> None:
    """Follow what has no downward curve to its end, in case something lies higher."""
    for direction in curvature.flat + curvature.hollow:
        for way in (direction, -direction):
            reach(surface, point, way, EDGE)


def climb(surface: Surface, point: Point, rival: Summit | None = None) -> Summit:
    """Stops early on reaching the height of a rival that is already known."""
    surface.highest = point
    natural, units, knees = first_scales(surface, point.values)
    point = _quasi_newton(surface, point, units, knees, 2e-7)
    widths = np.where(surface.one_signed, np.hypot(point.values, knees), natural)
    widths *= 3 / np.sqrt(surface.readings)
    for _ in range(MOST_ROUNDS):
        is_known = rival and abs(point.loglik - rival.point.loglik) < 10 * NEGLIGIBLE
        if rival and rival.is_maximum and is_known:
            return rival
        before, found = point, curvature_at(surface, point, widths)
        widths = np.where(np.isnan(found.widths), widths, found.widths)
        gain = math.inf if found.hollow else found.gain(point)
        point = _newton(surface, point, found)
        if point.loglik - before.loglik < 1e-3:
            _look_around(surface, point, found)
        rounding = 0.1 * NEGLIGIBLE + 1e-12 * abs(point.loglik)
        enough = max(point.loglik + rounding, before.loglik + NEGLIGIBLE)
        if surface.highest.loglik > enough:
            point = surface.highest
        elif gain < 0.1 * NEGLIGIBLE:
            return Summit(point, found, True)
        elif gain < 1e-2 and found.gain(point) < 1e-9:
            continue  # only the curvature is left to take at the top
        sizes = np.maximum(np.abs(point.values), natural)
        units = np.where(np.isnan(found.widths), sizes, widths)
        units = np.maximum(units, np.abs(point.values - before.values))
        point = _quasi_newton(surface, point, units, units, 1e-8)
        if point.loglik - before.loglik < 1e-9:
            return Summit(point, found, gain < NEGLIGIBLE)
    return Summit(point, found, False)

"""Climbing from many starts at once, on one likelihood or on one for each series."""

import dataclasses

import numpy as np

from kfgen.runtime.api.ascents import Evaluate, Heights
from kfgen.tools.fitting.climb import course_from, first_scales
from kfgen.tools.fitting.surface import Surface

CLEAR = 3.0  # standard errors from zero
NEAR = 0.6  # of a standard error
ROUGH = 1e-2  # the tolerance of a climb that is only to tell which maximum it nears
NO_WIDTH = 1e-300  # an error that nothing is within; zero is that of a bound


@dataclasses.dataclass(frozen=True)
class Survey:
    """`surface` has a ladder for each series. `evaluate` takes series and values."""

    surface: Surface
    evaluate: Evaluate
    readings: np.ndarray
    """Of each series, less those that its diffuse start takes."""
    scales: np.ndarray
    """The values that can scale all noise at once; none if some noise is fixed."""
    is_rugged: bool = False
    """Whether false maxima are usual, and look like true ones."""

    def in_doubt(self, values: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Whether other starts are worth a try, from a maximum with these errors."""
        is_clear = (np.abs(values) > CLEAR * errors) | self.surface.limits.roles.offset
        return self.is_rugged | ~is_clear.all(axis=-1)

    def ranked(self, series: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """The starts (series, starts, params), the highest first and at its best scale.

        With all variances c times as large, the log-likelihood of n readings is
        -(n log c + S / c) / 2 and a constant, and its slope tells S.
        """
        each = series.repeat(starts.shape[1])
        own = self.surface.of(each)
        values = np.clip(starts.reshape(len(each), -1), own.low, own.high)
        _, loglik, gradient, _ = self.evaluate(each, values)
        n = self.readings[each]
        best = np.fmax(1 + 2 * (values * gradient) @ self.scales / n, 1e-6)
        loglik = loglik + n / 2 * (best - 1 - np.log(best))
        values = np.clip(values * best[:, None] ** self.scales, own.low, own.high)
        order = np.argsort(-loglik.reshape(len(series), -1), axis=1, kind="stable")
        return np.take_along_axis(values.reshape(starts.shape), order[..., None], 1)

    def ascended(
        self,
        series: np.ndarray,
        values: np.ndarray,
        tolerance: float,
        moving: np.ndarray | bool = True,
        widths: np.ndarray | None = None,
    ) -> tuple[Heights, np.ndarray]:
        """As `ascend`. `widths` are those at the end of an earlier climb."""
        own = self.surface.of(series)
        _, units, knees = first_scales(own, values)
        units, knees = (units, knees) if widths is None else (widths, widths)
        course = course_from(own, values, units, knees)
        least, most = (np.where(moving, end, values) for end in (own.low, own.high))
        return own.ascend(
            lambda rows, tried: self.evaluate(series[rows], tried),
            self.evaluate(series, values),
            course._replace(least=least, most=most),
            tolerance,
        )

    def rivals(
        self,
        series: np.ndarray,
        starts: np.ndarray,
        known: Heights,
        errors: np.ndarray,
        is_maximum: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each series' best end of rough climbs, and whether it may beat `known`.

        A climb ends when it is within the errors of the maximum that is known.
        """
        count, own = starts.shape[1], np.zeros(series.max() + 1, int)
        own[series], each = np.arange(len(series)), series.repeat(count)
        errors = np.where(is_maximum[:, None], errors, NO_WIDTH)
        reach = NEAR * np.where(
            errors > 0, errors, 1 / (np.abs(known.gradient) + 1e-300)
        )

        def evaluate(series: np.ndarray, values: np.ndarray) -> Heights:
            found, at = self.evaluate(series, values), own[series]
            is_near = (np.abs(values - known.values[at]) < reach[at]).all(axis=1)
            found.gradient[is_near & (found.loglik < known.loglik[at])] = 0.0
            return found

        merging = dataclasses.replace(self, evaluate=evaluate)
        ends, _ = merging.ascended(each, starts.reshape(len(each), -1), ROUGH)
        best = ends.loglik.reshape(-1, count).argmax(axis=1)
        best += count * np.arange(len(series))
        margin = 10 * ROUGH * ~is_maximum
        return ends.values[best], ends.loglik[best] > known.loglik - margin

"""Climbing from many starts at once, on one likelihood or on one for each series."""

import os
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kfgen.tools.fitting.ascent import Heights, ascend
from kfgen.tools.fitting.climb import chart_about, first_scales
from kfgen.tools.fitting.surface import Surface

CLEAR = float(os.environ.get("CLEAR", 3.0))  # standard errors from zero
RIVALS = int(os.environ.get("RIVALS", 2))
ROUGH = 1e-2  # the tolerance of a climb that is only to tell which maximum it nears


@dataclass(frozen=True)
class Survey:
    """`surface` has a ladder for each series. `evaluate` takes series and values."""

    surface: Surface
    evaluate: Callable[[np.ndarray, np.ndarray], Heights]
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

    def rivals(self, ranked: np.ndarray, best: np.ndarray) -> np.ndarray:
        """All further starts, or else the few that lie farthest from the best."""
        others = ranked[:, 1:]
        if self.is_rugged or others.shape[1] <= RIVALS:
            return others
        apart = np.abs(others - best[:, None]) / (
            np.abs(others) + np.abs(best[:, None])
        )
        order = np.argsort(-np.nan_to_num(apart).sum(axis=2), axis=1)[:, :RIVALS]
        return np.take_along_axis(others, order[..., None], 1)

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
        return ascend(
            lambda rows, tried: self.evaluate(series[rows], tried),
            self.evaluate(series, values),
            units,
            chart_about(own, values, units, knees),
            (np.where(moving, own.low, values), np.where(moving, own.high, values)),
            tolerance,
        )

    def highest(self, series: np.ndarray, starts: np.ndarray) -> Heights:
        """For each series, the best of rough climbs from all its starts."""
        each = series.repeat(count := starts.shape[1])
        ends, _ = self.ascended(each, starts.reshape(len(each), -1), ROUGH)
        best = ends.loglik.reshape(-1, count).argmax(axis=1)
        best += count * np.arange(len(series))
        return Heights(ends.values[best], ends.loglik[best], ends.gradient[best], None)

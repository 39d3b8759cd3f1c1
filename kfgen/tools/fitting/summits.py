"""The maxima of many series' own likelihoods, all sought at once.

It is `climb` for the usual case, a plain peak. Any other series is left to `fit`.
"""

from typing import NamedTuple

import numpy as np

from kfgen.model import AnyModel
from kfgen.runtime.api.ascents import Heights
from kfgen.tools.fitting.climb import NEGLIGIBLE
from kfgen.tools.fitting.coordinates import Coordinates
from kfgen.tools.fitting.curvature import DOUBTFUL
from kfgen.tools.fitting.data import Data, own_magnitudes
from kfgen.tools.fitting.guesses import guesses_for
from kfgen.tools.fitting.roles import scales_of
from kfgen.tools.fitting.sizes import natural_sizes
from kfgen.tools.fitting.starts import natural_starts
from kfgen.tools.fitting.surface import Surface
from kfgen.tools.fitting.survey import ROUGH, Survey
from kfgen.tools.loaded import ascent_of, objectives

PROBE = 1e-4  # of a width, for the differences of the gradient
ROUNDS = 3
WIDEST = 300  # standard error of a scale, over its value; a wider one may be a plateau


class Peaks(NamedTuple):
    """In the search's values. A series that is not `found` has nothing else of use."""

    values: np.ndarray
    loglik: np.ndarray
    gradient: np.ndarray
    covariance: np.ndarray
    at_bound: np.ndarray
    found: np.ndarray

    def take_from(self, other: "Peaks", rows: np.ndarray, chosen: np.ndarray) -> None:
        for own, new in zip(self, other, strict=True):
            own[rows[chosen]] = new[chosen]


class Estimates(NamedTuple):
    params: np.ndarray
    stderr: np.ndarray
    loglik: np.ndarray
    at_bound: np.ndarray
    found: np.ndarray


def _peaks_at(
    survey: Survey, series: np.ndarray, ends: Heights, widths: np.ndarray
) -> Peaks:
    """After one step of Newton's method, with a Hessian from forward differences."""
    (values, loglik, g, _), own = ends, survey.surface.of(series)
    unit, natural = np.eye(count := values.shape[1]), own.ladder.max(axis=0)
    at_bound = np.where(g < 0, values <= own.low, values >= own.high)
    steps = PROBE * np.minimum(widths, np.maximum(np.abs(values), natural))
    steps = np.where(own.high - values < values - own.low, -steps, steps)
    rows, moved = np.nonzero(~at_bound)
    H, sizes = np.zeros((len(series), count, count)), steps[rows, moved, None]
    if len(rows):
        there = survey.evaluate(series[rows], values[rows] + unit[moved] * sizes)
        H[rows, moved] = (g[rows] - there.gradient) / sizes
        H[rows, moved] += 0.0 * there.loglik[:, None]  # NaN where it is not valid
    pairs = ~(at_bound[:, None] | at_bound[..., None])
    H = np.where(pairs, H, unit)
    roots = np.sqrt(H.diagonal(0, 1, 2))
    scaled = H / (roots[:, None] * roots[..., None])
    is_smooth = np.abs(scaled - scaled.swapaxes(1, 2)).max(axis=(1, 2)) < DOUBTFUL
    scaled = np.where(
        is_smooth[:, None, None], (scaled + scaled.swapaxes(1, 2)) / 2, unit
    )
    bends, axes = np.linalg.eigh(scaled)
    inverse = (axes / bends[:, None]) @ axes.swapaxes(1, 2)
    covariance = np.where(pairs, inverse / (roots[:, None] * roots[..., None]), 0.0)
    step = (covariance @ g[..., None])[..., 0]
    is_peak = is_smooth & (bends[:, 0] > DOUBTFUL / 10) & np.isfinite(loglik)
    is_peak &= (step * g).sum(axis=1) < NEGLIGIBLE
    is_peak &= (1 / roots < WIDEST * natural).all(axis=1, where=~at_bound)
    is_peak &= (np.abs(g) * natural > 1e-4).all(axis=1, where=at_bound)
    tried = np.clip(values + np.where(is_peak[:, None], step, 0.0), own.low, own.high)
    last = survey.evaluate(series, tried)
    is_peak &= last.loglik > loglik - 0.1 * NEGLIGIBLE
    values = np.where(is_peak[:, None], tried, values)
    loglik = np.where(is_peak, last.loglik, loglik)
    return Peaks(values, loglik, g, covariance, at_bound, is_peak)


def _climbed(survey: Survey, series: np.ndarray, values: np.ndarray) -> Peaks:
    ends, widths = survey.ascended(series, values, 2e-7)
    peaks, rows = _peaks_at(survey, series, ends, widths), np.arange(len(series))
    for _ in range(ROUNDS - 1):
        left = ~peaks.found[rows] & np.isfinite(peaks.loglik[rows])
        if not len(rows := rows[left]):
            break
        own = series[rows]
        ends, widths = survey.ascended(
            own, peaks.values[rows], 1e-9, True, widths[left]
        )
        again = _peaks_at(survey, own, ends, widths)
        peaks.take_from(again, rows, np.ones(len(rows), bool))
    return peaks


def _searched(survey: Survey, series: np.ndarray, starts: np.ndarray) -> Peaks:
    ranked = survey.ranked(series, starts)
    peaks = _climbed(survey, series, ranked[:, 0])
    errors = np.sqrt(peaks.covariance.diagonal(0, 1, 2))
    doubted = survey.in_doubt(peaks.values, np.where(peaks.at_bound, np.inf, errors))
    if ranked.shape[1] > 1 and len(rows := np.flatnonzero(doubted | ~peaks.found)):
        known = Heights(
            peaks.values[rows], peaks.loglik[rows], peaks.gradient[rows], None
        )
        ends, is_rival = survey.rivals(
            series[rows], ranked[rows, 1:], known, errors[rows], peaks.found[rows]
        )
        if len(rows := rows[is_rival]):
            other = _climbed(survey, series[rows], ends[is_rival])
            needed = np.where(other.found, -NEGLIGIBLE, NEGLIGIBLE)
            peaks.take_from(other, rows, other.loglik - peaks.loglik[rows] > needed)
    return peaks


def estimates_of(
    model: AnyModel,
    data: Data,
    coordinates: Coordinates,
    burn: int,
    threads: int | None,
) -> Estimates | None:
    """None if the model needs more than a reverse pass, has gates, or nothing free."""
    limits, batch = coordinates.limits, data.batch
    if data.module.MODEL.gated or not limits.names:
        return None
    each = objectives(data.module, batch, limits.indexes, data.options, burn, threads)
    if each is None:
        return None
    doubted, counts = np.zeros(batch.series, bool), data.counts(burn)

    def evaluate(series: np.ndarray, values: np.ndarray) -> Heights:
        params, J = surface.params(values), None
        if not coordinates.is_plain:
            params, J = coordinates.params(params)
        totals = each.totals(series, params)
        parts = totals.take(3 + each.free, 2)
        parts = parts if J is None else parts @ J
        if surface.has_squares:
            parts /= surface.stretch(values)[:, None]
        loglik, doubt, failed = totals[:, 0, :3].T
        slopes = np.einsum("ibp->ip", parts)
        is_valid = (failed == 0) & np.isfinite(loglik + doubt + slopes.sum(axis=1))
        if coordinates.guarded:
            fixed = batch.params[series % len(batch.params)]
            is_valid &= coordinates.allows(params, fixed)
        doubted[series], slopes[~is_valid] = doubt > 0, 0.0
        return Heights(values, np.where(is_valid, loglik, -np.inf), slopes, parts)

    is_rugged, ascend = False, ascent_of(data.module)
    if model._blocks:
        starts, sizes, is_rugged = guesses_for(model, data, coordinates)
        surface = Surface(lambda _: None, limits, sizes[None], batch.rows, ascend)
    else:
        ladder = [
            natural_sizes(model, m, limits.indexes, own)
            for m, own in own_magnitudes(data)
        ]
        surface = Surface(lambda _: None, limits, np.array(ladder), batch.rows, ascend)
        guess = batch.params[:, limits.indexes].clip(limits.low, limits.high)
        guess = surface.values(np.broadcast_to(guess, ladder[0].shape))
        naturals = natural_starts(surface, guess)
        mixed = np.where(limits.roles.noise, naturals[0], guess)
        starts = np.stack([guess, mixed, *naturals], axis=1)
    scales = scales_of(model, limits.names)
    survey = Survey(surface, evaluate, counts, scales, is_rugged)
    series = np.arange(batch.series)
    if not model._blocks and limits.roles.offset.any():  # as in `with_offsets`
        flat = starts.reshape(-1, starts.shape[2])
        ends = survey.ascended(
            series.repeat(starts.shape[1]), flat, ROUGH, limits.roles.offset
        )
        starts = ends[0].values.reshape(starts.shape)
    values, loglik, g, covariance, at_bound, found = _searched(survey, series, starts)
    found &= ~surface.vanishing(values, g).any(axis=1)
    params, J = coordinates.params(surface.params(values))
    stderr = np.sqrt(np.einsum("nij,nij->ni", J @ covariance, J))
    stderr /= np.abs(surface.stretch(values))
    at_bound = coordinates.spread(at_bound | coordinates.on_circle(values))
    stderr[at_bound] = np.nan
    return Estimates(params, stderr, loglik, at_bound, found & ~doubted & (counts > 0))

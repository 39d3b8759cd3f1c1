"""The search for the maximum: climbs from several starts, until one is convincing."""

import numpy as np

from kfgen.tools.fitting.climb import NEGLIGIBLE, Summit, climb, heights_of
from kfgen.tools.fitting.starts import starts, with_offsets
from kfgen.tools.fitting.surface import Surface
from kfgen.tools.fitting.survey import NO_WIDTH, Survey


def _is_near(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.abs(values - others) <= 0.5 * np.maximum(np.abs(values), np.abs(others))


def _height(summit: Summit) -> float:
    """Of two that are equally high, one that is known to be a maximum wins."""
    return summit.point.loglik + 2 * NEGLIGIBLE * summit.is_maximum


def search(surface: Surface, guess: np.ndarray) -> Summit | None:
    """None if the model is valid at no start."""
    places, least = starts(surface, guess)
    best: Summit | None = None
    is_convincing = False
    tried, roles = list[np.ndarray](), surface.limits.roles
    offset = roles.offset & (not roles.is_mixture)  # which is soon solved for
    for count, values in enumerate(places):
        if count >= least and is_convincing:
            break
        if any((_is_near(values, old) | offset).all() for old in tried):
            continue
        if not (start := with_offsets(surface, values)):
            continue
        tried.append(values)
        summit = climb(surface, start, best)
        is_confirmed = summit is best
        if best is None or _height(summit) > _height(best) + NEGLIGIBLE:
            best = summit
        # A plateau or a bound is where a climb from a poor start ends too.
        is_peak = best.is_maximum and not best.curvature.flat
        is_inside = not best.curvature.at_bound.any()
        is_convincing = is_peak and (is_confirmed or is_inside)
    return best


def search_series(survey: Survey, starts: np.ndarray) -> Summit | None:
    """For a model of `kfgen.series`, whose starts (1, starts, params) are all fair."""
    surface, one = survey.surface, np.zeros(1, int)
    # With one variance, the guess from the data's autocorrelations is the one to beat.
    is_plain = survey.scales.sum() == 1 and not survey.is_rugged
    start = surface.at(survey.ranked(one, starts[:, :1])[0, 0]) if is_plain else None
    ranked = None
    if not start:
        ranked = survey.ranked(one, starts)
        if not (start := surface.at(ranked[0, 0])):
            return None
    best = climb(surface, start)
    values, curvature = best.point.values, best.curvature
    errors = np.hypot.reduce(curvature.axes, axis=1, initial=0.0)
    is_peak = best.is_maximum and not (curvature.flat or curvature.at_bound.any())
    if starts.shape[1] == 1 or (is_peak and not survey.in_doubt(values, errors)):
        return best
    known, is_maximum = heights_of(surface, [best.point]), np.array([best.is_maximum])
    errors = np.full_like(errors, NO_WIDTH) if curvature.flat else errors
    others = survey.ranked(one, starts[:, 1:]) if ranked is None else ranked[:, 1:]
    ends, is_rival = survey.rivals(one, others, known, errors[None], is_maximum)
    if not is_rival[0]:
        return best
    return max(best, climb(surface, surface.at(ends[0]) or start, best), key=_height)

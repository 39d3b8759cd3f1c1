"""statsmodels, through its low-level classes, told to keep only what is compared."""

from typing import Any

import numpy as np
from statsmodels.tsa.statespace import kalman_filter as filtering
from statsmodels.tsa.statespace import kalman_smoother as smoothing

from benchmarks.contest import Answer, Entry
from benchmarks.problems import Problem
from benchmarks.settings import Size

FILTERS = {
    "conventional": filtering.FILTER_CONVENTIONAL,
    "univariate": filtering.FILTER_UNIVARIATE,
}
SMOOTHERS = {
    "conventional": (filtering.FILTER_CONVENTIONAL, smoothing.SMOOTH_CONVENTIONAL),
    "alternative": (filtering.FILTER_CONVENTIONAL, smoothing.SMOOTH_ALTERNATIVE),
    "univariate": (filtering.FILTER_UNIVARIATE, smoothing.SMOOTH_UNIVARIATE),
}
UNWANTED = (
    filtering.MEMORY_NO_FORECAST
    | filtering.MEMORY_NO_PREDICTED
    | filtering.MEMORY_NO_GAIN
    | filtering.MEMORY_NO_SMOOTHING
    | filtering.MEMORY_NO_STD_FORECAST
)


def _bound(kind: type, problem: Problem, **options: int) -> Any:
    F, H, Q, R = problem.linear()
    if np.isnan(problem.z).any():  # else it may stop updating P, as by default
        options["tolerance"] = 0
    peer = kind(len(R), len(F), **options)
    peer.bind(problem.z.copy())
    peer["transition"], peer["design"], peer["selection"] = F, H, np.eye(len(F))
    peer["state_cov"], peer["obs_cov"] = Q, R
    peer.initialize_known(*problem.first_prior())
    return peer


def _filtered(result: Any) -> Answer:
    return Answer(result.filtered_state.T, result.filtered_state_cov.T, result.llf)


def _smoothed(result: Any) -> Answer:
    return Answer(result.smoothed_state.T, result.smoothed_state_cov.T, result.llf)


def filter(problem: Problem, size: Size) -> list[Entry]:
    entries = []
    for name, method in FILTERS.items():
        options = {"filter_method": method, "conserve_memory": UNWANTED}
        peer = _bound(filtering.KalmanFilter, problem, **options)
        entries.append(Entry(peer.filter, len(problem.z), _filtered, name))
    return entries


def smooth(problem: Problem, size: Size) -> list[Entry]:
    entries = []
    for name, (forwards, backwards) in SMOOTHERS.items():
        peer = _bound(
            smoothing.KalmanSmoother,
            problem,
            filter_method=forwards,
            smooth_method=backwards,
            smoother_output=smoothing.SMOOTHER_STATE | smoothing.SMOOTHER_STATE_COV,
        )
        entries.append(Entry(peer.smooth, len(problem.z), _smoothed, name))
    return entries

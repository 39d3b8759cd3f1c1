"""simdkalman, which vectorises numpy over series."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from simdkalman import KalmanFilter

from benchmarks.contest import Answer, Entry
from benchmarks.problems import Problem
from benchmarks.settings import Size


def _call(problem: Problem, z: np.ndarray, **options: bool) -> Callable[[], Any]:
    F, H, Q, R = problem.linear()
    compute = KalmanFilter(F, Q, H, R).compute
    options |= {"filtered": True, "smoothed": False, "observations": False}
    return functools.partial(compute, z, 0, *problem.first_prior(), **options)


def filter(problem: Problem, size: Size) -> list[Entry]:
    z = problem.z[: size.python_rows]

    def read(result: Any) -> Answer:
        states = result.filtered.states
        left_out = 0.5 * math.log(math.tau) * np.isfinite(z).sum()
        loglik = result.log_likelihood[0] - left_out
        return Answer(states.mean[0], states.cov[0], loglik)

    return [Entry(_call(problem, z[None], log_likelihood=True), len(z), read)]


def filter_many(problem: Problem, size: Size) -> list[Entry]:
    call = _call(problem, problem.z, covariances=False)
    steps = math.prod(problem.z.shape[:2])
    return [Entry(call, steps, lambda result: Answer(result.filtered.states.mean))]

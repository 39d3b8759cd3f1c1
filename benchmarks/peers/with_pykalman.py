"""pykalman. It is spared the likelihood, which would take it a second pass."""

import numpy as np
from pykalman import KalmanFilter

from benchmarks.contest import Entry
from benchmarks.problems import Problem
from benchmarks.settings import Size


def filter(problem: Problem, size: Size) -> list[Entry]:
    x, P = problem.first_prior()
    peer = KalmanFilter(
        *problem.linear(), initial_state_mean=x, initial_state_covariance=P
    )
    z = np.ma.masked_invalid(problem.z[: size.python_rows])
    return [Entry(lambda: peer.filter(z), len(z), setting="no likelihood")]

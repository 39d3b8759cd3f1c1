"""The generic numba matrix filter."""

import functools

import numpy as np

from benchmarks.contest import Entry
from benchmarks.peers import numba_filter
from benchmarks.problems import Problem
from benchmarks.settings import Size


def arguments(problem: Problem) -> tuple[str, list[np.ndarray]]:
    """The function of `numba_filter` that solves the problem, and what it takes."""
    arrays = [problem.z, problem.x0, problem.P0]
    if problem.matrices is None:
        return "extended", arrays
    return "linear", [*arrays, *map(np.ascontiguousarray, problem.linear())]


def filter(problem: Problem, size: Size) -> list[Entry]:
    name, arrays = arguments(problem)
    call = functools.partial(getattr(numba_filter, name), *arrays)
    return [Entry(call, len(problem.z))]

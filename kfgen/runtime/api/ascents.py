"""API: climbing many likelihoods at once, for `kfgen.fit` and `kfgen.fit_many`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kfgen.runtime.host.jit import Kernel, compiled
from kfgen.runtime.kernels.ascent import (
    AHEAD,
    GRADIENT,
    HEIGHT,
    TOLERANCE,
    TRIED,
    VALUES,
    WIDTHS,
    ascent_kernel,
)
from kfgen.runtime.spec import Spec

ASCENTS: dict[int, Kernel] = {}


class Heights(NamedTuple):
    """With a row for each problem. The log-likelihood is -inf where it is not valid."""

    values: np.ndarray
    loglik: np.ndarray
    gradient: np.ndarray
    parts: np.ndarray | None
    """Of the gradient, by blocks of rows: (problems, blocks, params)."""


class Course(NamedTuple):
    """The chart, the box and the first steps, for each problem or for all."""

    origin: np.ndarray
    knees: np.ndarray
    least: np.ndarray
    most: np.ndarray
    units: np.ndarray


Evaluate = Callable[[np.ndarray, np.ndarray], Heights]


def ascend(
    spec: Spec, evaluate: Evaluate, found: Heights, course: Course, tolerance: float
) -> tuple[Heights, np.ndarray]:
    """From what was `found` at the starts, to the ends and the widths there.

    `evaluate` takes the numbers of the problems that go on, and their values.
    """
    count, size = found.values.shape
    vectors, scalars = np.zeros((count, 1, AHEAD + 1, size)), np.zeros((count, 1, 4))
    for i, given in enumerate((*course, found.values)):
        vectors[:, 0, i] = given
    H, rows = np.zeros((count, 1, size, size)), np.arange(count)
    scalars[..., TOLERANCE], tried = tolerance, vectors[:, 0, TRIED]
    for left in range(60 + 6 * size, -1, -1):
        parts = np.empty((len(rows), 0, size)) if found.parts is None else found.parts
        news = found.loglik, found.gradient[:, None], parts
        arrays = rows, *map(np.ascontiguousarray, news), vectors, scalars, H
        if size not in ASCENTS:
            ASCENTS[size] = compiled(spec, ascent_kernel, "ascent", arrays)
        ASCENTS[size](arrays)
        if not (left and len(rows := rows[rows >= 0])):
            break
        found = evaluate(rows, tried[rows])
    values, gradient, widths = (vectors[:, 0, i] for i in (VALUES, GRADIENT, WIDTHS))
    return Heights(values, scalars[:, 0, HEIGHT], gradient, None), widths

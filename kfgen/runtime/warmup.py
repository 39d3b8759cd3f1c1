"""Compiling ahead of time."""

import contextlib
import warnings
from typing import Any

import numpy as np

from kfgen.runtime.api import filter, filter_many
from kfgen.runtime.errors import FilterError
from kfgen.runtime.live import Filter
from kfgen.runtime.slots import MODEL


def warmup() -> None:
    """Compile `filter`, `filter_many` and `Filter`, or load them from the cache.

    Any other function, or another choice of `keep`, compiles when it is first called.
    """
    z = np.full((1024, 2, len(MODEL.measurements)), np.nan)
    u = np.ones((2, len(MODEL.inputs))) if MODEL.inputs else None
    clocks: list[dict[str, Any]] = [{}]
    if "dt" in MODEL.uses["model"]:
        clocks = [{"dt": MODEL.dt or 1.0}, {"dt": np.full(2, MODEL.dt or 1.0)}]
    # The default start may be one at which the model fails; it is compiled by then.
    for clock in clocks:
        with contextlib.suppress(FilterError, ValueError):
            filter(z[0], u=u, **clock)
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
        for some in (z[:2], z):  # the latter are enough to share a covariance
            filter_many(some, u=u, **clocks[0])
        Filter()

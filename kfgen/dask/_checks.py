"""Refusing bad arguments before anything is computed."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from kfgen.dask._chunks import Arrays, Call, blamed, keywords
from kfgen.runtime.host.arguments import as_params
from kfgen.tools.loaded import run_many, says_stationary, starts_stationary


def empty_results(call: Call, each: Arrays) -> dict[str, np.ndarray]:
    """Check the shared arguments, and give the results of no series."""
    return _check_known(call, each, {})


def check_values(call: Call, each: Arrays, ends: Sequence[int]) -> None:
    """Check the arguments by series that are in memory, a chunk at a time."""
    known = {key: a for key, a in each.items() if isinstance(a, np.ndarray)}
    check = functools.partial(_check_known, call, each)
    for first, stop in itertools.pairwise(ends) if known else ():
        part = {key: array[first:stop] for key, array in known.items()}
        try:
            if stop > first:
                check(part)
        except ValueError as error:
            raise blamed(error, check, part, first) from None


def _check_known(call: Call, each: Arrays, known: Arrays) -> dict[str, np.ndarray]:
    """Rehearse the call with harmless values for those of `each` that are not known."""
    module, rows = call.module, each["z"].shape[1]
    n, m = len(module.ERRORS), len(module.MEASUREMENTS)
    series = len(next(iter(known.values()))) if known else 1
    options, unknown = keywords(call.shared, known), each.keys() - known.keys()

    if "z" in unknown:
        options["z"] = np.full((series, rows, m), np.nan, module.MODEL.dtype)
    if "u" in unknown:
        options["u"] = np.full((rows, len(module.INPUTS)), 0.5)  # a valid rotation
    if "dt" in unknown:
        options["dt"] = module.MODEL.dt or 1.0
    if "t" in unknown:
        options["t"], options["t0"] = np.zeros(rows), None
    if "x0" in unknown:
        options["x0"] = 0.0
    if "P0" in unknown:
        options["P0"] = 1.0
    if any(isinstance(key, tuple) for key in unknown):
        as_params(module.MODEL, options["params"], series)
        options["params"] = None  # some may be valid only together with the others

    # Solving for each series is slow, and is left to the workers.
    if each.keys() - {"z", "x0", "P0"}:
        gain = options.get("gain")
        for name, plain in (("x0", 0.0), ("P0", 1.0)):
            given = options.get(name)
            if says_stationary(given) or (given is None and starts_stationary(module)):
                options[name] = plain
        if isinstance(gain, str) and gain == "steady":
            options["gain"] = np.zeros((n, module.MODEL.reading_space.errors))
    return run_many(module, call.function, options, rehearse=True)

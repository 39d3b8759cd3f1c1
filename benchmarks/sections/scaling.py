"""What ten times the rows, series or sensors cost, in time and in memory."""

import functools
import math
import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np

import kfgen
from benchmarks import goals, problems
from benchmarks.contest import Record, compared
from benchmarks.settings import Settings
from kfgen.building import import_text
from kfgen.compiler import compile_model
from kfgen.tools.timing import take_turns

Call = Callable[[], Any]
PYTHON_OBJECTS = 4096  # bytes by which two like calls may differ


def _jobs(settings: Settings) -> Iterator[tuple[str, Call, Call]]:
    """Each with a call, and one ten times as large; both warmed up."""
    size = settings.size
    for name in settings.models_among("cv4", "dense12"):
        module = problems.built(name).module
        long = problems.one_series(name, 10 * size.rows).z
        jobs = {"filter": (module.filter, long)}
        if name == "cv4":
            wide = problems.many_series(name, 10 * size.series, size.rows_a_series).z
            many = functools.partial(module.filter_many, keep=(), threads=1)
            jobs |= {"smooth": (module.smooth, long), "filter_many": (many, wide)}
        for work, (function, z) in jobs.items():
            calls = [functools.partial(function, a) for a in (z[: len(z) // 10], z)]
            for call in calls:
                call()
            yield f"{name}, {work}", *calls


def _sensor_job(count: int, settings: Settings) -> Call:
    rng = np.random.default_rng(0)
    H, z = rng.normal(size=(count, 3)), rng.normal(size=(settings.size.rows, count))
    model = kfgen.Model.linear("sensors", F=np.eye(3), H=H, Q=1, R=1)
    text = compile_model(model, "information", lowering="looped").text
    call = functools.partial(import_text(text, model.name).filter, z)
    call()
    return call


def time_scaling(settings: Settings) -> Iterator[Record]:
    sensors = (_sensor_job(count, settings) for count in (20, 200))
    jobs = [*_jobs(settings), ("information form, 3 states, 200 sensors", *sensors)]
    for case, small, large in jobs:
        seconds = take_turns({"large": large, "small": small}, settings.size.rounds)
        rival = "a tenth of the work"
        yield compared(case, rival, *seconds.values(), goals.TEN_TIMES_THE_WORK)


def _footprint(call: Any) -> dict[str, int]:
    # tracemalloc sees only what comes from numpy, so nothing may be mapped for reuse.
    with mock.patch.dict(call.func.__globals__, FEWEST_REUSED=math.inf):
        tracemalloc.start()
        try:
            estimate = call()
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    results = sum(a.nbytes for a in vars(estimate).values() if type(a) is np.ndarray)
    return {"results": results, "extra": peak - results}


def memory(settings: Settings) -> Iterator[Record]:
    """The peak beyond the results."""
    for case, *calls in _jobs(settings):
        small, large = map(_footprint, calls)
        met = large["extra"] <= small["extra"] + PYTHON_OBJECTS
        yield {"case": case, "small": small, "large": large, "met": met}

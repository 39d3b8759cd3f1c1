"""What ten times the rows or the series costs, in time and in memory."""

import functools
import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numba.core.runtime import _nrt_python as numba_runtime

from benchmarks import goals, problems
from benchmarks.contest import Record, compared
from benchmarks.settings import Settings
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


def time_scaling(settings: Settings) -> Iterator[Record]:
    for case, small, large in _jobs(settings):
        seconds = take_turns({"large": large, "small": small}, settings.size.rounds)
        rival = "a tenth of the work"
        yield compared(case, rival, *seconds.values(), goals.TEN_TIMES_THE_WORK)


def _footprint(call: Call) -> dict[str, int]:
    numba_runtime.memsys_enable_stats()
    before = numba_runtime.memsys_get_stats_alloc()
    tracemalloc.start()
    try:
        estimate = call()
        peak = tracemalloc.get_traced_memory()[1]
        allocations = numba_runtime.memsys_get_stats_alloc() - before
    finally:
        tracemalloc.stop()
        numba_runtime.memsys_disable_stats()
    results = sum(a.nbytes for a in vars(estimate).values() if type(a) is np.ndarray)
    return {"results": results, "extra": peak - results, "allocations": allocations}


def memory(settings: Settings) -> Iterator[Record]:
    """The peak beyond the results, and the allocations in compiled code."""
    for case, *calls in _jobs(settings):
        small, large = map(_footprint, calls)
        met = (
            large["extra"] <= small["extra"] + PYTHON_OBJECTS
            and large["allocations"] <= small["allocations"]
        )
        yield {"case": case, "small": small, "large": large, "met": met}

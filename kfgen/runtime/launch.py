"""Running a job's kernel, on several threads if that pays."""

import functools
import itertools
import os
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from kfgen.runtime.allocation import allocated
from kfgen.runtime.jit import compiled
from kfgen.runtime.packing import carried_by, size_of
from kfgen.runtime.series import Job, series_kernel
from kfgen.runtime.slots import MODEL
from kfgen.runtime.tracer import OUT_OF_BOUNDS, OUT_OF_MEMORY
from kfgen.symbolic.algorithms.ops import Machine, running_on

KERNELS: dict[Any, Callable[[tuple[Any, ...]], int]] = {}
OPERATIONS_A_THREAD = 3e6  # less is done before a thread has started
OPERATIONS_UNWATCHED = 3e8  # more runs beside the main thread, which sees Ctrl-C


def check_status(status: int) -> None:
    if status == OUT_OF_MEMORY:
        raise MemoryError("no memory is left for the filter's matrices")
    if status == OUT_OF_BOUNDS:
        raise IndexError("a kernel went out of bounds; this is a fault in kfgen")


@functools.cache
def belief_size(scheme: str) -> int:
    chosen = MODEL.schemes[scheme]
    with running_on(Machine()):
        return sum(
            map(size_of, carried_by([chosen.belief(len(MODEL.states), chosen.blocks)]))
        )


def carry_size() -> int:
    """How many numbers the coupling of correlated noise carries."""
    return MODEL.noises * (1 + len(MODEL.states) + MODEL.noises)


class Extent(NamedTuple):
    """What a task needs beside its arrays."""

    number: int = 0  # passed on to it
    tape_rows: int = 0
    passes: int = 1  # over each row
    tape_width: int | None = None  # if not that of a whole belief


def new_tape(job: Job, extent: Extent) -> np.ndarray:
    if not extent.tape_rows:
        return np.empty((0, 0, job.lanes), MODEL.dtype)
    whole = belief_size(job.scheme) + carry_size()
    width = whole if extent.tape_width is None else extent.tape_width
    shape = (extent.tape_rows, width, job.lanes)
    return allocated("the smoother's record", shape, MODEL.dtype)


def launch(
    job: Job,
    arrays: tuple[np.ndarray, ...],
    series: int,
    rows: int,
    extent: Extent,
    threads: int | None,
) -> None:
    """Fill the job's results."""
    control = np.array([0, 0, series, rows, extent.number], np.int64)
    tape = new_tape(job, extent)
    kernel = KERNELS.get(job)
    if kernel is None:
        body = functools.partial(series_kernel, job)
        kernel = KERNELS[job] = compiled(
            body, job.label, (control, tape, *arrays), lanes=job.lanes
        )
    work = MODEL.operations * series * rows * extent.passes
    if threads is None:
        cores = (
            len(os.sched_getaffinity(0))
            if hasattr(os, "sched_getaffinity")
            else os.cpu_count()
        )
        threads = max(1, min(cores or 1, int(work / OPERATIONS_A_THREAD)))
    batches = -(-series // job.lanes)
    threads = min(threads, batches)
    watched = work > OPERATIONS_UNWATCHED or MODEL.groups[0].continuous
    if threads == 1 and not watched:
        check_status(kernel((control, tape, *arrays)))
        return
    ends = [min(series, batches * i // threads * job.lanes) for i in range(threads + 1)]
    calls = [
        (
            np.array([0, first, stop, rows, extent.number], np.int64),
            new_tape(job, extent) if first else tape,
            *arrays,
        )
        for first, stop in itertools.pairwise(ends)
    ]
    run_on_threads(kernel, calls, watched)


def run_on_threads(
    kernel: Callable[[Any], int], calls: list[Any], watched: bool
) -> None:
    """Plain threads, as numba's own pools do not survive a fork."""
    errors: list[Exception] = []

    def work(call: Any) -> None:
        try:
            check_status(kernel(call))
        except Exception as error:  # noqa: BLE001 (raised again below)
            errors.append(error)

    own = 0 if watched else 1  # a short job's first share is done right here
    workers = [threading.Thread(target=work, args=(call,)) for call in calls[own:]]
    try:
        for worker in workers:
            worker.start()
        for call in calls[:own]:
            work(call)
        for worker in workers:
            while worker.is_alive():
                worker.join(0.1)  # an endless wait is deaf to Ctrl-C on Windows
    finally:
        for control, *_ in calls:
            control[0] = 1
    if errors:
        raise errors[0]

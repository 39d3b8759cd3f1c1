"""Host: running a job's kernel, on several threads if that pays."""

import functools
import itertools
import os
import threading
from typing import NamedTuple

import numpy as np

from kfgen.machines.llvm.tracer import OUT_OF_BOUNDS, OUT_OF_MEMORY
from kfgen.runtime.host.allocation import allocated
from kfgen.runtime.host.jit import Kernel, compiled
from kfgen.runtime.kernels.series import Control, Job, series_kernel
from kfgen.runtime.step.packing import carry_size, state_size

KERNELS: dict[object, Kernel] = {}
OPERATIONS_A_THREAD = 3e6  # less is done before a thread has started
OPERATIONS_UNWATCHED = 3e8  # more runs beside the main thread, which sees Ctrl-C


def check_status(status: int) -> None:
    if status == OUT_OF_MEMORY:
        raise MemoryError("no memory is left for the filter's matrices")
    if status == OUT_OF_BOUNDS:
        raise IndexError("a kernel went out of bounds; this is a fault in kfgen")


class Extent(NamedTuple):
    """What a task needs beside its arrays."""

    number: int = 0  # passed on to it
    tape_rows: int = 0
    passes: int = 1  # over each row
    tape_width: int | None = None  # if not that of a whole state


def new_tape(job: Job, extent: Extent) -> np.ndarray:
    spec = job.spec
    if not extent.tape_rows:
        return np.empty((0, 0, job.lanes), spec.dtype)
    whole = state_size(spec, job.scheme) + carry_size(spec)
    whole += state_size(spec, job.opening) if job.opening else 0
    width = whole if extent.tape_width is None else extent.tape_width
    shape = (extent.tape_rows, width, job.lanes)
    return allocated("the smoother's record", shape, spec.dtype)


def launch(
    job: Job,
    arrays: tuple[np.ndarray, ...],
    series: int,
    rows: int,
    extent: Extent,
    threads: int | None,
) -> None:
    """Fill the job's results."""
    control = np.array(Control(0, 0, series, rows, extent.number), np.int64)
    spec, tape = job.spec, new_tape(job, extent)
    kernel = KERNELS.get(job)
    if kernel is None:
        body = functools.partial(series_kernel, job)
        kernel = KERNELS[job] = compiled(
            spec, body, job.label, (control, tape, *arrays), lanes=job.lanes
        )
    work = spec.operations * series * rows * extent.passes
    if threads is None:
        cores = (
            len(os.sched_getaffinity(0))
            if hasattr(os, "sched_getaffinity")
            else os.cpu_count()
        )
        threads = max(1, min(cores or 1, int(work / OPERATIONS_A_THREAD)))
    batches = -(-series // job.lanes)
    threads = min(threads, batches)
    watched = work > OPERATIONS_UNWATCHED or bool(spec.flow)
    if threads == 1 and not watched:
        check_status(kernel((control, tape, *arrays)))
        return
    ends = [min(series, batches * i // threads * job.lanes) for i in range(threads + 1)]
    calls = [
        (
            np.array(Control(0, first, stop, rows, extent.number), np.int64),
            new_tape(job, extent) if first else tape,
            *arrays,
        )
        for first, stop in itertools.pairwise(ends)
    ]
    run_on_threads(kernel, calls, watched)


def run_on_threads(kernel: Kernel, calls: list[tuple], watched: bool) -> None:
    """Plain threads, as numba's own pools do not survive a fork."""
    errors: list[Exception] = []

    def work(call: tuple) -> None:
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
            control[Control._fields.index("cancelled")] = 1
    if errors:
        raise errors[0]

"""Host: running a job's kernel, on several threads if that pays."""

import functools
import itertools
import math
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
LONGEST_TAPE = 2**21  # numbers; beyond it, a second pass is worth the memory saved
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


def in_pieces(rows: int, width: int, longest: int = LONGEST_TAPE) -> Extent:
    """A tape for all rows, or for a piece and the start of each."""
    length = max(1, rows) if rows * width <= longest else math.isqrt(rows)
    return Extent(length, length + rows // length, 5)


def new_tape(job: Job, extent: Extent) -> np.ndarray:
    spec = job.spec
    if not extent.tape_rows:
        return np.empty((0, 0, job.lanes), spec.dtype)
    whole = state_size(spec, job.scheme) + carry_size(spec)
    whole += state_size(spec, job.opening) if job.opening else 0
    width = whole if extent.tape_width is None else extent.tape_width
    shape = (extent.tape_rows, width, job.lanes)
    return allocated("the smoother's record", shape, spec.dtype)


class Launch:
    """A job's kernel with its arrays. Each call fills the results among them."""

    def __init__(
        self,
        job: Job,
        arrays: tuple[np.ndarray, ...],
        series: int,
        rows: int,
        extent: Extent,
        threads: int | None,
    ) -> None:
        spec, batches = job.spec, -(-series // job.lanes)
        work = spec.operations * series * rows * extent.passes
        if threads is None:
            affinity = getattr(os, "sched_getaffinity", None)
            cores = len(affinity(0)) if affinity else os.cpu_count()
            threads = max(1, min(cores or 1, int(work / OPERATIONS_A_THREAD)))
        threads = min(threads, batches)
        self.is_watched = work > OPERATIONS_UNWATCHED or bool(spec.flow)
        ends = (
            min(series, batches * i // threads * job.lanes) for i in range(threads + 1)
        )
        controls = [
            Control(0, *pair, rows, extent.number) for pair in itertools.pairwise(ends)
        ]
        self.calls = [
            (np.array(c, np.int64), new_tape(job, extent), *arrays) for c in controls
        ]
        if job not in KERNELS:
            body = functools.partial(series_kernel, job)
            KERNELS[job] = compiled(
                spec, body, job.label, self.calls[0], lanes=job.lanes
            )
        self.kernel = KERNELS[job]

    def __call__(self) -> None:
        if self.is_watched or len(self.calls) > 1:
            calls = [(control.copy(), *rest) for control, *rest in self.calls]
            run_on_threads(self.kernel, calls, self.is_watched)
        else:
            check_status(self.kernel(self.calls[0]))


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

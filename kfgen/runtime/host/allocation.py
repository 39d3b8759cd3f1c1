"""Host: memory for results.

Fresh pages can cost more than the filter that fills them, and malloc keeps no large
block for reuse. So large results that are dropped are kept here for the next call, but
marked so that the system takes them back whenever it is short.
"""

import contextlib
import math
import mmap
import weakref

import numpy as np
from numpy.typing import DTypeLike

HUGE_PAGE = 2**21
FEWEST_REUSED, MOST_SPARE = 2**24, 2**28  # bytes
SPARE: list[mmap.mmap] = []


def advise(block: mmap.mmap, advice: str) -> bool:
    """Whether this system took the advice."""
    try:
        block.madvise(getattr(mmap, advice))
    except (AttributeError, OSError):
        return False
    return True


def set_aside(block: mmap.mmap) -> None:
    if sum(map(len, [block, *SPARE])) <= MOST_SPARE and advise(block, "MADV_FREE"):
        SPARE.append(block)


def mapped(size: int) -> mmap.mmap:
    """It takes no lock, since `set_aside` may run in the midst of anything."""
    for block in [block for block in SPARE if len(block) == size]:
        with contextlib.suppress(ValueError):  # another thread has taken it
            SPARE.remove(block)
            return block
    SPARE.clear()
    block = mmap.mmap(-1, size, access=mmap.ACCESS_COPY)  # not shared after a fork
    advise(block, "MADV_HUGEPAGE")
    return block


def allocated(name: str, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    count = math.prod(shape)
    size = count * np.dtype(dtype).itemsize
    try:
        if size > MOST_SPARE:
            SPARE.clear()
        if not (FEWEST_REUSED <= size <= MOST_SPARE and hasattr(mmap, "MADV_FREE")):
            return np.empty(shape, dtype)
        block = mapped(size + -size % HUGE_PAGE)
    except (MemoryError, ValueError, OSError):
        raise MemoryError(
            f"{name}, of shape {shape}, needs {size / 1e9:,.1f} GB; ask for less with "
            "keep=, or pass fewer rows or series at a time"
        ) from None
    flat = np.frombuffer(block, dtype, count)  # the base of every view
    weakref.finalize(flat, set_aside, block).atexit = False
    return flat.reshape(shape)

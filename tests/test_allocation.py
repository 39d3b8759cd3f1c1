"""Large results are reused once they are dropped, and never before."""

import mmap
import os
import pickle

import numpy as np
import pytest
from support import example, load

pytestmark = pytest.mark.skipif(not hasattr(mmap, "MADV_FREE"), reason="none is reused")
ROWS = 150_000  # of 16 numbers each in P


@pytest.fixture
def tracker():
    module = load(example("tracker"))
    module.SPARE.clear()
    return module


def test_a_view_keeps_its_memory_from_the_next_call(tracker):
    z = np.ones((ROWS, 2))
    P = tracker.filter(z).P
    address, view, expected = P.ctypes.data, memoryview(P[::-1].T), P.copy()
    assert np.array_equal(pickle.loads(pickle.dumps(P)), expected)
    del P
    other = tracker.filter(z, params={"r": 7.0}).P
    assert np.array_equal(np.asarray(view).T[::-1], expected)
    assert not np.array_equal(other, expected)
    del view
    again = tracker.filter(z).P
    assert again.ctypes.data == address
    assert again.flags.writeable
    assert np.array_equal(again, expected)


def test_what_is_kept_is_bounded_and_gives_way(tracker):
    held = [tracker.allocated("x", (2**23,), "f8") for _ in range(6)]
    held.clear()
    assert sum(map(len, tracker.SPARE)) == 2**28
    held.append(tracker.allocated("x", (2**22,), "f8"))
    assert not tracker.SPARE


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_writes_to_its_own_copy(tracker):
    array = tracker.allocated("x", (2**22,), "f8")
    array[0] = 1.0
    if not (child := os.fork()):
        array[0] = 2.0
        os._exit(0)
    os.waitpid(child, 0)
    assert array[0] == 1.0

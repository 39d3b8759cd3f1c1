"""Making Ctrl-C safe while numba compiles."""

import contextlib
import signal
import sys
import threading
import traceback
from collections.abc import Iterator
from types import FrameType


def _swallows_errors(frame: FrameType | None) -> bool:
    """So does a finaliser, and so does ctypes when LLVM calls back into Python."""
    return any(
        outer.f_code.co_name == "__del__"
        or outer.f_globals.get("__name__", "").startswith("llvmlite.binding")
        for outer, _ in traceback.walk_stack(frame)
    )


def _raise_if_heard(frame: FrameType | None, *event: object) -> None:
    if not _swallows_errors(frame):
        raise KeyboardInterrupt


def _interrupt(number: int, frame: FrameType | None) -> None:
    _raise_if_heard(frame)
    sys.setprofile(_raise_if_heard)  # tried at each call, and unset once it raises


@contextlib.contextmanager
def clean_interrupts() -> Iterator[None]:
    """Hold Ctrl-C back until LLVM has returned. Another handler is left in place."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, _interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)

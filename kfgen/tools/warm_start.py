"""Sparing a short command the work that numba does to be ready to compile."""

import contextlib
from collections.abc import Iterator

_TRIED_VERSIONS = (0, 62), (0, 68)


@contextlib.contextmanager
def quick_loading() -> Iterator[None]:
    """Load cached kernels without first importing all that numba can compile.

    That takes a third of a second, and a kernel calls none of it. Where nothing is
    cached, numba's compiler imports it anyway.
    """
    import numba
    from numba.core.base import BaseContext
    from numba.core.caching import Cache

    usual = Cache.load_overload

    def load(cache: Cache, signature: object, context: BaseContext) -> object:
        if cache._py_func.__name__ == "run_body":
            with cache._guard_against_spurious_io_errors():
                return cache._load_overload(signature, context)
        return usual(cache, signature, context)

    if _TRIED_VERSIONS[0] <= numba.version_info.short <= _TRIED_VERSIONS[1]:
        Cache.load_overload = load
    try:
        yield
    finally:
        Cache.load_overload = usual

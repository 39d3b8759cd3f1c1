"""The work on one chunk of series, with messages in the caller's numbering."""

import functools
import sys
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import dask.array as da
import numpy as np

from kfgen.building import import_text
from kfgen.runtime.host.keeping import failure_summary
from kfgen.tools.loaded import Loaded, run_many

Key = str | tuple[str, str]
"""A keyword, except that each param stands alone, as ("params", its name)."""
Arguments = Mapping[Key, object]
Arrays = Mapping[Key, np.ndarray | da.Array]


@dataclass(frozen=True)
class Call:
    """All that a worker needs beside its chunk. The text spares it a shared disk."""

    name: str
    text: str = field(repr=False)
    function: str
    shared: Arguments

    @property
    def module(self) -> Loaded:
        return chunk_module(self.text, self.name)


@functools.cache
def chunk_module(text: str, name: str) -> Loaded:
    return import_text(text, name)


def _named(series: range) -> str:
    return f"series {series[0]}" + (f" to {series[-1]}" if len(series) > 1 else "")


def keywords(shared: Arguments, each: Arrays) -> dict[str, object]:
    arguments = {**shared, **each}
    params = {k[1]: value for k, value in arguments.items() if isinstance(k, tuple)}
    named = {k: value for k, value in arguments.items() if isinstance(k, str)}
    return {**named, "params": params or None}


def run_chunk(
    call: Call, first: int, keys: tuple[Key, ...], *arrays: np.ndarray
) -> dict[str, np.ndarray]:
    """The results, by name, of the series from `first` on."""
    each, module = dict(zip(keys, arrays, strict=True)), call.module

    def warn(failed_at: np.ndarray) -> None:
        # That of `distributed` also shows a worker's warning on the client.
        say = getattr(sys.modules.get("distributed"), "warn", warnings.warn)
        say(failure_summary(failed_at, first), RuntimeWarning)

    def rehearse(part: Arrays) -> None:
        run_many(module, call.function, keywords(call.shared, part), rehearse=True)

    try:
        return run_many(module, call.function, keywords(call.shared, each), warn)
    except ValueError as error:
        raise blamed(error, rehearse, each, first) from None


def blamed(
    error: ValueError, check: Callable[[Arrays], object], each: Arrays, first: int
) -> ValueError:
    """The error of the first series that `check` refuses, with its number in front.

    A fault that lies between series, such as unequal steps, names a range of them.
    """
    suspects = range(len(next(iter(each.values()))))
    while len(suspects) > 1:
        middle = len(suspects) // 2
        for half in (suspects[:middle], suspects[middle:]):
            try:
                check({k: array[half.start : half.stop] for k, array in each.items()})
            except ValueError as narrower:
                error, suspects = narrower, half
                break
        else:
            break
    if suspects:
        numbers = range(first + suspects.start, first + suspects.stop)
        error.args = (f"{_named(numbers)}: {error}",)
    # A module's own class of error cannot be unpickled where that module is not.
    return error if type(error) is ValueError else ValueError(str(error))

"""The work on one chunk of series, with messages in the caller's numbering."""

import contextvars
import functools
import re
import sys
import threading
import types
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kfgen.building import import_text
from kfgen.tools.internals import checked_batch

Arguments = dict[Any, Any]
"""By keyword, except that each param stands alone, under ("params", its name)."""

_IMPORTING = threading.Lock()
_SERIES: contextvars.ContextVar[range] = contextvars.ContextVar("series")


@dataclass(frozen=True)
class Call:
    """All that a worker needs beside its chunk. The text spares it a shared disk."""

    name: str
    text: str = field(repr=False)
    function: str
    shared: Arguments

    @property
    def module(self) -> types.ModuleType:
        return chunk_module(self.text, self.name)


def chunk_module(text: str, name: str) -> types.ModuleType:
    with _IMPORTING:
        return _imported(text, name)


@functools.cache
def _imported(text: str, name: str) -> Any:
    # Catching a warning is not safe among threads, so a copy of the module, which
    # `kfgen.load` never hands out, warns through us.
    module: Any = import_text(f"{text}# The copy that runs Dask's chunks.\n", name)
    module.warnings = types.SimpleNamespace(**vars(warnings) | {"warn": _warn})
    return module


def _warn(message: str, category: type[Warning], stacklevel: int = 1) -> None:
    series = _SERIES.get()
    message = re.sub(
        r"\d+ series failed, first series (\d+)",
        lambda found: f"{_named(series)} failed, first series {series[int(found[1])]}",
        message,
    )
    # That of `distributed` also shows a worker's warning on the client.
    getattr(sys.modules.get("distributed"), "warn", warnings.warn)(message, category)


def _named(series: range) -> str:
    return f"series {series[0]}" + (f" to {series[-1]}" if len(series) > 1 else "")


def keywords(arguments: Arguments) -> dict[str, Any]:
    params = {k[1]: value for k, value in arguments.items() if isinstance(k, tuple)}
    named = {k: value for k, value in arguments.items() if isinstance(k, str)}
    return {**named, "params": params or None}


def run_chunk(call: Call, first: int, keys: tuple[Any, ...], *arrays: Any) -> Any:
    """The results, by name, of the series from `first` on."""
    each, module = dict(zip(keys, arrays, strict=True)), call.module
    _SERIES.set(range(first, first + len(each["z"])))
    try:
        return vars(getattr(module, call.function)(**keywords(call.shared | each)))
    except ValueError as error:
        raise blamed(
            error,
            lambda part: rehearse(module, call.function, keywords(call.shared | part)),
            each,
            first,
        ) from None


def rehearse(
    module: types.ModuleType, function: str, options: dict[str, Any]
) -> dict[str, np.ndarray]:
    """Make a call's checks, and give its results for no series. Nothing is compiled."""
    z = module.as_readings(options["z"], True)
    batch = checked_batch(module, z, True, options)
    if options.get("gain") is not None:
        batch.fix_gain(options["gain"])
    batch.series, keep, threads = 0, options["keep"], options.get("threads")
    if function == "smooth_many":
        return module.smoothed(batch, options.get("lag"), keep, threads)
    return batch.filter(None, module.as_keep(keep), threads)


def blamed(
    error: ValueError, check: Callable[[Arguments], Any], each: Arguments, first: int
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

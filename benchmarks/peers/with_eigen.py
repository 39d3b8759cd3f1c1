"""Our fixed-size C++ Eigen filter, called through ctypes."""

import ctypes
import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks import native
from benchmarks.contest import Answer, Entry
from benchmarks.problems import Problem
from benchmarks.settings import Size

SOURCE = Path(__file__).with_name("eigen_filter.cpp")


def _run(function: Callable[..., float], z: np.ndarray, *packed: np.ndarray) -> Answer:
    """The last two arrays are for x and P."""
    return Answer(
        *packed[-2:], function(len(z), *(a.ctypes.data for a in (z, *packed)))
    )


def filter(problem: Problem, size: Size) -> list[Entry]:
    options = [f"-isystem{native.eigen_folder()}", f"-DSTATES={len(problem.x0)}"]
    arrays = [problem.x0, problem.P0]
    functions = {"": "turning"}
    if problem.matrices:
        options.append(f"-DCOMPONENTS={problem.z.shape[1]}")
        arrays += problem.linear()
        functions = {"default products": "linear", "lazy products": "linear_lazy"}
    library = native.library(SOURCE, *options)
    by_columns = [np.asfortranarray(array) for array in arrays]
    rows, states = len(problem.z), len(problem.x0)
    results = np.empty((rows, states)), np.empty((rows, states, states))
    entries = []
    for setting, name in functions.items():
        function = library[name]
        function.restype = ctypes.c_double
        function.argtypes = [ctypes.c_long] + [ctypes.c_void_p] * (len(arrays) + 3)
        call = functools.partial(_run, function, problem.z, *by_columns, *results)
        entries.append(Entry(call, len(problem.z), setting=setting))
    return entries

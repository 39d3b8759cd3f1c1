"""Whole processes: a cold build with its first call, and then a second process."""

import functools
import inspect
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import goals, models, problems
from benchmarks.contest import Record, compared
from benchmarks.peers import with_numba
from benchmarks.settings import ROOT, Settings
from kfgen.tools.timing import take_turns

ROWS = 100
FIRST_CALL = "import numpy, {name}; {name}.filter(numpy.load('../z.npy'))"
GENERIC_CALL = """
import numpy
from benchmarks.peers.numba_filter import {function}
{function}(*numpy.load("arrays.npz").values())
"""
FIRST_RESULT = """
import importlib, kfgen, numpy
from benchmarks import models, time_series
model = {model}
z = numpy.random.default_rng(0).normal(size=(144, len(model.sensors[0].measures)))
{call}
"""
REAL_MODELS = {
    "airline, fit": ("time_series.airline().model", "kfgen.fit(model, z)"),
    "airline from parts, fit": (
        "kfgen.series.arima(0, 1, 1, seasonal=(0, 1, 1, 12)).model('m')",
        "kfgen.fit(model, z)",
    ),
    "12 seasons, fit": ("time_series.trend(12).model", "kfgen.fit(model, z)"),
    "49 seasons, smooth": (
        "time_series.trend(49).model",
        "kfgen.load(model).smooth(z)",
    ),
    "ins16, filter": (
        "importlib.import_module('examples.ins').ins",
        "kfgen.load(model).filter(z, u=numpy.ones((144, 6)))",
    ),
    "32 ranges, filter": ("models.ranges()", "kfgen.load(model).filter(z + 50)"),
}
TRIVIAL = """
import numba

@numba.njit(cache=True)
def increment(x):
    return x + 1
"""


def _python(folder: Path, *arguments: str, **variables: str) -> None:
    """Unless told otherwise, bytecode and machine code are cached in the folder."""
    unwanted = ("NUMBA_CACHE_DIR", "PYTHONDONTWRITEBYTECODE", "PYTHONPYCACHEPREFIX")
    inherited = {k: v for k, v in os.environ.items() if k not in unwanted}
    subprocess.run(
        [sys.executable, *arguments],
        cwd=folder,
        env=inherited | variables,
        check=True,
        stdout=subprocess.DEVNULL,
    )


def _model_file(name: str) -> str:
    """As a user would write it: one model, and none of this package's imports."""
    if name in models.LINEAR:
        matrices = (f"{k}={v.tolist()}" for k, v in models.LINEAR[name].items())
        definition = f"model = Model.linear({name!r}, {', '.join(matrices)})"
    else:
        definition = f"{inspect.getsource(models.turning)}\nmodel = turning()"
    return f"import sympy as sp\nfrom kfgen import Model, Sensor, dt\n{definition}\n"


class _Project:
    """A folder with a model file and its readings."""

    def __init__(self, folder: Path, name: str) -> None:
        self.name, self.folder = name, folder / name
        self.folder.mkdir()
        (self.folder / "model.py").write_text(_model_file(name))
        np.save(self.folder / "z.npy", problems.one_series(name, ROWS).z)

    def build_and_call(self) -> None:
        self.output = Path(tempfile.mkdtemp(dir=self.folder))
        _python(self.folder, "-m", "kfgen", "build", "model.py", "-o", str(self.output))
        self.call()

    def call(self) -> None:
        _python(self.output, "-c", FIRST_CALL.format(name=self.name))


def _compile_generic(folder: Path, function: str) -> None:
    script, cache = GENERIC_CALL.format(function=function), tempfile.mkdtemp(dir=folder)
    _python(folder, "-c", script, NUMBA_CACHE_DIR=cache, PYTHONPATH=str(ROOT))


def _cold(folder: Path, projects: list[_Project], rounds: int) -> Iterator[Record]:
    calls, functions = {}, {}
    for project in projects:
        function, arrays = with_numba.arguments(problems.one_series(project.name, ROWS))
        functions[project.name] = function
        if function not in calls:  # being generic, it compiles alike for every size
            own = folder / function
            own.mkdir()
            np.savez(own / "arrays.npz", *arrays)
            calls[function] = functools.partial(_compile_generic, own, function)
        calls[project.name] = project.build_and_call
    seconds = take_turns(calls, rounds)
    for name, function in functions.items():
        times, goal = (seconds[name], seconds[function]), goals.cold_start(name)
        yield compared(f"{name}, cold", "compiling the numba filter", *times, goal)


def _real_models(folder: Path, rounds: int) -> Iterator[Record]:
    """From an empty cache to a first result, imports and the build included."""
    own = folder / "generic"
    own.mkdir()
    function, arrays = with_numba.arguments(problems.one_series("cv4", ROWS))
    np.savez(own / "arrays.npz", *arrays)

    def cold(script: str) -> None:
        cache = tempfile.mkdtemp(dir=folder)
        _python(folder, "-c", script, KFGEN_CACHE_DIR=cache, PYTHONPATH=str(ROOT))

    calls = {function: functools.partial(_compile_generic, own, function)}
    for case, (model, call) in REAL_MODELS.items():
        calls[case] = functools.partial(
            cold, FIRST_RESULT.format(model=model, call=call)
        )
    seconds = take_turns(calls, rounds)
    for case in REAL_MODELS:
        times, goal = (seconds[case], seconds[function]), goals.cold_start(case)
        yield compared(f"{case}, cold", "compiling the numba filter", *times, goal)


def _warm(folder: Path, projects: list[_Project], rounds: int) -> Iterator[Record]:
    (folder / "trivial.py").write_text(TRIVIAL)
    script, rival = "import trivial; trivial.increment(1)", "a trivial cached function"
    trivial = functools.partial(_python, folder, "-c", script)
    trivial()
    calls = {rival: trivial} | {project.name: project.call for project in projects}
    seconds = take_turns(calls, rounds)
    for project in projects:
        case, ours = f"{project.name}, second process", seconds[project.name]
        yield compared(case, rival, ours, seconds[rival], goals.SECOND_PROCESS)


def startup(settings: Settings) -> Iterator[Record]:
    rounds = settings.size.cold_rounds
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        projects = [
            _Project(folder, name) for name in settings.models if name != "dense100"
        ]
        yield from _cold(folder, projects, rounds)
        yield from _real_models(folder, rounds)
        yield from _warm(folder, projects, rounds + 1)


def command(settings: Settings) -> Iterator[Record]:
    """A warm `kfgen run` on a hundred rows."""
    rival, examples = "importing pandas and numba", ROOT / "examples"
    with tempfile.TemporaryDirectory() as temporary:
        python = functools.partial(_python, Path(temporary), KFGEN_CACHE_DIR=temporary)
        files = str(examples / "nile.py"), str(examples / "nile.csv")
        ours = functools.partial(python, "-m", "kfgen", "run", *files, "--time", "year")
        ours()
        calls = {rival: functools.partial(python, "-c", "import pandas, numba")}
        seconds = take_turns(calls | {"ours": ours}, 5 * settings.size.cold_rounds)
    yield compared("nile, warm", rival, seconds["ours"], seconds[rival], goals.WARM_RUN)

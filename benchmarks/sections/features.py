"""kfgen's filters with the CPU's features cut, which takes a process for each cut."""

import importlib
import os
import pickle
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks import problems
from benchmarks.contest import Answer, Record, answer_of, check, skipped
from benchmarks.sections.speed import host_has
from benchmarks.settings import ROOT, Settings
from kfgen.tools.timing import take_turns

CUTS = {
    "AVX2": ("haswell", "+sse2,+sse4.2,+avx,+avx2,+fma"),
    "SSE2": ("x86-64", "+sse2"),
}
CHECKED = 200  # the last rows, or series; an earlier error carries into the likelihood


class Job(NamedTuple):
    module: str
    function: str
    z: np.ndarray
    options: dict[str, Any]

    def run(self, **changes: Any) -> Any:
        function = getattr(importlib.import_module(self.module), self.function)
        return function(self.z, **(self.options | changes))


def _jobs(settings: Settings) -> dict[str, Job]:
    size, jobs = settings.size, {}
    for name in settings.models:
        module = problems.built(name).module.__name__
        z = problems.one_series(name, size.rows).z
        jobs[name] = Job(module, "filter", z, {})
        if name == "cv4":
            jobs[f"{name}, smooth"] = Job(module, "smooth", z, {})
            z = problems.many_series(name, size.series, size.rows_a_series).z
            options = {"keep": (), "threads": 1}
            jobs[f"{name}, filter_many"] = Job(module, "filter_many", z, options)
    return jobs


def _measure(job: Job, rounds: int) -> tuple[Answer, float]:
    """The end of the answer, and the seconds a step."""
    x, P, loglik = answer_of(job.run())
    answer = Answer(
        x[-CHECKED:].copy(), P if P is None else P[-CHECKED:].copy(), loglik
    )
    del x, P
    seconds = statistics.median(take_turns({"job": job.run}, rounds)["job"])
    return answer, seconds / job.z[..., 0].size


def serve(folder: str) -> None:
    """The work of a process whose features are cut."""
    jobs, rounds = pickle.loads(Path(folder, "jobs").read_bytes())
    results = {case: _measure(job, rounds) for case, job in jobs.items()}
    Path(folder, "results").write_bytes(pickle.dumps(results))


def _under(cut: str, jobs: dict[str, Job], rounds: int) -> dict[str, Any]:
    cpu, enabled = CUTS[cut]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "jobs").write_bytes(pickle.dumps((jobs, rounds)))
        subprocess.run(
            [sys.executable, "-c", f"from {__name__} import serve; serve({folder!r})"],
            cwd=ROOT,
            env=os.environ | {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": enabled},
            check=True,
        )
        return pickle.loads(Path(folder, "results").read_bytes())


def features(settings: Settings) -> Iterator[Record]:
    jobs, rounds, results = _jobs(settings), settings.size.rounds, {}
    for cut in CUTS:
        if host_has(cut.lower()):
            results[cut] = _under(cut, jobs, rounds)
        else:
            yield skipped("every model", cut, "this CPU lacks it")
    for case, job in jobs.items():
        seconds, differences = {"native": _measure(job, rounds)[1]}, {}
        expected = answer_of(job.run(keep=("P", "loglik")))
        for cut, found in results.items():
            answer, seconds[cut] = found[case]
            differences[cut] = check(f"{case} with {cut}", answer, expected)
        yield {"case": case, "seconds": seconds, "differences": differences}

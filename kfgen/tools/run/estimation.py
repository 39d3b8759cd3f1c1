"""From a log to the table of estimates that `kfgen run` writes."""

import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from kfgen.runtime.host.doubts import lockout_message
from kfgen.runtime.step.gates import LONG_LOCKOUT
from kfgen.tools.loaded import Loaded, is_patient, run_many, run_one
from kfgen.tools.log_arguments import (
    SeriesBatch,
    Settings,
    located,
    named_row,
    series_arguments,
    series_batches,
    unfitted,
)
from kfgen.tools.run.cluster import worked
from kfgen.tools.run.columns import (
    Columns,
    Results,
    columns_of,
    results_table,
    store,
    variance_places,
)
from kfgen.tools.tables import Log, Progress
from kfgen.tools.tables.errors import shown
from kfgen.tools.tables.options import no_progress

FAILURES_EXPLAINED = 5
FARTHEST_MEDIAN = 10  # standard deviations; a right model's is 0.67
MOST_COVARIANCES = 1 << 23  # numbers; short of them, quicker smoothers can be used


@dataclass(frozen=True, kw_only=True)
class Task:
    """What to compute, and which columns to write."""

    smooth: bool = False
    lag: int | None = None
    forecast: int = 0
    columns: Columns = field(default_factory=Columns)

    def with_future(self, log: Log) -> Log:
        if not self.forecast:
            return log
        from kfgen.tools.tables.future import extended

        return extended(log, self.forecast)

    def call(
        self, module: Loaded, arguments: dict[str, Any], keep: Iterable[str]
    ) -> Any:
        """Filter or smooth one series, or many. Gates' verdicts are always kept."""
        groups = module.MODEL.groups
        gated = any(g.gates for g in groups) and not any(g.continuous for g in groups)
        options = {"keep": (*keep, *["rejected"] * gated), **arguments}
        function = "smooth" if self.smooth or self.lag is not None else "filter"
        options |= {"lag": self.lag} if function == "smooth" else {}
        try:
            if arguments["z"].ndim == 2:
                return run_one(module, function, options)
            # With no warning, since failures are reported by file and line later.
            return module.Estimate(**run_many(module, f"{function}_many", options))
        except MemoryError as error:  # its advice, keep=, is for Python's callers
            raise MemoryError(
                f"{str(error).partition(';')[0] or 'out of memory'}; every row's "
                "results are held, so use --follow, or split the file or its series"
            ) from None


@dataclass(frozen=True)
class Outcome:
    """`table` is in the log's order. `failures` go by index into `log.labels`."""

    table: pd.DataFrame
    notes: list[str]
    warnings: list[str]
    failures: dict[int, str]


def _batch_results(task: Task, module: Loaded, batch: SeriesBatch) -> Results:
    """The columns (N, T, ...) of one batch, and `failed` (N,)."""
    try:
        return _estimated(module, task, batch.arguments)
    except ValueError as error:
        if named_row(error) is None:
            raise
        return {"failed": np.ones(len(batch.series), bool)}


def estimate_log(
    log: Log,
    module: Loaded,
    settings: Settings,
    task: Task,
    scheduler: str | None = None,
    progress: Progress = no_progress,
) -> Outcome:
    failures: dict[int, str] = {}
    if log.labels is None:
        results = _alone(log, module, settings, task, None)
    else:
        results, suspects, done = {}, [], 0
        batches = series_batches(log, module, settings)
        work = functools.partial(_batch_results, task)
        for batch, part in worked(work, module, batches, scheduler):
            suspects += batch.series[part.pop("failed")].tolist()
            real = {name: values[batch.real] for name, values in part.items()}
            store(results, real, batch.rows[batch.real], len(log))
            done += int(batch.real.sum())
            progress(done / len(log))
        failures = _retry(log, module, settings, task, sorted(suspects), results)
        if lacking := unfitted(log, settings):
            rows = np.isin(log.series, lacking)
            for values in results.values():
                values[rows] = values.dtype != bool and np.nan
            fault = "the file of --params has none for it"
            failures |= {i: f"series {shown(log.labels[i])}: {fault}" for i in lacking}
    table, notes = results_table(log, module, results, task.columns)
    warnings = [*_rejections(log, module, results), *_misfits(log, module, results)]
    return Outcome(table, notes, warnings, failures)


def _estimated(module: Loaded, task: Task, arguments: dict[str, Any]) -> Results:
    """The columns of one series or many. A long one's covariances are never held."""
    spec, (*leading, _) = module.MODEL, arguments["z"].shape
    errors, variances = spec.space.errors, None
    if leading[-1] * errors**2 > MOST_COVARIANCES:
        width = errors + 3 * len(spec.space.rotations)
        variances = np.full(
            (math.prod(leading[:-1]), leading[-1], width), np.nan, spec.dtype
        )
    extras = [name for name in task.columns.extras if name != "expected"]
    keep = (*extras, *["P"] * (variances is None))
    estimate = task.call(module, {**arguments, "variances": variances}, keep)
    if variances is None:
        variances = estimate.P[..., *variance_places(spec)]
    results = columns_of(spec, estimate.x, variances.reshape(*leading, -1))
    if "expected" in task.columns.extras:
        from kfgen.tools.expectations import expected_readings

        results["expected"] = np.concatenate(
            expected_readings(module, arguments)[:2], -1
        )
    for name in (*extras, "rejected", "probabilities", "failed"):
        if (values := getattr(estimate, name)) is not None:
            results[name] = values[..., None] if name == "step_loglik" else values
    return results


def _alone(
    log: Log, module: Loaded, settings: Settings, task: Task, rows: np.ndarray | None
) -> Results:
    arguments = series_arguments(
        log, module, settings, slice(None) if rows is None else rows
    )
    with located(log, rows):
        return _estimated(module, task, arguments)


def _retry(
    log: Log,
    module: Loaded,
    settings: Settings,
    task: Task,
    suspects: list[int],
    results: Results,
) -> dict[int, str]:
    """Alone, a series says why it fails, or succeeds if only its padding failed."""
    failures = {}
    all_rows = log.series_rows() if suspects else []
    for series in suspects:
        try:
            part = _alone(log, module, settings, task, all_rows[series])
        except (ValueError, ArithmeticError) as error:
            failures[series] = f"series {shown((log.labels or '')[series])}: {error}"
        else:
            store(results, part, all_rows[series], len(log))
    return failures


def failure_report(reasons: Sequence[str], failed: int, series: int) -> list[str]:
    """Warnings from the reasons of the first failures, or an error if all failed."""
    if not failed:
        return []
    if failed == series:
        raise ArithmeticError(f"every series failed; {reasons[0]}")
    summary = (
        f"{failed} of {series} series failed, and have empty cells in place of the "
        "estimates that were lost"
    )
    if failed > FAILURES_EXPLAINED:
        summary += f"; the first {FAILURES_EXPLAINED} follow"
    return [summary, *reasons[:FAILURES_EXPLAINED]]


def _rejections(log: Log, module: Loaded, results: Results) -> list[str]:
    if "rejected" not in results:
        return []
    report = []
    for at, (sensor, (first, stop)) in enumerate(module.MODEL.sensors.items()):
        if (rejected := results["rejected"][:, at]).any():
            seen = (~np.isnan(log.z[:, first:stop])).any(axis=1)
            readings = seen.sum()
            report.append(
                f"the gate of sensor {sensor!r} rejected {rejected.sum()} of "
                f"{readings} readings, first in {log.where(int(rejected.argmax()))}"
            )
            runs = (rejected[rows][seen[rows]][::-1] for rows in log.series_rows())
            longest = max(np.logical_and.accumulate(run).sum() for run in runs)
            if longest >= LONG_LOCKOUT and not is_patient(module, at):
                report.append(lockout_message(sensor, longest))
    return report


def _misfits(log: Log, module: Loaded, results: Results) -> Iterator[str]:
    """An interval means nothing if the past readings lie far outside theirs."""
    space, count = module.MODEL.reading_space, len(module.MEASUREMENTS)
    if "expected" not in results or space.rotations:
        return
    mean, sd = np.split(results["expected"], [count], axis=1)
    with np.errstate(all="ignore"):
        distances = np.abs(log.z - mean) / sd
    for j, name in enumerate(module.MEASUREMENTS):
        own = distances[np.isfinite(distances[:, j] + sd[:, j]), j]
        if j not in space.angles and len(own) and np.median(own) > FARTHEST_MEDIAN:
            yield (
                f"{name!r} is usually {np.median(own):,.0f} standard deviations from "
                "its forecast, so the intervals are far too narrow. Check its column "
                "and units, and fit the params to these readings."
            )

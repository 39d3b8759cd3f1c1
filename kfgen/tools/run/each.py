"""`kfgen fit --each`: from a log to the fits of its series."""

import dataclasses
import functools

import numpy as np

from kfgen.model import AnyModel
from kfgen.tools.fitting.many import fit_each
from kfgen.tools.fitting.result import Fits, joined
from kfgen.tools.loaded import Loaded, differentiable
from kfgen.tools.log_arguments import SeriesBatch, Settings, series_batches
from kfgen.tools.run.cluster import worked
from kfgen.tools.run.estimation import FAILURES_EXPLAINED
from kfgen.tools.tables import Log, Progress
from kfgen.tools.tables.errors import shown

SERIES_IN_BATCH = 2048


def _fit_batch(model: AnyModel, options: tuple, _: Loaded, batch: SeriesBatch) -> Fits:
    return joined([fit_each(model, batch.arguments, *options)])


def fitted_each(
    model: AnyModel,
    log: Log,
    settings: Settings,
    options: tuple,
    scheduler: str | None,
    progress: Progress,
) -> Fits:
    """In the order of the labels. `options` are free, bounds, burn and form."""
    module, parts, series = differentiable(model, options[-1]), [], list[int]()
    batches = series_batches(log, module, settings, SERIES_IN_BATCH)
    work = functools.partial(_fit_batch, model, options)
    for batch, fits in worked(work, module, batches, scheduler):
        parts.append(fits)
        series += batch.series.tolist()
        progress(len(series) / len(log.labels or ()))
    return joined(parts, np.argsort(series))


def trouble_with(fits: Fits, log: Log) -> list[str]:
    """Warnings, or an error if every series failed."""
    troubled, labels = np.flatnonzero(~fits.converged), log.labels or ()
    reasons = [
        f"series {shown(labels[i])}: {' '.join(fits.notes[i])}"
        for i in troubled[:FAILURES_EXPLAINED]
    ]
    if fits.failed.all():
        raise ArithmeticError(f"every series failed; {reasons[0]}")
    if (more := len(troubled) - len(reasons)) > 0:
        reasons.append(
            f"{more} more series failed or did not converge; the file says which"
        )
    return reasons


def saved_fields(fits: Fits, log: Log) -> dict[str, object]:
    def rows(field: dict | np.ndarray) -> list:
        if isinstance(field, np.ndarray):
            return field.tolist()
        values = zip(*map(rows, field.values()), strict=True)
        return [dict(zip(field, row, strict=True)) for row in values]

    fields = {f.name: getattr(fits, f.name) for f in dataclasses.fields(fits)}
    return {"series": dict(zip(log.labels or (), rows(fields), strict=True))}

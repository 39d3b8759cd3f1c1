"""Checking a filter on real readings, by its innovations."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from kfgen.model import AnyModel, Sensor
from kfgen.tools.check import statistics
from kfgen.tools.check.report import Report
from kfgen.tools.check.scales import Rescaled, blame
from kfgen.tools.check.statistics import Finding, Statistic
from kfgen.tools.loaded import default_start, loaded, run_one
from kfgen.tools.wording import listed

FEWEST_READINGS = 10
LARGEST_SHARE_OF_START = 0.1
MOST_OUTLIERS = 0.1
_NUDGE = 0.01

Arguments = Mapping[str, Any]
"""Of `filter`, for one series, with z as a (T, m) array."""


@dataclass(frozen=True)
class _Innovations:
    """Of one series. `scores` (T, m) are in standard deviations, and NaN if absent."""

    scores: np.ndarray
    variances: np.ndarray
    nis: np.ndarray
    rejected: np.ndarray
    loglik: float


def _innovations(module: Any, arguments: Arguments) -> _Innovations:
    keep = ("innovation", "innovation_cov", "nis", "rejected", "loglik")
    found = run_one(module, "filter", {**arguments, "keep": keep})
    variances = found.innovation_cov.diagonal(0, 1, 2).copy()
    with np.errstate(all="ignore"):
        scores = found.innovation / np.sqrt(variances)
    return _Innovations(scores, variances, found.nis, found.rejected, found.loglik)


def _settled(
    model: AnyModel, module: Any, arguments: Arguments, variances: np.ndarray
) -> np.ndarray:
    """(T, m): whether a reading's variance owes little to P0, which is mostly a guess.

    How much it owes is how much it grows with P0. That finds the first reading of a
    sensor that begins late, too.
    """
    if not any(own._start.P0.values() for own in model._models):  # so it is no guess
        return np.ones(variances.shape, bool)
    _, P0 = default_start(module, arguments.get("params"), arguments.get("dt"))
    nudged = _innovations(module, {**arguments, "P0": P0 * (1 + _NUDGE)}).variances
    with np.errstate(all="ignore"):
        return (nudged / variances - 1) / _NUDGE < LARGEST_SHARE_OF_START


def _parts(model: AnyModel, of_z: bool = False) -> Iterator[tuple[int, Sensor, slice]]:
    """Each sensor's rows of the innovation, or its columns of z."""
    first = 0
    for index, sensor in enumerate(model.sensors):
        size = len(sensor.measures) if of_z else sensor.R.rows
        yield index, sensor, slice(first, first + size)
        first += size


def _statistics(
    model: AnyModel,
    series: Sequence[_Innovations],
    settled: Sequence[np.ndarray],
    gated: bool,
) -> tuple[list[Statistic], list[str]]:
    found, notes = [], []
    ends = np.cumsum([len(one.nis) for one in series])[:-1]
    scores, nis, rejected = (
        np.concatenate([getattr(one, name) for one in series])
        for name in ("scores", "nis", "rejected")
    )
    seen = ~np.isnan(scores)
    early = seen & ~np.concatenate(settled)
    scarce = []
    for index, sensor, part in _parts(model):
        sizes, gate = seen[:, part].sum(axis=1), sensor.gate if gated else None
        counted = (sizes > 0) & ~early[:, part].any(axis=1)
        used = counted & ~rejected[:, index]
        if gate and counted.sum() >= FEWEST_READINGS:
            counts = int(counted.sum() - used.sum()), int(counted.sum())
            found.append(
                statistics.rejections(sensor.name, *counts, gate, MOST_OUTLIERS)
            )
        if used.sum() < FEWEST_READINGS:
            scarce.append(sensor.name)
            continue
        total = nis[used, index].sum()
        found.append(statistics.nis(sensor.name, total, np.bincount(sizes[used]), gate))
        names = sensor._error_names
        for name, column in zip(names, scores[:, part].T, strict=True):
            # Gaps close up: a right model's innovations are independent at any spacing.
            pieces = [
                e[~np.isnan(e)] for e in np.split(np.where(used, column, np.nan), ends)
            ]
            if sum(map(len, pieces)) >= FEWEST_READINGS:
                subject = f"{sensor.name}: {name}"
                found.append(statistics.whiteness(subject, pieces))
                found.append(statistics.innovation_mean(subject, pieces))
    if rows := early.any(axis=1).sum():
        notes.append(f"Rows that mostly reflect P0, left out: {rows:,}.")
    if scarce:
        notes.append(f"Not tested, for too few usable readings: {listed(scarce)}.")
    return found, notes


def _without_outliers(
    model: AnyModel, arguments: Arguments, one: _Innovations
) -> Arguments:
    """Blanks what a gate would still reject if the noise were as large as it looks."""
    z = np.array(arguments["z"], float)
    for index, sensor, part in _parts(model, of_z=True):
        if one.rejected[:, index].any():
            nis, size = one.nis[:, index], sensor.R.rows
            excess = max(np.nanmedian(nis) / stats.chi2.median(size), 1.0)
            limit = excess * stats.chi2.ppf(max(sensor.gate or 0, 0.9999), size)
            z[one.rejected[:, index] & (nis > limit), part] = np.nan
    return {**arguments, "z": z}


def _with_params(arguments: Arguments, params: Mapping[str, float]) -> Arguments:
    return {**arguments, "params": {**(arguments.get("params") or {}), **params}}


def _symptoms(findings: Sequence[Finding]) -> list[str]:
    words = {
        "NIS": "The innovations of {} are not of the size that the filter expects.",
        "rejected": "The gate of {} rejects too many readings to put down to outliers.",
        "whiteness": "The innovations of {} are correlated in time.",
        "mean": "The innovations of {} are off zero on average.",
    }
    sentences = []
    for name, sentence in words.items():
        if subjects := [
            repr(f.subject) for f in findings if f.flagged and f.name == name
        ]:
            sentences.append(sentence.format(listed(subjects)))
    return sentences


def check_readings(
    model: AnyModel,
    series: Sequence[Arguments],
    form: str | None = None,
    locate: Callable[
        [int], contextlib.AbstractContextManager[object]
    ] = contextlib.nullcontext,
) -> Report:
    """NIS, whiteness and mean. A series is filtered in the context `locate(index)`."""
    require_sampled(model)
    module, filtered, settled = loaded(model, form=form), [], []
    for index, arguments in enumerate(series):
        with locate(index):
            filtered.append(_innovations(module, arguments))
            settled.append(_settled(model, module, arguments, filtered[-1].variances))
    tests, notes = _statistics(model, filtered, settled, gated=True)
    if not tests:
        raise ValueError(
            f"too few readings: no sensor has {FEWEST_READINGS} beyond those that "
            "mostly reflect P0"
        )
    findings = statistics.judged(tests)
    source = f"{sum(len(one.nis) for one in filtered):,} rows"
    source += f" in {len(series):,} series" if len(series) > 1 else ""
    figures = {"log-likelihood": sum(one.loglik for one in filtered)}
    if not any(finding.flagged for finding in findings):
        verdict = [
            "The model fits: the innovations are white and of the expected size."
        ]
        return Report(model.name, source, findings, notes, verdict, False, {}, figures)

    cleaned = [
        _without_outliers(model, *pair) for pair in zip(series, filtered, strict=True)
    ]
    counted = [
        (np.isnan(one.scores) | rows).all(axis=1)
        for one, rows in zip(filtered, settled, strict=True)
    ]

    def likelihood(variant: Any, params: Mapping[str, float]) -> float:
        return sum(
            variant.filter(**_with_params(one, params), keep="step_loglik")
            .step_loglik[rows]
            .sum()
            for one, rows in zip(cleaned, counted, strict=True)
        )

    rescaled = Rescaled(model, form, findings)
    scales = rescaled.best_scales(likelihood)
    remaining, hedge = findings, "No scaling of Q or of an R fits much better."
    if scales:
        params = rescaled.params(scales)
        again = [
            _innovations(rescaled.module, _with_params(one, params)) for one in cleaned
        ]
        remaining = statistics.judged(
            _statistics(model, again, settled, gated=False)[0]
        )
        hedge = "That would not mend it all."
    verdict = [*_symptoms(findings), *blame(scales)]
    if left := [repr(f.subject) for f in remaining if f.flagged]:
        verdict.append(
            f"{hedge} Look at {listed(dict.fromkeys(left))} for a wrong motion or "
            "measure, an offset, outliers, or noise that is not white."
        )
    return Report(model.name, source, findings, notes, verdict, True, scales, figures)


def require_sampled(model: AnyModel) -> None:
    for sensor in model.sensors:
        if sensor.continuous:
            raise ValueError(
                f"sensor {sensor.name!r} is continuous, so its readings have no NIS; "
                "check without data, or declare it as sampled with R / dt as its noise"
            )

"""From a log to the arguments of a generated module's functions."""

import contextlib
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np
import pandas as pd

from kfgen.model import AnyModel, dt
from kfgen.tools.feedthrough import AT_READING
from kfgen.tools.loaded import Loaded, uses_step
from kfgen.tools.tables import Log
from kfgen.tools.tables.calendars import in_steps
from kfgen.tools.tables.cells import first
from kfgen.tools.tables.errors import Doubt, listed
from kfgen.tools.tables.merging import changes, rows_before

_VALUES_IN_BATCH = 1 << 23
_MOST_PADDING = 1.25
_MOST_SPLITTING = 1.15  # steps to a sample, at which about 5% of its variance is lost
_DURATIONS = {10**3: "m8[ms]", 10**6: "m8[us]", 10**9: "m8[ns]"}
_ROW = re.compile(r"(?<=\bin )row (\d+)")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What --param, --params, --dt, --start and --time-scale say."""

    params: Mapping[str, float] = field(default_factory=dict)
    by_series: Mapping[str, Mapping[str, float]] | None = None
    """Of `kfgen fit --each`, by label. `params` go before them."""
    dt: float | None = None
    start: str | None = None
    time_scale: float | None = None

    def __post_init__(self) -> None:
        if self.start not in (None, "predict", "update"):
            raise ValueError(f"--start takes predict or update, not {self.start!r}")
        if self.dt is not None and self.time_scale is not None:
            raise ValueError("--dt ignores the times, so leave out --time-scale")


@dataclass(frozen=True)
class SeriesBatch:
    """Series of about one length, as the arguments of `filter_many`.

    series: (N,) their indices in `log.labels`.
    rows: (N, T) their rows in the log; padding repeats a series' last row.
    real: (N, T) false for padding, which has no readings.
    """

    series: np.ndarray
    rows: np.ndarray
    real: np.ndarray
    arguments: dict[str, object]


def series_arguments(
    log: Log,
    module: Loaded,
    settings: Settings,
    rows: np.ndarray | slice = slice(None),
) -> dict[str, object]:
    """For `module.filter(**arguments)`: the whole log, or one of `series_rows()`."""
    check_clock(log, module, settings)
    return {
        "z": log.z[rows],
        "u": inputs_of(log, module.INPUTS, rows) if module.INPUTS else None,
        "params": _own_params(log, module, settings, rows) | dict(settings.params),
        "start": settings.start,
        **_clock(log, rows, module, settings),
    }


def _own_params(
    log: Log, module: Loaded, settings: Settings, rows: np.ndarray | slice
) -> dict:
    """A series that has none gets the defaults."""
    if settings.by_series is None or log.labels is None:
        return {}
    series = log.series[rows][..., 0]
    found = [settings.by_series.get(log.labels[i], {}) for i in series.flat]
    return {
        name: np.reshape([own.get(name, default) for own in found], series.shape)[()]
        for name, default in module.PARAMS.items()
    }


def unfitted(log: Log, settings: Settings) -> list[int]:
    """The series for which a file of `kfgen fit --each` has no params."""
    labels = () if settings.by_series is None else log.labels or ()
    return [i for i, own in enumerate(labels) if own not in (settings.by_series or ())]


def unfitted_doubts(log: Log, settings: Settings, outcome: str) -> list[Doubt]:
    if not (lacking := [(log.labels or ())[i] for i in unfitted(log, settings)]):
        return []
    doubt = f"the file of --params has none for series {listed(lacking)}; {outcome}"
    return [Doubt(doubt)]


def inputs_of(log: Log, names: Sequence[str], rows: np.ndarray | slice) -> np.ndarray:
    """Those over each step, then those that `with_reading_inputs` gave the sensors."""
    added = [name.removesuffix(AT_READING) for name in names[log.u.shape[1] :]]
    if not added:
        return log.step_u[rows]
    at_reading = log.u[rows][..., [names.index(name) for name in added]]
    return np.concatenate([log.step_u[rows], at_reading], axis=-1)


def series_batches(
    log: Log, module: Loaded, settings: Settings, most_series: int = _VALUES_IN_BATCH
) -> Iterator[SeriesBatch]:
    """Every series of the log once, in batches of bounded size and little padding.

    A series can fail in its padding; run a failed one alone to be sure.
    """
    order = np.argsort(log.series, kind="stable")
    lengths = np.bincount(log.series)
    starts = np.cumsum(lengths) - lengths
    row_size = (len(module.STATES) + len(module.MEASUREMENTS)) ** 2
    for series in _of_like_length(lengths, _VALUES_IN_BATCH // row_size, most_series):
        steps, length = np.arange(lengths[series].max()), lengths[series, None]
        rows = order[starts[series, None] + np.minimum(steps, length - 1)]
        arguments = series_arguments(log, module, settings, rows)
        arguments["z"] = np.where((steps < length)[..., None], log.z[rows], np.nan)
        yield SeriesBatch(series, rows, steps < length, arguments)


def _of_like_length(
    lengths: np.ndarray, most_rows: int, most_series: int
) -> Iterator[np.ndarray]:
    order = np.argsort(lengths, kind="stable")
    ascending, start = lengths[order], 0
    while start < len(order):
        longest = int(ascending[start] * _MOST_PADDING)
        stop = int(np.searchsorted(ascending, longest, "right"))
        stop = min(stop, start + max(most_rows // longest, 1), start + most_series)
        yield order[start:stop]
        start = stop


def follows_times(module: Loaded, settings: Settings) -> bool:
    return settings.dt is None and bool({"dt", "t"} & set(module.MODEL.uses.model))


def check_clock(log: Log, module: Loaded, settings: Settings) -> None:
    spec = module.MODEL
    if settings.dt is not None and not uses_step(module):
        raise ValueError(
            f"{spec.name} never mentions dt and takes one step a row; leave out --dt"
        )
    if settings.time_scale is not None and log.t is None:
        raise ValueError("--time-scale needs times; name their column with --time COL")
    if uses_step(module) and log.t is None and not (settings.dt or spec.dt):
        raise ValueError(
            f"{spec.name} has no default step; give --time COL or --dt STEP"
        )


def _clock(
    log: Log, rows: np.ndarray | slice, module: Loaded, settings: Settings
) -> dict[str, object]:
    if log.times is None:
        return {"dt": settings.dt}
    times, tick = log.times.values[rows], log.times.tick
    if follows_times(module, settings):
        if settings.time_scale is None and tick == 1:
            return {"t": times}
        is_exact = times.dtype.kind == "i" and tick.numerator == 1
        if settings.time_scale is None and is_exact and tick.denominator in _DURATIONS:
            return {"t": times.view(_DURATIONS[tick.denominator])}
        if times.dtype.kind == "M" or "t" not in module.MODEL.uses.model:
            times = times - times[..., :1]  # before any digit is lost
        return {"t": _seconds(times, tick) * (settings.time_scale or 1.0)}
    # The times only label the steps, so the results are as without them, except that
    # rows of one time share a step.
    is_later = times[..., 1:] != times[..., :-1]
    if is_later.all():
        return {"dt": settings.dt}
    predicts = np.full((*times.shape[:-1], 1), settings.start != "update")
    steps = np.concatenate([predicts, is_later], axis=-1).cumsum(axis=-1)
    return {"t": steps * (settings.dt or module.MODEL.dt or 1.0), "t0": 0.0}


def _seconds(spans: np.ndarray, tick: Fraction) -> np.ndarray:
    if spans.dtype.kind == "m":
        return spans / np.timedelta64(1, "s")
    return spans * float(tick.numerator) / tick.denominator


def log_notes(log: Log, module: Loaded, settings: Settings) -> list[str]:
    """Warnings that the files and the model may not mean the same."""
    return _clock_notes(log, module, settings) + _first_step_notes(
        log, module, settings
    )


def split_sample_doubts(log: Log, model: AnyModel) -> list[Doubt]:
    """Each part of a split sample gets noise of its own, and they add up to less."""
    noises = [
        noise
        for mode in model._models
        for noise in mode._input_noise
        if not noise.V.has(dt)
    ]
    if not noises or log.t is None:
        return []
    steps, space = changes(log.series, log.t).sum(), model._input_space
    split = {
        noise.label: steps / count
        for noise in noises
        for at, count in enumerate(log.samples)
        if space.row_of(at) in noise.rows and steps > _MOST_SPLITTING * count > 0
    }
    doubt = (
        f"Other rows split each sample of {listed(split)} into about "
        f"{max(split.values(), default=0):.2g} steps, so its input_noise counts "
        "for too little. Multiply that variance by T / dt, where T is the time "
        "between samples."
    )
    return [Doubt(doubt)] if split else []


def _first_step_notes(log: Log, module: Loaded, settings: Settings) -> list[str]:
    moving = [module.INPUTS[at] for at in module.MODEL.motion_inputs]
    early = [name for name in log.until_next if name in moving]
    stamped = log.t is not None and follows_times(module, settings)
    if not early or stamped or settings.start == "update":
        return []
    note = (
        f"No value of {listed(early)} covers the step into the first row, so the first "
        "is used. If the start holds at that row, use --start update."
    )
    return [note]


def _clock_notes(log: Log, module: Loaded, settings: Settings) -> list[str]:
    if log.times is None:
        return []
    is_scaled = settings.time_scale is not None
    if log.unit_doubts and follows_times(module, settings) and not is_scaled:
        return list(log.unit_doubts)
    spec, times = module.MODEL, log.times.values
    if not follows_times(module, settings):
        return [] if settings.dt else list(_uneven_rows(log, times, spec.name))
    gaps = _seconds(times - times[rows_before(log.series)], log.times.tick)
    if not (moves := gaps > 0).any():
        return []
    usual = float(np.median(gaps[moves]))
    step = usual * (settings.time_scale or 1.0)
    if not spec.dt or 1 / 500 < step / spec.dt < 500:
        return []
    unit = " seconds" if times.dtype.kind == "M" or log.times.tick != 1 else ""
    note = (
        f"The times are about {usual:g}{unit} apart, so dt is about {step:g}, but "
        f"the default of {spec.name} is {spec.dt:g}. If the units differ, set "
        "--time-unit, --time-scale or --dt."
    )
    return [note]


def _uneven_rows(log: Log, times: np.ndarray, name: str) -> Iterator[Doubt]:
    """For a model that takes one step a row, whatever the times say."""
    if times.dtype.kind == "M":
        times = in_steps(pd.DatetimeIndex(times))
    before, seen = rows_before(log.series), ~np.isnan(log.z)
    gaps, is_later = times - times[before], before < np.arange(len(log))
    again = is_later & (gaps == 0) & (seen & seen[before]).any(axis=1)
    if (row := first(again)) is not None:
        yield Doubt(
            f"{log.where(row)}: the time repeats, so both rows are taken as readings "
            "of one step. If the file holds several series, use --by COLUMN."
        )
    moves = gaps[gaps > 0]
    if len(moves) and (row := first(gaps > 1.5 * np.median(moves))) is not None:
        yield Doubt(
            f"{log.where(row)}: the time jumps, but {name} takes one step a row. Add "
            "rows with empty readings for the steps between."
        )


def named_row(error: Exception) -> int | None:
    """The row of its series that an error of the filter names."""
    found = _ROW.search(str(error))
    return int(found[1]) if found else None


@contextlib.contextmanager
def located(log: Log, rows: np.ndarray | None = None) -> Iterator[None]:
    """Make the errors of a call on one series name files and lines in place of rows."""
    try:
        yield
    except (ValueError, ArithmeticError) as error:
        if (row := named_row(error)) is not None:
            place = log.where(row if rows is None else int(rows[row]))
            error.args = (_ROW.sub(lambda _: place, str(error), count=1),)
        raise

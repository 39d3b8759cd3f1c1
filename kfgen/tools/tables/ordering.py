"""Making one file's times run forward: newest first, midnight, and summer time."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from kfgen.tools.tables.cells import first
from kfgen.tools.tables.errors import Doubt, listed
from kfgen.tools.tables.headers import loose
from kfgen.tools.tables.merging import rows_before
from kfgen.tools.tables.recording import Recording
from kfgen.tools.tables.summer_time import (
    clock_change_doubts,
    fold_doubts,
    instants_of,
    unfolded,
)
from kfgen.tools.tables.values.times import CLOCKS, LOCAL_DATES, Times, dates

_DAY = 86400.0

Earlier = Mapping[str, Sequence[np.generic]]  # the last two times of each series


def in_order(
    recording: Recording, zone: datetime.tzinfo | None, notes: list[str]
) -> Recording:
    if recording.time is None:
        return recording
    times, column = recording.time
    before = times.values[recording.before]
    back, on = times.values < before, times.values > before
    if times.kind == CLOCKS:  # over midnight, a step looks like one the other way
        is_long = abs(times.values - before) > _DAY / 2
        back, on = back & ~is_long, on & ~is_long
    if back.sum() > on.sum():
        recording = recording.take(np.arange(len(before))[::-1])
        notes.append(
            f"{column.source.path} has its newest rows first, so it is read upwards."
        )
    recording = on_one_clock(recording, zone, notes)
    _refuse_going_back(recording)
    notes += clock_change_doubts(recording)
    return recording


def on_one_clock(
    recording: Recording,
    zone: datetime.tzinfo | None,
    notes: list[str],
    earlier: Earlier | None = None,
) -> Recording:
    """Local dates get their zone, and times of day count on past midnight."""
    if recording.time is None:
        return recording
    times, column = recording.time
    if not (times.kind == CLOCKS or (zone and times.kind == LOCAL_DATES)):
        return recording
    labels = enumerate(recording.labels)
    past = [
        (at, time) for at, label in labels for time in (earlier or {}).get(label, ())
    ]

    def after_past(values: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [np.array([time for _, time in past], values.dtype), values]
        )

    series = recording.series
    if past:
        series = np.concatenate([[at for at, _ in past], series])
    before = rows_before(series) if past else recording.before
    if times.kind == CLOCKS:
        seconds = after_past(times.values)
        days = np.ceil((seconds[before] - seconds) / _DAY - 0.5).clip(0)
        if (row := first(days[len(past) :] > 0)) is not None:
            notes.append(
                f"{column.place(row)}: {column.quote(row)} is taken as past midnight."
            )
            seconds += _DAY * pd.Series(days).groupby(series).cumsum().to_numpy()
            times = replace(times, values=seconds[len(past) :])
    elif zone:
        early, late = instants_of(times.values, zone)
        if (row := first(np.isnat(early))) is not None:
            raise column.fault(
                row,
                f"never came in {zone}, as the clocks went forward. If the logger kept "
                "one time all year, give --timezone its offset, such as +01:00.",
            )
        chosen = unfolded(after_past(early), after_past(late), before)
        times = dates(chosen[len(past) :], zone)
        if earlier is None:
            notes += fold_doubts(column, times.values, early, late, before)
    return replace(recording, time=(times, column))


def part_doubts(recording: Recording, unread: Sequence[str]) -> list[Doubt]:
    """If the times lack a part that another column seems to hold."""
    if recording.time is None or recording.time_is_joined:
        return []
    (times, column), coarser = recording.time, recording.time[0].kind == CLOCKS
    words = ("date", "day") if coarser else ("time", "quarter", "month", "day", "hour")
    if not (others := [header for header in unread if loose(header) in words]):
        return []
    before = recording.before
    is_first = before == np.arange(len(before))
    repeats = (times.values == times.values[before]) & ~is_first
    if not coarser and repeats.mean() < 0.2:
        return []
    parts = [*others, column.header] if coarser else [column.header, *others]
    return [
        Doubt(
            f"{column.place(0)}: the times {'have no date' if coarser else 'repeat'}. "
            f"If {listed(others)} holds the rest of them, use --time {','.join(parts)}."
        )
    ]


def _refuse_going_back(recording: Recording) -> None:
    assert recording.time is not None
    (times, column), before = recording.time, recording.before
    if (row := first(times.values < times.values[before])) is None:
        return
    fix = going_back_advice(times, is_labelled=recording.labels != [""])
    raise column.fault(
        row,
        f"is earlier than {column.quote(before[row])} on {column.source.row_word} "
        f"{column.lines[before[row]]}. {' '.join([fix, *recording.format_notes])}",
    )


def going_back_advice(times: Times, *, is_labelled: bool) -> str:
    fix = "Sort the rows by time"
    if not is_labelled:
        fix += ", or use --by COLUMN if the file holds several series"
    if times.kind == LOCAL_DATES:
        fix += (
            ". If the clocks went back, give the zone, as in --timezone Europe/Berlin"
        )
    return f"{fix}."

"""How times go on: by months, by working days, or by their usual step."""

import contextlib
from pathlib import Path

import numpy as np
import pandas as pd

from kfgen.tools.tables.cells import Column, Source, text_array
from kfgen.tools.tables.errors import TableError
from kfgen.tools.tables.values.dates import parse_dates

DAY = pd.Timedelta(days=1)
_DATED = pd.DatetimeIndex | pd.PeriodIndex
_MONTHLY = pd.offsets.MonthEnd, pd.offsets.BMonthEnd, pd.offsets.BMonthBegin


def usual_step(values: np.ndarray) -> np.ndarray:
    steps = np.sort(np.diff(values))
    return steps[(len(steps) - 1) // 2]


def next_days(
    last: pd.Timestamp, seen: pd.DatetimeIndex, steps: int
) -> pd.DatetimeIndex:
    """By months or working days if those fit all that were seen, else by their step."""
    step = pd.Timedelta(usual_step(seen.to_numpy()))
    months = int(usual_step((seen.year * 12 + seen.month).to_numpy()).item())
    is_even = len(set(np.diff(seen))) == 1
    offset = step
    if months and 27.5 * months < step / DAY < 31.5 * months + 3:
        ends = [
            kind(months) for kind in _MONTHLY if all(map(kind().is_on_offset, seen))
        ]
        is_same_day = ((seen.day == seen.day.max()) | seen.is_month_end).all()
        if seen.is_month_end.all() or (ends and not is_same_day):
            offset = ends[0]
        elif is_same_day or not is_even:
            day = seen.day.max() if is_same_day else last.day
            later = (
                pd.DateOffset(months=months * (k + 1), day=day) for k in range(steps)
            )
            return pd.DatetimeIndex([last + each for each in later])
    elif step == DAY and (seen.day_of_week < 5).all() and seen[-1] - seen[0] > 6 * DAY:
        offset = pd.offsets.BDay()
    return pd.date_range(last + offset, periods=steps, freq=offset)


def as_index(times: object) -> pd.Index:
    """Dates that were left as text or as Python's own become pandas' dates."""
    index = pd.Index(times)
    if index.inferred_type in ("string", "date", "datetime"):
        found = pd.to_datetime(index, format="ISO8601", errors="coerce")
        if not found.hasnans:
            return found
    if index.inferred_type == "string" and not index.hasnans:
        cells, lines = text_array(list(index)), np.arange(len(index))
        with contextlib.suppress(TableError):  # as a file's, if they have one meaning
            moments = parse_dates(Column(Source(Path()), 0, "", cells, lines), None)[0]
            return pd.DatetimeIndex(moments, name=index.name)
    return index


def dates_in(table: object) -> pd.Index | None:
    """Those of a pandas table's index, or else of its first column that holds some."""
    if not isinstance(table, pd.Series | pd.DataFrame):
        return None
    columns = (c for _, c in pd.DataFrame(table).items() if c.dtype.kind in "MO")
    found = map(as_index, (table.index, *columns))
    return next((own for own in found if isinstance(own, _DATED)), None)


def in_steps(dates: pd.DatetimeIndex) -> np.ndarray:
    """Counts that grow evenly where dates skip nothing, or only the weekends."""
    days = dates.normalize()
    if (dates.day_of_week < 5).all() and days.nunique() == dates.nunique():
        return np.busday_count("1970", days.tz_localize(None).to_numpy("M8[D]"))
    return dates.asi8


def following(times: object, steps: int) -> pd.Index:
    """The labels of the rows after these. If they tell no pace, row numbers."""
    index, ahead = as_index(times), np.arange(1, steps + 1)
    seen = index.unique()
    if isinstance(index, pd.PeriodIndex):
        return pd.period_range(index[-1] + 1, periods=steps, name=index.name)
    if isinstance(index, pd.DatetimeIndex) and (pace := index.freq):
        return pd.date_range(
            index[-1] + pace, periods=steps, freq=pace, name=index.name
        )
    if (
        len(seen) < 2
        or index.dtype.kind not in "iufmM"
        or not seen.is_monotonic_increasing
    ):
        return pd.RangeIndex(len(index), len(index) + steps)
    step = usual_step(seen.values)
    if index.dtype.kind == "M" and step >= 0.95 * DAY:
        wall = seen.tz_localize(None)
        days = next_days(wall[-1], wall, steps).rename(index.name)
        early = np.ones(steps, bool)
        return days.tz_localize(seen.tz, ambiguous=early, nonexistent="shift_forward")
    return (seen[[-1] * steps] + step * ahead).rename(index.name)


def first_jump(dates: pd.DatetimeIndex | pd.PeriodIndex) -> object:
    """The first that is not one step after the last, or None."""
    if isinstance(dates, pd.PeriodIndex):
        counts = dates.asi8
    elif dates.freq and dates.freq.n > 0:
        return None
    else:
        counts = in_steps(dates)
    if not len(steps := np.diff(counts)):
        return None
    odd = (steps <= 0) | (steps > 1.5 * usual_step(counts))
    return dates[odd.argmax() + 1] if odd.any() else None

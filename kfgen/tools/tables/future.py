"""Rows with no readings past the end of each series, at the times that would follow."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from kfgen.tools.tables.calendars import DAY, next_days, usual_step
from kfgen.tools.tables.cells import text_array
from kfgen.tools.tables.errors import TableError, shown
from kfgen.tools.tables.log import Log
from kfgen.tools.tables.values.dates import ISO_ZONE, offset_of
from kfgen.tools.tables.values.times import CLOCKS, NUMBERS, Times, dates

_ROWS_SEEN = 500


def extended(log: Log, steps: int) -> Log:
    """The new rows come after all others, series by series. Inputs are held."""
    all_rows = log.series_rows()
    lasts = np.repeat([rows[-1] for rows in all_rows], steps)
    taken = np.concatenate([np.arange(len(log)), lasts])
    return replace(
        log,
        z=np.concatenate([log.z, np.full((len(lasts), log.z.shape[1]), np.nan)]),
        u=log.u[taken],
        step_u=np.concatenate([log.step_u, log.u[lasts]]),
        times=log.times and _with_future(log, log.times, all_rows, steps),
        series=log.series[taken],
        frames=log.frames and replace(log.frames, heights=log.frames.heights[taken]),
    )


def _with_future(
    log: Log, times: Times, all_rows: list[np.ndarray], steps: int
) -> Times:
    tails = [_distinct(times, rows[-_ROWS_SEEN:]) for rows in all_rows]
    longest = times.take(max(tails, key=len))
    if len(longest.values) < 2:
        raise TableError(
            f"{log.where(0)}: --forecast needs two times, to tell how they go on. "
            "Add a row, or leave out --time."
        )
    follow = _next_dates if times.values.dtype.kind == "M" else _next_numbers
    parts = [times]
    for rows in tails:
        own = times.take(rows)
        try:
            parts.append(follow(own, own if len(rows) > 1 else longest, steps))
        except (ValueError, OverflowError) as error:
            raise TableError(
                f"--forecast {steps} goes past the times that can be written "
                f"({shown(error)}). Ask for fewer steps."
            ) from None
    texts = [part.text for part in parts if part.text is not None]
    return replace(
        times,
        values=np.concatenate([part.values for part in parts]),
        written=pd.concat([part.written for part in parts], ignore_index=True),
        text=pa.concat_arrays(texts) if texts else None,
    )


def _distinct(times: Times, rows: np.ndarray) -> np.ndarray:
    values = times.values[rows]
    return rows[np.append(values[1:] != values[:-1], True)]


def _next_numbers(own: Times, pace: Times, steps: int) -> Times:
    last, step = own.values[-1].item(), usual_step(pace.values).item()
    if isinstance(last, int):
        values = np.array([last + k * step for k in range(1, steps + 1)], np.int64)
    else:
        # Times such as 0.1 are not exact, and their last digits must not add up.
        digits = 13 - int(np.ceil(np.log10(max(abs(last), step))))
        step = round(step, max(digits, 6)) or step
        values = last + step * np.arange(1, steps + 1)
        values = (
            np.array([float(f"{value:.15g}") for value in values])
            if abs(last) < 1e8
            else values.round(6)
        )
    if own.kind == CLOCKS:
        moments = pd.to_datetime(np.rint(values * 1e6), unit="us")
        if own.pattern:
            spelt = _by_pattern(moments, own.pattern, own.written.iloc[-1])
        else:
            spelt = [t[11:] for t in _as_iso(moments, "1970-01-01 " + _clock_like(own))]
        return Times(CLOCKS, values, pd.Series(spelt, dtype=own.written.dtype))
    written = pd.Series(values / own.per_written if own.per_written > 1 else values)
    if own.text is None:
        return Times(NUMBERS, values, written.astype(own.written.dtype))
    text = [f"{value // 10**9}.{value % 10**9:09}" for value in values.tolist()]
    return Times(NUMBERS, values, written, text_array(text))


def _clock_like(own: Times) -> str:
    return "00" + re.findall(r":[\d:.]*\d", own.written.iloc[-1])[0]


def _on_the_wall(times: Times) -> pd.DatetimeIndex:
    """What the local clocks showed, whose days may last 23 or 25 hours."""
    if times.text is None or times.pattern or times.written.dt.tz is None:
        return pd.DatetimeIndex(times.written).tz_localize(None)
    zones = (offset_of(ISO_ZONE.findall(text)[0]) for text in times.text.to_pylist())
    offsets = pd.TimedeltaIndex([zone.utcoffset(None) for zone in zones])
    return pd.DatetimeIndex(times.values) + offsets


def _next_dates(own: Times, pace: Times, steps: int) -> Times:
    wall, zone = _on_the_wall(own), own.written.dt.tz
    ahead = wall[-1] - pd.Timestamp(own.values[-1])
    step = pd.Timedelta(usual_step(pace.values))
    if step < DAY * 0.95:
        moments = pd.date_range(own.values[-1], periods=steps + 1, freq=step)[1:]
    else:
        days = next_days(wall[-1], _on_the_wall(pace), steps)
        moments = days - ahead
        if own.text is None and zone is not None:  # whose offset may change
            early = np.ones(steps, bool)
            local = days.tz_localize(zone, ambiguous=early, nonexistent="shift_forward")
            moments = local.tz_convert(None)
    if moments[-1].year > 9999:
        raise OverflowError("after the year 9999")
    values = moments.as_unit(np.datetime_data(own.values.dtype)[0]).to_numpy()
    if own.text is None:
        return dates(values, zone)
    local, last = moments + ahead, own.text[-1].as_py()
    if own.pattern:
        local = local if zone is None else local.tz_localize(zone)
        return dates(values, zone, text_array(_by_pattern(local, own.pattern, last)))
    return dates(values, zone, text_array(_as_iso(local, last)))


def _by_pattern(moments: pd.DatetimeIndex, pattern: str, like: str) -> list[str]:
    if "%f" not in pattern and moments.microsecond.any():
        pattern = pattern.replace("%S", "%S.%f")
    texts = list(moments.strftime(pattern))
    if not pattern.endswith(".%f"):
        return texts
    wanted = len(like.partition(".")[2])
    digits = max(wanted, *(len(text[-6:].rstrip("0")) for text in texts))
    return [text[: len(text) - max(6 - digits, 0)].rstrip(".") for text in texts]


def _as_iso(local: pd.DatetimeIndex, like: str) -> list[str]:
    """With the separator, the digits and the zone of that text, or more digits."""
    zone = "".join(ISO_ZONE.findall(like))
    times = local.to_numpy()
    lengths = {"D": 10, "m": 16, "s": 19, "ms": 23, "us": 26, "ns": 29}
    needed = next(
        n for u, n in lengths.items() if (times.astype(f"M8[{u}]") == times).all()
    )
    whole = np.datetime_as_string(times, "ns" if local.unit == "ns" else "us")
    length = len(like) - len(zone)
    if needed > 19:
        needed = max(len(text.rstrip("0")) for text in whole)
    length = max(length, needed)
    separator = like[10:11] or " "
    return [t.ljust(29, "0")[:length].replace("T", separator) + zone for t in whole]

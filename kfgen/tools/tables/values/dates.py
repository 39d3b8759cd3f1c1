"""Dates, date-times and times of day, from text."""

import contextlib
import datetime
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from kfgen.tools.tables.cells import Column, distinct, first, flags
from kfgen.tools.tables.options import DATE_ORDERS

_CLOCK = (
    r"(?P<hour>\d{1,2}):(?P<minute>[0-5]\d)"
    r"(?::(?P<second>[0-5]\d)(?:[.,](?P<fraction>\d{1,9})\d*)?)?"
    r"[ \x{a0}\x{202f}]*(?P<half>[AaPp][Mm])?"
)
_ZONE = r"(?P<zone>[Zz]|(?:UTC|GMT)?(?:[+-](?:[01]?\d|2[0-3])(?::?[0-5]\d)?)?)"
_DATE_AND_CLOCK = rf"^(?P<date>[^:]+?)(?:(?:T|_|,? +){_CLOCK} *{_ZONE})?$"
_OFFSET = re.compile(r"([+-])(\d{1,2}?):?(\d\d)?$")

_PLAIN_FORMATS = (
    *("%Y %m %d", "%Y %m", "%Y %b %d", "%d %b %Y", "%d %B %Y", "%d %b %y"),
    *("%b %d %Y", "%B %d %Y", "%a %d %b %Y", "%b %Y", "%B %Y"),
)
_ORDERED_FORMATS = {
    "dmy": ("%d %m %Y", "%d %m %y"),
    "mdy": ("%m %d %Y", "%m %d %y"),
    "ymd": ("%y %m %d",),
}
_NOT_A_TIME = (
    "is not a time like the others, or not a time at all. Write a number, or a date "
    "like 2024-01-31 or 2024-01-31 14:05:00+01:00. Remove a line that is not data."
)
_NANOSECOND_YEARS = np.array(["1678", "2262"], "datetime64[D]")

Instants = tuple[np.ndarray, datetime.tzinfo | None]


def parse_clock_times(column: Column) -> np.ndarray | None:
    """Seconds since midnight, or None if the column does not start with such a time."""
    pattern = f"^{_CLOCK}$"
    if pc.extract_regex(column.cells[:1], pattern).null_count:
        return None
    return _nanoseconds(column, _parts(column, pattern), last_hour=99) / 1e9


def parse_dates(column: Column, order: str | None) -> Instants:
    """The times as datetime64, in UTC if they have a zone, and the zone to show."""
    if (instants := _parse_iso(column.cells)) is not None:
        return instants
    parts = _parts(column, _DATE_AND_CLOCK)
    days = _days(column, parts.field("date"), order)
    nanoseconds = _nanoseconds(column, parts, last_hour=23)

    zoned = flags(pc.not_equal(parts.field("zone"), ""))
    if (row := first(zoned != zoned[0])) is not None:
        raise column.fault(
            row,
            f"has {'a' if zoned[row] else 'no'} time zone, unlike the first row. "
            "Give every time a zone, or none.",
        )
    zones, codes = distinct(parts.field("zone"))
    minutes = np.array([_offset_minutes(zone) for zone in zones], np.int64)
    nanoseconds -= minutes[codes] * 60 * 10**9
    zone = _common_zone(minutes) if zoned[0] else None

    if not (nanoseconds % 1000).any():
        return days + (nanoseconds // 1000).astype("timedelta64[us]"), zone
    outside = (days < _NANOSECOND_YEARS[0]) | (days >= _NANOSECOND_YEARS[1])
    if (row := first(outside)) is not None:
        raise column.fault(
            row,
            "is outside 1678 to 2261, the years that can have nanoseconds. "
            "Round the times to microseconds.",
        )
    return days + nanoseconds.astype("timedelta64[ns]"), zone


def _parse_iso(cells: pa.Array) -> Instants | None:
    """The quick way, for a column that is ISO 8601 throughout."""
    with contextlib.suppress(pa.ArrowInvalid):
        cells[:1].cast(pa.timestamp("us"))
        return cells.cast(pa.timestamp("us")).to_numpy(), None
    with contextlib.suppress(pa.ArrowInvalid):
        cells[:1].cast(pa.timestamp("us", "UTC"))
        times = cells.cast(pa.timestamp("us", "UTC")).to_numpy()
        endings = pc.utf8_slice_codeunits(cells, -6).unique().to_pylist()
        zones = {"Z" if text[-1] == "Z" else text for text in endings}
        return times, _common_zone(np.array([_offset_minutes(z) for z in zones]))
    return None


def _parts(column: Column, pattern: str) -> pa.StructArray:
    parts = pc.extract_regex(column.cells, pattern)
    if (row := first(flags(parts.is_null()))) is not None:
        raise column.fault(row, _NOT_A_TIME)
    return parts


def _nanoseconds(column: Column, parts: pa.StructArray, last_hour: int) -> np.ndarray:
    hour, minute, second = (
        pc.utf8_lpad(parts.field(name), 1, "0").cast(pa.int64()).to_numpy()
        for name in ("hour", "minute", "second")
    )
    fraction = pc.utf8_rpad(parts.field("fraction"), 9, "0").cast(pa.int64()).to_numpy()
    half = pc.ascii_lower(parts.field("half"))
    has_half = flags(pc.not_equal(half, ""))
    if (row := first(hour > np.where(has_half, 12, last_hour))) is not None:
        raise column.fault(row, _NOT_A_TIME)
    hour = np.where(has_half, hour % 12 + 12 * flags(pc.equal(half, "pm")), hour)
    return ((hour * 60 + minute) * 60 + second) * 10**9 + fraction


def _offset_minutes(zone: str) -> int:
    if (offset := _OFFSET.search(zone)) is None:
        return 0
    minutes = int(offset[2]) * 60 + int(offset[3] or 0)
    return -minutes if offset[1] == "-" else minutes


def _common_zone(minutes: np.ndarray) -> datetime.tzinfo:
    if (minutes != minutes[0]).any():
        return datetime.UTC
    return datetime.timezone(datetime.timedelta(minutes=int(minutes[0])))


def _days(column: Column, cells: pa.Array, order: str | None) -> np.ndarray:
    """The dates under the one order of day and month that fits them all."""
    texts, codes = distinct(cells)
    words = pd.Series([" ".join(re.split(r"[-/., ]+", text)) for text in texts])
    plain = _by_formats(words, _PLAIN_FORMATS)
    if order == "ymd":
        plain = plain.fillna(_by_formats(words[words.str.len() == 8], ("%Y%m%d",)))
    readings = {
        name: plain.fillna(_by_formats(words[plain.isna()], _ORDERED_FORMATS[name]))
        .to_numpy()
        .astype("datetime64[D]")[codes]
        for name in ([order] if order else DATE_ORDERS)
    }
    faults = [first(np.isnat(days)) for days in readings.values()]
    fitting = {
        name: days for name, days in readings.items() if not np.isnat(days).any()
    }
    if not fitting:
        last = max(row for row in faults if row is not None)
        under = f"is not a date in the order {order}. Correct it or --date-order."
        raise column.fault(last, under if order else _NOT_A_TIME)
    days, *others = fitting.values()
    for other in others:
        if (row := first(days != other)) is not None:
            choices = " or ".join(
                f"--date-order {name} ({days[row]})" for name, days in fitting.items()
            )
            raise column.fault(row, f"is an ambiguous date. Use {choices}.")
    return days


def _by_formats(words: pd.Series, formats: tuple[str, ...]) -> pd.Series:
    days = pd.Series(pd.NaT, index=words.index, dtype="datetime64[s]")
    # pandas would read "now" and "today" under any format.
    unread = words[words.str.contains(r"\d")]
    for spelling in formats:
        read = pd.to_datetime(unread, format=spelling, errors="coerce").dropna()
        days[read.index] = read.dt.as_unit("s")
        unread = unread.drop(read.index)
    return days

"""Dates and times of day, from text. Other spellings are turned into ISO 8601."""

import contextlib
import datetime
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from kfgen.tools.tables.cells import Column, distinct, first, flags, joined, text_array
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
    *("%b %d %Y", "%B %d %Y", "%a %d %b %Y", "%b %Y", "%B %Y", "%Y %b", "%m %Y"),
)
_ORDERED_FORMATS = {
    "dmy": ("%d %m %Y", "%d %m %y"),
    "mdy": ("%m %d %Y", "%m %d %y"),
    "ymd": ("%y %m %d",),
}
_NOT_A_TIME = (
    "is not a time like the others, or not a time at all. Write a number, or a date "
    "like 2024-01-31 or 2024-01-31 14:05:00+01:00, or give --time-format. Remove a "
    "line that is not data."
)
ISO_ZONE = re.compile(r"(?<=[T ]\d\d)[\d:.]*(Z|[+-][\d:]+)$")


def parse_clock_times(column: Column) -> np.ndarray | None:
    """Seconds since midnight, or None if the column does not start with such a time."""
    pattern = f"^{_CLOCK}$"
    if pc.extract_regex(column.cells[:1], pattern).null_count:
        return None
    hours, rest = _clocks(column, _parts(column, pattern), last_hour=99)
    within = joined(["1970-01-01 00", rest]).cast(pa.timestamp("ns")).cast(pa.int64())
    return (hours * 3600 * 10**9 + within.to_numpy()) / 1e9


def parse_dates(
    column: Column, order: str | None
) -> tuple[np.ndarray, datetime.tzinfo | None, pa.Array]:
    """The times, in UTC if they have a zone; the zone that they share; their text."""
    text = column.cells
    if (instants := _instants(text)) is None:
        instants = _instants(text := _as_iso(column, order))
    if instants is None:
        raise column.fault(
            0,
            "starts times with nanoseconds that are not all within 1678 to 2261. "
            "Round them to microseconds.",
        )
    if not ISO_ZONE.search(text[0].as_py()):
        return instants, None, text
    endings = pc.utf8_slice_codeunits(text, -6).unique().to_pylist()
    zones = {re.split(r"(?=[Z+-])", ending)[-1] for ending in endings}
    offsets = set(map(offset_of, zones))
    return instants, offsets.pop() if len(offsets) == 1 else datetime.UTC, text


def offset_of(zone: str) -> datetime.timezone:
    offset = datetime.time.fromisoformat(f"00:00{zone}").utcoffset()
    return datetime.timezone(offset or datetime.timedelta())


def _instants(text: pa.Array) -> np.ndarray | None:
    """None unless the text is ISO 8601 throughout."""
    zone = "UTC" if ISO_ZONE.search(text[0].as_py()) else None
    for unit in ("us", "ns"):
        with contextlib.suppress(pa.ArrowInvalid):
            text[:1].cast(pa.timestamp(unit, zone))  # a fault in every row is slow
            instants = text.cast(pa.timestamp(unit, zone)).to_numpy()
            if (
                unit == "us"
                or "1678" <= pc.min(text).as_py() <= pc.max(text).as_py() < "2262"
            ):
                return instants
    return None


def _as_iso(column: Column, order: str | None) -> pa.Array:
    parts = _parts(column, _DATE_AND_CLOCK)
    hours, rest = _clocks(column, parts, last_hour=24)
    days = _days(column, parts.field("date"), order) + hours // 24
    text = pa.array(days).cast(pa.large_string())
    if not flags(pc.not_equal(parts.field("hour"), "")).any():
        return text
    zoned = flags(pc.not_equal(parts.field("zone"), ""))
    if (row := first(zoned != zoned[0])) is not None:
        raise column.fault(
            row,
            f"has {'a' if zoned[row] else 'no'} time zone, unlike the first row. "
            "Give every time a zone, or none.",
        )
    zones, codes = distinct(parts.field("zone"))
    offsets = text_array([zone and _iso_offset(zone) for zone in zones]).take(codes)
    hour = pc.utf8_lpad(pa.array(hours % 24).cast(pa.large_string()), 2, "0")
    return joined([text, " ", hour, rest, offsets])


def _parts(column: Column, pattern: str) -> pa.StructArray:
    parts = pc.extract_regex(column.cells, pattern)
    if (row := first(flags(parts.is_null()))) is not None:
        raise column.fault(row, _NOT_A_TIME)
    return parts


def _clocks(
    column: Column, parts: pa.StructArray, last_hour: int
) -> tuple[np.ndarray, pa.Array]:
    """The hours, and the text that follows them in ISO 8601."""
    hour, minute, second = (
        pc.utf8_lpad(parts.field(name), 2, "0") for name in ("hour", "minute", "second")
    )
    hours, half = hour.cast(pa.int64()).to_numpy(), pc.ascii_lower(parts.field("half"))
    has_half = flags(pc.not_equal(half, ""))
    if (row := first(hours > np.where(has_half, 12, last_hour))) is not None:
        raise column.fault(row, _NOT_A_TIME)
    hours = np.where(has_half, hours % 12 + 12 * flags(pc.equal(half, "pm")), hours)
    fraction = parts.field("fraction")
    fraction = pc.utf8_rpad(fraction, pc.max(pc.binary_length(fraction)).as_py(), "0")
    rest = joined([":", minute, ":", second, ".", fraction])
    return hours, pc.utf8_rtrim(rest, ".")


def _iso_offset(zone: str) -> str:
    offset = _OFFSET.search(zone)
    return f"{offset[1]}{offset[2]:0>2}:{offset[3] or '00'}" if offset else "+00:00"


def _words(date: str) -> str:
    """A quarter, or a month written as 2024M01, stands for its first day."""
    words = " ".join(re.split(r"[-/., ]+", date))
    if period := re.fullmatch(r"(\d{4}) ?(?:Q([1-4])|M(\d\d?))", words):
        return f"{period[1]} {period[3] or 3 * int(period[2]) - 2}"
    return words


def _days(column: Column, cells: pa.Array, order: str | None) -> np.ndarray:
    """The dates under the one order of day and month that fits them all."""
    texts, codes = distinct(cells)
    words = pd.Series([_words(text) for text in texts])
    plain = _by_formats(words, _PLAIN_FORMATS)
    if order in (None, "ymd"):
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
        if month := re.fullmatch(r"[A-Za-z]{3}(\W)\d\d", texts[0]):
            raise column.fault(
                0,
                "may be a month of a year, or a day with no year. For the first, use "
                f'--time-format "%b{month[1]}%y".',
            )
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

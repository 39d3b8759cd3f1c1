"""The time column: numbers, times of day or dates."""

import contextlib
import datetime
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from kfgen.tools.tables.cells import Column, first, flags, matching
from kfgen.tools.tables.errors import TableError
from kfgen.tools.tables.values.dates import parse_clock_times, parse_dates
from kfgen.tools.tables.values.numbers import parse_numbers, starts_with_number

_COMPACT_DATE = r"(?:1[89]|2[01])\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])"
_SERIAL_DAYS = 25_569, 73_051  # the years 1970 to 2099
_YEARS_OF_NANOSECONDS = np.timedelta64(290, "Y")  # a longer difference overflows
_FIRST_DAY, _LAST_DAY = np.array(["0001-01-01", "9999-12-31"], "datetime64[D]")


@dataclass(frozen=True)
class Times:
    """`values` are float64 or datetime64; `written` is how a table shows them."""

    kind: str
    values: np.ndarray
    written: pd.Series


def holds_numbers(column: Column, date_order: str | None) -> bool:
    if date_order == "ymd" and _has_compact_dates(column):
        return False
    if column.is_text:
        return starts_with_number(column)
    return not pa.types.is_temporal(column.cells.type)


def _has_compact_dates(column: Column) -> bool:
    if not column.is_text and not pa.types.is_integer(column.cells.type):
        return False
    return all(
        matching(cells.cast(pa.large_string()), _COMPACT_DATE).all()
        for cells in (column.cells[:1], column.cells)
    )


def _are_serial_dates(values: np.ndarray) -> bool:
    """Days since 1900 with whole seconds, which make endless decimals."""
    if not _SERIAL_DAYS[0] < values.min() <= values.max() < _SERIAL_DAYS[1]:
        return False
    seconds = values * 86400
    is_whole = np.abs(seconds - np.rint(seconds)).max() < 0.01
    return bool(is_whole and np.abs(values - values.round(6)).max() > 1e-8)


def parse_times(
    column: Column, mark: str, date_order: str | None, notes: list[str]
) -> Times:
    _refuse_missing(column, flags(column.cells.is_null(nan_is_null=True)))
    if holds_numbers(column, date_order):
        return _numbers(column, mark, notes)
    kind = column.cells.type
    if pa.types.is_duration(kind):
        spans = column.cells.to_numpy()
        return Times("numbers", *_plain(spans / np.timedelta64(1, "s")))
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return _stored_dates(column)
    cells = column.cells.cast(pa.large_string())
    text = Column(column.source, column.index, column.header, cells, column.lines)
    if (seconds := parse_clock_times(text)) is not None:
        if cells[0].as_py().count(":") == 1:
            notes.append(
                f"{text.place(0)}: {text.quote(0)} is read as hours and minutes. "
                "If it is minutes and seconds, put 0: in front of each time."
            )
        return Times("times of day", seconds, cells.to_pandas())
    return _dates(*parse_dates(text, date_order))


def _refuse_missing(column: Column, missing: np.ndarray) -> None:
    if (row := first(missing)) is not None:
        fix = "Fill it in, or remove the row" + " if it holds units" * (row == 0)
        raise TableError(f"{column.place(row)}: the time is missing. {fix}.")


def _plain(values: np.ndarray) -> tuple[np.ndarray, pd.Series]:
    return values, pd.Series(values)


def _numbers(column: Column, mark: str, notes: list[str]) -> Times:
    values = parse_numbers(column, mark)
    _refuse_missing(column, np.isnan(values))
    if _has_compact_dates(column):
        notes.append(
            f"{column.place(0)}: {column.quote(0)} is read as a number. "
            "If it is a date, use --date-order ymd."
        )
    elif _are_serial_dates(values):
        notes.append(
            f"{column.place(0)}: {column.quote(0)} is read as a number. If it is a "
            "spreadsheet's date, it counts in days; --time-scale 86400 gives seconds."
        )
    # Whole numbers go back out as they came, even those too long for a float.
    if (values == np.rint(values)).all():
        with contextlib.suppress(pa.ArrowException):
            return Times("numbers", values, column.cells.cast(pa.int64()).to_pandas())
    return Times("numbers", *_plain(values))


def _stored_dates(column: Column) -> Times:
    kind = column.cells.type
    unit = "ns" if getattr(kind, "unit", None) == "ns" else "us"
    try:
        values = column.cells.cast(pa.timestamp(unit)).to_numpy()
        zone = column.cells[:1].to_pandas().dt.tz if getattr(kind, "tz", None) else None
    except (pa.ArrowException, ValueError, KeyError, OverflowError):
        raise TableError(
            f"{column.place(0)}: the times ({kind}) are out of range or in an unknown "
            "zone. Store them in UTC."
        ) from None
    days = values.astype("datetime64[D]")
    if (row := first(~((days > _FIRST_DAY) & (days < _LAST_DAY)))) is not None:
        raise TableError(
            f"{column.place(row)}: {days[row]} is outside the years 1 to 9999. "
            "Check the unit in which the times were stored."
        )
    return _dates(values, zone)


def _dates(values: np.ndarray, zone: datetime.tzinfo | None) -> Times:
    written = pd.Series(values)
    years = np.array([values.min(), values.max()]).astype("datetime64[Y]")
    if np.ptp(years) > _YEARS_OF_NANOSECONDS:
        values = values.astype("datetime64[us]")
    if zone is None:
        return Times("dates with no time zone", values, written)
    written = written.dt.tz_localize("UTC").dt.tz_convert(zone)
    return Times("dates with a time zone", values, written)


def join_times(parts: Sequence[Times], columns: Sequence[Column]) -> Times:
    """The times of several files end to end, on one scale."""
    kind = parts[0].kind
    for times, column in zip(parts, columns, strict=True):
        if times.kind != kind:
            raise TableError(
                f"{column.place(0)}: the times are {times.kind}, but those of "
                f"{columns[0].source.path} are {kind}. Write them all one way."
            )
    if not kind.startswith("dates"):
        written = pd.concat([times.written for times in parts], ignore_index=True)
        return Times(kind, np.concatenate([times.values for times in parts]), written)
    unit = "ns" if any(times.written.dt.unit == "ns" for times in parts) else "us"
    values = []
    for times, column in zip(parts, columns, strict=True):
        try:
            values.append(pd.DatetimeIndex(times.values).as_unit(unit).to_numpy())
        except pd.errors.OutOfBoundsDatetime:
            raise TableError(
                f"{column.place(0)}: times outside 1678 to 2261 cannot be merged with "
                "times in nanoseconds. Round those to microseconds."
            ) from None
    zones = {times.written.dt.tz for times in parts}
    zone = zones.pop() if len(zones) == 1 else datetime.UTC
    return _dates(np.concatenate(values), zone)

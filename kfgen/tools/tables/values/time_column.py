"""From the time's column, or columns, to `Times`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from kfgen.tools.tables.cells import Column, first, flags, matching
from kfgen.tools.tables.errors import TableError
from kfgen.tools.tables.options import Conventions
from kfgen.tools.tables.values.dates import parse_clock_times, parse_dates
from kfgen.tools.tables.values.numbers import parse_numbers, starts_with_number
from kfgen.tools.tables.values.patterns import (
    as_digits,
    has_date,
    packing_doubt,
    parse_by_pattern,
)
from kfgen.tools.tables.values.ticks import counted, unit_doubt
from kfgen.tools.tables.values.time_parts import one_column
from kfgen.tools.tables.values.times import CLOCKS, NUMBERS, Times, dates

_COMPACT_DATE = r"(?:1[89]|2[01])\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])"
_FIRST_DAY, _LAST_DAY = np.array(["0001-01-01", "9999-12-31"], "datetime64[D]")


@dataclass(frozen=True)
class TimeColumn:
    column: Column
    pattern: str | None
    is_joined: bool
    conventions: Conventions

    @classmethod
    def of(cls, columns: Sequence[Column], conventions: Conventions) -> "TimeColumn":
        columns = [column.with_nulls() for column in columns]
        for column in columns:
            _refuse_missing(column, flags(column.cells.is_null(nan_is_null=True)))
        column, pattern = columns[0], conventions.time_format
        if len(columns) > 1:
            column, pattern = one_column(columns, pattern)
        return cls(column, pattern, len(columns) > 1, conventions)

    @property
    def holds_numbers(self) -> bool:
        column, is_ymd = self.column, self.conventions.date_order == "ymd"
        if self.pattern or (is_ymd and _has_compact_dates(column)):
            return False
        if column.is_text:
            return starts_with_number(column)
        return not pa.types.is_temporal(column.cells.type)

    def parse(self, mark: str, notes: list[str]) -> tuple[Times, str | None]:
        """The times, and any doubt whether they count seconds."""
        column, unit = self.column, self.conventions.time_unit
        if not self.holds_numbers:
            times = self._calendar(notes)
            if unit:
                raise column.fault(
                    0,
                    "is no plain number, so leave out --time-unit, or write FILE:UNIT. "
                    "Dates count in seconds; --time-scale 1/86400 makes them days.",
                )
            return times, None
        values = parse_numbers(column, mark)
        _refuse_missing(column, np.isnan(values))
        times = counted(column, values, unit)
        if self.conventions.timezone:
            raise column.fault(
                0,
                "is a plain number, so leave out --timezone, or write FILE:ZONE. If it "
                "is a packed date, give its --time-format.",
            )
        if unit is None and (packed := packing_doubt(column, values)):
            notes.append(packed)
            return times, None
        return times, None if unit else unit_doubt(column, values)

    def _calendar(self, notes: list[str]) -> Times:
        column, kind = self.column, self.column.cells.type
        if pa.types.is_duration(kind):
            seconds = column.cells.to_numpy() / np.timedelta64(1, "s")
            return Times(NUMBERS, seconds, pd.Series(seconds))
        if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
            return _stored_dates(column)
        try:
            column = replace(column, cells=as_digits(column.cells))
        except pa.ArrowException:
            raise column.fault(0, "is not a time. Correct --time.") from None
        if self.pattern:
            return self._by_pattern(column, self.pattern)
        if (seconds := parse_clock_times(column)) is None:
            values, zone, text = parse_dates(column, self.conventions.date_order)
            is_typed = column.source.has_typed_dates and zone is None
            return dates(values, zone, None if is_typed else text)
        if column.cells[0].as_py().count(":") == 1:
            notes.append(
                f"{column.place(0)}: {column.quote(0)} is read as hours and minutes. "
                "If it is minutes and seconds, use --time-format %M:%S."
            )
        return Times(CLOCKS, seconds, column.cells.to_pandas())

    def _by_pattern(self, column: Column, pattern: str) -> Times:
        times = parse_by_pattern(column, pattern)
        if not has_date(pattern):
            seconds = (times - times.dt.normalize()).dt.total_seconds().to_numpy()
            return Times(CLOCKS, seconds, column.cells.to_pandas(), pattern=pattern)
        unit = "ns" if times.dt.nanosecond.any() else "us"
        values = times.dt.tz_localize(None).dt.as_unit(unit).to_numpy()
        as_it_came = (None, None) if self.is_joined else (column.cells, pattern)
        return dates(values, times.dt.tz, *as_it_came)


def _has_compact_dates(column: Column) -> bool:
    if not column.is_text and not pa.types.is_integer(column.cells.type):
        return False
    return all(
        matching(cells.cast(pa.large_string()), _COMPACT_DATE).all()
        for cells in (column.cells[:1], column.cells)
    )


def _refuse_missing(column: Column, missing: np.ndarray) -> None:
    if (row := first(missing)) is not None:
        raise TableError(
            f"{column.place(row)}: the time is missing. Fill it in, or remove the row."
        )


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
    return dates(values, zone)

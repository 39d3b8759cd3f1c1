"""The time of each row: numbers, times of day or dates."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from kfgen.tools.tables.cells import Column
from kfgen.tools.tables.errors import TableError

NUMBERS, CLOCKS = "numbers", "times of day"
LOCAL_DATES, ZONED_DATES = "dates with no time zone", "dates with a time zone"
_YEARS_OF_NANOSECONDS = np.timedelta64(290, "Y")  # a longer difference overflows


@dataclass(frozen=True)
class Times:
    """The times of some rows, and how to write them again.

    values: float64, int64, or datetime64 (in UTC if there is a zone).
    written: as a table of typed columns holds them.
    text: as a table of text shows them, where `written` would not be as they came.
    pattern: that of the text, unless it is ISO 8601.
    tick: the seconds that a number among the values counts.
    per_written: how many of those make a written 1.
    """

    kind: str
    values: np.ndarray
    written: pd.Series
    text: pa.Array | None = None
    pattern: str | None = None
    tick: Fraction = Fraction(1)
    per_written: int = 1

    def take(self, rows: np.ndarray) -> "Times":
        return replace(
            self,
            values=self.values[rows],
            written=self.written.take(rows).reset_index(drop=True),
            text=None if self.text is None else self.text.take(rows),
        )

    @property
    def unit(self) -> Fraction:
        return self.tick * self.per_written


def dates(
    values: np.ndarray,
    zone: datetime.tzinfo | None,
    text: pa.Array | None = None,
    pattern: str | None = None,
) -> Times:
    written = pd.Series(values, copy=False)
    years = np.array([values.min(), values.max()]).astype("datetime64[Y]")
    if np.ptp(years) > _YEARS_OF_NANOSECONDS:
        values = values.astype("datetime64[us]")
    if zone is None:
        return Times(LOCAL_DATES, values, written, text, pattern)
    written = written.dt.tz_localize("UTC").dt.tz_convert(zone)
    return Times(ZONED_DATES, values, written, text, pattern)


def join_times(parts: Sequence[Times], columns: Sequence[Column]) -> Times:
    """The times of several files end to end, on one scale."""
    head = parts[0]
    if len(parts) == 1:
        return head
    for times, column in zip(parts, columns, strict=True):
        if times.kind != head.kind:
            fix = "Write them all one way"
            if {times.kind, head.kind} == {LOCAL_DATES, ZONED_DATES}:
                fix = "Give the zone of the local ones with --timezone"
            raise TableError(
                f"{column.place(0)}: the times are {times.kind}, but those of "
                f"{columns[0].source.path} are {head.kind}. {fix}."
            )
    if head.kind in (NUMBERS, CLOCKS):
        return _joined_numbers(parts)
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
    return dates(np.concatenate(values), zone, _common_text(parts), head.pattern)


def _common_text(parts: Sequence[Times]) -> pa.Array | None:
    """None if the files spell their times in different ways."""
    texts = [times.text for times in parts if times.text is not None]
    shapes = {pc.replace_substring_regex(t[:1], r"\d+", "0")[0].as_py() for t in texts}
    is_alike = len(shapes) == 1 == len({times.pattern for times in parts})
    return pa.concat_arrays(texts) if is_alike and len(texts) == len(parts) else None


def _joined_numbers(parts: Sequence[Times]) -> Times:
    head, tick = parts[0], min(times.tick for times in parts)
    factors = [times.tick / tick for times in parts]
    pairs = list(zip((times.values for times in parts), factors, strict=True))
    is_exact = any(values.dtype.kind == "i" for values, _ in pairs) and all(
        factor.denominator == 1
        and not (values % 1).any()
        and float(abs(values).max()) * factor < 2**62
        for values, factor in pairs
    )
    if is_exact:
        values = np.concatenate([v.astype(np.int64) * int(f) for v, f in pairs])
    else:
        tick = max(times.tick for times in parts)
        values = np.concatenate([_scaled(t.values, t.tick / tick) for t in parts])
    if len({times.unit for times in parts}) > 1:  # so they are written in the finest
        return Times(head.kind, values, pd.Series(values), tick=tick)
    written = pd.concat([times.written for times in parts], ignore_index=True)
    text, per_written = _common_text(parts), int(head.unit / tick)
    return Times(head.kind, values, written, text, head.pattern, tick, per_written)


def _scaled(values: np.ndarray, factor: Fraction) -> np.ndarray:
    """Rounded once, so that a time stays equal to itself in another unit."""
    if factor.numerator != 1 or values.dtype.kind != "i":
        return values * float(factor.numerator) / factor.denominator
    whole, rest = np.divmod(values, factor.denominator)
    exact = abs(values).max() < 2**53
    return values / factor.denominator if exact else whole + rest / factor.denominator

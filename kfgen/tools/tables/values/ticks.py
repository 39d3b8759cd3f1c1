"""Times that are plain numbers, in any unit and with all their digits."""

import contextlib
import decimal
import re
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from kfgen.tools.tables.cells import Column
from kfgen.tools.tables.errors import Doubt
from kfgen.tools.tables.options import SECONDS_IN
from kfgen.tools.tables.values.times import NUMBERS, Times

_SERIAL_DAYS = 25_569, 73_051  # the years 1970 to 2099
_MILLISECONDS_A_DAY = 86_400_000
_UNIT_WORDS = {
    "ns": "ns|nsecs?|nanos?",
    "us": "[uµμ]s|usecs?|micros?",
    "ms": "ms|msecs?|millis?",
}


def counted(column: Column, values: np.ndarray, unit: str | None) -> Times:
    """`values` are the column's nearest floats."""
    tick = SECONDS_IN[unit or "s"]
    times = Times(NUMBERS, values, pd.Series(values, copy=False), tick=tick)
    largest = max(values.max(), -values.min())
    with contextlib.suppress(pa.ArrowException):
        if (values == np.rint(values)).all():
            whole = column.cells.cast(pa.int64()).to_numpy()
            own = whole if tick < 1 or largest >= 2**53 else values
            return replace(times, values=own, written=pd.Series(whole, copy=False))
    if unit == "d" and _are_serial_dates(values):
        parts = np.rint(values * _MILLISECONDS_A_DAY)
        return _in_parts(times, parts, _MILLISECONDS_A_DAY)
    if largest > 1e7 and (column.is_text or pa.types.is_decimal(column.cells.type)):
        text = pc.replace_substring(column.cells.cast(pa.large_string()), ",", ".")
        with contextlib.suppress(pa.ArrowException):
            if pc.max(pc.binary_length(text)).as_py() > 18:  # more than a float holds
                billion = pa.scalar(decimal.Decimal(10**9))
                scaled = pc.multiply(text.cast(pa.decimal128(19, 9)), billion)
                exact = scaled.cast(pa.int64()).to_numpy()
                return replace(_in_parts(times, exact, 10**9), text=text)
    return times


def _in_parts(times: Times, parts: np.ndarray, count: int) -> Times:
    tick = times.tick / Fraction(count)
    return replace(times, values=parts.astype(np.int64), tick=tick, per_written=count)


def _in_serial_range(values: np.ndarray) -> bool:
    return bool(_SERIAL_DAYS[0] < values.min() <= values.max() < _SERIAL_DAYS[1])


def _are_serial_dates(values: np.ndarray) -> bool:
    """Days since 1900 with whole seconds, which make endless decimals."""
    if not _in_serial_range(values):
        return False
    seconds = values * 86400
    is_whole = np.abs(seconds - np.rint(seconds)).max() < 0.01
    return bool(is_whole and np.abs(values - values.round(6)).max() > 1e-8)


def unit_doubt(column: Column, values: np.ndarray) -> str | None:
    """If the size of the numbers, or their header, speaks against seconds."""
    what = f"{column.place(0)}: {column.quote(0)}"
    is_dated = re.search("dat[eu]|mjd", column.header, re.IGNORECASE)
    if _are_serial_dates(values) or (is_dated and _in_serial_range(values)):
        return (
            f"{what} is read as a number. If it is a spreadsheet's date, it counts in "
            "days; --time-unit d gives seconds."
        )
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]", " ", f"{column.header} {column.unit}")
    named = [
        unit
        for unit, spelt in _UNIT_WORDS.items()
        if re.search(rf"\b(?:{spelt})(?:seconds?)?\b", words, re.IGNORECASE)
    ]
    since_1970 = [u for u in _UNIT_WORDS if 1e8 <= values[0] * SECONDS_IN[u] < 1e11]
    if not (units := named + since_1970):
        return None
    return Doubt(
        f"{what} is taken as seconds, but looks like a count of {units[0]}. If it is, "
        f"use --time-unit {units[0]}; if not, --time-unit s."
    )

"""One column of times from several: a date and a clock, or year, month and so on."""

import re
from collections.abc import Sequence
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from kfgen.tools.tables.cells import Column, first, joined, matching
from kfgen.tools.tables.errors import TableError
from kfgen.tools.tables.headers import loose
from kfgen.tools.tables.values.patterns import as_digits, by_pattern, padded

_NAMES = ("year", "month", "day", "hour", "minute", "second")
_DAY_OF_YEAR = re.compile(r"doy|y_?day|j_?day|julian.*|day.*")
_FRACTIONS = {r".*n(ano)?_?sec.*|ns|nanos": 9, r".*(u|micro)_?sec.*|us|micros": 6}


def one_column(
    columns: Sequence[Column], pattern: str | None
) -> tuple[Column, str | None]:
    """The joined column, and the pattern that it now has."""
    header = ",".join(column.header for column in columns)
    if pattern is None:
        cells = _by_headers(columns)
    else:
        parts = re.split(r"[ ,]", pattern)
        if len(parts) != len(columns):  # each directive may have a column, as in %Y%m%d
            parts = re.findall(r"%S\.%f|%.", pattern)
        texts = [_text(column) for column in columns]
        if len(parts) == len(columns):
            own = [
                pc.coalesce(padded(t, p), "?")
                for t, p in zip(texts, parts, strict=True)
            ]
            cells, pattern = joined(own, " "), " ".join(parts)
        elif separator := re.search(r"[T_, ]", re.sub("%.", "", pattern)):
            cells = joined(texts, separator[0])
        else:
            raise TableError(
                f"--time-format needs a pattern for each of {header}, with spaces "
                'between them, such as "%Y%m%d %H%M%S".'
            )
    return replace(columns[0], header=header, cells=cells, unit=""), pattern


def _text(column: Column) -> pa.Array:
    try:
        cells = as_digits(column.cells)
    except pa.ArrowException:
        raise column.fault(0, "is no part of a time. Correct --time.") from None
    # Spreadsheets and Parquet give a date a clock, and whole numbers a decimal.
    return pc.replace_substring_regex(
        cells, r"^(.{10})[ T]00:00:00[.0]*$|^(\d+)\.0+$", r"\1\2"
    )


def _by_headers(columns: Sequence[Column]) -> pa.Array:
    by_name = {loose(column.header): column for column in columns}
    if set(by_name) == set(_NAMES[: len(columns)]):
        columns = [by_name[name] for name in _NAMES[: len(columns)]]
    texts, second = [_text(column) for column in columns], loose(columns[1].header)
    starts = [text[0].as_py() for text in texts]
    if len(columns) == 2 and ":" in "".join(starts):
        return joined(texts[::-1] if ":" in starts[0] else texts, " ")
    for name, digits in _FRACTIONS.items():
        if len(columns) == 2 and re.fullmatch(name, second):
            _require(columns[1], texts[1], rf"\d{{1,{digits}}}", "a part of a second")
            return joined([texts[0], pc.utf8_lpad(texts[1], digits, "0")], ".")
    if not re.fullmatch(r"\d{1,4}", starts[0]):
        date, used = texts[0], 1
    else:
        _require(columns[0], texts[0], r"\d{4}", "a year")
        date, used = _date(columns, texts, second)
    clock = []
    for column, text, what in zip(
        columns[used:], texts[used:], _NAMES[3:], strict=False
    ):
        if what == "hour" and len(columns) == used + 1 and ":" in starts[-1]:
            return joined([date, text], " ")
        _require(
            column,
            text,
            r"\d\d?([.,]\d+)?" if what == "second" else r"\d\d?",
            f"the {what}",
        )
        clock.append(pc.replace_substring_regex(text, r"^(\d)\b", r"0\1"))
    if len(columns) > used + 3:
        raise columns[-1].fault(0, "comes after the seconds. Correct --time.")
    return (
        joined([date, joined([*clock, "00"][: max(len(clock), 2)], ":")], " ")
        if clock
        else date
    )


def _date(
    columns: Sequence[Column], texts: Sequence[pa.Array], second: str
) -> tuple[pa.Array, int]:
    """From a year and what follows it; and how many columns that took."""
    if re.fullmatch(r"q|qtr|quarter", second):
        return joined([texts[0], pc.utf8_ltrim(texts[1], "Qq")], "Q"), 2
    if _DAY_OF_YEAR.fullmatch(second):
        days = by_pattern(joined(texts[:2], " "), "%Y %j")
        if (row := first(days.isna().to_numpy())) is not None:
            raise columns[1].fault(row, "is no day of its year. Correct it or --time.")
        return pa.array(days).cast(pa.date32()).cast(pa.large_string()), 2
    if re.search("week|wk|hour|sec|tow|sow", second):
        raise columns[1].fault(0, "stands where the month should. Give --time-format.")
    return joined(texts[:3], "-"), len(texts[:3])


def _require(column: Column, text: pa.Array, pattern: str, what: str) -> None:
    if (row := first(~matching(text, pattern))) is not None:
        raise column.fault(
            row,
            f"is not {what}. Give --time in the order year, month, day, hour, minute, "
            "second, or give --time-format with a pattern for each column.",
        )

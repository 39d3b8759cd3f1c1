"""Cells as float64, rounded correctly, whichever way the file writes its numbers."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kfgen.tools.tables.cells import Column, first, flags, matching
from kfgen.tools.tables.errors import TableError, shown
from kfgen.tools.tables.values.codes import without_codes

_OTHER_MARK = {".": ",", ",": "."}
_MARK_NAME = {".": "point", ",": "comma"}
_GROUPERS = " \xa0\u2009\u202f'\u2019"
_MINUS = "\u2212"
_SIGN = f"[+{_MINUS}-]?"
_ASK = "Give the decimal mark with --decimal . or --decimal ,"


def _number(mark: str) -> str:
    plain = rf"(?:\d+[{mark}]?\d*|[{mark}]\d+)(?:[eE]{_SIGN}\d+)?"
    groups = "|".join(rf"(?:[{g}]\d{{3}})+" for g in _OTHER_MARK[mark] + _GROUPERS)
    return rf"{_SIGN}(?:{plain}|[1-9]\d{{0,2}}(?:{groups})(?:[{mark}]\d*)?)"


def _doubtful(mark: str) -> str:
    """Numbers in which the mark could stand before decimals or before thousands."""
    return rf"{_SIGN}[1-9]\d{{0,2}}[{mark}]\d{{3}}"


def starts_with_number(column: Column) -> bool:
    return bool(matching(column.cells[:1], f"{_number('.')}|{_number(',')}")[0])


def _find(
    columns: Sequence[Column], pattern: str, unless: str | None = None
) -> tuple[Column, int] | None:
    for column in columns:
        # Most files settle the question in their first rows.
        for cells in (column.cells[:100], column.cells):
            found = matching(cells, pattern)
            if unless is not None and found.any():
                found = found & ~matching(cells, unless)
            if (row := first(found)) is not None:
                return column, row
    return None


def _holding(columns: Sequence[Column], mark: str) -> list[Column]:
    return [c for c in columns if pc.any(pc.match_substring(c.cells, mark)).as_py()]


def decimal_mark(columns: Sequence[Column], notes: list[str]) -> str:
    """The mark that the number columns of one file prove, or an error that asks."""
    texts = [column for column in columns if column.is_text]
    holding = {",": _holding(texts, ",")}
    if not texts or (not holding[","] and texts[0].source.delimiter == ","):
        return "."
    holding["."] = _holding(texts, ".")
    marked = holding["."] + holding[","]
    point, comma = (
        _find(marked, _number(mark), unless=_number(_OTHER_MARK[mark])) for mark in ".,"
    )
    if point and comma:
        raise comma[0].fault(
            comma[1],
            f"suggests a decimal comma, but {point[0].quote(point[1])} at "
            f"{point[0].place(point[1])} a decimal point. Write all numbers one way.",
        )
    mark = "," if comma else "."
    other = _OTHER_MARK[mark]
    doubt = _find(holding[other], _doubtful(other))
    # Only a number such as 1,234.5 or 1,234,567 proves that thousands are marked.
    if doubt and not _find(holding[other], rf".*[{other}]\d{{3}}[.,].*"):
        raise _ambiguous(*doubt, other)
    if not point and not comma and (doubt := _find(holding["."], _doubtful("."))):
        column, row = doubt
        if column.source.delimiter == ";":
            raise _ambiguous(column, row, ".")
        notes.append(
            f"{column.place(row)}: {column.quote(row)} is read with a decimal point. "
            "If the point marks thousands, use --decimal ,"
        )
    if comma and comma[0].source.delimiter is None:
        column, row = comma
        notes.append(
            f"{column.place(row)}: {column.quote(row)} is read as one number with a "
            "decimal comma."
        )
    return mark


def _ambiguous(column: Column, row: int, mark: str) -> TableError:
    return column.fault(
        row,
        f"is ambiguous: the {_MARK_NAME[mark]} may mark decimals or thousands. {_ASK}",
    )


def parse_numbers(
    column: Column, mark: str, codes: Sequence[str] | None = None
) -> np.ndarray:
    """The values, with NaN for nulls and the codes. Times can have no codes."""
    kind = column.cells.type
    if column.is_text:
        floats = _from_text(column, mark, is_reading=codes is not None)
    elif pa.types.is_decimal(kind):
        # Arrow's direct cast from decimals does not round correctly.
        floats = column.cells.cast(pa.large_string()).cast(pa.float64())
    elif pa.types.is_floating(kind) or pa.types.is_integer(kind) or kind == pa.bool_():
        floats = column.cells.cast(pa.float64(), safe=False)
    else:
        raise TableError(
            f"{column.place(0)}: the column holds {kind}, not numbers. "
            "Name another with --column NAME=HEADER."
        )
    values = without_codes(floats.to_numpy(zero_copy_only=False), codes or (), column)
    if (row := first(np.isinf(values))) is not None:
        raise column.fault(
            row, "is not a finite number. Correct it, or leave it out with --missing."
        )
    return values


def _from_text(column: Column, mark: str, *, is_reading: bool) -> pa.Array:
    cells = column.cells
    if mark == "." or not _holding([column], "."):
        try:
            plain = cells if mark == "." else pc.replace_substring(cells, ",", ".")
            return plain.cast(pa.float64())
        except pa.ArrowInvalid:
            pass  # there are thousands marks to remove, or a bad cell to find
    bad = flags(cells.is_valid()) & ~matching(cells, _number(mark))
    if (row := first(bad)) is not None:
        raise column.fault(row, _why_no_number(cells[row : row + 1], mark, is_reading))
    cells = pc.replace_substring_regex(cells, f"[{_OTHER_MARK[mark]}{_GROUPERS}]", "")
    cells = pc.replace_substring(cells, _MINUS, "-")
    return pc.replace_substring(cells, mark, ".").cast(pa.float64())


def _why_no_number(cell: pa.Array, mark: str, is_reading: bool) -> str:
    if matching(cell, _number(_OTHER_MARK[mark]))[0]:
        return f"is not a number with a decimal {_MARK_NAME[mark]}. {_ASK}"
    if not is_reading:
        return "is not a number like the times above. Remove a line that is not data."
    return (
        "is not a number. Write a plain one such as -12.5, or leave the cell empty. "
        f"If it is a code for no reading, use --missing {shown(cell[0].as_py())}."
    )

"""Times by a strptime pattern, and numbers that may be dates or clocks in disguise."""

import re
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from kfgen.tools.tables.cells import Column, first, joined, matching
from kfgen.tools.tables.errors import Doubt, TableError, shown

_DIGITS = {"Y": 4, "j": 3, **dict.fromkeys("ymdHMS", 2)}
_PACKED = re.compile(r"((?:%[YymdHMSj])+)(?:\.%f)?")
_DISGUISES = (
    *("%Y%m%d%H%M%S", "%Y%m%d%H%M", "%Y%m%d%H", "%Y%m%d", "%Y%j", "%Y%m"),
    *("%H%M", "%H%M%S", "%y%m%d"),
)
_ROWS_TRIED = 200_000


def has_date(pattern: str) -> bool:
    return bool(re.search(r"%[YymdjbBGUWVcx]", pattern))


def as_digits(cells: pa.Array) -> pa.Array:
    """As text, with no exponent for a long whole number."""
    if (
        pa.types.is_floating(cells.type)
        and pc.all(pc.equal(pc.floor(cells), cells)).as_py()
    ):
        cells = cells.cast(pa.int64(), safe=False)
    return cells.cast(pa.large_string())


def _width(pattern: str) -> int:
    return sum(_DIGITS.get(letter, 0) for letter in pattern)


def padded(cells: pa.Array, pattern: str) -> pa.Array:
    """Packed numbers with the zeros that they lost in front, or null if they are none.

    Left alone, strptime would read 10203 as 10:20:03 and not as 01:02:03.
    """
    if pattern == "%Y.%m":  # a spreadsheet saves 2024.10 as 2024.1
        is_cut = matching(cells, r".*\.0\d").any()
        return pc.replace_substring_regex(cells, r"\.1$", ".10") if is_cut else cells
    if (packed := _PACKED.fullmatch(pattern)) is None:
        return cells
    width = _width(packed[1])
    least = width if pattern.startswith("%Y") else 1
    digits = rf"^(?P<whole>\d{{{least},{width}}})(?:[.,]0*|[.,](?P<rest>\d+))?$"
    parts = pc.extract_regex(cells, digits)
    whole, rest = (pc.struct_field(parts, name) for name in ("whole", "rest"))
    return pc.utf8_rtrim(joined([pc.utf8_lpad(whole, width, "0"), rest], "."), ".")


def by_pattern(cells: pa.Array, pattern: str) -> pd.Series:
    """NaT where a cell does not fit. Seconds may have decimals or not."""
    texts = pc.if_else(matching(cells, r".*\d.*"), cells, None).to_pandas()  # not "now"
    whole = pattern.replace("%S.%f", "%S")
    spellings = [whole] if "%f" in whole else [whole, whole.replace("%S", "%S.%f")]
    zoned, parts = bool(re.search("%[zZ]", pattern)), []
    try:
        for spelling in dict.fromkeys(spellings):
            with warnings.catch_warnings(action="ignore"):  # of dates with no year
                read = pd.to_datetime(
                    texts, format=spelling, errors="coerce", utc=zoned
                )
            parts.append(read.dropna())
            texts = texts[read.isna()]
        found = [part for part in parts if len(part)] or parts
        return pd.concat(found).reindex(pd.RangeIndex(len(cells)))
    except (ValueError, re.error) as error:
        raise TableError(
            f"--time-format {shown(pattern)} cannot be used ({shown(error)}). Give a "
            "strptime pattern such as %Y%m%d, or --time-unit for a count."
        ) from None


def parse_by_pattern(column: Column, pattern: str) -> pd.Series:
    misfit = f"does not fit --time-format {shown(pattern)}. Correct one of them."
    if "%" not in pattern:
        raise column.fault(0, misfit)
    times = by_pattern(padded(column.cells, pattern), pattern)
    if (row := first(times.isna().to_numpy())) is not None:
        raise column.fault(row, misfit)
    return times


def packing_doubt(column: Column, values: np.ndarray) -> Doubt | None:
    """If the numbers spell dates, or step more evenly when they are read as clocks."""
    head = values[:_ROWS_TRIED]
    numbers = np.unique(np.floor(head))
    are_years = 1700 <= numbers[0] < numbers[-1] < 2200
    if are_years and np.isin((head % 1 * 100).round(6), range(1, 13)).all():
        return _disguised(column, "%Y.%m")
    if numbers[0] < 0 or numbers[-1] >= 1e14:
        return None
    digits = len(f"{numbers[-1]:.0f}")
    if digits < 6 and (numbers % 100 >= 60).any():
        return None
    start = column.cells[0].as_py() if column.is_text else ""
    is_padded = re.match(r"0(\d{3}|\d{5})\b", start)
    has_decimals = bool((head % 1).any())
    cells = pa.array(numbers.astype(np.int64)).cast(pa.large_string())
    for pattern in _DISGUISES:
        if _width(pattern) < digits or (has_decimals and not pattern.endswith("%S")):
            continue
        if pattern[1] in "Yy" and _width(pattern) > digits:
            continue
        times = by_pattern(padded(cells, pattern), pattern)
        if times.isna().any() or not times.dt.year.between(1700, 2199).all():
            continue
        seconds = (times - times[0]).dt.total_seconds().to_numpy()
        if (
            digits >= 8
            or is_padded
            or 1.4 * _unevenness(seconds) < _unevenness(numbers)
        ):
            return _disguised(column, pattern + ".%f" * has_decimals)
    return None


def _disguised(column: Column, pattern: str) -> Doubt:
    return Doubt(
        f"{column.place(0)}: {column.quote(0)} is read as a plain number, but looks "
        f"like a packed {'date' if has_date(pattern) else 'clock'}. If it is one, use "
        f"--time-format {pattern}; if not, give --time-unit."
    )


def _unevenness(times: np.ndarray) -> float:
    steps = np.diff(times)
    return steps.max() / steps.min() if len(steps) > 1 and steps.min() > 0 else np.inf

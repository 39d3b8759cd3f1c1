"""Numbers that stand for no reading, such as -9999."""

import contextlib
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kfgen.tools.tables.cells import Column, flags
from kfgen.tools.tables.errors import Doubt
from kfgen.tools.tables.headers import loose

_NINES = [float(f"{'9' * a}.{'9' * b}") for a in range(1, 9) for b in range(7)]
_OTHERS = [999.25, 6999, 7999, 7777, 8888, 32767, 32768, 65535, 2**31, 2**31 - 1]
_SIZES = np.array([*(n for n in _NINES if n > 9.9), *_OTHERS])
_USUAL = np.array([*_SIZES, *-_SIZES, -9, -9.9, -127, -128, -273.15, 255, 2**32 - 1])
_SINGLES = _USUAL.astype(np.float32)
_USUAL = np.unique([*_USUAL, *_SINGLES[np.trunc(_SINGLES) == np.trunc(_USUAL)]])
_HUGE = 1e19  # netCDF and its kin fill with 1e20 and more
_MOST_NAMED = 3


def codes_for(missing: Sequence[str], name: str, header: str) -> list[str]:
    """Of the values of --missing, those for all columns, and NAME=VALUE for this."""
    pairs = (text.rpartition("=") for text in missing)
    own = "", loose(name), loose(header)
    return [code.strip() for column, _, code in pairs if loose(column) in own]


def without_codes(
    values: np.ndarray, codes: Sequence[str], column: Column
) -> np.ndarray:
    """-9999 and -9999.00 are one code, and so is its nearest float32."""
    numbers = []
    for code in codes:
        with contextlib.suppress(ValueError):
            numbers.append(float(code.replace(",", ".").replace("\u2212", "-")))
    if not numbers:
        return values
    with np.errstate(over="ignore"):
        rounded = np.array(numbers).astype(np.float32)
        is_code = np.isin(values, numbers)
        if column.cells.type == pa.float32() or max(map(abs, numbers)) >= _HUGE:
            is_code |= np.isin(values.astype(np.float32), rounded)
    return np.where(is_code, np.nan, values)


def code_doubts(values: np.ndarray, column: Column, name: str) -> list[Doubt]:
    """For each value that looks like a code, and is out of place among the readings."""
    known = values[~np.isnan(values)]
    if not len(known):
        return []
    is_usual = flags(pc.is_in(pa.array(known), pa.array(_USUAL))) | (
        abs(known) >= _HUGE
    )
    rest = known[~is_usual] if is_usual.any() else known
    usual = np.unique(known[is_usual])
    if len(usual) >= 20:  # so many are just large numbers
        usual = usual[abs(usual) < _HUGE]
    codes = [code for code in usual if _stands_out(code, known, rest)]
    if len(rest):
        codes += [end for end in (rest.min(), rest.max()) if _is_lone_end(end, rest)]
    doubts = []
    for code in codes[:_MOST_NAMED]:
        rows = np.flatnonzero(values == code)
        own = np.float32(code) if column.cells.type == pa.float32() else code
        spelt = str(own).removesuffix(".0")
        doubts.append(
            Doubt(
                f"{column.place(rows[0])}: {column.quote(rows[0])} is taken as a "
                f"reading ({len(rows)} of {len(values)} rows), but looks like a code "
                f"for none. If it is one, use --missing {spelt}, or for this column "
                f"alone --missing {name}={spelt}."
            )
        )
    return doubts


def _stands_out(code: float, known: np.ndarray, rest: np.ndarray) -> bool:
    is_strong = code <= -99 or code >= 999
    if len(rest) < 2:
        return is_strong
    low, high = float(rest.min()), float(rest.max())
    if low == high and not is_strong:
        return False  # a switch with two settings
    if max(low - code, code - high) > high - low or (code < 0 <= low and is_strong):
        return True
    # Within the range of the readings, a code still jumps from those beside it.
    is_code = known == code
    edges = np.flatnonzero(is_code[1:] != is_code[:-1])
    jumps = abs(known[edges + 1] - known[edges])
    return bool(np.median(jumps) > 3 * np.quantile(abs(np.diff(rest)), 0.95))


def _is_lone_end(end: float, rest: np.ndarray) -> bool:
    """A whole number that comes again and again, far from all the others."""
    if end % 1 or np.count_nonzero(is_end := rest == end) < 2:
        return False
    others = rest[~is_end]
    if len(np.unique(others[:1000])) < 8:
        return False
    low, high = float(others.min()), float(others.max())
    return max(low - end, end - high) > 3 * (high - low) or end < 0 <= low < high / 2
